//! `--simulate`: made-up events from each stream's `simulate` table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::{Intake, Source};
use crate::config::{ConfigError, CoreConfig, Files, StreamConfig};
use crate::journal::Entry;
use crate::model::bronze::Envelope;
use crate::model::limits::BATCH_ROWS;
use crate::model::table::ColumnType;
use crate::model::{json, now_micros};
use crate::support::text;

enum Draw {
    /// Each as JSON.
    OneOf(Vec<String>),
    Between {
        min: f64,
        max: f64,
        decimals: usize,
    },
    Now,
}

/// Makes events for one stream.
pub struct Generator(Vec<(String, Draw)>);

fn draw(written: &Value, kind: Option<ColumnType>) -> Option<Draw> {
    Some(match written {
        Value::Array(choices) => {
            Draw::OneOf(Some(choices).filter(|it| !it.is_empty())?.iter().map(Value::to_string).collect())
        }
        Value::Object(range) => {
            let (min, max) = (range.get("min")?.as_f64()?, range.get("max")?.as_f64()?);
            let whole = kind.map_or(range.values().all(Value::is_i64), |kind| kind == ColumnType::Long);
            // Four significant digits of the range: enough for a position, few for a speed.
            let decimals = if whole { 0 } else { (3.0 - (max - min).log10().floor()).clamp(1.0, 9.0) as usize };
            (range.len() == 2 && min <= max).then_some(Draw::Between { min, max, decimals })?
        }
        constant => Draw::OneOf(vec![constant.to_string()]),
    })
}

impl Generator {
    /// Without a `simulate` table, it makes plain examples of the declared columns.
    pub fn new(stream: &StreamConfig, files: &Files) -> Result<Self, ConfigError> {
        let mut fields = Vec::new();
        for (name, written) in &stream.simulate {
            let column = stream.columns.get(name.as_str());
            let wrong = || {
                files.error(
                    written,
                    format!("simulate.{name} must be a value, a list of choices, or {{ min = …, max = … }}"),
                )
            };
            fields.push((
                column.and_then(|it| it.from.clone()).unwrap_or(name.clone()),
                draw(written.get_ref(), column.map(|it| it.kind)).ok_or_else(wrong)?,
            ));
        }
        for (name, column) in stream.columns.iter().filter(|(name, _)| !stream.simulate.contains_key(name.get_ref())) {
            let draw = match column.kind {
                ColumnType::Timestamp if column.required || stream.time.as_ref() == Some(name) => Draw::Now,
                ColumnType::Timestamp => continue,
                _ if !stream.simulate.is_empty() => continue,
                ColumnType::String => Draw::OneOf(vec!["\"example\"".into()]),
                _ => Draw::OneOf(vec!["1".into()]),
            };
            fields.push((column.from.clone().unwrap_or(name.get_ref().clone()), draw));
        }
        Ok(Self(fields))
    }

    fn write(&self, now: &str, out: &mut Vec<u8>) {
        out.push(b'{');
        for (at, (name, draw)) in self.0.iter().enumerate() {
            out.extend((at > 0).then_some(b','));
            json::write_string(name, out);
            out.push(b':');
            match draw {
                Draw::OneOf(choices) => out.extend(choices[fastrand::usize(..choices.len())].as_bytes()),
                Draw::Between { min, max, decimals } => {
                    out.extend(format!("{:.decimals$}", min + fastrand::f64() * (max - min)).as_bytes())
                }
                Draw::Now => json::write_string(now, out),
            }
        }
        out.push(b'}');
    }
}

/// An event that a stream would take, unless it has a decoder.
pub fn example(config: &CoreConfig, stream: &str) -> Option<String> {
    let stream = config.streams.get(stream).filter(|stream| stream.decoder.is_none())?;
    let mut event = Vec::new();
    Generator::new(stream, &config.files).ok()?.write(&text::time(now_micros()), &mut event);
    String::from_utf8(event).ok()
}

/// For each stream that has a `simulate` table.
fn generators(config: &CoreConfig) -> Result<Vec<(String, Generator)>, ConfigError> {
    let simulated = config.streams.iter().filter(|(_, stream)| !stream.simulate.is_empty());
    simulated.map(|(name, stream)| Ok((name.clone(), Generator::new(stream, &config.files)?))).collect()
}

/// Feeds each stream that has a `simulate` table. With `once`, it makes one second's worth.
pub fn open(intake: &Intake, events_per_second: u32) -> Result<Source, ConfigError> {
    let streams = generators(&intake.config)?;
    if streams.is_empty() {
        return Err(ConfigError("--simulate needs a stream with a [streams.NAME.simulate] table".into()));
    }
    let names: Vec<&str> = streams.iter().map(|(name, _)| name.as_str()).collect();
    let notes = vec![format!("simulating {events_per_second} events a second for each of: {}", names.join(", "))];
    let intake = intake.clone();
    let task = async move {
        intake.stop.run_until_cancelled(run(&intake, streams, events_per_second.into())).await.unwrap_or(Ok(()))
    };
    Ok(Source::new(notes, task))
}

async fn run(intake: &Intake, mut streams: Vec<(String, Generator)>, per_second: u64) -> anyhow::Result<()> {
    let (source, started): (Arc<str>, _) = ("simulate".into(), Instant::now());
    let (mut made, mut event) = (0, Vec::new());
    let mut reloads = intake.reloads.clone();
    loop {
        if reloads.has_changed()? {
            streams = generators(&reloads.borrow_and_update())?;
        }
        let due =
            if intake.once { per_second } else { (started.elapsed().as_secs_f64() * per_second as f64) as u64 + 1 };
        // What could not be made within a second is not made up for.
        made = due.saturating_sub(per_second).max(made);
        let count = (due - made).min(BATCH_ROWS as u64);
        if count == 0 && intake.once {
            return Ok(());
        }
        let (mut entry, now) = (Entry::new(&source, &intake.clock), text::time(now_micros()));
        for (name, generator) in streams.iter().cycle().take(streams.len() * count as usize) {
            event.clear();
            generator.write(&now, &mut event);
            entry.push(name, Envelope::default(), 0, [&event[..]]);
        }
        let written = intake.journal.write(entry).await;
        if intake.once {
            written?;
        }
        made += count;
        if made == due && !intake.once {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
