//! Commits the parts of checkpoints to one Delta table, exactly once.
//!
//! A commit is drafted on one version, and leaves out the rows that this version's `txn` covers. When another
//! writer has taken the next version, the draft is made again. After any other failure, all that was known of
//! the table is forgotten, except for the version that it had reached.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, anyhow, bail};
use arrow::array::{AsArray, Int64Array};
use arrow::compute::filter_record_batch;
use arrow::compute::kernels::cmp::gt_eq;
use arrow::datatypes::Int64Type;
use futures::{StreamExt, TryStreamExt};
use object_store::PutMode;
use parking_lot::Mutex;
use serde_json::Value;
use uuid::Uuid;

use super::actions::{self, Metadata, NewFile};
use super::log::{CommitOutcome, DeltaLog, Head, MAX_CONFLICTS, next_version};
use super::presence::TableLoss;
use super::store::Lake;
use super::txn::{self, TxnDraft};
use crate::model::Counts;
use crate::model::table::{SEQ, TableName, TableSchema};
use crate::outbox::parquet::{self, FileWriter, FinishedFile};
use crate::outbox::{Checkpoint, DataFile, TablePart, TableVersion};
use crate::support::digest;
use crate::support::health::Health;

const PARALLEL_UPLOADS: usize = 4;

/// Appends to one table of the lake.
pub struct TableWriter {
    log: DeltaLog,
    health: Health,
    /// The table as the last commit left it. After a failure it is `None`, and the log is read afresh.
    head: Option<Head>,
    /// The newest version that is known to have been in the lake.
    pub last_seen: Option<TableVersion>,
    /// Whether this process has found the table, or made it.
    exists: bool,
    /// The ids of the files that a failed try has already uploaded, so that a poor uplink still makes progress.
    uploaded: Mutex<HashSet<Uuid>>,
}

/// A part, and the checkpoint that holds its files.
#[derive(Clone, Copy)]
pub struct StoredPart<'a> {
    pub checkpoint: &'a Checkpoint,
    pub part: &'a TablePart,
}

/// A commit that was made.
pub struct Committed {
    pub version: u64,
    pub rows: u64,
}

/// A commit whose files are uploaded, and whose actions are still to be written to the log.
struct Draft {
    actions: Vec<Value>,
    rows: u64,
    table_id: String,
}

/// What the uploads for one draft have in common.
struct Attempt {
    /// One time for all of a commit's files lets a reader tell commits apart.
    now_millis: i64,
    /// The table's [`txn::VACUUM`], or 0 if it has none.
    vacuum_horizon: i64,
    /// Whether the last draft lost a conflict a moment ago, so that its uploads are sure to be there still.
    follows_conflict: bool,
}

struct UploadedFile {
    add_action: Value,
    rows: u64,
}

impl TableWriter {
    pub fn new(lake: &Lake, name: &TableName, last_seen: Option<TableVersion>, health: &Health) -> Result<Self> {
        Ok(Self {
            log: DeltaLog::new(lake, name)?,
            health: health.clone(),
            head: None,
            last_seen,
            exists: false,
            uploaded: Mutex::default(),
        })
    }

    /// Looks in the lake for how the table has been lost since it was last seen. Returns `None` if it has not.
    pub async fn find_loss(&self) -> Result<Option<TableLoss>> {
        let Some(last_seen) = &self.last_seen else { return Ok(None) };
        let current = self.log.table_version().await?;
        Ok(TableLoss::between(last_seen, current.as_ref()))
    }

