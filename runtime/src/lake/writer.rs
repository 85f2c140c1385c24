//! The task that takes checkpoints from the outbox to the lake.
//!
//! It works in rounds. A round takes many checkpoints when the lake is behind, and makes one commit to each table.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use futures::future::BoxFuture;
use tokio::sync::watch;
use tracing::{info, warn};

use super::Lake;
use super::presence::TableLoss;
use super::table::{StoredPart, TableWriter};
use super::upkeep::DueTables;
use crate::model::table::TableName;
use crate::outbox::{Checkpoint, Consumer, LakeVersions, Outbox, TableVersion};
use crate::support::backoff::Backoff;
use crate::support::health::Health;
use crate::support::text;

/// A round takes no further checkpoint once it has reached one of these limits.
const CHECKPOINTS_PER_ROUND: usize = 100;
const FILES_PER_ROUND: usize = 2000;
const BYTES_PER_ROUND: u64 = 64 << 20;

/// The rule of the alert for tables that were lost while the gateway was stopped.
const LOSS_RULE: &str = "lake_missing";

/// Raises an alert with a rule, a key and a message. Its future resolves when the alert is on disk.
pub type RaiseAlert = Box<dyn Fn(&str, &str, &str) -> BoxFuture<'static, ()> + Send + Sync>;

pub struct LakeWriter {
    lake: Lake,
    gateway: String,
    outbox: Arc<Outbox>,
    health: Health,
    /// The version of each table that an earlier process saw. The first round moves them into `tables`.
    earlier_versions: BTreeMap<TableName, TableVersion>,
    tables: BTreeMap<TableName, TableWriter>,
    due_for_upkeep: DueTables,
    /// A writer that cannot raise an alert never makes a lost table anew.
    raise_alert: Option<RaiseAlert>,
    /// Whether the checks that come before the first commit have passed.
    is_prepared: bool,
}

/// The checkpoints that are delivered together.
struct Round {
    checkpoints: Vec<Checkpoint>,
    /// The number of the round's last checkpoint. One that is gone counts too, though it is not in `checkpoints`.
    last_number: u64,
}

type PartsByTable<'a> = BTreeMap<&'a TableName, Vec<StoredPart<'a>>>;

impl Round {
    fn parts_by_table(&self) -> PartsByTable<'_> {
        let mut by_table = PartsByTable::new();
        for checkpoint in &self.checkpoints {
            for part in &checkpoint.manifest.parts {
                by_table.entry(&part.table).or_default().push(StoredPart { checkpoint, part });
            }
        }
        by_table
    }
}

impl LakeWriter {
    pub fn new(
        lake: Lake,
        gateway: &str,
        outbox: Arc<Outbox>,
        health: Health,
        due_for_upkeep: DueTables,
        raise_alert: Option<RaiseAlert>,
    ) -> Self {
        let earlier = outbox.progress().borrow().lake.clone();
        // A config that names another lake has lost nothing.
        let earlier_versions = if earlier.url == lake.url() { earlier.tables } else { BTreeMap::new() };
        Self {
            lake,
            gateway: gateway.to_owned(),
            outbox,
            health,
            earlier_versions,
            tables: BTreeMap::new(),
            due_for_upkeep,
            raise_alert,
            is_prepared: false,
        }
    }

    /// Delivers each checkpoint that is sealed, and never gives up. A change of `retry_now` ends a pause between tries.
    ///
    /// The `configured_tables` become due for upkeep once the backlog from before the start is delivered.
    pub async fn run(mut self, mut retry_now: watch::Receiver<()>, configured_tables: Vec<TableName>) -> Result<()> {
        // A table whose stream has left the config may be removed.
        self.earlier_versions.retain(|name, _| configured_tables.contains(name));
        let mut awaiting_first_upkeep = configured_tables;
        let mut sealed = self.outbox.sealed();
        let mut backoff = Backoff::default();
        loop {
            let last_sealed = *sealed.borrow_and_update();
            match self.deliver(last_sealed).await {
                Ok(delivered) => {
                    if delivered >= last_sealed && !awaiting_first_upkeep.is_empty() {
                        self.due_for_upkeep.send_modify(|due| due.extend(awaiting_first_upkeep.drain(..)));
                    }
                    self.health.up(self.lake.name());
                    backoff.reset();
                    sealed.wait_for(|sealed| *sealed > delivered).await?;
                }
                Err(error) => {
                    self.report_down(&error);
                    tokio::select! {
                        () = backoff.wait(&self.lake.clock) => {}
                        Ok(()) = retry_now.changed() => backoff.reset(),
                    }
                }
            }
        }
    }

