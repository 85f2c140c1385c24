//! The gateway's account of itself, for `GET /v1/status` and `edgehost status`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Gateway;
use crate::gateway::Config;
use crate::journal::{self, AppendError, Recovered, SourceState};
use crate::model::table::TableName;
use crate::model::{Counts, MICROS_PER_SECOND, Totals, WindowCounts, now_micros};
use crate::outbox::{self, Checkpoint, PipelineState, Progress};
use crate::sinks::refused::{self, RefusedCounts};
use crate::support::health::{self, Report};

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub gateway: String,
    pub running: bool,
    pub streams: BTreeMap<String, StreamStatus>,
    pub windows: BTreeMap<String, WindowCounts>,
    pub disk: Disk,
    pub backlog: Backlog,
    /// The refused rows that are on disk, by sink.
    #[serde(default)]
    pub refused: BTreeMap<String, RefusedCounts>,
    /// Sources, steps, the lake, sinks and the rest, by their place in the config.
    pub parts: BTreeMap<String, Report>,
}

/// An event is pending until the lake has what became of it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct StreamStatus {
    pub accepted: u64,
    #[serde(flatten)]
    pub settled: Counts,
    pub pending: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Disk {
    pub used_bytes: u64,
    pub limit_bytes: u64,
}

/// All that the lake or a sink still lacks.
#[derive(Default, Serialize, Deserialize)]
pub struct Backlog {
    pub events: u64,
    /// Of the oldest.
    pub age_seconds: Option<u64>,
    /// The parts that lack a checkpoint. With none, the events wait for the next.
    pub waits_for: Vec<String>,
    /// While one of those is down, at the rate at which the backlog has grown.
    pub seconds_until_full: Option<u64>,
}

impl Backlog {
    /// `newest` is when the first event after the checkpoints on disk came.
    fn new(
        data_dir: &Path,
        progress: &Progress,
        sealed: u64,
        accepted: &BTreeMap<String, u64>,
        newest: Option<i64>,
    ) -> Self {
        let events = accepted.values().sum::<u64>().saturating_sub(progress.events);
        let files = outbox::checkpoints(data_dir);
        let oldest = (progress.slowest() + 1..=sealed)
            .find_map(|number| Checkpoint::open(&files.path(number)).ok()??.manifest.oldest);
        let behind = progress.delivered.iter().filter(|(_, delivered)| **delivered < sealed);
        Self {
            events,
            age_seconds: oldest
                .or(newest)
                .filter(|_| events > 0)
                .map(|it| ((now_micros() - it).max(0) / MICROS_PER_SECOND) as u64),
            waits_for: behind.map(|(consumer, _)| consumer.name().to_owned()).collect(),
            seconds_until_full: None,
        }
    }
}

impl Status {
    /// `settled` must have been read first, so that it cannot be ahead of `accepted`.
    fn new(
        config: &Config,
        settled: &Totals,
        accepted: &BTreeMap<String, u64>,
        windows: &BTreeMap<String, WindowCounts>,
        used_bytes: u64,
    ) -> Self {
        let streams = config.streams.keys().chain(accepted.keys()).map(|name| {
            let settled = settled.get(name).copied().unwrap_or_default();
            let accepted = accepted.get(name).copied().unwrap_or(0).max(settled.total());
            (name.clone(), StreamStatus { accepted, settled, pending: accepted - settled.total() })
        });
        let disk = Disk { used_bytes, limit_bytes: config.disk_limit.0 };
        Self {
            gateway: config.gateway.clone(),
            running: false,
            streams: streams.collect(),
            windows: config
                .windows
                .keys()
                .map(|name| (name.clone(), windows.get(name).copied().unwrap_or_default()))
                .collect(),
            disk,
            backlog: Backlog::default(),
            refused: BTreeMap::new(),
            parts: BTreeMap::new(),
        }
    }

    /// From the `data_dir` of a gateway that is not running. It changes nothing there.
    pub fn from_disk(config: &Config) -> Result<Self> {
        let (progress, state) = (Progress::load(&config.data_dir)?, PipelineState::load(&config.data_dir)?);
        let mut recovered = Recovered::new(SourceState::default(), &state.totals);
        recovered.catch_up(&config.data_dir, &state.cursor)?;
        let mut used_bytes =
            journal::segments(&config.data_dir).size_bytes()? + outbox::checkpoints(&config.data_dir).size_bytes()?;
        let backlog =
            Backlog::new(&config.data_dir, &progress, state.checkpoint, &recovered.accepted, recovered.oldest);
        let mut refused = BTreeMap::new();
        for sink in config.sinks.keys() {
            refused.insert(sink.clone(), RefusedCounts::from_disk(&config.data_dir, sink)?);
            used_bytes += refused::size_bytes(&config.data_dir, sink)?;
        }
        Ok(Self {
            backlog,
            refused,
            ..Self::new(config, &progress.settled, &recovered.accepted, &state.windows, used_bytes)
        })
    }
}

impl Gateway {
    pub fn running_config(&self) -> Arc<Config> {
        self.running_config.borrow().clone()
    }

    /// By table, since the start. They are counted only where there is an HTTP listener to show them.
    pub fn rows_made(&self) -> BTreeMap<TableName, u64> {
        self.schemas.lock().keys().map(|table| (table.clone(), self.recent.made(table))).collect()
    }

    /// A number that differs at the next call, unless the pipeline is stuck. A plugin that runs counts as
    /// life, since its time is capped. `None` while the pipeline waits for a disk that fails or is full,
    /// which a restart would not mend.
    pub fn pulse(&self) -> Option<u64> {
        (self.outbox.health.report().state != health::State::Down)
            .then(|| self.pipeline.heartbeat.count() + self.host.ticks())
    }

    pub fn status(&self) -> Status {
        let (progress, sealed) = (self.outbox.progress().borrow().clone(), *self.outbox.sealed().borrow());
        let (accepted, parts, newest) =
            (self.journal.accepted(), self.monitor.reports(), self.pipeline.stats.first_receipt());
        let mut backlog = Backlog::new(&self.config.data_dir, &progress, sealed, &accepted, newest);
        let is_down = |name: &String| parts.get(name).is_some_and(|report| report.state == health::State::Down);
        backlog.seconds_until_full = match backlog.age_seconds.filter(|_| backlog.waits_for.iter().any(is_down)) {
            _ if matches!(self.journal.check_ready(), Err(AppendError::Full(_) | AppendError::DiskFull)) => Some(0),
            age => age.map(|age| {
                (age.max(1) as f64 * self.budget.room_bytes() as f64 / self.budget.outbox.bytes().max(1) as f64) as u64
            }),
        };
        let used_bytes = self.budget.journal.bytes() + self.budget.outbox.bytes();
        let windows = self.pipeline.stats.windows();
        Status {
            running: true,
            parts,
            backlog,
            refused: self.refused.iter().map(|(sink, refused)| (sink.clone(), refused.counts())).collect(),
            ..Status::new(&self.config, &progress.settled, &accepted, &windows, used_bytes)
        }
    }
}
