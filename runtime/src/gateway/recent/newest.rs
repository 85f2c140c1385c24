//! A few rows, as the console gets them.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::RecordBatch;
use serde_json::Value;

use super::Age;
use crate::model::json::write_string;
use crate::model::render;
use crate::support::text;

const CELL_BYTES: usize = 300;

/// An object of texts, each cut short, since a browser would round a long. A null is left out.
pub fn row_json(batch: &RecordBatch, row: usize) -> Vec<u8> {
    let mut json = Vec::with_capacity(512);
    json.push(b'{');
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let Some(cell) = render::cell(column, row) else { continue };
        json.extend((json.len() > 1).then_some(b','));
        write_string(field.name(), &mut json);
        json.push(b':');
        write_string(&text::clip(&cell, CELL_BYTES), &mut json);
    }
    json.push(b'}');
    json
}

pub struct Newest {
    /// By their order.
    rows: BTreeMap<i64, Box<[u8]>>,
    size_bytes: usize,
    most_rows: usize,
    most_bytes: usize,
}

impl Newest {
    pub fn new(most_rows: usize, most_bytes: usize) -> Self {
        Self { rows: BTreeMap::new(), size_bytes: 0, most_rows, most_bytes }
    }

    pub fn last_order(&self) -> Option<i64> {
        self.rows.keys().next_back().copied()
    }

    /// It replaces a row of the same order.
    pub fn insert(&mut self, order: i64, batch: &RecordBatch, row: usize) {
        let json = row_json(batch, row);
        self.size_bytes += json.len();
        self.size_bytes -= self.rows.insert(order, json.into()).map_or(0, |replaced| replaced.len());
        while self.rows.len() > self.most_rows || (self.size_bytes > self.most_bytes && self.rows.len() > 1) {
            self.size_bytes -= self.rows.pop_first().map_or(0, |(_, oldest)| oldest.len());
        }
    }

    pub(super) fn take(&mut self, batch: &RecordBatch, rows: Range<usize>, age: Age) {
        for row in rows.start.max(rows.end.saturating_sub(self.most_rows))..rows.end {
            let order = match age {
                Age::Live => self.last_order().map_or(0, |last| last + 1),
                Age::Earlier => self.rows.keys().next().map_or(0, |first| first - 1),
            };
            self.insert(order, batch, row);
        }
    }

    /// The newest first.
    pub fn view(&self) -> Vec<Value> {
        self.rows.values().rev().filter_map(|json| serde_json::from_slice(json).ok()).collect()
    }
}
