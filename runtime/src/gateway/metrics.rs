//! `GET /metrics`: the gateway's status, as Prometheus reads it.
//!
//! A series that an alert may watch is there from the start, at zero, so that its first rise is seen.

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::{Gateway, Status, StreamStatus};
use crate::model::MICROS_PER_SECOND;
use crate::model::alert::Level;
use crate::outbox::Consumer;
use crate::sinks::refused::RefusedCounts;
use crate::support::health::{Report, State};
use crate::support::process;

/// A part's count that has a metric of its own: how the part's name starts, the count, the metric and its help.
const OWN_METRICS: [[&str; 4]; 8] = [
    ["steps.", "rows", "step_rows_total", "Rows that a plugin was given."],
    ["steps.", "nanoseconds", "step_seconds_total", "Time spent in a plugin."],
    ["steps.", "failed_rows", "step_failed_rows_total", "Rows that made a plugin fail."],
    ["sinks.", "delivered", "sink_delivered_rows_total", "Rows that a sink's receiver took."],
    ["sinks.", "refused", "sink_refused_rows_total", "Rows that a sink's receiver refused."],
    ["lake", "commits", "lake_commits_total", "Commits to the lake's tables."],
    ["journal", "fsyncs", "journal_fsyncs_total", "Writes to the journal, each with one fsync."],
    ["", "damaged", "damaged_total", "Damaged records and files that were set aside."],
];

#[derive(Default)]
struct Metrics(Registry);

impl Metrics {
    /// A name that ends in `_total` is a counter.
    fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([impl AsRef<str>; N], f64)>,
    ) -> prometheus::Result<()> {
        let opts = Opts::new(name, help).namespace(if name.starts_with("process_") { "" } else { "edgehost" });
        let (counters, gauges) = (CounterVec::new(opts.clone(), &labels)?, GaugeVec::new(opts, &labels)?);
        let is_counter = name.ends_with("_total");
        for (values, value) in samples {
            let values = values.each_ref().map(AsRef::as_ref);
            if is_counter {
                counters.with_label_values(&values).inc_by(value);
            } else {
                gauges.with_label_values(&values).set(value);
            }
        }
        self.0.register(if is_counter { Box::new(counters) } else { Box::new(gauges) })
    }

    /// With no value, there is no series.
    fn one(&self, name: &str, help: &str, value: Option<f64>) -> prometheus::Result<()> {
        self.add(name, help, [], value.map(|value| ([""; 0], value)))
    }

    fn events(&self, Status { streams, windows, .. }: &Status) -> prometheus::Result<()> {
        let of_streams = |name, help, count: fn(&StreamStatus) -> u64| {
            self.add(name, help, ["stream"], streams.iter().map(|(stream, it)| ([stream], count(it) as f64)))
        };
        of_streams("events_accepted_total", "Events that were acknowledged.", |it| it.accepted)?;
        of_streams("events_written_total", "Events that are in silver.", |it| it.settled.written)?;
        of_streams("events_filtered_total", "Events that a step left out.", |it| it.settled.filtered)?;
        of_streams("events_rejected_total", "Events that are in rejects.", |it| it.settled.rejected)?;
        of_streams("events_pending", "Events that the lake still lacks.", |it| it.pending)?;

        let closed = windows.iter().map(|(name, it)| ([name], it.closed as f64));
        self.add("window_closed_rows_total", "Rows of windows that have closed.", ["window"], closed)?;
        let open = windows.iter().map(|(name, it)| ([name], it.open as f64));
        self.add("window_open_rows", "Rows that the open windows would give now.", ["window"], open)?;
        let missed = windows.iter().flat_map(|(name, it)| {
            [("late", it.late), ("wrong_clock", it.wrong_clock), ("no_room", it.no_room)]
                .map(|(reason, rows)| ([name.as_str(), reason], rows as f64))
        });
        self.add("window_missed_rows_total", "Rows of silver that a window lacks.", ["window", "reason"], missed)
    }

    fn backlog(&self, Status { backlog, disk, .. }: &Status) -> prometheus::Result<()> {
        let gauges = [
            ("backlog_events", "Events that the lake or a sink still lacks.", Some(backlog.events)),
            ("backlog_age_seconds", "Age of the oldest event in the backlog.", backlog.age_seconds.or(Some(0))),
            ("backlog_until_full_seconds", "In an outage, the time until senders wait.", backlog.seconds_until_full),
            ("disk_used_bytes", "Size of the journal and the outbox.", Some(disk.used_bytes)),
            ("disk_limit_bytes", "The config's disk_limit.", Some(disk.limit_bytes)),
        ];
        gauges.into_iter().try_for_each(|(name, help, value)| self.one(name, help, value.map(|it| it as f64)))
    }

    fn refused(&self, Status { refused, .. }: &Status) -> prometheus::Result<()> {
        let of_sinks = |name, help, count: fn(&RefusedCounts) -> u64| {
            let samples = refused.iter().map(|(sink, it)| ([Consumer::sink(sink).name().to_owned()], count(it) as f64));
            self.add(name, help, ["part"], samples)
        };
        of_sinks("sink_kept_rows", "Refused rows that wait on disk for `edgehost refused`.", |it| it.kept)?;
        of_sinks("sink_held_rows", "Refused rows that go again when their receiver recovers.", |it| it.held)
    }

    fn parts(&self, Status { parts, .. }: &Status) -> prometheus::Result<()> {
        let up = parts.iter().map(|(name, it)| ([name], f64::from(it.state != State::Down)));
        self.add("part_up", "0 while a source, a step, a sink or another part is down.", ["part"], up)?;
        for [start, count, name, help] in OWN_METRICS {
            let has = |part: &str| {
                if start.is_empty() { ["journal", "outbox"].contains(&part) } else { part.starts_with(start) }
            };
            let unit = if count == "nanoseconds" { 1e9 } else { 1.0 };
            let value = |report: &Report| report.counts.get(count).map_or(0.0, |it| *it as f64 / unit);
            let samples = parts.iter().filter(|(part, _)| has(part)).map(|(part, it)| ([part], value(it)));
            self.add(name, help, ["part"], samples)?;
        }
        let others = parts.iter().flat_map(|(part, report)| {
            let counts = report.counts.iter().filter(|(kind, _)| !OWN_METRICS.iter().any(|own| own[1] == *kind));
            counts.map(move |(kind, count)| ([part, kind], *count as f64))
        });
        self.add("part_occurrences_total", "The other things that a part counts.", ["part", "kind"], others)
    }
}

