//! One Delta table's log: what its newest version holds, and how a commit is added to it.
//!
//! The Delta library's own commit retries on a newer version without our checks, so the commit file
//! is written here: create-only, right after the version that was read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use delta_kernel::{Engine, Snapshot, SnapshotRef};
use futures::TryStreamExt;
use object_store::PutMode;
use serde::Deserialize;
use serde_json::{Value, json};
use tracing::warn;

use super::actions::{self, Metadata};
use super::files::{Add, Files, Remove};
use super::store::{Lake, bounded};
use crate::model::table::{TableName, TableSchema};
use crate::outbox::{Builder, TableVersion};

const LOG_TIMEOUT: Duration = Duration::from_secs(300);
/// A writer that is further behind than this starts again from the last Delta checkpoint.
const COMMITS_TO_FOLLOW: usize = 100;
pub const CONFLICTS_IN_A_ROW: u32 = 20;
/// After a conflict, a writer waits a random part of this for each conflict before it.
const JITTER: Duration = Duration::from_millis(25);

/// The version of each `txn`, by its `appId`.
pub type Positions = HashMap<String, i64>;

/// A table as of one version.
#[derive(Default)]
pub struct Head {
    pub version: u64,
    pub metadata: Metadata,
    pub positions: Positions,
    /// Empty, unless the log is read [`Log::with_files`].
    pub files: Files,
    /// For how long the table keeps files that were removed, and commits.
    pub file_retention: Duration,
    pub log_retention: Duration,
}

pub struct Log {
    pub lake: Lake,
    pub name: TableName,
    engine: Arc<dyn Engine>,
    has_files: bool,
}

/// A line of a commit, or a row of a Delta checkpoint.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Action {
    txn: Option<Txn>,
    add: Option<Add>,
    remove: Option<Remove>,
    meta_data: Option<Value>,
    protocol: Option<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Txn {
    app_id: String,
    version: i64,
}

pub enum Outcome {
    Committed,
    /// Another writer has taken the version.
    Conflict,
    /// No reader may see the commit, as log cleanup had freed its version or the table has gone.
    Unknown,
}

fn actions_in(lines: &[u8]) -> impl Iterator<Item = serde_json::Result<Action>> {
    serde_json::Deserializer::from_slice(lines).into_iter()
}

/// The parts of the log that [`Action`] reads.
fn read_schema(has_files: bool) -> Result<delta_kernel::schema::SchemaRef> {
    let of = |fields: &[(&str, Value)]| {
        let fields =
            fields.iter().map(|(name, kind)| json!({"name": name, "type": kind, "nullable": true, "metadata": {}}));
        json!({"type": "struct", "fields": fields.collect::<Vec<_>>()})
    };
    let (text, long) = (|| json!("string"), || json!("long"));
    let texts = json!({"type": "map", "keyType": "string", "valueType": "string", "valueContainsNull": true});
    let add = [
        ("path", text()),
        ("partitionValues", texts),
        ("size", long()),
        ("modificationTime", long()),
        ("stats", text()),
    ];
    let all = [
        ("txn", of(&[("appId", text()), ("version", long())])),
        ("add", of(&add)),
        ("remove", of(&[("path", text()), ("deletionTimestamp", long())])),
    ];
    Ok(Arc::new(serde_json::from_value(of(&all[..if has_files { 3 } else { 1 }]))?))
}

impl Head {
    /// Takes a commit that follows it. Returns false if that changes the table's metadata.
    fn apply(&mut self, commit: &[u8], has_files: bool) -> Result<bool> {
        for action in actions_in(commit) {
            let Action { txn, add, remove, meta_data: None, protocol: None } = action? else { return Ok(false) };
            self.positions.extend(txn.map(|txn| (txn.app_id, txn.version)));
            if has_files {
                self.files.apply(add, remove);
            }
        }
        self.version += 1;
        Ok(true)
    }
}

impl Log {
    pub fn new(lake: &Lake, name: &TableName) -> Result<Self> {
        Ok(Self { engine: lake.engine(), lake: lake.clone(), name: name.clone(), has_files: false })
    }

    pub fn with_files(lake: &Lake, name: &TableName) -> Result<Self> {
        Ok(Self { has_files: true, ..Self::new(lake, name)? })
    }

    /// In the lake, of a path within the table.
    pub fn path(&self, relative: &str) -> String {
        format!("{}/{relative}", self.name)
    }

    pub fn commit_path(&self, version: u64) -> String {
        self.path(&format!("_delta_log/{version:020}.json"))
    }

    /// The version of the Delta checkpoint that readers start from.
    pub async fn last_checkpoint(&self) -> Result<Option<u64>> {
        let hint = self.lake.get_if_present(&self.path("_delta_log/_last_checkpoint")).await?;
        Ok(hint.and_then(|json| serde_json::from_slice::<Value>(&json).ok()?["version"].as_u64()))
    }

    /// Log cleanup frees the versions before a Delta checkpoint. A writer that was held up can then
    /// put a commit there, which no reader will see. The hint may lag, so the log itself is listed.
    async fn may_be_freed(&self, version: u64) -> Result<bool> {
        let later = self.lake.list(&self.path("_delta_log"), Some(&self.commit_path(version)))?;
        later
            .try_any(|file| {
                std::future::ready(file.location.filename().is_some_and(|name| name.contains(".checkpoint.")))
            })
            .await
    }

