//! Rows for the unit tests of the gateway's parts.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};

use crate::model::table::{TableDef, TableName, TableSchema};
use crate::outbox::Rows;

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn longs(values: Range<i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

pub fn texts(values: impl IntoIterator<Item = impl AsRef<str>>) -> ArrayRef {
    let values: Vec<_> = values.into_iter().collect();
    Arc::new(StringArray::from_iter_values(values))
}

pub fn times(micros: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from_iter_values(micros).with_timezone("UTC"))
}

pub fn silver(stream: &str) -> TableName {
    TableName::Silver(stream.into())
}

/// Wraps a batch as rows of a stream's silver. Their schema is that of a stream without columns.
pub fn silver_rows(stream: &str, batch: RecordBatch) -> Rows {
    let table = TableDef { name: silver(stream), schema: Arc::new(TableSchema::silver(&[], &[])) };
    Rows::new(&stream.into(), &table, batch)
}
