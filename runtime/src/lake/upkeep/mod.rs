//! Keeps tables healthy: drops old dates, merges small files, and deletes what no reader needs.
//!
//! Any writer may do it, at the same time as others. Each change is a commit on the version that it
//! was checked against, and work that another writer has overtaken is dropped.

mod compact;
mod config;
mod correct;
mod expire;
mod vacuum;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tokio::sync::watch;

pub use config::{Keep, UpkeepConfig};
pub use correct::Corrections;

use super::Lake;
use super::log::{CONFLICTS_IN_A_ROW, Head, Log, Outcome};
use crate::model::table::TableName;
use crate::support::health::Health;

/// A table that gets few commits is looked at this often.
const LOOK_EVERY: Duration = Duration::from_secs(3600);
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// A try may download files, so it is not made often.
const LONGEST_RETRY: Duration = Duration::from_secs(900);

/// The tables that are due. One stays in it until its turn is over.
pub type Due = Arc<watch::Sender<BTreeSet<TableName>>>;

pub struct Upkeep {
    lake: Lake,
    gateway: String,
    health: Health,
    clock: expire::Clock,
    vacuumed: BTreeMap<TableName, Instant>,
}

/// One table's turn.
struct Turn<'a> {
    log: Log,
    head: Head,
    gateway: &'a str,
    health: &'a Health,
}

impl<'a> Turn<'a> {
    /// `None` if the table does not exist.
    async fn begin(lake: &Lake, table: &TableName, gateway: &'a str, health: &'a Health) -> Result<Option<Self>> {
        let log = Log::with_files(lake, table)?;
        Ok(log.head().await?.map(|head| Self { log, head, gateway, health }))
    }

    /// Commits what `draft` makes of the newest version, unless that is `None`. Returns whether it did.
    async fn commit(&mut self, mut draft: impl FnMut(&Head) -> Result<Option<Vec<Value>>>) -> Result<bool> {
        for conflicts in 0..CONFLICTS_IN_A_ROW {
            let Some(actions) = draft(&self.head)? else { return Ok(false) };
            let mut head = Some(std::mem::take(&mut self.head));
            let outcome = self.log.commit(&mut head, &actions).await?;
            let is_done = matches!(outcome, Outcome::Committed);
            if !is_done || head.is_none() {
                head = self.log.give_way(head, if is_done { 0 } else { conflicts }).await?;
            }
            self.head = head.context("it has been removed")?;
            if is_done {
                return Ok(true);
            }
        }
        bail!("other writers were quicker {CONFLICTS_IN_A_ROW} times in a row")
    }

    /// The table's own properties say how long history is kept, so that every program agrees.
    async fn set_history(&mut self) -> Result<()> {
        let (Some(history), gateway) = (self.log.lake.upkeep.history, self.gateway) else { return Ok(()) };
        let clock = &self.log.lake.clock.clone();
        let draft = |head: &Head| {
            let actions = [
                super::actions::commit_info("SET TBLPROPERTIES", gateway, &BTreeMap::new(), clock),
                head.metadata.clone().with_history(history).action(),
            ];
            Ok(((head.file_retention, head.log_retention) != (history, history)).then(|| actions.to_vec()))
        };
        self.commit(draft).await.map(drop)
    }
}

impl Upkeep {
    pub fn new(lake: Lake, gateway: &str, health: Health) -> Self {
        health.up("");
        Self { lake, gateway: gateway.to_owned(), health, clock: Default::default(), vacuumed: BTreeMap::new() }
    }

    /// Never gives up. What fails is tried again, after ever longer pauses.
    pub async fn run(mut self, due: Due, tables: Vec<TableName>) -> Result<()> {
        let (mut changes, mut failures) = (due.subscribe(), BTreeMap::new());
        let mut hours = tokio::time::interval_at(tokio::time::Instant::now() + LOOK_EVERY, LOOK_EVERY);
        hours.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut pause = FIRST_RETRY;
        loop {
            // A table that is always due must not keep the others waiting.
            let round = changes.borrow_and_update().clone();
            for table in &round {
                match self.tend(table).await {
                    Ok(()) => failures.remove(table),
                    Err(error) => failures.insert(table.clone(), format!("{table}: {}", self.lake.describe(&error))),
                };
                match failures.values().next() {
                    Some(why) => self.health.down(why),
                    None => self.health.up(""),
                }
                due.send_modify(|due| _ = due.remove(table));
            }
            if !round.is_empty() {
                crate::support::process::release_free_memory();
            }
            pause = if failures.is_empty() { FIRST_RETRY } else { pause };
            tokio::select! {
                changed = changes.changed() => changed?,
                () = tokio::time::sleep(pause), if !failures.is_empty() => {
                    pause = (pause * 2).min(LONGEST_RETRY);
                    due.send_modify(|due| due.extend(failures.keys().cloned()));
                }
                _ = hours.tick() => due.send_modify(|due| due.extend(tables.iter().cloned())),
            }
        }
    }

    /// Returns how many rows it corrected.
    pub async fn correct_times(&self, table: &TableName, corrections: &Corrections) -> Result<u64> {
        for _ in 0..CONFLICTS_IN_A_ROW {
            let Some(mut turn) = Turn::begin(&self.lake, table, &self.gateway, &self.health).await? else {
                return Ok(0);
            };
            match turn.correct_times(corrections).await {
                Err(error) if error.is::<correct::Overtaken>() => {}
                outcome => return outcome.with_context(|| table.to_string()),
            }
        }
        bail!("{table}: other writers were quicker {CONFLICTS_IN_A_ROW} times in a row")
    }

    pub async fn tend(&mut self, table: &TableName) -> Result<()> {
        let Some(mut turn) = Turn::begin(&self.lake, table, &self.gateway, &self.health).await? else { return Ok(()) };
        turn.set_history().await?;
        if let Some(keep) = self.lake.upkeep.keep.of(table).filter(|_| self.clock.is_steady(&self.health)) {
            turn.expire(keep).await?;
        }
        let unread = if self.lake.upkeep.compact { turn.compact().await? } else { None };
        // Listing a whole table is the costly part.
        let pause = (turn.head.file_retention / 4).min(LOOK_EVERY);
        if self.vacuumed.get(table).is_none_or(|last| last.elapsed() >= pause) {
            turn.vacuum().await?;
            self.vacuumed.insert(table.clone(), Instant::now());
        }
        unread.map_or(Ok(()), Err)
    }
}
