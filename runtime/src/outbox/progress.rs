//! How far each consumer has come through the checkpoints.
//!
//! These types are stored: a new field needs `#[serde(default)]`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::checkpoint::Manifest;
use super::{PROGRESS_FILE, PipelineState, container, folder};
use crate::model::Totals;
use crate::model::external_log::LogOffsets;
use crate::model::table::TableName;

/// A reader of checkpoints: the lake, or one sink.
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

/// The contents of `outbox/progress`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// The last checkpoint that each consumer has.
    pub delivered: BTreeMap<Consumer, u64>,
    /// The counts as of the last checkpoint that the lake has or, without a lake, that all sinks have.
    pub settled: Totals,
    /// How far each external log had been read by the last checkpoint that every consumer has.
    #[serde(default, rename = "places")]
    pub offsets: LogOffsets,
    /// How far each external log had been read by the last checkpoint that the lake has.
    #[serde(default, rename = "places_of_lake")]
    pub offsets_of_lake: LogOffsets,
    /// How many events had been accepted by the last checkpoint that every consumer has.
    #[serde(default)]
    pub events: u64,
    #[serde(default)]
    pub lake: LakeVersions,
}

/// The version of each table when the lake last took a checkpoint. A table that is behind its version lacks rows.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LakeVersions {
    pub url: String,
    pub tables: BTreeMap<TableName, TableVersion>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TableVersion {
    /// Delta's id of the table. A table that is deleted and made again has another id.
    pub id: String,
    pub version: u64,
}

impl Progress {
    /// Reads the stored progress. A new `data_dir` has the default.
    pub fn load(data_dir: &Path) -> Result<Self> {
        match container::read(&folder(data_dir).join(PROGRESS_FILE))? {
            Some((progress, _blobs)) => Ok(progress),
            None => Ok(Self::default()),
        }
    }

    pub(super) fn save(&self, folder: &Path) -> std::io::Result<()> {
        container::write(&folder.join(PROGRESS_FILE), self, &[])?;
        Ok(())
    }

    /// The last checkpoint that every consumer has.
    pub fn slowest(&self) -> u64 {
        self.delivered.values().copied().min().unwrap_or(0)
    }

    /// The last checkpoint that the lake has or, without a lake, that all sinks have.
    fn settled_through(&self) -> u64 {
        self.delivered.get(&Consumer::lake()).copied().unwrap_or_else(|| self.slowest())
    }

    /// The progress that a process starts with, whose config has `consumers` and whose last checkpoint left `state`.
    pub(super) fn resumed(&self, consumers: &[Consumer], state: &PipelineState, oldest_on_disk: Option<u64>) -> Self {
        let sealed = state.checkpoint;
        let start_of_new_consumer = match oldest_on_disk {
            // With no record of progress, whatever is on disk may still be owed.
            Some(oldest) if self.delivered.is_empty() => oldest.saturating_sub(1),
            _ => sealed,
        };
        let mut progress = Self { delivered: BTreeMap::new(), ..self.clone() };
        for consumer in consumers {
            let delivered = self.delivered.get(consumer).copied().unwrap_or(start_of_new_consumer);
            progress.delivered.insert(consumer.clone(), delivered.min(sealed));
        }
        if progress.slowest() == sealed {
            progress.offsets = state.offsets.clone();
            progress.events = total_events(&state.totals);
        }
        if progress.delivered.get(&Consumer::lake()) == Some(&sealed) {
            progress.offsets_of_lake = state.offsets.clone();
        }
        progress
    }

    /// The progress once `consumer` has every checkpoint up to `number`.
    ///
    /// The counts and offsets are taken from checkpoints' manifests, and stay as they are if one cannot be read.
    pub(super) fn advanced(
        &self,
        consumer: &Consumer,
        number: u64,
        read_manifest: impl Fn(u64) -> Option<Manifest>,
    ) -> Self {
        let mut progress = self.clone();
        progress.delivered.insert(consumer.clone(), number);
        if progress.settled_through() > self.settled_through()
            && let Some(manifest) = read_manifest(progress.settled_through())
        {
            progress.settled = manifest.totals;
            progress.offsets_of_lake = manifest.offsets;
        }
        if progress.slowest() > self.slowest()
            && let Some(manifest) = read_manifest(progress.slowest())
        {
            progress.events = total_events(&manifest.totals);
            progress.offsets = manifest.offsets;
        }
        progress
    }
}

fn total_events(totals: &Totals) -> u64 {
    totals.values().map(|counts| counts.total()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Counts;

    fn progress(delivered: &[(&Consumer, u64)]) -> Progress {
        let delivered = delivered.iter().map(|&(consumer, number)| (consumer.clone(), number)).collect();
        Progress { delivered, ..Progress::default() }
    }

    fn state_at(checkpoint: u64) -> PipelineState {
        PipelineState { checkpoint, ..PipelineState::default() }
    }

    /// Each checkpoint adds ten written events.
    fn manifest(number: u64) -> Option<Manifest> {
        let totals = [("s".to_owned(), Counts { written: 10 * number, ..Counts::default() })].into();
        Some(Manifest { oldest: None, totals, offsets: LogOffsets::new(), parts: Vec::new() })
    }

    #[test]
    fn a_new_consumer_starts_after_the_last_checkpoint_and_a_removed_one_is_forgotten() {
        let lake = Consumer::lake();
        let added = Consumer::sink("added");
        let stored = progress(&[(&lake, 4), (&Consumer::sink("removed"), 2)]);
        let resumed = stored.resumed(&[lake.clone(), added.clone()], &state_at(9), Some(3));
        assert_eq!(resumed.delivered, [(lake, 4), (added, 9)].into());
    }

    #[test]
    fn without_a_record_of_progress_every_checkpoint_on_disk_is_owed() {
        let consumers = [Consumer::lake()];
        assert_eq!(Progress::default().resumed(&consumers, &state_at(9), Some(3)).slowest(), 2);
        assert_eq!(Progress::default().resumed(&consumers, &state_at(9), None).slowest(), 9);
    }

    #[test]
    fn a_consumer_is_never_ahead_of_the_last_checkpoint() {
        let lake = Consumer::lake();
        assert_eq!(progress(&[(&lake, 12)]).resumed(&[lake], &state_at(9), None).slowest(), 9);
    }

    #[test]
    fn settled_counts_follow_the_lake_and_the_event_count_follows_the_slowest_consumer() {
        let lake = Consumer::lake();
        let sink = Consumer::sink("bus");
        let after_lake = progress(&[(&lake, 0), (&sink, 0)]).advanced(&lake, 3, manifest);
        assert_eq!(after_lake.settled["s"].written, 30);
        assert_eq!(after_lake.events, 0);

        let after_sink = after_lake.advanced(&sink, 2, manifest);
        assert_eq!(after_sink.settled["s"].written, 30);
        assert_eq!(after_sink.events, 20);

        let without_manifest = after_sink.advanced(&sink, 3, |_| None);
        assert_eq!(without_manifest.slowest(), 3);
        assert_eq!(without_manifest.events, 20);
    }
}
