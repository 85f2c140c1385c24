//! The three ways in which rows reach a table, each as one transaction.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow::array::RecordBatch;
use arrow::compute::concat_batches;

use super::bookkeeping::{Books, REFUSED};
use super::connection::{Connection, PreparedCopy, both};
use super::pace::Pace;
use super::target::{Description, Name, Target, describe};
use super::write::Writer;
use crate::model::limits::MIB;
use crate::model::table::{GATEWAY, TableName, TableSchema, WINDOW_END, WINDOW_START};
use crate::outbox::{Checkpoint, Merged, Part, Rows, rows_of};
use crate::sinks::row::Row;
use crate::sinks::{Answer, Refusal};

/// A part's rows are read in batches of about this much memory.
const BATCH_BYTES: usize = 4 * MIB;

/// What a route's last transaction learnt, which saves the next one round trips.
#[derive(Default)]
pub struct Hints {
    has_progress_table: bool,
    copy_sql: Option<String>,
}

/// Each public method begins and commits it. After an error, the connection must be dropped.
pub struct Transaction<'a> {
    pub db: &'a Connection,
    pub route: usize,
    pub source: &'a TableName,
    pub name: &'a Name,
    pub hints: &'a mut Hints,
    pub pace: &'a mut Pace,
    /// The rows that it wrote.
    pub delivered: usize,
}

/// What the first round trip brings.
struct Opening {
    description: Description,
    copy: Option<PreparedCopy>,
}

/// Joins small batches, since each batch costs round trips. `None` at the end.
fn next_large_batch(merged: &mut Merged) -> Result<Option<RecordBatch>> {
    let mut batches = Vec::new();
    let mut bytes = 0;
    while bytes < BATCH_BYTES
        && let Some(batch) = merged.next_batch()?
    {
        bytes += batch.get_array_memory_size();
        batches.push(batch);
    }
    Ok(batches.first().map(|first| concat_batches(first.schema_ref(), &batches)).transpose()?)
}

fn ids(rows: &Rows, range: Range<usize>) -> Vec<String> {
    range.map(|at| Row { table: &rows.table, batch: &rows.batch, at }.id()).collect()
}

fn with_pointer_to_copies(mut refusals: Vec<Refusal>) -> Vec<Refusal> {
    for refusal in &mut refusals {
        refusal.why = format!("{} (a copy is kept in {REFUSED})", refusal.why);
    }
    refusals
}

impl<'a> Transaction<'a> {
    fn books(&self) -> Books<'a> {
        Books::new(self.db, self.name, self.source)
    }

    async fn opening(&self) -> Result<Opening> {
        let prepare = async {
            match &self.hints.copy_sql {
                Some(sql) => self.db.prepare_copy(sql, None).await.map(Some),
                None => Ok(None),
            }
        };
        let (description, copy) = both(describe(self.db, self.name), prepare).await?;
        Ok(Opening { description, copy })
    }

    async fn writer(&mut self, opening: Opening, schema: &TableSchema) -> Result<Writer<'a>> {
        let is_gold = matches!(self.source, TableName::Gold(_));
        let identity = [schema.keys.clone(), [WINDOW_END, WINDOW_START, GATEWAY].map(String::from).to_vec()].concat();
        let identity = is_gold.then_some(&identity[..]);
        let target = Target::open(self.db, self.name, opening.description, &schema.columns, identity).await?;
        self.hints.copy_sql = Some(target.copy_sql());
        Ok(Writer::new(self.db, target, opening.copy))
    }

    /// Writes the chosen rows, and notes those that are refused.
    async fn write(
        &mut self,
        writer: &mut Writer<'_>,
        rows: &Rows,
        chosen: impl ExactSizeIterator<Item = usize>,
    ) -> Result<Vec<Refusal>> {
        let count = chosen.len();
        let refusals = writer.write(&rows.batch, chosen, self.pace).await?;
        self.delivered += count - refusals.len();
        self.books().note_refusals(rows, &refusals, self.pace).await?;
        Ok(refusals)
    }

    /// For gold, which may be written any number of times.
    pub async fn upsert(&mut self, rows: &Rows) -> Result<Answer> {
        self.db.begin();
        let opening = self.opening().await?;
        let mut writer = self.writer(opening, &rows.schema).await?;
        let refusals = self.write(&mut writer, rows, 0..rows.batch.num_rows()).await?;
        drop(writer);
        self.db.execute("COMMIT").await?;
        Ok(Answer::new(self.route, rows, with_pointer_to_copies(refusals)))
    }

    /// Appends the rows of a part that are new to the table. It also answers for the others, as the
    /// answers of the try that wrote them may have been lost.
    pub async fn append(&mut self, checkpoint: &Checkpoint, part: &Part) -> Result<Vec<Answer>> {
        self.db.begin();
        let books = self.books();
        if !self.hints.has_progress_table {
            books.create_progress().await?;
            self.hints.has_progress_table = true;
        }
        let (next_seq, opening) = both(books.claim_progress(part), self.opening()).await?;
        let has_earlier_refusals = next_seq > part.seqs.start && books.has_refusals().await?;
        let mut writer = self.writer(opening, &part.schema).await?;

        let schema = Arc::new(part.schema.clone());
        let mut answers = Vec::new();
        let mut merged = Merged::new(checkpoint, part)?;
        while let Some(batch) = next_large_batch(&mut merged)? {
            let new = rows_of(&batch, &(next_seq..part.seqs.end));
            let rows = Rows {
                table: part.table.clone(),
                stream: part.stream.as_str().into(),
                external_log: part.external_log(),
                schema: schema.clone(),
                batch,
            };
            let mut refusals =
                if has_earlier_refusals { books.refusals_among(&ids(&rows, 0..new.start)).await? } else { Vec::new() };
            refusals.extend(self.write(&mut writer, &rows, new).await?);
            answers.push(Answer::new(self.route, &rows, with_pointer_to_copies(refusals)));
        }
        drop(writer);
        both(books.advance_progress(part), self.db.execute("COMMIT")).await?;
        Ok(answers)
    }

    /// Writes rows that were refused before, but for those that an earlier try has written.
    pub async fn resend(&mut self, rows: &Rows) -> Result<Vec<Refusal>> {
        self.db.begin();
        let books = self.books();
        let ids = ids(rows, 0..rows.batch.num_rows());
        let claimed = books.claim_resent(&ids).await?;
        let unwritten: Vec<usize> = (0..ids.len()).filter(|row| claimed.contains(&ids[*row])).collect();

        let opening = self.opening().await?;
        let mut writer = self.writer(opening, &rows.schema).await?;
        let refusals = self.write(&mut writer, rows, unwritten.into_iter()).await?;
        drop(writer);

        let mut refused_ids = Vec::new();
        let mut written_ids = Vec::new();
        for (row, id) in ids.into_iter().enumerate() {
            let is_refused = refusals.binary_search_by_key(&row, |refusal| refusal.row).is_ok();
            if is_refused { refused_ids.push(id) } else { written_ids.push(id) }
        }
        books.release_resent(&refused_ids).await?;
        books.forget_refusals(&written_ids).await?;
        self.db.execute("COMMIT").await?;
        Ok(with_pointer_to_copies(refusals))
    }
}
