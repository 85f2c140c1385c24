//! Sums up a table in one pass, in bounded memory.

use std::collections::BTreeMap;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};

use crate::model::render;
use crate::model::table::ColumnType;
use crate::support::text::clip;

/// The rows of any further groups count only towards the overall figures.
pub const MAX_GROUPS: usize = 10_000;
pub const TOP_ROWS: usize = 5;
/// A longer cell is cut short.
const MAX_CELL_BYTES: usize = 200;

/// The columns that a report is about, as indexes into the table's columns.
pub struct ReportColumns {
    /// The columns that are summed up.
    pub numbers: Vec<usize>,
    pub group_by: Option<usize>,
    /// The number that picks the top rows.
    pub rank_by: Option<usize>,
    /// The time that says what period the table covers.
    pub time: Option<usize>,
}

/// The least and the greatest of some values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MinMax<T> {
    pub min: T,
    pub max: T,
}

/// Statistics of a column's values. Nulls and values that are not finite are left out.
#[derive(Clone, Default)]
pub struct Summary {
    pub count: u64,
    pub sum: f64,
    pub range: Option<MinMax<f64>>,
    /// This and `squared_deviations` are the state of Welford's method for the variance.
    running_mean: f64,
    squared_deviations: f64,
}

impl Summary {
    fn add(&mut self, value: f64) {
        self.count += 1;
        self.sum += value;

        let deviation = value - self.running_mean;
        self.running_mean += deviation / self.count as f64;
        self.squared_deviations += deviation * (value - self.running_mean);

        let range = self.range.get_or_insert(MinMax { min: value, max: value });
        range.min = range.min.min(value);
        range.max = range.max.max(value);
    }

    pub fn mean(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }

    /// The sample standard deviation.
    pub fn stddev(&self) -> Option<f64> {
        (self.count > 1).then(|| (self.squared_deviations / (self.count - 1) as f64).sqrt())
    }
}

/// The figures of a set of rows.
pub struct Group {
    pub rows: u64,
    /// One summary for each of [`ReportColumns::numbers`].
    pub numbers: Vec<Summary>,
}

impl Group {
    fn new(columns: &ReportColumns) -> Self {
        Self { rows: 0, numbers: vec![Summary::default(); columns.numbers.len()] }
    }

    fn add_row(&mut self, values: &[Option<f64>]) {
        self.rows += 1;
        for (summary, value) in self.numbers.iter_mut().zip(values) {
            if let Some(value) = value {
                summary.add(*value);
            }
        }
    }
}

/// A value of a number column. Values are ordered by `double`, and then by `long`.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Number {
    pub double: f64,
    /// The exact value of a long, which tells apart large values that are the same double. For a double it is 0.
    long: i64,
}

pub struct TopRow {
    pub rank: Number,
    /// The text of each of the table's columns, or `None` for a null.
    pub cells: Vec<Option<String>>,
}

/// All the figures of a table.
pub struct Figures {
    pub columns: ReportColumns,
    pub overall: Group,
    /// The groups by their key, which is `None` for a null.
    pub groups: BTreeMap<Option<String>, Group>,
    /// The first and the last time, in microseconds.
    pub period: Option<MinMax<i64>>,
    /// The rows with the highest values, highest first. Of rows with equal values, the earlier ones win.
    pub top_rows: Vec<TopRow>,
}

impl Figures {
    pub fn new(columns: ReportColumns) -> Self {
        Self { overall: Group::new(&columns), columns, groups: BTreeMap::new(), period: None, top_rows: Vec::new() }
    }

    pub fn add(&mut self, batch: &RecordBatch) {
        self.widen_period(batch);
        let mut values = Vec::new();
        for row in 0..batch.num_rows() {
            values.clear();
            for index in &self.columns.numbers {
                values.push(number_at(batch.column(*index), row).map(|number| number.double));
            }
            self.overall.add_row(&values);
            self.add_to_group(batch, row, &values);
            self.offer_to_top_rows(batch, row);
        }
    }

    fn widen_period(&mut self, batch: &RecordBatch) {
        let Some(index) = self.columns.time else { return };
        let Some(times) = batch.column(index).as_primitive_opt::<TimestampMicrosecondType>() else { return };
        for time in times.iter().flatten() {
            let period = self.period.get_or_insert(MinMax { min: time, max: time });
            period.min = period.min.min(time);
            period.max = period.max.max(time);
        }
    }

    fn add_to_group(&mut self, batch: &RecordBatch, row: usize, values: &[Option<f64>]) {
        let Some(index) = self.columns.group_by else { return };
        let key = text_at(batch.column(index), row);
        if self.groups.len() < MAX_GROUPS || self.groups.contains_key(&key) {
            self.groups.entry(key).or_insert_with(|| Group::new(&self.columns)).add_row(values);
        }
    }

    fn offer_to_top_rows(&mut self, batch: &RecordBatch, row: usize) {
        let Some(index) = self.columns.rank_by else { return };
        let Some(rank) = number_at(batch.column(index), row) else { return };
        let rows_above = self.top_rows.partition_point(|top_row| top_row.rank >= rank);
        if rows_above < TOP_ROWS {
            let cells = batch.columns().iter().map(|column| text_at(column, row)).collect();
            self.top_rows.insert(rows_above, TopRow { rank, cells });
            self.top_rows.truncate(TOP_ROWS);
        }
    }
}

/// A cell's value, if it is a finite number.
fn number_at(column: &dyn Array, row: usize) -> Option<Number> {
    if column.is_null(row) {
        return None;
    }
    match ColumnType::of(column.data_type()) {
        Some(ColumnType::Double) => {
            let double = column.as_primitive::<Float64Type>().value(row);
            double.is_finite().then_some(Number { double, long: 0 })
        }
        Some(ColumnType::Long) => {
            let long = column.as_primitive::<Int64Type>().value(row);
            Some(Number { double: long as f64, long })
        }
        Some(
            ColumnType::String | ColumnType::Boolean | ColumnType::Timestamp | ColumnType::Binary | ColumnType::Date,
        )
        | None => None,
    }
}

fn text_at(column: &dyn Array, row: usize) -> Option<String> {
    render::cell(column, row).map(|cell| clip(&cell, MAX_CELL_BYTES).into_owned())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Float64Array, Int64Array};

    use super::*;

    /// The figures of a table that has this one column.
    fn figures_of(column: ArrayRef) -> Figures {
        let mut figures =
            Figures::new(ReportColumns { numbers: vec![0], group_by: None, rank_by: Some(0), time: None });
        figures.add(&RecordBatch::try_from_iter([("n", column)]).unwrap());
        figures
    }

    #[test]
    fn only_finite_values_are_summed_up() {
        let values = vec![Some(4.0), None, Some(2.0), Some(f64::NAN), Some(6.0)];
        let figures = figures_of(Arc::new(Float64Array::from(values)));
        let summary = &figures.overall.numbers[0];
        assert_eq!(figures.overall.rows, 5);
        assert_eq!(summary.count, 3);
        assert_eq!(summary.mean(), Some(4.0));
        assert_eq!(summary.stddev(), Some(2.0));
        assert_eq!(summary.range, Some(MinMax { min: 2.0, max: 6.0 }));
    }

    #[test]
    fn the_top_rows_tell_apart_longs_that_are_the_same_double() {
        let large = 1 << 60;
        let figures = figures_of(Arc::new(Int64Array::from(vec![1, large, 3, large + 1, 2, 5, 4])));
        let top: Vec<i64> = figures.top_rows.iter().map(|row| row.rank.long).collect();
        assert_eq!(top, [large + 1, large, 5, 4, 3]);
    }
}
