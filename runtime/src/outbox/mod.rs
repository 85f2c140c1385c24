//! The outbox: checkpoints that wait for the lake and the sinks.
//!
//! ```text
//! outbox/N.checkpoint   finished Parquet files and their manifest
//! outbox/memory         what the sources remember
//! outbox/state          the last checkpoint's number, journal cursor, counts and plugin state
//! outbox/progress       the last checkpoint that the lake and each sink has
//! ```
//!
//! Replacing `state` is the one atomic step that makes a checkpoint. A checkpoint file with a higher
//! number never happened. A checkpoint is deleted once every consumer has it.

mod builder;
mod checkpoint;
mod checkpointer;
mod container;
mod memory_log;
mod merge;
pub mod parquet;
mod stats;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::warn;

pub use builder::Rows;
pub use checkpoint::{Checkpoint, DataFile, Part, State, Tally};
pub use checkpointer::{Checkpointer, Message, Seal};
pub use memory_log::MemoryLog;
pub use merge::Merged;

use crate::model::Totals;
use crate::model::partition::Places;
use crate::support::disk::{self, Budget, Numbered};

/// Who reads checkpoints.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Consumer(String);

impl Consumer {
    pub fn lake() -> Self {
        Self("lake".into())
    }

    pub fn sink(name: &str) -> Self {
        Self(format!("sinks.{name}"))
    }

    pub fn name(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// The last checkpoint that each consumer has.
    pub delivered: BTreeMap<Consumer, u64>,
    /// The counts as of the last checkpoint that the lake has or, without a lake, that all sinks have.
    pub settled: Totals,
    /// How far each Kafka partition had been read by the last checkpoint that every consumer has.
    #[serde(default)]
    pub places: Places,
}

impl Progress {
    pub fn load(data_dir: &Path) -> Result<Self> {
        Ok(container::read(&folder(data_dir).join("progress"))?.map(|(progress, _)| progress).unwrap_or_default())
    }

    /// The last checkpoint that every consumer has.
    pub fn slowest(&self) -> u64 {
        self.delivered.values().copied().min().unwrap_or(0)
    }

    fn settled_through(&self) -> u64 {
        self.delivered.get(&Consumer::lake()).copied().unwrap_or_else(|| self.slowest())
    }
}

fn folder(data_dir: &Path) -> PathBuf {
    data_dir.join("outbox")
}

pub fn checkpoints(data_dir: &Path) -> Numbered {
    Numbered { dir: folder(data_dir), extension: "checkpoint" }
}

pub struct Outbox {
    files: Numbered,
    budget: Arc<Budget>,
    /// The last checkpoint's number. They start at 1.
    sealed: watch::Sender<u64>,
    progress: watch::Sender<Progress>,
    saving: Mutex<()>,
}

impl Outbox {
    /// Opens the outbox whose last checkpoint is `sealed`. A new consumer starts after it.
    pub fn open(data_dir: &Path, sealed: u64, consumers: &[Consumer], budget: Arc<Budget>) -> Result<Arc<Self>> {
        let files = checkpoints(data_dir);
        let before = Progress::load(data_dir)?;
        for (gone, delivered) in
            before.delivered.iter().filter(|(name, delivered)| !consumers.contains(name) && **delivered < sealed)
        {
            let owed = sealed - delivered;
            warn!(
                "{} is no longer in the config, and will not get the {owed} checkpoints that waited for it",
                gone.name()
            );
        }
        // With no record of progress, whatever is on disk may still be owed.
        let oldest = files.list()?.first().filter(|_| before.delivered.is_empty()).map(|first| first.saturating_sub(1));
        let start =
            |consumer: &Consumer| before.delivered.get(consumer).copied().or(oldest).unwrap_or(sealed).min(sealed);
        let progress =
            Progress { delivered: consumers.iter().map(|it| (it.clone(), start(it))).collect(), ..before.clone() };
        let tidy = || {
            disk::create_dirs(&files.dir)?;
            disk::remove_drafts(&files.dir)?;
            // A killed process may have replaced `state` without syncing the folder.
            disk::sync_dir(&files.dir)?;
            if progress != before {
                container::write(&files.dir.join("progress"), &progress, &[])?;
            }
            for number in files.list()?.into_iter().filter(|number| *number > sealed || *number <= progress.slowest()) {
                files.remove(number)?;
            }
            files.size_bytes()
        };
        budget.outbox.add(tidy().with_context(|| format!("cannot open the outbox in {}", files.dir.display()))?);
        Ok(Arc::new(Self {
            files,
            budget,
            sealed: watch::Sender::new(sealed),
            progress: watch::Sender::new(progress),
            saving: Mutex::new(()),
        }))
    }

    pub fn sealed(&self) -> watch::Receiver<u64> {
        self.sealed.subscribe()
    }

    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    pub fn delivered(&self, consumer: &Consumer) -> u64 {
        self.progress.borrow().delivered.get(consumer).copied().unwrap_or(0)
    }

    /// A sealed checkpoint, unless an operator has taken it away.
    pub fn checkpoint(&self, number: u64) -> Result<Option<Checkpoint>> {
        let checkpoint = Checkpoint::open(&self.files.path(number))?;
        if checkpoint.is_none() {
            warn!("{} is gone, so its rows cannot be delivered", self.files.path(number).display());
        }
        Ok(checkpoint)
    }

    /// Records that a consumer has every checkpoint up to `number`. This blocks on the disk.
    pub fn advance(&self, consumer: &Consumer, number: u64) -> Result<()> {
        let _one_at_a_time = self.saving.lock();
        let before = self.progress.borrow().clone();
        let mut progress = before.clone();
        progress.delivered.insert(consumer.clone(), number);
        if progress.settled_through() > before.settled_through()
            && let Some(checkpoint) = self.checkpoint(progress.settled_through())?
        {
            progress.settled = checkpoint.manifest.totals;
        }
        if progress.slowest() > before.slowest()
            && let Some(checkpoint) = self.checkpoint(progress.slowest())?
        {
            progress.places = checkpoint.manifest.places;
        }
        let save = || container::write(&self.files.dir.join("progress"), &progress, &[]);
        let saved = save();
        // Also when saving failed: on a full disk, this is what makes room.
        for number in before.slowest() + 1..=progress.slowest() {
            self.budget.outbox.subtract(self.files.remove(number)?);
        }
        let saved = saved.or_else(|_| save());
        self.progress.send_replace(progress);
        saved.map(drop).context("cannot record the progress of delivery")
    }
}
