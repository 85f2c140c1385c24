//! The tables beside a target that say what became of each row. They change in the same
//! transaction as the target, which is why no row doubles.
//!
//! | Table | Says |
//! |---|---|
//! | `edgehost_progress` | below which `_seq` every row of a log was either written or refused |
//! | `edgehost_refused` | which of those rows were refused, and have not been written since |
//! | `edgehost_resent` | which refused rows were written on a later try |
//!
//! A row's absence from `edgehost_refused` does not show that it was written: an operator may have
//! emptied that table, or led the route to another target. So `edgehost_resent` is needed too.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use tokio_postgres::types::Type;

use super::connection::{Connection, Parameter, all, both};
use super::pace::Pace;
use super::target::Name;
use crate::model::render;
use crate::model::table::TableName;
use crate::outbox::{Part, Rows};
use crate::sinks::Refusal;
use crate::sinks::row::Row;

const PROGRESS: &str = "edgehost_progress";
const PROGRESS_COLUMNS: &str = "target text, source text, log text, stream text, next_seq bigint NOT NULL, PRIMARY KEY (target, source, log, stream)";
pub const REFUSED: &str = "edgehost_refused";
const REFUSED_COLUMNS: &str = "target text, source text, id text, reason text, \"row\" text, \
                               refused_at timestamptz DEFAULT now(), PRIMARY KEY (target, source, id)";
const RESENT: &str = "edgehost_resent";
const RESENT_COLUMNS: &str =
    "target text, source text, id text, resent_at timestamptz DEFAULT now(), PRIMARY KEY (target, source, id)";

/// A gateway that crashes before it has noted a row's delivery sends it again when it next starts.
const RESENT_KEPT_FOR: &str = "90 days";
/// So that a request is no larger than the smallest piece of rows.
const IDS_PER_REQUEST: usize = 128;

/// The same JSON, which a database of any encoding can hold.
fn in_ascii(json: &str) -> String {
    let escaped = |unit: u16| {
        u8::try_from(unit)
            .ok()
            .filter(u8::is_ascii)
            .map_or_else(|| format!("\\u{unit:04x}"), |byte| char::from(byte).into())
    };
    json.encode_utf16().map(escaped).collect()
}

/// The records of one route.
pub struct Books<'a> {
    db: &'a Connection,
    target: &'a Name,
    source: String,
}

impl<'a> Books<'a> {
    pub fn new(db: &'a Connection, target: &'a Name, source: &TableName) -> Self {
        Self { db, target, source: source.to_string() }
    }

    fn sql_name(&self, table: &str) -> String {
        self.target.beside(table).sql()
    }

