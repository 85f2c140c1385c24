//! Converts JSON values to the type of one declared column, and collects them.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, StringBuilder, TimestampMicrosecondBuilder,
};
use chrono_tz::Tz;

use super::decimal::DecimalMark;
use super::timestamp::{DateOrder, TimeError, TimeReader};
use super::{MAX_QUOTED_BYTES, number};
use crate::config::ColumnConfig;
use crate::model::json::scan::{JsonType, Value, is_not_finite};
use crate::model::table::ColumnType;
use crate::support::text::clip;

/// What devices send in place of a reading.
const NULL_WORDS: [&str; 8] = ["", "n/a", "na", "null", "none", "unavailable", "unknown", "-"];
const TRUE_WORDS: [&str; 5] = ["true", "on", "yes", "y", "t"];
const FALSE_WORDS: [&str; 5] = ["false", "off", "no", "n", "f"];
const NOT_DECLARABLE: &str = "a config declares only the types in ColumnType::DECLARABLE";

/// One value in its column's type.
pub enum Cell<'a> {
    Null,
    Boolean(bool),
    /// A long, or a time in microseconds.
    Integer(i64),
    Double(f64),
    Text(Cow<'a, str>),
}

/// How the file that an event came from writes its values.
#[derive(Clone, Copy, Default)]
pub struct Dialect {
    pub date_order: Option<DateOrder>,
    pub decimal_mark: Option<DecimalMark>,
}

/// What a value should have been, and was not.
#[derive(Clone, Copy)]
enum Expected {
    Long,
    Double,
    Boolean,
    Timestamp(TimeError),
}

/// Converts JSON values for one declared column.
pub struct ColumnReader {
    name: String,
    config: ColumnConfig,
    time_reader: TimeReader,
}

impl ColumnReader {
    pub fn new(name: &str, config: &ColumnConfig, zone: Tz) -> Self {
        Self { name: name.to_owned(), config: config.clone(), time_reader: TimeReader::new(config, zone) }
    }

    /// The field of an event that this column reads.
    pub fn field(&self) -> &str {
        self.config.from.as_ref().unwrap_or(&self.name)
    }

    pub fn column_type(&self) -> ColumnType {
        self.config.kind
    }

    /// Converts an event's value, which is `None` if the event lacks the field. An error names the column, the value
    /// and what was expected.
    #[inline]
    pub fn read<'a>(&self, value: Option<Value<'a>>, dialect: Dialect) -> Result<Cell<'a>, String> {
        let cell = match value {
            None | Some(Value { kind: JsonType::Null | JsonType::NotFinite, .. }) => Cell::Null,
            Some(value) => self.convert(value, dialect).map_err(|expected| self.mismatch_reason(expected, value))?,
        };
        if self.config.required && matches!(cell, Cell::Null) {
            let found = value.map_or("missing".into(), |value| clip(value.raw, MAX_QUOTED_BYTES));
            return Err(format!("{}: a {} is required, but it is {found}", self.name, self.config.kind));
        }
        Ok(cell)
    }

    #[inline]
    fn convert<'a>(&self, value: Value<'a>, dialect: Dialect) -> Result<Cell<'a>, Expected> {
        let text = value.text();
        // A JSON number has no space around it, which saves the search.
        let trimmed = || if value.kind == JsonType::Number { &text } else { text.trim() };
        let converted = match self.config.kind {
            ColumnType::String => return Ok(Cell::Text(if self.config.trim { trim(text) } else { text })),
            ColumnType::Long => long(trimmed(), dialect).map(Cell::Integer).ok_or(Expected::Long),
            ColumnType::Double => double(trimmed(), dialect).map(Cell::Double).ok_or(Expected::Double),
            ColumnType::Boolean => boolean(trimmed()).map(Cell::Boolean).ok_or(Expected::Boolean),
            ColumnType::Timestamp => {
                self.time_reader.read(trimmed(), dialect.date_order).map(Cell::Integer).map_err(Expected::Timestamp)
            }
            ColumnType::Binary | ColumnType::Date => unreachable!("{NOT_DECLARABLE}"),
        };
        if converted.is_err() && means_no_reading(trimmed()) {
            return Ok(Cell::Null);
        }
        converted
    }

    #[cold]
    fn mismatch_reason(&self, expected: Expected, found: Value<'_>) -> String {
        let expected = match (expected, &self.config.format) {
            (Expected::Long, _) => "a long (a whole number of up to 64 bits)",
            (Expected::Double, _) => "a double (a number such as 21.5)",
            (Expected::Boolean, _) => "a boolean (true, false, 1, 0, on, off, yes or no)",
            (Expected::Timestamp(_), Some(format)) => &format!("a timestamp in the format {format:?}"),
            (Expected::Timestamp(TimeError::Invalid), None) => {
                "a timestamp (such as 2026-03-01T10:00:00Z, or in the column's `format`)"
            }
            (Expected::Timestamp(TimeError::DateOrCount), None) => {
                "a timestamp that is plainly a date or a count; \
                 set the column's `format`, such as \"%Y%m%d\", or its `unit`"
            }
            (Expected::Timestamp(TimeError::AmbiguousOrder), None) => {
                "a timestamp whose day and month can be told apart; \
                 set the column's `format`, such as \"%d/%m/%Y %H:%M\""
            }
        };
        format!("{}: expected {expected}, got {}", self.name, clip(found.raw, MAX_QUOTED_BYTES))
    }

    /// An empty column with room for `rows` values.
    pub fn builder(&self, rows: usize) -> ColumnBuilder {
        match self.config.kind {
            ColumnType::Boolean => ColumnBuilder::Boolean(BooleanBuilder::with_capacity(rows)),
            ColumnType::Long => ColumnBuilder::Long(Int64Builder::with_capacity(rows)),
            ColumnType::Double => ColumnBuilder::Double(Float64Builder::with_capacity(rows)),
            ColumnType::Timestamp => {
                ColumnBuilder::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows).with_timezone("UTC"))
            }
            ColumnType::String => ColumnBuilder::String(StringBuilder::with_capacity(rows, rows * 8)),
            ColumnType::Binary | ColumnType::Date => unreachable!("{NOT_DECLARABLE}"),
        }
    }
}

