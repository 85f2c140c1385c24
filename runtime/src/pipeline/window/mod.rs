//! A window: from the silver of its streams to gold.
//!
//! What it makes depends only on the journal, so a restart changes no result. Its rows are numbered
//! within each log as a stream's events are, and reach the lake and the sinks in the same way.

mod aggregate;
mod config;
mod gold;
mod open;
mod panes;
mod plan;
#[cfg(test)]
mod tests;
mod watermark;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::TimestampMicrosecondType;
use bytes::Bytes;

use aggregate::Value;
pub use config::{WindowConfig, Windows};
use open::Open;
use panes::{Missed, Row};
use plan::Plan;

use super::StepAlert;
use super::outputs::Rejects;
use super::steps::{self, Starter, Steps};
use super::timeline::{ProcessedRows, TimelineEvent};
use crate::config::{At, ConfigError, CoreConfig, StepConfig};
use crate::journal::FileId;
use crate::model::limits::BATCH_ROWS;
use crate::model::table::{Column, LOG, RECEIVED_AT, Schemas, TableSchema, WINDOW_END, WindowTables};
use crate::model::{LogId, WindowCounts, is_plausible};
use crate::outbox::{Rows, rows_of};
use crate::plugin::Host;
use crate::support::health::Health;
use crate::support::text;

const PREVIEW_ROWS: usize = 256;

pub struct Window {
    pub name: String,
    /// Names the window where a stream would have its name: in a `txn`, the cursor and the state.
    pub id: Arc<str>,
    pub tables: WindowTables,
    pub steps: Steps,
    /// The time column of each of its streams.
    times: Vec<Option<String>>,
    /// Before the steps.
    columns: Vec<Column>,
    open: Open,
    is_changed: bool,
    pub health: Health,
}

/// Where a window's rows go, and what it counts.
pub struct Output<'a> {
    pub gateway: &'a str,
    pub log: LogId,
    pub next_seq: u64,
    pub counts: WindowCounts,
    /// Rows of files that found no room.
    pub left_out_of_files: u64,
    pub firing: &'a dyn Fn(Vec<StepAlert>),
    pub send: &'a mut dyn FnMut(Vec<Rows>) -> Result<()>,
}

/// The columns that a window reads from one stream's batch. One that the stream lacks is `None`.
struct Input<'a> {
    stream: usize,
    batch: &'a RecordBatch,
    times: Option<&'a TimestampMicrosecondArray>,
    received_at: &'a TimestampMicrosecondArray,
    logs: &'a StringArray,
    keys: Vec<Option<ArrayRef>>,
    values: Vec<Option<ArrayRef>>,
}

impl Window {
    /// `schemas` has the silver of its streams.
    pub fn start(
        name: &str,
        config: &WindowConfig,
        all: &CoreConfig,
        schemas: &Schemas,
        host: &Host,
    ) -> Result<Self, ConfigError> {
        let files = &all.files;
        let (plan, columns) = Plan::new(config, files, schemas)?;
        let streams: Vec<_> = plan.streams.iter().map(|stream| &all.streams[stream]).collect();
        let names = StepConfig::names(config.steps.iter(), files)?.into_iter();
        let mut starter =
            Starter { noun: "window", owner: name, timezone: streams[0].timezone.name(), files, host, names };
        let (steps, after) = starter.steps(&config.steps, &columns)?;
        if let Some(lost) = columns[..2 + plan.keys.len()].iter().find(|column| !after.contains(column)) {
            let why = format!("the steps must leave {:?} as it is, since it tells the window's rows apart", lost.name);
            return Err(files.error(&config.steps[0], why));
        }
        let health = Health::new(&format!("windows.{name}"), &host.clock);
        health.up("");
        Ok(Self {
            name: name.to_owned(),
            id: Self::id_of(name).into(),
            tables: WindowTables::new(name, TableSchema::gold(&after, &plan.keys)),
            steps,
            times: streams.iter().map(|stream| stream.time.clone().map(At::into_inner)).collect(),
            columns,
            open: Open::new(plan, config.timing(), config.memory.0 as usize),
            is_changed: false,
            health,
        })
    }

    pub fn id_of(name: &str) -> String {
        format!("window:{name}")
    }

    /// When the clock must next be journalled, in microseconds.
    pub fn due(&self) -> Option<i64> {
        self.open.due()
    }

    pub fn open_rows(&self) -> u64 {
        self.open.groups() as u64
    }

    /// Some of the rows that the open windows would give now, before the steps.
    pub fn preview(&self) -> Option<RecordBatch> {
        let rows = gold::batches(self.open.plan().clone(), self.open.preview(PREVIEW_ROWS)).next()?;
        let names = self.columns.iter().map(|column| &column.name);
        RecordBatch::try_from_iter(names.zip(gold::arrays(&rows, &self.columns))).ok()
    }

    /// Its state, if that has changed since it was last taken.
    pub fn take_state(&mut self) -> Option<Bytes> {
        std::mem::take(&mut self.is_changed).then(|| self.open.save())
    }

