//! The task that takes checkpoints from the outbox to the lake, many in one commit when it is behind.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tracing::info;

use super::Lake;
use super::table::Table;
use super::upkeep::Due;
use crate::model::table::TableName;
use crate::outbox::{Checkpoint, Consumer, Outbox, Part};
use crate::support::backoff::Backoff;
use crate::support::health::Health;

const CHECKPOINTS_PER_ROUND: usize = 100;
const FILES_PER_ROUND: usize = 2000;
const BYTES_PER_ROUND: u64 = 64 << 20;

pub struct Writer {
    lake: Lake,
    gateway: String,
    outbox: Arc<Outbox>,
    health: Health,
    tables: BTreeMap<TableName, Table>,
    due: Due,
    probed: bool,
}

impl Writer {
    pub fn new(lake: Lake, gateway: &str, outbox: Arc<Outbox>, health: Health, due: Due) -> Self {
        Self { lake, gateway: gateway.to_owned(), outbox, health, tables: BTreeMap::new(), due, probed: false }
    }

    /// Never gives up. A change of `hurry` ends a pause between tries. `tables` get a turn of upkeep
    /// once the backlog from before the start is delivered.
    pub async fn run(mut self, mut hurry: watch::Receiver<()>, mut tables: Vec<TableName>) -> Result<()> {
        let (mut sealed, mut backoff) = (self.outbox.sealed(), Backoff::default());
        loop {
            let last = *sealed.borrow_and_update();
            match self.deliver(last).await {
                Ok(delivered) => {
                    if delivered >= last && !tables.is_empty() {
                        self.due.send_modify(|due| due.extend(tables.drain(..)));
                    }
                    self.health.up(self.lake.name());
                    backoff.reset();
                    sealed.wait_for(|sealed| *sealed > delivered).await?;
                }
                Err(error) => {
                    self.health.down(format_args!("events wait on disk, because {}", self.lake.describe(&error)));
                    tokio::select! {
                        () = backoff.wait() => {}
                        Ok(()) = hurry.changed() => backoff.reset(),
                    }
                }
            }
        }
    }

    /// One round. Returns the last checkpoint that the lake then has.
    pub async fn deliver(&mut self, last: u64) -> Result<u64> {
        if !self.probed {
            self.lake.probe().await.with_context(|| format!("{} cannot be written", self.lake.name()))?;
            self.probed = true;
        }
        let before = self.outbox.delivered(&Consumer::lake());
        let (checkpoints, through) = tokio::task::block_in_place(|| self.next_checkpoints(before, last))?;
        let mut by_table = BTreeMap::<&TableName, Vec<(&Checkpoint, &Part)>>::new();
        for checkpoint in &checkpoints {
            checkpoint
                .manifest
                .parts
                .iter()
                .for_each(|part| by_table.entry(&part.table).or_default().push((checkpoint, part)));
        }

        // One table's trouble does not keep this round from the others. But `audit`, `replay` and Kafka's
        // workers go by where silver stands, so it waits for the tables that its events also reach.
        let (silver, others): (Vec<_>, Vec<_>) =
            by_table.into_iter().partition(|(name, _)| matches!(name, TableName::Silver(_)));
        let (mut outcome, mut failed) = (Ok(()), Vec::new());
        for (name, parts) in others.into_iter().chain(silver) {
            let is_needed = |other: &&TableName| match other {
                TableName::Alerts => parts.iter().any(|(_, part)| part.span.is_some()),
                _ => other.stream() == name.stream(),
            };
            if failed.iter().any(is_needed) && matches!(name, TableName::Silver(_)) {
                continue;
            }
            let committed = self
                .commit(name, &parts)
                .await
                .with_context(|| format!("{name} in {} cannot be written", self.lake.name()));
            if let (Err(error), Ok(())) = (&committed, &outcome) {
                self.health.down(format_args!("events wait on disk, because {}", self.lake.describe(error)));
            }
            failed.extend(committed.is_err().then_some(name));
            outcome = outcome.and(committed);
        }
        outcome?;
        if through > before {
            tokio::task::block_in_place(|| self.outbox.advance(&Consumer::lake(), through))?;
        }
        Ok(through)
    }

    fn next_checkpoints(&self, mut through: u64, last: u64) -> Result<(Vec<Checkpoint>, u64)> {
        let (mut checkpoints, mut files, mut size_bytes) = (Vec::new(), 0, 0);
        while through < last
            && checkpoints.len() < CHECKPOINTS_PER_ROUND
            && files < FILES_PER_ROUND
            && size_bytes < BYTES_PER_ROUND
        {
            through += 1;
            let Some(checkpoint) = self.outbox.checkpoint(through)? else { continue };
            for file in checkpoint.manifest.parts.iter().flat_map(|part| &part.files) {
                (files, size_bytes) = (files + 1, size_bytes + file.blob.size_bytes);
            }
            checkpoints.push(checkpoint);
        }
        Ok((checkpoints, through))
    }

    async fn commit(&mut self, name: &TableName, parts: &[(&Checkpoint, &Part)]) -> Result<()> {
        let table = match self.tables.get_mut(name) {
            Some(table) => table,
            None => self.tables.entry(name.clone()).or_insert(Table::new(&self.lake, name, &self.health)?),
        };
        let runs: Vec<_> = parts.chunk_by(|(_, a), (_, b)| a.schema == b.schema).collect();
        for run in runs {
            if let Some(committed) = table.commit(&self.gateway, run).await? {
                self.health.count("commits", 1);
                if committed.version.is_multiple_of(self.lake.upkeep.every_commits) && committed.version > 0 {
                    self.due.send_modify(|due| _ = due.insert(name.clone()));
                }
                if committed.rows > 0 {
                    info!("committed {} rows to {name} (version {})", committed.rows, committed.version);
                }
            }
        }
        Ok(())
    }
}
