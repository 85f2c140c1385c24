//! The task that takes checkpoints from the outbox to the lake, many in one commit when it is behind.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use futures::future::BoxFuture;
use tokio::sync::watch;
use tracing::{info, warn};

use super::Lake;
use super::presence::Loss;
use super::table::Table;
use super::upkeep::Due;
use crate::model::table::TableName;
use crate::outbox::{Checkpoint, Consumer, LakeVersions, Outbox, Part, TableVersion};
use crate::support::backoff::Backoff;
use crate::support::health::Health;
use crate::support::text;

const CHECKPOINTS_PER_ROUND: usize = 100;
const FILES_PER_ROUND: usize = 2000;
const BYTES_PER_ROUND: u64 = 64 << 20;

/// The rule of the alert for tables that were lost while the gateway was stopped.
const LOSS_RULE: &str = "lake_missing";

/// Raises an alert with a rule, a key and a message. It resolves when the alert is on disk.
pub type RaiseAlert = Box<dyn Fn(&str, &str, &str) -> BoxFuture<'static, ()> + Send + Sync>;

pub struct Writer {
    lake: Lake,
    gateway: String,
    outbox: Arc<Outbox>,
    health: Health,
    /// The version of each table that an earlier process saw, until they have been looked for.
    expected: BTreeMap<TableName, TableVersion>,
    tables: BTreeMap<TableName, Table>,
    due: Due,
    /// A writer that cannot raise an alert makes no lost table anew.
    raise_alert: Option<RaiseAlert>,
    is_prepared: bool,
}

impl Writer {
    pub fn new(
        lake: Lake,
        gateway: &str,
        outbox: Arc<Outbox>,
        health: Health,
        due: Due,
        raise_alert: Option<RaiseAlert>,
    ) -> Self {
        let earlier = outbox.progress().borrow().lake.clone();
        // A config that names another lake has lost nothing.
        let expected = if earlier.url == lake.url() { earlier.tables } else { BTreeMap::new() };
        let tables = BTreeMap::new();
        Self {
            lake,
            gateway: gateway.to_owned(),
            outbox,
            health,
            expected,
            tables,
            due,
            raise_alert,
            is_prepared: false,
        }
    }

    /// Never gives up. A change of `hurry` ends a pause between tries. `tables` get a turn of upkeep
    /// once the backlog from before the start is delivered.
    pub async fn run(mut self, mut hurry: watch::Receiver<()>, mut tables: Vec<TableName>) -> Result<()> {
        // A table whose stream has left the config may be removed.
        self.expected.retain(|name, _| tables.contains(name));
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
                        () = backoff.wait(&self.lake.clock) => {}
                        Ok(()) = hurry.changed() => backoff.reset(),
                    }
                }
            }
        }
    }

    /// Looks for the tables that an earlier process wrote. Those that are lost are made anew, if the config allows.
    async fn find_tables(&mut self) -> Result<()> {
        for (name, version) in std::mem::take(&mut self.expected) {
            let table = Table::new(&self.lake, &name, Some(version), &self.health)?;
            self.tables.insert(name, table);
        }
        let mut losses = Vec::new();
        for (name, table) in &self.tables {
            match table.loss().await {
                Ok(loss) => losses.extend(loss.map(|loss| (name.clone(), loss))),
                // One table's trouble must not stop the others. It is looked at again at its next commit.
                Err(_) if self.lake.answers().await => {}
                Err(error) => return Err(error.context(format!("{} cannot be read", self.lake.name()))),
            }
        }
        let Some((name, loss)) = losses.first() else { return self.lake.check_exists().await };
        let Some(raise_alert) = self.raise_alert.as_ref().filter(|_| self.lake.may_create) else {
            return Err(self.error_for(name, loss));
        };
        let list: Vec<String> = losses.iter().map(|(name, loss)| format!("{name} ({loss})")).collect();
        let message = format!(
            "tables in {} are not as the last run left them, and new rows go there all the same: {}",
            self.lake.name(),
            text::clip(&list.join(", "), 1000)
        );
        warn!("{message}");
        raise_alert(LOSS_RULE, self.lake.name(), &message).await;
        for (name, _) in losses {
            self.tables.remove(&name);
        }
        Ok(())
    }

    /// A table that is written for the first time must not become the first of a new lake.
    async fn check_lake_is_there(&self) -> Result<()> {
        let mut first_loss = None;
        for (name, table) in self.tables.iter().filter(|(_, table)| table.seen.is_some()) {
            let loss = table.loss().await.with_context(|| format!("{name} in {} cannot be read", self.lake.name()))?;
            let Some(loss) = loss else { return Ok(()) };
            first_loss.get_or_insert((name, loss));
        }
        let Some((name, loss)) = first_loss else { return Ok(()) };
        Err(self.error_for(name, &loss))
    }

    fn error_for(&self, table: &TableName, loss: &Loss) -> anyhow::Error {
        anyhow!("{table} in {} cannot be written: {loss}; {}", self.lake.name(), self.lake.remedy())
    }

    fn versions(&self) -> LakeVersions {
        let seen = self.tables.iter().filter_map(|(name, table)| Some((name.clone(), table.seen.clone()?)));
        LakeVersions { url: self.lake.url().to_owned(), tables: seen.collect() }
    }

    /// One round. Returns the last checkpoint that the lake then has.
    pub async fn deliver(&mut self, last: u64) -> Result<u64> {
        if !self.is_prepared {
            self.find_tables().await?;
            self.lake.probe().await.with_context(|| format!("{} cannot be written", self.lake.name()))?;
            self.is_prepared = true;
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

        if by_table.keys().any(|name| self.tables.get(name).is_none_or(|table| table.seen.is_none())) {
            self.check_lake_is_there().await?;
        }

        // One table's trouble does not keep this round from the others. But `audit`, `replay` and Kafka's
        // workers go by where silver stands, so it waits for the tables that its events also reach.
        let (silver, others): (Vec<_>, Vec<_>) =
            by_table.into_iter().partition(|(name, _)| matches!(name, TableName::Silver(_)));
        let (mut outcome, mut failed) = (Ok(()), Vec::new());
        for (name, parts) in others.into_iter().chain(silver) {
            let is_needed = |other: &&TableName| match other {
                TableName::Alerts => parts.iter().any(|(_, part)| part.offset_range.is_some()),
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
            tokio::task::block_in_place(|| self.outbox.advance_lake(through, self.versions()))?;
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
            None => self.tables.entry(name.clone()).or_insert(Table::new(&self.lake, name, None, &self.health)?),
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
