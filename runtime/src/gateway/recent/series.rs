//! A window's last rows for each of some keys, which the console draws as a chart.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::TimestampMicrosecondType;
use serde_json::Value;

use super::newest::NewestRows;
use crate::model::limits::KIB;
use crate::model::render;
use crate::model::table::{WINDOW_END, WINDOW_START};
use crate::support::digest;

const MAX_KEYS: usize = 24;
const MAX_ROWS_PER_KEY: usize = 120;
const MAX_BYTES_PER_KEY: usize = 48 * KIB;
/// A key that has had no row for this many windows is evicted when a new key needs the room.
const IDLE_WINDOWS: i64 = 10;

/// A key is held as its digest, whose size is bounded.
type KeyDigest = [u8; 16];

#[derive(Default)]
pub struct WindowSeries {
    /// Each key's rows, with the end of their window as the sort key.
    by_key: BTreeMap<KeyDigest, NewestRows>,
    /// Whether the window has had more keys than are kept.
    pub has_more_keys: bool,
}

fn key_digest(key_columns: &[String], batch: &RecordBatch, row: usize) -> KeyDigest {
    let cells: Vec<_> = key_columns.iter().map(|name| render::cell(batch.column_by_name(name)?, row)).collect();
    digest::of_parts(&[format!("{cells:?}").as_bytes()])
}

impl WindowSeries {
    pub fn add(&mut self, key_columns: &[String], batch: &RecordBatch, rows: Range<usize>) {
        let times = |name| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>();
        let Some(starts) = times(WINDOW_START) else { return };
        let Some(ends) = times(WINDOW_END) else { return };
        for row in rows {
            let key = key_digest(key_columns, batch, row);
            let end = ends.value(row);
            if !self.has_room_for(&key) {
                self.has_more_keys = true;
                let window_micros = end - starts.value(row);
                self.evict_keys_idle_since(end - window_micros * IDLE_WINDOWS);
                if !self.has_room_for(&key) {
                    continue;
                }
            }
            let newest = self.by_key.entry(key).or_insert_with(|| NewestRows::new(MAX_ROWS_PER_KEY, MAX_BYTES_PER_KEY));
            newest.insert(end, batch, row);
        }
    }

    fn has_room_for(&self, key: &KeyDigest) -> bool {
        self.by_key.len() < MAX_KEYS || self.by_key.contains_key(key)
    }

    fn evict_keys_idle_since(&mut self, micros: i64) {
        self.by_key.retain(|_, rows| rows.newest_sort_key().is_some_and(|last_end| last_end > micros));
    }

    pub fn view(&self) -> Vec<Value> {
        self.by_key.values().flat_map(NewestRows::view).collect()
    }
}
