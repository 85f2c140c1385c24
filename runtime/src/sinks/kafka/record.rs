//! The headers of a row's Kafka record. A worker that reads the record makes the original event from them.

use rdkafka::message::{Header, OwnedHeaders};

use crate::clients::kafka::{CONTEXT_HEADER, HEADERS_HEADER, RECEIVED_AT_HEADER, TOPIC_HEADER};
use crate::model::table::{RECEIVED_AT, TableName};
use crate::sinks::row::{GATEWAY_HEADER, ID_HEADER, Row};

/// `gateway` is this gateway's name. A bronze row that names the gateway which first received it keeps that name.
pub fn headers_of(row: Row<'_>, gateway: &str) -> OwnedHeaders {
    // In another table, a column with one of these names is the user's own.
    let is_bronze = matches!(row.table, TableName::Bronze(_));
    let bronze_cell = |column| if is_bronze { row.cell(column) } else { None };
    let values = [
        (ID_HEADER, Some(row.id().into())),
        (GATEWAY_HEADER, bronze_cell("gateway").or(Some(gateway.into()))),
        (RECEIVED_AT_HEADER, row.cell(RECEIVED_AT)),
        (TOPIC_HEADER, bronze_cell("topic")),
        (CONTEXT_HEADER, bronze_cell("context")),
        (HEADERS_HEADER, bronze_cell("headers")),
    ];
    let mut headers = OwnedHeaders::new_with_capacity(values.len());
    for (key, value) in &values {
        if let Some(value) = value {
            headers = headers.insert(Header { key, value: Some(value.as_bytes()) });
        }
    }
    headers
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
    use rdkafka::message::Headers;

    use super::*;
    use crate::model::table::{LOG, SEQ};

    /// The headers of the same row in `table`, each as `name=value`.
    fn headers_in(table: TableName) -> Vec<String> {
        let text = |value: &str| Arc::new(StringArray::from(vec![value])) as ArrayRef;
        let seq: ArrayRef = Arc::new(Int64Array::from(vec![5]));
        let columns = [(LOG, text("log")), (SEQ, seq), ("gateway", text("north")), ("topic", text("a/b"))];
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let headers = headers_of(Row { table: &table, batch: &batch, index: 0 }, "hub");
        let show = |header: Header<'_, &[u8]>| format!("{}={}", header.key, header.value.unwrap().escape_ascii());
        headers.iter().map(show).collect()
    }

    #[test]
    fn only_a_bronze_row_passes_on_its_own_gateway_and_topic() {
        assert_eq!(
            headers_in(TableName::Bronze("s".into())),
            ["edgehost-id=log:5", "edgehost-gateway=north", "edgehost-topic=a/b"]
        );
        assert_eq!(headers_in(TableName::Silver("s".into())), ["edgehost-id=log:5", "edgehost-gateway=hub"]);
    }
}
