//! `edgehost plugin test`: a stream of one plugin, made from the arguments and run as a gateway would.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use base64::Engine;
use indexmap::IndexMap;
use serde_json::{Value, json};

use super::fate::{self, Fate, Verdict};
use super::pair;
use crate::cli::{logging, print};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::model::LogId;
use crate::model::bronze::{Bronze, BronzeBuilder, Event};
use crate::model::json::scan::{self, Type};
use crate::model::json::split;
use crate::model::limits::BATCH_ROWS;
use crate::model::table::{Column, ColumnType};
use crate::pipeline::Stream;
use crate::plugin::{Host, Role};
use crate::support::clock::Clock;

const STREAM: &str = "input";
/// Every event is received at 2026-01-01T00:00:00Z, so that a result can be expected.
const RECEIVED_AT: i64 = 1_767_225_600_000_000;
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
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    with: Vec<(String, String)>,
    /// An entry of the step's `files` table
    #[arg(long, value_name = "NAME=PATH", value_parser = pair)]
    file: Vec<(String, String)>,
    /// A column's type, where the one guessed from the input is wrong
    #[arg(long, value_name = "NAME=TYPE", value_parser = pair)]
    column: Vec<(String, String)>,
    /// An entry of the step's `limits` table, such as memory=256MiB
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    limit: Vec<(String, String)>,
    #[arg(long, default_value = "UTC")]
    timezone: String,
    /// Fail unless the output equals this file, which an earlier run has printed
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    /// Also measure the time per event, on full batches of the input repeated
    #[arg(long)]
    bench: bool,
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| crate::formats::text(file)?.read_to_end(&mut text))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text)
}

fn binary_payloads(text: &[u8]) -> Result<Vec<Vec<u8>>> {
    let text = String::from_utf8_lossy(text);
    let payloads = text.lines().map(str::trim).enumerate().filter(|(_, line)| !line.is_empty()).map(|(at, line)| {
        let digits: String = line.split_whitespace().collect();
        let bytes = match line.strip_prefix("base64:") {
            Some(encoded) => base64::prelude::BASE64_STANDARD.decode(encoded).ok(),
            None => {
                (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok()).collect()
            }
        };
        bytes.with_context(|| format!("line {} of the input is neither hex nor base64:…", at + 1))
    });
    payloads.collect()
}

/// The type of each field: that of its first value, except that a fraction turns longs into doubles.
fn guess_columns(events: &[Vec<u8>]) -> Vec<Column> {
    let mut kinds = IndexMap::<String, Option<ColumnType>>::new();
    for event in events.iter().filter_map(|event| str::from_utf8(event).ok()) {
        _ = scan::parse(event, |key, value| {
            let is_date = || value.text().get(..10).is_some_and(|date| date.parse::<chrono::NaiveDate>().is_ok());
            let kind = match value.kind {
                Type::Null => None,
                Type::Boolean => Some(ColumnType::Boolean),
                Type::Number if value.raw.parse::<i64>().is_ok() => Some(ColumnType::Long),
                Type::Number | Type::NotFinite => Some(ColumnType::Double),
                _ => Some(if is_date() { ColumnType::Timestamp } else { ColumnType::String }),
            };
            if key.kind != Type::Null {
                let known = kinds.entry(key.text().into()).or_default();
                *known = if (*known, kind) == (Some(ColumnType::Long), Some(ColumnType::Double)) {
                    kind
                } else {
                    known.or(kind)
                };
            }
        });
    }
    kinds.into_iter().fold(Vec::new(), |mut columns, (name, kind)| {
        if Column::check_name(&name, &columns).is_ok() {
            columns.push(Column { name, kind: kind.unwrap_or(ColumnType::String) });
        }
        columns
    })
}

impl Args {
    fn start(&self, host: &Host, role: Role, columns: &[Column]) -> Result<Stream> {
        let table = |pairs: &[(String, String)]| pairs.iter().cloned().collect::<IndexMap<_, _>>();
        // A value that is no TOML is text, which spares a second pair of quotes in the shell.
        let with = self
            .with
            .iter()
            .map(|(key, value)| format!("{key} = {}\n", value.parse().unwrap_or(toml::Value::from(value.as_str()))));
        let with: toml::Table = with.collect::<String>().parse().map_err(|why: toml::de::Error| {
            ConfigError(format!("--with: {}; give each key once, and a list as key=[\"a\", \"b\"]", why.message()))
        })?;
        let step = json!({"plugin": self.plugin, "files": table(&self.file), "limits": table(&self.limit)});
        let mut step = toml::Table::try_from(step)?;
        step.insert("with".into(), with.into());

        let mut types: IndexMap<String, String> =
            columns.iter().map(|column| (column.name.clone(), column.kind.to_string())).collect();
        types.extend(self.column.iter().cloned());
        let mut stream = toml::Table::try_from(json!({"timezone": self.timezone, "columns": types}))?;
        match role {
            Role::Step => stream.insert("steps".into(), vec![step].into()),
            Role::Decoder => stream.insert("decoder".into(), step.into()),
        };
        let text = toml::to_string(&IndexMap::from([("streams", IndexMap::from([(STREAM, stream)]))]))?;
        let started = Config::parse(&[(Path::new("-"), text)])
            .and_then(|config| Stream::start(STREAM, &config.streams[STREAM], &config.files, host));
        // The user never saw this config, so a line in it would mean nothing.
        Ok(started
            .map_err(|ConfigError(why)| ConfigError(why.split_once(": ").map_or(&*why, |(_, why)| why).to_owned()))?)
    }
}

