//! What a checkpoint holds. These types are stored: a new field needs `#[serde(default)]`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::container::{self, Blob, BlobList, Blobs};
use crate::journal::Cursor;
use crate::model::external_log::{LogOffsets, OffsetRange};
use crate::model::table::{TableName, TableSchema};
use crate::model::{Counts, LogId, Totals, WindowCounts};

#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    /// When its first event was received.
    pub oldest: Option<i64>,
    /// The counts of all logs, up to this checkpoint's end.
    pub totals: Totals,
    #[serde(default, rename = "places")]
    pub offsets: LogOffsets,
    pub parts: Vec<Part>,
}

/// All that a range of one stream's events put in one table, which may be nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Part {
    pub table: TableName,
    pub schema: TableSchema,
    pub log: LogId,
    pub stream: String,
    pub seqs: Range<u64>,
    pub files: Vec<DataFile>,
    /// On silver's part.
    pub tally: Option<Tally>,
    /// If the log is an external log, which other workers may write too.
    #[serde(default, rename = "span")]
    pub offset_range: Option<OffsetRange>,
}

impl Part {
    pub fn external_log(&self) -> Option<LogId> {
        self.offset_range.as_ref().map(|_| self.log)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Tally {
    /// What became of the part's events.
    pub counts: Counts,
    /// The SHA-256 of each step's plugin.
    pub plugins: BTreeMap<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct DataFile {
    /// Names these very bytes, so uploading them again does no harm.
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
    pub fn open(path: &Path) -> Result<Option<Self>> {
        Ok(container::read(path)?.map(|(manifest, blobs)| Self { manifest, blobs }))
    }

    pub fn read(&self, file: &DataFile) -> Result<Bytes> {
        self.blobs.read(file.blob)
    }
}

/// Where the pipeline stands. `B` is a plugin's state: bytes in memory, a blob on disk.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PipelineState<B = Bytes> {
    /// The last checkpoint's number.
    pub checkpoint: u64,
    pub cursor: Cursor,
    pub totals: Totals,
    #[serde(default)]
    pub windows: BTreeMap<String, WindowCounts>,
    #[serde(default, rename = "places")]
    pub offsets: LogOffsets,
    /// By `stream/step`, `window:NAME/step` and, for the open windows, `window:NAME`. `alerts:firing` has
    /// the alerts that are firing.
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
        let path = super::folder(data_dir).join("state");
        let Some((stored, blobs)) = container::read::<PipelineState<Blob>>(&path)? else {
            // Only a first checkpoint can be unfinished without a state. Any other must be kept.
            let last = super::checkpoints(data_dir).list()?.last().copied().filter(|last| *last > 1);
            return Ok(Self { checkpoint: last.unwrap_or(0), ..Self::default() });
        };
        let plugins = stored.plugins.iter().map(|(name, blob)| Ok((name.clone(), blobs.read(*blob)?)));
        Ok(stored.with_plugins(plugins.collect::<Result<_>>()?))
    }

    pub(super) fn save(&self, folder: &Path) -> std::io::Result<()> {
        let mut blobs = BlobList::default();
        let stored = self
            .with_plugins(self.plugins.iter().map(|(name, state)| (name.clone(), blobs.add(state.clone()))).collect());
        container::write(&folder.join("state"), &stored, &blobs.parts).map(drop)
    }
}