    /// An error can follow the window's name in a sentence.
    pub fn restore(&mut self, state: &[u8]) -> Result<(), &'static str> {
        self.open.restore(state)
    }

    fn input<'a>(&self, stream: usize, batch: &'a RecordBatch) -> Result<Input<'a>> {
        let read = |column: Option<&Column>| {
            let found = column.and_then(|column| Some((batch.column_by_name(&column.name)?, column.kind.data_type())));
            found.map(|(values, kind)| arrow::compute::cast(values, &kind)).transpose()
        };
        let times = |name: &str| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>();
        let plan = self.open.plan();
        Ok(Input {
            stream,
            batch,
            times: self.times[stream].as_deref().and_then(times),
            received_at: times(RECEIVED_AT).context("silver has no time of receipt")?,
            logs: batch.column_by_name(LOG).and_then(|logs| logs.as_string_opt()).context("silver has no _log")?,
            keys: plan.keys.iter().map(|key| read(Some(key))).collect::<Result<_, _>>()?,
            values: plan.aggregates.iter().map(|(_, column)| read(column.as_ref())).collect::<Result<_, _>>()?,
        })
    }

    /// Goes through what the streams made, in the order of the journal.
    pub fn follow(
        &mut self,
        timeline: &[TimelineEvent],
        batches: &ProcessedRows,
        output: &mut Output<'_>,
    ) -> Result<()> {
        let mut inputs = BTreeMap::new();
        for (lane, batch) in &batches.silver {
            if let Some(at) = self.open.plan().streams.iter().position(|stream| **stream == *lane.stream) {
                inputs.insert(lane, self.input(at, batch)?);
            }
        }
        for moment in timeline {
            self.is_changed |= self.open.has_live();
            match moment {
                TimelineEvent::Clock(now) => self.open.tick(output.log, *now),
                TimelineEvent::EndOfFile(file, now) => self.open.end_file(*file, *now),
                TimelineEvent::EndOfInput(now) => self.open.end_input(*now),
                TimelineEvent::Events { stream_log: lane, seqs, file } => {
                    if let Some(input) = inputs.get(lane) {
                        self.is_changed = true;
                        self.take(input, rows_of(input.batch, seqs), *file, output)?;
                    }
                }
            }
        }
        self.emit(output)
    }

    fn take(
        &mut self,
        input: &Input<'_>,
        rows: Range<usize>,
        file: Option<FileId>,
        output: &mut Output<'_>,
    ) -> Result<()> {
        // `count(*)` keeps this value, which counts in every row.
        let mut values: Vec<_> = self
            .open
            .plan()
            .aggregates
            .iter()
            .map(|(function, column)| (*function, if column.is_none() { Value::Boolean(true) } else { Value::Null }))
            .collect();
        let (mut parts, mut key) = (Vec::new(), Vec::new());
        for row in rows {
            let received_at = input.received_at.value(row);
            let time = input.times.filter(|times| times.is_valid(row)).map_or(received_at, |times| times.value(row));
            if file.is_none() && !is_plausible(time, received_at, input.logs.value(row)) {
                self.miss(
                    &mut output.counts.wrong_clock,
                    "wrong_clock",
                    input,
                    time,
                    "is far from this gateway's clock",
                );
                continue;
            }
            parts.clear();
            parts.extend(input.keys.iter().map(|column| column.as_ref().map_or(Value::Null, |it| Value::of(it, row))));
            key.clear();
            key = postcard::to_extend(&parts, key)?;
            for ((_, value), column) in values.iter_mut().zip(&input.values) {
                column.iter().for_each(|column| *value = Value::of(column, row));
            }
            let row = Row { time, key: &key, values: &values };
            let added = match file {
                Some(file) => self.open.add_of_file(file, &row, received_at),
                None => self.open.add_live(input.stream, &row, received_at),
            };
            match added {
                Ok(()) => {}
                Err(Missed::Late) => {
                    self.miss(&mut output.counts.late, "late", input, time, "came after its window had closed")
                }
                Err(Missed::NoRoom) => {
                    output.left_out_of_files += u64::from(file.is_some());
                    self.miss(
                        &mut output.counts.no_room,
                        "no_room",
                        input,
                        time,
                        "found the window's `memory` used up",
                    );
                }
            }
            if self.open.closed.len() >= BATCH_ROWS / 16 {
                self.emit(output)?;
            }
        }
        Ok(())
    }

    fn miss(&self, count: &mut u64, counter: &'static str, input: &Input<'_>, time: i64, what: &str) {
        *count += 1;
        let (stream, time) =
            (&self.open.plan().streams[input.stream], std::fmt::from_fn(|f| f.write_str(&text::time(time))));
        self.health.fault(counter, format_args!("a row of {stream} at {time} {what}, and is in silver only"));
    }

    /// Runs the steps on the windows that have closed, and sends their rows on.
    fn emit(&mut self, output: &mut Output<'_>) -> Result<()> {
        if self.open.closed.is_empty() {
            return Ok(());
        }
        self.is_changed = true;
        let tables = &self.tables;
        let gold_name = &tables.gold.name;
        for rows in gold::batches(self.open.plan().clone(), std::mem::take(&mut self.open.closed)) {
            let (mut frame, mut events) =
                gold::as_events(&rows, &self.columns, output.gateway, output.log, output.next_seq);
            if !self.steps.is_empty() {
                events.payload = gold::payloads(&frame);
            }
            let mut rejects = Rejects::default();
            let alerts = steps::run(&mut self.steps, &mut frame, Some(WINDOW_END), &events, &mut rejects)?;
            (output.firing)(alerts.step_alerts(&self.steps, &events, gold_name));
            output.next_seq += rows.len() as u64;
            output.counts.closed += rows.len() as u64;
            let mut made = Vec::new();
            if frame.rows() > 0 {
                made.push(Rows::new(&self.id, &tables.gold, gold::table_rows(frame, &events, &tables.gold.schema)?));
            }
            if let Some(batch) = rejects.finish(&events, &tables.rejects.schema)? {
                made.push(Rows::new(&self.id, &tables.rejects, batch));
            }
            if let Some(batch) = alerts.finish(&events, gold_name, &tables.alerts.schema)? {
                made.push(Rows::new(&self.id, &tables.alerts, batch));
            }
            (output.send)(made)?;
        }
        Ok(())
    }
}
