//! One Delta table's log: how its newest version is read, and how a commit is added to it.
//!
//! The Delta library's own commit retries on a newer version without our checks, so the commit file
//! is written here: create-only, right after the version that was read.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use delta_kernel::{Engine, Snapshot, SnapshotRef};
use futures::TryStreamExt;
use object_store::PutMode;
use serde_json::Value;
use tracing::warn;

use super::actions::{self, Metadata, NewFile};
use super::files::FileSet;
use super::head::action_schema;
pub use super::head::{Head, TxnVersions};
use super::store::{Lake, with_timeout};
use crate::model::table::{TableName, TableSchema};
use crate::outbox::{Builder, PartitionFile, TableVersion};

/// The folder of a table that holds its commits and Delta checkpoints.
pub(super) const LOG_FOLDER: &str = "_delta_log";

const KERNEL_TIMEOUT: Duration = Duration::from_secs(300);
/// A writer that is further behind than this starts again from the last Delta checkpoint.
const MAX_COMMITS_TO_FOLLOW: usize = 100;
/// A writer gives up on a commit after this many conflicts.
pub const MAX_CONFLICTS: u32 = 20;
/// After a conflict, a writer waits a random part of this for each conflict before it.
const JITTER: Duration = Duration::from_millis(25);
/// Delta's defaults, for a table whose properties do not say how long it keeps history.
const DEFAULT_FILE_RETENTION: Duration = Duration::from_secs(7 * 86_400);
const DEFAULT_LOG_RETENTION: Duration = Duration::from_secs(30 * 86_400);

pub struct DeltaLog {
    pub lake: Lake,
    pub name: TableName,
    engine: Arc<dyn Engine>,
    /// Whether a [`Head`] that is read from this log lists the table's data files.
    tracks_files: bool,
}

pub enum CommitOutcome {
    Committed,
    /// Another writer has taken the version.
    Conflict,
    /// The commit was written, but readers may never see it: log cleanup had freed its version, or the table has gone.
    Unknown,
}

/// The version of the commit that follows `head`. A table that does not exist starts at 0.
pub(super) fn next_version(head: Option<&Head>) -> u64 {
    head.map_or(0, |head| head.version + 1)
}

/// Splits the name of a file in the log's folder into its version and the rest, such as `json`.
pub(super) fn parse_log_file_name(name: &str) -> Option<(u64, &str)> {
    let (version, extension) = name.split_once('.')?;
    Some((version.parse().ok()?, extension))
}

impl DeltaLog {
    /// Opens a log for appending. The heads that it reads leave out the list of data files, which can be long.
    pub fn new(lake: &Lake, name: &TableName) -> Result<Self> {
        Ok(Self { engine: lake.engine(), lake: lake.clone(), name: name.clone(), tracks_files: false })
    }

    /// Opens a log whose heads list the table's data files.
    pub fn with_files(lake: &Lake, name: &TableName) -> Result<Self> {
        Ok(Self { tracks_files: true, ..Self::new(lake, name)? })
    }

    /// Turns a path within the table into a path within the lake.
    pub fn path(&self, relative: &str) -> String {
        format!("{}/{relative}", self.name)
    }

    pub fn commit_path(&self, version: u64) -> String {
        self.path(&format!("{LOG_FOLDER}/{version:020}.json"))
    }

    /// The version of the Delta checkpoint that readers start from, according to the hint in `_last_checkpoint`.
    pub async fn last_checkpoint(&self) -> Result<Option<u64>> {
        let path = self.path(&format!("{LOG_FOLDER}/_last_checkpoint"));
        let Some(json) = self.lake.get_if_present(&path).await? else { return Ok(None) };
        let Ok(hint) = serde_json::from_slice::<Value>(&json) else { return Ok(None) };
        Ok(hint["version"].as_u64())
    }

