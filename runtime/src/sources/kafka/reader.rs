//! The source's loop: follow the group, fetch, journal, and commit the group's offsets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::TopicPartitionList;
use rdkafka::consumer::Consumer;
use tokio_util::sync::CancellationToken;
use tracing::error;

use super::KafkaConfig;
use super::client::{self, Client, Rebalance};
use super::probe::Probe;
use super::queue::{Queue, Reading};
use super::restart::Restart;
use crate::journal::Entry;
use crate::model::external_log::ExternalLog;
use crate::sources::Intake;
use crate::support::backoff::Backoff;
use crate::support::describe;
use crate::support::health::Health;

pub(super) const POLL: Duration = Duration::from_millis(100);
const REVIEW_EVERY: Duration = Duration::from_secs(5);
/// With no record for this long, a partition that seems behind is asked whether it has any.
pub(super) const QUIET: Duration = Duration::from_millis(300);
/// How long the group is kept waiting for this worker's rows to be delivered.
const HAND_OVER: Duration = Duration::from_secs(3);
const JOIN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long `--once` waits for a Kafka that is down.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Reader {
    name: Arc<str>,
    pub(super) config: KafkaConfig,
    pub(super) intake: Intake,
    pub(super) health: Health,
    pub(super) client: Client,
    pub(super) probe: Probe,
    pub(super) restart: Restart,
    /// It takes every partition, in order of time, and joins no group.
    pub(super) is_alone: bool,
    /// The topics and partitions that the group gave this worker, once it has spoken.
    pub(super) given: Option<Vec<(String, i32)>>,
    /// Whether it has found where its partitions go on, and reads them.
    pub(super) is_assigned: bool,
    pub(super) queue: Queue,
    /// This worker's partitions that are not in the queue, since they had no leader at the assignment.
    pub(super) leaderless: Vec<ExternalLog>,
    /// Of each routed topic, at the assignment.
    pub(super) partition_counts: Vec<usize>,
    /// Generations that were seen to end while they were being read.
    pub(super) remade: Vec<(ExternalLog, u64)>,
    /// Topics that were seen not to exist, so that all of their records are new.
    pub(super) awaited: BTreeSet<String>,
    /// It stays in `status`.
    last_loss: Option<String>,
    backoff: Backoff,
    down_since: Option<Instant>,
    /// When to assign the partitions, if they are not, and else when to review them.
    pub(super) due: Instant,
    commit_due: Instant,
    pub(super) last_record: Instant,
    pub(super) ends_asked: Instant,
    /// When the partitions were last assigned, or given back to the group.
    pub(super) last_rebalance: Instant,
    /// With `--once`, where each partition ended at the assignment.
    goals: Vec<u64>,
}

