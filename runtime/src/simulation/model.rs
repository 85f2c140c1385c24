//! What is sent, and what the lake and the sink's destination must then hold.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::faults;
use super::gateway::Environment;
use super::sink::{columns_of, describe, is_bad};
use crate::journal::{Entry, Marker, Namespace, SourceState, StateUpdate};
use crate::lake::Lake;
use crate::lake::audit::Audit;
use crate::lake::read::TableSnapshot;
use crate::model::bronze::Envelope;
use crate::model::table::{RECEIVED_AT, TableName};
use crate::model::{MICROS_PER_DAY, MICROS_PER_SECOND, render};
use crate::sinks::refused;
use crate::support::clock::{Clock, EARLIEST_SET_TIME};
use crate::support::text;

pub const CONFIG: &str = r#"
    disk_limit = "1MiB"
    [streams.s]
    time = "at"
    columns = { n = "long", key = "string", v = "long", at = "timestamp" }
    [[streams.s.steps]]
    plugin = "threshold"
    with = { key = "key", rules = [{ name = "high", when = "v > 80", level = "critical" }] }
    [windows.w]
    from = ["s"]
    by = ["key"]
    size = "1h"
    columns = { total = "sum(v)" }
    # The simulation takes its routes, and puts a sink of its own in its place.
    [sinks.out]
    kind = "webhook"
    routes = { "silver/s" = "http://127.0.0.1:1", "gold/w" = "http://127.0.0.1:1", "alerts" = "http://127.0.0.1:1" }
"#;
pub const SINK: &str = "out";
const REQUESTS: usize = 8;
const EVENTS_PER_REQUEST: usize = 3;
const HOUR: i64 = 3600 * MICROS_PER_SECOND;
/// The time on the simulated clock when the gateway first starts.
pub const START: i64 = EARLIEST_SET_TIME + 100 * MICROS_PER_DAY;

struct Event {
    n: usize,
    key: &'static str,
    /// Without it, the event is rejected.
    v: Option<i64>,
    at: i64,
}

impl Event {
    fn json(&self) -> String {
        let Self { n, key, at, .. } = self;
        let v = self.v.map_or("\"bad\"".into(), |v| v.to_string());
        // The padding fills journal segments, so that they are closed and freed.
        format!(r#"{{"n":{n},"key":"{key}","v":{v},"at":{at}}}{}"#, " ".repeat(if n % 8 == 7 { 34_000 } else { 0 }))
    }
}

/// Sends each request again until it is acknowledged, and never after that.
pub struct Sender {
    events: Vec<Event>,
    pub acknowledged: usize,
}

async fn column_texts(lake: &Lake, table: &TableName, columns: &[&str]) -> Result<Vec<String>> {
    let mut rows = Vec::new();
    for contents in TableSnapshot::list(lake, table).await?.iter() {
        for file in &contents.files {
            for batch in contents.read(file).await? {
                let batch = batch?;
                let cell =
                    |name: &&str, row| render::cell(&batch[*name], row).unwrap_or_default().trim_end().to_owned();
                rows.extend(
                    (0..batch.num_rows())
                        .map(|row| columns.iter().map(|it| cell(it, row)).collect::<Vec<_>>().join(" ")),
                );
            }
        }
    }
    Ok(rows)
}

fn ensure_same(what: impl std::fmt::Display, mut found: Vec<String>, mut expected: Vec<String>) -> Result<()> {
    found.sort();
    expected.sort();
    let lacks: Vec<_> = expected.iter().filter(|row| !found.contains(row)).collect();
    ensure!(
        found == expected,
        "{what} differs from the model: it has {} rows of {}, and lacks {lacks:?}",
        found.len(),
        expected.len()
    );
    Ok(())
}

/// The destination has every good row, under one id of its own. Every bad row is kept on disk, once.
fn compare_sink(environment: &Environment, tables: &BTreeMap<TableName, Vec<String>>) -> Result<()> {
    let routed = environment.config.sinks[SINK].routes().iter().map(|(table, _)| table);
    let all: Vec<String> =
        routed.flat_map(|table| tables[table].iter().map(move |row| format!("{table} {row}"))).collect();
    let (bad, good) = all.iter().cloned().partition(|row| is_bad(row));
    let destination = environment.destination.lock();
    ensure_same("the destination", destination.taken.values().cloned().collect(), good)?;

    let mut kept = Vec::new();
    refused::list(&environment.config.data_dir, SINK, true, |listed| {
        kept.push(describe(listed.row));
        Ok(true)
    })?;
    ensure_same("the list of refused rows", kept, bad)?;
    ensure_same("the list of ids", destination.seen.iter().map(|(row, _)| row.clone()).collect(), all)
}

impl Sender {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        // The events' own times lie further apart than their requests do, so no window closes by the clock.
        let events = (0..REQUESTS * EVENTS_PER_REQUEST).map(|n| Event {
            n,
            key: ["a", "b"][rng.usize(..2)],
            v: Some(rng.i64(50..110)).filter(|_| rng.u8(..12) > 0),
            at: START - MICROS_PER_DAY + n as i64 * HOUR / 7,
        });
        Self { events: events.collect(), acknowledged: 0 }
    }

