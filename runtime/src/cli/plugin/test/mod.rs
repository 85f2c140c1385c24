//! `edgehost plugin test`: makes a stream of one plugin from the arguments, and runs it as a gateway would.

mod expect;
mod input;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use indexmap::IndexMap;
use serde_json::{Value, json};

use super::NameValue;
use super::outcome::{self, EventOutcome, EventVerdict, JsonObject};
use crate::cli::{logging, print};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::model::bronze::{Bronze, BronzeBuilder, Event};
use crate::model::limits::MAX_BATCH_ROWS;
use crate::model::table::Column;
use crate::model::{Counts, LogId};
use crate::pipeline::Stream;
use crate::plugin::{Host, Role};
use crate::support::clock::Clock;

const STREAM: &str = "input";
/// Every event is received at 2026-01-01T00:00:00Z, so that the output is the same on every run.
const RECEIVED_AT_MICROS: i64 = 1_767_225_600_000_000;
const BENCH_TIME: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// A .wasm file, or a standard plugin's name
    #[arg(value_name = "FILE.wasm")]
    plugin: String,
    /// JSON or NDJSON; for a decoder, one payload a line, in hex or as base64:DATA
    #[arg(long, value_name = "EVENTS")]
    input: PathBuf,
    /// A line of the step's `with` table, such as limit_kmh=100
    #[arg(long, value_name = "KEY=VALUE", value_parser = NameValue::parse)]
    with: Vec<NameValue>,
    /// An entry of the step's `files` table
    #[arg(long, value_name = "NAME=PATH", value_parser = NameValue::parse)]
    file: Vec<NameValue>,
    /// A column's type, where the one guessed from the input is wrong
    #[arg(long, value_name = "NAME=TYPE", value_parser = NameValue::parse)]
    column: Vec<NameValue>,
    /// An entry of the step's `limits` table, such as memory=256MiB
    #[arg(long, value_name = "NAME=VALUE", value_parser = NameValue::parse)]
    limit: Vec<NameValue>,
    #[arg(long, default_value = "UTC")]
    timezone: String,
    /// Fail unless the output equals this file, which an earlier run has printed
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    /// Also measure the time per event, on full batches of the input repeated
    #[arg(long)]
    bench: bool,
}

pub fn run(config: &[PathBuf], args: &Args, clock: &Clock) -> Result<()> {
    if !config.is_empty() {
        bail!(ConfigError::new(
            "`plugin test` takes its settings from --with, not --config; `plugin diff` runs a whole config"
        ));
    }
    let host = Host::new(None, clock)?;
    // The compiled plugin is held to the end, so that the host need not compile it again for the stream.
    let compiled = std::fs::read(&args.plugin).ok().and_then(|wasm| host.inspect(&wasm).ok());
    // If something is wrong with the file, starting it as a step says what.
    let role = compiled.as_ref().map_or(Role::Step, |(role, _)| *role);
    let events = input::read_events(&args.input, role)?;
    let columns = match role {
        Role::Step => input::guess_columns(&events),
        Role::Decoder => Vec::new(),
    };
    let mut stream = start_stream(args, &host, role, &columns)?;

    let mut outcomes = Vec::new();
    for chunk in events.chunks(MAX_BATCH_ROWS) {
        outcomes.extend(outcome::process(&mut stream, &bronze_batch(chunk.iter()))?);
    }
    let summary = summarize(&outcomes);
    let lines: Vec<Value> = (1..).zip(outcomes).map(|(number, outcome)| output_line(number, outcome, role)).collect();
    for line in &lines {
        print::line(line)?;
    }
    logging::note(format_args!("{summary}; {}", PluginUsage::of(&stream).time_per_event()));

    if args.bench {
        bench(&mut stream, &events, clock)?;
    }
    match &args.expect {
        Some(path) => expect::compare(&lines, path),
        None => Ok(()),
    }
}

/// Writes the config of a stream that runs only the plugin, and starts that stream.
fn start_stream(args: &Args, host: &Host, role: Role, columns: &[Column]) -> Result<Stream> {
    let step = step_table(args)?;
    let mut column_types: IndexMap<String, String> =
        columns.iter().map(|column| (column.name.clone(), column.kind.to_string())).collect();
    column_types.extend(by_name(&args.column));

    let mut stream = toml::Table::try_from(json!({"timezone": args.timezone, "columns": column_types}))?;
    match role {
        Role::Step => stream.insert("steps".into(), vec![step].into()),
        Role::Decoder => stream.insert("decoder".into(), step.into()),
    };
    let text = toml::to_string(&IndexMap::from([("streams", IndexMap::from([(STREAM, stream)]))]))?;
    let config = Config::parse(&[(Path::new("-"), text)]).map_err(ConfigError::without_location)?;
    Ok(Stream::start(STREAM, &config.streams[STREAM], &config.files, host).map_err(ConfigError::without_location)?)
}

/// The plugin's table in the config, as the arguments describe it.
fn step_table(args: &Args) -> Result<toml::Table> {
    let with = with_table(&args.with)?;
    let step = json!({"plugin": args.plugin, "files": by_name(&args.file), "limits": by_name(&args.limit)});
    let mut step = toml::Table::try_from(step)?;
    step.insert("with".into(), with.into());
    Ok(step)
}

