//! Replaces the rows of some events in one table, in a single commit, beside its other writers.
//!
//! The new rows are uploaded first, which may take long. Then each file that holds any of the events
//! is rewritten without them, and after a conflict only the files that have appeared since.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, filter_record_batch};
use roaring::RoaringTreemap;
use serde_json::Value;

use super::files::{self, File};
use super::log::{CONFLICTS_IN_A_ROW, Head, Log, Outcome};
use super::txn::{self, Ledger};
use super::{Lake, actions};
use crate::model::table::{TableName, TableSchema};
use crate::outbox::{Builder, Rows, parquet};

/// Events, by log.
pub type Selection = BTreeMap<String, RoaringTreemap>;
/// What a table holds, by log.
#[derive(Default)]
pub struct Census {
    /// The selected events that have a row.
    pub replaced: Selection,
    /// How many other rows lie below the positions that [`Rewrite::plan`] was given.
    pub left: BTreeMap<String, i64>,
}

/// The entry of a log, whose name is copied only if it is new.
pub fn entry<'a, T: Default>(by_log: &'a mut BTreeMap<String, T>, log: &str) -> &'a mut T {
    if !by_log.contains_key(log) {
        by_log.insert(log.to_owned(), T::default());
    }
    by_log.get_mut(log).expect("it has just been put there")
}

/// What is to become of one of the table's files.
#[derive(Default)]
struct Verdict {
    /// The files that hold the rest of its rows, if it goes.
    remainder: Option<Vec<Value>>,
    census: Census,
}

pub struct Rewrite {
    log: Log,
    head: Head,
    /// The table's, once the commit is made.
    schema: Arc<TableSchema>,
    /// A type or the partitioning changes, so every file goes.
    pub is_migration: bool,
    waiting: Builder,
    added: Vec<Value>,
    verdicts: HashMap<String, Verdict>,
    /// By the store's clock, before the first upload.
    began_at: i64,
    pub replays: Option<i64>,
}

/// A column in another type, if every value survives the trip.
fn convert(column: &ArrayRef, field: &arrow::datatypes::Field) -> Result<ArrayRef> {
    let strictly = CastOptions { safe: false, ..CastOptions::default() };
    let converted = cast_with_options(column, field.data_type(), &strictly).ok();
    let is_exact = |it: &ArrayRef| {
        column.data_type().is_string()
            || cast_with_options(it, column.data_type(), &strictly).is_ok_and(|back| &back == column)
    };
    converted.filter(is_exact).with_context(|| {
        format!("rows whose bronze is gone have values of {:?} that the new type cannot hold; use a new name for the column", field.name())
    })
}

impl Rewrite {
    /// `None` if the table does not exist. `wanted` is the schema of the new rows.
    pub async fn open(lake: &Lake, table: &TableName, wanted: &TableSchema) -> Result<Option<Self>> {
        let log = Log::with_files(lake, table)?;
        let Some(head) = log.head().await? else { return Ok(None) };
        let old = head.metadata.schema()?;
        let (schema, is_migration) =
            old.widened(wanted).map_or_else(|_| (old.migrated(wanted), true), |it| (it, false));
        Ok(Some(Self {
            began_at: lake.now_millis().await?,
            replays: head.positions.get(txn::REPLAYS).copied(),
            schema: schema.into(),
            is_migration,
            log,
            head,
            waiting: Builder::default(),
            added: Vec::new(),
            verdicts: HashMap::new(),
        }))
    }

    /// The first `_seq` that the table lacks, by log.
    pub fn positions(&self, stream: &str) -> BTreeMap<String, u64> {
        txn::logs(&self.head.positions, stream).map(|(log, position)| (log.to_owned(), position)).collect()
    }

