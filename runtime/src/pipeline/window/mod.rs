//! A window: from the silver of its streams to gold.
//!
//! What a window makes depends only on the journal, so a restart changes no result. Its rows are numbered
//! within each log as a stream's events are, and reach the lake and the sinks in the same way.
//!
//! A row is read from silver (`input`) and added to the open windows (`open`), which keep its group (`panes`) and its
//! aggregates (`aggregate`). When the `watermark` has passed a window, its groups become rows (`gold`).

mod aggregate;
mod config;
mod gold;
mod input;
mod open;
mod panes;
mod spec;
#[cfg(test)]
mod tests;
mod watermark;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow::array::RecordBatch;
use bytes::Bytes;

pub use config::{WindowConfig, Windows};
use gold::GoldRow;
use input::{RowReader, SilverBatch};
use open::OpenWindows;
use panes::MissReason;
use spec::WindowSpec;

use super::StepAlert;
use super::outputs::Rejects;
use super::row_set::RowSet;
use super::steps::{self, Starter, Steps};
use super::timeline::{ProcessedRows, TimelineEvent};
use crate::config::{At, ConfigError, CoreConfig, StepConfig};
use crate::journal::FileId;
use crate::model::limits::MAX_BATCH_ROWS;
use crate::model::table::{Column, Schemas, TableSchema, WINDOW_END, WindowTables};
use crate::model::{LogId, WindowCounts};
use crate::outbox::{Rows, rows_with_seqs};
use crate::plugin::Host;
use crate::support::health::Health;
use crate::support::text;

const PREVIEW_ROWS: usize = 256;
/// Once this many windows have closed, their rows are sent on without waiting for the end of the batch.
const MAX_CLOSED_WINDOWS: usize = MAX_BATCH_ROWS / 16;
/// A window's rows begin with `window_start` and `window_end`.
const BOUND_COLUMNS: usize = 2;

pub struct Window {
    pub name: String,
    /// Names the window where a stream would have its name: in a `txn`, the cursor and the state.
    pub id: Arc<str>,
    pub tables: WindowTables,
    pub steps: Steps,
    /// The time column of each of the window's streams, in the order of its `from`.
    time_columns: Vec<Option<String>>,
    /// The columns of the window's rows before the steps.
    columns: Vec<Column>,
    open: OpenWindows,
    /// Whether `open` has changed since the state was last taken.
    is_changed: bool,
    pub health: Health,
}

/// Where a window's rows go, and what it counts.
pub struct WindowOutput<'a> {
    pub gateway: &'a str,
    /// The `_log` of the window's rows.
    pub log: LogId,
    /// The `_seq` of the window's next row.
    pub next_seq: u64,
    pub counts: WindowCounts,
    /// How many rows of loaded files found no room.
    pub left_out_of_files: u64,
    /// Takes the alerts that the window's steps raise.
    pub firing: &'a dyn Fn(Vec<StepAlert>),
    /// Takes the rows for gold, rejects and alerts.
    pub send: &'a mut dyn FnMut(Vec<Rows>) -> Result<()>,
}

impl Window {
    /// `schemas` has the silver of each of the window's streams.
    pub fn start(
        name: &str,
        config: &WindowConfig,
        core: &CoreConfig,
        schemas: &Schemas,
        host: &Host,
    ) -> Result<Self, ConfigError> {
        let files = &core.files;
        let (spec, columns) = WindowSpec::new(config, files, schemas)?;
        let streams: Vec<_> = spec.streams.iter().map(|stream| &core.streams[stream]).collect();
        let names = StepConfig::names(config.steps.iter(), files)?.into_iter();
        let timezone = streams[0].timezone.name();
        let mut starter = Starter { noun: "window", owner: name, timezone, files, host, names };
        let (steps, columns_after_steps) = starter.steps(&config.steps, &columns)?;
        let identifying_columns = &columns[..BOUND_COLUMNS + spec.keys.len()];
        if let Some(lost) = identifying_columns.iter().find(|column| !columns_after_steps.contains(column)) {
            let why = format!("the steps must leave {:?} as it is, since it tells the window's rows apart", lost.name);
            return Err(files.error(&config.steps[0], why));
        }
        let health = Health::new(&format!("windows.{name}"), &host.clock);
        health.up("");
        Ok(Self {
            name: name.to_owned(),
            id: Self::id_of(name).into(),
            tables: WindowTables::new(name, TableSchema::gold(&columns_after_steps, &spec.keys)),
            steps,
            time_columns: streams.iter().map(|stream| stream.time.clone().map(At::into_inner)).collect(),
            columns,
            open: OpenWindows::new(spec, config.timing(), config.memory.0 as usize),
            is_changed: false,
            health,
        })
    }

    /// The [`Self::id`] of the window that has this name.
    pub fn id_of(name: &str) -> String {
        format!("window:{name}")
    }

    /// When the clock must next be journalled, in microseconds.
    pub fn due(&self) -> Option<i64> {
        self.open.due()
    }

    /// How many rows the open windows would give now.
    pub fn open_rows(&self) -> u64 {
        self.open.group_count() as u64
    }

    /// Some of the rows that the open windows would give now, before the steps.
    pub fn preview(&self) -> Option<RecordBatch> {
        let rows = gold::batches(self.open.spec().clone(), self.open.preview(PREVIEW_ROWS)).next()?;
        let names = self.columns.iter().map(|column| &column.name);
        RecordBatch::try_from_iter(names.zip(gold::arrays(&rows, &self.columns))).ok()
    }

    /// The window's state, if that has changed since it was last taken.
    pub fn take_state(&mut self) -> Option<Bytes> {
        if !self.is_changed {
            return None;
        }
        self.is_changed = false;
        Some(self.open.save())
    }

