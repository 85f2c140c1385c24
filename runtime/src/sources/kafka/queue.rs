//! Records that were fetched and are not yet in the journal.
//!
//! They leave oldest first. A broker hands out a backlog a partition at a time, so where windows or
//! state depend on the order, no record leaves while a partition that is behind has none waiting.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::time::Instant;

use anyhow::Result;
use rdkafka::Offset;
use rdkafka::consumer::Consumer;

use super::client::{self, Client};
use super::corrupt::CorruptBatch;
use super::record::Record;
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::model::external_log::{ExternalLog, LogOffset, OffsetRange};
use crate::model::limits::{BATCH_ROWS, KIB, MIB};

/// For all partitions together; each has at least [`SMALLEST_SHARE_BYTES`].
const WAITING_BYTES: usize = 16 * MIB;
const SMALLEST_SHARE_BYTES: usize = 128 * KIB;

/// One partition that this worker reads.
pub struct Reading {
    pub partition: ExternalLog,
    pub journalled: LogOffset,
    /// As the group's offset.
    pub committed: LogOffset,
    /// Where Kafka last said that it ends.
    pub end: u64,
    /// The place and the end when the topic was last seen to be the same.
    pub verified: (LogOffset, u64),
    pub windowed_below: u64,
    /// When a record last left it, or it was asked whether it has any.
    pub heard: Instant,
    pub is_paused: bool,
    /// As of the last review. A question about a partition with no leader would only time out.
    pub has_leader: bool,
    /// What follows the waiting records. The partition is not fetched until that has been skipped.
    pub corrupt_batch: Option<CorruptBatch>,
    waiting: VecDeque<Record>,
    waiting_bytes: usize,
}

pub fn memo_key(partition: &ExternalLog) -> StateKey {
    Namespace::Progress.key(&[partition.key().as_bytes()])
}

impl Reading {
    pub fn new(partition: ExternalLog, journalled: LogOffset, committed: LogOffset, end: u64) -> Self {
        Self {
            partition,
            journalled,
            committed,
            end,
            verified: (journalled, end),
            windowed_below: 0,
            heard: Instant::now(),
            is_paused: false,
            has_leader: true,
            corrupt_batch: None,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
        }
    }

    /// The first offset that has not been fetched.
    pub fn fetched(&self) -> u64 {
        self.waiting.back().map_or(self.journalled.next, |last| last.fingerprint.offset + 1)
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether Kafka has more of it, and none waits here.
    pub fn is_starved(&self) -> bool {
        self.waiting.is_empty() && self.journalled.next < self.end
    }

    pub fn push(&mut self, record: Record) {
        if record.fingerprint.offset >= self.fetched() {
            self.waiting_bytes += record.packed.len() + size_of::<Record>();
            self.waiting.push_back(record);
        }
    }

    /// Notes in `entry` that it goes on at `to`, and returns the span up to there.
    pub fn move_on(&mut self, to: LogOffset, entry: &mut Entry) -> OffsetRange {
        if self.verified.0.last.is_none() {
            self.verified.0 = to;
        }
        entry.update_state(StateUpdate::set(memo_key(&self.partition), &to));
        OffsetRange {
            partition: self.partition.clone(),
            from: std::mem::replace(&mut self.journalled, to).next,
            to,
            windowed_below: self.windowed_below,
        }
    }
}

#[derive(Default)]
pub struct Queue {
    /// In the order of topic and number.
    pub readings: Vec<Reading>,
    /// Nothing is fetched, because some partition has met a corrupt batch that is yet to be found.
    pub is_halted: bool,
}

impl Queue {
    pub fn new(mut readings: Vec<Reading>) -> Self {
        readings
            .sort_by(|a, b| (&a.partition.topic, a.partition.number).cmp(&(&b.partition.topic, b.partition.number)));
        Self { readings, is_halted: false }
    }

    /// Has `client` drop what it has prefetched, and fetch each partition from where the queue is.
    pub fn start_fetching(&mut self, client: &Client) -> Result<()> {
        let readable = self.readings.iter().filter(|it| it.corrupt_batch.is_none());
        let starts = client::list(readable.map(|it| (&it.partition, Offset::Offset(it.fetched() as i64))))?;
        client.assign(&starts)?;
        client.resume(&starts)?;
        for reading in &mut self.readings {
            reading.is_paused = false;
        }
        self.is_halted = false;
        Ok(())
    }

    pub fn find(&mut self, topic: &str, number: i32) -> Option<&mut Reading> {
        let at = self.readings.binary_search_by(|it| (&*it.partition.topic, it.partition.number).cmp(&(topic, number)));
        self.readings.get_mut(at.ok()?)
    }

    pub fn partitions(&self) -> Vec<&ExternalLog> {
        self.readings.iter().map(|reading| &reading.partition).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.readings.iter().all(|reading| reading.waiting.is_empty())
    }