    fn report_down(&self, error: &anyhow::Error) {
        self.health.down(format_args!("events wait on disk, because {}", self.lake.describe(error)));
    }

    /// Delivers one round, of checkpoints up to `last_sealed`. Returns the last checkpoint that the lake then has.
    pub async fn deliver(&mut self, last_sealed: u64) -> Result<u64> {
        if !self.is_prepared {
            self.check_earlier_tables().await?;
            let probed = self.lake.check_create_only_writes().await;
            probed.with_context(|| format!("{} cannot be written", self.lake.name()))?;
            self.is_prepared = true;
        }
        let delivered = self.outbox.delivered(&Consumer::lake());
        let round = tokio::task::block_in_place(|| self.next_round(delivered, last_sealed))?;
        let by_table = round.parts_by_table();
        if by_table.keys().any(|name| !self.has_seen(name)) {
            self.check_lake_is_there().await?;
        }
        self.commit_to_tables(by_table).await?;
        if round.last_number > delivered {
            tokio::task::block_in_place(|| self.outbox.advance_lake(round.last_number, self.versions()))?;
        }
        Ok(round.last_number)
    }

    /// Opens the checkpoints after `delivered`, as many as fit in a round.
    fn next_round(&self, delivered: u64, last_sealed: u64) -> Result<Round> {
        let mut round = Round { checkpoints: Vec::new(), last_number: delivered };
        let mut files = 0;
        let mut size_bytes = 0;
        while round.last_number < last_sealed
            && round.checkpoints.len() < CHECKPOINTS_PER_ROUND
            && files < FILES_PER_ROUND
            && size_bytes < BYTES_PER_ROUND
        {
            round.last_number += 1;
            let Some(checkpoint) = self.outbox.checkpoint(round.last_number)? else { continue };
            for file in checkpoint.manifest.parts.iter().flat_map(|part| &part.files) {
                files += 1;
                size_bytes += file.blob.size_bytes;
            }
            round.checkpoints.push(checkpoint);
        }
        Ok(round)
    }

    /// Commits a round to each of its tables, and returns the first error.
    ///
    /// One table's trouble does not keep the round from the others. But `audit`, `replay` and the workers that share
    /// an external log go by where silver stands. So silver is committed last, and only if every other table that
    /// its events reach has been.
    async fn commit_to_tables(&mut self, by_table: PartsByTable<'_>) -> Result<()> {
        let (silver, others): (Vec<_>, Vec<_>) = by_table.into_iter().partition(|(name, _)| is_silver(name));
        let mut failed_tables: Vec<&TableName> = Vec::new();
        let mut first_error = None;
        for (name, parts) in others.into_iter().chain(silver) {
            let has_external_log = parts.iter().any(|stored| stored.part.offset_range.is_some());
            if failed_tables.iter().any(|failed| must_wait_for(name, failed, has_external_log)) {
                continue;
            }
            if let Err(error) = self.commit_to_table(name, &parts).await {
                failed_tables.push(name);
                if first_error.is_none() {
                    let error = error.context(format!("{name} in {} cannot be written", self.lake.name()));
                    // The remaining tables may each wait for a timeout, so the outage is reported at once.
                    self.report_down(&error);
                    first_error = Some(error);
                }
            }
        }
        first_error.map_or(Ok(()), Err)
    }