    /// Commits the rows of `parts` that the table lacks. The parts are in order, and have one schema.
    ///
    /// Returns `None` if no commit was needed.
    pub async fn commit(&mut self, gateway: &str, parts: &[StoredPart<'_>]) -> Result<Option<Committed>> {
        if self.exists && !parts.iter().any(|stored| moves_txn(stored.part)) {
            return Ok(None);
        }
        let mut head = self.newest_head().await?;
        for conflicts in 0..MAX_CONFLICTS {
            self.check_not_lost(head.as_ref())?;
            let follows_conflict = conflicts > 0;
            let Some(draft) = self.draft(head.as_ref(), gateway, parts, follows_conflict).await? else {
                self.mark_up_to_date(head);
                return Ok(None);
            };
            let version = next_version(head.as_ref());
            match self.log.commit(&mut head, &draft.actions).await? {
                CommitOutcome::Committed => {
                    self.last_seen = Some(TableVersion { id: draft.table_id, version });
                    self.mark_up_to_date(head);
                    return Ok(Some(Committed { version, rows: draft.rows }));
                }
                CommitOutcome::Conflict | CommitOutcome::Unknown => {
                    self.health.count("conflicts", 1);
                    head = self.log.back_off(head, conflicts).await?;
                }
            }
        }
        bail!("other writers were quicker {MAX_CONFLICTS} times in a row")
    }

    /// Follows the log from the last commit if that is still there, and otherwise reads it afresh.
    async fn newest_head(&mut self) -> Result<Option<Head>> {
        if let Some(head) = self.head.take()
            && self.log.lake.exists(&self.log.commit_path(head.version)).await?
        {
            return self.log.follow(Some(head)).await;
        }
        self.log.head().await
    }

    /// Fails if the table has been lost since it was last seen. Otherwise `head` becomes the last version seen.
    fn check_not_lost(&mut self, head: Option<&Head>) -> Result<()> {
        let current = head.map(Head::table_version);
        if let Some(last_seen) = &self.last_seen
            && let Some(loss) = TableLoss::between(last_seen, current.as_ref())
        {
            bail!("{loss}; {}", self.log.lake.advice_on_loss());
        }
        self.last_seen = current;
        Ok(())
    }

    /// Notes that the table, as of `head`, has all the rows that it was given.
    fn mark_up_to_date(&mut self, head: Option<Head>) {
        self.uploaded.lock().clear();
        self.head = head;
        self.exists = true;
    }

    /// Uploads the files that `head` lacks, and returns the commit to make on it, if any is needed.
    async fn draft(
        &self,
        head: Option<&Head>,
        gateway: &str,
        parts: &[StoredPart<'_>],
        follows_conflict: bool,
    ) -> Result<Option<Draft>> {
        let Some(first) = parts.first() else { return Ok(None) };
        let Changes { txn_draft, files, plugins } = Changes::find(head, parts)?;
        // A table that does not exist yet is made even if there are no rows for it.
        if head.is_some() && txn_draft.is_empty() {
            return Ok(None);
        }

        let clock = &self.log.lake.clock;
        let schema = &first.part.schema;
        let mut actions = vec![actions::commit_info("STREAMING UPDATE", gateway, &plugins, clock)];
        let table_id = if let Some(head) = head {
            if let Some(metadata) = widened_metadata(head, schema)? {
                actions.push(metadata.action());
            }
            head.metadata.id().to_owned()
        } else {
            let metadata = Metadata::new(schema, clock).with_history(self.log.lake.upkeep.history_of_new_table());
            actions.push(actions::protocol());
            actions.push(metadata.action());
            metadata.id().to_owned()
        };

        let attempt = Attempt {
            now_millis: actions::epoch_millis(clock),
            vacuum_horizon: txn_draft.get(txn::VACUUM).unwrap_or(0),
            follows_conflict,
        };
        let uploads: Vec<_> = files.iter().map(|file| self.upload(file, &attempt)).collect();
        let uploaded: Vec<_> = futures::stream::iter(uploads).buffered(PARALLEL_UPLOADS).try_collect().await?;
        let mut rows = 0;
        for file in uploaded.into_iter().flatten() {
            rows += file.rows;
            actions.push(file.add_action);
        }
        actions.extend(txn_draft.actions(clock));
        Ok(Some(Draft { actions, rows, table_id }))
    }

    /// Uploads the rows of a file that the table lacks. Returns `None` if there are none.
    async fn upload(&self, pending: &PendingFile<'_>, attempt: &Attempt) -> Result<Option<UploadedFile>> {
        let PendingFile { stored, file, first_missing_seq } = *pending;
        let schema = &stored.part.schema;
        let skipped_events = first_missing_seq.saturating_sub(stored.part.seqs.start);
        let id = upload_id(file.id, skipped_events, attempt.vacuum_horizon);
        let mut rows = file.rows;
        let mut new_file = NewFile {
            path: actions::file_path(schema, &file.partition, id),
            partition: file.partition.clone(),
            size_bytes: file.blob.size_bytes,
            stats: file.stats.clone(),
            written_at_millis: attempt.now_millis,
        };
        // The table can stop inside a part, when another worker, or a restored or cloned `data_dir`, has sealed its
        // checkpoints at other events.
        let mut trimmed_bytes = None;
        if skipped_events > 0 {
            let trimmed = trim_file(stored, file, first_missing_seq)?;
            if trimmed.rows == 0 {
                return Ok(None);
            }
            rows = trimmed.rows;
            new_file.size_bytes = trimmed.bytes.len() as u64;
            new_file.stats = trimmed.stats;
            trimmed_bytes = Some(trimmed.bytes);
        }
        let path_in_lake = self.log.path(&new_file.path);
        if !self.is_already_uploaded(id, &path_in_lake, attempt).await? {
            let bytes = match trimmed_bytes {
                Some(bytes) => bytes,
                None => stored.checkpoint.read(file)?,
            };
            self.log.lake.put(&path_in_lake, bytes, PutMode::Overwrite).await?;
            self.uploaded.lock().insert(id);
        }
        Ok(Some(UploadedFile { add_action: actions::add(new_file, schema, true), rows }))
    }

    async fn is_already_uploaded(&self, id: Uuid, path_in_lake: &str, attempt: &Attempt) -> Result<bool> {
        let was_uploaded = self.uploaded.lock().contains(&id);
        if !was_uploaded {
            return Ok(false);
        }
        // Since a try that failed, an operator may have removed the file or the table.
        Ok(attempt.follows_conflict || self.log.lake.exists(path_in_lake).await?)
    }
}

/// What a commit must add to a table, so that the table has all of some parts.
struct Changes<'a> {
    /// The `txn` versions that move.
    txn_draft: TxnDraft<'a>,
    files: Vec<PendingFile<'a>>,
    /// The builds of the plugin that each step ran for the rows.
    plugins: BTreeMap<&'a String, Vec<&'a String>>,
}

/// A file of a part that the table does not have to its end.
#[derive(Clone, Copy)]
struct PendingFile<'a> {
    stored: StoredPart<'a>,
    file: &'a DataFile,
    /// The table has the rows below this `_seq`, of the part's log.
    first_missing_seq: u64,
}

