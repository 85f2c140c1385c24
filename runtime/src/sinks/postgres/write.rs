//! Puts rows into a table with COPY, and finds the rows that the database refuses.
//!
//! While a chunk of rows is written, an empty savepoint is open. A try that works replaces it with a new one, and a
//! try that is refused rolls back to it.

use std::collections::HashMap;

use anyhow::Result;
use arrow::array::RecordBatch;
use futures::future::join;
use tokio_postgres::types::Type;

use super::chunk_size::ChunkSizer;
use super::connection::{Connection, Parameter, PreparedCopy, await_all, await_both};
use super::encode::{TextValue, copy_line};
use super::target::{TargetColumn, TargetTable};
use crate::sinks::Refusal;

/// Gold is copied to this table, and then upserted from it.
const STAGING_TABLE: &str = "pg_temp.edgehost_stage";
const KEEP_TRY: &str = "RELEASE edgehost; SAVEPOINT edgehost";
const UNDO_TRY: &str = "ROLLBACK TO edgehost";
/// A refused COPY of more rows than this is halved. Fewer rows are inserted one by one, all in one round trip.
const MAX_SINGLE_INSERTS: usize = 256;
/// An error whose SQLSTATE begins with one of these is about a row, and not about the table or the server.
const ROW_ERROR_CODES: [&str; 5] = [
    "22",    // The data is bad.
    "23",    // A constraint is broken, or a partition is missing.
    "44",    // A view's check fails.
    "54000", // An index entry is too large.
    "P0001", // A trigger has raised an exception.
];

/// The server's message, if an error is about a row.
fn refusal_reason(error: &anyhow::Error) -> Option<String> {
    let error = error.downcast_ref::<tokio_postgres::Error>()?.as_db_error()?;
    let sqlstate = error.code().code();
    let is_about_a_row = ROW_ERROR_CODES.iter().any(|prefix| sqlstate.starts_with(prefix));
    is_about_a_row.then(|| error.message().to_owned())
}

/// The statements that write to a table.
impl TargetTable {
    fn upsert_key(&self) -> impl Iterator<Item = &TargetColumn> {
        self.columns.iter().filter(|column| column.is_upsert_key)
    }

    fn is_upserted(&self) -> bool {
        self.upsert_key().next().is_some()
    }

    fn column_list(&self) -> String {
        let names: Vec<&str> = self.columns.iter().map(|column| column.quoted_name.as_str()).collect();
        names.join(", ")
    }

    /// The table that COPY and INSERT write to, with its columns in brackets.
    fn input_table(&self) -> String {
        let table = if self.is_upserted() { STAGING_TABLE.to_owned() } else { self.name.sql() };
        format!("{table} ({})", self.column_list())
    }

    pub fn copy_sql(&self) -> String {
        format!("COPY {} FROM STDIN", self.input_table())
    }

    fn insert_sql(&self) -> String {
        let parameters: Vec<_> = (1..=self.columns.len()).map(|number| format!("${number}")).collect();
        format!("INSERT INTO {} VALUES ({})", self.input_table(), parameters.join(", "))
    }

    /// Moves the staged rows into the table. This needs no unique index, and takes a null for a key like any other.
    fn upsert_sql(&self, batch: &RecordBatch) -> String {
        let mut comparisons = Vec::new();
        for TargetColumn { quoted_name, batch_index, .. } in self.upsert_key() {
            let has_nulls = batch.column(*batch_index).null_count() > 0;
            let operator = if has_nulls { "IS NOT DISTINCT FROM" } else { "=" };
            comparisons.push(format!("t.{quoted_name} {operator} s.{quoted_name}"));
        }
        let same_key = comparisons.join(" AND ");
        let assignments: Vec<_> = self
            .columns
            .iter()
            .map(|TargetColumn { quoted_name, .. }| format!("{quoted_name} = s.{quoted_name}"))
            .collect();
        let assignments = assignments.join(", ");
        let table = self.name.sql();
        let columns = self.column_list();
        format!(
            "UPDATE {table} AS t SET {assignments} FROM {STAGING_TABLE} AS s WHERE {same_key}; \
             INSERT INTO {table} ({columns}) SELECT {columns} FROM {STAGING_TABLE} AS s \
             WHERE NOT EXISTS (SELECT FROM {table} AS t WHERE {same_key}); \
             DELETE FROM {STAGING_TABLE}"
        )
    }
}

/// A row as a line of COPY's data.
struct CopyLine {
    /// The row's index in its batch.
    row: usize,
    text: Vec<u8>,
}

