//! The source's loop: follow the group, fetch, journal, and commit the group's offsets.
//!
//! The loop decides what happens when. It is also the only code that makes or drops the [`Assignment`].

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::consumer::Consumer;
use tokio_util::sync::CancellationToken;

use super::KafkaSourceConfig;
use super::assign::Planner;
use super::assignment::{Assignment, Membership};
use super::client::{self, Rebalance};
use super::commit::{CHECK_DELIVERY_EVERY, Committer};
use super::connection::Connection;
use super::fetch::{Fetcher, StoreError};
use super::probe::Probe;
use super::review::Reviewer;
use super::status::SourceStatus;
use super::writer::JournalWriter;
use crate::sources::Intake;
use crate::support::backoff::Backoff;
use crate::support::describe;
use crate::support::health::Health;

const REVIEW_EVERY: Duration = Duration::from_secs(5);
/// A review follows this soon after an error in fetching, since it may find the cause.
const REVIEW_AFTER_ERROR: Duration = Duration::from_secs(1);
/// A broker that keeps refusing an offset is asked no more often than this.
const REASSIGN_PAUSE: Duration = Duration::from_secs(1);
/// How long the group may take to grant partitions before the source is reported as down.
const JOIN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long `--once` waits for a Kafka that is down.
const ONCE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Reader {
    config: KafkaSourceConfig,
    intake: Intake,
    journal: JournalWriter,

    connection: Connection,
    probe: Probe,
    fetcher: Fetcher,
    committer: Committer,
    reviewer: Reviewer,
    status: SourceStatus,

    membership: Membership,
    /// The partitions that are being read. It is `None` until the worker has found where they start.
    assignment: Option<Assignment>,
    /// When partitions were last assigned, or given back to the group.
    last_rebalance: Instant,
    /// When the next review is due. A worker with no assignment tries to make one just before each review.
    review_due: Instant,
    /// The pauses between reviews while steps keep failing.
    backoff: Backoff,
}

impl Reader {
    pub fn new(name: &str, config: &KafkaSourceConfig, intake: &Intake, health: &Health) -> Result<Self> {
        let clock = &intake.clock;
        let now = clock.instant();
        let is_alone = config.single_process_reason(&intake.single_process_streams).is_some();
        let journal = JournalWriter::new(name, intake);
        Ok(Self {
            config: config.clone(),
            intake: intake.clone(),
            journal: journal.clone(),
            connection: Connection::new(config, !is_alone, health, clock)?,
            probe: Probe::new(config, health, clock)?,
            fetcher: Fetcher::new(journal, is_alone, health, clock),
            committer: Committer::new(intake, health),
            reviewer: Reviewer::new(&config.routes),
            status: SourceStatus::new(health, clock),
            membership: if is_alone { Membership::Alone } else { Membership::Joining },
            assignment: None,
            last_rebalance: now,
            review_due: now,
            backoff: Backoff::default(),
        })
    }

    /// Reads until the gateway stops or, with `--once`, until the journal has what the topics held.
    pub fn read(&mut self) -> Result<()> {
        self.connection.join_group()?;
        while !self.is_finished() {
            if let Err(error) = self.step() {
                self.back_off(&error)?;
            }
        }
        match self.status.last_loss() {
            Some(loss) if self.intake.once => bail!("{}: {loss}", self.status.name()),
            _ => Ok(()),
        }
    }

    /// Commits offsets while the gateway delivers what was read. It leaves the group when told to, by dropping the
    /// consumer.
    pub fn leave_group_when(mut self, told_to_leave: &CancellationToken) {
        self.connection.client().context().set_closing();
        while !told_to_leave.is_cancelled() {
            self.commit_if_due();
            self.intake.clock.sleep_blocking(CHECK_DELIVERY_EVERY);
        }
        self.commit();
    }

    fn is_finished(&self) -> bool {
        if self.intake.stop.is_cancelled() {
            return true;
        }
        self.intake.once && self.assignment.as_ref().is_some_and(Assignment::has_read_everything)
    }

    /// One turn of the loop.
    fn step(&mut self) -> Result<()> {
        self.poll();
        if let Some(why) = self.connection.fatal_error() {
            return self.restart_consumer(&why);
        }
        self.follow_rebalance();
        // The review comes before the journal, since records that follow a long pause may be from a recreated topic.
        let reviewed = self.assign_and_review_if_due();
        // Neither a failed review nor a failed write stops the rest of the turn.
        let stored = self.store();
        self.throttle()?;
        self.commit_if_due();
        reviewed.and(stored)
    }

    /// Reports a failed step, and sets when to review. It fails once `--once` has waited long enough.
    fn back_off(&mut self, error: &anyhow::Error) -> Result<()> {
        let why = self.explain(error);
        let down_for = self.status.report_down(&why);

        let retry_at = self.now() + self.backoff.next_pause().min(REVIEW_EVERY);
        if self.assignment.is_some() {
            // A step that keeps failing must not put off the review, which may find out why.
            self.review_due = self.review_due.min(retry_at);
        } else {
            self.review_due = retry_at;
        }

        let has_more_to_read =
            self.assignment.as_ref().is_some_and(|assignment| !assignment.has_reached_initial_ends());
        let other_partitions_go_on = has_more_to_read && self.fetcher.idle_time() < ONCE_TIMEOUT;
        if self.intake.once && down_for >= ONCE_TIMEOUT && !other_partitions_go_on {
            bail!("{}: {why}", self.status.name());
        }
        Ok(())
    }