fn trim(text: Cow<'_, str>) -> Cow<'_, str> {
    match text {
        Cow::Borrowed(text) => text.trim().into(),
        Cow::Owned(text) => text.trim().to_owned().into(),
    }
}

#[inline]
fn long(text: &str, dialect: Dialect) -> Option<i64> {
    let rewritten = dialect.decimal_mark.and_then(|mark| mark.with_point(text));
    number::long(rewritten.as_deref().unwrap_or(text))
}

#[inline]
fn double(text: &str, dialect: Dialect) -> Option<f64> {
    let rewritten = dialect.decimal_mark.and_then(|mark| mark.with_point(text));
    let number: f64 = rewritten.as_deref().unwrap_or(text).parse().ok()?;
    number.is_finite().then_some(number)
}

fn boolean(text: &str) -> Option<bool> {
    match number::long(text) {
        Some(0) => Some(false),
        Some(1) => Some(true),
        _ if is_one_of(&TRUE_WORDS, text) => Some(true),
        _ if is_one_of(&FALSE_WORDS, text) => Some(false),
        _ => None,
    }
}

fn means_no_reading(text: &str) -> bool {
    is_one_of(&NULL_WORDS, text) || is_not_finite(text.as_bytes())
}

fn is_one_of(words: &[&str], text: &str) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// The values of one column so far.
pub enum ColumnBuilder {
    Boolean(BooleanBuilder),
    Long(Int64Builder),
    Double(Float64Builder),
    Timestamp(TimestampMicrosecondBuilder),
    String(StringBuilder),
}

impl ColumnBuilder {
    /// Appends a cell that this column's [`ColumnReader`] made, which is either of the column's type or null.
    #[inline]
    pub fn push(&mut self, cell: &Cell<'_>) {
        match (self, cell) {
            (Self::Boolean(column), Cell::Boolean(value)) => column.append_value(*value),
            (Self::Long(column), Cell::Integer(value)) => column.append_value(*value),
            (Self::Double(column), Cell::Double(value)) => column.append_value(*value),
            (Self::Timestamp(column), Cell::Integer(value)) => column.append_value(*value),
            (Self::String(column), Cell::Text(value)) => column.append_value(value),
            (Self::Boolean(column), _) => column.append_null(),
            (Self::Long(column), _) => column.append_null(),
            (Self::Double(column), _) => column.append_null(),
            (Self::Timestamp(column), _) => column.append_null(),
            (Self::String(column), _) => column.append_null(),
        }
    }

    pub fn finish(self) -> ArrayRef {
        match self {
            Self::Boolean(mut column) => Arc::new(column.finish()),
            Self::Long(mut column) => Arc::new(column.finish()),
            Self::Double(mut column) => Arc::new(column.finish()),
            Self::Timestamp(mut column) => Arc::new(column.finish()),
            Self::String(mut column) => Arc::new(column.finish()),
        }
    }
}
