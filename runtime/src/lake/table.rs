//! Commits to one Delta table, exactly once.
//!
//! The Delta library's own commit retries on a newer version without our `txn` check, so the commit
//! file is written here: create-only, right after the version whose `txn` was read. Whatever goes
//! wrong, what was known of the table is forgotten and its log is read again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use arrow::array::{AsArray, Int64Array};
use arrow::compute::{filter_record_batch, kernels::cmp::gt_eq};
use arrow::datatypes::Int64Type;
use delta_kernel::{Engine, Snapshot, SnapshotRef};
use futures::{StreamExt, TryStreamExt};
use object_store::PutMode;
use serde_json::Value;
use tracing::warn;

use super::actions::{self, Metadata};
use super::store::{Lake, bounded};
use crate::model::table::{SEQ, TableName, TableSchema};
use crate::outbox::{Checkpoint, DataFile, Part, parquet};
use crate::support::backoff::Backoff;

const LOG_TIMEOUT: Duration = Duration::from_secs(300);
/// Readers start from the last Delta checkpoint, so this bounds how many commits they open.
const COMMITS_PER_LOG_CHECKPOINT: u64 = 50;
const CONFLICTS_IN_A_ROW: usize = 8;
const PARALLEL_UPLOADS: usize = 4;

/// What is known of the table's newest version.
struct Head {
    version: u64,
    metadata: Metadata,
    /// As it was read, if it was. Every commit since is ours, and is in `positions`.
    snapshot: Option<SnapshotRef>,
    positions: HashMap<String, u64>,
}

pub struct Table {
    lake: Lake,
    name: TableName,
    engine: Arc<dyn Engine>,
    head: Option<Head>,
    /// Files that a failed try has already uploaded, so that a poor uplink still makes progress.
    uploaded: parking_lot::Mutex<HashSet<uuid::Uuid>>,
}

/// A commit that was made.
pub struct Committed {
    pub version: u64,
    pub rows: u64,
}

impl Table {
    pub fn new(lake: &Lake, name: &TableName) -> Result<Self> {
        Ok(Self {
            engine: lake.log_store(name)?.engine(None),
            lake: lake.clone(),
            name: name.clone(),
            head: None,
            uploaded: Default::default(),
        })
    }

    fn commit_path(&self, version: u64) -> String {
        format!("{}/_delta_log/{version:020}.json", self.name)
    }

