//! Replaces the rows of selected events in one table, in a single commit, while other writers go on.
//!
//! 1. [`Rewrite::push`] uploads the new rows, which may take long. No reader sees them, as no commit names their files.
//! 2. [`Rewrite::census`] examines each file of the table. If a file holds a row of a selected event, its other rows
//!    are uploaded as new files.
//! 3. [`Rewrite::commit`] removes those old files, adds all the uploads and updates the counts.
//!
//! The commit is made only on the version whose files were examined. If another writer has taken the next version,
//! steps 2 and 3 are repeated, and step 2 then examines only the files that have appeared since. So no old row of a
//! selected event survives, even if upkeep has merged it into another file in the meantime.

mod convert;
mod selection;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use serde_json::Value;

pub use selection::{Census, LogCensus, Selection, value_for_log};

use super::files::{self, File};
use super::log::{CommitOutcome, DeltaLog, Head, MAX_CONFLICTS};
use super::txn::{self, LogNotes, TxnDraft};
use super::{Lake, actions};
use crate::model::table::{TableName, TableSchema};
use crate::outbox::{Builder, Rows, parquet};

/// A rewrite of one table that has not been committed yet.
pub struct Rewrite {
    log: DeltaLog,
    /// The version of the table that the commit is drafted on. It moves on only after a conflict.
    head: Head,
    /// The schema that the table will have after the commit.
    schema: Arc<TableSchema>,
    /// Whether a column's type or the partitioning changes. Every file is then rewritten.
    pub is_migration: bool,
    /// How often the table had been replayed when the rewrite began. It is `None` before the first replay.
    pub replays: Option<i64>,
    /// When the rewrite began, by the store's clock. That is before its first upload.
    began_at_millis: i64,
    /// The new rows that have not been uploaded yet.
    buffer: Builder,
    /// The `add` actions for the new rows that have been uploaded.
    uploaded: Vec<Value>,
    /// The table's files that have been examined, by URL.
    examined: HashMap<String, ExaminedFile>,
}

struct ExaminedFile {
    census: Census,
    change: FileChange,
}

/// What the commit does with one of the table's files.
enum FileChange {
    Keep,
    /// The file is removed. These `add` actions name the files that have the rest of its rows.
    Replace(Vec<Value>),
}

impl Rewrite {
    /// Begins a rewrite whose new rows have `new_schema`. Returns `None` if the table does not exist.
    pub async fn open(lake: &Lake, table: &TableName, new_schema: &TableSchema) -> Result<Option<Self>> {
        let log = DeltaLog::with_files(lake, table)?;
        let Some(head) = log.head().await? else { return Ok(None) };
        let old_schema = head.metadata.schema()?;
        let widened = old_schema.widened(new_schema).ok();
        let is_migration = widened.is_none();
        let schema = widened.unwrap_or_else(|| old_schema.migrated(new_schema));
        Ok(Some(Self {
            began_at_millis: lake.now_millis().await?,
            replays: head.txns.get(txn::REPLAYS).copied(),
            schema: schema.into(),
            is_migration,
            log,
            head,
            buffer: Builder::default(),
            uploaded: Vec::new(),
            examined: HashMap::new(),
        }))
    }

    /// The table's position in each log of a stream, as of [`Self::open`].
    pub fn positions(&self, stream: &str) -> BTreeMap<String, u64> {
        txn::log_positions(&self.head.txns, stream)
    }

    /// The table's notes on a log, as of [`Self::open`].
    pub fn notes(&self, log: &str, stream: &str) -> LogNotes {
        TxnDraft::new(Some(&self.head)).notes(log, stream)
    }

    /// Takes new rows, and uploads them once there are enough.
    ///
    /// `written_at` is when the rows' bronze was written, so that their files keep their order among the table's files.
    pub async fn push(&mut self, batch: &RecordBatch, written_at: i64) -> Result<()> {
        self.buffer.push(&self.fitted_rows(batch)?)?;
        if self.buffer.is_full() {
            self.flush(written_at).await?;
        }
        Ok(())
    }

    /// Uploads the new rows that are still in memory. Call it after the last [`Self::push`].
    pub async fn flush(&mut self, written_at: i64) -> Result<()> {
        let rows = std::mem::take(&mut self.buffer);
        let add_actions = self.log.upload(rows, &self.schema, written_at).await?;
        self.uploaded.extend(add_actions);
        Ok(())
    }

    /// The rows of a batch in the table's new schema, whatever columns the batch has.
    fn fitted_rows(&self, batch: &RecordBatch) -> Result<Rows> {
        Ok(Rows {
            batch: convert::fit(batch, &self.schema)?,
            table: self.log.name.clone(),
            stream: "".into(),
            external_log: None,
            schema: self.schema.clone(),
        })
    }

    /// Examines the files that have not been examined yet, and returns what the whole table holds.
    pub async fn census(&mut self, selection: &Selection) -> Result<Census> {
        let live = &self.head.files.live;
        self.examined.retain(|url, _| live.contains_key(url));
        for (url, file) in live {
            if !self.examined.contains_key(url) {
                let examined = self.examine(file, selection).await?;
                self.examined.insert(url.clone(), examined);
            }
        }

        let mut table_census = Census::new();
        for file in self.examined.values() {
            for (log, in_file) in &file.census {
                value_for_log(&mut table_census, log).merge(in_file);
            }
        }
        Ok(table_census)
    }

