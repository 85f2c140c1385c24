//! Rows for the unit tests of sinks.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use crate::model::table::{Column, ColumnType, TableSchema};
use crate::outbox::Rows;

/// Rows of a table such as `silver/air`, with these columns.
pub fn rows(table: &str, columns: Vec<(&str, ArrayRef)>) -> Rows {
    let mut schema = TableSchema { columns: Vec::new(), partition_by: Vec::new(), keys: Vec::new() };
    let mut arrays = Vec::new();
    for (name, array) in columns {
        schema.columns.push(Column::new(name, ColumnType::of(array.data_type()).unwrap()));
        arrays.push(array);
    }
    let batch = RecordBatch::try_new(schema.arrow(), arrays).unwrap();
    Rows { table: table.parse().unwrap(), stream: "air".into(), external_log: None, schema: Arc::new(schema), batch }
}

/// A column of one string.
pub fn string(value: &str) -> ArrayRef {
    Arc::new(StringArray::from(vec![value]))
}
