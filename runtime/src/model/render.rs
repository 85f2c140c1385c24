//! Rows and values as text: the one rendering that sinks, alerts and commands share.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{Date32Type, Float64Type, Int64Type, TimestampMicrosecondType};
use base64::Engine;
use chrono::DateTime;

use super::MICROS_PER_DAY;
use super::json::write_string;
use super::table::ColumnType;
use crate::support::text::time;

/// One value as text. Returns `None` for a null, a number that is not finite, and a type that no table of ours has.
pub fn cell(column: &dyn Array, row: usize) -> Option<Cow<'_, str>> {
    if column.is_null(row) {
        return None;
    }
    let text = match ColumnType::of(column.data_type())? {
        ColumnType::String => column.as_string::<i32>().value(row).into(),
        ColumnType::Long => column.as_primitive::<Int64Type>().value(row).to_string().into(),
        ColumnType::Double => double(column.as_primitive::<Float64Type>().value(row))?.into(),
        ColumnType::Boolean => boolean(column.as_boolean().value(row)).into(),
        ColumnType::Timestamp => time(column.as_primitive::<TimestampMicrosecondType>().value(row)).into(),
        ColumnType::Date => date(column.as_primitive::<Date32Type>().value(row)).into(),
        ColumnType::Binary => binary(column.as_binary::<i32>().value(row)),
    };
    Some(text)
}

/// A number as JSON writes it, if it is finite.
fn double(value: f64) -> Option<String> {
    serde_json::Number::from_f64(value).map(|number| number.to_string())
}

fn boolean(value: bool) -> &'static str {
    if value { "true" } else { "false" }
}

fn date(days_since_1970: i32) -> String {
    let midnight_micros = i64::from(days_since_1970).saturating_mul(MICROS_PER_DAY);
    DateTime::from_timestamp_micros(midnight_micros).unwrap_or_default().date_naive().to_string()
}

/// Bytes that are UTF-8 are shown as they are, and any others as `base64:…`.
fn binary(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => format!("base64:{}", base64::prelude::BASE64_STANDARD.encode(bytes)).into(),
    }
}

/// Appends one row of a batch as a JSON object.
pub fn json_row(batch: &RecordBatch, row: usize, out: &mut Vec<u8>) {
    let names = batch.schema_ref().fields().iter().map(|field| field.name().as_str());
    json_object(names.zip(batch.columns()), row, out);
}

/// Appends one row of named columns as a JSON object.
pub fn json_object<'a>(columns: impl Iterator<Item = (&'a str, &'a ArrayRef)>, row: usize, out: &mut Vec<u8>) {
    out.push(b'{');
    for (index, (name, column)) in columns.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_string(name, out);
        out.push(b':');
        json_value(column, row, out);
    }
    out.push(b'}');
}

fn json_value(column: &dyn Array, row: usize, out: &mut Vec<u8>) {
    let Some(text) = cell(column, row) else {
        out.extend_from_slice(b"null");
        return;
    };
    match ColumnType::of(column.data_type()) {
        Some(ColumnType::Long | ColumnType::Double | ColumnType::Boolean) => out.extend_from_slice(text.as_bytes()),
        Some(ColumnType::String | ColumnType::Timestamp | ColumnType::Date | ColumnType::Binary) | None => {
            write_string(&text, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{
        BinaryArray, BooleanArray, Date32Array, Float64Array, Int32Array, Int64Array, StringArray,
        TimestampMicrosecondArray,
    };

    use super::*;

    fn cells(column: &dyn Array) -> Vec<String> {
        (0..column.len()).map(|row| cell(column, row).unwrap_or("(none)".into()).into_owned()).collect()
    }

    #[test]
    fn numbers_are_exact_and_a_double_keeps_its_point() {
        assert_eq!(cells(&Int64Array::from(vec![9007199254740993, -1])), ["9007199254740993", "-1"]);
        assert_eq!(cells(&Float64Array::from(vec![21.0, 0.1, -2.5])), ["21.0", "0.1", "-2.5"]);
    }

    #[test]
    fn times_and_dates_are_in_utc() {
        let times = TimestampMicrosecondArray::from(vec![1_772_359_200_123_456, -1]).with_timezone("UTC");
        assert_eq!(cells(&times), ["2026-03-01T10:00:00.123456Z", "1969-12-31T23:59:59.999999Z"]);
        assert_eq!(cells(&Date32Array::from(vec![20_513, -1])), ["2026-03-01", "1969-12-31"]);
    }

    #[test]
    fn bytes_are_encoded_only_if_they_are_not_text() {
        assert_eq!(cells(&BinaryArray::from_vec(vec!["é".as_bytes(), b"\xff\x00"])), ["é", "base64:/wA="]);
    }

    #[test]
    fn what_json_cannot_hold_has_no_text() {
        assert_eq!(cells(&Float64Array::from(vec![None, Some(f64::NAN), Some(f64::INFINITY)])), ["(none)"; 3]);
        assert_eq!(cells(&Int32Array::from(vec![1])), ["(none)"]);
    }

    #[test]
    fn in_a_json_row_only_numbers_booleans_and_nulls_are_unquoted() {
        let columns: [(&str, ArrayRef); 7] = [
            ("\"s\"", Arc::new(StringArray::from(vec![Some("4\n2"), None]))),
            ("n", Arc::new(Int64Array::from(vec![Some(42), None]))),
            ("v", Arc::new(Float64Array::from(vec![21.5, f64::NAN]))),
            ("b", Arc::new(BooleanArray::from(vec![true, false]))),
            ("t", Arc::new(TimestampMicrosecondArray::from(vec![Some(0), None]))),
            ("d", Arc::new(Date32Array::from(vec![Some(0), None]))),
            ("p", Arc::new(BinaryArray::from_opt_vec(vec![Some(b"7".as_slice()), None]))),
        ];
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let json = |row| {
            let mut out = Vec::new();
            json_row(&batch, row, &mut out);
            String::from_utf8(out).unwrap()
        };
        assert_eq!(
            json(0),
            r#"{"\"s\"":"4\n2","n":42,"v":21.5,"b":true,"t":"1970-01-01T00:00:00.000000Z","d":"1970-01-01","p":"7"}"#
        );
        assert_eq!(json(1), r#"{"\"s\"":null,"n":null,"v":null,"b":false,"t":null,"d":null,"p":null}"#);
    }
}
