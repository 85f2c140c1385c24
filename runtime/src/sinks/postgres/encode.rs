//! Rows in PostgreSQL's text format, which lets the server read each value as whatever type its column has.

use std::borrow::Cow;
use std::error::Error;

use arrow::array::{Array, AsArray, RecordBatch};
use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::target::TargetColumn;
use crate::model::render;
use crate::model::table::ColumnType;
use crate::support::text;

/// One value as text, or null. As the parameter of a query, it goes with [`Type::UNKNOWN`].
#[derive(Debug)]
pub struct TextValue<'a>(Option<Cow<'a, str>>);

impl<'a> TextValue<'a> {
    /// The value that a row of the batch has for a column of the database.
    pub fn new(column: &TargetColumn, batch: &'a RecordBatch, row: usize) -> Self {
        let values = batch.column(column.batch_index);
        let text = match ColumnType::of(values.data_type()) {
            Some(ColumnType::Binary) if column.is_bytea => return Self(as_hex_bytea(values, row)),
            Some(ColumnType::Double) => render::cell(values, row).map(without_zero_fraction),
            Some(
                ColumnType::String
                | ColumnType::Long
                | ColumnType::Boolean
                | ColumnType::Timestamp
                | ColumnType::Binary
                | ColumnType::Date,
            )
            | None => render::cell(values, row),
        };
        if column.is_bytea {
            // `bytea` would read a single backslash as the start of an escape.
            return Self(text.map(|text| text.replace('\\', r"\\").into()));
        }
        Self(text)
    }

    fn write_for_copy(&self, out: &mut Vec<u8>) {
        let Some(text) = &self.0 else {
            out.extend(br"\N");
            return;
        };
        for byte in text.bytes() {
            match byte {
                b'\\' => out.extend(br"\\"),
                b'\t' => out.extend(br"\t"),
                b'\n' => out.extend(br"\n"),
                b'\r' => out.extend(br"\r"),
                _ => out.push(byte),
            }
        }
    }
}

/// A binary value in the hex form of `bytea`, unless it is null.
fn as_hex_bytea(values: &dyn Array, row: usize) -> Option<Cow<'static, str>> {
    if values.is_null(row) {
        return None;
    }
    let bytes = values.as_binary::<i32>().value(row);
    Some(format!(r"\x{}", text::hex(bytes)).into())
}

/// Turns `3.0` into `3`, as an integer column takes only the latter.
fn without_zero_fraction(mut number: Cow<'_, str>) -> Cow<'_, str> {
    if let Some(whole_bytes) = number.strip_suffix(".0").map(str::len) {
        number.to_mut().truncate(whole_bytes);
    }
    number
}

impl ToSql for TextValue<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        let Some(text) = &self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(text.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

/// One row as a line of COPY's data.
pub fn copy_line<'a>(columns: impl Iterator<Item = &'a TargetColumn>, batch: &RecordBatch, row: usize) -> Vec<u8> {
    let mut line = Vec::with_capacity(128);
    for (index, column) in columns.enumerate() {
        if index > 0 {
            line.push(b'\t');
        }
        TextValue::new(column, batch, row).write_for_copy(&mut line);
    }
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{
        ArrayRef, BinaryArray, BooleanArray, Date32Array, Float64Array, Int64Array, StringArray,
        TimestampMicrosecondArray,
    };

    use super::*;
    use crate::sinks::testing::{rows, string};

    fn column(batch_index: usize, is_bytea: bool) -> TargetColumn {
        TargetColumn { batch_index, quoted_name: String::new(), is_bytea, is_upsert_key: false }
    }

    /// COPY's data for a table of one column.
    fn copy_data(values: ArrayRef, is_bytea: bool) -> String {
        let batch = rows("silver/air", vec![("value", values)]).batch;
        let columns = [column(0, is_bytea)];
        let data = (0..batch.num_rows()).flat_map(|row| copy_line(columns.iter(), &batch, row));
        String::from_utf8(data.collect()).unwrap()
    }

    #[test]
    fn a_line_has_the_chosen_columns_between_tabs() {
        let rows = rows(
            "silver/air",
            vec![
                ("count", Arc::new(Int64Array::from(vec![-3]))),
                ("unwanted", string("left out")),
                ("is_on", Arc::new(BooleanArray::from(vec![true]))),
                ("time", Arc::new(TimestampMicrosecondArray::from(vec![1_500_000]).with_timezone("UTC"))),
                ("date", Arc::new(Date32Array::from(vec![1]))),
            ],
        );
        let columns = [0, 2, 3, 4].map(|index| column(index, false));
        assert_eq!(copy_line(columns.iter(), &rows.batch, 0), b"-3\ttrue\t1970-01-01T00:00:01.500000Z\t1970-01-02\n");
    }

    #[test]
    fn text_cannot_end_its_column_or_its_line_or_pass_for_null() {
        let values = StringArray::from(vec![Some("a\tb\r\nc"), Some(r"\N"), Some(""), None]);
        assert_eq!(copy_data(Arc::new(values), false), "a\\tb\\r\\nc\n\\\\N\n\n\\N\n");
    }

    #[test]
    fn a_whole_double_fits_an_integer_column() {
        let values = Float64Array::from(vec![3.0, 100.0, 2.05, f64::NAN]);
        assert_eq!(copy_data(Arc::new(values), false), "3\n100\n2.05\n\\N\n");
        assert_eq!(copy_data(string("3.0"), false), "3.0\n");
    }

    #[test]
    fn bytes_are_hex_for_bytea_and_text_for_any_other_column() {
        let values = Arc::new(BinaryArray::from(vec![Some(&b"hi"[..]), Some(&b"\xff"[..]), None]));
        assert_eq!(copy_data(values.clone(), true), "\\\\x6869\n\\\\xff\n\\N\n");
        assert_eq!(copy_data(values, false), "hi\nbase64:/w==\n\\N\n");
    }

    #[test]
    fn a_backslash_in_text_is_escaped_for_bytea_and_again_for_copy() {
        assert_eq!(copy_data(string(r"\x41"), true), concat!(r"\\\\x41", "\n"));
    }

    #[test]
    fn a_parameter_is_not_escaped_as_for_copy() {
        let batch = rows("silver/air", vec![("value", Arc::new(StringArray::from(vec![Some("a\t\\"), None])))]).batch;
        let mut out = BytesMut::new();
        let mut write = |row| TextValue::new(&column(0, false), &batch, row).to_sql(&Type::UNKNOWN, &mut out).unwrap();
        assert!(matches!(write(0), IsNull::No));
        assert!(matches!(write(1), IsNull::Yes));
        assert_eq!(&out[..], b"a\t\\");
    }
}