    /// Counts a file's rows. If the file has to go, the rows that stay are uploaded anew.
    async fn examine(&self, file: &File, selection: &Selection) -> Result<ExaminedFile> {
        // The statistics of most files show that they are not affected, and those files are not downloaded.
        if !self.is_migration
            && let Some(extent) = &file.extent
            && let Some(in_file) = selection.census_of_range(&extent.log, &extent.seqs, extent.rows)
        {
            let census = Census::from([(extent.log.clone(), in_file)]);
            return Ok(ExaminedFile { census, change: FileChange::Keep });
        }

        let old_schema = self.head.metadata.schema()?;
        let bytes = file.fetch(&self.log).await?;
        let batches = bytes.and_then(|bytes| parquet::read(bytes, &old_schema, &file.partition_of(&old_schema)).ok());
        let Some(batches) = batches else {
            // The replay brings back the rows of this file whose events it has selected from bronze.
            tracing::warn!("{} of {} is missing or damaged, and is taken out of the table", file.path(), self.log.name);
            return Ok(ExaminedFile { census: Census::new(), change: FileChange::Replace(Vec::new()) });
        };

        let mut census = Census::new();
        let mut remaining_rows = Builder::default();
        for batch in batches {
            let batch = batch.with_context(|| format!("{} is damaged; delete it, and run this again", file.path()))?;
            let unselected = remove_selected(&batch, selection, &mut census)?;
            remaining_rows.push(&self.fitted_rows(&unselected)?)?;
        }

        let has_selected_rows = census.values().any(|in_file| !in_file.selected.is_empty());
        let change = if self.is_migration || has_selected_rows {
            FileChange::Replace(self.log.upload(remaining_rows, &self.schema, file.written_at).await?)
        } else {
            FileChange::Keep
        };
        Ok(ExaminedFile { census, change })
    }

    /// Replaces the selected events' rows with those that were pushed.
    ///
    /// `update_counts` drafts the commit's `txn` actions. It is called for each attempt, with the census and the `txn`
    /// of the version that the attempt builds on.
    pub async fn commit(
        mut self,
        selection: &Selection,
        commit_info: Value,
        update_counts: impl Fn(&Census, &mut TxnDraft<'_>),
    ) -> Result<()> {
        for conflicts in 0..MAX_CONFLICTS {
            let census = self.census(selection).await?;
            let old_schema = self.head.metadata.schema()?;
            self.check_is_still_safe()?;

            let mut commit = vec![commit_info.clone()];
            commit.extend(self.schema_action(&old_schema)?);
            commit.extend(self.file_actions());
            let mut txn = TxnDraft::new(Some(&self.head));
            update_counts(&census, &mut txn);
            commit.extend(txn.actions(&self.log.lake.clock));

            let mut head = Some(std::mem::take(&mut self.head));
            if let CommitOutcome::Committed = self.log.commit(&mut head, &commit).await? {
                return Ok(());
            }
            self.head = self.log.back_off(head, conflicts).await?.context("it has been removed")?;
        }
        bail!("other writers were quicker {MAX_CONFLICTS} times in a row")
    }

    /// Fails if another writer has done something since [`Self::open`] that the commit cannot build on.
    fn check_is_still_safe(&self) -> Result<()> {
        // Another replay has changed the counts that this one starts from.
        let replays = self.head.txns.get(txn::REPLAYS).copied();
        ensure!(replays == self.replays, "another replay has just rebuilt it");

        // A vacuum deletes the files from before its horizon that no commit names, and no commit names the uploads yet.
        let vacuum_horizon = self.head.txns.get(txn::VACUUM);
        ensure!(
            vacuum_horizon.is_none_or(|horizon| *horizon <= self.began_at_millis),
            "the replay took longer than the lake's `history`; raise that, or replay fewer dates at a time"
        );
        Ok(())
    }

    /// The action that changes the table's schema, if it changes. Columns that another writer has added are kept.
    fn schema_action(&self, old_schema: &TableSchema) -> Result<Option<Value>> {
        let schema = if self.is_migration {
            old_schema.migrated(&self.schema)
        } else {
            old_schema.widened(&self.schema).map_err(anyhow::Error::msg)?
        };
        if schema == *old_schema {
            return Ok(None);
        }
        Ok(Some(self.head.metadata.clone().with_schema(&schema)?.action()))
    }

    /// The actions that remove the old files, and that add their remaining rows and the new rows.
    fn file_actions(&self) -> Vec<Value> {
        let mut file_actions = Vec::new();
        for (url, examined) in &self.examined {
            if let FileChange::Replace(add_actions) = &examined.change {
                file_actions.push(actions::remove(&self.head.files.live[url], true, &self.log.lake.clock));
                file_actions.extend_from_slice(add_actions);
            }
        }
        file_actions.extend_from_slice(&self.uploaded);
        file_actions
    }
}

/// Returns a batch without the rows of selected events, and enters the batch's rows in `census`.
fn remove_selected(batch: &RecordBatch, selection: &Selection, census: &mut Census) -> Result<RecordBatch> {
    let mut stays = BooleanArray::builder(batch.num_rows());
    for (log, seq) in files::ids(batch)? {
        let is_selected = selection.contains(log, seq);
        if is_selected {
            value_for_log(census, log).selected.insert(seq);
        } else if selection.is_passed(log, seq) {
            value_for_log(census, log).unselected_rows += 1;
        }
        stays.append_value(!is_selected);
    }
    Ok(filter_record_batch(batch, &stays.finish())?)
}
