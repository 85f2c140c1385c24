//! Rows as PostgreSQL's text, which lets the server read each value as whatever type its column has.

use std::borrow::Cow;
use std::error::Error;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::DataType;
use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::target::Filled;
use crate::model::render;
use crate::support::text;

/// One value, or null. As a parameter, it goes with [`Type::UNKNOWN`].
#[derive(Debug)]
pub struct Value<'a>(Option<Cow<'a, str>>);

impl<'a> Value<'a> {
    pub fn of(column: &Filled, batch: &'a RecordBatch, row: usize) -> Self {
        let values = batch.column(column.source);
        if column.is_bytes && values.data_type() == &DataType::Binary && values.is_valid(row) {
            return Self(Some(format!(r"\x{}", text::hex(values.as_binary::<i32>().value(row))).into()));
        }
        Self(render::cell(values, row).map(|mut cell| {
            // An integer column takes 3, but not 3.0.
            if values.data_type() == &DataType::Float64 && cell.ends_with(".0") {
                let whole_bytes = cell.len() - 2;
                cell.to_mut().truncate(whole_bytes);
            }
            if column.is_bytes { cell.replace('\\', r"\\").into() } else { cell }
        }))
    }

    fn write_for_copy(&self, out: &mut Vec<u8>) {
        let Some(text) = &self.0 else { return out.extend(br"\N") };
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

impl ToSql for Value<'_> {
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

/// One line of COPY's data.
pub fn line<'a>(columns: impl Iterator<Item = &'a Filled>, batch: &RecordBatch, row: usize) -> Vec<u8> {
    let mut line = Vec::with_capacity(128);
    for (at, column) in columns.enumerate() {
        line.extend((at > 0).then_some(b'\t'));
        Value::of(column, batch, row).write_for_copy(&mut line);
    }
    line.push(b'\n');
    line
}
