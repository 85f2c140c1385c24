//! Shows a watchdog that the pipeline is not stuck.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::journal::Journal;

#[derive(Clone)]
pub struct Heartbeat {
    beats: Arc<AtomicU64>,
    journal: Journal,
}

impl Heartbeat {
    pub(super) fn new(journal: Journal) -> Self {
        Self { beats: Arc::default(), journal }
    }

    /// The beats so far. This wakes an idle pipeline, so the count is higher at the next call unless it is stuck.
    pub fn count(&self) -> u64 {
        let beats = self.beats.load(SeqCst);
        self.journal.wake_reader();
        beats
    }

    pub(in crate::pipeline) fn beat(&self) {
        self.beats.fetch_add(1, SeqCst);
    }
}
