//! Events exactly as they were received. The pipeline makes every other table from a [`Bronze`] batch.

use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryBuilder, Date32Array, Int64Array, RecordBatch, StringArray,
    StringBuilder, TimestampMicrosecondArray,
};
use arrow::datatypes::SchemaRef;

use super::limits::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use super::table::TableSchema;
use super::{LogId, day_of};

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| TableSchema::bronze().arrow());

/// The key in `context` that names the file which an event was loaded from.
pub const CONTEXT_FILE: &str = "_file";
/// The key in `context` that says how the file writes dates: `dmy` or `mdy`.
pub const CONTEXT_DATE_ORDER: &str = "_date_order";
/// The key in `context` that says how a CSV file writes fractions, if not with a point: `,` or `mixed`.
pub const CONTEXT_DECIMAL_MARK: &str = "_decimal_mark";
/// The header in which a sink sends a row's id.
pub const ID_HEADER: &str = "edgehost-id";
/// The header in which a sink sends the gateway's name.
pub const GATEWAY_HEADER: &str = "edgehost-gateway";
/// The key in `headers` that marks an external log's record that has no value.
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

/// One event of any log, before it is a row of bronze.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Event<'a> {
    /// The event's number in its log.
    pub seq: u64,
    pub received_at: i64,
    /// The name of the source that took the event.
    pub source: &'a str,
    /// The gateway that first received the event, if that was another one.
    pub gateway: Option<&'a str>,
    /// The id that the event has on that other gateway.
    pub origin: Option<&'a str>,
    pub envelope: Envelope<'a>,
    pub payload: &'a [u8],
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

/// Collects events of one stream from one log, in the order of their `seq`.
pub struct BronzeBuilder {
    log: LogId,
    own_gateway: Arc<str>,
    seq: Vec<i64>,
    origin: StringBuilder,
    received_at: Vec<i64>,
    gateway: StringBuilder,
    source: StringBuilder,
    topic: StringBuilder,
    headers: StringBuilder,
    context: StringBuilder,
    payload: BinaryBuilder,
    size_bytes: usize,
}

impl BronzeBuilder {
    /// `own_gateway` is the name for events that no other gateway received first.
    pub fn new(log: LogId, own_gateway: Arc<str>) -> Self {
        // Nothing is reserved, because at low rates most batches hold a handful of events.
        let text = || StringBuilder::with_capacity(0, 0);
        Self {
            log,
            own_gateway,
            seq: Vec::new(),
            origin: text(),
            received_at: Vec::new(),
            gateway: text(),
            source: text(),
            topic: text(),
            headers: text(),
            context: text(),
            payload: BinaryBuilder::with_capacity(0, 0),
            size_bytes: 0,
        }
    }

    pub fn push(&mut self, event: &Event<'_>) {
        self.seq.push(event.seq as i64);
        self.origin.append_option(event.origin);
        self.received_at.push(event.received_at);
        self.gateway.append_value(event.gateway.unwrap_or(&self.own_gateway));
        self.source.append_value(event.source);
        self.topic.append_option(event.envelope.topic);
        self.headers.append_option(event.envelope.headers);
        self.context.append_option(event.envelope.context);
        self.payload.append_value(event.payload);
        let envelope_bytes: usize = event.envelope.parts().into_iter().flatten().map(str::len).sum();
        self.size_bytes += envelope_bytes + event.payload.len();
    }

    pub fn rows(&self) -> usize {
        self.seq.len()
    }

    pub fn is_full(&self) -> bool {
        self.rows() >= MAX_BATCH_ROWS || self.size_bytes >= MAX_BATCH_BYTES
    }

    pub fn finish(mut self) -> Bronze {
        Bronze {
            log: StringArray::new_repeated(self.log.to_string(), self.rows()),
            seq: self.seq.into(),
            origin: self.origin.finish(),
            received_at: TimestampMicrosecondArray::from(self.received_at).with_timezone("UTC"),
            gateway: self.gateway.finish(),
            source: self.source.finish(),
            topic: self.topic.finish(),
            headers: self.headers.finish(),
            context: self.context.finish(),
            payload: self.payload.finish(),
        }
    }
}
