//! The running config as a flow, with the counters from which the page works out rates.

use serde_json::{Value, json};

use crate::config::{At, StepConfig};
use crate::gateway::{Config, Gateway};
use crate::journal::Taken;
use crate::model::{MICROS_PER_SECOND, now_micros};
use crate::pipeline::StepAlert;
use crate::support::text;

/// Of those that are firing, the gravest and then the newest.
const SHOWN_ALARMS: usize = 200;

fn sources(config: &Config, taken: &Taken) -> Vec<Value> {
    let source = |name: &str, kind: &str, part: Option<String>, streams: Vec<&str>| json!({"name": name, "kind": kind, "part": part, "streams": streams, "taken": taken.get(name)});
    let mut all: Vec<Value> = Vec::new();
    for (name, configured) in &config.sources {
        all.push(source(name, configured.kind, Some(format!("sources.{name}")), configured.streams()));
    }
    if !config.sources.contains_key("http") {
        all.push(source("http", "http", Some("http".into()), config.streams.keys().map(String::as_str).collect()));
    }
    // `--simulate` and `load` are in no config.
    let others = taken.iter().filter(|(name, _)| &***name != "http" && !config.sources.contains_key(&***name));
    all.extend(
        others.map(|(name, streams)| source(name, "command", None, streams.keys().map(String::as_str).collect())),
    );
    all
}

fn steps<'a>(config: &Config, owner: &str, all: impl Iterator<Item = &'a At<StepConfig>>) -> Vec<Value> {
    let all: Vec<_> = all.collect();
    let names = StepConfig::names(all.iter().copied(), &config.files).unwrap_or_default();
    let step = |(name, step): (&String, &At<StepConfig>)| json!({"name": name, "plugin": step.get_ref().plugin.get_ref(), "part": format!("steps.{owner}.{name}")});
    names.iter().zip(all).map(step).collect()
}

fn firing(gateway: &Gateway) -> Value {
    let firing = gateway.pipeline.stats.firing();
    let mut alarms: Vec<&StepAlert> = firing.alarms().collect();
    alarms.sort_by_key(|it| std::cmp::Reverse((it.level, it.raised_at)));
    let shown = alarms.iter().take(SHOWN_ALARMS).map(|alarm| {
        let mut shown = json!(alarm);
        shown["raised_at"] = text::time(alarm.raised_at).into();
        shown
    });
    json!({"count": alarms.len(), "is_partial": firing.is_partial(), "alerts": shown.collect::<Vec<_>>()})
}

pub fn of(gateway: &Gateway) -> Value {
    let config = &gateway.running_config();
    let streams =
        config.streams.iter().map(|(name, it)| json!({"name": name, "steps": steps(config, name, it.plugins())}));
    let windows = config.windows.iter().map(|(name, window)| {
        let timing = window.timing();
        let [size, every] = [timing.size, timing.every].map(|micros| micros as f64 / MICROS_PER_SECOND as f64);
        json!({
            "name": name, "from": &**window.from.get_ref(), "by": &*window.by, "size_seconds": size,
            "every_seconds": every, "steps": steps(config, name, window.steps.iter()),
        })
    });
    // A reload leaves sources, sinks and the lake as they were at the start.
    let started_with = &gateway.config;
    let sinks = started_with.sinks.iter().map(|(name, sink)| {
        let tables: Vec<_> = sink.routes().iter().map(|(table, _)| table).collect();
        json!({"name": name, "kind": sink.kind, "part": format!("sinks.{name}"), "tables": tables})
    });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": text::time(now_micros()),
        "started_at": text::time(gateway.started_at),
        "status": gateway.status(),
        "refusal": gateway.journal.check_ready().err().map(|why| why.to_string()),
        "sources": sources(started_with, &gateway.journal.taken()),
        "streams": streams.collect::<Vec<_>>(),
        "windows": windows.collect::<Vec<_>>(),
        "tables": gateway.rows_made(),
        "lake": started_with.lake.enabled.then(|| started_with.lake.to_string()),
        "sinks": sinks.collect::<Vec<_>>(),
        "firing": firing(gateway),
    })
}
