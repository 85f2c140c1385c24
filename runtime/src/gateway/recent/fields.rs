//! The undeclared fields that keep turning up, from a sample of each batch's `_extra`.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{Array, AsArray, RecordBatch};
use serde_json::{Value, json};

use crate::model::json::scan::{self, Type};
use crate::support::text::clip;

const FIELDS: usize = 64;
const SAMPLED_ROWS: usize = 8;
const FIELDS_PER_ROW: usize = 64;
const DEPTH: usize = 4;
const TEXT_BYTES: usize = 120;

struct Field {
    /// An estimate.
    rows: f64,
    /// `rows`, on top of the rank of the field whose place it took.
    rank: f64,
    example: String,
}

#[derive(Default)]
pub struct Fields {
    /// By the path that a column's `from` would have.
    fields: BTreeMap<String, Field>,
    rows: u64,
}

impl Fields {
    pub fn take(&mut self, batch: &RecordBatch, rows: Range<usize>) {
        self.rows += rows.len() as u64;
        let extra = batch.column_by_name("_extra").and_then(|it| it.as_string_opt::<i32>());
        let Some(extra) = extra.filter(|it| it.null_count() < it.len()) else { return };
        let with_extra: Vec<usize> = rows.filter(|row| extra.is_valid(*row)).collect();
        // One at random from each stretch, so that devices that take turns are all seen.
        for stretch in with_extra.chunks(with_extra.len().div_ceil(SAMPLED_ROWS).max(1)) {
            let (object, mut room) = (extra.value(stretch[fastrand::usize(..stretch.len())]), FIELDS_PER_ROW);
            self.see_object(object, &mut String::new(), stretch.len() as f64, &mut room);
        }
    }

    fn see_object(&mut self, object: &str, path: &mut String, rows: f64, room: &mut usize) {
        let outer = path.len();
        _ = scan::parse(object, |key, value| {
            let Some(rest) = room.checked_sub(1) else { return };
            *room = rest;
            path.truncate(outer);
            path.push_str(&clip(&key.text(), TEXT_BYTES));
            if value.kind == Type::Object && path.matches('.').count() < DEPTH {
                path.push('.');
                self.see_object(value.raw, path, rows, room);
            } else {
                self.see(path, value.raw, rows);
            }
        });
    }

    /// The Space-Saving algorithm: endless new names push out only each other.
    fn see(&mut self, path: &str, value: &str, rows: f64) {
        if let Some(field) = self.fields.get_mut(path) {
            (field.rows, field.rank) = (field.rows + rows, field.rank + rows);
            if field.example == "null" {
                field.example = clip(value, TEXT_BYTES).into();
            }
            return;
        }
        let lowest = (self.fields.len() >= FIELDS)
            .then(|| self.fields.iter().min_by(|(_, a), (_, b)| a.rank.total_cmp(&b.rank)));
        let replaced = lowest.flatten().map(|(path, _)| path.clone()).and_then(|path| self.fields.remove(&path));
        let rank = rows + replaced.map_or(0.0, |field| field.rank);
        self.fields.insert(path.to_owned(), Field { rows, rank, example: clip(value, TEXT_BYTES).into() });
    }

    /// The commonest first.
    pub fn view(&self) -> Vec<Value> {
        let mut fields: Vec<_> = self.fields.iter().collect();
        fields.sort_by(|(_, a), (_, b)| b.rows.total_cmp(&a.rows));
        let view = |(path, field): (&String, &Field)| json!({"field": path, "share": (field.rows / self.rows as f64).min(1.0), "example": field.example});
        fields.into_iter().map(view).collect()
    }
}
