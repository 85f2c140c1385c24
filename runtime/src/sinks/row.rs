//! What sinks read from one row.

use std::borrow::Cow;

use arrow::array::{AsArray, RecordBatch};

pub use crate::model::bronze::{GATEWAY_HEADER, ID_HEADER};
use crate::model::json::{scan, split};
use crate::model::render;
use crate::model::table::{LOG, SEQ, TableName};
use crate::outbox::Rows;

/// The columns that carry an event or a row as JSON.
pub const CARRIERS: [&str; 3] = ["context", "payload", "row"];

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub table: &'a TableName,
    pub batch: &'a RecordBatch,
    pub at: usize,
}

impl<'a> Row<'a> {
    pub fn all(Rows { table, batch, .. }: &'a Rows) -> impl Iterator<Item = Self> {
        (0..batch.num_rows()).map(move |at| Self { table, batch, at })
    }

    pub fn cell(&self, name: &str) -> Option<Cow<'a, str>> {
        render::cell(self.batch.column_by_name(name)?, self.at)
    }

    /// It is the same each time that the row is sent.
    pub fn id(&self) -> String {
        match self.table {
            TableName::Alerts => self.cell("id").unwrap_or_default().into_owned(),
            _ => format!("{}:{}", self.cell(LOG).unwrap_or_default(), self.cell(SEQ).unwrap_or_default()),
        }
    }

    /// The row as JSON or, of bronze, the event's own bytes.
    pub fn body(&self) -> Cow<'a, [u8]> {
        if let (TableName::Bronze(_), Some(payloads)) = (self.table, self.batch.column_by_name("payload")) {
            return payloads.as_binary::<i32>().value(self.at).into();
        }
        let mut json = Vec::with_capacity(512);
        render::json_row(self.batch, self.at, &mut json);
        json.into()
    }

    /// Reads a field of the JSON in a column.
    pub fn inside<T>(&self, column: &str, field: &str, read: impl FnOnce(scan::Value<'_>) -> T) -> Option<T> {
        let json = self.cell(column)?;
        let value = scan::member(str::from_utf8(split::trim(json.as_bytes())).ok()?, field)?;
        (value.kind != scan::Type::Null).then(|| read(value))
    }

    /// A column, or else a field of the event or row that this one carries.
    #[cfg(feature = "kafka")]
    pub fn find(&self, name: &str) -> Option<Cow<'a, str>> {
        if self.batch.column_by_name(name).is_some() {
            return self.cell(name);
        }
        CARRIERS.into_iter().find_map(|column| self.inside(column, name, |value| value.text().into_owned().into()))
    }
}
