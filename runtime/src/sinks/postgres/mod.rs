//! The PostgreSQL sink. Nothing doubles in it.
//!
//! Gold is upserted as it is made. Other tables are appended a checkpoint at a time, in the same
//! transaction as the [`bookkeeping`] that says what a second try must leave out.

mod bookkeeping;
mod config;
mod connection;
mod encode;
mod pace;
mod servers;
mod target;
mod transaction;
mod url;
mod write;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use async_trait::async_trait;

use config::PostgresConfig;
pub use config::REGISTRATION;
use connection::{Backend, Connection};
use pace::Pace;
use transaction::{Hints, Transaction};

use super::{Answer, Refusal, Retry, Sink, Undelivered};
use crate::model::table::TableName;
use crate::outbox::{Checkpoint, Rows};
use crate::support::describe;
use crate::support::health::Health;

pub struct PostgresSink {
    config: PostgresConfig,
    health: Health,
    connection: Option<Connection>,
    /// The backend of the last connection, which a cut link leaves behind.
    last_backend: Option<Backend>,
    pace: Pace,
    /// By route. They hold for one connection.
    hints: BTreeMap<usize, Hints>,
    answers: Vec<Answer>,
    /// The routes of gold whose rows must be sent again, and why.
    failed: BTreeMap<usize, String>,
}

impl PostgresSink {
    pub fn open(config: &PostgresConfig, retry: Retry) -> Self {
        Self {
            config: config.clone(),
            health: retry.health,
            connection: None,
            last_backend: None,
            pace: Pace::default(),
            hints: BTreeMap::new(),
            answers: Vec::new(),
            failed: BTreeMap::new(),
        }
    }

    /// The caller puts it back if all goes well.
    async fn take_connection(&mut self) -> Result<Connection> {
        if let Some(connection) = self.connection.take().filter(|it| !it.is_closed()) {
            return Ok(connection);
        }
        let connection = self.config.servers.connect(self.config.timeout, self.last_backend.as_ref()).await?;
        self.last_backend = Some(connection.backend.clone());
        self.hints.clear();
        Ok(connection)
    }

    async fn transact<T>(
        &mut self,
        route: usize,
        work: impl AsyncFnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let connection = self.take_connection().await?;
        let name = &self.config.targets[route];
        let mut transaction = Transaction {
            db: &connection,
            route,
            source: &self.config.routes[route].0,
            name,
            hints: self.hints.entry(route).or_default(),
            pace: &mut self.pace,
            delivered: 0,
        };
        let outcome =
            work(&mut transaction).await.with_context(|| format!("table {} in {}", name.sql(), connection.address))?;
        self.health.count("delivered", transaction.delivered as u64);
        self.pace.committed();
        self.connection = Some(connection);
        Ok(outcome)
    }
}

#[async_trait(?Send)]
impl Sink for PostgresSink {
    fn waits_for_checkpoint(&self, route: usize) -> bool {
        !matches!(self.config.routes[route].0, TableName::Gold(_))
    }

    async fn start(&mut self) {
        match self.take_connection().await {
            Ok(connection) => {
                self.health.up(&connection.address);
                self.connection = Some(connection);
            }
            Err(error) => self.health.down(describe(&error)),
        }
    }

    async fn send(&mut self, route: usize, rows: &Rows) {
        if self.failed.contains_key(&route) {
            return;
        }
        match self.transact(route, async |transaction| transaction.upsert(rows).await).await {
            Ok(answer) => self.answers.push(answer),
            Err(error) => _ = self.failed.insert(route, describe(&error)),
        }
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        self.transact(route, async |transaction| transaction.resend(rows).await).await
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    async fn store(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let mut outcome = Ok(());
        for part in checkpoint.manifest.parts.iter().filter(|part| !part.files.is_empty()) {
            let route = self.config.routes.iter().position(|(table, _)| *table == part.table);
            if let Some(route) = route.filter(|route| self.waits_for_checkpoint(*route)) {
                match self.transact(route, async |transaction| transaction.append(checkpoint, part).await).await {
                    Ok(answers) => self.answers.extend(answers),
                    Err(error) => outcome = outcome.and(Err(error)),
                }
            }
        }
        outcome
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        let failed = std::mem::take(&mut self.failed);
        if let Some(why) = failed.values().next().cloned() {
            return Err(Undelivered { routes: Some(failed.into_keys().collect()), why });
        }
        if let Some(connection) = &self.connection {
            self.health.up(&connection.address);
        }
        Ok(())
    }
}