impl Gateway {
    pub fn metrics(&self) -> Result<String> {
        let (metrics, status) = (Metrics::default(), self.status());
        let build = [([env!("CARGO_PKG_VERSION"), &status.gateway], 1.0)];
        metrics.add("build_info", "Always 1.", ["version", "gateway"], build)?;
        metrics.one("ready", "1 while events are taken.", Some(self.journal.check_ready().is_ok().into()))?;
        metrics.events(&status)?;
        metrics.backlog(&status)?;
        metrics.refused(&status)?;
        metrics.parts(&status)?;

        let taken = self.journal.taken();
        let taken = taken
            .iter()
            .flat_map(|(source, all)| all.iter().map(|(stream, events)| ([&**source, stream], *events as f64)));
        metrics.add("source_events_total", "Events that a source took.", ["source", "stream"], taken)?;
        let made = self.rows_made().into_iter().map(|(table, rows)| ([table.to_string()], rows as f64));
        metrics.add("table_rows_total", "Rows that were made for a table.", ["table"], made)?;
        let firing = Level::FIRING.map(|level| {
            ([level.name()], self.pipeline.stats.firing().alarms().filter(|it| it.level == level).count() as f64)
        });
        metrics.add("alerts_firing", "Alerts that were raised for a key and not resolved.", ["level"], firing)?;

        let started = self.started_at as f64 / MICROS_PER_SECOND as f64;
        metrics.one("process_start_time_seconds", "When the gateway started, since 1970.", Some(started))?;
        metrics.one("process_cpu_seconds_total", "User and system CPU time.", process::cpu_seconds())?;
        let resident = process::resident_bytes().map(|bytes| bytes as f64);
        metrics.one("process_resident_memory_bytes", "Resident memory.", resident)?;
        Ok(TextEncoder::new().encode_to_string(&metrics.0.gather())?)
    }
}
