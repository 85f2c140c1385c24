//! Moves records from librdkafka, through the queues, into the journal.

use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::Message;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::client::{self, Client};
use super::corrupt;
use super::probe::{Found, Probe, Search};
use super::queue::Queues;
use super::record::Record;
use super::status::SourceStatus;
use super::writer::JournalWriter;
use crate::model::MICROS_PER_SECOND;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::model::limits::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::support::clock::Clock;
use crate::support::health::Health;

/// How long a poll waits for its first record.
const POLL_TIMEOUT: Duration = Duration::from_millis(100);
/// With no record for this long, a partition that seems behind is asked whether it has any.
const QUIET_PERIOD: Duration = Duration::from_millis(300);
/// While fresh records come, Kafka is asked this often where the partitions end.
const REFRESH_ENDS_EVERY: Duration = Duration::from_secs(1);
/// A record that is older than this may belong to a backlog.
const MAX_FRESH_AGE_MICROS: i64 = MICROS_PER_SECOND;

/// What went wrong during a poll.
#[derive(Default)]
pub struct PollProblems {
    /// Kafka does not hold an offset that was asked for. librdkafka has stopped fetching that partition, and does not
    /// say which it is.
    pub is_out_of_range: bool,
    /// librdkafka reported some other error, which has been counted and logged.
    pub has_error: bool,
}

/// Why [`Fetcher::store`] failed, sorted by what the caller must do.
pub enum StoreError {
    /// The queues are still right, so the call can be repeated.
    Retry(anyhow::Error),
    /// The queues are ahead of the journal, or out of step with librdkafka. The partitions must be assigned afresh.
    Reassign(anyhow::Error),
}

pub struct Fetcher {
    journal: JournalWriter,
    /// Whether the records of all partitions must reach the journal in order of time.
    in_time_order: bool,
    /// When a record was last fetched.
    last_record: Instant,
    /// When Kafka was last asked where the partitions end.
    ends_refreshed: Instant,
    health: Health,
    clock: Clock,
}

impl Fetcher {
    pub fn new(journal: JournalWriter, in_time_order: bool, health: &Health, clock: &Clock) -> Self {
        let now = clock.instant();
        Self {
            journal,
            in_time_order,
            last_record: now,
            ends_refreshed: now,
            health: health.clone(),
            clock: clock.clone(),
        }
    }

    /// To be called for each new assignment.
    pub fn reset_timers(&mut self) {
        let now = self.clock.instant();
        self.last_record = now;
        self.ends_refreshed = now;
    }

    /// The time since the last record was fetched, or since the assignment if none has been.
    pub fn idle_time(&self) -> Duration {
        self.clock.since(self.last_record)
    }

    /// Moves up to one batch of records from librdkafka into the queues.
    ///
    /// It must be called even while there are no queues, since polling also delivers the group's rebalances.
    pub fn poll(&mut self, client: &Client, mut queues: Option<&mut Queues>) -> PollProblems {
        let mut problems = PollProblems::default();
        let mut timeout = POLL_TIMEOUT;
        let mut size_bytes = 0;
        // The clock is read once, at the first record.
        let mut fetched_at = None;
        for _ in 0..MAX_BATCH_ROWS {
            let Some(polled) = client.poll(timeout) else { break };
            timeout = Duration::ZERO;
            match polled {
                Ok(message) => {
                    let Some(queues) = &mut queues else { continue };
                    let Some(queue) = queues.find(message.topic(), message.partition()) else { continue };
                    let now_micros = *fetched_at.get_or_insert_with(|| self.clock.now_micros());
                    let record = Record::new(&message, now_micros);
                    size_bytes += record.packed.len();
                    queue.push(record);
                }
                Err(KafkaError::MessageConsumption(Code::AutoOffsetReset)) => problems.is_out_of_range = true,
                Err(KafkaError::PartitionEOF(_)) => {}
                Err(error) => {
                    let reason = client.context().last_error().unwrap_or_else(|| error.to_string());
                    self.health.fault("errors", reason);
                    problems.has_error = true;
                    // The next record could be one from after the corrupt batch, and would hide the gap.
                    if let Some(queues) = &mut queues
                        && client::may_be_corrupt_batch(&error)
                    {
                        queues.halt(client);
                        break;
                    }
                }
            }
            if size_bytes >= MAX_BATCH_BYTES {
                break;
            }
        }
        if fetched_at.is_some() {
            self.last_record = self.clock.instant();
        }
        problems
    }

