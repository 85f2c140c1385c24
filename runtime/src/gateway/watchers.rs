//! Hands rows to `edgehost tail` as they are made. The pipeline never waits for a watcher.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use anyhow::{Result, ensure};
use arrow::array::RecordBatch;
use parking_lot::Mutex;

use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::Rows;

const WATCHERS: usize = 8;
const QUEUED_BATCHES: usize = 1024;
const QUEUED_BYTES: u64 = 4 * MIB as u64;

#[derive(Default)]
struct Load {
    queued_bytes: AtomicU64,
    skipped_rows: AtomicU64,
}

type Watcher = (TableName, SyncSender<Rows>, Arc<Load>);

#[derive(Default)]
pub struct Watchers(Mutex<Vec<Watcher>>);

pub struct Watch {
    queue: Receiver<Rows>,
    load: Arc<Load>,
}

impl Watchers {
    pub fn watch(&self, table: TableName) -> Result<Watch> {
        let (mut all, (sender, queue), load) = (self.0.lock(), sync_channel(QUEUED_BATCHES), Arc::<Load>::default());
        all.retain(|(.., load)| Arc::strong_count(load) > 1);
        ensure!(all.len() < WATCHERS, "{WATCHERS} `tail` commands, which is the limit, are running already");
        all.push((table, sender, load.clone()));
        Ok(Watch { queue, load })
    }

    pub fn offer(&self, rows: &Rows) {
        for (_, queue, load) in self.0.lock().iter().filter(|(table, ..)| *table == rows.table) {
            let size_bytes = rows.memory_bytes() as u64;
            if load.queued_bytes.fetch_add(size_bytes, Relaxed) > QUEUED_BYTES || queue.try_send(rows.clone()).is_err()
            {
                load.queued_bytes.fetch_sub(size_bytes, Relaxed);
                load.skipped_rows.fetch_add(rows.batch.num_rows() as u64, Relaxed);
            }
        }
    }
}

impl Watch {
    /// The next rows, if any come in time, and how many were skipped since the last call.
    pub fn next(&self, timeout: std::time::Duration) -> (Option<RecordBatch>, u64) {
        let rows = self.queue.recv_timeout(timeout).ok();
        self.load.queued_bytes.fetch_sub(rows.as_ref().map_or(0, Rows::memory_bytes) as u64, Relaxed);
        (rows.map(|rows| rows.batch), self.load.skipped_rows.swap(0, Relaxed))
    }
}
