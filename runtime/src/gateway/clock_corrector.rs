//! Corrects the times of receipt in the lake, once a clock that was unset has been set.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tracing::info;

use super::running_config::RunningConfig;
use crate::journal::{GATEWAY_ALERTS, Journal};
use crate::lake::Lake;
use crate::lake::upkeep::{Corrections, Upkeep};
use crate::model::table::TableName;
use crate::model::{LogId, TimeCorrection};
use crate::outbox::{Consumer, Outbox};
use crate::pipeline::{PipelineHandle, Window};
use crate::support::backoff::Backoff;
use crate::support::clock::{Clock, is_unset};
use crate::support::health::{Health, Monitor};
use crate::support::{describe, text};

/// The clock is polled, because nothing tells a process that it was set.
const POLL_EVERY: Duration = Duration::from_secs(1);
/// The name under which `status` lists the corrector.
pub const PART: &str = "clock";

pub struct ClockCorrector {
    pub clock: Clock,
    pub config: Arc<RunningConfig>,
    /// The journal notes which of its logs have events that were received while the clock was unset.
    pub journal: Journal,
    pub pipeline: PipelineHandle,
    pub outbox: Arc<Outbox>,
    pub lake: Option<Lake>,
    pub monitor: Monitor,
}

impl ClockCorrector {
    /// Never returns. `status` lists the corrector only once the clock has been seen unset.
    pub async fn run(self) -> Result<()> {
        let unset_clock = self.journal.unset_clock();
        if !unset_clock.is_pending() && !is_unset(self.clock.now_micros()) {
            unset_clock.noted.notified().await;
        }
        let health = self.monitor.part(PART);
        let mut backoff = Backoff::default();
        loop {
            self.wait_until_clock_is_set(&health).await;
            match self.apply_corrections(&health).await {
                Ok(()) if unset_clock.is_pending() => self.clock.sleep(POLL_EVERY).await,
                Ok(()) => {
                    backoff.reset();
                    health.up("it is set");
                    unset_clock.noted.notified().await;
                }
                Err(error) => {
                    let why = match &self.lake {
                        Some(lake) => lake.describe(&error),
                        None => describe(&error),
                    };
                    health.down(format_args!("the times of receipt from before it was set are still wrong: {why}"));
                    backoff.wait(&self.clock).await;
                }
            }
        }
    }

    async fn wait_until_clock_is_set(&self, health: &Health) {
        let now = self.clock.now_micros();
        if !is_unset(now) {
            return;
        }
        health.down(format_args!("it is not set, so times of receipt are wrong: it says {}", text::time(now)));
        while is_unset(self.clock.now_micros()) {
            self.clock.sleep(POLL_EVERY).await;
        }
        health.up("it is set");
    }

    /// Applies the corrections that are known by now, and then has the journal forget them.
    async fn apply_corrections(&self, health: &Health) -> Result<()> {
        let unset_clock = self.journal.unset_clock();
        let by_journal_log = unset_clock.corrections()?;
        if let Some(lake) = &self.lake
            && !by_journal_log.is_empty()
        {
            self.flush_to_lake().await?;
            self.correct_tables(lake, &self.by_stream_log(&by_journal_log), health).await?;
        }
        Ok(unset_clock.forget(&by_journal_log)?)
    }

    /// Waits until the lake has every row that may need correcting.
    async fn flush_to_lake(&self) -> Result<()> {
        let checkpoint = self.pipeline.commands.flush().await?;
        self.outbox.progress().wait_for(|progress| progress.delivered[&Consumer::lake()] >= checkpoint).await?;
        Ok(())
    }

    /// Files the corrections under the `_log` of each stream and window, which is derived from the journal's log.
    fn by_stream_log(&self, by_journal_log: &[(LogId, TimeCorrection)]) -> Corrections {
        let config = &self.config.at_start;
        let mut streams: Vec<String> = config.streams.keys().cloned().collect();
        streams.extend(config.windows.keys().map(|name| Window::id_of(name)));
        streams.push(GATEWAY_ALERTS.into());

        let mut corrections = Corrections::new();
        for (journal_log, correction) in by_journal_log {
            for stream in &streams {
                let stream_log = journal_log.of_stream(stream).to_string();
                corrections.entry(stream_log).or_default().push(correction.clone());
            }
        }
        corrections
    }

    async fn correct_tables(&self, lake: &Lake, corrections: &Corrections, health: &Health) -> Result<()> {
        let upkeep = Upkeep::new(lake.clone(), &self.config.at_start.gateway, Health::new(PART, &self.clock));
        for table in self.config.tables() {
            // Gold has no times of receipt.
            if matches!(table, TableName::Gold(_)) {
                continue;
            }
            let rows = upkeep.correct_times(&table, corrections).await?;
            if rows > 0 {
                health.count("corrected_rows", rows);
                info!("corrected the times of receipt of {rows} rows of {table}, now that the clock is set");
            }
        }
        Ok(())
    }
}
