//! One pass over a table, in bounded memory.

use std::collections::BTreeMap;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};

use crate::model::render;
use crate::support::text::clip;

/// Rows of further groups are counted together.
pub const GROUPS: usize = 10_000;
const TOP_ROWS: usize = 5;
const TEXT_BYTES: usize = 200;

/// LogOffsets in the table's columns.
pub struct Choice {
    pub numbers: Vec<usize>,
    pub by: Option<usize>,
    pub top: Option<usize>,
    pub time: Option<usize>,
}

/// Of the values that are not null.
#[derive(Clone, Default)]
pub struct Summary {
    pub count: u64,
    pub sum: f64,
    pub range: Option<(f64, f64)>,
    mean: f64,
    squares: f64,
}

impl Summary {
    fn add(&mut self, value: f64) {
        let step = value - self.mean;
        (self.count, self.sum) = (self.count + 1, self.sum + value);
        self.mean += step / self.count as f64;
        self.squares += step * (value - self.mean);
        self.range = Some(self.range.map_or((value, value), |(min, max)| (min.min(value), max.max(value))));
    }

    pub fn mean(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }

    pub fn stddev(&self) -> Option<f64> {
        (self.count > 1).then(|| (self.squares / (self.count - 1) as f64).sqrt())
    }
}

#[derive(Clone)]
pub struct Group {
    pub rows: u64,
    /// For each of the choice's numbers.
    pub numbers: Vec<Summary>,
}

/// The long tells apart what a double cannot.
type Rank = (f64, i64);

pub struct Figures {
    pub choice: Choice,
    pub all: Group,
    pub groups: BTreeMap<Option<String>, Group>,
    pub times: Option<(i64, i64)>,
    /// The highest first, each with all of its cells.
    pub top: Vec<(Rank, Vec<Option<String>>)>,
}

fn number(column: &dyn Array, row: usize) -> Option<f64> {
    let double = || column.as_primitive_opt::<Float64Type>().map(|it| it.value(row));
    let long = || column.as_primitive_opt::<Int64Type>().map(|it| it.value(row) as f64);
    column.is_valid(row).then(|| double().or_else(long)).flatten().filter(|value| value.is_finite())
}

fn rank(column: &dyn Array, row: usize) -> Option<Rank> {
    Some((number(column, row)?, column.as_primitive_opt::<Int64Type>().map_or(0, |longs| longs.value(row))))
}

fn short(column: &dyn Array, row: usize) -> Option<String> {
    render::cell(column, row).map(|cell| clip(&cell, TEXT_BYTES).into_owned())
}

impl Group {
    fn new(choice: &Choice) -> Self {
        Self { rows: 0, numbers: vec![Summary::default(); choice.numbers.len()] }
    }

    fn add(&mut self, values: &[Option<f64>]) {
        self.rows += 1;
        self.numbers.iter_mut().zip(values).for_each(|(summary, value)| value.iter().for_each(|it| summary.add(*it)));
    }
}

impl Figures {
    pub fn new(choice: Choice) -> Self {
        Self { all: Group::new(&choice), choice, groups: BTreeMap::new(), times: None, top: Vec::new() }
    }

    pub fn add(&mut self, batch: &RecordBatch) {
        let (choice, mut values) = (&self.choice, Vec::new());
        let times = choice.time.and_then(|at| batch.column(at).as_primitive_opt::<TimestampMicrosecondType>());
        for time in times.into_iter().flatten().flatten() {
            self.times = Some(self.times.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
        }
        for row in 0..batch.num_rows() {
            values.clear();
            values.extend(choice.numbers.iter().map(|at| number(batch.column(*at), row)));
            self.all.add(&values);
            if let Some(key) = choice.by.map(|at| short(batch.column(at), row))
                && (self.groups.len() < GROUPS || self.groups.contains_key(&key))
            {
                self.groups.entry(key).or_insert_with(|| Group::new(choice)).add(&values);
            }
            if let Some(rank) = choice.top.and_then(|at| rank(batch.column(at), row))
                && let place @ ..TOP_ROWS = self.top.partition_point(|(higher, _)| *higher >= rank)
            {
                self.top.insert(place, (rank, batch.columns().iter().map(|column| short(column, row)).collect()));
                self.top.truncate(TOP_ROWS);
            }
        }
    }
}
