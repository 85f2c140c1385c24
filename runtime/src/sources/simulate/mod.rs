//! `--simulate`: made-up events from each stream's `simulate` table.

mod generator;

use std::sync::Arc;
use std::time::Duration;

pub use generator::Generator;

use super::{Intake, Source};
use crate::config::{ConfigError, CoreConfig};
use crate::journal::Entry;
use crate::model::bronze::Envelope;
use crate::model::limits::MAX_BATCH_ROWS;
use crate::support::clock::Clock;
use crate::support::text;

/// The pause after all the events that were due have been made.
const PAUSE: Duration = Duration::from_millis(50);

struct SimulatedStream {
    name: String,
    generator: Generator,
}

/// An event that a stream would take, unless it has a decoder.
pub fn example(config: &CoreConfig, stream: &str, clock: &Clock) -> Option<String> {
    let stream = config.streams.get(stream)?;
    if stream.decoder.is_some() {
        return None;
    }
    let generator = Generator::new(stream, &config.files).ok()?;
    let mut event = Vec::new();
    generator.write_event(&text::time(clock.now_micros()), &mut event);
    String::from_utf8(event).ok()
}

/// The streams that have a `simulate` table.
fn simulated_streams(config: &CoreConfig) -> Result<Vec<SimulatedStream>, ConfigError> {
    let mut streams = Vec::new();
    for (name, stream) in &config.streams {
        if !stream.simulate.is_empty() {
            streams.push(SimulatedStream { name: name.clone(), generator: Generator::new(stream, &config.files)? });
        }
    }
    Ok(streams)
}

/// Feeds each stream that has a `simulate` table. With `--once`, it makes one second's worth.
pub fn open(intake: &Intake, events_per_second: u32) -> Result<Source, ConfigError> {
    let streams = simulated_streams(&intake.config)?;
    if streams.is_empty() {
        return Err(ConfigError::new("--simulate needs a stream with a [streams.NAME.simulate] table"));
    }
    let names: Vec<&str> = streams.iter().map(|stream| stream.name.as_str()).collect();
    let notes = vec![format!("simulating {events_per_second} events a second for each of: {}", names.join(", "))];
    let intake = intake.clone();
    let task = async move {
        let running = run(&intake, streams, events_per_second.into());
        intake.stop.run_until_cancelled(running).await.unwrap_or(Ok(()))
    };
    Ok(Source::new(notes, task))
}

async fn run(intake: &Intake, mut streams: Vec<SimulatedStream>, events_per_second: u64) -> anyhow::Result<()> {
    let Intake { clock, journal, once, .. } = intake;
    let source_name: Arc<str> = "simulate".into();
    let started_at = clock.instant();
    let mut reloads = intake.reloads.clone();
    // Every count here is of the events of each stream.
    let mut made_events = 0;
    loop {
        if reloads.has_changed()? {
            streams = simulated_streams(&reloads.borrow_and_update())?;
        }
        let due_events = if *once {
            events_per_second
        } else {
            (clock.since(started_at).as_secs_f64() * events_per_second as f64) as u64 + 1
        };
        // What could not be made within a second is not made up for.
        made_events = due_events.saturating_sub(events_per_second).max(made_events);
        let new_events = (due_events - made_events).min(MAX_BATCH_ROWS as u64);
        if new_events == 0 && *once {
            return Ok(());
        }
        let written = journal.write(make_entry(&source_name, &streams, new_events, clock)).await;
        // A gateway that keeps running outlives a failed write, and the journal reports it.
        if *once {
            written?;
        }
        made_events += new_events;
        if made_events == due_events && !once {
            clock.sleep(PAUSE).await;
        }
    }
}

fn make_entry(source_name: &Arc<str>, streams: &[SimulatedStream], events_per_stream: u64, clock: &Clock) -> Entry {
    let mut entry = Entry::new(source_name, clock);
    let now = text::time(clock.now_micros());
    let mut event = Vec::new();
    for _ in 0..events_per_stream {
        for stream in streams {
            event.clear();
            stream.generator.write_event(&now, &mut event);
            entry.push(&stream.name, Envelope::default(), 0, [&event[..]]);
        }
    }
    entry
}