    /// `$1` is the target and `$2` the source. `more` are the parameters from `$3` on.
    async fn query(&self, sql: &str, more: &[Parameter<'_>]) -> Result<Vec<tokio_postgres::Row>> {
        let target = self.target.table();
        let route: [Parameter<'_>; 2] = [(&target, Type::TEXT), (&self.source, Type::TEXT)];
        self.db.query(sql, &[&route, more].concat()).await
    }

    /// Runs a query on some ids at a time, which are its `$3`.
    async fn query_ids(&self, sql: &str, ids: &[String]) -> Result<Vec<tokio_postgres::Row>> {
        let queries =
            ids.chunks(IDS_PER_REQUEST).map(|some| async move { self.query(sql, &[(&some, Type::TEXT_ARRAY)]).await });
        Ok(all(queries).await?.into_iter().flatten().collect())
    }

    pub async fn create_progress(&self) -> Result<()> {
        self.target.beside(PROGRESS).create(self.db, PROGRESS_COLUMNS).await.map(drop)
    }

    /// Returns the first `_seq` of a part's log that the table lacks. The progress row stays locked,
    /// so a try that is still ending on the server is waited for.
    pub async fn claim_progress(&self, part: &Part) -> Result<u64> {
        let claim = format!(
            "INSERT INTO {} AS p VALUES ($1, $2, $3, $4, 0) \
             ON CONFLICT (target, source, log, stream) DO UPDATE SET next_seq = p.next_seq RETURNING next_seq",
            self.sql_name(PROGRESS)
        );
        let claimed = self.query(&claim, &[(&part.log.to_string(), Type::TEXT), (&part.stream, Type::TEXT)]).await?;
        let next_seq: i64 = claimed.first().context("cannot claim the progress row")?.try_get(0)?;
        Ok(next_seq as u64)
    }

    pub async fn advance_progress(&self, part: &Part) -> Result<()> {
        let advance = format!(
            "UPDATE {} SET next_seq = greatest(next_seq, $5) WHERE (target, source, log, stream) = ($1, $2, $3, $4)",
            self.sql_name(PROGRESS)
        );
        let log = part.log.to_string();
        let end = part.seqs.end as i64;
        self.query(&advance, &[(&log, Type::TEXT), (&part.stream, Type::TEXT), (&end, Type::INT8)]).await.map(drop)
    }

    pub async fn note_refusals(&self, rows: &Rows, refusals: &[Refusal], pace: &Pace) -> Result<()> {
        if refusals.is_empty() {
            return Ok(());
        }
        self.target.beside(REFUSED).create(self.db, REFUSED_COLUMNS).await?;
        let json_of = |refusal: &Refusal| {
            let mut json = Vec::new();
            render::json_row(&rows.batch, refusal.row, &mut json);
            in_ascii(&String::from_utf8_lossy(&json))
        };
        let insert =
            format!("INSERT INTO {} VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", self.sql_name(REFUSED));
        let insert = insert.as_str();
        for some in refusals.chunks(1024) {
            let jsons: Vec<String> = some.iter().map(json_of).collect();
            self.db.stretch_limit(pace.pieces_in(jsons.iter().map(String::len).max().unwrap_or_default()));
            let inserts = some.iter().zip(&jsons).map(|(refusal, json)| async move {
                let id = Row { table: &rows.table, batch: &rows.batch, at: refusal.row }.id();
                self.query(insert, &[(&id, Type::TEXT), (&refusal.why, Type::TEXT), (json, Type::TEXT)]).await
            });
            all(inserts).await?;
        }
        Ok(())
    }

    pub async fn has_refusals(&self) -> Result<bool> {
        if !self.target.beside(REFUSED).exists(self.db).await? {
            return Ok(false);
        }
        let any = format!("SELECT FROM {} WHERE (target, source) = ($1, $2) LIMIT 1", self.sql_name(REFUSED));
        Ok(!self.query(&any, &[]).await?.is_empty())
    }

    /// Those of the rows with these ids that are noted as refused. `edgehost_refused` must exist.
    pub async fn refusals_among(&self, ids: &[String]) -> Result<Vec<Refusal>> {
        let select = format!(
            "SELECT id, coalesce(reason, '') FROM {} WHERE (target, source) = ($1, $2) AND id = ANY($3)",
            self.sql_name(REFUSED)
        );
        let found = self.query_ids(&select, ids).await?;
        let reasons: HashMap<&str, &str> = found.iter().map(|it| (it.get(0), it.get(1))).collect();
        let refusal = |(row, id): (usize, &String)| Some(Refusal { row, why: reasons.get(id.as_str())?.to_string() });
        Ok(ids.iter().enumerate().filter_map(refusal).collect())
    }

    /// Notes these ids as written, and returns those that were not yet. It waits for any other try at them.
    pub async fn claim_resent(&self, ids: &[String]) -> Result<HashSet<String>> {
        self.target.beside(RESENT).create(self.db, RESENT_COLUMNS).await?;
        let claim = format!(
            "INSERT INTO {} SELECT $1, $2, unnest($3) ON CONFLICT DO NOTHING RETURNING id",
            self.sql_name(RESENT)
        );
        Ok(self.query_ids(&claim, ids).await?.iter().map(|it| it.get(0)).collect())
    }

    /// Takes back [`Self::claim_resent`], for rows that were refused again.
    pub async fn release_resent(&self, ids: &[String]) -> Result<()> {
        self.delete(RESENT, ids).await
    }

    /// For refused rows that have now been written.
    pub async fn forget_refusals(&self, ids: &[String]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let expire = format!(
            "DELETE FROM {} WHERE (target, source) = ($1, $2) AND resent_at < now() - interval '{RESENT_KEPT_FOR}'",
            self.sql_name(RESENT)
        );
        let refused = self.target.beside(REFUSED);
        let (_, has_table) = both(self.query(&expire, &[]), refused.exists(self.db)).await?;
        if has_table { self.delete(REFUSED, ids).await } else { Ok(()) }
    }

    async fn delete(&self, table: &str, ids: &[String]) -> Result<()> {
        let delete = format!("DELETE FROM {} WHERE (target, source) = ($1, $2) AND id = ANY($3)", self.sql_name(table));
        self.query_ids(&delete, ids).await.map(drop)
    }
}
