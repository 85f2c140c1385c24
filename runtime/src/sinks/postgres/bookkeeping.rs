//! The tables beside a target that say what became of each row. They change in the same
//! transaction as the target, which is why no row is written twice.
//!
//! | Table | Says |
//! |---|---|
//! | `edgehost_progress` | below which `_seq` every row of a log was either written or refused |
//! | `edgehost_refused` | which of those rows were refused, and have not been written since |
//! | `edgehost_resent` | which refused rows were written on a later try |
//!
//! A row's absence from `edgehost_refused` does not show that it was written: an operator may have
//! emptied that table, or pointed the route at another target. So `edgehost_resent` is needed too.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use tokio_postgres::types::Type;

use super::chunk_size::ChunkSizer;
use super::connection::{Connection, Parameter, await_all, await_both};
use super::target::QualifiedName;
use crate::model::render;
use crate::model::table::TableName;
use crate::outbox::{Rows, TablePart};
use crate::sinks::Refusal;
use crate::sinks::row::Row;

const PROGRESS_TABLE: &str = "edgehost_progress";
const PROGRESS_COLUMNS: &str = "target text, source text, log text, stream text, next_seq bigint NOT NULL, \
                                PRIMARY KEY (target, source, log, stream)";
pub const REFUSED_TABLE: &str = "edgehost_refused";
const REFUSED_COLUMNS: &str = "target text, source text, id text, reason text, \"row\" text, \
                               refused_at timestamptz DEFAULT now(), PRIMARY KEY (target, source, id)";
const RESENT_TABLE: &str = "edgehost_resent";
const RESENT_COLUMNS: &str =
    "target text, source text, id text, resent_at timestamptz DEFAULT now(), PRIMARY KEY (target, source, id)";

/// How long `edgehost_resent` remembers a row. A gateway that crashes before it has noted the row's delivery sends
/// it again when it next starts.
const RESENT_KEPT_FOR: &str = "90 days";
/// With this many ids, a request is no larger than the smallest chunk of rows.
const IDS_PER_REQUEST: usize = 128;
const REFUSALS_PER_ROUND_TRIP: usize = 1024;

/// A row as JSON that has only ASCII characters, which a database of any encoding can hold.
fn ascii_json(row: Row<'_>) -> String {
    let mut json = Vec::new();
    render::json_row(row.batch, row.index, &mut json);
    let mut ascii = String::with_capacity(json.len());
    for unit in String::from_utf8_lossy(&json).encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => ascii.push(char::from(byte)),
            _ => ascii.push_str(&format!("\\u{unit:04x}")),
        }
    }
    ascii
}

/// Reads and writes one route's rows in those tables.
pub struct Bookkeeping<'a> {
    db: &'a Connection,
    target: &'a QualifiedName,
    /// The gateway's table that the route sends, such as `silver/air`.
    source: String,
}

impl<'a> Bookkeeping<'a> {
    pub fn new(db: &'a Connection, target: &'a QualifiedName, source: &TableName) -> Self {
        Self { db, target, source: source.to_string() }
    }

    fn sql_name(&self, table: &str) -> String {
        self.target.sibling(table).sql()
    }