impl<'a> Changes<'a> {
    fn find(head: Option<&'a Head>, parts: &[StoredPart<'a>]) -> Result<Self> {
        let mut changes = Self { txn_draft: TxnDraft::new(head), files: Vec::new(), plugins: BTreeMap::new() };
        for &stored in parts {
            let position = changes.txn_draft.position(stored.part);
            let is_in_table = position.is_some_and(|position| position >= stored.part.seqs.end);
            if moves_txn(stored.part) && !is_in_table {
                changes.add_part(stored, position.unwrap_or(0))?;
            }
        }
        Ok(changes)
    }

    fn add_part(&mut self, stored: StoredPart<'a>, first_missing_seq: u64) -> Result<()> {
        let part = stored.part;
        for file in &part.files {
            self.files.push(PendingFile { stored, file, first_missing_seq });
        }
        let Some(tally) = &part.tally else {
            self.txn_draft.advance(part, None);
            return Ok(());
        };
        let is_partly_in_table = first_missing_seq > part.seqs.start;
        let counts = if is_partly_in_table { count_events_from(stored, first_missing_seq)? } else { tally.counts };
        self.txn_draft.advance(part, Some(counts));
        for (step, build) in &tally.plugins {
            let builds = self.plugins.entry(step).or_default();
            if !builds.contains(&build) {
                builds.push(build);
            }
        }
        Ok(())
    }
}

