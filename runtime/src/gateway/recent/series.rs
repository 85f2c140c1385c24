//! A window's last rows for each of some keys.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::TimestampMicrosecondType;
use serde_json::Value;

use super::newest::Newest;
use crate::model::limits::KIB;
use crate::model::render;
use crate::model::table::{WINDOW_END, WINDOW_START};
use crate::support::digest;

const KEYS: usize = 24;
const ROWS_PER_KEY: usize = 120;
const BYTES_PER_KEY: usize = 48 * KIB;
/// A key that has had no row for this many windows gives its place to a new one.
const IDLE_WINDOWS: i64 = 10;

#[derive(Default)]
pub struct Series {
    /// By the key's digest, and in the order of their ends.
    keys: BTreeMap<[u8; 16], Newest>,
    pub has_more_keys: bool,
}

impl Series {
    pub fn take(&mut self, keys: &[String], batch: &RecordBatch, rows: Range<usize>) {
        let times = |name| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>();
        let (Some(starts), Some(ends)) = (times(WINDOW_START), times(WINDOW_END)) else { return };
        for row in rows {
            let key: Vec<_> = keys.iter().map(|name| render::cell(batch.column_by_name(name)?, row)).collect();
            let (key, end) = (digest::of_parts(&[format!("{key:?}").as_bytes()]), ends.value(row));
            if self.keys.len() >= KEYS && !self.keys.contains_key(&key) {
                let idle_since = end - (end - starts.value(row)) * IDLE_WINDOWS;
                self.keys.retain(|_, rows| rows.last_order() > Some(idle_since));
                self.has_more_keys = true;
                if self.keys.len() >= KEYS {
                    continue;
                }
            }
            self.keys.entry(key).or_insert_with(|| Newest::new(ROWS_PER_KEY, BYTES_PER_KEY)).insert(end, batch, row);
        }
    }

    pub fn view(&self) -> Vec<Value> {
        self.keys.values().flat_map(Newest::view).collect()
    }
}
