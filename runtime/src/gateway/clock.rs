//! Has the lake's times of receipt corrected, once a clock that was unset has been set.

use std::time::Duration;

use anyhow::Result;
use tracing::info;

use super::Gateway;
use crate::journal::GATEWAY_ALERTS;
use crate::lake::upkeep::{Corrections, Upkeep};
use crate::model::table::TableName;
use crate::model::{LogId, TimeCorrection, now_micros};
use crate::outbox::Consumer;
use crate::support::backoff::Backoff;
use crate::support::health::Health;
use crate::support::{clock, describe, text};

/// Nothing tells a process that the clock was set.
const POLL_EVERY: Duration = Duration::from_secs(1);
pub const PART: &str = "clock";

impl Gateway {
    /// Never returns. The part `clock` is listed only once the clock has been seen unset.
    pub(super) async fn watch_clock(&self) -> Result<()> {
        let unset_clock = self.journal.unset_clock();
        if !unset_clock.is_pending() && !clock::is_unset(now_micros()) {
            unset_clock.noted.notified().await;
        }
        let health = self.monitor.part(PART);
        let mut backoff = Backoff::default();
        loop {
            let now = now_micros();
            if clock::is_unset(now) {
                health.down(format_args!("it is not set, so times of receipt are wrong: it says {}", text::time(now)));
                while clock::is_unset(now_micros()) {
                    tokio::time::sleep(POLL_EVERY).await;
                }
                health.up("it is set");
            }
            match self.correct_times(&health).await {
                Ok(()) if unset_clock.is_pending() => tokio::time::sleep(POLL_EVERY).await,
                Ok(()) => {
                    backoff.reset();
                    health.up("it is set");
                    unset_clock.noted.notified().await;
                }
                Err(error) => {
                    let why = self.lake.as_ref().map_or_else(|| describe(&error), |lake| lake.describe(&error));
                    health.down(format_args!("the times of receipt from before it was set are still wrong: {why}"));
                    backoff.wait(&self.clock).await;
                }
            }
        }
    }

    /// The corrections by the `_log` of each stream and window.
    fn corrections_by_log(&self, of_runs: &[(LogId, TimeCorrection)]) -> Corrections {
        let windows = self.config.windows.keys().map(|name| crate::pipeline::Window::id_of(name));
        let names: Vec<String> =
            self.config.streams.keys().cloned().chain(windows).chain([GATEWAY_ALERTS.into()]).collect();
        let mut corrections = Corrections::new();
        for (run, correction) in of_runs {
            for name in &names {
                corrections.entry(run.of_stream(name).to_string()).or_default().push(correction.clone());
            }
        }
        corrections
    }

    async fn correct_times(&self, health: &Health) -> Result<()> {
        let unset_clock = self.journal.unset_clock();
        let of_runs = unset_clock.corrections()?;
        if let Some(lake) = self.lake.as_ref().filter(|_| !of_runs.is_empty()) {
            let checkpoint = self.pipeline.commands.flush().await?;
            let has_all = |progress: &crate::outbox::Progress| progress.delivered[&Consumer::lake()] >= checkpoint;
            self.outbox.progress().wait_for(has_all).await?;

            let corrections = self.corrections_by_log(&of_runs);
            let upkeep = Upkeep::new(lake.clone(), &self.config.gateway, Health::new(PART, &self.clock));
            let tables: Vec<TableName> = self.schemas.lock().keys().cloned().collect();
            // Gold has no times of receipt.
            for table in tables.iter().filter(|table| !matches!(table, TableName::Gold(_))) {
                let rows = upkeep.correct_times(table, &corrections).await?;
                if rows > 0 {
                    health.count("corrected_rows", rows);
                    info!("corrected the times of receipt of {rows} rows of {table}, now that the clock is set");
                }
            }
        }
        Ok(unset_clock.forget(&of_runs)?)
    }
}
