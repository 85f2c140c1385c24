//! The outbox: checkpoints that wait for the lake and the sinks.
//!
//! ```text
//! outbox/N.checkpoint   finished Parquet files and their manifest
//! outbox/memory         the sources' state
//! outbox/state          the last checkpoint's number, journal cursor, counts and plugin state
//! outbox/progress       the last checkpoint that the lake and each sink has
//! ```
//!
//! Replacing `state` is the one atomic step that makes a checkpoint. A checkpoint file with a higher
//! number never happened. A checkpoint is deleted once every consumer has it.

mod builder;
mod checkpoint;
mod checkpointer;
pub mod container;
pub mod damage;
mod merge;
pub mod parquet;
mod progress;
mod rows;
mod source_state_log;
mod stats;
#[cfg(test)]
mod tests;
mod trigger;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{error, warn};

pub use builder::{Builder, PartitionFile};
use checkpoint::Manifest;
pub use checkpoint::{Checkpoint, DataFile, PipelineState, TablePart, Tally};
pub use checkpointer::{Checkpointer, PipelineMessage, Seal, compress};
pub use merge::PartReader;
pub use progress::{Consumer, LakeVersions, Progress, TableVersion};
pub use rows::{Rows, rows_with_seqs};
pub use source_state_log::SourceStateLog;
pub use trigger::CheckpointTrigger;

use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::disk::{self, Numbered};
use crate::support::health::Health;

const SOURCE_STATE_FILE: &str = "memory";
const PIPELINE_STATE_FILE: &str = "state";
const PROGRESS_FILE: &str = "progress";

fn folder(data_dir: &Path) -> PathBuf {
    data_dir.join("outbox")
}

/// The checkpoint files in a `data_dir`.
pub fn checkpoints(data_dir: &Path) -> Numbered {
    Numbered { dir: folder(data_dir), extension: "checkpoint" }
}

/// Hands sealed checkpoints to the consumers, and records how far each consumer has come.
pub struct Outbox {
    pub clock: Clock,
    pub health: Health,
    files: Numbered,
    budget: Arc<Budget>,
    /// The last checkpoint's number. Checkpoints are numbered from 1.
    sealed: watch::Sender<u64>,
    progress: watch::Sender<Progress>,
    /// Held while a consumer changes the outbox's files, by recording progress or by setting damage aside.
    write_lock: Mutex<()>,
}

impl Outbox {
    /// Opens the outbox whose last checkpoint left `state`. A new consumer starts after that checkpoint.
    pub fn open(
        data_dir: &Path,
        state: &PipelineState,
        consumers: &[Consumer],
        budget: Arc<Budget>,
        clock: &Clock,
    ) -> Result<Arc<Self>> {
        let files = checkpoints(data_dir);
        let sealed = state.checkpoint;
        let stored = Progress::load(data_dir)?;
        warn_of_removed_consumers(&stored, consumers, sealed);
        let oldest_on_disk = files.list()?.first().copied();
        let progress = stored.resumed(consumers, state, oldest_on_disk);
        let size_bytes = recover_folder(&files, &stored, &progress, sealed)
            .with_context(|| format!("cannot open the outbox in {}", files.dir.display()))?;
        budget.outbox.add(size_bytes);
        Ok(Arc::new(Self {
            clock: clock.clone(),
            health: Health::new("outbox", clock),
            files,
            budget,
            sealed: watch::Sender::new(sealed),
            progress: watch::Sender::new(progress),
            write_lock: Mutex::new(()),
        }))
    }

    /// Watches the number of the last checkpoint that is on disk.
    pub fn sealed(&self) -> watch::Receiver<u64> {
        self.sealed.subscribe()
    }

    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// The last checkpoint that `consumer` has.
    pub fn delivered(&self, consumer: &Consumer) -> u64 {
        self.progress.borrow().delivered.get(consumer).copied().unwrap_or(0)
    }