    /// How many requests there are. The last one marks the end of the input.
    pub fn requests(&self) -> usize {
        REQUESTS + 1
    }

    /// A request's entry. It has an idempotency key, as an HTTP request may.
    pub fn entry(&self, request: usize, state: &SourceState, clock: &Clock) -> Entry {
        let source = "test".into();
        let key = Namespace::IdempotencyKeys.key(&[&request.to_le_bytes()]);
        let Some(events) = self.events.chunks(EVENTS_PER_REQUEST).nth(request) else {
            return Entry::marked(&source, Marker::End, clock);
        };
        let mut entry = Entry::new(&source, clock);
        if state.get::<bool>(key).is_none() {
            let payloads: Vec<String> = events.iter().map(Event::json).collect();
            entry.push("s", Envelope::default(), 0, payloads.iter().map(String::as_bytes));
            entry.update_state(StateUpdate::set(key, &true));
        }
        entry
    }

    /// The rows of each table, by their values in [`columns_of`].
    fn expected_tables(&self) -> BTreeMap<TableName, Vec<String>> {
        let mut silver = Vec::new();
        let mut rejects = Vec::new();
        let mut alerts = Vec::new();
        let mut totals = BTreeMap::<_, i64>::new();
        let mut is_high = BTreeMap::new();
        for event @ Event { n, key, v, at } in &self.events {
            let Some(v) = v else {
                rejects.push(event.json().trim_end().to_owned());
                continue;
            };
            silver.push(format!("{n} {v}"));
            *totals.entry((at / HOUR * HOUR, key)).or_default() += v;
            if is_high.insert(key, *v > 80).unwrap_or(false) != (*v > 80) {
                alerts.push(format!("{} {key} {}", text::time(*at), if *v > 80 { "critical" } else { "resolved" }));
            }
        }
        let gold = totals.iter().map(|((start, key), total)| format!("{} {key} {total}", text::time(*start)));
        let tables = [
            ("bronze/s", self.events.iter().map(|it| it.json().trim_end().to_owned()).collect()),
            ("silver/s", silver),
            ("rejects/s", rejects),
            ("gold/w", gold.collect()),
            ("alerts", alerts),
        ];
        tables.into_iter().map(|(table, rows)| (table.parse().unwrap(), rows)).collect()
    }

    pub async fn compare(&self, environment: &Environment) -> Result<()> {
        let lake = &environment.lake;
        let tables = self.expected_tables();
        for (table, expected) in &tables {
            ensure_same(table, column_texts(lake, table, columns_of(table)).await?, expected.clone())?;
        }
        compare_sink(environment, &tables)?;
        let simulated_times = text::time(START)..=text::time(environment.clock.now_micros());
        for received_at in column_texts(lake, &TableName::Bronze("s".into()), &[RECEIVED_AT]).await? {
            ensure!(simulated_times.contains(&received_at), "{received_at} is not from the simulated clock");
        }
        // The audit would miss the `txn` actions at once, and hide what comes of not checking them.
        if faults::is_sabotaged(|_| true) {
            return Ok(());
        }
        let audit = Audit::of(lake, "s").await?;
        ensure!(audit.problems.is_empty() && audit.pending == 0, "the audit says {}", serde_json::json!(audit));
        Ok(())
    }
}
