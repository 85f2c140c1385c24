//! Lets the console see windows that have not closed yet.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arrow::array::RecordBatch;
use tokio::sync::watch;

use crate::journal::Journal;

/// For each window's name, the rows that it would give if it closed now, before its steps.
pub type Preview = BTreeMap<String, RecordBatch>;

#[derive(Clone)]
pub struct Previews {
    is_wanted: Arc<AtomicBool>,
    latest: watch::Sender<Preview>,
    journal: Journal,
}

impl Previews {
    pub(super) fn new(journal: Journal) -> Self {
        Self { is_wanted: Arc::default(), latest: watch::Sender::default(), journal }
    }

    /// Asks for a new preview. If the pipeline is too busy to answer within `timeout`, this returns the last one.
    pub async fn fetch(&self, timeout: Duration) -> Preview {
        let mut latest = self.latest.subscribe();
        self.is_wanted.store(true, SeqCst);
        self.journal.wake_reader();
        _ = tokio::time::timeout(timeout, latest.changed()).await;
        latest.borrow().clone()
    }

    /// Calls `make` only if a preview was asked for.
    pub(in crate::pipeline) fn answer(&self, make: impl FnOnce() -> Preview) {
        if self.is_wanted.swap(false, SeqCst) {
            self.latest.send_replace(make());
        }
    }
}
