//! Lets a sink or the compressor ask the pipeline to seal a checkpoint early.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::journal::Journal;

#[derive(Clone)]
pub struct CheckpointTrigger {
    /// The highest checkpoint number that was asked for.
    requested: Arc<AtomicU64>,
    /// An idle pipeline waits on the journal, so it is woken through the journal.
    journal: Journal,
}

impl CheckpointTrigger {
    pub fn new(journal: Journal) -> Self {
        Self { requested: Arc::default(), journal }
    }

    /// Asks the pipeline to seal checkpoint `number` soon, if it is still open.
    pub fn request(&self, number: u64) {
        if self.requested.fetch_max(number, SeqCst) < number {
            self.journal.wake_reader();
        }
    }

    pub fn is_requested(&self, number: u64) -> bool {
        self.requested.load(SeqCst) >= number
    }
}