/// Writes to one table within one transaction. Drop it before the commit, as it holds a [`PreparedCopy`].
pub struct TableWriter<'a> {
    db: &'a Connection,
    target: TargetTable,
    prepared_copy: Option<PreparedCopy>,
}

impl<'a> TableWriter<'a> {
    /// `prepared_copy` saves a round trip if it is the COPY that this target needs.
    pub fn new(db: &'a Connection, target: TargetTable, prepared_copy: Option<PreparedCopy>) -> Self {
        if target.is_upserted() {
            let select = format!("SELECT {} FROM {}", target.column_list(), target.name.sql());
            db.queue(format!("CREATE TEMP TABLE {STAGING_TABLE} ON COMMIT DROP AS {select} WITH NO DATA"));
        }
        Self { db, target, prepared_copy }
    }

    /// Writes the chosen rows of a batch. Returns the refusals, in order, of those that the database does not take.
    pub async fn write(
        &mut self,
        batch: &RecordBatch,
        rows: impl Iterator<Item = usize>,
        sizer: &mut ChunkSizer,
    ) -> Result<Vec<Refusal>> {
        let mut refusals = Vec::new();
        let mut chunk = Vec::new();
        let mut chunk_bytes = 0;
        for row in rows {
            let text = copy_line(self.target.columns.iter(), batch, row);
            if !chunk.is_empty() && chunk_bytes + text.len() > sizer.chunk_bytes() {
                refusals.extend(self.write_chunk(batch, &chunk, sizer).await?);
                chunk.clear();
                chunk_bytes = 0;
            }
            chunk_bytes += text.len();
            chunk.push(CopyLine { row, text });
        }
        if !chunk.is_empty() {
            refusals.extend(self.write_chunk(batch, &chunk, sizer).await?);
        }
        Ok(refusals)
    }

    async fn write_chunk(
        &mut self,
        batch: &RecordBatch,
        chunk: &[CopyLine],
        sizer: &mut ChunkSizer,
    ) -> Result<Vec<Refusal>> {
        let bytes = chunk.iter().map(|line| line.text.len()).sum();
        self.db.scale_timeout(sizer.chunks_in(bytes));
        self.db.queue("SAVEPOINT edgehost");
        let copy = self.db.prepare_copy(&self.target.copy_sql(), self.prepared_copy.take()).await?;

        let started_at = self.db.clock.instant();
        let written = match self.try_copy(&copy, batch, chunk).await {
            Ok(true) => {
                sizer.note_sent(bytes, self.db.clock.since(started_at), self.db.base_timeout);
                Ok(Vec::new())
            }
            Ok(false) => self.write_around_bad_rows(&copy, batch, chunk).await,
            Err(error) => Err(error),
        };
        if written.is_err() {
            sizer.note_failure(bytes);
        }
        let refusals = written?;
        self.db.queue("RELEASE edgehost");
        self.prepared_copy = Some(copy);
        Ok(refusals)
    }

    /// Writes what it can of a chunk that was refused as a whole. It halves the chunk until the groups are small, and
    /// inserts the rows of a small group that is refused one by one.
    async fn write_around_bad_rows(
        &self,
        copy: &PreparedCopy,
        batch: &RecordBatch,
        chunk: &[CopyLine],
    ) -> Result<Vec<Refusal>> {
        let mut refusals = Vec::new();
        // The groups that are still to be written. The next one is the last.
        let mut groups = vec![chunk];
        // COPY is not tried on lines that have just failed it, nor while the table refuses every row.
        let mut skip_copy = true;
        while let Some(lines) = groups.pop() {
            if !skip_copy && self.try_copy(copy, batch, lines).await? {
                continue;
            }
            if lines.len() > MAX_SINGLE_INSERTS {
                let (first_half, second_half) = lines.split_at(lines.len() / 2);
                groups.push(second_half);
                groups.push(first_half);
                if refusals.is_empty() {
                    skip_copy = false;
                }
            } else {
                let inserts = lines.iter().map(|line| self.try_insert(batch, line.row));
                let group_refusals: Vec<Refusal> = await_all(inserts).await?.into_iter().flatten().collect();
                skip_copy = group_refusals.len() == lines.len();
                refusals.extend(group_refusals);
            }
        }
        Ok(refusals)
    }

