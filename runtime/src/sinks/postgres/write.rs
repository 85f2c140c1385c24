//! Puts rows into a table with COPY, and finds the rows that the database refuses.
//!
//! While a piece is written, an empty savepoint is open. A try that works replaces it with a new
//! one, and a try that is refused rolls back to it.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;
use arrow::array::RecordBatch;
use futures::future::join;
use tokio_postgres::types::Type;

use super::connection::{Connection, Parameter, PreparedCopy, all, both};
use super::encode::{self, Value};
use super::pace::Pace;
use super::target::{Filled, Target};
use crate::sinks::Refusal;

/// Gold is copied here, and then upserted.
const STAGE: &str = "pg_temp.edgehost_stage";
const KEEP_TRY: &str = "RELEASE edgehost; SAVEPOINT edgehost";
const UNDO_TRY: &str = "ROLLBACK TO edgehost";
/// A refused COPY of more rows is halved. Fewer are inserted one by one, all in one round trip.
const MOST_SINGLE_ROWS: usize = 256;

/// The server's message, if an error is about a row: bad data, a broken constraint, a missing
/// partition, a view's check, an index entry that is too large, or a trigger's exception.
fn reason_of_refusal(error: &anyhow::Error) -> Option<String> {
    let error = error.downcast_ref::<tokio_postgres::Error>()?.as_db_error()?;
    let is_about_a_row = ["22", "23", "44", "54000", "P0001"].iter().any(|it| error.code().code().starts_with(it));
    is_about_a_row.then(|| error.message().to_owned())
}

impl Target {
    fn identity(&self) -> impl Iterator<Item = &Filled> {
        self.columns.iter().filter(|column| column.is_identity)
    }

    fn is_upserted(&self) -> bool {
        self.identity().next().is_some()
    }

    fn names(&self) -> String {
        self.columns.iter().map(|column| column.sql.as_str()).collect::<Vec<_>>().join(", ")
    }

    /// The table that rows are sent to, with its columns.
    fn inlet(&self) -> String {
        let table = if self.is_upserted() { STAGE.to_owned() } else { self.name.sql() };
        format!("{table} ({})", self.names())
    }

    pub fn copy_sql(&self) -> String {
        format!("COPY {} FROM STDIN", self.inlet())
    }

    fn insert_sql(&self) -> String {
        let parameters: Vec<_> = (1..=self.columns.len()).map(|number| format!("${number}")).collect();
        format!("INSERT INTO {} VALUES ({})", self.inlet(), parameters.join(", "))
    }

    /// It needs no unique index, and takes a null key for a key like any other.
    fn upsert_sql(&self, batch: &RecordBatch) -> String {
        let same = self.identity().map(|Filled { sql, source, .. }| {
            let operator = if batch.column(*source).null_count() > 0 { "IS NOT DISTINCT FROM" } else { "=" };
            format!("t.{sql} {operator} s.{sql}")
        });
        let same = same.collect::<Vec<_>>().join(" AND ");
        let table = self.name.sql();
        let names = self.names();
        let changes: Vec<_> = self.columns.iter().map(|Filled { sql, .. }| format!("{sql} = s.{sql}")).collect();
        format!(
            "UPDATE {table} AS t SET {} FROM {STAGE} AS s WHERE {same}; \
             INSERT INTO {table} ({names}) SELECT {names} FROM {STAGE} AS s WHERE NOT EXISTS (SELECT FROM {table} AS t WHERE {same}); \
             DELETE FROM {STAGE}",
            changes.join(", ")
        )
    }
}

/// A row, by its index in the batch, as a line of COPY's data.
struct Line {
    row: usize,
    text: Vec<u8>,
}

/// Writes to one table within one transaction.
pub struct Writer<'a> {
    db: &'a Connection,
    target: Target,
    copy: Option<PreparedCopy>,
}

impl<'a> Writer<'a> {
    /// `guess` saves a round trip if it is the COPY that this target needs.
    pub fn new(db: &'a Connection, target: Target, guess: Option<PreparedCopy>) -> Self {
        if target.is_upserted() {
            let columns = format!("SELECT {} FROM {}", target.names(), target.name.sql());
            db.queue(format!("CREATE TEMP TABLE {STAGE} ON COMMIT DROP AS {columns} WITH NO DATA"));
        }
        Self { db, target, copy: guess }
    }

    /// Writes the chosen rows of a batch, but for those that the database refuses, which it returns in order.
    pub async fn write(
        &mut self,
        batch: &RecordBatch,
        rows: impl Iterator<Item = usize>,
        pace: &mut Pace,
    ) -> Result<Vec<Refusal>> {
        let mut refusals = Vec::new();
        let mut piece = Vec::new();
        let mut piece_bytes = 0;
        for row in rows {
            let text = encode::line(self.target.columns.iter(), batch, row);
            if !piece.is_empty() && piece_bytes + text.len() > pace.piece_bytes() {
                refusals.extend(self.write_piece(batch, &piece, pace).await?);
                piece.clear();
                piece_bytes = 0;
            }
            piece_bytes += text.len();
            piece.push(Line { row, text });
        }
        if !piece.is_empty() {
            refusals.extend(self.write_piece(batch, &piece, pace).await?);
        }
        Ok(refusals)
    }

