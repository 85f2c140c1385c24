//! Keeps tables healthy: drops old dates, merges small files, and deletes what no reader needs.
//!
//! Any writer may do this, at the same time as others. Each change is a commit on the version that it
//! was checked against, and work that another writer has overtaken is dropped.

mod compact;
mod config;
mod correct;
mod expire;
mod pass;
mod vacuum;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::sync::watch;

pub use config::{Keep, UpkeepConfig};
pub use correct::Corrections;
use correct::FilesChanged;
use expire::LeapDetector;
use pass::TablePass;

use super::Lake;
use super::log::MAX_CONFLICTS;
use crate::model::table::TableName;
use crate::support::health::Health;

/// Every table gets a pass this often, however few commits it gets.
const MAX_PASS_INTERVAL: Duration = Duration::from_secs(3600);
const FIRST_RETRY_PAUSE: Duration = Duration::from_secs(5);
/// A try may download files, so a table that keeps failing is not tried often.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(900);

/// The tables that are due for a pass of upkeep. A table stays in the set until its pass is over.
pub type DueTables = Arc<watch::Sender<BTreeSet<TableName>>>;

pub struct Upkeep {
    lake: Lake,
    gateway: String,
    health: Health,
    leap_detector: LeapDetector,
    last_vacuums: BTreeMap<TableName, Instant>,
}

/// The message of each table whose last pass failed.
type Failures = BTreeMap<TableName, String>;

impl Upkeep {
    pub fn new(lake: Lake, gateway: &str, health: Health) -> Self {
        health.up("");
        let leap_detector = LeapDetector::new(&lake.clock);
        Self { lake, gateway: gateway.to_owned(), health, leap_detector, last_vacuums: BTreeMap::new() }
    }

    /// Gives a pass to each table that becomes due, and makes all `tables` due at long intervals.
    ///
    /// It never gives up. A table that fails is tried again, after ever longer pauses.
    pub async fn run(mut self, due: DueTables, tables: Vec<TableName>) -> Result<()> {
        let clock = self.lake.clock.clone();
        let mut due_tables = due.subscribe();
        let mut failures = Failures::new();
        let mut retry_pause = FIRST_RETRY_PAUSE;
        let mut all_last_due_at = clock.instant();
        loop {
            if clock.since(all_last_due_at) >= MAX_PASS_INTERVAL {
                all_last_due_at = clock.instant();
                due.send_modify(|due| due.extend(tables.iter().cloned()));
            }
            // The set is copied, so that a table that is always due does not keep the others waiting.
            let round = due_tables.borrow_and_update().clone();
            for table in &round {
                self.run_pass_and_report(table, &mut failures).await;
                due.send_modify(|due| {
                    due.remove(table);
                });
            }
            if !round.is_empty() {
                crate::support::process::release_free_memory();
            }
            if failures.is_empty() {
                retry_pause = FIRST_RETRY_PAUSE;
            }
            let until_all_are_due = MAX_PASS_INTERVAL.saturating_sub(clock.since(all_last_due_at));
            tokio::select! {
                changed = due_tables.changed() => changed?,
                () = clock.sleep(retry_pause), if !failures.is_empty() => {
                    retry_pause = (retry_pause * 2).min(MAX_RETRY_PAUSE);
                    due.send_modify(|due| due.extend(failures.keys().cloned()));
                }
                () = clock.sleep(until_all_are_due) => {}
            }
        }
    }

    /// Gives a table a pass. Upkeep is reported as down for as long as the last pass of any table has failed.
    async fn run_pass_and_report(&mut self, table: &TableName, failures: &mut Failures) {
        match self.run_pass(table).await {
            Ok(()) => failures.remove(table),
            Err(error) => failures.insert(table.clone(), format!("{table}: {}", self.lake.describe(&error))),
        };
        match failures.values().next() {
            Some(why) => self.health.down(why),
            None => self.health.up(""),
        }
    }

    /// Gives one table a pass of upkeep.
    pub async fn run_pass(&mut self, table: &TableName) -> Result<()> {
        let Some(mut pass) = TablePass::begin(&self.lake, table, &self.gateway, &self.health).await? else {
            return Ok(());
        };
        pass.set_history().await?;
        if let Some(keep) = self.lake.upkeep.keep.of(table)
            && self.leap_detector.is_clock_trusted(&self.health)
        {
            pass.expire(keep).await?;
        }
        let merge_error = if self.lake.upkeep.compact { pass.compact().await? } else { None };
        // A vacuum lists the whole table, which is costly, so not every pass has one.
        let clock = &self.lake.clock;
        let vacuum_interval = (pass.head.file_retention / 4).min(MAX_PASS_INTERVAL);
        if self.last_vacuums.get(table).is_none_or(|last| clock.since(*last) >= vacuum_interval) {
            pass.vacuum().await?;
            self.last_vacuums.insert(table.clone(), clock.instant());
        }
        merge_error.map_or(Ok(()), Err)
    }

    /// Corrects a table's times of receipt that an unset clock gave. Returns how many rows it corrected.
    pub async fn correct_times(&self, table: &TableName, corrections: &Corrections) -> Result<u64> {
        for _ in 0..MAX_CONFLICTS {
            let Some(mut pass) = TablePass::begin(&self.lake, table, &self.gateway, &self.health).await? else {
                return Ok(0);
            };
            match pass.correct_times(corrections).await {
                Err(error) if error.is::<FilesChanged>() => continue,
                result => return result.with_context(|| table.to_string()),
            }
        }
        bail!("{table}: other writers were quicker {MAX_CONFLICTS} times in a row")
    }
}
