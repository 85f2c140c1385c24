//! Reads a table's newest rows from the lake, so that the console has something to show just after a restart.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::RecentRows;
use super::table::BACKFILL_ROWS;
use crate::lake::Lake;
use crate::lake::read::TableSnapshot;
use crate::model::table::{TableName, TableSchema};
use crate::outbox::{Consumer, Outbox};
use crate::support::health::{Monitor, State};

#[derive(Clone)]
pub struct Backfill {
    lake: Lake,
    outbox: Arc<Outbox>,
    /// The last checkpoint that an earlier process made.
    checkpoint_at_start: u64,
    monitor: Monitor,
    runtime: Handle,
    /// This lock is held while the lake is read, so that only one table's files are in memory at a time.
    reading: Arc<Mutex<()>>,
}

impl Backfill {
    pub fn new(
        lake: &Lake,
        outbox: &Arc<Outbox>,
        checkpoint_at_start: u64,
        monitor: &Monitor,
        runtime: &Handle,
    ) -> Self {
        Self {
            lake: lake.clone(),
            outbox: outbox.clone(),
            checkpoint_at_start,
            monitor: monitor.clone(),
            runtime: runtime.clone(),
            reading: Arc::default(),
        }
    }

    /// Starts to read a table in the background, if `recent` needs its rows and the lake has them all.
    pub(super) fn start_if_due(&self, recent: &Arc<RecentRows>, name: &TableName, schema: &Arc<TableSchema>) {
        if !self.has_lake_caught_up() {
            return;
        }
        let is_due = recent.with_table(name, |table| table.begin_backfill(&self.lake.clock));
        if !is_due {
            return;
        }
        let backfill = self.clone();
        let recent = recent.clone();
        let name = name.clone();
        let schema = schema.clone();
        self.runtime.spawn_blocking(move || match backfill.reading.try_lock() {
            // The error is dropped, because a lake that cannot be read shows in the writer's health.
            Some(_reading) => _ = backfill.runtime.block_on(backfill.read(&recent, &name, &schema)),
            None => recent.with_table(&name, |table| table.cancel_backfill()),
        });
    }

    /// Whether the lake is up, and has all rows from before the start.
    fn has_lake_caught_up(&self) -> bool {
        let lake = Consumer::lake();
        let is_up = self.monitor.reports().get(lake.name()).is_some_and(|report| report.state == State::Up);
        is_up && self.outbox.delivered(&lake) >= self.checkpoint_at_start
    }

    async fn read(&self, recent: &RecentRows, name: &TableName, schema: &TableSchema) -> Result<()> {
        let rows = match TableSnapshot::list(&self.lake, name).await? {
            Some(contents) => contents.newest(BACKFILL_ROWS).await?,
            None => Vec::new(),
        };
        recent.with_table(name, |table| {
            for (batch, row) in rows.iter().rev() {
                table.add_from_lake(schema, batch, *row);
            }
            table.finish_backfill();
        });
        Ok(())
    }
}
