//! The gateway's account of itself, for `GET /v1/status` and `edgehost status`.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Gateway;
use crate::config::Config;
use crate::journal::{self, Memory, Recovered};
use crate::model::{Counts, Totals, WindowCounts};
use crate::outbox::{self, Progress, State};
use crate::support::health::Report;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub gateway: String,
    pub running: bool,
    pub streams: BTreeMap<String, StreamStatus>,
    pub windows: BTreeMap<String, WindowCounts>,
    pub disk: Disk,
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
            parts: BTreeMap::new(),
        }
    }

    /// From the `data_dir` of a gateway that is not running. It changes nothing there.
    pub fn from_disk(config: &Config) -> Result<Self> {
        let (progress, state) = (Progress::load(&config.data_dir)?, State::load(&config.data_dir)?);
        let mut recovered = Recovered::new(Memory::default(), &state.totals);
        recovered.catch_up(&config.data_dir, &state.cursor)?;
        let used_bytes =
            journal::segments(&config.data_dir).size_bytes()? + outbox::checkpoints(&config.data_dir).size_bytes()?;
        Ok(Self::new(config, &progress.settled, &recovered.accepted, &state.windows, used_bytes))
    }
}

impl Gateway {
    pub fn status(&self) -> Status {
        let settled = self.outbox.progress().borrow().settled.clone();
        let used_bytes = self.budget.journal.bytes() + self.budget.outbox.bytes();
        let windows = self.pipeline.windows().clone();
        Status {
            running: true,
            parts: self.monitor.reports(),
            ..Status::new(&self.config, &settled, &self.journal.accepted(), &windows, used_bytes)
        }
    }
}
