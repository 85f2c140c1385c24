//! `GET /metrics`: the gateway's status, as Prometheus reads it.
//!
//! A series that an alert may watch is there from the start, at zero, so that its first rise is seen.

use std::collections::BTreeMap;

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::{Gateway, Status, StreamStatus};
use crate::model::alert::Level;
use crate::model::{MICROS_PER_SECOND, WindowCounts};
use crate::outbox::Consumer;
use crate::sinks::refused::RefusedCounts;
use crate::support::health::{Report, State};
use crate::support::process;

/// Returns every metric, in Prometheus's text format.
pub fn render(gateway: &Gateway) -> Result<String> {
    let status = Status::of_gateway(gateway);
    let metrics = Metrics::default();
    add_build_and_readiness(&metrics, gateway)?;
    add_streams(&metrics, &status.streams)?;
    add_windows(&metrics, &status.windows)?;
    add_backlog(&metrics, &status)?;
    add_refused(&metrics, &status.refused)?;
    add_parts(&metrics, &status.parts)?;
    add_throughput(&metrics, gateway)?;
    add_alerts(&metrics, gateway)?;
    add_process(&metrics, gateway)?;
    metrics.encode()
}

/// The metrics of one scrape. A metric that is given no series is left out of the text.
#[derive(Default)]
struct Metrics(Registry);

impl Metrics {
    fn counter(&self, name: &str, help: &str, labels: &[&str]) -> Result<Metric> {
        let counter = CounterVec::new(Opts::new(name, help), labels)?;
        self.0.register(Box::new(counter.clone()))?;
        Ok(Metric::Counter(counter))
    }

    fn gauge(&self, name: &str, help: &str, labels: &[&str]) -> Result<Metric> {
        let gauge = GaugeVec::new(Opts::new(name, help), labels)?;
        self.0.register(Box::new(gauge.clone()))?;
        Ok(Metric::Gauge(gauge))
    }

    fn encode(&self) -> Result<String> {
        Ok(TextEncoder::new().encode_to_string(&self.0.gather())?)
    }
}

enum Metric {
    Counter(CounterVec),
    Gauge(GaugeVec),
}

impl Metric {
    /// Adds the series that has these values for the metric's labels.
    fn add(&self, label_values: &[&str], value: f64) {
        match self {
            Self::Counter(counter) => counter.with_label_values(label_values).inc_by(value),
            Self::Gauge(gauge) => gauge.with_label_values(label_values).set(value),
        }
    }
}

fn add_build_and_readiness(metrics: &Metrics, gateway: &Gateway) -> Result<()> {
    let build = metrics.gauge("edgehost_build_info", "Always 1.", &["version", "gateway"])?;
    build.add(&[env!("CARGO_PKG_VERSION"), &gateway.config.at_start.gateway], 1.0);
    let is_ready = gateway.ingest.journal.check_ready().is_ok();
    metrics.gauge("edgehost_ready", "1 while events are taken.", &[])?.add(&[], f64::from(is_ready));
    Ok(())
}

fn add_streams(metrics: &Metrics, streams: &BTreeMap<String, StreamStatus>) -> Result<()> {
    let labels = &["stream"];
    let accepted = metrics.counter("edgehost_events_accepted_total", "Events that were acknowledged.", labels)?;
    let written = metrics.counter("edgehost_events_written_total", "Events that are in silver.", labels)?;
    let filtered = metrics.counter("edgehost_events_filtered_total", "Events that a step left out.", labels)?;
    let rejected = metrics.counter("edgehost_events_rejected_total", "Events that are in rejects.", labels)?;
    let pending = metrics.gauge("edgehost_events_pending", "Events that the lake still lacks.", labels)?;
    for (name, stream) in streams {
        accepted.add(&[name], stream.accepted as f64);
        written.add(&[name], stream.delivered.written as f64);
        filtered.add(&[name], stream.delivered.filtered as f64);
        rejected.add(&[name], stream.delivered.rejected as f64);
        pending.add(&[name], stream.pending as f64);
    }
    Ok(())
}

