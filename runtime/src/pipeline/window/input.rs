//! Reads what a window needs from a batch of one stream's silver.

use anyhow::{Context, Result};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::aggregate::Scalar;
use super::panes::{Argument, Row};
use super::spec::WindowSpec;
use crate::model::is_plausible;
use crate::model::table::{Column, ColumnType, LOG, RECEIVED_AT};

/// The columns that a window reads from one batch. A column that the stream lacks is `None`, and counts as null.
pub struct SilverBatch<'a> {
    /// The stream's index in the window's `from`.
    pub stream_index: usize,
    pub batch: &'a RecordBatch,
    event_times: Option<&'a TimestampMicrosecondArray>,
    receipt_times: &'a TimestampMicrosecondArray,
    logs: &'a StringArray,
    keys: Vec<Option<InputColumn>>,
    /// The input of each aggregate.
    arguments: Vec<Option<InputColumn>>,
}

/// A column of a batch, in the type that the window has for it.
struct InputColumn {
    values: ArrayRef,
    column_type: ColumnType,
}

impl InputColumn {
    fn find(batch: &RecordBatch, column: &Column) -> Result<Option<Self>> {
        let Some(values) = batch.column_by_name(&column.name) else { return Ok(None) };
        let values = arrow::compute::cast(values, &column.kind.data_type())?;
        Ok(Some(Self { values, column_type: column.kind }))
    }

    fn value(&self, row: usize) -> Scalar {
        Scalar::read(&self.values, self.column_type, row)
    }
}

impl<'a> SilverBatch<'a> {
    /// `time_column` is the column that the stream names in `time`, if any.
    pub fn new(
        batch: &'a RecordBatch,
        stream_index: usize,
        time_column: Option<&str>,
        spec: &WindowSpec,
    ) -> Result<Self> {
        let times = |name: &str| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>();
        let receipt_times = times(RECEIVED_AT).context("silver has no time of receipt")?;
        let logs = batch.column_by_name(LOG).and_then(|logs| logs.as_string_opt()).context("silver has no _log")?;
        let keys = spec.keys.iter().map(|key| InputColumn::find(batch, key)).collect::<Result<_>>()?;
        let mut arguments = Vec::new();
        for aggregate in &spec.aggregates {
            arguments.push(match &aggregate.column {
                Some(column) => InputColumn::find(batch, column)?,
                None => None,
            });
        }
        Ok(Self { stream_index, batch, event_times: time_column.and_then(times), receipt_times, logs, keys, arguments })
    }

    pub fn received_at(&self, row: usize) -> i64 {
        self.receipt_times.value(row)
    }

    /// The time that picks a row's windows: its event time or, if it has none, its time of receipt.
    pub fn time(&self, row: usize) -> i64 {
        match self.event_times {
            Some(times) if times.is_valid(row) => times.value(row),
            _ => self.received_at(row),
        }
    }

    /// Whether a live row's `time` is near enough to the gateway's clock to pick its windows.
    pub fn is_plausible(&self, row: usize, time: i64) -> bool {
        is_plausible(time, self.received_at(row), self.logs.value(row))
    }
}

/// Reads the rows of one batch, and uses the same buffers for each of them.
pub struct RowReader<'a> {
    silver: &'a SilverBatch<'a>,
    key_values: Vec<Scalar>,
    key: Vec<u8>,
    arguments: Vec<Argument>,
}

impl<'a> RowReader<'a> {
    pub fn new(silver: &'a SilverBatch<'a>, spec: &WindowSpec) -> Self {
        // An aggregate without a column in the batch keeps its first value. That of `count(*)` counts in every row.
        let arguments = spec.aggregates.iter().map(|aggregate| Argument {
            function: aggregate.function,
            value: if aggregate.column.is_none() { Scalar::Boolean(true) } else { Scalar::Null },
        });
        Self { silver, key_values: Vec::new(), key: Vec::new(), arguments: arguments.collect() }
    }

    /// `time` is the row's [`SilverBatch::time`].
    pub fn read(&mut self, row: usize, time: i64) -> Result<Row<'_>> {
        self.key_values.clear();
        for column in &self.silver.keys {
            self.key_values.push(column.as_ref().map_or(Scalar::Null, |column| column.value(row)));
        }
        self.key.clear();
        self.key = postcard::to_extend(&self.key_values, std::mem::take(&mut self.key))?;
        for (argument, column) in self.arguments.iter_mut().zip(&self.silver.arguments) {
            if let Some(column) = column {
                argument.value = column.value(row);
            }
        }
        Ok(Row { time, key: &self.key, arguments: &self.arguments })
    }
}
