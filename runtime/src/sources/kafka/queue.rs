//! Records that were fetched and are not yet in the journal, in one queue for each partition.
//!
//! They leave oldest first. A broker hands out a backlog a partition at a time, so where windows or
//! state depend on the order, no record leaves while a partition that is behind has none waiting.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::time::Instant;

use anyhow::Result;
use rdkafka::consumer::Consumer;
use rdkafka::{Offset, TopicPartitionList};

use super::client::{self, Client};
use super::probe::Search;
use super::record::Record;
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::model::external_log::{ExternalLog, Fingerprint, LogOffset, OffsetRange};
use crate::model::limits::{KIB, MAX_BATCH_ROWS, MIB};

/// How much may wait in all queues together. Each queue gets an equal share, but at least [`MIN_SHARE_BYTES`].
const MAX_WAITING_BYTES: usize = 16 * MIB;
const MIN_SHARE_BYTES: usize = 128 * KIB;

/// The key under which the journal's source state keeps how far a partition is journalled.
pub fn progress_key(partition: &ExternalLog) -> StateKey {
    Namespace::Progress.key(&[partition.key().as_bytes()])
}

/// How far a partition had been read, and where it ended, at one moment.
pub struct Sighting {
    pub read: LogOffset,
    pub end: u64,
}

/// A batch of records that Kafka holds, and that cannot be read.
pub struct CorruptBatch {
    /// The first offset after the batch.
    pub end: u64,
    /// What is wrong with the batch, in librdkafka's words.
    pub report: String,
}

/// One partition that this worker reads: its offsets, and the records that wait for the journal.
pub struct PartitionQueue {
    pub partition: ExternalLog,
    /// The group's offset.
    pub committed: LogOffset,
    /// How far the partition is in the journal. The waiting records come after this offset.
    pub journalled: LogOffset,
    /// Where Kafka last said that the partition ends.
    pub end: u64,
    /// Where the partition ended when it was assigned. A run with `--once` reads this far.
    pub initial_end: u64,
    /// The partition as it was when its topic was last seen to be the same.
    pub verified: Sighting,
    /// Records below this offset are being read again, and windows have had them.
    pub windowed_below: u64,
    /// When a record last left the queue, or Kafka was last asked whether the partition has any.
    pub last_activity: Instant,
    /// Whether the partition had a leader at the last review. Without one, a question about it would only time out.
    pub has_leader: bool,
    /// A corrupt batch that follows the waiting records. The partition is not fetched until it has been skipped.
    pub corrupt_batch: Option<CorruptBatch>,
    /// Whether librdkafka has been told to pause the partition, because its queue is full.
    is_paused: bool,
    waiting: VecDeque<Record>,
    waiting_bytes: usize,
}

impl PartitionQueue {
    pub fn new(partition: ExternalLog, journalled: LogOffset, committed: LogOffset, end: u64, now: Instant) -> Self {
        Self {
            partition,
            committed,
            journalled,
            end,
            initial_end: end,
            verified: Sighting { read: journalled, end },
            windowed_below: 0,
            last_activity: now,
            has_leader: true,
            corrupt_batch: None,
            is_paused: false,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
        }
    }

    /// The first offset that has not been fetched.
    pub fn next_to_fetch(&self) -> u64 {
        match self.waiting.back() {
            Some(last) => last.fingerprint.offset + 1,
            None => self.journalled.next,
        }
    }

    /// A search for the first record that has not been fetched.
    pub fn search_for_next(&self) -> Search<'_> {
        Search { partition: &self.partition, from: self.next_to_fetch() }
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether Kafka has more of the partition, while no record waits here.
    pub fn is_starved(&self) -> bool {
        self.waiting.is_empty() && self.journalled.next < self.end
    }

    /// Adds a record, unless it has been fetched before.
    pub fn push(&mut self, record: Record) {
        if record.fingerprint.offset >= self.next_to_fetch() {
            self.waiting_bytes += record.memory_bytes();
            self.waiting.push_back(record);
        }
    }

    fn pop(&mut self) -> Option<Record> {
        let record = self.waiting.pop_front()?;
        self.waiting_bytes -= record.memory_bytes();
        Some(record)
    }

    /// Moves `journalled` to `to`, and notes that in `entry`. Returns the offsets passed, for the caller to add.
    ///
    /// The queue is ahead of the journal until the entry has been appended.
    pub fn advance_to(&mut self, to: LogOffset, entry: &mut Entry) -> OffsetRange {
        // A review needs a record's fingerprint to recognise the topic, so it is given the first one that comes.
        if self.verified.read.last.is_none() {
            self.verified.read = to;
        }
        entry.update_state(StateUpdate::set(progress_key(&self.partition), &to));
        let from = self.journalled.next;
        self.journalled = to;
        OffsetRange { external_log: self.partition.clone(), from, to, windowed_below: self.windowed_below }
    }

