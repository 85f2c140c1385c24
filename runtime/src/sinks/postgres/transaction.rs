//! The three ways in which rows reach a table, each as one transaction: an upsert, an append and a resend.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow::array::RecordBatch;
use arrow::compute::concat_batches;

use super::bookkeeping::{Bookkeeping, REFUSED_TABLE};
use super::chunk_size::ChunkSizer;
use super::connection::{Connection, PreparedCopy, await_both};
use super::target::{ExistingTable, QualifiedName, TargetTable};
use super::write::TableWriter;
use crate::model::limits::MIB;
use crate::model::table::{GATEWAY, TableName, TableSchema, WINDOW_END, WINDOW_START};
use crate::outbox::{Checkpoint, PartReader, Rows, TablePart, rows_with_seqs};
use crate::sinks::row::Row;
use crate::sinks::{Answer, Refusal};

/// The rows of a checkpoint's part are read in batches of about this much memory.
const MAX_BATCH_BYTES: usize = 4 * MIB;

/// What a route's last transaction learnt, which saves the next one round trips.
#[derive(Default)]
pub struct RouteCache {
    has_progress_table: bool,
    /// The last COPY statement, which the next transaction will probably need too.
    copy_sql: Option<String>,
}

/// One transaction on one route. Each public method begins and commits it.
///
/// After an error, the connection must be dropped.
pub struct Transaction<'a> {
    pub db: &'a Connection,
    pub route: usize,
    /// The gateway's table that the rows belong to.
    pub source: &'a TableName,
    /// The table in the database that the rows go to.
    pub target: &'a QualifiedName,
    pub cache: &'a mut RouteCache,
    pub chunk_sizer: &'a mut ChunkSizer,
    /// How many rows the transaction has written.
    pub delivered: usize,
}

/// What a transaction learns of its target in one round trip, before it writes.
struct TargetLookup {
    existing: ExistingTable,
    prepared_copy: Option<PreparedCopy>,
}

/// Joins small batches, since each batch costs round trips. Returns `None` at the end.
fn next_large_batch(merged: &mut PartReader) -> Result<Option<RecordBatch>> {
    let mut batches = Vec::new();
    let mut bytes = 0;
    while bytes < MAX_BATCH_BYTES
        && let Some(batch) = merged.next_batch()?
    {
        bytes += batch.get_array_memory_size();
        batches.push(batch);
    }
    let Some(first) = batches.first() else { return Ok(None) };
    Ok(Some(concat_batches(first.schema_ref(), &batches)?))
}

fn row_ids(rows: &Rows, indices: Range<usize>) -> Vec<String> {
    indices.map(|index| Row::new(rows, index).id()).collect()
}

/// Adds to each reason where in the database the operator finds the row.
fn mention_copies(mut refusals: Vec<Refusal>) -> Vec<Refusal> {
    for refusal in &mut refusals {
        refusal.why = format!("{} (a copy is kept in {REFUSED_TABLE})", refusal.why);
    }
    refusals
}

/// The columns that identify a row of gold: the window's `by`, its bounds and the gateway.
fn upsert_key(gold: &TableSchema) -> Vec<String> {
    let mut names = gold.keys.clone();
    names.extend([WINDOW_END, WINDOW_START, GATEWAY].map(String::from));
    names
}

impl<'a> Transaction<'a> {
    /// Writes rows of gold, each in place of any row with the same key. So they may be written any number of times.
    pub async fn upsert(&mut self, rows: &Rows) -> Result<Answer> {
        self.db.begin();
        let lookup = self.look_up_target().await?;
        let mut writer = self.open_writer(lookup, &rows.schema).await?;
        let refusals = self.write(&mut writer, rows, 0..rows.batch.num_rows()).await?;
        drop(writer);
        self.db.execute("COMMIT").await?;
        Ok(Answer::new(self.route, rows, mention_copies(refusals)))
    }

