//! What sinks read from one row: its id, its body and its values.

use std::borrow::Cow;

use arrow::array::{AsArray, RecordBatch};

pub use crate::model::bronze::{GATEWAY_HEADER, ID_HEADER};
use crate::model::json::{scan, split};
use crate::model::render;
use crate::model::table::{LOG, SEQ, TableName};
use crate::outbox::Rows;

/// The columns that hold an event or another row as JSON, whose fields a sink's config may name.
pub const JSON_COLUMNS: [&str; 3] = ["context", "payload", "row"];

/// One row of a batch.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub table: &'a TableName,
    pub batch: &'a RecordBatch,
    /// The row's index in the batch.
    pub index: usize,
}

impl<'a> Row<'a> {
    pub fn new(rows: &'a Rows, index: usize) -> Self {
        Self { table: &rows.table, batch: &rows.batch, index }
    }

    pub fn all(rows: &'a Rows) -> impl Iterator<Item = Self> {
        (0..rows.batch.num_rows()).map(move |index| Self::new(rows, index))
    }

    /// A column's value as text. `None` if the value is null, or the table has no such column.
    pub fn cell(&self, name: &str) -> Option<Cow<'a, str>> {
        render::cell(self.batch.column_by_name(name)?, self.index)
    }

    /// The id by which a receiver can tell a repeat. It is the same each time that the row is sent.
    pub fn id(&self) -> String {
        if *self.table == TableName::Alerts {
            return self.cell("id").unwrap_or_default().into_owned();
        }
        let log = self.cell(LOG).unwrap_or_default();
        let seq = self.cell(SEQ).unwrap_or_default();
        format!("{log}:{seq}")
    }

    /// The default body of a message: the event's own bytes for a row of bronze, and otherwise the row as JSON.
    pub fn body(&self) -> Cow<'a, [u8]> {
        if let TableName::Bronze(_) = self.table
            && let Some(payloads) = self.batch.column_by_name("payload")
        {
            return payloads.as_binary::<i32>().value(self.index).into();
        }
        let mut json = Vec::with_capacity(512);
        render::json_row(self.batch, self.index, &mut json);
        json.into()
    }

    /// Passes a field of the JSON object in a column to `read`. `None` if the field is missing or null.
    pub fn json_field<T>(&self, column: &str, field: &str, read: impl FnOnce(scan::Value<'_>) -> T) -> Option<T> {
        let cell = self.cell(column)?;
        let json = str::from_utf8(split::trim(cell.as_bytes())).ok()?;
        let value = scan::member(json, field)?;
        if value.kind == scan::JsonType::Null { None } else { Some(read(value)) }
    }

    /// The value of the column `name`. If there is no such column, the field `name` in one of the [`JSON_COLUMNS`].
    pub fn find(&self, name: &str) -> Option<Cow<'a, str>> {
        if self.batch.column_by_name(name).is_some() {
            return self.cell(name);
        }
        let field_in = |column| self.json_field(column, name, |value| value.text().into_owned());
        JSON_COLUMNS.into_iter().find_map(field_in).map(Cow::Owned)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{BinaryArray, Float64Array, Int64Array};

    use super::*;
    use crate::sinks::testing::{rows, string};

    fn with_payload(table: &str, payload: &[u8]) -> Rows {
        rows(table, vec![("payload", Arc::new(BinaryArray::from(vec![payload])))])
    }

    #[test]
    fn an_alert_has_its_own_id_and_other_rows_have_their_log_and_seq() {
        let id_in = |table| {
            let seqs = Arc::new(Int64Array::from(vec![42]));
            Row::new(&rows(table, vec![("id", string("a1")), (LOG, string("c0ffee")), (SEQ, seqs)]), 0).id()
        };
        assert_eq!(id_in("alerts"), "a1");
        for table in ["bronze/air", "silver/air", "rejects/air", "gold/hourly"] {
            assert_eq!(id_in(table), "c0ffee:42", "{table}");
        }
    }

    #[test]
    fn the_body_of_bronze_is_the_event_as_it_was_received() {
        let bronze = with_payload("bronze/air", b"\xff not JSON");
        assert_eq!(&*Row::new(&bronze, 0).body(), b"\xff not JSON");
    }

    #[test]
    fn the_body_of_any_other_row_is_json() {
        let silver = rows("silver/air", vec![("pm", Arc::new(Float64Array::from(vec![Some(2.5), None])))]);
        assert_eq!(&*Row::new(&silver, 0).body(), br#"{"pm":2.5}"#);
        assert_eq!(&*Row::new(&silver, 1).body(), br#"{"pm":null}"#);
        let rejects = with_payload("rejects/air", b"\xff");
        assert_eq!(&*Row::new(&rejects, 0).body(), br#"{"payload":"base64:/w=="}"#);
    }

    #[test]
    fn a_json_field_is_read_unless_it_is_missing_or_null() {
        let field_of = |payload: &str, field| {
            let bronze = with_payload("bronze/air", payload.as_bytes());
            Row::new(&bronze, 0).json_field("payload", field, |value| value.text().into_owned())
        };
        let event = r#" {"site": "a\"b", "pm": 7, "note": null} "#;
        assert_eq!(field_of(event, "site").as_deref(), Some("a\"b"));
        assert_eq!(field_of(event, "pm").as_deref(), Some("7"));
        assert_eq!(field_of(event, "note"), None);
        assert_eq!(field_of(event, "other"), None);
        assert_eq!(field_of("not JSON", "site"), None);
    }

    #[test]
    fn a_column_is_found_before_a_json_field_of_the_same_name() {
        let alerts = rows("alerts", vec![("key", string("column")), ("row", string(r#"{"key":"field","site":"a"}"#))]);
        let row = Row::new(&alerts, 0);
        assert_eq!(row.find("key").as_deref(), Some("column"));
        assert_eq!(row.find("site").as_deref(), Some("a"));
        assert_eq!(row.find("other"), None);
    }
}