    /// Whether the partition should be paused. Once paused, it stays so until half of its share is free.
    fn is_full(&self, share_bytes: usize) -> bool {
        let limit_bytes = if self.is_paused { share_bytes / 2 } else { share_bytes };
        self.waiting_bytes > limit_bytes
    }

    fn sort_key(&self) -> (&str, i32) {
        (&self.partition.topic, self.partition.number)
    }
}

/// The first waiting record of a queue. Heads are ordered by time, and then by queue.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    received_at: i64,
    queue_index: usize,
}

/// The records that one batch takes from one queue.
struct TakenRecords {
    last: Fingerprint,
    count: u64,
    packed: Vec<u8>,
}

/// The queues of all partitions that this worker reads.
pub struct Queues {
    /// The queues, sorted by topic and number.
    queues: Vec<PartitionQueue>,
    is_halted: bool,
}

impl Queues {
    pub fn new(mut queues: Vec<PartitionQueue>) -> Self {
        queues.sort_by(|a, b| a.sort_key().cmp(&b.sort_key()));
        Self { queues, is_halted: false }
    }

    pub fn iter(&self) -> impl Iterator<Item = &PartitionQueue> {
        self.queues.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut PartitionQueue> {
        self.queues.iter_mut()
    }

    pub fn find(&mut self, topic: &str, number: i32) -> Option<&mut PartitionQueue> {
        let index = self.queues.binary_search_by(|queue| queue.sort_key().cmp(&(topic, number))).ok()?;
        Some(&mut self.queues[index])
    }

    pub fn has_waiting(&self) -> bool {
        self.iter().any(PartitionQueue::has_waiting)
    }

    /// The oldest time of receipt at the head of any queue that has been fetched past its partition's known end.
    pub fn oldest_time_past_end(&self) -> Option<i64> {
        let past_end = self.iter().filter(|queue| queue.next_to_fetch() > queue.end);
        past_end.filter_map(|queue| queue.waiting.front()).map(|record| record.received_at).min()
    }

    /// Has `client` drop what it has prefetched, and fetch each partition from where its queue ends.
    pub fn start_fetching(&mut self, client: &Client) -> Result<()> {
        let mut starts = TopicPartitionList::new();
        for queue in self.iter().filter(|queue| queue.corrupt_batch.is_none()) {
            client::add_start(&mut starts, &queue.partition, queue.next_to_fetch())?;
        }
        client.assign(&starts)?;
        client.resume(&starts)?;
        for queue in &mut self.queues {
            queue.is_paused = false;
        }
        self.is_halted = false;
        Ok(())
    }

    /// Stops all fetching until [`Self::start_fetching`], because some partition may have met a corrupt batch.
    pub fn halt(&mut self, client: &Client) {
        self.is_halted = true;
        client::stop_fetching(client);
    }

    pub fn is_halted(&self) -> bool {
        self.is_halted
    }

    /// Pauses the partitions whose queues are full, as when the journal has no room, and resumes the others.
    ///
    /// The worker goes on polling meanwhile, and so stays in its group.
    pub fn throttle(&mut self, client: &Client) -> Result<()> {
        let share_bytes = (MAX_WAITING_BYTES / self.queues.len().max(1)).max(MIN_SHARE_BYTES);
        for queue in &mut self.queues {
            let is_full = queue.is_full(share_bytes);
            if is_full == queue.is_paused {
                continue;
            }
            queue.is_paused = is_full;
            let partition = client::partition_list([&queue.partition], Offset::Invalid)?;
            if is_full {
                client.pause(&partition)?;
            } else {
                client.resume(&partition)?;
            }
        }
        Ok(())
    }

    /// Moves the oldest records into `entry`, until it has [`MAX_BATCH_ROWS`] of them or `batch_bytes`.
    pub fn take_batch(&mut self, in_time_order: bool, batch_bytes: usize, entry: &mut Entry, now: Instant) {
        if in_time_order && self.iter().any(PartitionQueue::is_starved) {
            return;
        }
        for (queue_index, taken) in self.pop_oldest(in_time_order, batch_bytes) {
            let queue = &mut self.queues[queue_index];
            queue.last_activity = now;
            let after_last = LogOffset { next: taken.last.offset + 1, last: Some(taken.last), ..queue.journalled };
            let range = queue.advance_to(after_last, entry);
            entry.push_range(range, taken.count, taken.packed);
        }
    }

    /// Removes one batch of records, oldest first. Returns them by the index of their queue.
    fn pop_oldest(&mut self, in_time_order: bool, batch_bytes: usize) -> BTreeMap<usize, TakenRecords> {
        let mut heads: BinaryHeap<_> = (0..self.queues.len()).filter_map(|index| self.head(index)).collect();
        let mut taken_by_queue = BTreeMap::new();
        let mut rows = 0;
        let mut size_bytes = 0;
        while rows < MAX_BATCH_ROWS && size_bytes < batch_bytes {
            let Some(Reverse(Head { queue_index, .. })) = heads.pop() else { break };
            let queue = &mut self.queues[queue_index];
            let capacity_bytes = queue.waiting_bytes.min(batch_bytes);
            let Some(record) = queue.pop() else { break };
            rows += 1;
            size_bytes += record.packed.len();

            let taken = taken_by_queue.entry(queue_index).or_insert_with(|| TakenRecords {
                last: record.fingerprint,
                count: 0,
                packed: Vec::with_capacity(capacity_bytes),
            });
            taken.last = record.fingerprint;
            taken.count += 1;
            taken.packed.extend_from_slice(&record.packed);

            // The partition's next record is still in Kafka, and may be older than any that waits here.
            let is_now_starved = !queue.has_waiting() && record.fingerprint.offset + 1 < queue.end;
            if in_time_order && is_now_starved {
                break;
            }
            if let Some(head) = self.head(queue_index) {
                heads.push(head);
            }
        }
        taken_by_queue
    }

    /// A queue's head, reversed so that a heap gives the oldest first.
    fn head(&self, queue_index: usize) -> Option<Reverse<Head>> {
        let record = self.queues[queue_index].waiting.front()?;
        Some(Reverse(Head { received_at: record.received_at, queue_index }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::{new_entry, now, queue, record};

    /// Queues for the partitions of topic `t`, which end at `ends`.
    fn queues(ends: &[u64]) -> Queues {
        Queues::new(ends.iter().zip(0..).map(|(end, number)| queue("t", number, *end)).collect())
    }

    /// Adds a record of one byte for each time.
    fn fetch(queues: &mut Queues, number: i32, times: &[i64]) {
        let queue = queues.find("t", number).unwrap();
        for time in times {
            queue.push(record(queue.next_to_fetch(), *time, 1));
        }
    }

    /// Takes a batch, and returns how far each partition is then journalled.
    fn take(queues: &mut Queues, in_time_order: bool) -> Vec<u64> {
        queues.take_batch(in_time_order, MIB, &mut new_entry(), now());
        queues.iter().map(|queue| queue.journalled.next).collect()
    }

    #[test]
    fn in_order_no_partition_runs_ahead_of_one_that_is_behind() {
        let mut queues = queues(&[3, 2]);
        fetch(&mut queues, 0, &[10, 30, 50]);
        assert_eq!(take(&mut queues, true), [0, 0]);
        fetch(&mut queues, 1, &[20]);
        assert_eq!(take(&mut queues, true), [1, 1]);
        fetch(&mut queues, 1, &[40]);
        assert_eq!(take(&mut queues, true), [3, 2]);
    }

    #[test]
    fn no_more_leaves_than_the_journal_has_room_for() {
        let mut queues = queues(&[3]);
        fetch(&mut queues, 0, &[10, 30, 50]);
        queues.take_batch(false, 2, &mut new_entry(), now());
        assert_eq!(queues.find("t", 0).unwrap().journalled.next, 2);
    }

    #[test]
    fn out_of_order_nothing_waits() {
        let mut queues = queues(&[3, 2]);
        fetch(&mut queues, 0, &[10, 30, 50]);
        assert_eq!(take(&mut queues, false), [3, 0]);
    }

    #[test]
    fn a_record_that_is_fetched_twice_waits_once() {
        let mut queue = queue("t", 0, 9);
        for offset in [0, 4, 4, 2] {
            queue.push(record(offset, 0, 1));
        }
        assert_eq!(queue.waiting.len(), 2);
        assert_eq!(queue.next_to_fetch(), 5);
    }

    #[test]
    fn a_paused_partition_resumes_only_when_half_of_its_share_is_free() {
        let mut queue = queue("t", 0, 9);
        queue.push(record(0, 0, 700));
        assert!(!queue.is_full(1000));
        queue.push(record(1, 0, 700));
        assert!(queue.is_full(1000));

        queue.is_paused = true;
        queue.pop();
        assert!(queue.is_full(1000));
        queue.pop();
        assert!(!queue.is_full(1000));
    }

    #[test]
    fn only_a_partition_that_was_fetched_past_its_end_can_show_a_new_backlog() {
        let mut queues = queues(&[2, 1]);
        fetch(&mut queues, 0, &[10, 20]);
        fetch(&mut queues, 1, &[30]);
        assert_eq!(queues.oldest_time_past_end(), None);
        fetch(&mut queues, 1, &[40]);
        assert_eq!(queues.oldest_time_past_end(), Some(30));
    }
}
