//! The PostgreSQL sink. It never writes a row twice.
//!
//! Gold is upserted as it is made. Other tables are appended a checkpoint at a time, in the same
//! transaction as the [`bookkeeping`] that says what a second try must leave out.

mod bookkeeping;
mod chunk_size;
mod config;
mod connection;
mod encode;
mod servers;
mod target;
mod transaction;
mod url;
mod write;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use async_trait::async_trait;

use chunk_size::ChunkSizer;
use config::PostgresConfig;
pub use config::REGISTRATION;
use connection::{Backend, Connection};
use transaction::{RouteCache, Transaction};

use super::{Answer, Refusal, Retry, Sink, Undelivered};
use crate::model::table::TableName;
use crate::outbox::{Checkpoint, Rows};
use crate::support::clock::Clock;
use crate::support::describe;
use crate::support::health::Health;

pub struct PostgresSink {
    config: PostgresConfig,
    health: Health,
    clock: Clock,
    connection: Option<Connection>,
    /// The backend of the last connection, which a cut link leaves behind.
    last_backend: Option<Backend>,
    chunk_sizer: ChunkSizer,
    /// What each route has learnt on the present connection.
    route_caches: BTreeMap<usize, RouteCache>,
    answers: Vec<Answer>,
    /// The routes of gold whose rows must be sent again, and why.
    failed_routes: BTreeMap<usize, String>,
}

impl PostgresSink {
    pub fn open(config: &PostgresConfig, retry: Retry) -> Self {
        Self {
            config: config.clone(),
            health: retry.health,
            clock: retry.clock,
            connection: None,
            last_backend: None,
            chunk_sizer: ChunkSizer::default(),
            route_caches: BTreeMap::new(),
            answers: Vec::new(),
            failed_routes: BTreeMap::new(),
        }
    }

    /// Takes the open connection, or connects. The caller puts the connection back if all goes well.
    async fn take_connection(&mut self) -> Result<Connection> {
        if let Some(connection) = self.connection.take()
            && !connection.is_closed()
        {
            return Ok(connection);
        }
        let abandoned = self.last_backend.as_ref();
        let connection = self.config.servers.connect(self.config.timeout, abandoned, &self.clock).await?;
        self.last_backend = Some(connection.backend.clone());
        self.route_caches.clear();
        Ok(connection)
    }

    /// Runs one transaction on a route. An error drops the connection, which rolls the transaction back.
    async fn transact<T>(
        &mut self,
        route: usize,
        work: impl AsyncFnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let connection = self.take_connection().await?;
        let (source, _) = &self.config.routes[route];
        let target = &self.config.targets[route];
        let mut transaction = Transaction {
            db: &connection,
            route,
            source,
            target,
            cache: self.route_caches.entry(route).or_default(),
            chunk_sizer: &mut self.chunk_sizer,
            delivered: 0,
        };
        let result = work(&mut transaction).await;
        let output = result.with_context(|| format!("table {} in {}", target.sql(), connection.address))?;
        self.health.count("delivered", transaction.delivered as u64);
        self.chunk_sizer.note_commit();
        self.connection = Some(connection);
        Ok(output)
    }
}

#[async_trait(?Send)]
impl Sink for PostgresSink {
    fn waits_for_checkpoint(&self, route: usize) -> bool {
        let (table, _) = &self.config.routes[route];
        !matches!(table, TableName::Gold(_))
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
        // The whole route is sent again after `confirm`, so there is no use in trying more of it now.
        if self.failed_routes.contains_key(&route) {
            return;
        }
        match self.transact(route, async |transaction| transaction.upsert(rows).await).await {
            Ok(answer) => self.answers.push(answer),
            Err(error) => {
                self.failed_routes.insert(route, describe(&error));
            }
        }
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        self.transact(route, async |transaction| transaction.resend(rows).await).await
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    fn has_failed(&self) -> bool {
        !self.failed_routes.is_empty()
    }

    /// Appends each part in a transaction of its own. It tries every part, and returns the first error.
    async fn store(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        let mut result = Ok(());
        for part in &checkpoint.manifest.parts {
            let Some(route) = self.config.routes.iter().position(|(table, _)| *table == part.table) else { continue };
            if part.files.is_empty() || !self.waits_for_checkpoint(route) {
                continue;
            }
            match self.transact(route, async |transaction| transaction.append(checkpoint, part).await).await {
                Ok(answers) => self.answers.extend(answers),
                Err(error) if result.is_ok() => result = Err(error),
                Err(_) => {}
            }
        }
        result
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        let failed_routes = std::mem::take(&mut self.failed_routes);
        if let Some(why) = failed_routes.values().next().cloned() {
            return Err(Undelivered { routes: Some(failed_routes.into_keys().collect()), why });
        }
        if let Some(connection) = &self.connection {
            self.health.up(&connection.address);
        }
        Ok(())
    }
}
