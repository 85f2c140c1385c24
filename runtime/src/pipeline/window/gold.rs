//! Closed windows as rows, on their way through the window's steps.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::{ArrayRef, AsArray, BinaryArray, Date32Array, RecordBatch};
use arrow::datatypes::TimestampMicrosecondType;

use super::aggregate::Value;
use super::open::Closed;
use super::plan::Plan;
use crate::model::bronze::{Bronze, BronzeBuilder, CONTEXT_FILE, Envelope, Event};
use crate::model::limits::{BATCH_BYTES, BATCH_ROWS};
use crate::model::table::{Column, TableSchema, WINDOW_START};
use crate::model::{LogId, TIME_RANGE, day_of};
use crate::pipeline::row_set::RowSet;

/// One key of one window.
pub struct GoldRow {
    /// In the order of the columns that [`Plan::new`] returns.
    values: Vec<Value>,
    closed_at: i64,
    is_of_file: bool,
}

/// The rows of closed windows, a batch at a time.
pub fn batches(plan: Plan, closed: Vec<Closed>) -> impl Iterator<Item = Vec<GoldRow>> {
    let plan = Arc::new(plan);
    let mut rows = closed.into_iter().flat_map(move |Closed { start, groups, closed_at, is_of_file }| {
        let plan = plan.clone();
        groups.into_iter().map(move |(key, group)| {
            let bounds =
                [start, start + plan.size].map(|it| Value::Integer(it.clamp(TIME_RANGE.start, TIME_RANGE.end - 1)));
            let key: Vec<Value> = postcard::from_bytes(&key).expect("a key was encoded from values");
            let results =
                group.into_iter().zip(&plan.aggregates).map(|(running, (function, _))| running.result(*function));
            GoldRow { values: bounds.into_iter().chain(key).chain(results).collect(), closed_at, is_of_file }
        })
    });
    std::iter::from_fn(move || {
        let (mut batch, mut text_bytes) = (Vec::new(), 0);
        while batch.len() < BATCH_ROWS
            && text_bytes < BATCH_BYTES
            && let Some(row) = rows.next()
        {
            text_bytes +=
                row.values.iter().map(|it| if let Value::Text(text) = it { text.len() } else { 0 }).sum::<usize>();
            batch.push(row);
        }
        (!batch.is_empty()).then_some(batch)
    })
}

pub fn arrays(rows: &[GoldRow], columns: &[Column]) -> Vec<ArrayRef> {
    columns.iter().enumerate().map(|(at, it)| Value::column(it.kind, rows.iter().map(|row| &row.values[at]))).collect()
}

/// The rows as steps see them. Each stands in for an event that came when its window closed, so
/// that its alerts and its rejection are made as an event's are.
pub fn as_events(rows: &[GoldRow], columns: &[Column], gateway: &str, log: LogId, first_seq: u64) -> (RowSet, Bronze) {
    let frame = RowSet::whole(columns, arrays(rows, columns), rows.len());
    let mut events = BronzeBuilder::new(log, gateway.into());
    let of_file = crate::model::json::object_of_texts([(CONTEXT_FILE, "")]);
    for (seq, row) in (first_seq..).zip(rows) {
        let context = of_file.as_deref().filter(|_| row.is_of_file);
        let envelope = Envelope { context, ..Envelope::default() };
        events.push(&Event { seq, received_at: row.closed_at, envelope, ..Event::default() });
    }
    (frame, events.finish())
}

/// Each row as JSON, which is what `rejects` keeps of it.
pub fn payloads(frame: &RowSet) -> BinaryArray {
    BinaryArray::from_iter_values((0..frame.rows()).map(|row| frame.json(row)))
}

pub fn table_rows(frame: RowSet, events: &Bronze, schema: &TableSchema) -> Result<RecordBatch> {
    let starts = frame.read(WINDOW_START, events)?;
    let dates: Date32Array =
        starts.as_primitive_opt::<TimestampMicrosecondType>().context("steps were checked")?.unary(day_of);
    let fixed: [ArrayRef; 4] =
        [frame.gather(&events.gateway)?, frame.gather(&events.log)?, frame.gather(&events.seq)?, Arc::new(dates)];
    Ok(RecordBatch::try_new(schema.arrow(), frame.into_arrays().into_iter().chain(fixed).collect())?)
}
