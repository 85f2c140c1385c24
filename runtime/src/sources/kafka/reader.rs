//! The source's loop: follow the group, fetch, journal, and commit the group's offsets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset};
use tokio_util::sync::CancellationToken;

use super::KafkaConfig;
use super::client::{self, Client, Rebalance};
use super::probe::Probe;
use super::queue::{Queue, Reading};
use super::record::Record;
use crate::journal::Entry;
use crate::model::limits::{BATCH_BYTES, BATCH_ROWS};
use crate::model::now_micros;
use crate::model::partition::Partition;
use crate::sources::Intake;
use crate::support::backoff::Backoff;
use crate::support::describe;
use crate::support::health::Health;

const POLL: Duration = Duration::from_millis(100);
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
    /// It takes every partition, in order of time, and joins no group.
    pub(super) is_alone: bool,
    /// By the group, once it has spoken.
    pub(super) given: Option<Vec<(String, i32)>>,
    /// Of each routed topic, when the partitions were taken up.
    pub(super) partition_counts: Vec<usize>,
    /// Generations that were seen to end while they were being read.
    pub(super) remade: Vec<(Partition, u64)>,
    pub(super) queue: Queue,
    /// The last loss, which stays in `status`.
    pub(super) notice: Option<String>,
    pub(super) is_taken_up: bool,
    /// Topics that were seen not to exist, so that all of their records are new.
    pub(super) awaited: BTreeSet<String>,
    backoff: Backoff,
    down_since: Option<Instant>,
    /// When to take the partitions up, if they are not, and else when to review them.
    due: Instant,
    commit_due: Instant,
    last_record: Instant,
    pub(super) ends_asked: Instant,
    /// Or handed over.
    taken_up: Instant,
    /// With `--once`, where each partition ended when it was taken up.
    goals: Vec<u64>,
}