    /// Journals the records that may leave the queues, and moves past offsets that have no readable record.
    pub fn store(
        &mut self,
        queues: &mut Queues,
        client: &Client,
        probe: &Probe,
        status: &mut SourceStatus,
    ) -> Result<(), StoreError> {
        if queues.is_halted() {
            corrupt::find_batches(queues, probe).map_err(StoreError::Retry)?;
            queues.start_fetching(client).map_err(StoreError::Retry)?;
        }
        if self.in_time_order {
            // A partition that cannot be asked may hold older records than those that wait.
            if queues.iter().any(|queue| !queue.has_leader) {
                return Ok(());
            }
            self.refresh_ends(queues, probe).map_err(StoreError::Retry)?;
        }
        // In a group, a partition that waits its turn holds up no other, so it is asked only when all are quiet.
        if self.in_time_order || self.idle_time() >= QUIET_PERIOD {
            self.skip_empty_offsets(queues, probe)?;
        }
        self.journal_records(queues).map_err(StoreError::Reassign)?;
        self.skip_corrupt_batches(queues, client, status).map_err(StoreError::Reassign)
    }

    /// Asks again where the partitions end, if a record has come from past its partition's known end.
    ///
    /// Such a record may be the first of a new backlog, which other partitions have too.
    fn refresh_ends(&mut self, queues: &mut Queues, probe: &Probe) -> Result<()> {
        let Some(oldest_received_at) = queues.oldest_time_past_end() else { return Ok(()) };
        let may_be_backlog = self.clock.now_micros() - oldest_received_at > MAX_FRESH_AGE_MICROS;
        if may_be_backlog || self.clock.since(self.ends_refreshed) > REFRESH_ENDS_EVERY {
            let partitions: Vec<&ExternalLog> = queues.iter().map(|queue| &queue.partition).collect();
            let ends = probe.ends(&partitions)?;
            for (queue, end) in queues.iter_mut().zip(ends) {
                queue.end = end.max(queue.next_to_fetch());
            }
            self.ends_refreshed = self.clock.instant();
        }
        Ok(())
    }

    /// Moves each partition that seems behind, but has no record left, to its end.
    ///
    /// A transaction's markers occupy offsets and are never fetched. Left at a partition's end, they would hold up the
    /// other partitions and show as lag.
    fn skip_empty_offsets(&self, queues: &mut Queues, probe: &Probe) -> Result<(), StoreError> {
        let mut entry = self.journal.new_entry();
        let now = self.clock.instant();
        let starved: Vec<_> = queues
            .iter_mut()
            .filter(|queue| queue.has_leader && queue.is_starved() && now - queue.last_activity >= QUIET_PERIOD)
            .collect();
        if starved.is_empty() {
            return Ok(());
        }

        // The ends are asked for afresh, since a new leader that is behind would find no record where there is one.
        let partitions: Vec<&ExternalLog> = starved.iter().map(|queue| &queue.partition).collect();
        let leader_ends = probe.ends(&partitions).map_err(StoreError::Retry)?;
        let searches: Vec<Search<'_>> = starved.iter().map(|queue| queue.search_for_next()).collect();
        let answers = probe.find(&searches).map_err(StoreError::Retry)?;

        for (index, queue) in starved.into_iter().enumerate() {
            queue.last_activity = self.clock.instant();
            let has_no_record = answers[index] == Found::End;
            let is_leader_up_to_date = leader_ends[index] >= queue.end;
            if has_no_record && is_leader_up_to_date {
                let skipped = queue.advance_to(LogOffset { next: queue.end, ..queue.journalled }, &mut entry);
                entry.push_range(skipped, 0, Vec::new());
            }
        }
        if entry.is_empty() {
            return Ok(());
        }
        self.journal.append(entry).map_err(StoreError::Reassign)
    }

    /// Appends batches of waiting records, until none may leave or the journal has no room.
    fn journal_records(&self, queues: &mut Queues) -> Result<()> {
        while queues.has_waiting() && self.journal.is_ready() {
            let mut entry = self.journal.new_entry();
            queues.take_batch(self.in_time_order, self.journal.batch_bytes(), &mut entry, self.clock.instant());
            if entry.is_empty() {
                break;
            }
            self.health.count("records", entry.events());
            self.journal.append(entry)?;
        }
        Ok(())
    }

    /// Journals a gap for each corrupt batch that a partition has reached, and fetches on from behind it.
    fn skip_corrupt_batches(&self, queues: &mut Queues, client: &Client, status: &mut SourceStatus) -> Result<()> {
        let mut entry = self.journal.new_entry();
        let losses = corrupt::skip_batches(queues, &mut entry);
        if losses.is_empty() {
            return Ok(());
        }
        self.journal.append(entry)?;
        for loss in losses {
            status.report_loss(loss);
        }
        queues.start_fetching(client)
    }
}
