//! Commits to one Delta table, exactly once.
//!
//! The Delta library's own commit retries on a newer version without our `txn` check, so the commit
//! file is written here: create-only, right after the version whose `txn` was read. When another
//! writer has taken that version, its commits are read and the draft is made again. After any other
//! failure, what was known of the table is forgotten.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use arrow::array::{AsArray, Int64Array};
use arrow::compute::{filter_record_batch, kernels::cmp::gt_eq};
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt};
use object_store::PutMode;
use serde_json::Value;
use tracing::warn;

use super::actions::{self, Metadata};
use super::log::{Head, Log};
use super::store::Lake;
use super::txn::Ledger;
use crate::model::Counts;
use crate::model::table::{SEQ, TableName};
use crate::outbox::{Checkpoint, DataFile, Part, parquet};
use crate::support::health::Health;

/// Readers start from the last Delta checkpoint, so this bounds how many commits they open.
const COMMITS_PER_LOG_CHECKPOINT: u64 = 50;
const CONFLICTS_IN_A_ROW: u32 = 20;
/// After a conflict, a writer waits a random part of this for each conflict before it.
const JITTER: Duration = Duration::from_millis(25);
const PARALLEL_UPLOADS: usize = 4;

pub struct Table {
    lake: Lake,
    name: TableName,
    log: Log,
    health: Health,
    head: Option<Head>,
    /// Files that a failed try has already uploaded, so that a poor uplink still makes progress.
    uploaded: parking_lot::Mutex<HashSet<uuid::Uuid>>,
}

/// A commit that was made.
pub struct Committed {
    pub version: u64,
    pub rows: u64,
}

/// Whether a part moves its table's `txn`. Where a partition is resumed, bronze and silver say.
fn is_recorded(part: &Part) -> bool {
    !part.files.is_empty()
        || part.tally.is_some()
        || (part.span.is_some() && matches!(part.table, TableName::Bronze(_)))
}

impl Table {
    pub fn new(lake: &Lake, name: &TableName, health: &Health) -> Result<Self> {
        Ok(Self {
            log: Log::new(lake, name)?,
            lake: lake.clone(),
            name: name.clone(),
            health: health.clone(),
            head: None,
            uploaded: Default::default(),
        })
    }

    /// Commits what the table lacks of `parts`, which are in order and have one schema.
    pub async fn commit(&mut self, gateway: &str, parts: &[(&Checkpoint, &Part)]) -> Result<Option<Committed>> {
        if self.head.is_some() && !parts.iter().any(|(_, part)| is_recorded(part)) {
            return Ok(None);
        }
        let mut head = match self.head.take() {
            // If someone has removed the table, the next commit must start a new one.
            Some(head) if self.lake.exists(&self.log.commit_path(head.version)).await? => Some(head),
            _ => self.log.head().await?,
        };
        for conflicts in 0..CONFLICTS_IN_A_ROW {
            let Some(draft) = self.draft(head.as_ref(), gateway, parts, conflicts > 0).await? else {
                self.uploaded.lock().clear();
                self.head = head;
                return Ok(None);
            };
            let version = head.as_ref().map_or(0, |head| head.version + 1);
            let lines: String = draft.actions.iter().map(|action| format!("{action}\n")).collect();
            if self.lake.put(&self.log.commit_path(version), lines.into(), PutMode::Create).await? {
                let mut positions = head.map(|head| head.positions).unwrap_or_default();
                positions.extend(draft.positions);
                self.head = Some(Head { version, metadata: draft.metadata, positions });
                self.uploaded.lock().clear();
                if version > 0
                    && version % COMMITS_PER_LOG_CHECKPOINT == 0
                    && let Err(error) = self.log.write_checkpoint().await
                {
                    warn!("cannot write a Delta checkpoint for {}: {}", self.name, self.lake.describe(&error));
                }
                return Ok(Some(Committed { version, rows: draft.rows }));
            }
            self.health.count("conflicts", 1);
            tokio::time::sleep((JITTER * conflicts).mul_f64(fastrand::f64())).await;
            head = match head {
                Some(head) => self.log.follow(head).await?,
                None => self.log.head().await?,
            };
        }
        bail!("other writers were quicker {CONFLICTS_IN_A_ROW} times in a row")
    }

    /// Uploads the files that `head` lacks, and returns the commit to make on it, if any is needed.
    async fn draft(
        &self,
        head: Option<&Head>,
        gateway: &str,
        parts: &[(&Checkpoint, &Part)],
        follows_conflict: bool,
    ) -> Result<Option<Draft>> {
        let mut ledger = Ledger::new(head.map(|head| &head.positions));
        let (mut files, mut plugins) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (checkpoint, part) in parts.iter().filter(|(_, part)| is_recorded(part)) {
            let position = ledger.position(part);
            if position >= Some(part.seqs.end) {
                continue;
            }
            let has = position.unwrap_or(0);
            files.extend(part.files.iter().map(|file| (*checkpoint, *part, file, has)));
            let counts = match &part.tally {
                Some(_) if part.span.is_some() && has > part.seqs.start => Some(counts_from(checkpoint, part, has)?),
                tally => tally.as_ref().map(|tally| tally.counts),
            };
            ledger.advance(part, counts);
            for (step, build) in part.tally.iter().flat_map(|tally| &tally.plugins) {
                let builds = plugins.entry(step).or_default();
                builds.extend((!builds.contains(&build)).then_some(build));
            }
        }
        let positions = ledger.drafted;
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
            .map(|(checkpoint, part, file, has)| self.upload(checkpoint, part, file, has, now, follows_conflict))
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
        follows_conflict: bool,
    ) -> Result<Option<(Value, u64)>> {
        let (mut id, mut rows, mut size_bytes, mut stats, mut trimmed) =
            (file.id, file.rows, file.blob.size_bytes, file.stats.clone(), None);
        // The table stops inside this part. Another worker, or a restored or cloned `data_dir`, has
        // cut its checkpoints elsewhere.
        if has > part.seqs.start {
            let Some(rest) = rows_from(checkpoint.read(file)?, part, file, has)? else { return Ok(None) };
            (id, rows, size_bytes, stats, trimmed) =
                (uuid::Uuid::new_v4(), rest.rows, rest.bytes.len() as u64, rest.stats, Some(rest.bytes));
        }
        let path = actions::file_path(&part.schema, &file.partition, id);
        // Since a try that failed, a vacuum may have taken the file, or an operator the table.
        let was_uploaded = self.uploaded.lock().contains(&id);
        if !was_uploaded || !(follows_conflict || self.lake.exists(&format!("{}/{path}", self.name)).await?) {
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

/// What became of the records of a partition's silver part from `first_seq` on.
fn counts_from(checkpoint: &Checkpoint, silver: &Part, first_seq: u64) -> Result<Counts> {
    let mut rows = [0; 3];
    for (rows, table) in rows.iter_mut().zip(TableName::of_stream(&silver.stream)) {
        for part in checkpoint.manifest.parts.iter().filter(|part| part.table == table && part.log == silver.log) {
            for file in &part.files {
                *rows += rows_from(checkpoint.read(file)?, part, file, first_seq)?.map_or(0, |rest| rest.rows);
            }
        }
    }
    let [all, written, rejected] = rows;
    Ok(Counts { written, rejected, filtered: all - written - rejected })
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