/// The plugin's `with` table. Each setting is read as a line of TOML.
fn with_table(settings: &[NameValue]) -> Result<toml::Table, ConfigError> {
    let mut lines = String::new();
    for NameValue { name, value } in settings {
        // A value that is not TOML is taken as text, which spares a second pair of quotes in the shell.
        let value = value.parse().unwrap_or(toml::Value::from(value.as_str()));
        lines.push_str(&format!("{name} = {value}\n"));
    }
    lines.parse().map_err(|why: toml::de::Error| {
        ConfigError::new(format!("--with: {}; give each key once, and a list as key=[\"a\", \"b\"]", why.message()))
    })
}

fn by_name(arguments: &[NameValue]) -> IndexMap<String, String> {
    arguments.iter().map(|argument| (argument.name.clone(), argument.value.clone())).collect()
}

fn bronze_batch<'a>(events: impl Iterator<Item = &'a Vec<u8>>) -> Bronze {
    let mut batch = BronzeBuilder::new(LogId::default(), "test".into());
    for (seq, payload) in (0..).zip(events) {
        batch.push(&Event { seq, received_at: RECEIVED_AT_MICROS, source: "test", payload, ..Event::default() });
    }
    batch.finish()
}

fn summarize(outcomes: &[EventOutcome]) -> String {
    let mut counts = Counts::default();
    let mut alerts = 0;
    for outcome in outcomes {
        match outcome.verdict {
            EventVerdict::Written(_) => counts.written += 1,
            EventVerdict::Filtered(_) => counts.filtered += 1,
            EventVerdict::Rejected(_) => counts.rejected += 1,
        }
        alerts += outcome.alerts.len();
    }
    let Counts { written, filtered, rejected } = counts;
    format!("{} events: {written} rows, {filtered} filtered, {rejected} rejected, {alerts} alerts", outcomes.len())
}

/// The line that is printed for one event. Events are numbered from 1.
fn output_line(number: usize, mut outcome: EventOutcome, role: Role) -> Value {
    // No column is declared for a decoder, so all the fields that it made are in `_extra`. They are shown as the row.
    if role == Role::Decoder
        && let EventVerdict::Written(row) = &mut outcome.verdict
        && let Some(Value::String(extra)) = row.remove("_extra")
        && let Ok(fields) = serde_json::from_str::<JsonObject>(&extra)
    {
        row.extend(fields);
    }
    let mut line = JsonObject::new();
    line.insert("event".into(), number.into());
    if let Value::Object(fields) = json!(outcome) {
        line.extend(fields);
    }
    line.into()
}

/// Runs full batches of the events, repeated as need be, and reports the plugin's time for each event.
fn bench(stream: &mut Stream, events: &[Vec<u8>], clock: &Clock) -> Result<()> {
    let full_batch = bronze_batch(events.iter().cycle().take(MAX_BATCH_ROWS));
    let usage_before = PluginUsage::of(stream);
    let started = clock.instant();
    while clock.since(started) < BENCH_TIME {
        stream.process(&full_batch)?;
    }
    let usage = PluginUsage::of(stream).since(&usage_before);
    logging::note(format_args!("in batches of {MAX_BATCH_ROWS}: {}", usage.time_per_event()));
    Ok(())
}

/// How much work the stream's one plugin has done.
struct PluginUsage {
    rows: u64,
    /// The time includes the host's share of each call.
    nanoseconds: u64,
}

impl PluginUsage {
    fn of(stream: &Stream) -> Self {
        let counts = stream.plugins().next().map(|(_, plugin)| plugin.health.report().counts).unwrap_or_default();
        let count = |name: &str| counts.get(name).copied().unwrap_or(0);
        Self { rows: count("rows"), nanoseconds: count("nanoseconds") }
    }

    fn since(&self, earlier: &Self) -> Self {
        Self { rows: self.rows - earlier.rows, nanoseconds: self.nanoseconds - earlier.nanoseconds }
    }

    fn time_per_event(&self) -> String {
        format!("{:.1} ns an event", self.nanoseconds as f64 / self.rows.max(1) as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(settings: &[&str]) -> Result<toml::Table, ConfigError> {
        let settings: Vec<NameValue> = settings.iter().map(|setting| NameValue::parse(setting).unwrap()).collect();
        with_table(&settings)
    }

    #[test]
    fn a_setting_is_toml_or_else_text() {
        let table = with(&["limit=100", "rule=speed > 5", "keys=[\"a\"]"]).unwrap();
        assert_eq!(json!(table), json!({"limit": 100, "rule": "speed > 5", "keys": ["a"]}));
    }

    #[test]
    fn a_setting_that_is_given_twice_is_refused() {
        let error = with(&["limit=1", "limit=2"]).unwrap_err().to_string();
        assert!(error.starts_with("--with: duplicate key"), "{error}");
    }

    #[test]
    fn a_line_has_the_events_number_and_its_verdict() {
        let line = |verdict, role| output_line(7, EventOutcome { verdict, alerts: Vec::new() }, role);
        assert_eq!(line(EventVerdict::Filtered(true), Role::Step), json!({"event": 7, "filtered": true}));
        assert_eq!(line(EventVerdict::Rejected("why".into()), Role::Step), json!({"event": 7, "rejected": "why"}));

        let row = EventVerdict::Written(JsonObject::from_iter([("_extra".to_owned(), json!("{\"a\":1}"))]));
        assert_eq!(line(row.clone(), Role::Step), json!({"event": 7, "row": {"_extra": "{\"a\":1}"}}));
        assert_eq!(line(row, Role::Decoder), json!({"event": 7, "row": {"a": 1}}));
    }
}