    /// Describes an error, together with the last one that librdkafka reported, which is often its cause.
    fn explain(&self, error: &anyhow::Error) -> String {
        let probe_error = self.probe.take_last_error();
        let consumer_error = self.connection.client().context().take_last_error();
        match probe_error.or(consumer_error) {
            Some(cause) => format!("{} ({cause})", describe(error)),
            None => describe(error),
        }
    }

    /// Takes the place of all other work for as long as the consumer is one that has failed.
    fn restart_consumer(&mut self, why: &str) -> Result<()> {
        if self.connection.is_restart_scheduled() {
            return self.connection.restart_if_due();
        }
        self.return_partitions_to_group();
        self.connection.schedule_restart(why, &self.journal)
    }

    fn follow_rebalance(&mut self) {
        match self.connection.client().context().take_rebalance() {
            Some(Rebalance::Granted(partitions)) => {
                self.unassign();
                self.membership.grant(partitions);
                self.review_due = self.now();
            }
            Some(Rebalance::Revoked) => {
                // This spares the next owner from reading, and from sending to the sinks, what this worker has read.
                if let Some(assignment) = &self.assignment {
                    self.committer.wait_for_delivery(&assignment.queues);
                }
                self.commit();
                self.return_partitions_to_group();
                // librdkafka also revokes the partitions when it has not reached the group for too long.
                if !self.status.is_down() {
                    self.status.report_up(None);
                }
            }
            None => {}
        }
    }

    /// Assigns the partitions if they are not assigned, and reviews them. Only its success ends an outage.
    fn assign_and_review_if_due(&mut self) -> Result<()> {
        if self.now() < self.review_due {
            return Ok(());
        }
        if self.assignment.is_none() && !self.membership.is_joining() {
            self.assign()?;
        }

        let was_assigned = self.assignment.is_some();
        let reviewed = self.review();
        let must_assign_again = was_assigned && self.assignment.is_none();
        self.review_due = if must_assign_again { self.now() } else { self.now() + REVIEW_EVERY };
        reviewed?;

        if self.membership.is_joining() && self.intake.clock.since(self.last_rebalance) >= JOIN_TIMEOUT {
            bail!("group {:?} does not say which partitions are this worker's", self.config.group);
        }
        self.backoff.reset();
        self.status.report_up(self.assignment.as_ref());
        Ok(())
    }

    /// Finds where this worker's partitions start, and starts fetching them. After an error it can be called again.
    fn assign(&mut self) -> Result<()> {
        let client = self.connection.client();
        let planner = Planner {
            config: &self.config,
            intake: &self.intake,
            client,
            probe: &self.probe,
            membership: &self.membership,
            findings: &self.reviewer.findings,
        };
        let plan = planner.plan(&self.journal)?;
        let assignment = plan.carry_out(client, &self.journal, &mut self.status, &mut self.reviewer.findings)?;
        self.assignment = Some(assignment);
        self.last_rebalance = self.now();
        self.fetcher.reset_timers();
        Ok(())
    }

    /// Drops an assignment that no longer fits the topics. It fails while a topic or a partition cannot be read.
    fn review(&mut self) -> Result<()> {
        let topics = self.reviewer.describe_topics(&self.probe)?;
        if let Some(assignment) = &mut self.assignment
            && !self.reviewer.can_keep(assignment, &topics, &self.probe)?
        {
            self.unassign();
        }
        self.reviewer.check_topics_exist(&topics)?;
        if let Some(assignment) = &self.assignment {
            assignment.check_leaders(self.membership.is_alone())?;
        }
        Ok(())
    }

    /// Stops reading, so that the same partitions are assigned afresh.
    fn unassign(&mut self) {
        if self.assignment.is_none() {
            return;
        }
        self.commit();
        self.assignment = None;
        self.review_due = self.now();
        client::stop_fetching(self.connection.client());
    }

    /// Stops reading until the group grants this worker partitions again.
    fn return_partitions_to_group(&mut self) {
        self.assignment = None;
        self.membership.revoke();
        self.review_due = self.now();
        self.last_rebalance = self.now();
        _ = self.connection.client().unassign();
    }

    fn poll(&mut self) {
        let queues = self.assignment.as_mut().map(|assignment| &mut assignment.queues);
        let problems = self.fetcher.poll(self.connection.client(), queues);
        if problems.has_error {
            self.review_due = self.review_due.min(self.now() + REVIEW_AFTER_ERROR);
        }
        if problems.is_out_of_range {
            // The records that were fetched are kept if they can be. The next assignment finds out what is missing.
            _ = self.store();
            self.unassign();
            self.review_due = self.review_due.max(self.last_rebalance + REASSIGN_PAUSE);
        }
    }

    fn store(&mut self) -> Result<()> {
        let Some(assignment) = &mut self.assignment else { return Ok(()) };
        match self.fetcher.store(&mut assignment.queues, self.connection.client(), &self.probe, &mut self.status) {
            Ok(()) => Ok(()),
            Err(StoreError::Retry(error)) => Err(error),
            Err(StoreError::Reassign(error)) => {
                self.unassign();
                Err(error)
            }
        }
    }

    fn throttle(&mut self) -> Result<()> {
        let Some(assignment) = &mut self.assignment else { return Ok(()) };
        let throttled = assignment.queues.throttle(self.connection.client());
        if throttled.is_err() {
            // It is no longer known which partitions librdkafka has paused.
            self.unassign();
        }
        throttled
    }

    fn commit_if_due(&mut self) {
        if self.committer.is_due() {
            self.commit();
        }
    }

    fn commit(&mut self) {
        if let Some(assignment) = &mut self.assignment {
            self.committer.commit_delivered(self.connection.client(), &mut assignment.queues);
        }
    }

    fn now(&self) -> Instant {
        self.intake.clock.instant()
    }
}
