//! The undeclared fields that keep turning up, from a sample of each batch's `_extra`.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{Array, AsArray, RecordBatch};
use serde_json::{Value, json};

use crate::model::json::scan::{self, JsonType};
use crate::support::text::clip;

const MAX_FIELDS: usize = 64;
const SAMPLES_PER_BATCH: usize = 8;
const MAX_FIELDS_PER_ROW: usize = 64;
/// An object whose path has this many dots counts as one field, and is not looked into.
const MAX_DEPTH: usize = 4;
/// A key or an example is cut to this size.
const MAX_TEXT_BYTES: usize = 120;

struct FieldStats {
    /// An estimate of how many rows have had the field.
    rows: f64,
    /// The same as `rows`, plus the rank of the field that this one evicted. The lowest rank is evicted next.
    rank: f64,
    example: String,
}

#[derive(Default)]
pub struct UndeclaredFields {
    /// The fields, by the path that a column's `from` would have.
    fields: BTreeMap<String, FieldStats>,
    /// How many rows have been added, with or without undeclared fields.
    total_rows: u64,
}

/// The state of a walk through the `_extra` of one sampled row.
struct Sample {
    /// How many rows the sampled one stands for.
    rows: f64,
    /// The path of the field that the walk has reached.
    path: String,
    fields_left: usize,
}

impl UndeclaredFields {
    pub fn add(&mut self, batch: &RecordBatch, rows: Range<usize>) {
        self.total_rows += rows.len() as u64;
        let Some(extra) = batch.column_by_name("_extra").and_then(|column| column.as_string_opt::<i32>()) else {
            return;
        };
        if extra.null_count() == extra.len() {
            return;
        }
        let with_extra: Vec<usize> = rows.filter(|row| extra.is_valid(*row)).collect();
        let rows_per_sample = with_extra.len().div_ceil(SAMPLES_PER_BATCH).max(1);
        // One row is picked at random from each stretch, so that devices that take turns are all seen.
        for stretch in with_extra.chunks(rows_per_sample) {
            let row = stretch[fastrand::usize(..stretch.len())];
            let mut sample =
                Sample { rows: stretch.len() as f64, path: String::new(), fields_left: MAX_FIELDS_PER_ROW };
            self.count_object(extra.value(row), &mut sample);
        }
    }

    fn count_object(&mut self, object: &str, sample: &mut Sample) {
        let prefix_bytes = sample.path.len();
        _ = scan::parse(object, |key, value| {
            if sample.fields_left == 0 {
                return;
            }
            sample.fields_left -= 1;
            sample.path.truncate(prefix_bytes);
            sample.path.push_str(&clip(&key.text(), MAX_TEXT_BYTES));
            if value.kind == JsonType::Object && sample.path.matches('.').count() < MAX_DEPTH {
                sample.path.push('.');
                self.count_object(value.raw, sample);
            } else {
                self.count_field(&sample.path, value.raw, sample.rows);
            }
        });
    }

    /// Counts by the Space-Saving algorithm, under which endless new names evict only each other.
    fn count_field(&mut self, path: &str, value: &str, rows: f64) {
        if let Some(field) = self.fields.get_mut(path) {
            field.rows += rows;
            field.rank += rows;
            if field.example == "null" {
                field.example = clip(value, MAX_TEXT_BYTES).into();
            }
            return;
        }
        let mut rank = rows;
        if self.fields.len() >= MAX_FIELDS
            && let Some(evicted) = self.evict_lowest()
        {
            rank += evicted.rank;
        }
        self.fields.insert(path.to_owned(), FieldStats { rows, rank, example: clip(value, MAX_TEXT_BYTES).into() });
    }

    fn evict_lowest(&mut self) -> Option<FieldStats> {
        let (path, _) = self.fields.iter().min_by(|(_, a), (_, b)| a.rank.total_cmp(&b.rank))?;
        let path = path.clone();
        self.fields.remove(&path)
    }

    /// Lists the fields, the commonest first.
    pub fn view(&self) -> Vec<Value> {
        let mut fields: Vec<_> = self.fields.iter().collect();
        fields.sort_by(|(_, a), (_, b)| b.rows.total_cmp(&a.rows));
        let mut view = Vec::new();
        for (path, field) in fields {
            let share = (field.rows / self.total_rows as f64).min(1.0);
            view.push(json!({"field": path, "share": share, "example": field.example}));
        }
        view
    }
}