    /// Opens a sealed checkpoint, and sets aside any damage in it. Returns `None` if nothing is left of it.
    pub fn checkpoint(&self, number: u64) -> Result<Option<Checkpoint>> {
        let path = self.files.path(number);
        if let (Some(undamaged), None) = damage::open_checked(&path)? {
            return Ok(Some(undamaged));
        }
        // Another consumer may have found the same damage, so the file is read again under the lock.
        let _write_lock = self.write_lock.lock();
        let (readable, damage) = damage::open_checked(&path)?;
        let size_bytes = || path.metadata().map_or(0, |metadata| metadata.len());
        let bytes_before = size_bytes();
        if let Some(damage) = damage {
            damage.set_aside(readable.as_ref())?;
            self.budget.outbox.subtract(bytes_before.saturating_sub(size_bytes()));
            self.health.count("damaged", 1);
            error!("{damage}");
        } else if readable.is_none() {
            warn!("{} is gone, so its rows cannot be delivered", path.display());
        }
        Ok(readable)
    }

    /// Records that a consumer has every checkpoint up to `number`. This blocks on the disk.
    pub fn advance(&self, consumer: &Consumer, number: u64) -> Result<()> {
        self.record_delivery(consumer, number, None)
    }

    /// Does [`Self::advance`] for the lake, and records the versions that its tables have reached.
    pub fn advance_lake(&self, number: u64, versions: LakeVersions) -> Result<()> {
        self.record_delivery(&Consumer::lake(), number, Some(versions))
    }

    fn record_delivery(&self, consumer: &Consumer, number: u64, versions: Option<LakeVersions>) -> Result<()> {
        let _write_lock = self.write_lock.lock();
        let before = self.progress.borrow().clone();
        let mut progress = before.advanced(consumer, number, |number| self.manifest(number));
        if let Some(versions) = versions {
            progress.lake = versions;
        }
        let mut saved = progress.save(&self.files.dir);
        // Delivered checkpoints are deleted even if saving failed: on a full disk, that makes room for a second try.
        for number in before.slowest() + 1..=progress.slowest() {
            let freed_bytes = self.files.remove(number)?;
            self.budget.outbox.subtract(freed_bytes);
        }
        if saved.is_err() {
            saved = progress.save(&self.files.dir);
        }
        self.progress.send_replace(progress);
        saved.context("cannot record the progress of delivery")
    }

    /// A checkpoint's manifest, or `None` if the checkpoint is gone or unreadable.
    fn manifest(&self, number: u64) -> Option<Manifest> {
        let checkpoint = Checkpoint::open(&self.files.path(number)).ok().flatten()?;
        Some(checkpoint.manifest)
    }
}

fn warn_of_removed_consumers(stored: &Progress, consumers: &[Consumer], sealed: u64) {
    for (consumer, &delivered) in &stored.delivered {
        if !consumers.contains(consumer) && delivered < sealed {
            let owed = sealed - delivered;
            warn!(
                "{} is no longer in the config, and will not get the {owed} checkpoints that waited for it",
                consumer.name()
            );
        }
    }
}

/// Saves `progress` if it differs from what is `stored`, and deletes the files that are unfinished or delivered.
///
/// Returns the size in bytes of the checkpoints that remain.
fn recover_folder(files: &Numbered, stored: &Progress, progress: &Progress, sealed: u64) -> std::io::Result<u64> {
    disk::create_dirs(&files.dir)?;
    disk::remove_drafts(&files.dir)?;
    // A killed process may have replaced `state` without syncing the folder.
    disk::sync_dir(&files.dir)?;
    if progress != stored {
        progress.save(&files.dir)?;
    }
    for number in files.list()? {
        let is_unsealed = number > sealed;
        let is_delivered = number <= progress.slowest();
        if is_unsealed || is_delivered {
            files.remove(number)?;
        }
    }
    files.size_bytes()
}
