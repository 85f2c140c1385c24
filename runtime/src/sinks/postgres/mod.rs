//! The PostgreSQL sink. Nothing doubles in it.
//!
//! Gold is upserted as it is made. Other tables are appended a checkpoint at a time, in the same
//! transaction as their row in `edgehost_progress`, which says what a second try must leave out.

mod config;
mod target;
mod write;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use async_trait::async_trait;
use tokio::task::JoinHandle;
use tokio_postgres::{Client, Transaction};

pub use config::PostgresConfig;
use target::{Name, Target};

use super::row::Row;
use super::{Answer, Refusal, Sink, Undelivered};
use crate::model::table::{GATEWAY, TableName, WINDOW_END, WINDOW_START};
use crate::model::text;
use crate::outbox::{Checkpoint, Part, Rows, parquet};
use crate::pipeline::rows_of;
use crate::support::describe;
use crate::support::health::Health;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For each request, so a lock or a frozen server is reported.
const STEP_TIMEOUT: Duration = Duration::from_secs(60);

const PROGRESS: (&str, &str) = (
    "edgehost_progress",
    "target text, source text, log text, stream text, next_seq bigint NOT NULL, PRIMARY KEY (target, source, log, stream)",
);
const REFUSED: (&str, &str) = (
    "edgehost_refused",
    "target text, source text, id text, reason text, \"row\" text, refused_at timestamptz DEFAULT now(), PRIMARY KEY (target, source, id)",
);

/// Dropping it closes the socket, and so ends any transaction.
struct Connection(Client, JoinHandle<()>);

impl Drop for Connection {
    fn drop(&mut self) {
        self.1.abort();
    }
}

pub struct PostgresSink {
    config: PostgresConfig,
    health: Health,
    connection: Option<Connection>,
    /// The routes of gold whose rows must be sent again, and why.
    failed: BTreeMap<usize, String>,
}

/// What a transaction did, to be reported once it is committed.
#[derive(Default)]
struct Tally {
    delivered: usize,
    refused: u64,
    last_refusal: String,
}

async fn in_time<T, E: Into<anyhow::Error>>(step: impl Future<Output = Result<T, E>>) -> Result<T> {
    let outcome = tokio::time::timeout(STEP_TIMEOUT, step).await;
    outcome.with_context(|| format!("no answer within {STEP_TIMEOUT:?}"))?.map_err(Into::into)
}

/// A deferred constraint would fail the commit, and not name its row.
async fn begin(client: &mut Client) -> Result<Transaction<'_>> {
    let db = in_time(client.transaction()).await?;
    in_time(db.batch_execute("SET CONSTRAINTS ALL IMMEDIATE")).await?;
    Ok(db)
}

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

impl Tally {
    async fn write(
        &mut self,
        db: &Transaction<'_>,
        target: &Target,
        table: &TableName,
        batch: &RecordBatch,
    ) -> Result<()> {
        let refused = target.write(db, batch).await?;
        self.delivered += batch.num_rows() - refused.len();
        let kept_in = target.name.beside(REFUSED.0);
        if !refused.is_empty() {
            in_time(kept_in.create(db, REFUSED.1)).await?;
        }
        let insert = format!("INSERT INTO {} VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", kept_in.sql());
        for (at, why) in refused {
            let (id, mut json) = (Row { table, batch, at }.id(), Vec::new());
            text::json_row(batch, at, &mut json);
            let json = in_ascii(&String::from_utf8_lossy(&json));
            in_time(db.execute(&insert, &[&target.name.table(), &table.to_string(), &id, &why, &json])).await?;
            self.refused += 1;
            self.last_refusal =
                format!("{} refuses the row {id}, which is kept in {}: {why}", target.name.sql(), REFUSED.0);
        }
        Ok(())
    }

    /// Appends the rows of a part that the table does not have yet.
    async fn append(&mut self, db: &Transaction<'_>, name: &Name, checkpoint: &Checkpoint, part: &Part) -> Result<()> {
        let progress = name.beside(PROGRESS.0);
        in_time(progress.create(db, PROGRESS.1)).await?;
        let (source, log, progress) = (part.table.to_string(), part.log.to_string(), progress.sql());
        // The row stays locked, so a try that is still ending on the server is waited for.
        let claim = format!(
            "INSERT INTO {progress} AS p VALUES ($1, $2, $3, $4, 0) \
             ON CONFLICT (target, source, log, stream) DO UPDATE SET next_seq = p.next_seq RETURNING next_seq"
        );
        let has: i64 = in_time(db.query_one(&claim, &[&name.table(), &source, &log, &part.stream])).await?.get(0);
        let new = has as u64..part.seqs.end;
        if new.is_empty() {
            return Ok(());
        }
        let target = in_time(Target::open(db, name, &part.schema.columns, None)).await?;
        for file in &part.files {
            for batch in parquet::read(checkpoint.read(file)?, &part.schema, &file.partition)? {
                let batch = batch?;
                let rows = rows_of(&batch, &new);
                if !rows.is_empty() {
                    self.write(db, &target, &part.table, &batch.slice(rows.start, rows.len())).await?;
                }
            }
        }
        let advance =
            format!("UPDATE {progress} SET next_seq = $5 WHERE (target, source, log, stream) = ($1, $2, $3, $4)");
        in_time(db.execute(&advance, &[&name.table(), &source, &log, &part.stream, &(new.end as i64)])).await.map(drop)
    }
}

