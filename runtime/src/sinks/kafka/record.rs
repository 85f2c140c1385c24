//! A row's key and headers.

use std::borrow::Cow;

use arrow::array::RecordBatch;
use rdkafka::message::{Header, OwnedHeaders};

use crate::json::{scan, split};
use crate::model::table::{LOG, RECEIVED_AT, SEQ, TableName};
use crate::model::text;

pub const ID_HEADER: &str = "edgehost-id";

fn cell<'a>(rows: &'a RecordBatch, name: &str, row: usize) -> Option<Cow<'a, str>> {
    text::cell(rows.column_by_name(name)?, row)
}

/// A column of the row, or else a field of the event or row that it carries as JSON.
pub fn key_of<'a>(rows: &'a RecordBatch, key: &str, row: usize) -> Option<Cow<'a, str>> {
    if rows.column_by_name(key).is_some() {
        return cell(rows, key, row);
    }
    ["context", "payload", "row"].into_iter().find_map(|column| {
        let json = cell(rows, column, row)?;
        let value = scan::member(str::from_utf8(split::trim(json.as_bytes())).ok()?, key)?;
        (value.kind != scan::Type::Null).then(|| value.text().into_owned().into())
    })
}

pub fn headers_of(table: &TableName, gateway: &str, rows: &RecordBatch, row: usize) -> OwnedHeaders {
    let of = |column| cell(rows, column, row);
    let id = match table {
        TableName::Alerts => of("id").unwrap_or_default().into_owned(),
        _ => format!("{}:{}", of(LOG).unwrap_or_default(), of(SEQ).unwrap_or_default()),
    };
    let of_bronze = |column| matches!(table, TableName::Bronze(_)).then(|| of(column)).flatten();
    let all = [
        (ID_HEADER, Some(id.as_str().into())),
        ("edgehost-gateway", of_bronze("gateway").or(Some(gateway.into()))),
        ("edgehost-received-at", of(RECEIVED_AT)),
        ("edgehost-topic", of_bronze("topic")),
        ("edgehost-context", of_bronze("context")),
        ("edgehost-headers", of_bronze("headers")),
    ];
    all.iter().fold(OwnedHeaders::new_with_capacity(all.len()), |headers, (key, value)| match value {
        Some(value) => headers.insert(Header { key, value: Some(value.as_bytes()) }),
        None => headers,
    })
}