    /// Whether log cleanup may have freed `version`, as it frees the versions before a Delta checkpoint.
    ///
    /// A writer that was held up can put a commit at a freed version, and no reader will see it. The hint in
    /// `_last_checkpoint` may lag, so the log itself is listed.
    async fn may_be_freed(&self, version: u64) -> Result<bool> {
        let mut later_files = self.lake.list(&self.path(LOG_FOLDER), Some(&self.commit_path(version)))?;
        while let Some(file) = later_files.try_next().await? {
            if file.location.filename().is_some_and(|name| name.contains(".checkpoint.")) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether readers are sure to see a commit that was just written.
    ///
    /// The commit must follow the version before it, and not lie where log cleanup [may have been](Self::may_be_freed).
    async fn is_visible_to_readers(&self, version: u64) -> Result<bool> {
        let previous = version.saturating_sub(1);
        let list_after = self.path(&format!("{LOG_FOLDER}/{previous:020}"));
        let mut files = self.lake.list(&self.path(LOG_FOLDER), Some(&list_after))?;
        let mut has_predecessor = false;
        while let Some(file) = files.try_next().await? {
            let Some((file_version, extension)) = file.location.filename().and_then(parse_log_file_name) else {
                continue;
            };
            let is_checkpoint = extension.starts_with("checkpoint.");
            if is_checkpoint && file_version > version {
                return Ok(false);
            }
            let is_previous_commit = file_version == previous && extension == "json";
            has_predecessor |= is_checkpoint || is_previous_commit;
        }
        Ok(has_predecessor)
    }

    /// Runs a call to Delta's kernel on a thread of its own, because the kernel's calls block.
    async fn call_kernel<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.engine.clone();
        with_timeout(KERNEL_TIMEOUT, tokio::task::spawn_blocking(move || call(&*engine))).await??
    }

    /// The kernel's view of the newest version, or `None` if the table does not exist.
    async fn snapshot(&self) -> Result<Option<SnapshotRef>> {
        // A quick request comes first, so that a store that hangs is noticed without a thread waiting on it.
        if !self.lake.exists(&self.commit_path(0)).await? && self.last_checkpoint().await?.is_none() {
            return Ok(None);
        }
        let url = self.lake.table_url(&self.name)?;
        let snapshot = self.call_kernel(move |engine| Ok(Snapshot::builder_for(url).build(engine)?)).await?;
        Ok(Some(snapshot))
    }

    /// The table's metadata, or `None` if the table does not exist.
    pub async fn metadata(&self) -> Result<Option<Metadata>> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(None) };
        Ok(Some(supported_metadata(&snapshot)?))
    }

    /// The table's id and newest version, or `None` if the table does not exist.
    pub async fn table_version(&self) -> Result<Option<TableVersion>> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(None) };
        let id = snapshot.table_configuration().metadata().id().to_owned();
        Ok(Some(TableVersion { id, version: snapshot.version() }))
    }

    /// Reads the newest version afresh. Returns `None` if the table does not exist.
    pub async fn head(&self) -> Result<Option<Head>> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(None) };
        self.lake.sync_log(&self.name)?;
        let properties = snapshot.table_properties();
        let mut head = Head {
            version: snapshot.version(),
            metadata: supported_metadata(&snapshot)?,
            txns: TxnVersions::new(),
            files: FileSet::default(),
            file_retention: properties.deleted_file_retention_duration.unwrap_or(DEFAULT_FILE_RETENTION),
            log_retention: properties.log_retention_duration.unwrap_or(DEFAULT_LOG_RETENTION),
        };
        let schema = action_schema(self.tracks_files)?;
        let read_actions = move |engine: &dyn Engine| {
            // The kernel gives the newest actions first, as Arrow batches. As JSON, they look like a commit's lines.
            for batch in snapshot.log_segment().read_actions(engine, schema)? {
                let mut lines = arrow_json::LineDelimitedWriter::new(Vec::new());
                lines.write(&batch?.actions.try_into_record_batch()?)?;
                head.apply_older_actions(&lines.into_inner())?;
            }
            Ok(head)
        };
        Ok(Some(self.call_kernel(read_actions).await?))
    }

    /// Brings `head` up to date, if possible by reading only the commits that came after it.
    pub async fn follow(&self, head: Option<Head>) -> Result<Option<Head>> {
        if let Some(head) = head
            && let Some(newest) = self.apply_later_commits(head).await?
        {
            return Ok(Some(newest));
        }
        self.head().await
    }

    /// Applies the commits that came after `head`. Returns `None` if the log must be read afresh instead.
    async fn apply_later_commits(&self, mut head: Head) -> Result<Option<Head>> {
        let known_version = head.version;
        for _ in 0..MAX_COMMITS_TO_FOLLOW {
            let Some(commit) = self.lake.get_if_present(&self.commit_path(head.version + 1)).await? else {
                if head.version > known_version {
                    if self.may_be_freed(known_version + 1).await? {
                        return Ok(None);
                    }
                    self.lake.sync_log(&self.name)?;
                }
                return Ok(Some(head));
            };
            if !head.apply_next_commit(&commit, self.tracks_files)? {
                return Ok(None);
            }
        }
        Ok(None)
    }

    /// Tries to commit `actions` as the version after `head`.
    ///
    /// Afterwards `head` is the newest version that is known, or `None` if the log must be read afresh.
    pub async fn commit(&self, head: &mut Option<Head>, actions: &[Value]) -> Result<CommitOutcome> {
        let version = next_version(head.as_ref());
        let path = self.commit_path(version);
        let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
        let is_created = self.lake.put(&path, lines.clone().into(), PutMode::Create).await?;
        if !is_created {
            return Ok(CommitOutcome::Conflict);
        }
        if !self.is_visible_to_readers(version).await? {
            // If the table was removed under the write, the stray commit would spoil a table that is made in its place.
            if self.snapshot().await?.is_none() {
                self.lake.delete(vec![self.lake.path(&path)?]).await?;
            }
            *head = None;
            return Ok(CommitOutcome::Unknown);
        }
        if let Some(known) = head
            && !known.apply_next_commit(lines.as_bytes(), self.tracks_files)?
        {
            *head = None;
        }
        // Readers start from the last Delta checkpoint, so this bounds how many commits they open.
        if self.lake.is_upkeep_due(version)
            && let Err(error) = self.write_checkpoint().await
        {
            warn!("cannot write a Delta checkpoint for {}: {}", self.name, self.lake.describe(&error));
        }
        Ok(CommitOutcome::Committed)
    }

    /// Backs off after a conflict, and returns the head to try again on. `conflicts` counts the conflicts before it.
    pub async fn back_off(&self, head: Option<Head>, conflicts: u32) -> Result<Option<Head>> {
        let pause = (JITTER * conflicts).mul_f64(fastrand::f64());
        self.lake.clock.sleep(pause).await;
        self.follow(head).await
    }

    async fn write_checkpoint(&self) -> Result<()> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(()) };
        self.call_kernel(move |engine| Ok(snapshot.checkpoint(engine, None).map(drop)?)).await
    }

    /// Uploads rows as new files of the table, and returns their `add` actions.
    pub async fn upload(&self, rows: Builder, schema: &TableSchema, written_at_millis: i64) -> Result<Vec<Value>> {
        let mut added = Vec::new();
        for file in rows.into_files()? {
            let file = self.upload_file(file, schema, written_at_millis).await?;
            added.push(actions::add(file, schema, true));
        }
        Ok(added)
    }

    /// Uploads one data file under a new name.
    pub async fn upload_file(
        &self,
        file: PartitionFile,
        schema: &TableSchema,
        written_at_millis: i64,
    ) -> Result<NewFile> {
        let PartitionFile { partition, file } = file;
        let path = actions::file_path(schema, &partition, uuid::Uuid::new_v4());
        let size_bytes = file.bytes.len() as u64;
        self.lake.put(&self.path(&path), file.bytes, PutMode::Overwrite).await?;
        Ok(NewFile { path, partition, size_bytes, stats: file.stats, written_at_millis })
    }
}

/// A snapshot's metadata. It is an error if the table needs a newer Delta protocol than edgehost writes.
fn supported_metadata(snapshot: &Snapshot) -> Result<Metadata> {
    let configuration = snapshot.table_configuration();
    let protocol = configuration.protocol();
    ensure!(
        protocol.min_reader_version() <= actions::READER_VERSION
            && protocol.min_writer_version() <= actions::WRITER_VERSION,
        "another program has turned on Delta features that edgehost does not write"
    );
    Ok(Metadata(serde_json::to_value(configuration.metadata())?))
}