    pub fn ledger(&self) -> Ledger<'_> {
        Ledger::new(Some(&self.head))
    }

    /// Rows in the table's schema, whatever columns `batch` has.
    fn fitted(&self, batch: &RecordBatch) -> Result<Rows> {
        let arrow = self.schema.arrow();
        let columns = arrow.fields().iter().map(|field| {
            let place = batch
                .schema_ref()
                .fields()
                .iter()
                .position(|it| it.name().to_lowercase() == field.name().to_lowercase());
            match place.map(|at| batch.column(at)) {
                Some(column) if column.data_type() == field.data_type() => Ok(column.clone()),
                Some(column) => convert(column, field),
                None => Ok(new_null_array(field.data_type(), batch.num_rows())),
            }
        });
        let batch = RecordBatch::try_new(arrow.clone(), columns.collect::<Result<_>>()?)?;
        Ok(Rows {
            table: self.log.name.clone(),
            stream: "".into(),
            external_log: None,
            schema: self.schema.clone(),
            batch,
        })
    }

    /// `written_at` is that of the rows' bronze, so that they keep their place among the table's files.
    pub async fn push(&mut self, batch: &RecordBatch, written_at: i64) -> Result<()> {
        self.waiting.push(&self.fitted(batch)?)?;
        if self.waiting.is_full() { self.flush(written_at).await } else { Ok(()) }
    }

    pub async fn flush(&mut self, written_at: i64) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let added = self.log.upload(waiting, &self.schema, written_at).await?;
        self.added.extend(added);
        Ok(())
    }

    async fn examine(&self, file: &File, selection: &Selection, passed: &BTreeMap<String, u64>) -> Result<Verdict> {
        let (mut verdict, passed) = (Verdict::default(), |log: &str| passed.get(log).copied().unwrap_or(0));
        if let Some(extent) = file.extent.as_ref().filter(|_| !self.is_migration) {
            let (first, last) = (*extent.seqs.start(), *extent.seqs.end());
            let holds_any = selection
                .get(&extent.log)
                .is_some_and(|seqs| seqs.contains(first) || seqs.rank(last) > seqs.rank(first));
            if !holds_any && (last < passed(&extent.log) || first >= passed(&extent.log)) {
                *entry(&mut verdict.census.left, &extent.log) =
                    if first < passed(&extent.log) { extent.rows as i64 } else { 0 };
                return Ok(verdict);
            }
        }
        let schema = self.head.metadata.schema()?;
        let read = |bytes| parquet::read(bytes, &schema, &file.partition_of(&schema)).ok();
        // What bronze holds of a file that is gone or unreadable is brought back.
        let Some(batches) = file.fetch(&self.log).await?.and_then(read) else {
            tracing::warn!("{} of {} is missing or damaged, and is taken out of the table", file.path(), self.log.name);
            return Ok(Verdict { remainder: Some(Vec::new()), ..verdict });
        };
        let mut rest = Builder::default();
        for batch in batches {
            let batch = batch.with_context(|| format!("{} is damaged; delete it, and run this again", file.path()))?;
            let stays = files::ids(&batch)?.map(|(log, seq)| {
                let goes = selection.get(log).is_some_and(|seqs| seqs.contains(seq));
                if goes {
                    entry(&mut verdict.census.replaced, log).insert(seq);
                } else {
                    *entry(&mut verdict.census.left, log) += i64::from(seq < passed(log));
                }
                Some(!goes)
            });
            let stays: BooleanArray = stays.collect();
            rest.push(&self.fitted(&filter_record_batch(&batch, &stays)?)?)?;
        }
        if self.is_migration || !verdict.census.replaced.is_empty() {
            verdict.remainder = Some(self.log.upload(rest, &self.schema, file.written_at).await?);
        }
        Ok(verdict)
    }

    /// Examines the files that it has not seen.
    pub async fn plan(&mut self, selection: &Selection, passed: &BTreeMap<String, u64>) -> Result<Census> {
        self.verdicts.retain(|url, _| self.head.files.live.contains_key(url));
        let unseen: Vec<File> =
            self.head.files.live.values().filter(|it| !self.verdicts.contains_key(&it.url)).cloned().collect();
        for file in unseen {
            let verdict = self.examine(&file, selection, passed).await?;
            self.verdicts.insert(file.url, verdict);
        }
        let mut all = Census::default();
        for Census { replaced, left } in self.verdicts.values().map(|verdict| &verdict.census) {
            replaced.iter().for_each(|(log, seqs)| *entry(&mut all.replaced, log) |= seqs);
            left.iter().for_each(|(log, rows)| *entry(&mut all.left, log) += rows);
        }
        Ok(all)
    }

    /// `note` writes the counts that go with the commit.
    pub async fn commit(
        mut self,
        (selection, passed): (&Selection, &BTreeMap<String, u64>),
        commit_info: Value,
        note: impl Fn(&Census, &mut Ledger<'_>),
    ) -> Result<()> {
        for conflicts in 0..CONFLICTS_IN_A_ROW {
            let census = self.plan(selection, passed).await?;
            let (head, old) = (&self.head, self.head.metadata.schema()?);
            ensure!(head.positions.get(txn::REPLAYS).copied() == self.replays, "another replay has just rebuilt it");
            ensure!(
                head.positions.get(txn::VACUUM).is_none_or(|horizon| *horizon <= self.began_at),
                "the replay took longer than the lake's `history`; raise that, or replay fewer dates at a time"
            );
            let schema = if self.is_migration {
                old.migrated(&self.schema)
            } else {
                old.widened(&self.schema).map_err(anyhow::Error::msg)?
            };
            let mut all = vec![commit_info.clone()];
            if schema != old {
                all.push(head.metadata.clone().with_schema(&schema)?.action());
            }
            for (url, remainder) in self.verdicts.iter().filter_map(|(url, it)| Some((url, it.remainder.as_ref()?))) {
                all.push(actions::remove(&head.files.live[url], true, &self.log.lake.clock));
                all.extend_from_slice(remainder);
            }
            let mut ledger = Ledger::new(Some(head));
            note(&census, &mut ledger);
            all.extend(self.added.iter().cloned().chain(ledger.actions(&self.log.lake.clock)));

            let mut head = Some(std::mem::take(&mut self.head));
            if let Outcome::Committed = self.log.commit(&mut head, &all).await? {
                return Ok(());
            }
            self.head = self.log.give_way(head, conflicts).await?.context("it has been removed")?;
        }
        bail!("other writers were quicker {CONFLICTS_IN_A_ROW} times in a row")
    }
}
