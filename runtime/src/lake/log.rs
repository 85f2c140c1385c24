//! Reads one Delta table's log: its newest version, its schema and its `txn` positions.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use delta_kernel::actions::LOG_TXN_SCHEMA;
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use delta_kernel::{Engine, Snapshot, SnapshotRef};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::actions::{self, Metadata};
use super::store::{Lake, bounded};
use crate::model::table::TableName;

const LOG_TIMEOUT: Duration = Duration::from_secs(300);
/// A writer that is further behind than this starts again from the last Delta checkpoint.
const COMMITS_TO_FOLLOW: usize = 100;

/// The version of each `txn`, by its `appId`.
pub type Positions = HashMap<String, u64>;

/// A table as of one version.
pub struct Head {
    pub version: u64,
    pub metadata: Metadata,
    pub positions: Positions,
}

pub struct Log {
    lake: Lake,
    name: TableName,
    engine: Arc<dyn Engine>,
}

/// A line of a commit.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Action {
    txn: Option<Txn>,
    meta_data: Option<IgnoredAny>,
    protocol: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Txn {
    app_id: String,
    version: i64,
}

/// Batches come newest first, so a position that is known stays.
fn collect_positions(batch: &RecordBatch, positions: &mut Positions) -> Option<()> {
    let txns = batch.column_by_name("txn")?.as_struct_opt()?;
    let app_ids = txns.column_by_name("appId")?.as_string_opt::<i32>()?;
    let versions = txns.column_by_name("version")?.as_primitive_opt::<Int64Type>()?;
    for row in (0..txns.len()).filter(|row| txns.is_valid(*row) && app_ids.is_valid(*row)) {
        positions.entry(app_ids.value(row).to_owned()).or_insert(versions.value(row) as u64);
    }
    Some(())
}

impl Log {
    pub fn new(lake: &Lake, name: &TableName) -> Result<Self> {
        Ok(Self { engine: lake.log_store(name)?.engine(None), lake: lake.clone(), name: name.clone() })
    }

    pub fn commit_path(&self, version: u64) -> String {
        format!("{}/_delta_log/{version:020}.json", self.name)
    }

    /// The kernel's calls block.
    async fn kernel<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.engine.clone();
        bounded(LOG_TIMEOUT, tokio::task::spawn_blocking(move || call(&*engine))).await??
    }

    async fn snapshot(&self) -> Result<Option<SnapshotRef>> {
        // A quick call first, so that a store that hangs is noticed without a thread waiting on it.
        let has_first = self.lake.exists(&self.commit_path(0)).await?;
        if !has_first && !self.lake.exists(&format!("{}/_delta_log/_last_checkpoint", self.name)).await? {
            return Ok(None);
        }
        let url = self.lake.table_url(&self.name)?;
        self.kernel(move |engine| Ok(Snapshot::builder_for(url).build(engine)?)).await.map(Some)
    }

    fn metadata_of(snapshot: &Snapshot) -> Result<Metadata> {
        let (protocol, metadata) =
            (snapshot.table_configuration().protocol(), snapshot.table_configuration().metadata());
        ensure!(
            protocol.min_reader_version() <= actions::READER_VERSION
                && protocol.min_writer_version() <= actions::WRITER_VERSION,
            "another program has turned on Delta features that edgehost does not write"
        );
        Ok(Metadata(serde_json::to_value(metadata)?))
    }

    /// `None` if the table does not exist.
    pub async fn metadata(&self) -> Result<Option<Metadata>> {
        self.snapshot().await?.map(|snapshot| Self::metadata_of(&snapshot)).transpose()
    }

    /// `None` if the table does not exist.
    pub async fn head(&self) -> Result<Option<Head>> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(None) };
        self.lake.sync_log(&self.name)?;
        let (version, metadata) = (snapshot.version(), Self::metadata_of(&snapshot)?);
        let positions = self.kernel(move |engine| {
            let mut positions = Positions::new();
            for batch in snapshot.log_segment().read_actions(engine, LOG_TXN_SCHEMA.clone())? {
                let is_read = collect_positions(&batch?.actions.try_into_record_batch()?, &mut positions).is_some();
                ensure!(is_read, "the txn actions in its log cannot be read");
            }
            Ok(positions)
        });
        Ok(Some(Head { version, metadata, positions: positions.await? }))
    }

    /// Brings `head` up to date by reading only the commits that came after it.
    pub async fn follow(&self, mut head: Head) -> Result<Option<Head>> {
        for _ in 0..COMMITS_TO_FOLLOW {
            let Some(commit) = self.lake.get_if_present(&self.commit_path(head.version + 1)).await? else {
                self.lake.sync_log(&self.name)?;
                return Ok(Some(head));
            };
            for action in serde_json::Deserializer::from_slice(&commit).into_iter::<Action>() {
                let Action { txn, meta_data: None, protocol: None } = action? else { return self.head().await };
                head.positions.extend(txn.map(|txn| (txn.app_id, txn.version as u64)));
            }
            head.version += 1;
        }
        self.head().await
    }

    pub async fn write_checkpoint(&self) -> Result<()> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(()) };
        self.kernel(move |engine| Ok(snapshot.checkpoint(engine, None).map(drop)?)).await
    }
}