    /// The time of the oldest waiting record that came after its partition's known end.
    pub fn oldest_past_end(&self) -> Option<i64> {
        let past_end = self.readings.iter().filter(|reading| reading.fetched() > reading.end);
        past_end.filter_map(|reading| Some(reading.waiting.front()?.received_at)).min()
    }

    /// The partitions that must now be paused or resumed, as they are then marked.
    pub fn throttle(&mut self) -> Vec<&Reading> {
        let share_bytes = (WAITING_BYTES / self.readings.len().max(1)).max(SMALLEST_SHARE_BYTES);
        let changed = self.readings.iter_mut().filter_map(|reading| {
            let is_full = reading.waiting_bytes > if reading.is_paused { share_bytes / 2 } else { share_bytes };
            (std::mem::replace(&mut reading.is_paused, is_full) != is_full).then_some(&*reading)
        });
        changed.collect()
    }

    /// Moves records into `entry`, until it has a batch of them or `batch_bytes`.
    pub fn take(&mut self, in_order: bool, batch_bytes: usize, entry: &mut Entry) {
        if in_order && self.readings.iter().any(Reading::is_starved) {
            return;
        }
        let head = |at: usize, reading: &Reading| Some(Reverse((reading.waiting.front()?.received_at, at)));
        let mut heads: BinaryHeap<_> = self.readings.iter().enumerate().filter_map(|(at, it)| head(at, it)).collect();
        let (mut taken, mut rows, mut size_bytes) = (BTreeMap::new(), 0, 0);
        while rows < BATCH_ROWS
            && size_bytes < batch_bytes
            && let Some(Reverse((_, at))) = heads.pop()
            && let reading = &mut self.readings[at]
            && let Some(Record { fingerprint, packed, .. }) = reading.waiting.pop_front()
        {
            let waiting_bytes = reading.waiting_bytes;
            reading.waiting_bytes -= packed.len() + size_of::<Record>();
            (rows, size_bytes) = (rows + 1, size_bytes + packed.len());
            let (last, count, bytes) =
                taken.entry(at).or_insert_with(|| (fingerprint, 0, Vec::with_capacity(waiting_bytes.min(batch_bytes))));
            (*last, *count) = (fingerprint, *count + 1);
            bytes.extend_from_slice(&packed);
            heads.extend(head(at, reading));
            if in_order && reading.waiting.is_empty() && fingerprint.offset + 1 < reading.end {
                break;
            }
        }
        for (at, (last, count, bytes)) in taken {
            let reading = &mut self.readings[at];
            reading.heard = Instant::now();
            let span =
                reading.move_on(LogOffset { next: last.offset + 1, last: Some(last), ..reading.journalled }, entry);
            entry.push_span(span, count, bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::external_log::Fingerprint;

    fn queue(ends: &[u64]) -> Queue {
        let readings = ends.iter().zip(0..).map(|(end, number)| {
            let partition = ExternalLog { cluster: "c".into(), topic: "t".into(), number, stream: "s".into() };
            Reading::new(partition, LogOffset::default(), LogOffset::default(), *end)
        });
        Queue::new(readings.collect())
    }

    fn fetch(queue: &mut Queue, number: i32, times: &[i64]) {
        let reading = queue.find("t", number).unwrap();
        for time in times {
            let fingerprint = Fingerprint { offset: reading.fetched(), checksum: 0 };
            reading.push(Record { fingerprint, received_at: *time, packed: vec![0] });
        }
    }

    fn take(queue: &mut Queue, in_order: bool) -> Vec<u64> {
        queue.take(in_order, MIB, &mut Entry::new(&"bus".into(), &crate::support::clock::Clock::system()));
        queue.readings.iter().map(|reading| reading.journalled.next).collect()
    }

    #[test]
    fn in_order_no_partition_runs_ahead_of_one_that_is_behind() {
        let mut queue = queue(&[3, 2]);
        fetch(&mut queue, 0, &[10, 30, 50]);
        assert_eq!(take(&mut queue, true), [0, 0]);
        fetch(&mut queue, 1, &[20]);
        assert_eq!(take(&mut queue, true), [1, 1]);
        fetch(&mut queue, 1, &[40]);
        assert_eq!(take(&mut queue, true), [3, 2]);
    }

    #[test]
    fn no_more_leaves_than_the_journal_has_room_for() {
        let mut queue = queue(&[3]);
        fetch(&mut queue, 0, &[10, 30, 50]);
        queue.take(false, 2, &mut Entry::new(&"bus".into(), &crate::support::clock::Clock::system()));
        assert_eq!(queue.readings[0].journalled.next, 2);
    }

    #[test]
    fn out_of_order_nothing_waits() {
        let mut queue = queue(&[3, 2]);
        fetch(&mut queue, 0, &[10, 30, 50]);
        assert_eq!(take(&mut queue, false), [3, 0]);
    }
}