    /// Appends those rows of a checkpoint's part that are new to the table.
    ///
    /// It also answers for the other rows, as the answers of the try that wrote them may have been lost.
    pub async fn append(&mut self, checkpoint: &Checkpoint, part: &TablePart) -> Result<Vec<Answer>> {
        self.db.begin();
        let bookkeeping = self.bookkeeping();
        if !self.cache.has_progress_table {
            bookkeeping.create_progress_table().await?;
            self.cache.has_progress_table = true;
        }
        let (next_seq, lookup) = await_both(bookkeeping.claim_progress(part), self.look_up_target()).await?;
        let has_earlier_refusals = next_seq > part.seqs.start && bookkeeping.has_refusals().await?;
        let mut writer = self.open_writer(lookup, &part.schema).await?;

        let schema = Arc::new(part.schema.clone());
        let mut answers = Vec::new();
        let mut merged = PartReader::new(checkpoint, part)?;
        while let Some(batch) = next_large_batch(&mut merged)? {
            let new_rows = rows_with_seqs(&batch, &(next_seq..part.seqs.end));
            let rows = Rows {
                table: part.table.clone(),
                stream: part.stream.as_str().into(),
                external_log: part.external_log(),
                schema: schema.clone(),
                batch,
            };
            let mut refusals = Vec::new();
            if has_earlier_refusals {
                refusals = bookkeeping.refusals_among(&row_ids(&rows, 0..new_rows.start)).await?;
            }
            refusals.extend(self.write(&mut writer, &rows, new_rows).await?);
            answers.push(Answer::new(self.route, &rows, mention_copies(refusals)));
        }
        drop(writer);
        await_both(bookkeeping.advance_progress(part), self.db.execute("COMMIT")).await?;
        Ok(answers)
    }

    /// Writes rows that were refused before, except those that an earlier resend has written.
    pub async fn resend(&mut self, rows: &Rows) -> Result<Vec<Refusal>> {
        self.db.begin();
        let bookkeeping = self.bookkeeping();
        let ids = row_ids(rows, 0..rows.batch.num_rows());
        let claimed_ids = bookkeeping.claim_resent(&ids).await?;
        let unwritten: Vec<usize> = (0..ids.len()).filter(|row| claimed_ids.contains(&ids[*row])).collect();

        let lookup = self.look_up_target().await?;
        let mut writer = self.open_writer(lookup, &rows.schema).await?;
        let refusals = self.write(&mut writer, rows, unwritten.into_iter()).await?;
        drop(writer);

        let mut refused_ids = Vec::new();
        let mut written_ids = Vec::new();
        for (row, id) in ids.into_iter().enumerate() {
            let is_refused = refusals.binary_search_by_key(&row, |refusal| refusal.row).is_ok();
            if is_refused {
                refused_ids.push(id);
            } else {
                written_ids.push(id);
            }
        }
        bookkeeping.release_resent(&refused_ids).await?;
        bookkeeping.forget_refusals(&written_ids).await?;
        self.db.execute("COMMIT").await?;
        Ok(mention_copies(refusals))
    }

    fn bookkeeping(&self) -> Bookkeeping<'a> {
        Bookkeeping::new(self.db, self.target, self.source)
    }

    /// Reads the target's columns, and in the same round trip prepares the COPY that the route used last.
    async fn look_up_target(&self) -> Result<TargetLookup> {
        let prepare = async {
            match &self.cache.copy_sql {
                Some(sql) => self.db.prepare_copy(sql, None).await.map(Some),
                None => Ok(None),
            }
        };
        let (existing, prepared_copy) = await_both(ExistingTable::read(self.db, self.target), prepare).await?;
        Ok(TargetLookup { existing, prepared_copy })
    }

    async fn open_writer(&mut self, lookup: TargetLookup, schema: &TableSchema) -> Result<TableWriter<'a>> {
        let is_gold = matches!(self.source, TableName::Gold(_));
        let key = is_gold.then(|| upsert_key(schema));
        let target = TargetTable::open(self.db, self.target, lookup.existing, &schema.columns, key.as_deref()).await?;
        self.cache.copy_sql = Some(target.copy_sql());
        Ok(TableWriter::new(self.db, target, lookup.prepared_copy))
    }

    /// Writes the rows with the `chosen` indices, and notes those that are refused in the bookkeeping.
    async fn write(
        &mut self,
        writer: &mut TableWriter<'_>,
        rows: &Rows,
        chosen: impl ExactSizeIterator<Item = usize>,
    ) -> Result<Vec<Refusal>> {
        let count = chosen.len();
        let refusals = writer.write(&rows.batch, chosen, self.chunk_sizer).await?;
        self.delivered += count - refusals.len();
        self.bookkeeping().note_refusals(rows, &refusals, self.chunk_sizer).await?;
        Ok(refusals)
    }
}