impl PostgresSink {
    pub fn open(config: &PostgresConfig, health: &Health) -> Self {
        Self { config: config.clone(), health: health.clone(), connection: None, failed: BTreeMap::new() }
    }

    /// The caller puts it back if all goes well.
    async fn connection(&mut self) -> Result<Connection> {
        if let Some(connection) = self.connection.take().filter(|it| !it.0.is_closed()) {
            return Ok(connection);
        }
        let connecting = tokio::time::timeout(CONNECT_TIMEOUT, self.config.server.connect(self.config.tls.clone()));
        let (client, socket) =
            connecting.await.context("no answer").and_then(|it| Ok(it?)).with_context(|| self.config.address())?;
        Ok(Connection(client, tokio::spawn(async { _ = socket.await })))
    }

    fn done(&mut self, connection: Connection, tally: Tally) {
        self.connection = Some(connection);
        self.health.count("delivered", tally.delivered as u64);
        if tally.refused > 0 {
            self.health.count("refused", tally.refused - 1);
            self.health.fault("refused", tally.last_refusal);
        }
    }

    async fn upsert(&mut self, route: usize, rows: &Rows) -> Result<()> {
        let (mut connection, mut tally) = (self.connection().await?, Tally::default());
        let name = &self.config.targets[route];
        let identity =
            [rows.schema.keys.clone(), [WINDOW_END, WINDOW_START, GATEWAY].map(String::from).to_vec()].concat();
        let work = async {
            let db = begin(&mut connection.0).await?;
            let target = in_time(Target::open(&db, name, &rows.schema.columns, Some(&identity))).await?;
            tally.write(&db, &target, &rows.table, &rows.batch).await?;
            in_time(db.commit()).await
        };
        work.await.with_context(|| format!("table {} in {}", name.sql(), self.config.address()))?;
        self.done(connection, tally);
        Ok(())
    }

    async fn append(&mut self, route: usize, checkpoint: &Checkpoint, part: &Part) -> Result<()> {
        let (mut connection, mut tally) = (self.connection().await?, Tally::default());
        let name = &self.config.targets[route];
        let work = async {
            let db = begin(&mut connection.0).await?;
            tally.append(&db, name, checkpoint, part).await?;
            in_time(db.commit()).await
        };
        work.await.with_context(|| format!("table {} in {}", name.sql(), self.config.address()))?;
        self.done(connection, tally);
        Ok(())
    }
}

#[async_trait(?Send)]
impl Sink for PostgresSink {
    fn waits_for_checkpoint(&self, route: usize) -> bool {
        !matches!(self.config.routes[route].0, TableName::Gold(_))
    }

    async fn start(&mut self) {
        match self.connection().await {
            Ok(connection) => {
                self.connection = Some(connection);
                self.health.up(self.config.address());
            }
            Err(error) => self.health.down(describe(&error)),
        }
    }

    async fn send(&mut self, route: usize, rows: &Rows) {
        if !self.failed.contains_key(&route)
            && let Err(error) = self.upsert(route, rows).await
        {
            self.failed.insert(route, describe(&error));
        }
    }

    async fn send_again(&mut self, _route: usize, _rows: &Rows) -> Result<Vec<Refusal>> {
        anyhow::bail!("PostgreSQL's refused rows are in {}", REFUSED.0)
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        Vec::new()
    }

    fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    async fn store(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let mut outcome = Ok(());
        for part in checkpoint.manifest.parts.iter().filter(|part| !part.files.is_empty()) {
            let route = self.config.routes.iter().position(|(table, _)| *table == part.table);
            if let Some(route) = route.filter(|route| self.waits_for_checkpoint(*route)) {
                outcome = outcome.and(self.append(route, checkpoint, part).await);
            }
        }
        outcome
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        let failed = std::mem::take(&mut self.failed);
        if let Some(why) = failed.values().next().cloned() {
            return Err(Undelivered { routes: Some(failed.into_keys().collect()), why });
        }
        if self.connection.is_some() {
            self.health.up(self.config.address());
        }
        Ok(())
    }
}