    /// Makes one commit for each run of parts that have the same schema.
    async fn commit_to_table(&mut self, name: &TableName, parts: &[StoredPart<'_>]) -> Result<()> {
        let table = match self.tables.get_mut(name) {
            Some(table) => table,
            None => self.tables.entry(name.clone()).or_insert(TableWriter::new(&self.lake, name, None, &self.health)?),
        };
        let runs: Vec<_> = parts.chunk_by(|a, b| a.part.schema == b.part.schema).collect();
        for run in runs {
            let Some(committed) = table.commit(&self.gateway, run).await? else { continue };
            self.health.count("commits", 1);
            if self.lake.is_upkeep_due(committed.version) {
                self.due_for_upkeep.send_modify(|due| {
                    due.insert(name.clone());
                });
            }
            if committed.rows > 0 {
                info!("committed {} rows to {name} (version {})", committed.rows, committed.version);
            }
        }
        Ok(())
    }

    fn has_seen(&self, name: &TableName) -> bool {
        self.tables.get(name).is_some_and(|table| table.last_seen.is_some())
    }

    fn versions(&self) -> LakeVersions {
        let mut tables = BTreeMap::new();
        for (name, table) in &self.tables {
            if let Some(version) = &table.last_seen {
                tables.insert(name.clone(), version.clone());
            }
        }
        LakeVersions { url: self.lake.url().to_owned(), tables }
    }

    /// Looks for the tables that an earlier process wrote. Those that are lost are made anew, if the config allows.
    async fn check_earlier_tables(&mut self) -> Result<()> {
        for (name, version) in std::mem::take(&mut self.earlier_versions) {
            let table = TableWriter::new(&self.lake, &name, Some(version), &self.health)?;
            self.tables.insert(name, table);
        }
        let losses = self.find_losses().await?;
        let Some((name, loss)) = losses.first_key_value() else { return self.lake.check_exists().await };
        let raise_alert = match &self.raise_alert {
            Some(raise_alert) if self.lake.may_create => raise_alert,
            _ => return Err(self.loss_error(name, loss)),
        };
        let descriptions: Vec<String> = losses.iter().map(|(name, loss)| format!("{name} ({loss})")).collect();
        let message = format!(
            "tables in {} are not as the last run left them, and new rows go there all the same: {}",
            self.lake.name(),
            text::clip(&descriptions.join(", "), 1000)
        );
        warn!("{message}");
        raise_alert(LOSS_RULE, self.lake.name(), &message).await;
        for name in losses.keys() {
            self.tables.remove(name);
        }
        Ok(())
    }

    async fn find_losses(&self) -> Result<BTreeMap<TableName, TableLoss>> {
        let mut losses = BTreeMap::new();
        for (name, table) in &self.tables {
            match table.find_loss().await {
                Ok(None) => {}
                Ok(Some(loss)) => {
                    losses.insert(name.clone(), loss);
                }
                // One table's trouble must not stop the others. It is looked at again at its next commit.
                Err(_) if self.lake.is_reachable().await => {}
                Err(error) => return Err(error.context(format!("{} cannot be read", self.lake.name()))),
            }
        }
        Ok(losses)
    }

    /// Fails if every table that has been seen is lost.
    ///
    /// A table that is written for the first time must not become the first table of a new lake.
    async fn check_lake_is_there(&self) -> Result<()> {
        let mut first_error = None;
        for (name, table) in self.tables.iter().filter(|(_, table)| table.last_seen.is_some()) {
            let loss = table.find_loss().await;
            let loss = loss.with_context(|| format!("{name} in {} cannot be read", self.lake.name()))?;
            let Some(loss) = loss else { return Ok(()) };
            first_error.get_or_insert_with(|| self.loss_error(name, &loss));
        }
        first_error.map_or(Ok(()), Err)
    }

    fn loss_error(&self, table: &TableName, loss: &TableLoss) -> anyhow::Error {
        anyhow!("{table} in {} cannot be written: {loss}; {}", self.lake.name(), self.lake.advice_on_loss())
    }
}

fn is_silver(table: &TableName) -> bool {
    matches!(table, TableName::Silver(_))
}

/// Whether `table` must not get a round that `other` has failed to get.
///
/// `has_external_log` says whether any of the round's rows for `table` come from an external log.
fn must_wait_for(table: &TableName, other: &TableName, has_external_log: bool) -> bool {
    if !is_silver(table) {
        return false;
    }
    match other {
        TableName::Bronze(_) | TableName::Silver(_) | TableName::Rejects(_) => other.stream() == table.stream(),
        // Another worker resumes an external log where silver stands, and would not raise the earlier alerts again.
        TableName::Alerts => has_external_log,
        TableName::Gold(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_silver_waits_and_only_for_the_tables_that_its_events_reach() {
        let waits = |table: &str, other: &str, has_external_log| {
            must_wait_for(&table.parse().unwrap(), &other.parse().unwrap(), has_external_log)
        };
        assert!(waits("silver/a", "bronze/a", false));
        assert!(waits("silver/a", "rejects/a", false));
        assert!(waits("silver/a", "alerts", true));
        assert!(!waits("silver/a", "alerts", false));
        assert!(!waits("silver/a", "bronze/b", true));
        assert!(!waits("silver/a", "gold/a", true));
        assert!(!waits("rejects/a", "bronze/a", true));
    }
}