impl Reader {
    pub fn new(name: &str, config: &KafkaConfig, intake: &Intake, health: Health) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            name: name.into(),
            client: client::connect(&config.client, &health)?,
            probe: Probe::new(config, &health)?,
            is_alone: config.why_alone(&intake.undivided).is_some(),
            config: config.clone(),
            intake: intake.clone(),
            health,
            given: None,
            partition_counts: Vec::new(),
            remade: Vec::new(),
            queue: Queue::default(),
            notice: None,
            is_taken_up: false,
            awaited: BTreeSet::new(),
            backoff: Backoff::default(),
            down_since: None,
            due: now,
            commit_due: now,
            last_record: now,
            ends_asked: now,
            taken_up: now,
            goals: Vec::new(),
        })
    }

    /// Until the gateway stops or, with `--once`, until it has what the topics held.
    pub fn read(&mut self) -> Result<()> {
        if !self.is_alone {
            self.client.subscribe(&self.config.routes.keys().map(String::as_str).collect::<Vec<_>>())?;
        }
        while !(self.intake.stop.is_cancelled() || (self.intake.once && self.has_all())) {
            if let Err(error) = self.step() {
                let causes = [self.probe.take_cause(), self.client.context().cause.lock().take()];
                let cause = causes.into_iter().flatten().next().map(|cause| format!(" ({cause})"));
                let why = describe(&error) + &cause.unwrap_or_default();
                self.health.down(&why);
                self.due = Instant::now() + self.backoff.next_pause().min(REVIEW_EVERY);
                if self.intake.once && self.down_since.get_or_insert_with(Instant::now).elapsed() >= PATIENCE {
                    bail!("{}: {why}", self.health.name());
                }
            }
        }
        match self.notice.as_ref().filter(|_| self.intake.once) {
            Some(notice) => Err(anyhow!("{}: {notice}", self.health.name())),
            None => Ok(()),
        }
    }

    /// Some brokers report an end that is too low, so it goes on for a moment while records come.
    fn has_all(&self) -> bool {
        let has_goals = self.queue.readings.iter().zip(&self.goals).all(|(it, goal)| it.journalled.next >= *goal);
        let is_calm = self.last_record.elapsed() >= QUIET || self.taken_up.elapsed() >= REVIEW_EVERY;
        self.is_taken_up && !self.partition_counts.contains(&0) && has_goals && is_calm
    }

    fn step(&mut self) -> Result<()> {
        self.fetch();
        let rebalance = self.client.context().rebalance.lock().take();
        match rebalance {
            Some(Rebalance::Given(partitions)) => {
                self.put_down();
                (self.given, self.due) = (Some(partitions), Instant::now());
            }
            Some(Rebalance::Taken) => self.hand_over(),
            None => {}
        }
        // First, since records that come after a long pause may be of a topic that was made again.
        let outcome = self.look_around();
        // After a failed write, the queue is ahead of the journal.
        self.store().inspect_err(|_| self.put_down())?;
        self.commit();
        outcome
    }

    fn look_around(&mut self) -> Result<()> {
        if Instant::now() >= self.due {
            if !self.is_taken_up && (self.is_alone || self.given.is_some()) {
                self.take_up()?;
                self.goals = self.queue.readings.iter().map(|reading| reading.end).collect();
                let now = Instant::now();
                (self.is_taken_up, self.taken_up, self.last_record, self.ends_asked) = (true, now, now, now);
            }
            self.due = Instant::now() + REVIEW_EVERY;
            self.review()?;
            let has_waited = !self.is_taken_up && self.given.is_none() && self.taken_up.elapsed() >= JOIN_TIMEOUT;
            ensure!(
                self.is_alone || !has_waited,
                "group {:?} does not say which partitions are this worker's",
                self.config.group
            );
            self.down_since = None;
            self.backoff.reset();
            let notice = self.notice.as_ref().map(|notice| format!("; {notice}"));
            self.health.up(self.describe_partitions() + &notice.unwrap_or_default());
        }
        Ok(())
    }

    /// Stops reading, so that the partitions are taken up afresh.
    pub(super) fn put_down(&mut self) {
        if std::mem::take(&mut self.is_taken_up) {
            self.commit_due = Instant::now();
            self.commit();
            (self.queue, self.due) = (Queue::default(), Instant::now());
            _ = self.client.assign(&Default::default());
        }
    }

    /// Spares the next owner from reading, and from sending to the sinks, what this worker has read.
    fn hand_over(&mut self) {
        let deadline = Instant::now() + HAND_OVER;
        let is_delivered = |it: &Reading| {
            it.journalled == it.committed || self.intake.downstream.delivered(&it.partition) == Some(it.journalled)
        };
        if !self.queue.readings.iter().all(is_delivered) {
            self.intake.downstream.hurry();
        }
        while !self.queue.readings.iter().all(is_delivered) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.commit_due = Instant::now();
        self.commit();
        (self.queue, self.is_taken_up, self.given) = (Queue::default(), false, None);
        self.taken_up = Instant::now();
        _ = self.client.unassign();
        self.health.up(self.describe_partitions());
    }

    fn fetch(&mut self) {
        let (mut wait, mut size_bytes, mut now, mut has_stopped) = (POLL, 0, None, false);
        for _ in 0..BATCH_ROWS {
            match self.client.poll(std::mem::take(&mut wait)) {
                Some(Ok(message)) => {
                    let Some(reading) = self.queue.find(message.topic(), message.partition()) else { continue };
                    let record = Record::new(&message, *now.get_or_insert_with(now_micros));
                    size_bytes += record.packed.len();
                    reading.push(record);
                }
                // Fetching has stopped for a partition, and the error does not say which.
                Some(Err(KafkaError::MessageConsumption(Code::AutoOffsetReset))) => has_stopped = true,
                Some(Err(KafkaError::PartitionEOF(_))) => {}
                Some(Err(error)) => {
                    let cause = self.client.context().cause.lock().clone();
                    self.health.fault("errors", cause.unwrap_or_else(|| error.to_string()));
                    self.due = self.due.min(Instant::now() + Duration::from_secs(1));
                }
                None => break,
            }
            if size_bytes >= BATCH_BYTES {
                break;
            }
        }
        if now.is_some() {
            self.last_record = Instant::now();
        }
        if has_stopped {
            _ = self.store();
            self.put_down();
            // A broker that keeps refusing the offset is not asked in a tight loop.
            self.due = self.due.max(self.taken_up + Duration::from_secs(1));
        }
    }

    pub(super) fn entry(&self) -> Entry {
        Entry::new(&self.name)
    }

    pub(super) fn append(&self, entry: Entry) -> Result<()> {
        Ok(futures::executor::block_on(self.intake.journal.append(|_| entry).durable())?)
    }

    /// Journals what may leave the queue. While the journal has no room, the queue fills and its
    /// partitions are paused, so the worker stays in its group.
    fn store(&mut self) -> Result<()> {
        if self.is_alone {
            self.ask_for_ends()?;
        }
        // In a group, a partition that waits its turn holds up no other, and is not worth the question.
        if self.is_alone || self.last_record.elapsed() >= QUIET {
            self.pass_empty_offsets()?;
        }
        while !self.queue.is_empty() && self.intake.journal.check_ready().is_ok() {
            let mut entry = self.entry();
            self.queue.take(self.is_alone, self.intake.journal.batch_bytes(), &mut entry);
            if entry.is_empty() {
                break;
            }
            self.health.count("records", entry.events());
            self.append(entry)?;
        }
        for reading in self.queue.throttle() {
            let partition = client::list([(&reading.partition, Offset::Invalid)])?;
            if reading.is_paused { self.client.pause(&partition)? } else { self.client.resume(&partition)? }
        }
        Ok(())
    }

    /// Offsets go to the group last, once the lake and every sink have the rows.
    fn commit(&mut self) {
        if Instant::now() < self.commit_due {
            return;
        }
        let due = self.queue.readings.iter_mut().filter_map(|reading| {
            let (place, read) = (self.intake.downstream.delivered(&reading.partition)?, reading.journalled);
            let is_new =
                place.generation == read.generation && (reading.committed.next + 1..=read.next).contains(&place.next);
            is_new.then_some((reading, place))
        });
        let due: Vec<_> = due.collect();
        let pause = match client::commit(&self.client, due.iter().map(|(it, place)| (&it.partition, *place))) {
            Ok(()) => {
                due.into_iter().for_each(|(reading, place)| reading.committed = place);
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
        let topics = self.queue.readings.chunk_by(|a, b| a.partition.topic == b.partition.topic).map(|readings| {
            format!(
                "{} {:?}",
                readings[0].partition.topic,
                readings.iter().map(|it| it.partition.number).collect::<Vec<_>>()
            )
        });
        match topics.collect::<Vec<_>>().join(", ") {
            topics if !topics.is_empty() => format!("reading {topics}"),
            _ if self.is_taken_up => "standing by, with no partition".into(),
            _ => "waiting for partitions".into(),
        }
    }

    /// Commits offsets while the gateway delivers what was read, and then leaves the group.
    pub fn leave_when(mut self, told: &CancellationToken) {
        self.client.context().is_closing.store(true, SeqCst);
        while !told.is_cancelled() {
            self.commit();
            std::thread::sleep(Duration::from_millis(10));
        }
        self.commit_due = Instant::now();
        self.commit();
    }
}
