//! The gateway's account of itself, for `GET /v1/status` and `edgehost status`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Config, Gateway};
use crate::journal::{self, AppendError, Recovered, SourceState};
use crate::model::{Counts, MICROS_PER_SECOND, Totals, WindowCounts};
use crate::outbox::{self, Checkpoint, PipelineState, Progress};
use crate::sinks::refused::{self, RefusedCounts};
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::health::{Report, State};

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub gateway: String,
    pub running: bool,
    pub streams: BTreeMap<String, StreamStatus>,
    pub windows: BTreeMap<String, WindowCounts>,
    pub disk: DiskUsage,
    pub backlog: Backlog,
    /// The refused rows that are on disk, by sink.
    #[serde(default)]
    pub refused: BTreeMap<String, RefusedCounts>,
    /// The health of the sources, steps, lake, sinks and other parts, by names such as `sinks.bus`.
    pub parts: BTreeMap<String, Report>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct StreamStatus {
    pub accepted: u64,
    /// What became of the events that are no longer pending.
    #[serde(flatten)]
    pub delivered: Counts,
    /// An event is pending until the lake has what became of it.
    pub pending: u64,
}

#[derive(Serialize, Deserialize)]
pub struct DiskUsage {
    pub used_bytes: u64,
    pub limit_bytes: u64,
}

/// All that the lake or a sink still lacks.
#[derive(Default, Serialize, Deserialize)]
pub struct Backlog {
    pub events: u64,
    /// How long ago the oldest of the events was received.
    pub age_seconds: Option<u64>,
    /// The consumers that lack a checkpoint. If there are none, the events wait for the next checkpoint.
    pub waits_for: Vec<String>,
    /// The time until senders are pushed back. It is estimated only while a consumer in `waits_for` is down.
    pub seconds_until_full: Option<u64>,
}

impl Status {
    /// The status of a running gateway.
    pub fn of_gateway(gateway: &Gateway) -> Self {
        let Gateway { ingest, pipeline, delivery, budget, .. } = gateway;
        let config = &gateway.config.at_start;
        // Progress is read before the accepted events, so that it cannot be ahead of them.
        let progress = delivery.outbox.progress().borrow().clone();
        let last_checkpoint = delivery.last_checkpoint();
        let accepted = ingest.journal.accepted();
        let parts = gateway.monitor.reports();
        let oldest_in_journal = pipeline.stats.first_receipt();

        let oldest = oldest_in_outbox(&config.data_dir, &progress, last_checkpoint).or(oldest_in_journal);
        let mut backlog = Backlog::new(&progress, last_checkpoint, &accepted, oldest, &gateway.clock);
        let is_full = matches!(ingest.journal.check_ready(), Err(AppendError::Full(_) | AppendError::DiskFull));
        backlog.seconds_until_full =
            if is_full { Some(0) } else { backlog.estimate_seconds_until_full(&parts, budget) };
        let used_bytes = budget.journal.bytes() + budget.outbox.bytes();
        Self {
            gateway: config.gateway.clone(),
            running: true,
            streams: stream_statuses(config.streams.keys(), &progress.settled, &accepted),
            windows: window_counts(config, &pipeline.stats.windows()),
            disk: DiskUsage { used_bytes, limit_bytes: config.disk_limit.0 },
            backlog,
            refused: delivery.refused.iter().map(|(sink, refused)| (sink.clone(), refused.counts())).collect(),
            parts,
        }
    }

    /// The status of a gateway that is not running, from its `data_dir`. It changes nothing there.
    pub fn of_data_dir(config: &Config, clock: &Clock) -> Result<Self> {
        let data_dir = &config.data_dir;
        // Progress is read before the accepted events, so that it cannot be ahead of them.
        let progress = Progress::load(data_dir)?;
        let state = PipelineState::load(data_dir)?;
        let mut recovered = Recovered::new(SourceState::default(), &state.totals);
        recovered.catch_up(data_dir, &state.cursor)?;
        let mut used_bytes = journal::segments(data_dir).size_bytes()? + outbox::checkpoints(data_dir).size_bytes()?;

        let oldest = oldest_in_outbox(data_dir, &progress, state.checkpoint).or(recovered.oldest);
        let backlog = Backlog::new(&progress, state.checkpoint, &recovered.accepted, oldest, clock);
        let mut refused = BTreeMap::new();
        for sink in config.sinks.keys() {
            refused.insert(sink.clone(), RefusedCounts::from_disk(data_dir, sink)?);
            used_bytes += refused::size_bytes(data_dir, sink)?;
        }
        Ok(Self {
            gateway: config.gateway.clone(),
            running: false,
            streams: stream_statuses(config.streams.keys(), &progress.settled, &recovered.accepted),
            windows: window_counts(config, &state.windows),
            disk: DiskUsage { used_bytes, limit_bytes: config.disk_limit.0 },
            backlog,
            refused,
            parts: BTreeMap::new(),
        })
    }
}

/// Covers the configured streams, and any other stream that has ever accepted an event.
fn stream_statuses<'a>(
    configured: impl Iterator<Item = &'a String>,
    delivered: &Totals,
    accepted: &'a BTreeMap<String, u64>,
) -> BTreeMap<String, StreamStatus> {
    let mut statuses = BTreeMap::new();
    for name in configured.chain(accepted.keys()) {
        let delivered = delivered.get(name).copied().unwrap_or_default();
        let accepted = accepted.get(name).copied().unwrap_or(0).max(delivered.total());
        statuses.insert(name.clone(), StreamStatus { accepted, delivered, pending: accepted - delivered.total() });
    }
    statuses
}