impl Reader {
    pub fn new(name: &str, config: &KafkaConfig, intake: &Intake, health: Health) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            name: name.into(),
            client: client::connect(&config.client, &health)?,
            probe: Probe::new(config, &health)?,
            restart: Restart::default(),
            is_alone: config.why_alone(&intake.single_process_streams).is_some(),
            config: config.clone(),
            intake: intake.clone(),
            health,
            given: None,
            is_assigned: false,
            queue: Queue::default(),
            leaderless: Vec::new(),
            partition_counts: Vec::new(),
            remade: Vec::new(),
            awaited: BTreeSet::new(),
            last_loss: None,
            backoff: Backoff::default(),
            down_since: None,
            due: now,
            commit_due: now,
            last_record: now,
            ends_asked: now,
            last_rebalance: now,
            goals: Vec::new(),
        })
    }

    /// Until the gateway stops or, with `--once`, until it has what the topics held.
    pub fn read(&mut self) -> Result<()> {
        self.subscribe(&self.client)?;
        while !(self.intake.stop.is_cancelled() || (self.intake.once && self.has_all())) {
            if let Err(error) = self.step() {
                self.back_off(&error)?;
            }
        }
        match &self.last_loss {
            Some(loss) if self.intake.once => bail!("{}: {loss}", self.health.name()),
            _ => Ok(()),
        }
    }

    pub(super) fn subscribe(&self, client: &Client) -> Result<()> {
        if !self.is_alone {
            client.subscribe(&self.config.routes.keys().map(String::as_str).collect::<Vec<_>>())?;
        }
        Ok(())
    }

    /// Reports a failed step, and sets when to look again. It fails once `--once` has waited long enough.
    fn back_off(&mut self, error: &anyhow::Error) -> Result<()> {
        let probe_cause = self.probe.take_cause();
        let consumer_cause = self.client.context().cause.lock().take();
        let why = match probe_cause.or(consumer_cause) {
            Some(cause) => format!("{} ({cause})", describe(error)),
            None => describe(error),
        };
        self.health.down(&why);

        let retry = Instant::now() + self.backoff.next_pause().min(REVIEW_EVERY);
        // A step that keeps failing must not put off the review, which may find out why.
        self.due = if self.is_assigned { self.due.min(retry) } else { retry };

        let down_for = self.down_since.get_or_insert_with(Instant::now).elapsed();
        let others_go_on = !self.has_reached_goals() && self.last_record.elapsed() < PATIENCE;
        if self.intake.once && down_for >= PATIENCE && !others_go_on {
            bail!("{}: {why}", self.health.name());
        }
        Ok(())
    }

    fn has_reached_goals(&self) -> bool {
        self.queue.readings.iter().zip(&self.goals).all(|(reading, goal)| reading.journalled.next >= *goal)
    }

    fn has_all(&self) -> bool {
        let reads_everything = self.is_assigned && self.leaderless.is_empty() && !self.partition_counts.contains(&0);
        reads_everything && self.has_reached_goals()
    }

    fn step(&mut self) -> Result<()> {
        self.fetch();
        if let Some((_, why)) = self.client.client().fatal_error() {
            return self.restart_consumer(&why);
        }
        let rebalance = self.client.context().rebalance.lock().take();
        match rebalance {
            Some(Rebalance::Given(partitions)) => {
                self.unassign();
                self.given = Some(partitions);
                self.due = Instant::now();
            }
            Some(Rebalance::Taken) => self.hand_over(),
            None => {}
        }
        // First, since records that come after a long pause may be of a topic that was made again.
        let reviewed = if Instant::now() >= self.due { self.assign_and_review() } else { Ok(()) };
        let stored = self.store();
        self.throttle()?;
        self.commit();
        reviewed.and(stored)
    }

    fn assign_and_review(&mut self) -> Result<()> {
        if !self.is_assigned && (self.is_alone || self.given.is_some()) {
            self.assign()?;
            self.is_assigned = true;
            self.goals = self.queue.readings.iter().map(|reading| reading.end).collect();
            self.last_rebalance = Instant::now();
            self.last_record = Instant::now();
            self.ends_asked = Instant::now();
        }
        let was_assigned = self.is_assigned;
        let reviewed = self.review();
        let must_assign_again = was_assigned && !self.is_assigned;
        self.due = Instant::now() + if must_assign_again { Duration::ZERO } else { REVIEW_EVERY };
        reviewed?;

        let awaits_group = !self.is_alone && self.given.is_none();
        if awaits_group && self.last_rebalance.elapsed() >= JOIN_TIMEOUT {
            bail!("group {:?} does not say which partitions are this worker's", self.config.group);
        }
        self.down_since = None;
        self.backoff.reset();
        self.report_up();
        Ok(())
    }

    fn report_up(&self) {
        match &self.last_loss {
            Some(loss) => self.health.up(format!("{}; {loss}", self.describe_partitions())),
            None => self.health.up(self.describe_partitions()),
        }
    }

    /// Logs and counts records that Kafka has lost.
    pub(super) fn report_loss(&mut self, counter: &str, what: String) {
        self.health.count(counter, 1);
        error!("{}: {what}", self.health.name());
        self.last_loss = Some(what);
    }

    /// Stops reading, so that the partitions are assigned afresh.
    pub(super) fn unassign(&mut self) {
        if self.is_assigned {
            self.commit_now();
            self.clear_assignment();
            _ = self.client.assign(&TopicPartitionList::new());
        }
    }

    /// Stops reading until the group gives this worker partitions again.
    pub(super) fn leave_partitions(&mut self) {
        self.clear_assignment();
        self.given = None;
        self.last_rebalance = Instant::now();
        _ = self.client.unassign();
    }

    fn clear_assignment(&mut self) {
        self.is_assigned = false;
        self.queue = Queue::default();
        self.leaderless.clear();
        self.due = Instant::now();
    }

    /// Spares the next owner from reading, and from sending to the sinks, what this worker has read.
    fn hand_over(&mut self) {
        let deadline = Instant::now() + HAND_OVER;
        let is_delivered = |it: &Reading| {
            it.journalled == it.committed || self.intake.downstream.delivered(&it.partition) == Some(it.journalled)
        };
        if !self.queue.readings.iter().all(is_delivered) {
            self.intake.downstream.flush();
        }
        while !self.queue.readings.iter().all(is_delivered) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.commit_now();
        self.leave_partitions();
        // librdkafka also takes the partitions away when it has not reached the group for too long.
        if self.down_since.is_none() {
            self.report_up();
        }
    }

    pub(super) fn entry(&self) -> Entry {
        Entry::new(&self.name, &self.intake.clock)
    }

    /// After a failed write the queue is ahead of the journal, so the partitions are assigned afresh.
    pub(super) fn append(&mut self, entry: Entry) -> Result<()> {
        let written = futures::executor::block_on(self.intake.journal.append(|_| entry).durable());
        Ok(written.inspect_err(|_| self.unassign())?)
    }

    fn commit(&mut self) {
        if Instant::now() >= self.commit_due {
            self.commit_now();
        }
    }

    /// Offsets go to the group last, once the lake and every sink have the rows.
    fn commit_now(&mut self) {
        let mut moved = Vec::new();
        for reading in &mut self.queue.readings {
            let Some(place) = self.intake.downstream.delivered(&reading.partition) else { continue };
            let uncommitted = reading.committed.next + 1..=reading.journalled.next;
            if place.generation == reading.journalled.generation && uncommitted.contains(&place.next) {
                moved.push((reading, place));
            }
        }
        let pause = match client::commit(&self.client, moved.iter().map(|(it, place)| (&it.partition, *place))) {
            Ok(()) => {
                for (reading, place) in moved {
                    reading.committed = place;
                }
                POLL
            }
            Err(error) => {
                self.health.fault("failed_commits", describe(&error));
                10 * POLL
            }
        };
        self.commit_due = Instant::now() + pause;
    }

    pub(super) fn describe_partitions(&self) -> String {
        let readings: Vec<_> = self.queue.readings.iter().filter(|it| it.has_leader).collect();
        let mut topics = Vec::new();
        for of_topic in readings.chunk_by(|a, b| a.partition.topic == b.partition.topic) {
            let numbers: Vec<_> = of_topic.iter().map(|it| it.partition.number).collect();
            topics.push(format!("{} {numbers:?}", of_topic[0].partition.topic));
        }
        if !topics.is_empty() {
            format!("reading {}", topics.join(", "))
        } else if self.is_assigned {
            "standing by, with no partition".into()
        } else {
            "waiting for partitions".into()
        }
    }

    /// Commits offsets while the gateway delivers what was read, and then leaves the group.
    pub fn leave_when(mut self, told: &CancellationToken) {
        self.client.context().is_closing.store(true, SeqCst);
        while !told.is_cancelled() {
            self.commit();
            std::thread::sleep(Duration::from_millis(10));
        }
        self.commit_now();
    }
}
