//! A batch's rows on their way through the steps. Each row remembers the event that it was made from.

use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, StringArray, UInt32Array, new_empty_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{FilterBuilder, take};
use arrow::datatypes::TimestampMicrosecondType;

use super::outputs::Rejects;
use crate::decode::Decoded;
use crate::model::bronze::Bronze;
use crate::model::render;
use crate::model::table::{Column, RECEIVED_AT};
use crate::plugin::StepPlan;

pub struct RowSet {
    columns: Vec<(Column, ArrayRef)>,
    /// The column `_extra`: each event's fields that no column reads.
    pub extra: StringArray,
    /// For each row, the index of its event in the bronze batch.
    events: UInt32Array,
}

impl RowSet {
    pub fn new(declared: &[Column], decoded: Decoded) -> Self {
        Self {
            columns: declared.iter().cloned().zip(decoded.columns).collect(),
            extra: decoded.extra,
            events: decoded.bronze_rows.into(),
        }
    }

    /// A set with one row for each event of its bronze batch.
    pub fn whole(columns: &[Column], arrays: Vec<ArrayRef>, rows: usize) -> Self {
        let columns = columns.iter().cloned().zip(arrays).collect();
        Self { columns, extra: StringArray::new_null(rows), events: UInt32Array::from_iter_values(0..rows as u32) }
    }

    pub fn empty(columns: &[Column]) -> Self {
        Self::whole(columns, columns.iter().map(|column| new_empty_array(&column.kind.data_type())).collect(), 0)
    }

    pub fn rows(&self) -> usize {
        self.events.len()
    }

    /// The index in the bronze batch of a row's event.
    pub fn event(&self, row: usize) -> usize {
        self.events.value(row) as usize
    }

    pub fn columns(&self) -> Vec<Column> {
        self.columns.iter().map(|(column, _)| column.clone()).collect()
    }

    pub fn into_arrays(self) -> Vec<ArrayRef> {
        self.columns.into_iter().map(|(_, values)| values).collect()
    }

    fn column(&self, name: &str) -> Option<&ArrayRef> {
        self.columns.iter().find(|(column, _)| column.name == name).map(|(_, values)| values)
    }

    /// A column of the bronze batch, for the rows that are left.
    pub fn gather(&self, bronze_column: &dyn Array) -> Result<ArrayRef> {
        Ok(if self.rows() == bronze_column.len() {
            bronze_column.slice(0, self.rows())
        } else {
            take(bronze_column, &self.events, None)?
        })
    }

    /// The values of a column that a step reads.
    pub fn read(&self, name: &str, bronze: &Bronze) -> Result<ArrayRef> {
        if name == RECEIVED_AT {
            self.gather(&bronze.received_at)
        } else {
            self.column(name).cloned().context("a step's plan was checked")
        }
    }

    /// A function from a row to its time. That is the column `time` or, if it has no value, the time of receipt.
    pub fn event_times<'a>(&'a self, time: Option<&str>, bronze: &'a Bronze) -> impl Fn(usize) -> i64 + use<'a> {
        let times = time.and_then(|name| self.column(name)?.as_primitive_opt::<TimestampMicrosecondType>());
        move |row| match times {
            Some(times) if times.is_valid(row) => times.value(row),
            _ => bronze.received_at.value(self.event(row)),
        }
    }

    /// The rows whose text in a column is longer than `max_bytes`.
    pub fn longer_than(&self, name: &str, max_bytes: usize) -> impl Iterator<Item = usize> + use<'_> {
        let texts = self.column(name).and_then(|column| column.as_string_opt::<i32>());
        texts.into_iter().flat_map(move |texts| {
            (0..texts.len()).filter(move |row| texts.value_length(*row) as usize > max_bytes && texts.is_valid(*row))
        })
    }

    /// One row as a JSON object.
    pub fn json(&self, row: usize) -> String {
        let mut json = Vec::new();
        render::json_object(self.columns.iter().map(|(column, values)| (column.name.as_str(), values)), row, &mut json);
        String::from_utf8(json).expect("JSON is UTF-8")
    }

    /// Removes what a step removes, and then adds or replaces what it wrote.
    pub fn apply(&mut self, plan: &StepPlan, written: Vec<ArrayRef>) {
        self.columns.retain(|(column, _)| !plan.removes.contains(&column.name));
        for (new, values) in plan.writes.iter().cloned().zip(written) {
            match self.columns.iter_mut().find(|(column, _)| column.name == new.name) {
                Some(old) => *old = (new, values),
                None => self.columns.push((new, values)),
            }
        }
    }

    /// Leaves out the rows that are not in `keep`, and those that `step` rejects.
    pub fn retain(
        &mut self,
        keep: Option<BooleanBuffer>,
        rejections: Vec<(usize, String)>,
        step: &str,
        rejects: &mut Rejects,
    ) -> Result<()> {
        if rejections.is_empty() && keep.as_ref().is_none_or(|keep| keep.count_set_bits() == keep.len()) {
            return Ok(());
        }
        let mut staying = BooleanBufferBuilder::new(self.rows());
        staying.append_buffer(&keep.unwrap_or_else(|| BooleanBuffer::new_set(self.rows())));
        for (row, reason) in rejections {
            staying.set_bit(row, false);
            rejects.push(self.event(row), step, reason);
        }
        let filter = FilterBuilder::new(&BooleanArray::new(staying.finish(), None)).optimize().build();
        for (_, values) in &mut self.columns {
            *values = filter.filter(values)?;
        }
        self.extra = filter.filter(&self.extra)?.as_string().clone();
        self.events = filter.filter(&self.events)?.as_primitive().clone();
        Ok(())
    }
}
