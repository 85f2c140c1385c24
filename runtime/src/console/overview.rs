//! The running config as a flow, with the counters from which the page works out rates.

use serde::Serialize;
use serde_json::{Value, json};

use crate::config::{At, StepConfig};
use crate::gateway::{Config, Gateway, Status};
use crate::journal::Taken;
use crate::model::MICROS_PER_SECOND;
use crate::pipeline::StepAlert;
use crate::support::text;

/// How many of the firing alerts are shown. The gravest come first, and among those the newest.
const MAX_ALERTS_SHOWN: usize = 200;

pub fn of(gateway: &Gateway) -> Value {
    // A reload changes the streams and windows. It leaves the sources, the sinks and the lake as they were.
    let current = gateway.config.current();
    let at_start = &gateway.config.at_start;
    let journal = &gateway.ingest.journal;
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": text::time(gateway.clock.now_micros()),
        "started_at": text::time(gateway.started_at_micros),
        "status": Status::of_gateway(gateway),
        "refusal": journal.check_ready().err().map(|why| why.to_string()),
        "sources": sources(at_start, &journal.taken()),
        "streams": streams(&current),
        "windows": windows(&current),
        "tables": gateway.taps.recent.rows_made(gateway.config.tables()),
        "lake": at_start.lake.enabled.then(|| at_start.lake.to_string()),
        "sinks": sinks(at_start),
        "firing": firing(gateway),
    })
}

#[derive(Serialize)]
struct SourceView<'a> {
    name: &'a str,
    kind: &'a str,
    /// The name under which `status` has the source's health.
    part: Option<String>,
    streams: Vec<&'a str>,
    /// How many events the source has taken since the start, by stream.
    taken: Value,
}

fn sources<'a>(config: &'a Config, taken: &'a Taken) -> Vec<SourceView<'a>> {
    let mut views = Vec::new();
    for (name, source) in &config.sources {
        views.push(SourceView {
            name,
            kind: source.kind,
            part: Some(format!("sources.{name}")),
            streams: source.streams(),
            taken: json!(taken.get(name.as_str())),
        });
    }
    if !config.sources.contains_key("http") {
        views.push(SourceView {
            name: "http",
            kind: "http",
            part: Some("http".into()),
            streams: config.streams.keys().map(String::as_str).collect(),
            taken: json!(taken.get("http")),
        });
    }
    // `--simulate` and `load` are in no config, and are known only by the events that they have brought.
    for (name, by_stream) in taken {
        let name: &str = name;
        if name != "http" && !config.sources.contains_key(name) {
            views.push(SourceView {
                name,
                kind: "command",
                part: None,
                streams: by_stream.keys().map(String::as_str).collect(),
                taken: json!(by_stream),
            });
        }
    }
    views
}

fn streams(config: &Config) -> Vec<Value> {
    let mut views = Vec::new();
    for (name, stream) in &config.streams {
        views.push(json!({"name": name, "steps": steps(config, name, stream.plugins())}));
    }
    views
}

fn windows(config: &Config) -> Vec<Value> {
    let seconds = |micros: i64| micros as f64 / MICROS_PER_SECOND as f64;
    let mut views = Vec::new();
    for (name, window) in &config.windows {
        let timing = window.timing();
        views.push(json!({
            "name": name,
            "from": &**window.from.get_ref(),
            "by": &*window.by,
            "size_seconds": seconds(timing.size),
            "every_seconds": seconds(timing.every),
            "steps": steps(config, name, window.steps.iter()),
        }));
    }
    views
}

/// `owner` is the name of the stream or window that has the steps.
fn steps<'a>(config: &Config, owner: &str, steps: impl Iterator<Item = &'a At<StepConfig>>) -> Vec<Value> {
    let steps: Vec<_> = steps.collect();
    let names = StepConfig::names(steps.iter().copied(), &config.files).unwrap_or_default();
    let mut views = Vec::new();
    for (name, step) in names.iter().zip(steps) {
        let plugin = step.get_ref().plugin.get_ref();
        views.push(json!({"name": name, "plugin": plugin, "part": format!("steps.{owner}.{name}")}));
    }
    views
}

fn sinks(config: &Config) -> Vec<Value> {
    let mut views = Vec::new();
    for (name, sink) in &config.sinks {
        let tables: Vec<_> = sink.routes().iter().map(|(table, _)| table).collect();
        views.push(json!({"name": name, "kind": sink.kind, "part": format!("sinks.{name}"), "tables": tables}));
    }
    views
}

fn firing(gateway: &Gateway) -> Value {
    let firing = gateway.pipeline.stats.firing();
    let mut alerts: Vec<&StepAlert> = firing.alerts().collect();
    alerts.sort_by_key(|alert| std::cmp::Reverse((alert.level, alert.raised_at)));
    let mut shown = Vec::new();
    for alert in alerts.iter().take(MAX_ALERTS_SHOWN) {
        let mut view = json!(alert);
        view["raised_at"] = text::time(alert.raised_at).into();
        shown.push(view);
    }
    json!({"count": alerts.len(), "is_partial": firing.is_partial(), "alerts": shown})
}