/// Covers exactly the configured windows.
fn window_counts(config: &Config, known: &BTreeMap<String, WindowCounts>) -> BTreeMap<String, WindowCounts> {
    config.windows.keys().map(|name| (name.clone(), known.get(name).copied().unwrap_or_default())).collect()
}

/// When the oldest event in the undelivered checkpoints was received. A checkpoint that cannot be read is passed over.
fn oldest_in_outbox(data_dir: &Path, progress: &Progress, last_checkpoint: u64) -> Option<i64> {
    let files = outbox::checkpoints(data_dir);
    for number in progress.slowest() + 1..=last_checkpoint {
        if let Ok(Some(checkpoint)) = Checkpoint::open(&files.path(number))
            && let Some(oldest) = checkpoint.manifest.oldest
        {
            return Some(oldest);
        }
    }
    None
}

impl Backlog {
    /// `oldest_micros` is when the oldest undelivered event was received.
    fn new(
        progress: &Progress,
        last_checkpoint: u64,
        accepted: &BTreeMap<String, u64>,
        oldest_micros: Option<i64>,
        clock: &Clock,
    ) -> Self {
        let events = accepted.values().sum::<u64>().saturating_sub(progress.events);
        let age_seconds = match oldest_micros {
            Some(oldest) if events > 0 => Some(((clock.now_micros() - oldest).max(0) / MICROS_PER_SECOND) as u64),
            _ => None,
        };
        let mut waits_for = Vec::new();
        for (consumer, delivered) in &progress.delivered {
            if *delivered < last_checkpoint {
                waits_for.push(consumer.name().to_owned());
            }
        }
        Self { events, age_seconds, waits_for, seconds_until_full: None }
    }

    /// Assumes that the outbox keeps growing at the rate at which it has grown since the oldest event came.
    fn estimate_seconds_until_full(&self, parts: &BTreeMap<String, Report>, budget: &Budget) -> Option<u64> {
        let is_down = |consumer: &String| parts.get(consumer).is_some_and(|report| report.state == State::Down);
        if !self.waits_for.iter().any(is_down) {
            return None;
        }
        let age_seconds = self.age_seconds?.max(1) as f64;
        let room_bytes = budget.room_bytes() as f64;
        let grown_bytes = budget.outbox.bytes().max(1) as f64;
        Some((age_seconds * room_bytes / grown_bytes) as u64)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::outbox::Consumer;
    use crate::support::clock::{EARLIEST_SET_TIME, ManualClock};
    use crate::support::health::Monitor;

    const NOW: i64 = EARLIEST_SET_TIME;

    fn clock() -> Clock {
        ManualClock::new(NOW).clock()
    }

    /// The lake lacks two of five checkpoints and the sink has all. Both have the first 40 events.
    fn backlog(accepted: u64, age_seconds: i64) -> Backlog {
        let delivered = BTreeMap::from([(Consumer::lake(), 3), (Consumer::sink("bus"), 5)]);
        let progress = Progress { delivered, events: 40, ..Progress::default() };
        let accepted = BTreeMap::from([("a".to_owned(), accepted)]);
        Backlog::new(&progress, 5, &accepted, Some(NOW - age_seconds * MICROS_PER_SECOND), &clock())
    }

    fn parts_with_down(part: &str) -> BTreeMap<String, Report> {
        let monitor = Monitor::new(&clock());
        monitor.part(part).down("no route");
        monitor.reports()
    }

    fn budget(outbox_bytes: u64) -> Budget {
        let budget = Budget::new(10_000);
        budget.outbox.add(outbox_bytes);
        budget
    }

    #[test]
    fn the_backlog_is_what_the_slowest_consumer_lacks() {
        let expected = json!({"events": 60, "age_seconds": 90, "waits_for": ["lake"], "seconds_until_full": null});
        assert_eq!(json!(backlog(100, 90)), expected);
    }

    #[test]
    fn an_empty_backlog_has_no_age_and_no_age_is_negative() {
        assert_eq!(backlog(40, 90).age_seconds, None);
        assert_eq!(backlog(39, 90).events, 0);
        assert_eq!(backlog(100, -90).age_seconds, Some(0));
    }

    #[test]
    fn the_disk_fills_at_the_rate_at_which_the_outbox_has_grown() {
        let parts = parts_with_down("lake");
        // 2,000 bytes in 100 s leave 8,000 bytes, which last 400 s.
        assert_eq!(backlog(100, 100).estimate_seconds_until_full(&parts, &budget(2000)), Some(400));
        assert_eq!(backlog(100, 100).estimate_seconds_until_full(&parts, &budget(12_000)), Some(0));
        // A backlog that has just begun counts as one byte in one second.
        assert_eq!(backlog(100, 0).estimate_seconds_until_full(&parts, &budget(0)), Some(10_000));
    }

    #[test]
    fn there_is_no_estimate_unless_events_wait_for_a_consumer_that_is_down() {
        assert_eq!(backlog(100, 100).estimate_seconds_until_full(&parts_with_down("sinks.bus"), &budget(2000)), None);
        assert_eq!(backlog(40, 100).estimate_seconds_until_full(&parts_with_down("lake"), &budget(2000)), None);
    }

    #[test]
    fn a_stream_is_listed_if_it_is_configured_or_has_had_events() {
        let configured = ["new".to_owned()];
        let delivered = Totals::from([("removed".to_owned(), Counts { written: 5, filtered: 2, rejected: 1 })]);
        let accepted = BTreeMap::from([("removed".to_owned(), 10)]);
        let expected = json!({
            "new": {"accepted": 0, "written": 0, "filtered": 0, "rejected": 0, "pending": 0},
            "removed": {"accepted": 10, "written": 5, "filtered": 2, "rejected": 1, "pending": 2},
        });
        assert_eq!(json!(stream_statuses(configured.iter(), &delivered, &accepted)), expected);
    }
}
