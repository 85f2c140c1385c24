//! The newest few rows of a table, as the console gets them.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::RecordBatch;
use serde_json::Value;

use super::Origin;
use crate::model::json::write_string;
use crate::model::render;
use crate::support::text;

const MAX_CELL_BYTES: usize = 300;

/// Writes a row as a JSON object. Each value is a text, since a browser would round a long, and is cut short. A null
/// is left out.
pub fn row_json(batch: &RecordBatch, row: usize) -> Vec<u8> {
    let mut json = Vec::with_capacity(512);
    json.push(b'{');
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let Some(cell) = render::cell(column, row) else { continue };
        let is_first = json.len() == 1;
        if !is_first {
            json.push(b',');
        }
        write_string(field.name(), &mut json);
        json.push(b':');
        write_string(&text::clip(&cell, MAX_CELL_BYTES), &mut json);
    }
    json.push(b'}');
    json
}

/// Keeps the rows with the highest sort keys. The newest row is kept even if it alone exceeds `max_bytes`.
pub struct NewestRows {
    /// The JSON of each row, by a sort key that is higher for a newer row.
    rows: BTreeMap<i64, Box<[u8]>>,
    size_bytes: usize,
    max_rows: usize,
    max_bytes: usize,
}

impl NewestRows {
    pub fn new(max_rows: usize, max_bytes: usize) -> Self {
        Self { rows: BTreeMap::new(), size_bytes: 0, max_rows, max_bytes }
    }

    pub fn newest_sort_key(&self) -> Option<i64> {
        self.rows.keys().next_back().copied()
    }

    fn oldest_sort_key(&self) -> Option<i64> {
        self.rows.keys().next().copied()
    }

    /// Adds a row, or replaces the one with the same sort key.
    pub fn insert(&mut self, sort_key: i64, batch: &RecordBatch, row: usize) {
        let json = row_json(batch, row);
        self.size_bytes += json.len();
        if let Some(replaced) = self.rows.insert(sort_key, json.into()) {
            self.size_bytes -= replaced.len();
        }
        while self.is_over_limit()
            && let Some((_, oldest)) = self.rows.pop_first()
        {
            self.size_bytes -= oldest.len();
        }
    }

    fn is_over_limit(&self) -> bool {
        self.rows.len() > self.max_rows || (self.size_bytes > self.max_bytes && self.rows.len() > 1)
    }

    pub(super) fn add(&mut self, batch: &RecordBatch, rows: Range<usize>, origin: Origin) {
        // Rows before the last `max_rows` would be evicted at once, so they are not rendered.
        let first = rows.start.max(rows.end.saturating_sub(self.max_rows));
        for row in first..rows.end {
            let sort_key = match origin {
                Origin::Pipeline => self.newest_sort_key().map_or(0, |newest| newest + 1),
                Origin::Lake => self.oldest_sort_key().map_or(0, |oldest| oldest - 1),
            };
            self.insert(sort_key, batch, row);
        }
    }

    /// Lists the rows, the newest first.
    pub fn view(&self) -> Vec<Value> {
        self.rows.values().rev().filter_map(|json| serde_json::from_slice(json).ok()).collect()
    }
}
