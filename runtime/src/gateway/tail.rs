//! Queues rows for `edgehost tail` as they are made.
//!
//! The pipeline never waits for a reader. Rows that do not fit a reader's queue are skipped, and counted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use anyhow::{Result, ensure};
use arrow::array::RecordBatch;
use parking_lot::Mutex;

use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::Rows;

const MAX_TAILS: usize = 8;
const MAX_QUEUED_BATCHES: usize = 1024;
/// A queue takes no more once it holds more than this, so one batch of any size always fits an empty queue.
const MAX_QUEUED_BYTES: u64 = 4 * MIB as u64;

/// The queues of all `tail` commands that are running.
#[derive(Default)]
pub struct Tails {
    senders: Mutex<Vec<TailSender>>,
}

/// The pipeline's end of one queue.
struct TailSender {
    table: TableName,
    queue: SyncSender<Rows>,
    counters: Arc<QueueCounters>,
}

/// The reader's end of one queue.
pub struct TailReceiver {
    queue: Receiver<Rows>,
    counters: Arc<QueueCounters>,
}

#[derive(Default)]
struct QueueCounters {
    queued_bytes: AtomicU64,
    skipped_rows: AtomicU64,
}

/// What a reader gets at one look at its queue.
pub struct TailUpdate {
    /// The next rows, if any came in time.
    pub batch: Option<RecordBatch>,
    /// How many rows were skipped since the last update.
    pub skipped_rows: u64,
}

impl Tails {
    /// Opens a queue for the rows that `table` gets from now on.
    pub fn subscribe(&self, table: TableName) -> Result<TailReceiver> {
        let mut senders = self.senders.lock();
        senders.retain(TailSender::has_receiver);
        ensure!(senders.len() < MAX_TAILS, "{MAX_TAILS} `tail` commands, which is the limit, are running already");
        let (sender, receiver) = sync_channel(MAX_QUEUED_BATCHES);
        let counters = Arc::<QueueCounters>::default();
        senders.push(TailSender { table, queue: sender, counters: counters.clone() });
        Ok(TailReceiver { queue: receiver, counters })
    }

    pub fn offer(&self, rows: &Rows) {
        for sender in self.senders.lock().iter() {
            if sender.table == rows.table {
                sender.offer(rows);
            }
        }
    }
}

impl TailSender {
    fn has_receiver(&self) -> bool {
        Arc::strong_count(&self.counters) > 1
    }

    fn offer(&self, rows: &Rows) {
        let size_bytes = rows.memory_bytes() as u64;
        // The bytes are counted before the rows are sent, because the reader may take them off at once.
        let bytes_before = self.counters.queued_bytes.fetch_add(size_bytes, Relaxed);
        let is_queued = bytes_before <= MAX_QUEUED_BYTES && self.queue.try_send(rows.clone()).is_ok();
        if !is_queued {
            self.counters.queued_bytes.fetch_sub(size_bytes, Relaxed);
            self.counters.skipped_rows.fetch_add(rows.batch.num_rows() as u64, Relaxed);
        }
    }
}

impl TailReceiver {
    /// Waits up to `timeout` for the next rows.
    pub fn next(&self, timeout: Duration) -> TailUpdate {
        let rows = self.queue.recv_timeout(timeout).ok();
        if let Some(rows) = &rows {
            self.counters.queued_bytes.fetch_sub(rows.memory_bytes() as u64, Relaxed);
        }
        TailUpdate { batch: rows.map(|rows| rows.batch), skipped_rows: self.counters.skipped_rows.swap(0, Relaxed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::testing::{batch, longs, silver, silver_rows};

    /// Rows of eight bytes each.
    fn rows(stream: &str, count: i64) -> Rows {
        silver_rows(stream, batch([("n", longs(0..count))]))
    }

    #[derive(Debug, Default, PartialEq)]
    struct Drained {
        batches: usize,
        skipped_rows: u64,
    }

    fn drain(receiver: &TailReceiver) -> Drained {
        let mut drained = Drained::default();
        loop {
            let update = receiver.next(Duration::ZERO);
            drained.skipped_rows += update.skipped_rows;
            match update.batch {
                Some(_) => drained.batches += 1,
                None => return drained,
            }
        }
    }

    #[test]
    fn a_reader_gets_only_the_rows_of_its_table() {
        let tails = Tails::default();
        let receiver = tails.subscribe(silver("a")).unwrap();
        tails.offer(&rows("b", 1));
        tails.offer(&rows("a", 2));
        assert_eq!(receiver.next(Duration::ZERO).batch, Some(rows("a", 2).batch));
        assert_eq!(drain(&receiver), Drained::default());
    }

    #[test]
    fn rows_beyond_the_bound_in_bytes_are_skipped_until_the_reader_catches_up() {
        let tails = Tails::default();
        let receiver = tails.subscribe(silver("a")).unwrap();
        let three_megabytes = rows("a", 375_000);
        for _round in 0..2 {
            for _ in 0..5 {
                tails.offer(&three_megabytes);
            }
            assert_eq!(drain(&receiver), Drained { batches: 2, skipped_rows: 3 * 375_000 });
        }
    }

    #[test]
    fn batches_beyond_the_bound_in_number_are_skipped() {
        let tails = Tails::default();
        let receiver = tails.subscribe(silver("a")).unwrap();
        for _ in 0..1030 {
            tails.offer(&rows("a", 1));
        }
        assert_eq!(drain(&receiver), Drained { batches: 1024, skipped_rows: 6 });
    }

    #[test]
    fn a_ninth_reader_is_refused_until_another_has_gone() {
        let tails = Tails::default();
        let mut receivers: Vec<_> = (0..8).map(|_| tails.subscribe(silver("a")).unwrap()).collect();
        let error = tails.subscribe(silver("a")).err().unwrap();
        assert_eq!(error.to_string(), "8 `tail` commands, which is the limit, are running already");
        receivers.pop();
        assert!(tails.subscribe(silver("a")).is_ok());
    }
}