fn add_windows(metrics: &Metrics, windows: &BTreeMap<String, WindowCounts>) -> Result<()> {
    let labels = &["window"];
    let closed = metrics.counter("edgehost_window_closed_rows_total", "Rows of windows that have closed.", labels)?;
    let open = metrics.gauge("edgehost_window_open_rows", "Rows that the open windows would give now.", labels)?;
    let labels = &["window", "reason"];
    let missed = metrics.counter("edgehost_window_missed_rows_total", "Rows of silver that a window lacks.", labels)?;
    for (name, counts) in windows {
        closed.add(&[name], counts.closed as f64);
        open.add(&[name], counts.open as f64);
        missed.add(&[name, "late"], counts.late as f64);
        missed.add(&[name, "wrong_clock"], counts.wrong_clock as f64);
        missed.add(&[name, "no_room"], counts.no_room as f64);
    }
    Ok(())
}

fn add_backlog(metrics: &Metrics, status: &Status) -> Result<()> {
    let Status { backlog, disk, .. } = status;
    let gauge = |name, help, value: u64| -> Result<()> {
        metrics.gauge(name, help, &[])?.add(&[], value as f64);
        Ok(())
    };
    gauge("edgehost_backlog_events", "Events that the lake or a sink still lacks.", backlog.events)?;
    let age_seconds = backlog.age_seconds.unwrap_or(0);
    gauge("edgehost_backlog_age_seconds", "Age of the oldest event in the backlog.", age_seconds)?;
    if let Some(seconds) = backlog.seconds_until_full {
        gauge("edgehost_backlog_until_full_seconds", "In an outage, the time until senders wait.", seconds)?;
    }
    gauge("edgehost_disk_used_bytes", "Size of the journal and the outbox.", disk.used_bytes)?;
    gauge("edgehost_disk_limit_bytes", "The config's disk_limit.", disk.limit_bytes)
}

fn add_refused(metrics: &Metrics, refused: &BTreeMap<String, RefusedCounts>) -> Result<()> {
    let gauge = |name, help| metrics.gauge(name, help, &["part"]);
    let kept = gauge("edgehost_sink_kept_rows", "Refused rows that wait on disk for `edgehost refused`.")?;
    let held = gauge("edgehost_sink_held_rows", "Refused rows that go again when their receiver recovers.")?;
    for (sink, counts) in refused {
        let part = Consumer::sink(sink);
        kept.add(&[part.name()], counts.kept as f64);
        held.add(&[part.name()], counts.held as f64);
    }
    Ok(())
}

/// A count in the health reports of some parts that has a metric of its own.
struct PartMetric {
    parts: Parts,
    /// The count's name in a report.
    count: &'static str,
    /// The count is divided by this number, to give the metric's unit.
    divisor: f64,
    name: &'static str,
    help: &'static str,
}

enum Parts {
    /// The parts whose names start with this prefix, such as `sinks.`.
    Under(&'static str),
    Named(&'static [&'static str]),
}

impl Parts {
    fn contains(&self, part: &str) -> bool {
        match self {
            Self::Under(prefix) => part.starts_with(prefix),
            Self::Named(names) => names.contains(&part),
        }
    }
}

const PART_METRICS: &[PartMetric] = &[
    PartMetric {
        parts: Parts::Under("steps."),
        count: "rows",
        divisor: 1.0,
        name: "edgehost_step_rows_total",
        help: "Rows that a plugin was given.",
    },
    PartMetric {
        parts: Parts::Under("steps."),
        count: "nanoseconds",
        divisor: 1e9,
        name: "edgehost_step_seconds_total",
        help: "Time spent in a plugin.",
    },
    PartMetric {
        parts: Parts::Under("steps."),
        count: "failed_rows",
        divisor: 1.0,
        name: "edgehost_step_failed_rows_total",
        help: "Rows that made a plugin fail.",
    },
    PartMetric {
        parts: Parts::Under("sinks."),
        count: "delivered",
        divisor: 1.0,
        name: "edgehost_sink_delivered_rows_total",
        help: "Rows that a sink's receiver took.",
    },
    PartMetric {
        parts: Parts::Under("sinks."),
        count: "refused",
        divisor: 1.0,
        name: "edgehost_sink_refused_rows_total",
        help: "Rows that a sink's receiver refused.",
    },
    PartMetric {
        parts: Parts::Named(&["lake"]),
        count: "commits",
        divisor: 1.0,
        name: "edgehost_lake_commits_total",
        help: "Commits to the lake's tables.",
    },
    PartMetric {
        parts: Parts::Named(&["journal"]),
        count: "fsyncs",
        divisor: 1.0,
        name: "edgehost_journal_fsyncs_total",
        help: "Writes to the journal, each with one fsync.",
    },
    PartMetric {
        parts: Parts::Named(&["journal", "outbox"]),
        count: "damaged",
        divisor: 1.0,
        name: "edgehost_damaged_total",
        help: "Damaged records and files that were set aside.",
    },
];

