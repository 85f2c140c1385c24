//! Events as they came. All that the pipeline makes, it makes from a [`Bronze`] batch.

use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryBuilder, Date32Array, Int64Array, RecordBatch, StringArray,
    StringBuilder, TimestampMicrosecondArray,
};
use arrow::datatypes::SchemaRef;

use super::table::TableSchema;
use super::{LogId, day_of};

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| TableSchema::bronze().arrow());

/// The key in `context` that names the file which an event was loaded from.
pub const CONTEXT_FILE: &str = "_file";
/// The key in `context` that says how the file writes dates: `dmy` or `mdy`.
pub const CONTEXT_DATE_ORDER: &str = "_date_order";
/// The key in `context` that says how a CSV file writes fractions, if not with a point: `,` or `mixed`.
pub const CONTEXT_DECIMAL_MARK: &str = "_decimal_mark";
/// The headers in which a row that is sent on has its id and its gateway.
pub const ID_HEADER: &str = "edgehost-id";
pub const GATEWAY_HEADER: &str = "edgehost-gateway";
/// The key in `headers` that marks a Kafka record with no value.
pub const HEADER_TOMBSTONE: &str = "edgehost-tombstone";
/// How the payload of a CSV row that does not fit its header begins. The reason follows.
pub const UNREADABLE_ROW: &str = "{\"_unreadable\":";

/// What a source knows about an event besides its bytes. `headers` and `context` are JSON objects.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Envelope<'a> {
    pub topic: Option<&'a str>,
    pub headers: Option<&'a str>,
    pub context: Option<&'a str>,
}

impl<'a> Envelope<'a> {
    pub fn parts(&self) -> [Option<&'a str>; 3] {
        [self.topic, self.headers, self.context]
    }
}

/// Rows of a bronze table.
pub struct Bronze {
    pub log: StringArray,
    pub seq: Int64Array,
    pub origin: StringArray,
    pub received_at: TimestampMicrosecondArray,
    pub gateway: StringArray,
    pub source: StringArray,
    pub topic: StringArray,
    pub headers: StringArray,
    pub context: StringArray,
    pub payload: BinaryArray,
}

/// The text in a row, unless it is null.
pub fn optional(column: &StringArray, row: usize) -> Option<&str> {
    column.is_valid(row).then(|| column.value(row))
}

impl Bronze {
    pub fn rows(&self) -> usize {
        self.seq.len()
    }

    pub fn envelope(&self, row: usize) -> Envelope<'_> {
        Envelope {
            topic: optional(&self.topic, row),
            headers: optional(&self.headers, row),
            context: optional(&self.context, row),
        }
    }

    pub fn to_batch(&self) -> Result<RecordBatch> {
        let text = |column: &StringArray| Arc::new(column.clone()) as ArrayRef;
        let dates: Date32Array = self.received_at.unary(day_of);
        let columns = vec![
            text(&self.log),
            Arc::new(self.seq.clone()),
            text(&self.origin),
            Arc::new(self.received_at.clone()),
            text(&self.gateway),
            text(&self.source),
            text(&self.topic),
            text(&self.headers),
            text(&self.context),
            Arc::new(self.payload.clone()),
            Arc::new(dates),
        ];
        Ok(RecordBatch::try_new(SCHEMA.clone(), columns)?)
    }

    pub fn from_batch(batch: &RecordBatch) -> Result<Self> {
        let read = || {
            let text = |name| batch.column_by_name(name)?.as_string_opt().cloned();
            Some(Self {
                log: text("_log")?,
                seq: batch.column_by_name("_seq")?.as_primitive_opt().cloned()?,
                origin: text("_origin")?,
                received_at: batch.column_by_name("_received_at")?.as_primitive_opt().cloned()?,
                gateway: text("gateway")?,
                source: text("source")?,
                topic: text("topic")?,
                headers: text("headers")?,
                context: text("context")?,
                payload: batch.column_by_name("payload")?.as_binary_opt().cloned()?,
            })
        };
        read().context("the table lacks the columns of bronze")
    }
}

/// Collects consecutive events of one stream.
pub struct BronzeBuilder {
    received_at: Vec<i64>,
    source: StringBuilder,
    envelope: [StringBuilder; 3],
    payload: BinaryBuilder,
    size_bytes: usize,
}

impl Default for BronzeBuilder {
    /// Reserves nothing: at low rates, most batches hold a handful of events.
    fn default() -> Self {
        let text = || StringBuilder::with_capacity(0, 0);
        Self {
            received_at: Vec::new(),
            source: text(),
            envelope: [text(), text(), text()],
            payload: BinaryBuilder::with_capacity(0, 0),
            size_bytes: 0,
        }
    }
}

impl BronzeBuilder {
    pub fn push(&mut self, received_at: i64, source: &str, envelope: Envelope<'_>, payload: &[u8]) {
        self.received_at.push(received_at);
        self.source.append_value(source);
        for (column, part) in self.envelope.iter_mut().zip(envelope.parts()) {
            column.append_option(part);
            self.size_bytes += part.map_or(0, str::len);
        }
        self.payload.append_value(payload);
        self.size_bytes += payload.len();
    }

    pub fn rows(&self) -> usize {
        self.received_at.len()
    }

    pub fn is_full(&self) -> bool {
        self.rows() >= super::limits::BATCH_ROWS || self.size_bytes >= super::limits::BATCH_BYTES
    }

    pub fn finish(mut self, gateway: &str, log: LogId, first_seq: u64) -> Bronze {
        let rows = self.rows();
        let [topic, headers, context] = self.envelope.map(|mut column| column.finish());
        Bronze {
            log: StringArray::new_repeated(log.to_string(), rows),
            seq: Int64Array::from_iter_values((first_seq as i64..).take(rows)),
            origin: StringArray::new_null(rows),
            received_at: TimestampMicrosecondArray::from(self.received_at).with_timezone("UTC"),
            gateway: StringArray::new_repeated(gateway, rows),
            source: self.source.finish(),
            topic,
            headers,
            context,
            payload: self.payload.finish(),
        }
    }
}