    /// Whether readers are sure to see a commit that was just written. It must follow the version before it, and
    /// not lie where log cleanup [may have been](Self::may_be_freed).
    async fn is_reachable(&self, version: u64) -> Result<bool> {
        let before = version.saturating_sub(1);
        let offset = self.path(&format!("_delta_log/{before:020}"));
        let mut files = self.lake.list(&self.path("_delta_log"), Some(&offset))?;
        let mut has_predecessor = false;
        while let Some(file) = files.try_next().await? {
            let Some((number, kind)) = file.location.filename().and_then(|name| name.split_once('.')) else { continue };
            let Ok(number) = number.parse::<u64>() else { continue };
            let is_checkpoint = kind.starts_with("checkpoint.");
            if is_checkpoint && number > version {
                return Ok(false);
            }
            has_predecessor |= is_checkpoint || (number == before && kind == "json");
        }
        Ok(has_predecessor)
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
        if !self.lake.exists(&self.commit_path(0)).await? && self.last_checkpoint().await?.is_none() {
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
    pub async fn table_version(&self) -> Result<Option<TableVersion>> {
        Ok(self.snapshot().await?.map(|snapshot| TableVersion {
            id: snapshot.table_configuration().metadata().id().to_owned(),
            version: snapshot.version(),
        }))
    }

    /// `None` if the table does not exist.
    pub async fn head(&self) -> Result<Option<Head>> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(None) };
        self.lake.sync_log(&self.name)?;
        let (properties, days) = (snapshot.table_properties(), |days: u64| Duration::from_secs(days * 86_400));
        let mut head = Head {
            version: snapshot.version(),
            metadata: Self::metadata_of(&snapshot)?,
            positions: Positions::new(),
            files: Files::default(),
            // The defaults are Delta's.
            file_retention: properties.deleted_file_retention_duration.unwrap_or(days(7)),
            log_retention: properties.log_retention_duration.unwrap_or(days(30)),
        };
        let schema = read_schema(self.has_files)?;
        let read = move |engine: &dyn Engine| {
            // The newest come first, so what is known stays.
            for batch in snapshot.log_segment().read_actions(engine, schema)? {
                let mut lines = arrow_json::LineDelimitedWriter::new(Vec::new());
                lines.write(&batch?.actions.try_into_record_batch()?)?;
                for action in actions_in(&lines.into_inner()) {
                    let Action { txn, add, remove, .. } = action?;
                    txn.into_iter().for_each(|txn| _ = head.positions.entry(txn.app_id).or_insert(txn.version));
                    head.files.apply_older(add, remove);
                }
            }
            Ok(head)
        };
        self.kernel(read).await.map(Some)
    }

    /// Brings `head` up to date by reading only the commits that came after it.
    pub async fn follow(&self, head: Option<Head>) -> Result<Option<Head>> {
        let Some(mut head) = head else { return self.head().await };
        let first = head.version + 1;
        for _ in 0..COMMITS_TO_FOLLOW {
            let Some(commit) = self.lake.get_if_present(&self.commit_path(head.version + 1)).await? else {
                if head.version >= first {
                    if self.may_be_freed(first).await? {
                        break;
                    }
                    self.lake.sync_log(&self.name)?;
                }
                return Ok(Some(head));
            };
            if !head.apply(&commit, self.has_files)? {
                break;
            }
        }
        self.head().await
    }

    /// Tries to make `actions` the version after `head`, which then becomes the newest that is known.
    /// It is `None` if the log must be read afresh.
    pub async fn commit(&self, head: &mut Option<Head>, actions: &[Value]) -> Result<Outcome> {
        let version = head.as_ref().map_or(0, |head| head.version + 1);
        let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
        if !self.lake.put(&self.commit_path(version), lines.clone().into(), PutMode::Create).await? {
            return Ok(Outcome::Conflict);
        }
        if !self.is_reachable(version).await? {
            // The table was removed under the write. Its stray commit would spoil one that is made in its place.
            if self.snapshot().await?.is_none() {
                self.lake.delete(vec![self.lake.path(&self.commit_path(version))?]).await?;
            }
            *head = None;
            return Ok(Outcome::Unknown);
        }
        if head.as_mut().map(|head| head.apply(lines.as_bytes(), self.has_files)).transpose()? != Some(true) {
            *head = None;
        }
        // Readers start from the last Delta checkpoint, so this bounds how many commits they open.
        if version > 0
            && version.is_multiple_of(self.lake.upkeep.every_commits)
            && let Err(error) = self.write_checkpoint().await
        {
            warn!("cannot write a Delta checkpoint for {}: {}", self.name, self.lake.describe(&error));
        }
        Ok(Outcome::Committed)
    }

    /// Uploads rows as new files of the table, and returns their `add` actions.
    pub async fn upload(&self, rows: Builder, schema: &TableSchema, written_at: i64) -> Result<Vec<Value>> {
        let mut added = Vec::new();
        for (partition, file) in rows.into_files()? {
            let path = actions::file_path(schema, &partition, uuid::Uuid::new_v4());
            let size_bytes = file.bytes.len() as u64;
            self.lake.put(&self.path(&path), file.bytes, PutMode::Overwrite).await?;
            added.push(actions::add(path, schema, &partition, size_bytes, file.stats, written_at)?);
        }
        Ok(added)
    }

    /// The head to try again on, after `conflicts` earlier tries that failed too.
    pub async fn give_way(&self, head: Option<Head>, conflicts: u32) -> Result<Option<Head>> {
        tokio::time::sleep((JITTER * conflicts).mul_f64(fastrand::f64())).await;
        self.follow(head).await
    }

    pub async fn write_checkpoint(&self) -> Result<()> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(()) };
        self.kernel(move |engine| Ok(snapshot.checkpoint(engine, None).map(drop)?)).await
    }
}
