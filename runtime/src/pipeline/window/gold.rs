//! Turns closed windows into rows for the window's steps, and what the steps leave into rows of gold.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::{ArrayRef, AsArray, BinaryArray, Date32Array, RecordBatch};
use arrow::datatypes::TimestampMicrosecondType;

use super::aggregate::{Accumulator, Scalar};
use super::open::ClosedWindow;
use super::spec::WindowSpec;
use crate::model::bronze::{Bronze, BronzeBuilder, CONTEXT_FILE, Envelope, Event};
use crate::model::json::object_of_texts;
use crate::model::limits::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::model::table::{Column, TableSchema, WINDOW_START};
use crate::model::{LogId, TIME_RANGE, day_of};
use crate::pipeline::row_set::RowSet;

/// The result for one key of one window.
pub struct GoldRow {
    /// The row's values, in the order of the columns that [`WindowSpec::new`] returns.
    values: Vec<Scalar>,
    closed_at: i64,
    is_of_file: bool,
}

impl GoldRow {
    fn new(spec: &WindowSpec, window: &ClosedWindow, key: &[u8], group: Box<[Accumulator]>) -> Self {
        let bound = |micros: i64| Scalar::Integer(micros.clamp(TIME_RANGE.start, TIME_RANGE.end - 1));
        let key: Vec<Scalar> = postcard::from_bytes(key).expect("a key was encoded from values");
        let results =
            group.into_iter().zip(&spec.aggregates).map(|(state, aggregate)| state.result(aggregate.function));
        let bounds = [bound(window.start), bound(window.start + spec.size)];
        let values = bounds.into_iter().chain(key).chain(results).collect();
        Self { values, closed_at: window.closed_at, is_of_file: window.is_of_file }
    }

    fn text_bytes(&self) -> usize {
        self.values.iter().map(Scalar::text_bytes).sum()
    }
}

/// The rows of closed windows, a batch at a time. Each batch is computed only when it is asked for.
pub fn batches(spec: WindowSpec, closed: Vec<ClosedWindow>) -> impl Iterator<Item = Vec<GoldRow>> {
    let spec = Arc::new(spec);
    let mut rows = closed.into_iter().flat_map(move |window| rows_of_window(spec.clone(), window));
    std::iter::from_fn(move || next_batch(&mut rows))
}

fn rows_of_window(spec: Arc<WindowSpec>, mut window: ClosedWindow) -> impl Iterator<Item = GoldRow> {
    let groups = std::mem::take(&mut window.groups);
    groups.into_iter().map(move |(key, group)| GoldRow::new(&spec, &window, &key, group))
}

fn next_batch(rows: &mut impl Iterator<Item = GoldRow>) -> Option<Vec<GoldRow>> {
    let mut batch = Vec::new();
    let mut text_bytes = 0;
    while batch.len() < MAX_BATCH_ROWS
        && text_bytes < MAX_BATCH_BYTES
        && let Some(row) = rows.next()
    {
        text_bytes += row.text_bytes();
        batch.push(row);
    }
    if batch.is_empty() { None } else { Some(batch) }
}

/// The values of `rows` as one array for each of `columns`.
pub fn arrays(rows: &[GoldRow], columns: &[Column]) -> Vec<ArrayRef> {
    let mut arrays = Vec::new();
    for (index, column) in columns.iter().enumerate() {
        arrays.push(Scalar::to_column(column.kind, rows.iter().map(|row| &row.values[index])));
    }
    arrays
}

/// Makes an event for each row, which is received when the row's window closed.
///
/// Steps run on the rows of events. So a window's row gets its alerts and its rejection in the same way as a stream's.
pub fn stand_in_events(rows: &[GoldRow], gateway: &str, log: LogId, first_seq: u64) -> Bronze {
    let mut events = BronzeBuilder::new(log, gateway.into());
    let file_context = object_of_texts([(CONTEXT_FILE, "")]);
    for (seq, row) in (first_seq..).zip(rows) {
        let context = if row.is_of_file { file_context.as_deref() } else { None };
        let envelope = Envelope { context, ..Envelope::default() };
        events.push(&Event { seq, received_at: row.closed_at, envelope, ..Event::default() });
    }
    events.finish()
}

/// Each row as JSON, which is what `rejects` keeps of it.
pub fn payloads(row_set: &RowSet) -> BinaryArray {
    BinaryArray::from_iter_values((0..row_set.rows()).map(|row| row_set.json(row)))
}

/// Adds gold's fixed columns to the rows that have passed the steps.
pub fn table_rows(row_set: RowSet, events: &Bronze, schema: &TableSchema) -> Result<RecordBatch> {
    let starts = row_set.read(WINDOW_START, events)?;
    let starts = starts.as_primitive_opt::<TimestampMicrosecondType>().context("steps were checked")?;
    let dates: Date32Array = starts.unary(day_of);
    let fixed_columns: [ArrayRef; 4] =
        [row_set.gather(&events.gateway)?, row_set.gather(&events.log)?, row_set.gather(&events.seq)?, Arc::new(dates)];
    let columns = row_set.into_arrays().into_iter().chain(fixed_columns).collect();
    Ok(RecordBatch::try_new(schema.arrow(), columns)?)
}