    /// Returns whether the database took the lines. If it did not, it has none of them.
    async fn try_copy(&self, copy: &PreparedCopy, batch: &RecordBatch, lines: &[CopyLine]) -> Result<bool> {
        let mut data = Vec::new();
        for line in self.last_line_of_each_key(batch, lines) {
            data.extend_from_slice(&line.text);
        }
        match self.db.copy(copy, data.into(), self.complete_try(batch)).await {
            Ok(()) => Ok(true),
            Err(error) if refusal_reason(&error).is_some() => {
                self.db.queue(UNDO_TRY);
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// Inserts one row, and returns its refusal, if any.
    ///
    /// It sends all of its requests at once, so that the next row need not wait for their answers.
    async fn try_insert(&self, batch: &RecordBatch, row: usize) -> Result<Option<Refusal>> {
        let values: Vec<_> = self.target.columns.iter().map(|column| TextValue::new(column, batch, row)).collect();
        let parameters: Vec<Parameter<'_>> = values.iter().map(|value| (value as _, Type::UNKNOWN)).collect();
        let sql = self.target.insert_sql();
        let insert = await_both(self.db.query(&sql, &parameters), self.complete_try(batch));
        // The rollback is sent in any case. After a try that worked, it has nothing to undo.
        let (inserted, undone) = join(insert, self.db.execute(UNDO_TRY)).await;
        let refusal = match inserted {
            Ok(_) => None,
            Err(error) => match refusal_reason(&error) {
                Some(why) => Some(Refusal { row, why }),
                None => return Err(error),
            },
        };
        undone?;
        Ok(refusal)
    }

    /// Sends the requests that follow the rows of a try: the upsert, if the table has one, and a new savepoint.
    async fn complete_try(&self, batch: &RecordBatch) -> Result<()> {
        if !self.target.is_upserted() {
            return self.db.execute(KEEP_TRY).await;
        }
        // The lock waits for any other upsert, such as a try that is still ending on the server.
        let lock = "SELECT pg_advisory_xact_lock(hashtext('edgehost'), hashtext($1))";
        let table = self.target.name.sql();
        let upsert = format!("{}; {KEEP_TRY}", self.target.upsert_sql(batch));
        await_both(self.db.query(lock, &[(&table, Type::TEXT)]), self.db.execute(&upsert)).await?;
        Ok(())
    }

    /// Leaves out each line that a later one would replace in an upsert. The rest stay in order.
    fn last_line_of_each_key<'l>(&self, batch: &RecordBatch, lines: &'l [CopyLine]) -> Vec<&'l CopyLine> {
        if !self.target.is_upserted() {
            return lines.iter().collect();
        }
        let mut by_key = HashMap::with_capacity(lines.len());
        for line in lines {
            by_key.insert(copy_line(self.target.upsert_key(), batch, line.row), line);
        }
        let mut last_lines: Vec<_> = by_key.into_values().collect();
        last_lines.sort_unstable_by_key(|line| line.row);
        last_lines
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::StringArray;

    use super::*;
    use crate::sinks::postgres::target::QualifiedName;
    use crate::sinks::testing::{rows, string};

    /// The table `air` with the columns `site` and `mean`.
    fn target(is_upserted_by_site: bool) -> TargetTable {
        let column = |batch_index, name: &str, is_upsert_key| TargetColumn {
            batch_index,
            quoted_name: name.to_owned(),
            is_bytea: false,
            is_upsert_key,
        };
        let columns = vec![column(0, "site", is_upserted_by_site), column(1, "mean", false)];
        TargetTable { name: QualifiedName::parse("air"), columns }
    }

    #[test]
    fn only_rows_for_an_upsert_go_to_the_staging_table() {
        assert_eq!(target(false).copy_sql(), r#"COPY "air" (site, mean) FROM STDIN"#);
        assert_eq!(target(false).insert_sql(), r#"INSERT INTO "air" (site, mean) VALUES ($1, $2)"#);
        assert_eq!(target(true).copy_sql(), "COPY pg_temp.edgehost_stage (site, mean) FROM STDIN");
    }

    #[test]
    fn an_upsert_matches_null_keys_only_if_the_batch_has_any() {
        let upsert_for = |site: Option<&str>| {
            let gold =
                rows("gold/hourly", vec![("site", Arc::new(StringArray::from(vec![site]))), ("mean", string("1"))]);
            target(true).upsert_sql(&gold.batch)
        };
        let expected = "UPDATE \"air\" AS t SET site = s.site, mean = s.mean \
                        FROM pg_temp.edgehost_stage AS s WHERE t.site = s.site; \
                        INSERT INTO \"air\" (site, mean) SELECT site, mean FROM pg_temp.edgehost_stage AS s \
                        WHERE NOT EXISTS (SELECT FROM \"air\" AS t WHERE t.site = s.site); \
                        DELETE FROM pg_temp.edgehost_stage";
        assert_eq!(upsert_for(Some("a")), expected);
        assert_eq!(upsert_for(None), expected.replace("t.site = s.site", "t.site IS NOT DISTINCT FROM s.site"));
    }
}
