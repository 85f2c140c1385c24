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
pub mod container;
pub mod damage;
mod merge;
pub mod parquet;
mod source_state_log;
mod stats;
mod trigger;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::{error, warn};

pub use builder::{Builder, Rows, rows_of};
pub use checkpoint::{Checkpoint, DataFile, Part, PipelineState, Tally};
pub use checkpointer::{Checkpointer, Message, Seal, compress};
pub use merge::Merged;
pub use source_state_log::SourceStateLog;
pub use trigger::CheckpointTrigger;

use crate::model::Totals;
use crate::model::external_log::LogOffsets;
use crate::model::table::TableName;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::disk::{self, Numbered};
use crate::support::health::Health;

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
    /// How far each external log had been read by the last checkpoint that every consumer has.
    #[serde(default, rename = "places")]
    pub offsets: LogOffsets,
    /// The same for the lake alone.
    #[serde(default, rename = "places_of_lake")]
    pub offsets_of_lake: LogOffsets,
    /// How many events had been accepted by the last checkpoint that every consumer has.
    #[serde(default)]
    pub events: u64,
    #[serde(default)]
    pub lake: LakeVersions,
}

/// How far each table had come when the lake last took a checkpoint. One that is behind that lacks rows.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LakeVersions {
    pub url: String,
    pub tables: BTreeMap<TableName, TableVersion>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TableVersion {
    /// Delta's id of the table, which one that is made in its place does not have.
    pub id: String,
    pub version: u64,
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

fn all_events(totals: &Totals) -> u64 {
    totals.values().map(|counts| counts.total()).sum()
}

fn folder(data_dir: &Path) -> PathBuf {
    data_dir.join("outbox")
}

pub fn checkpoints(data_dir: &Path) -> Numbered {
    Numbered { dir: folder(data_dir), extension: "checkpoint" }
}

pub struct Outbox {
    pub clock: Clock,
    pub health: Health,
    files: Numbered,
    budget: Arc<Budget>,
    /// The last checkpoint's number. They start at 1.
    sealed: watch::Sender<u64>,
    progress: watch::Sender<Progress>,
    saving: Mutex<()>,
}

impl Outbox {
    /// Opens the outbox whose last checkpoint left `state`. A new consumer starts after it.
    pub fn open(
        data_dir: &Path,
        state: &PipelineState,
        consumers: &[Consumer],
        budget: Arc<Budget>,
        clock: &Clock,
    ) -> Result<Arc<Self>> {
        let (files, sealed) = (checkpoints(data_dir), state.checkpoint);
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
        let mut progress =
            Progress { delivered: consumers.iter().map(|it| (it.clone(), start(it))).collect(), ..before.clone() };
        if progress.slowest() == sealed {
            (progress.offsets, progress.events) = (state.offsets.clone(), all_events(&state.totals));
        }
        if progress.delivered.get(&Consumer::lake()) == Some(&sealed) {
            progress.offsets_of_lake = state.offsets.clone();
        }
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
            clock: clock.clone(),
            health: Health::new("outbox", clock),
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

    /// A sealed checkpoint without any damage, unless nothing is left of it.
    pub fn checkpoint(&self, number: u64) -> Result<Option<Checkpoint>> {
        let path = self.files.path(number);
        if let (Some(whole), None) = damage::open_checked(&path)? {
            return Ok(Some(whole));
        }
        let _one_at_a_time = self.saving.lock();
        let size_bytes = || path.metadata().map_or(0, |it| it.len());
        let ((rest, damage), size_before) = (damage::open_checked(&path)?, size_bytes());
        if let Some(damage) = damage {
            damage.set_aside(rest.as_ref())?;
            self.budget.outbox.subtract(size_before.saturating_sub(size_bytes()));
            self.health.count("damaged", 1);
            error!("{damage}");
        } else if rest.is_none() {
            warn!("{} is gone, so its rows cannot be delivered", path.display());
        }
        Ok(rest)
    }

    /// Records that a consumer has every checkpoint up to `number`. This blocks on the disk.
    pub fn advance(&self, consumer: &Consumer, number: u64) -> Result<()> {
        self.record(consumer, number, None)
    }

    /// As [`Self::advance`], for the lake.
    pub fn advance_lake(&self, number: u64, versions: LakeVersions) -> Result<()> {
        self.record(&Consumer::lake(), number, Some(versions))
    }

    fn record(&self, consumer: &Consumer, number: u64, versions: Option<LakeVersions>) -> Result<()> {
        let _one_at_a_time = self.saving.lock();
        let before = self.progress.borrow().clone();
        let mut progress = before.clone();
        if let Some(versions) = versions {
            progress.lake = versions;
        }
        progress.delivered.insert(consumer.clone(), number);
        let manifest = |number| Checkpoint::open(&self.files.path(number)).ok().flatten().map(|it| it.manifest);
        if progress.settled_through() > before.settled_through()
            && let Some(manifest) = manifest(progress.settled_through())
        {
            (progress.settled, progress.offsets_of_lake) = (manifest.totals, manifest.offsets);
        }
        if progress.slowest() > before.slowest()
            && let Some(manifest) = manifest(progress.slowest())
        {
            (progress.events, progress.offsets) = (all_events(&manifest.totals), manifest.offsets);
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
