//! Puts rows into a table with COPY. Its text form lets the server read each value as whatever
//! type the column has.

use std::collections::HashMap;
use std::pin::pin;

use anyhow::Result;
use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use bytes::Bytes;
use futures::{FutureExt, SinkExt};
use tokio_postgres::Transaction;

use super::in_time;
use super::target::{Filled, Target};
use crate::model::text;

const STAGE: &str = "pg_temp.edgehost_stage";

/// Bad data, a broken constraint, a view's check, an index entry that is too large, a trigger's exception.
fn is_about_a_row(error: &tokio_postgres::Error) -> bool {
    error.code().is_some_and(|state| ["22", "23", "44", "54000", "P0001"].iter().any(|it| state.code().starts_with(it)))
}

fn write_cell(column: &dyn Array, row: usize, is_bytes: bool, out: &mut Vec<u8>) {
    if is_bytes && column.data_type() == &DataType::Binary && column.is_valid(row) {
        out.extend(br"\\x");
        return out.extend(text::hex(column.as_binary::<i32>().value(row)).bytes());
    }
    let Some(cell) = text::cell(column, row) else { return out.extend(br"\N") };
    // An integer column takes 3, but not 3.0.
    let cell = cell.strip_suffix(".0").filter(|_| column.data_type() == &DataType::Float64).unwrap_or(&cell);
    for byte in cell.bytes() {
        match byte {
            b'\\' if is_bytes => out.extend(br"\\\\"),
            b'\\' => out.extend(br"\\"),
            b'\t' => out.extend(br"\t"),
            b'\n' => out.extend(br"\n"),
            b'\r' => out.extend(br"\r"),
            _ => out.push(byte),
        }
    }
}

fn line<'a>(columns: impl Iterator<Item = &'a Filled>, batch: &RecordBatch, row: usize, out: &mut Vec<u8>) {
    for (at, column) in columns.enumerate() {
        out.extend((at > 0).then_some(b'\t'));
        write_cell(batch.column(column.source), row, column.is_bytes, out);
    }
    out.push(b'\n');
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

    /// Waits for any other upsert, such as a try that is still ending on the server. Once in a transaction.
    async fn stage(&self, db: &Transaction<'_>) -> Result<(), tokio_postgres::Error> {
        let (names, table) = (self.names(), self.name.sql());
        db.execute("SELECT pg_advisory_xact_lock(hashtext('edgehost'), hashtext($1))", &[&table]).await?;
        db.batch_execute(&format!(
            "CREATE TEMP TABLE {STAGE} ON COMMIT DROP AS SELECT {names} FROM {table} WITH NO DATA"
        ))
        .await
    }

    /// Of rows that would replace each other, only the last.
    fn latest(&self, batch: &RecordBatch, rows: &[usize]) -> Vec<usize> {
        let by_identity = rows.iter().map(|row| {
            let mut key = Vec::new();
            line(self.identity(), batch, *row, &mut key);
            (key, *row)
        });
        let mut latest: Vec<usize> = by_identity.collect::<HashMap<_, _>>().into_values().collect();
        latest.sort_unstable();
        latest
    }

    /// It needs no unique index, and takes a null key for a key like any other.
    fn upsert(&self, batch: &RecordBatch, names: &str) -> String {
        let same = self.identity().map(|Filled { sql, source, .. }| {
            let operator = if batch.column(*source).null_count() > 0 { "IS NOT DISTINCT FROM" } else { "=" };
            format!("t.{sql} {operator} s.{sql}")
        });
        let (table, same) = (self.name.sql(), same.collect::<Vec<_>>().join(" AND "));
        let changes: Vec<_> = self.columns.iter().map(|Filled { sql, .. }| format!("{sql} = s.{sql}")).collect();
        format!(
            "UPDATE {table} AS t SET {} FROM {STAGE} AS s WHERE {same}; \
             INSERT INTO {table} ({names}) SELECT {names} FROM {STAGE} AS s WHERE NOT EXISTS (SELECT FROM {table} AS t WHERE {same}); \
             DELETE FROM {STAGE}",
            changes.join(", ")
        )
    }

    async fn copy(
        &self,
        db: &Transaction<'_>,
        batch: &RecordBatch,
        rows: &[usize],
    ) -> Result<(), tokio_postgres::Error> {
        let (names, mut table, mut rows, is_upsert) =
            (self.names(), self.name.sql(), rows.to_vec(), self.is_upserted());
        if is_upsert {
            (table, rows) = (STAGE.to_owned(), self.latest(batch, &rows));
        }
        let mut data = Vec::new();
        rows.iter().for_each(|row| line(self.columns.iter(), batch, *row, &mut data));
        let mut copy = pin!(db.copy_in(&format!("COPY {table} ({names}) FROM STDIN")).await?);
        copy.send(Bytes::from(data)).await?;
        copy.finish().await?;
        if is_upsert { db.batch_execute(&self.upsert(batch, &names)).await } else { Ok(()) }
    }

    /// Writes all rows but those that the database refuses, which it finds by halving and returns with the reason.
    pub async fn write(&self, db: &Transaction<'_>, batch: &RecordBatch) -> Result<Vec<(usize, String)>> {
        let (all, mut refused) = ((0..batch.num_rows()).collect::<Vec<_>>(), Vec::new());
        let mut groups = vec![&all[..]];
        if self.is_upserted() {
            in_time(self.stage(db)).await?;
        }
        while let Some(rows) = groups.pop() {
            in_time(db.batch_execute("SAVEPOINT edgehost")).await?;
            match in_time(self.copy(db, batch, rows).map(anyhow::Ok)).await? {
                Ok(()) => {}
                Err(error) if is_about_a_row(&error) => {
                    in_time(db.batch_execute("ROLLBACK TO edgehost")).await?;
                    match rows.split_at(rows.len() / 2) {
                        ([], [row]) => {
                            refused.push((*row, error.as_db_error().map(|it| it.message().into()).unwrap_or_default()))
                        }
                        (first, second) => groups.extend([second, first]),
                    }
                }
                Err(error) => return Err(error.into()),
            }
            in_time(db.batch_execute("RELEASE edgehost")).await?;
        }
        Ok(refused)
    }
}
