//! Rows and values as text: the one rendering that sinks, alerts and commands share.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Date32Type, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType};
use base64::Engine;
use chrono::DateTime;

use super::MICROS_PER_DAY;
use crate::support::text::time;

fn date(days: i32) -> String {
    DateTime::from_timestamp_micros(i64::from(days).saturating_mul(MICROS_PER_DAY))
        .unwrap_or_default()
        .date_naive()
        .to_string()
}

/// A value as text, unless it is null. Bytes that are not UTF-8 become `base64:…`.
pub fn cell(column: &dyn Array, row: usize) -> Option<Cow<'_, str>> {
    if column.is_null(row) {
        return None;
    }
    Some(match column.data_type() {
        DataType::Utf8 => column.as_string::<i32>().value(row).into(),
        DataType::Int64 => column.as_primitive::<Int64Type>().value(row).to_string().into(),
        DataType::Float64 => {
            serde_json::Number::from_f64(column.as_primitive::<Float64Type>().value(row))?.to_string().into()
        }
        DataType::Boolean => if column.as_boolean().value(row) { "true" } else { "false" }.into(),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            time(column.as_primitive::<TimestampMicrosecondType>().value(row)).into()
        }
        DataType::Date32 => date(column.as_primitive::<Date32Type>().value(row)).into(),
        DataType::Binary => {
            let bytes = column.as_binary::<i32>().value(row);
            let encoded = |_| format!("base64:{}", base64::prelude::BASE64_STANDARD.encode(bytes)).into();
            std::str::from_utf8(bytes).map_or_else(encoded, Cow::from)
        }
        _ => return None,
    })
}

/// Appends one row of named columns as a JSON object.
pub fn json_object<'a>(columns: impl Iterator<Item = (&'a str, &'a ArrayRef)>, row: usize, out: &mut Vec<u8>) {
    out.push(b'{');
    for (at, (name, column)) in columns.enumerate() {
        if at > 0 {
            out.push(b',');
        }
        crate::model::json::write_string(name, out);
        out.push(b':');
        match (cell(column, row), column.data_type()) {
            (None, _) => out.extend_from_slice(b"null"),
            (Some(bare), DataType::Int64 | DataType::Float64 | DataType::Boolean) => {
                out.extend_from_slice(bare.as_bytes())
            }
            (Some(text), _) => crate::model::json::write_string(&text, out),
        }
    }
    out.push(b'}');
}

pub fn json_row(batch: &RecordBatch, row: usize, out: &mut Vec<u8>) {
    json_object(batch.schema_ref().fields().iter().map(|field| field.name().as_str()).zip(batch.columns()), row, out);
}