fn batch<'a>(events: impl Iterator<Item = &'a Vec<u8>>) -> Bronze {
    let mut batch = BronzeBuilder::new(LogId::default(), "test".into());
    for (seq, payload) in (0..).zip(events) {
        batch.push(&Event { seq, received_at: RECEIVED_AT, source: "test", payload, ..Event::default() });
    }
    batch.finish()
}

/// The rows that the plugin has had, and its nanoseconds with the host's share of each call.
fn usage(stream: &Stream) -> [u64; 2] {
    let counts = stream.plugins().next().map(|(_, plugin)| plugin.health.report().counts).unwrap_or_default();
    ["rows", "nanoseconds"].map(|name| counts.get(name).copied().unwrap_or(0))
}

fn time_per_event(stream: &Stream, [rows_before, time_before]: [u64; 2]) -> String {
    let [rows, time] = usage(stream);
    format!("{:.1} ns an event", (time - time_before) as f64 / (rows - rows_before).max(1) as f64)
}

fn line(number: usize, mut fate: Fate, role: Role) -> Value {
    // No column is declared for a decoder, so all that it made is there.
    if let (Verdict::Row(row), Role::Decoder) = (&mut fate.verdict, role) {
        let decoded =
            row.remove("_extra").and_then(|json| serde_json::from_str::<serde_json::Map<_, _>>(json.as_str()?).ok());
        row.extend(decoded.unwrap_or_default());
    }
    let mut line = json!({"event": number});
    line.as_object_mut().into_iter().for_each(|line| line.extend(json!(fate).as_object().cloned().unwrap_or_default()));
    line
}

/// Equal as JSON, where `3` and `3.0` are one number.
fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(x), Value::Number(y)) if x.is_f64() || y.is_f64() => x.as_f64() == y.as_f64(),
        (Value::Array(x), Value::Array(y)) => x.len() == y.len() && x.iter().zip(y).all(|(x, y)| same(x, y)),
        (Value::Object(x), Value::Object(y)) => {
            x.len() == y.len() && x.iter().all(|(key, x)| y.get(key).is_some_and(|y| same(x, y)))
        }
        _ => a == b,
    }
}

fn compare(lines: &[Value], path: &Path) -> Result<()> {
    let expected: Result<Vec<Value>, _> = split::events(&read(path)?).map(serde_json::from_slice).collect();
    let expected = expected.with_context(|| format!("{} is not what `plugin test` prints", path.display()))?;
    let mut differences = 0;
    for at in 0..lines.len().max(expected.len()) {
        let [wanted, got] = [&expected[..], lines].map(|all| all.get(at).unwrap_or(&Value::Null));
        if !same(wanted, got) {
            differences += 1;
            logging::note(format_args!("expected {wanted}\n but got {got}"));
        }
    }
    if differences > 0 {
        bail!("{differences} events differ from {}", path.display());
    }
    logging::note(format_args!("the output equals {}", path.display()));
    Ok(())
}

pub fn run(config: &[PathBuf], args: &Args) -> Result<()> {
    if !config.is_empty() {
        bail!(ConfigError(
            "`plugin test` takes its settings from --with, not --config; `plugin diff` runs a whole config".into()
        ));
    }
    let host = Host::new(None, &Clock::system())?;
    // Whatever is wrong with the file, starting it as a step says so.
    let compiled = std::fs::read(&args.plugin).ok().and_then(|wasm| host.inspect(&wasm).ok());
    let role = compiled.as_ref().map_or(Role::Step, |(role, _)| *role);
    let text = read(&args.input)?;
    let events = if role == Role::Decoder {
        binary_payloads(&text)?
    } else {
        split::events(&text).map(<[u8]>::to_vec).collect()
    };
    if !events.iter().any(|event| role == Role::Decoder || event.starts_with(b"{")) {
        bail!("{} holds no events; a step takes JSON objects", args.input.display());
    }
    let mut stream = args.start(&host, role, &if role == Role::Step { guess_columns(&events) } else { Vec::new() })?;

    let mut fates = Vec::new();
    for chunk in events.chunks(BATCH_ROWS) {
        fates.extend(fate::run(&mut stream, &batch(chunk.iter()))?);
    }
    let count = |is: fn(&Verdict) -> bool| fates.iter().filter(|fate| is(&fate.verdict)).count();
    let (rows, rejected) = (count(|it| matches!(it, Verdict::Row(_))), count(|it| matches!(it, Verdict::Rejected(_))));
    let alerts: usize = fates.iter().map(|fate| fate.alerts.len()).sum();
    let lines: Vec<Value> = fates.into_iter().zip(1..).map(|(fate, number)| line(number, fate, role)).collect();
    lines.iter().try_for_each(print::line)?;
    let filtered = lines.len() - rows - rejected;
    logging::note(format_args!(
        "{} events: {rows} rows, {filtered} filtered, {rejected} rejected, {alerts} alerts; {}",
        lines.len(),
        time_per_event(&stream, [0, 0])
    ));

    if args.bench {
        let (full, before, started) = (batch(events.iter().cycle().take(BATCH_ROWS)), usage(&stream), Instant::now());
        while started.elapsed() < BENCH_TIME {
            stream.process(&full)?;
        }
        logging::note(format_args!("in batches of {BATCH_ROWS}: {}", time_per_event(&stream, before)));
    }
    args.expect.iter().try_for_each(|path| compare(&lines, path))
}