    /// The kernel's calls block.
    async fn kernel<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Engine) -> delta_kernel::DeltaResult<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.engine.clone();
        Ok(bounded(LOG_TIMEOUT, tokio::task::spawn_blocking(move || call(&*engine))).await???)
    }

    async fn snapshot(&self) -> Result<Option<SnapshotRef>> {
        // A quick call first, so that a store that hangs is noticed without a thread waiting on it.
        let has_first = self.lake.exists(&self.commit_path(0)).await?;
        if !has_first && !self.lake.exists(&format!("{}/_delta_log/_last_checkpoint", self.name)).await? {
            return Ok(None);
        }
        let url = self.lake.table_url(&self.name)?;
        self.kernel(move |engine| Snapshot::builder_for(url).build(engine)).await.map(Some)
    }

    async fn load(&self) -> Result<Option<Head>> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(None) };
        self.lake.sync_log(&self.name)?;
        let (protocol, metadata) =
            (snapshot.table_configuration().protocol(), snapshot.table_configuration().metadata());
        ensure!(
            protocol.min_reader_version() <= actions::READER_VERSION
                && protocol.min_writer_version() <= actions::WRITER_VERSION,
            "another program has turned on Delta features that edgehost does not write"
        );
        let metadata = Metadata(serde_json::to_value(metadata)?);
        Ok(Some(Head { version: snapshot.version(), metadata, snapshot: Some(snapshot), positions: HashMap::new() }))
    }

    /// The table's schema, if it exists.
    pub async fn schema(&self) -> Result<Option<TableSchema>> {
        self.load().await?.map(|head| head.metadata.schema()).transpose()
    }

    async fn position(&self, head: &mut Head, app_id: String) -> Result<u64> {
        if let (None, Some(snapshot)) = (head.positions.get(&app_id), head.snapshot.clone()) {
            let id = app_id.clone();
            let found = self.kernel(move |engine| snapshot.get_app_id_version(&id, engine)).await?;
            head.positions.insert(app_id.clone(), found.unwrap_or(0) as u64);
        }
        Ok(head.positions.get(&app_id).copied().unwrap_or(0))
    }

    /// Commits what the table lacks of `parts`, which are in order and have one schema.
    pub async fn commit(&mut self, gateway: &str, parts: &[(&Checkpoint, &Part)]) -> Result<Option<Committed>> {
        if self.head.is_some() && parts.iter().all(|(_, part)| part.files.is_empty() && part.tally.is_none()) {
            return Ok(None);
        }
        let mut backoff = Backoff::default();
        for _ in 0..CONFLICTS_IN_A_ROW {
            let mut head = match self.head.take() {
                // If someone has removed the table, the next commit must start a new one.
                Some(head) if self.lake.exists(&self.commit_path(head.version)).await? => Some(head),
                _ => self.load().await?,
            };
            let Some(draft) = self.draft(head.as_mut(), gateway, parts).await? else {
                self.uploaded.lock().clear();
                self.head = head;
                return Ok(None);
            };
            let version = head.as_ref().map_or(0, |head| head.version + 1);
            let lines: String = draft.actions.iter().map(|action| format!("{action}\n")).collect();
            if self.lake.put(&self.commit_path(version), lines.into(), PutMode::Create).await? {
                let (snapshot, mut positions) = head.map(|head| (head.snapshot, head.positions)).unwrap_or_default();
                positions.extend(draft.positions);
                self.head = Some(Head { version, metadata: draft.metadata, snapshot, positions });
                self.uploaded.lock().clear();
                if version > 0
                    && version % COMMITS_PER_LOG_CHECKPOINT == 0
                    && let Err(error) = self.checkpoint_log().await
                {
                    warn!("cannot write a Delta checkpoint for {}: {}", self.name, self.lake.describe(&error));
                }
                return Ok(Some(Committed { version, rows: draft.rows }));
            }
            tokio::time::sleep(backoff.next_pause() / 8).await;
        }
        bail!("other writers were quicker {CONFLICTS_IN_A_ROW} times in a row")
    }

    async fn checkpoint_log(&self) -> Result<()> {
        let Some(snapshot) = self.snapshot().await? else { return Ok(()) };
        self.kernel(move |engine| snapshot.checkpoint(engine, None).map(drop)).await
    }

    /// Uploads the files that `head` lacks, and returns the commit to make on it, if any is needed.
    async fn draft(
        &self,
        mut head: Option<&mut Head>,
        gateway: &str,
        parts: &[(&Checkpoint, &Part)],
    ) -> Result<Option<Draft>> {
        let (mut files, mut positions, mut plugins) = (Vec::new(), BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for (checkpoint, part) in parts.iter().filter(|(_, part)| !part.files.is_empty() || part.tally.is_some()) {
            let has = match &mut head {
                Some(head) => self.position(head, actions::app_id(part)).await?,
                None => 0,
            };
            if has < part.seqs.end {
                files.extend(part.files.iter().map(|file| (*checkpoint, *part, file, has)));
                positions.extend(actions::positions(part));
                for (step, build) in part.tally.iter().flat_map(|tally| &tally.plugins) {
                    let builds = plugins.entry(step).or_default();
                    builds.extend((!builds.contains(&build)).then_some(build));
                }
            }
        }
        let Some((_, Part { schema, .. })) = parts.first().filter(|_| head.is_none() || !positions.is_empty()) else {
            return Ok(None);
        };

        let mut actions = vec![actions::commit_info(gateway, &plugins)];
        let metadata = match head {
            None => {
                let metadata = Metadata::new(schema)?;
                actions.extend([actions::protocol(), metadata.action()]);
                metadata
            }
            Some(head) => {
                let old = head.metadata.schema()?;
                let new = old
                    .widened(schema)
                    .map_err(|why| anyhow!("{why}; move the table's folder away to start it anew"))?;
                let metadata = head.metadata.clone().with_columns(&new.columns[old.columns.len()..])?;
                actions.extend((new != old).then(|| metadata.action()));
                metadata
            }
        };
        // One time for all of a commit's files lets a reader tell commits apart.
        let now = actions::now_millis();
        let uploads: Vec<_> = files
            .into_iter()
            .map(|(checkpoint, part, file, has)| self.upload(checkpoint, part, file, has, now))
            .collect();
        let added: Vec<_> = futures::stream::iter(uploads).buffered(PARALLEL_UPLOADS).try_collect().await?;
        let rows = added.iter().flatten().map(|(_, rows)| rows).sum();
        actions.extend(added.into_iter().flatten().map(|(action, _)| action));
        for (app_id, position) in &positions {
            actions.push(actions::txn(app_id, *position)?);
        }
        Ok(Some(Draft { actions, metadata, positions, rows }))
    }

    /// Uploads a file's rows from `_seq` = `has` on. Returns its `add` action and how many they are.
    async fn upload(
        &self,
        checkpoint: &Checkpoint,
        part: &Part,
        file: &DataFile,
        has: u64,
        now: i64,
    ) -> Result<Option<(Value, u64)>> {
        let (mut id, mut rows, mut size_bytes, mut stats, mut trimmed) =
            (file.id, file.rows, file.blob.size_bytes, file.stats.clone(), None);
        // The table stops inside this part. A restored or cloned `data_dir` cuts its checkpoints
        // elsewhere than the original did.
        if has > part.seqs.start {
            let Some(rest) = rows_from(checkpoint.read(file)?, part, file, has)? else { return Ok(None) };
            (id, rows, size_bytes, stats, trimmed) =
                (uuid::Uuid::new_v4(), rest.rows, rest.bytes.len() as u64, rest.stats, Some(rest.bytes));
        }
        let path = actions::file_path(&part.schema, &file.partition, id);
        // Since the last try, a vacuum may have taken the file, or an operator the table.
        let was_uploaded = self.uploaded.lock().contains(&id);
        if !was_uploaded || !self.lake.exists(&format!("{}/{path}", self.name)).await? {
            let bytes = trimmed.map_or_else(|| checkpoint.read(file), Ok)?;
            self.lake.put(&format!("{}/{path}", self.name), bytes, PutMode::Overwrite).await?;
            self.uploaded.lock().insert(id);
        }
        Ok(Some((actions::add(path, &part.schema, &file.partition, size_bytes, stats, now)?, rows)))
    }
}

struct Draft {
    actions: Vec<Value>,
    metadata: Metadata,
    positions: BTreeMap<String, u64>,
    rows: u64,
}

fn rows_from(
    bytes: bytes::Bytes,
    part: &Part,
    file: &DataFile,
    first_seq: u64,
) -> Result<Option<parquet::FinishedFile>> {
    let (stored, seq) =
        (parquet::stored_columns(&part.schema), part.schema.position(SEQ).ok_or_else(|| anyhow!("it has no {SEQ}"))?);
    let mut writer = parquet::FileWriter::new(&part.schema)?;
    writer.write_group(parquet::read(bytes, &part.schema, &file.partition)?.map(|batch| {
        let batch = batch?;
        let is_new = gt_eq(batch.column(seq).as_primitive::<Int64Type>(), &Int64Array::new_scalar(first_seq as i64))?;
        Ok(filter_record_batch(&batch.project(&stored)?, &is_new)?)
    }))?;
    Ok(Some(writer.finish()?).filter(|file| file.rows > 0))
}