    async fn write_piece(&mut self, batch: &RecordBatch, piece: &[Line], pace: &mut Pace) -> Result<Vec<Refusal>> {
        let bytes = piece.iter().map(|line| line.text.len()).sum();
        self.db.stretch_limit(pace.pieces_in(bytes));
        self.db.queue("SAVEPOINT edgehost");
        let copy = self.db.prepare_copy(&self.target.copy_sql(), self.copy.take()).await?;

        let started = Instant::now();
        let refusals = if self.try_copy(&copy, batch, piece).await.inspect_err(|_| pace.failed(bytes))? {
            pace.sent(bytes, started.elapsed(), self.db.timeout);
            Vec::new()
        } else {
            self.sift(&copy, batch, piece).await.inspect_err(|_| pace.failed(bytes))?
        };
        self.db.queue("RELEASE edgehost");
        self.copy = Some(copy);
        Ok(refusals)
    }

    /// Writes what it can of a piece that was refused as a whole.
    async fn sift(&self, copy: &PreparedCopy, batch: &RecordBatch, piece: &[Line]) -> Result<Vec<Refusal>> {
        let mut refusals = Vec::new();
        let mut groups = vec![piece];
        // COPY is not tried on lines that have just failed it, nor while the table refuses every row.
        let mut is_copy_hopeless = true;
        while let Some(lines) = groups.pop() {
            if !is_copy_hopeless && self.try_copy(copy, batch, lines).await? {
                continue;
            }
            if lines.len() > MOST_SINGLE_ROWS {
                let (first, second) = lines.split_at(lines.len() / 2);
                groups.extend([second, first]);
                is_copy_hopeless &= !refusals.is_empty();
            } else {
                let outcomes = all(lines.iter().map(|line| self.try_insert(batch, line.row))).await?;
                is_copy_hopeless = outcomes.iter().all(Option::is_some);
                refusals.extend(outcomes.into_iter().flatten());
            }
        }
        Ok(refusals)
    }

    /// Returns whether the database took the lines. If not, it has none of them.
    async fn try_copy(&self, copy: &PreparedCopy, batch: &RecordBatch, lines: &[Line]) -> Result<bool> {
        let mut data = Vec::new();
        for line in self.latest(batch, lines) {
            data.extend_from_slice(&line.text);
        }
        match self.db.copy(copy, data.into(), self.complete_try(batch)).await {
            Ok(()) => Ok(true),
            Err(error) if reason_of_refusal(&error).is_some() => {
                self.db.queue(UNDO_TRY);
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// Sends all its requests at once, so that the next row need not wait for their answers.
    async fn try_insert(&self, batch: &RecordBatch, row: usize) -> Result<Option<Refusal>> {
        let values: Vec<_> = self.target.columns.iter().map(|column| Value::of(column, batch, row)).collect();
        let parameters: Vec<Parameter<'_>> = values.iter().map(|value| (value as _, Type::UNKNOWN)).collect();
        let sql = self.target.insert_sql();
        let insert = both(self.db.query(&sql, &parameters), self.complete_try(batch));
        // After a try that worked, there is nothing to undo.
        let (inserted, undone) = join(insert, self.db.execute(UNDO_TRY)).await;
        let refusal = match inserted {
            Ok(_) => None,
            Err(error) => Some(Refusal { row, why: reason_of_refusal(&error).ok_or(error)? }),
        };
        undone.map(|()| refusal)
    }

    /// Follows the rows that were just sent.
    async fn complete_try(&self, batch: &RecordBatch) -> Result<()> {
        if !self.target.is_upserted() {
            return self.db.execute(KEEP_TRY).await;
        }
        // The lock waits for any other upsert, such as a try that is still ending on the server.
        let lock = "SELECT pg_advisory_xact_lock(hashtext('edgehost'), hashtext($1))";
        let table = self.target.name.sql();
        let upsert = format!("{}; {KEEP_TRY}", self.target.upsert_sql(batch));
        both(self.db.query(lock, &[(&table, Type::TEXT)]), self.db.execute(&upsert)).await.map(drop)
    }

    /// Of lines that would replace each other, only the last.
    fn latest<'l>(&self, batch: &RecordBatch, lines: &'l [Line]) -> Vec<&'l Line> {
        if !self.target.is_upserted() {
            return lines.iter().collect();
        }
        let by_identity = lines.iter().map(|line| (encode::line(self.target.identity(), batch, line.row), line));
        let mut latest: Vec<_> = by_identity.collect::<HashMap<_, _>>().into_values().collect();
        latest.sort_unstable_by_key(|line| line.row);
        latest
    }
}
