//! How other threads reach the pipeline's thread. Each field is one job, and can be cloned and passed on alone.

mod commands;
mod heartbeat;
mod preview;
mod stats;

pub(super) use commands::Command;
pub use commands::Commands;
pub use heartbeat::Heartbeat;
pub use preview::{Preview, Previews};
pub use stats::PipelineStats;

use crate::journal::Journal;
use crate::outbox::CheckpointTrigger;

#[derive(Clone)]
pub struct PipelineHandle {
    pub commands: Commands,
    pub checkpoints: CheckpointTrigger,
    pub stats: PipelineStats,
    pub previews: Previews,
    pub heartbeat: Heartbeat,
}

impl PipelineHandle {
    /// An idle pipeline waits on the journal, so the parts that need an answer wake it through `journal`.
    pub fn new(journal: Journal) -> Self {
        Self {
            commands: Commands::new(journal.clone()),
            checkpoints: CheckpointTrigger::new(journal.clone()),
            stats: PipelineStats::default(),
            previews: Previews::new(journal.clone()),
            heartbeat: Heartbeat::new(journal),
        }
    }
}