    /// Carries on from a state that [`Self::take_state`] gave. An error can follow the window's name in a sentence.
    pub fn restore(&mut self, state: &[u8]) -> Result<(), &'static str> {
        self.open.restore(state)
    }

    /// Goes through the silver that the streams made, and the clock's ticks, in the order of the journal.
    pub fn follow(
        &mut self,
        timeline: &[TimelineEvent],
        processed: &ProcessedRows,
        output: &mut WindowOutput<'_>,
    ) -> Result<()> {
        let spec = self.open.spec();
        let mut inputs = BTreeMap::new();
        for (stream_log, batch) in &processed.silver {
            if let Some(stream_index) = spec.streams.iter().position(|stream| **stream == *stream_log.stream) {
                let time_column = self.time_columns[stream_index].as_deref();
                inputs.insert(stream_log, SilverBatch::new(batch, stream_index, time_column, spec)?);
            }
        }
        for event in timeline {
            // While a live window is open, even a tick changes the state: it adds to the streams' idle time.
            self.is_changed |= self.open.has_live();
            match event {
                TimelineEvent::Clock(now) => self.open.tick(output.log, *now),
                TimelineEvent::EndOfFile(file, now) => self.open.end_file(*file, *now),
                TimelineEvent::EndOfInput(now) => self.open.end_input(*now),
                TimelineEvent::Events { stream_log, seqs, file } => {
                    if let Some(silver) = inputs.get(stream_log) {
                        self.is_changed = true;
                        self.add_rows(silver, rows_with_seqs(silver.batch, seqs), *file, output)?;
                    }
                }
            }
        }
        self.emit_closed(output)
    }

    /// Adds some rows of a batch to the open windows. `file` is the loaded file that they come from, if any.
    fn add_rows(
        &mut self,
        silver: &SilverBatch<'_>,
        row_indexes: Range<usize>,
        file: Option<FileId>,
        output: &mut WindowOutput<'_>,
    ) -> Result<()> {
        let mut reader = RowReader::new(silver, self.open.spec());
        for index in row_indexes {
            let time = silver.time(index);
            if file.is_none() && !silver.is_plausible(index, time) {
                self.report_miss(MissReason::WrongClock, silver, time, &mut output.counts);
                continue;
            }
            let row = reader.read(index, time)?;
            let received_at = silver.received_at(index);
            let added = match file {
                Some(file) => self.open.add_from_file(file, &row, received_at),
                None => self.open.add_live(silver.stream_index, &row, received_at),
            };
            if let Err(reason) = added {
                if file.is_some() && reason == MissReason::NoRoom {
                    output.left_out_of_files += 1;
                }
                self.report_miss(reason, silver, time, &mut output.counts);
            }
            if self.open.closed.len() >= MAX_CLOSED_WINDOWS {
                self.emit_closed(output)?;
            }
        }
        Ok(())
    }

    /// Counts and logs a row that is missing from a window.
    fn report_miss(&self, reason: MissReason, silver: &SilverBatch<'_>, time: i64, counts: &mut WindowCounts) {
        let stream = &self.open.spec().streams[silver.stream_index];
        // Most repeats of a fault are only counted, so the time is formatted only if the line is logged.
        let time = std::fmt::from_fn(|f| f.write_str(&text::time(time)));
        let fault = |counter: &'static str, what: &str| {
            self.health.fault(counter, format_args!("a row of {stream} at {time} {what}, and is in silver only"));
        };
        match reason {
            MissReason::WrongClock => {
                counts.wrong_clock += 1;
                fault("wrong_clock", "is far from this gateway's clock");
            }
            MissReason::Late => {
                counts.late += 1;
                fault("late", "came after its window had closed");
            }
            MissReason::NoRoom => {
                counts.no_room += 1;
                fault("no_room", "found the window's `memory` used up");
            }
        }
    }

    /// Sends on the rows of the windows that have closed.
    fn emit_closed(&mut self, output: &mut WindowOutput<'_>) -> Result<()> {
        if self.open.closed.is_empty() {
            return Ok(());
        }
        self.is_changed = true;
        let closed = std::mem::take(&mut self.open.closed);
        for rows in gold::batches(self.open.spec().clone(), closed) {
            self.emit_batch(&rows, output)?;
        }
        Ok(())
    }

    /// Runs the steps on a batch of rows, and sends what they leave to gold, rejects and alerts.
    fn emit_batch(&mut self, rows: &[GoldRow], output: &mut WindowOutput<'_>) -> Result<()> {
        let tables = &self.tables;
        let mut row_set = RowSet::whole(&self.columns, gold::arrays(rows, &self.columns), rows.len());
        let mut events = gold::stand_in_events(rows, output.gateway, output.log, output.next_seq);
        if !self.steps.is_empty() {
            events.payload = gold::payloads(&row_set);
        }
        let mut rejects = Rejects::default();
        let alerts = steps::run(&mut self.steps, &mut row_set, Some(WINDOW_END), &events, &mut rejects)?;
        (output.firing)(alerts.step_alerts(&self.steps, &events, &tables.gold.name));
        output.next_seq += rows.len() as u64;
        output.counts.closed += rows.len() as u64;

        let mut table_rows = Vec::new();
        if row_set.rows() > 0 {
            let batch = gold::table_rows(row_set, &events, &tables.gold.schema)?;
            table_rows.push(Rows::new(&self.id, &tables.gold, batch));
        }
        if let Some(batch) = rejects.finish(&events, &tables.rejects.schema)? {
            table_rows.push(Rows::new(&self.id, &tables.rejects, batch));
        }
        if let Some(batch) = alerts.finish(&events, &tables.gold.name, &tables.alerts.schema)? {
            table_rows.push(Rows::new(&self.id, &tables.alerts, batch));
        }
        (output.send)(table_rows)
    }
}
