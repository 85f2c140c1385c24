//! A row's headers.

use rdkafka::message::{Header, OwnedHeaders};

use crate::clients::kafka::{CONTEXT_HEADER, HEADERS_HEADER, RECEIVED_AT_HEADER, TOPIC_HEADER};
use crate::model::table::{RECEIVED_AT, TableName};
use crate::sinks::row::{GATEWAY_HEADER, ID_HEADER, Row};

pub fn headers_of(row: Row<'_>, gateway: &str) -> OwnedHeaders {
    let of_bronze = |column| matches!(row.table, TableName::Bronze(_)).then(|| row.cell(column)).flatten();
    let all = [
        (ID_HEADER, Some(row.id().into())),
        (GATEWAY_HEADER, of_bronze("gateway").or(Some(gateway.into()))),
        (RECEIVED_AT_HEADER, row.cell(RECEIVED_AT)),
        (TOPIC_HEADER, of_bronze("topic")),
        (CONTEXT_HEADER, of_bronze("context")),
        (HEADERS_HEADER, of_bronze("headers")),
    ];
    all.iter().fold(OwnedHeaders::new_with_capacity(all.len()), |headers, (key, value)| match value {
        Some(value) => headers.insert(Header { key, value: Some(value.as_bytes()) }),
        None => headers,
    })
}
