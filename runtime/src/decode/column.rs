//! One declared column: how a JSON value becomes its type, and the values so far.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, StringBuilder, TimestampMicrosecondBuilder,
};
use chrono_tz::Tz;

use super::decimal::DecimalMark;
use super::number;
use super::timestamp::{DateOrder, TimeReader, Unreadable};
use crate::config::ColumnConfig;
use crate::model::json::scan::{Type, Value, is_not_finite};
use crate::model::table::ColumnType;
use crate::support::text::clip;

/// What devices send in place of a reading.
const NULL_WORDS: [&str; 8] = ["", "n/a", "na", "null", "none", "unavailable", "unknown", "-"];
const TRUE_WORDS: [&str; 5] = ["true", "on", "yes", "y", "t"];
const FALSE_WORDS: [&str; 5] = ["false", "off", "no", "n", "f"];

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
    pub order: Option<DateOrder>,
    pub mark: Option<DecimalMark>,
}

pub struct ColumnReader {
    name: String,
    config: ColumnConfig,
    time: TimeReader,
}

fn is_one_of(words: &[&str], text: &str) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

fn boolean(text: &str) -> Option<bool> {
    match number::long(text) {
        Some(number @ (0 | 1)) => Some(number == 1),
        _ if is_one_of(&TRUE_WORDS, text) => Some(true),
        _ => is_one_of(&FALSE_WORDS, text).then_some(false),
    }
}

impl ColumnReader {
    pub fn new(name: &str, config: &ColumnConfig, zone: Tz) -> Self {
        Self { name: name.to_owned(), config: config.clone(), time: TimeReader::new(config, zone) }
    }

    pub fn field(&self) -> &str {
        self.config.from.as_ref().unwrap_or(&self.name)
    }

    pub fn kind(&self) -> ColumnType {
        self.config.kind
    }

    /// An error names the column, the value and what was expected.
    #[inline]
    pub fn read<'a>(&self, value: Option<Value<'a>>, dialect: Dialect) -> Result<Cell<'a>, String> {
        let cell = match value {
            None | Some(Value { kind: Type::Null | Type::NotFinite, .. }) => Cell::Null,
            Some(value) => self
                .convert(value, dialect)
                .map_err(|expected| format!("{}: expected {expected}, got {}", self.name, clip(value.raw, 80)))?,
        };
        if self.config.required && matches!(cell, Cell::Null) {
            let found = value.map_or("missing".into(), |value| clip(value.raw, 80));
            return Err(format!("{}: a {} is required, but it is {found}", self.name, self.config.kind));
        }
        Ok(cell)
    }

    #[inline]
    fn convert<'a>(&self, value: Value<'a>, dialect: Dialect) -> Result<Cell<'a>, Cow<'static, str>> {
        let text = value.text();
        if self.config.kind == ColumnType::String {
            return Ok(Cell::Text(match text {
                Cow::Borrowed(text) if self.config.trim => text.trim().into(),
                Cow::Owned(text) if self.config.trim => text.trim().to_owned().into(),
                text => text,
            }));
        }
        let text = if value.kind == Type::Number { &text } else { text.trim() };
        let is_number = matches!(self.config.kind, ColumnType::Long | ColumnType::Double);
        let plain = dialect.mark.filter(|_| is_number).and_then(|mark| mark.plain(text));
        let text = plain.as_deref().unwrap_or(text);
        let cell = match self.config.kind {
            ColumnType::Long => number::long(text).map(Cell::Integer).ok_or("a long (a whole number of up to 64 bits)".into()),
            ColumnType::Double => text.parse().ok().filter(|it: &f64| it.is_finite()).map(Cell::Double).ok_or("a double (a number such as 21.5)".into()),
            ColumnType::Boolean => boolean(text).map(Cell::Boolean).ok_or("a boolean (true, false, 1, 0, on, off, yes or no)".into()),
            _ => self.time.read(text, dialect.order).map(Cell::Integer).map_err(|why| match (why, &self.config.format) {
                (_, Some(format)) => format!("a timestamp in the format {format:?}").into(),
                (Unreadable::NoTime, None) => "a timestamp (such as 2026-03-01T10:00:00Z, or in the column's `format`)".into(),
                (Unreadable::DateOrCount, None) => {
                    "a timestamp that is plainly a date or a count; set the column's `format`, such as \"%Y%m%d\", or its `unit`".into()
                }
                (Unreadable::Ambiguous, None) => "a timestamp whose day and month can be told apart; set the column's `format`, such as \"%d/%m/%Y %H:%M\"".into(),
            }),
        };
        cell.or_else(|expected| {
            if is_one_of(&NULL_WORDS, text) || is_not_finite(text.as_bytes()) { Ok(Cell::Null) } else { Err(expected) }
        })
    }

    pub fn builder(&self, rows: usize) -> Builder {
        match self.config.kind {
            ColumnType::Boolean => Builder::Boolean(BooleanBuilder::with_capacity(rows)),
            ColumnType::Long => Builder::Long(Int64Builder::with_capacity(rows)),
            ColumnType::Double => Builder::Double(Float64Builder::with_capacity(rows)),
            ColumnType::Timestamp => {
                Builder::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows).with_timezone("UTC"))
            }
            _ => Builder::String(StringBuilder::with_capacity(rows, rows * 8)),
        }
    }
}

pub enum Builder {
    Boolean(BooleanBuilder),
    Long(Int64Builder),
    Double(Float64Builder),
    Timestamp(TimestampMicrosecondBuilder),
    String(StringBuilder),
}

impl Builder {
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