fn add_parts(metrics: &Metrics, parts: &BTreeMap<String, Report>) -> Result<()> {
    let help = "0 while a source, a step, a sink or another part is down.";
    let up = metrics.gauge("edgehost_part_up", help, &["part"])?;
    for (part, report) in parts {
        up.add(&[part], f64::from(report.state != State::Down));
    }

    for definition in PART_METRICS {
        let metric = metrics.counter(definition.name, definition.help, &["part"])?;
        for (part, report) in parts {
            if definition.parts.contains(part) {
                let count = report.counts.get(definition.count).copied().unwrap_or(0);
                metric.add(&[part], count as f64 / definition.divisor);
            }
        }
    }

    let help = "The other things that a part counts.";
    let occurrences = metrics.counter("edgehost_part_occurrences_total", help, &["part", "kind"])?;
    for (part, report) in parts {
        for (kind, count) in &report.counts {
            let has_own_metric = PART_METRICS.iter().any(|definition| definition.count == kind);
            if !has_own_metric {
                occurrences.add(&[part, kind], *count as f64);
            }
        }
    }
    Ok(())
}

/// Counts the events that came in and the rows that were made, since the start.
fn add_throughput(metrics: &Metrics, gateway: &Gateway) -> Result<()> {
    let taken = metrics.counter("edgehost_source_events_total", "Events that a source took.", &["source", "stream"])?;
    for (source, by_stream) in &gateway.ingest.journal.taken() {
        for (stream, events) in by_stream {
            taken.add(&[source, stream], *events as f64);
        }
    }
    let made = metrics.counter("edgehost_table_rows_total", "Rows that were made for a table.", &["table"])?;
    for (table, rows) in gateway.taps.recent.rows_made(gateway.config.tables()) {
        made.add(&[&table.to_string()], rows as f64);
    }
    Ok(())
}

fn add_alerts(metrics: &Metrics, gateway: &Gateway) -> Result<()> {
    let help = "Alerts that were raised for a key and not resolved.";
    let firing = metrics.gauge("edgehost_alerts_firing", help, &["level"])?;
    for level in Level::FIRING {
        let count = gateway.pipeline.stats.firing().alerts().filter(|alert| alert.level == level).count();
        firing.add(&[level.name()], count as f64);
    }
    Ok(())
}

/// These metrics have the names that every Prometheus client gives them. One that the system does not tell is left out.
fn add_process(metrics: &Metrics, gateway: &Gateway) -> Result<()> {
    let started = gateway.started_at_micros as f64 / MICROS_PER_SECOND as f64;
    metrics.gauge("process_start_time_seconds", "When the gateway started, since 1970.", &[])?.add(&[], started);
    if let Some(seconds) = process::cpu_seconds() {
        metrics.counter("process_cpu_seconds_total", "User and system CPU time.", &[])?.add(&[], seconds);
    }
    if let Some(bytes) = process::resident_bytes() {
        metrics.gauge("process_resident_memory_bytes", "Resident memory.", &[])?.add(&[], bytes as f64);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::clock::{EARLIEST_SET_TIME, ManualClock};
    use crate::support::health::Monitor;

    #[test]
    fn a_count_has_its_own_metric_from_the_start_or_else_is_an_occurrence() {
        let monitor = Monitor::new(&ManualClock::new(EARLIEST_SET_TIME).clock());
        let step = monitor.part("steps.a.check");
        step.count("nanoseconds", 1_500_000_000);
        step.count("restarts", 2);
        monitor.part("outbox").down("the disk is full");

        let metrics = Metrics::default();
        add_parts(&metrics, &monitor.reports()).unwrap();
        let text = metrics.encode().unwrap();
        let series: Vec<&str> = text.lines().filter(|line| !line.starts_with('#')).collect();
        let expected = [
            r#"edgehost_damaged_total{part="outbox"} 0"#,
            r#"edgehost_part_occurrences_total{kind="restarts",part="steps.a.check"} 2"#,
            r#"edgehost_part_up{part="outbox"} 0"#,
            r#"edgehost_part_up{part="steps.a.check"} 1"#,
            r#"edgehost_step_failed_rows_total{part="steps.a.check"} 0"#,
            r#"edgehost_step_rows_total{part="steps.a.check"} 0"#,
            r#"edgehost_step_seconds_total{part="steps.a.check"} 1.5"#,
        ];
        assert_eq!(series, expected);
    }
}
