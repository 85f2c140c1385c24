//! What a checkpoint holds. These types are stored: a new field needs `#[serde(default)]`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::PIPELINE_STATE_FILE;
use super::container::{self, Blob, BlobList, Blobs};
use crate::journal::Cursor;
use crate::model::external_log::{LogOffsets, OffsetRange};
use crate::model::table::{TableName, TableSchema};
use crate::model::{Counts, LogId, Totals, WindowCounts};

/// The head of a checkpoint's file, which lists the Parquet files in it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    /// When the checkpoint's first event was received, in microseconds.
    pub oldest: Option<i64>,
    /// The counts of all logs, up to this checkpoint's end.
    pub totals: Totals,
    /// How far each external log has been read.
    #[serde(default, rename = "places")]
    pub offsets: LogOffsets,
    pub parts: Vec<TablePart>,
}

/// All that a range of one stream's events put in one table, which may be nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct TablePart {
    pub table: TableName,
    pub schema: TableSchema,
    pub log: LogId,
    pub stream: String,
    pub seqs: Range<u64>,
    pub files: Vec<DataFile>,
    /// Only the part for silver has a tally.
    pub tally: Option<Tally>,
    /// The offsets that the part covers, if `log` is an external log. Other workers may write that log's rows too.
    #[serde(default, rename = "span")]
    pub offset_range: Option<OffsetRange>,
}

impl TablePart {
    /// The part's log, if it is an external log.
    pub fn external_log(&self) -> Option<LogId> {
        self.offset_range.as_ref().map(|_| self.log)
    }
}

/// How a part's events were processed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tally {
    /// What became of the part's events.
    pub counts: Counts,
    /// The SHA-256 of each step's plugin, by the step's name.
    pub plugins: BTreeMap<String, String>,
}

/// A Parquet file inside a checkpoint.
#[derive(Clone, Serialize, Deserialize)]
pub struct DataFile {
    /// The id belongs to exactly these bytes, so uploading them again under it does no harm.
    pub id: uuid::Uuid,
    /// The values of the schema's `partition_by`, as Delta writes them.
    pub partition: Vec<Option<String>>,
    pub rows: u64,
    /// Delta's column statistics, as JSON.
    pub stats: String,
    pub blob: Blob,
}

/// A sealed checkpoint, opened for reading.
pub struct Checkpoint {
    pub manifest: Manifest,
    blobs: Blobs,
}

impl Checkpoint {
    /// Returns `None` if there is no such file.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        Ok(container::read(path)?.map(|(manifest, blobs)| Self { manifest, blobs }))
    }

    /// Reads the bytes of one of the checkpoint's Parquet files.
    pub fn read(&self, file: &DataFile) -> Result<Bytes> {
        self.blobs.read(file.blob)
    }
}

/// Where the pipeline stands, which is the contents of `outbox/state`.
///
/// `B` is the type of a plugin's state: bytes in memory, and a [`Blob`] on disk.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PipelineState<B = Bytes> {
    /// The last checkpoint's number.
    pub checkpoint: u64,
    pub cursor: Cursor,
    pub totals: Totals,
    #[serde(default)]
    pub windows: BTreeMap<String, WindowCounts>,
    /// How far each external log has been read.
    #[serde(default, rename = "places")]
    pub offsets: LogOffsets,
    /// Each step's state, under `stream/step` or `window:NAME/step`. Besides those, `window:NAME` has a window's
    /// open intervals, and `alerts:firing` has the alerts that are firing.
    pub plugins: BTreeMap<String, B>,
}

impl<B> PipelineState<B> {
    fn with_plugins<C>(&self, plugins: BTreeMap<String, C>) -> PipelineState<C> {
        PipelineState {
            checkpoint: self.checkpoint,
            cursor: self.cursor.clone(),
            totals: self.totals.clone(),
            windows: self.windows.clone(),
            offsets: self.offsets.clone(),
            plugins,
        }
    }
}

impl PipelineState {
    /// The state of the last checkpoint, or that of a new `data_dir`.
    pub fn load(data_dir: &Path) -> Result<Self> {
        let path = super::folder(data_dir).join(PIPELINE_STATE_FILE);
        let Some((stored, blobs)) = container::read::<PipelineState<Blob>>(&path)? else {
            // Without a state, only checkpoint 1 can be one that was never sealed. Any later one must be kept.
            let checkpoint = match super::checkpoints(data_dir).list()?.last() {
                Some(&last) if last > 1 => last,
                _ => 0,
            };
            return Ok(Self { checkpoint, ..Self::default() });
        };
        let mut plugins = BTreeMap::new();
        for (name, blob) in &stored.plugins {
            plugins.insert(name.clone(), blobs.read(*blob)?);
        }
        Ok(stored.with_plugins(plugins))
    }

    /// Replaces the stored state, which seals the checkpoint that it names.
    pub(super) fn save(&self, folder: &Path) -> std::io::Result<()> {
        let mut blobs = BlobList::default();
        let mut plugins = BTreeMap::new();
        for (name, state) in &self.plugins {
            plugins.insert(name.clone(), blobs.add(state.clone()));
        }
        container::write(&folder.join(PIPELINE_STATE_FILE), &self.with_plugins(plugins), &blobs.parts)?;
        Ok(())
    }
}