/// Whether a part moves its table's `txn`.
///
/// A part without rows does so on silver, which keeps the counts. For an external log it also does so on bronze,
/// because the positions of bronze and silver together say where reading resumes.
fn moves_txn(part: &TablePart) -> bool {
    let is_bronze_of_external_log = part.offset_range.is_some() && matches!(part.table, TableName::Bronze(_));
    !part.files.is_empty() || part.tally.is_some() || is_bronze_of_external_log
}

/// The table's metadata with the columns that rows of `schema` add, or `None` if they add none.
fn widened_metadata(head: &Head, schema: &TableSchema) -> Result<Option<Metadata>> {
    let old = head.metadata.schema()?;
    let new = old
        .widened(schema)
        .map_err(|why| anyhow!("{why}; `edgehost replay`, with the config that made these rows, migrates silver"))?;
    if new == old {
        return Ok(None);
    }
    Ok(Some(head.metadata.clone().with_schema(&new)?))
}

/// The id in the name under which a checkpoint's file is uploaded, without its part's first `skipped_events`.
///
/// The same rows keep their name, so that a try which failed leaves no second copy of them. But the name changes
/// with each vacuum, which may be about to delete what was uploaded before it.
fn upload_id(file_id: Uuid, skipped_events: u64, vacuum_horizon: i64) -> Uuid {
    if skipped_events == 0 && vacuum_horizon == 0 {
        return file_id;
    }
    Uuid::from_bytes(digest::of_parts(&[
        file_id.as_bytes(),
        &skipped_events.to_le_bytes(),
        &vacuum_horizon.to_le_bytes(),
    ]))
}

/// Counts what became of the events of a silver part from `first_seq` on, by their rows in the checkpoint.
fn count_events_from(silver: StoredPart<'_>, first_seq: u64) -> Result<Counts> {
    let checkpoint = silver.checkpoint;
    let count_rows = |table: TableName| -> Result<u64> {
        let mut rows = 0;
        for part in checkpoint.manifest.parts.iter().filter(|part| part.table == table && part.log == silver.part.log) {
            for file in &part.files {
                rows += trim_file(StoredPart { checkpoint, part }, file, first_seq)?.rows;
            }
        }
        Ok(rows)
    };
    let stream = &silver.part.stream;
    let accepted = count_rows(TableName::Bronze(stream.clone()))?;
    let written = count_rows(TableName::Silver(stream.clone()))?;
    let rejected = count_rows(TableName::Rejects(stream.clone()))?;
    Ok(Counts { written, rejected, filtered: accepted.saturating_sub(written + rejected) })
}

/// Makes a copy of one of a part's files with only the rows from `first_seq` on. The copy may have no rows.
fn trim_file(stored: StoredPart<'_>, file: &DataFile, first_seq: u64) -> Result<FinishedFile> {
    let bytes = stored.checkpoint.read(file)?;
    let schema = &stored.part.schema;
    let stored_columns = parquet::stored_columns(schema);
    let seq_column = schema.position(SEQ).with_context(|| format!("it has no {SEQ}"))?;
    let first_seq = Int64Array::new_scalar(first_seq as i64);
    let mut writer = FileWriter::new(schema)?;
    let trimmed_batches = parquet::read(bytes, schema, &file.partition)?.map(|batch| {
        let batch = batch?;
        let is_kept = gt_eq(batch.column(seq_column).as_primitive::<Int64Type>(), &first_seq)?;
        Ok(filter_record_batch(&batch.project(&stored_columns)?, &is_kept)?)
    });
    writer.write_group(trimmed_batches)?;
    writer.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_keeps_its_name_until_its_rows_or_the_vacuum_horizon_change() {
        let file_id = Uuid::from_u128(7);
        assert_eq!(upload_id(file_id, 0, 0), file_id);
        assert_eq!(upload_id(file_id, 3, 9), upload_id(file_id, 3, 9));
        let ids = [file_id, upload_id(file_id, 3, 0), upload_id(file_id, 0, 3), upload_id(file_id, 3, 3)];
        assert_eq!(HashSet::from(ids).len(), ids.len());
    }
}