    /// Runs a query in which `$1` is the target and `$2` the source. `more` are the parameters from `$3` on.
    async fn query(&self, sql: &str, more: &[Parameter<'_>]) -> Result<Vec<tokio_postgres::Row>> {
        let target = self.target.table();
        let route: [Parameter<'_>; 2] = [(&target, Type::TEXT), (&self.source, Type::TEXT)];
        self.db.query(sql, &[&route, more].concat()).await
    }

    /// Runs a query for a few of the ids at a time, which are its `$3`. Returns the rows of all the results.
    async fn query_ids(&self, sql: &str, ids: &[String]) -> Result<Vec<tokio_postgres::Row>> {
        let groups = ids.chunks(IDS_PER_REQUEST);
        let queries = groups.map(|group| async move { self.query(sql, &[(&group, Type::TEXT_ARRAY)]).await });
        Ok(await_all(queries).await?.into_iter().flatten().collect())
    }

    pub async fn create_progress_table(&self) -> Result<()> {
        self.target.sibling(PROGRESS_TABLE).create_if_missing(self.db, PROGRESS_COLUMNS).await?;
        Ok(())
    }

    /// Returns the first `_seq` of a part's log that the table lacks. The progress row stays locked,
    /// so a try that is still ending on the server is waited for.
    pub async fn claim_progress(&self, part: &TablePart) -> Result<u64> {
        let claim = format!(
            "INSERT INTO {} AS p VALUES ($1, $2, $3, $4, 0) \
             ON CONFLICT (target, source, log, stream) DO UPDATE SET next_seq = p.next_seq RETURNING next_seq",
            self.sql_name(PROGRESS_TABLE)
        );
        let claimed = self.query(&claim, &[(&part.log.to_string(), Type::TEXT), (&part.stream, Type::TEXT)]).await?;
        let next_seq: i64 = claimed.first().context("cannot claim the progress row")?.try_get(0)?;
        Ok(next_seq as u64)
    }

    /// Notes that every row of a part is written or refused.
    pub async fn advance_progress(&self, part: &TablePart) -> Result<()> {
        let advance = format!(
            "UPDATE {} SET next_seq = greatest(next_seq, $5) WHERE (target, source, log, stream) = ($1, $2, $3, $4)",
            self.sql_name(PROGRESS_TABLE)
        );
        let log = part.log.to_string();
        let end = part.seqs.end as i64;
        self.query(&advance, &[(&log, Type::TEXT), (&part.stream, Type::TEXT), (&end, Type::INT8)]).await?;
        Ok(())
    }

    /// Keeps a copy of each refused row, with its reason, in `edgehost_refused`.
    pub async fn note_refusals(&self, rows: &Rows, refusals: &[Refusal], sizer: &ChunkSizer) -> Result<()> {
        if refusals.is_empty() {
            return Ok(());
        }
        self.target.sibling(REFUSED_TABLE).create_if_missing(self.db, REFUSED_COLUMNS).await?;
        let table = self.sql_name(REFUSED_TABLE);
        let insert = &format!("INSERT INTO {table} VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING");
        for group in refusals.chunks(REFUSALS_PER_ROUND_TRIP) {
            let copies: Vec<String> = group.iter().map(|refusal| ascii_json(Row::new(rows, refusal.row))).collect();
            let largest_bytes = copies.iter().map(String::len).max().unwrap_or_default();
            self.db.scale_timeout(sizer.chunks_in(largest_bytes));
            let inserts = group.iter().zip(&copies).map(|(refusal, copy)| async move {
                let id = Row::new(rows, refusal.row).id();
                self.query(insert, &[(&id, Type::TEXT), (&refusal.why, Type::TEXT), (copy, Type::TEXT)]).await
            });
            await_all(inserts).await?;
        }
        Ok(())
    }

    /// Whether any row of this route is noted as refused.
    pub async fn has_refusals(&self) -> Result<bool> {
        if !self.target.sibling(REFUSED_TABLE).exists(self.db).await? {
            return Ok(false);
        }
        let any = format!("SELECT FROM {} WHERE (target, source) = ($1, $2) LIMIT 1", self.sql_name(REFUSED_TABLE));
        Ok(!self.query(&any, &[]).await?.is_empty())
    }

    /// The noted refusals of the rows with these ids. A refusal's `row` is the index of its id.
    ///
    /// `edgehost_refused` must exist.
    pub async fn refusals_among(&self, ids: &[String]) -> Result<Vec<Refusal>> {
        let select = format!(
            "SELECT id, coalesce(reason, '') FROM {} WHERE (target, source) = ($1, $2) AND id = ANY($3)",
            self.sql_name(REFUSED_TABLE)
        );
        let found = self.query_ids(&select, ids).await?;
        let reasons_by_id: HashMap<&str, &str> = found.iter().map(|row| (row.get(0), row.get(1))).collect();
        let mut refusals = Vec::new();
        for (row, id) in ids.iter().enumerate() {
            if let Some(&reason) = reasons_by_id.get(id.as_str()) {
                refusals.push(Refusal { row, why: reason.to_owned() });
            }
        }
        Ok(refusals)
    }

    /// Notes these ids as written, and returns those that were not noted so before.
    ///
    /// It waits for any other transaction that has claimed them.
    pub async fn claim_resent(&self, ids: &[String]) -> Result<HashSet<String>> {
        self.target.sibling(RESENT_TABLE).create_if_missing(self.db, RESENT_COLUMNS).await?;
        let claim = format!(
            "INSERT INTO {} SELECT $1, $2, unnest($3) ON CONFLICT DO NOTHING RETURNING id",
            self.sql_name(RESENT_TABLE)
        );
        let claimed = self.query_ids(&claim, ids).await?;
        Ok(claimed.iter().map(|row| row.get(0)).collect())
    }

    /// Takes back [`Self::claim_resent`], for rows that were refused again.
    pub async fn release_resent(&self, ids: &[String]) -> Result<()> {
        self.delete(RESENT_TABLE, ids).await
    }

    /// Takes rows that have now been written out of `edgehost_refused`, and expires old rows of `edgehost_resent`.
    pub async fn forget_refusals(&self, ids: &[String]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let expire = format!(
            "DELETE FROM {} WHERE (target, source) = ($1, $2) AND resent_at < now() - interval '{RESENT_KEPT_FOR}'",
            self.sql_name(RESENT_TABLE)
        );
        let refused = self.target.sibling(REFUSED_TABLE);
        let (_, has_table) = await_both(self.query(&expire, &[]), refused.exists(self.db)).await?;
        if has_table {
            self.delete(REFUSED_TABLE, ids).await?;
        }
        Ok(())
    }

    async fn delete(&self, table: &str, ids: &[String]) -> Result<()> {
        let delete = format!("DELETE FROM {} WHERE (target, source) = ($1, $2) AND id = ANY($3)", self.sql_name(table));
        self.query_ids(&delete, ids).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sinks::testing::{rows, string};

    #[test]
    fn the_copy_of_a_refused_row_is_ascii() {
        let rows = rows("silver/air", vec![("site", string("Zürich €😀"))]);
        assert_eq!(ascii_json(Row::new(&rows, 0)), r#"{"site":"Z\u00fcrich \u20ac\ud83d\ude00"}"#);
    }
}
