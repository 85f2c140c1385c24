//! Turns the bytes of events into typed columns. A bad event costs its own row and no other.
//!
//! For each event, [`RowDecoder`] lists the members of its JSON object, [`fields`] finds the member that each column
//! reads, and [`mod@column`] converts that member's value to the column's type. This code runs for every value of
//! every event, so it borrows from the event and reuses its buffers.

mod column;
mod decimal;
mod fields;
mod number;
#[cfg(test)]
mod tests;
mod timestamp;

use arrow::array::{ArrayRef, StringArray, StringBuilder};

use column::{Cell, ColumnBuilder, ColumnReader, Dialect};
pub use decimal::{DecimalMark, is_grouped};
use fields::{Fields, Member};
pub use timestamp::DateOrder;

use crate::config::StreamConfig;
use crate::model::bronze::{CONTEXT_DATE_ORDER, CONTEXT_DECIMAL_MARK, Envelope, HEADER_TOMBSTONE, UNREADABLE_ROW};
use crate::model::json::scan::{self, JsonType, Value};
use crate::model::json::split;
use crate::model::limits::MAX_EVENT_BYTES;
use crate::model::table::ColumnType;
use crate::support::text::clip;

/// A payload on a topic may be a bare value, such as `21.5`. It is read as an object's member with this key.
const BARE_VALUE_KEY: Value = Value { kind: JsonType::String { escaped: false }, raw: "\"value\"" };
const MAX_BARE_WORD_BYTES: usize = 256;
/// A value that is quoted in a reason is cut to this length.
const MAX_QUOTED_BYTES: usize = 80;

/// Reads the events of one stream into its declared columns.
pub struct RowDecoder {
    columns: Vec<ColumnReader>,
    fields: Fields,
    keeps_extra: bool,
}

/// The events that could be read, and why the others could not.
pub struct Decoded {
    /// For each decoded row, the row index of its event in the bronze batch.
    pub bronze_rows: Vec<u32>,
    /// The declared columns, in the config's order.
    pub columns: Vec<ArrayRef>,
    /// The column `_extra`: for each decoded row, the fields that no column reads.
    pub extra: StringArray,
    /// The row index in the bronze batch, and the reason, of each event that could not be read.
    pub rejections: Vec<(usize, String)>,
}

/// The buffers for reading one event. All events of a batch reuse them.
#[derive(Default)]
struct EventBuffers<'a> {
    members: Vec<Member<'a>>,
    /// For each column, the JSON value that the event has for it.
    values: Vec<Option<Value<'a>>>,
    /// For each column, that value in the column's type.
    cells: Vec<Cell<'a>>,
    /// The members that no column reads, as JSON, each after a comma.
    extra: String,
}

impl RowDecoder {
    pub fn new(stream: &StreamConfig) -> Self {
        let mut columns = Vec::new();
        let mut fields = Fields::default();
        for (index, (name, config)) in stream.columns.iter().enumerate() {
            let column = ColumnReader::new(name.get_ref(), config, stream.timezone);
            fields.add(column.field(), index);
            columns.push(column);
        }
        Self { columns, fields, keeps_extra: stream.keeps_extra() }
    }

    /// Whether an event could be meant for the stream: a column reads one of its fields, or there is no column.
    /// A CSV row that did not fit its header also counts.
    pub fn knows(&self, event: &[u8]) -> bool {
        if self.columns.is_empty() || event.starts_with(UNREADABLE_ROW.as_bytes()) {
            return true;
        }
        let mut has_known_field = false;
        _ = scan::parse(&String::from_utf8_lossy(event), |key, _| has_known_field |= self.fields.reads(&key.text()));
        has_known_field
    }

    pub fn has_no_columns(&self) -> bool {
        self.columns.is_empty()
    }

    /// The fields that the columns read.
    pub fn field_names(&self) -> Vec<&str> {
        self.columns.iter().map(ColumnReader::field).collect()
    }

    /// The type of the column that reads a field, if any does. A field that only holds others counts as a string.
    pub fn type_of_field(&self, name: &str) -> Option<ColumnType> {
        let lower_case_name = name.to_lowercase();
        match self.columns.iter().find(|column| column.field().trim().to_lowercase() == lower_case_name) {
            Some(column) => Some(column.column_type()),
            None => self.fields.reads(name).then_some(ColumnType::String),
        }
    }

    /// Decodes at most `max_rows` events. Each is given as its row index in the bronze batch, its envelope and its
    /// payload.
    pub fn decode<'a>(
        &mut self,
        max_rows: usize,
        events: impl Iterator<Item = (usize, Envelope<'a>, &'a [u8])>,
    ) -> Decoded {
        let mut builders: Vec<_> = self.columns.iter().map(|column| column.builder(max_rows)).collect();
        let mut extra = StringBuilder::with_capacity(max_rows, 0);
        let mut bronze_rows = Vec::with_capacity(max_rows);
        let mut rejections = Vec::new();
        let mut buffers = EventBuffers::default();
        for (bronze_row, envelope, payload) in events {
            if let Err(reason) = self.read_event(envelope, payload, &mut buffers) {
                rejections.push((bronze_row, reason));
                continue;
            }
            bronze_rows.push(bronze_row as u32);
            for (builder, cell) in builders.iter_mut().zip(&buffers.cells) {
                builder.push(cell);
            }
            append_extra(&mut extra, &mut buffers.extra);
        }
        Decoded {
            bronze_rows,
            columns: builders.into_iter().map(ColumnBuilder::finish).collect(),
            extra: extra.finish(),
            rejections,
        }
    }

    /// Reads one event into `buffers.cells` and `buffers.extra`, or says why it is rejected.
    fn read_event<'a>(
        &mut self,
        envelope: Envelope<'a>,
        payload: &'a [u8],
        buffers: &mut EventBuffers<'a>,
    ) -> Result<(), String> {
        let EventBuffers { members, values, cells, extra } = buffers;
        members.clear();
        self.push_payload_members(envelope, payload, members)?;
        // The context's members come last, so what the topic says wins over what the payload claims.
        let dialect = match envelope.context {
            Some(context) => read_context(context, members),
            None => Dialect::default(),
        };

        values.clear();
        values.resize(self.columns.len(), None);
        extra.clear();
        self.fields.bind(members, values, self.keeps_extra.then_some(extra));

        cells.clear();
        for (column, value) in self.columns.iter().zip(values) {
            cells.push(column.read(*value, dialect)?);
        }
        Ok(())
    }

    /// Appends the members of the payload's JSON object to `members`.
    fn push_payload_members<'a>(
        &self,
        envelope: Envelope<'_>,
        payload: &'a [u8],
        members: &mut Vec<Member<'a>>,
    ) -> Result<(), String> {
        let text = payload_text(envelope, payload)?;
        let has_topic = envelope.topic.is_some();
        let bare_value = match scan::parse(text, |key, value| members.push(Member::new(key, value))) {
            Ok(Value { kind: JsonType::Object, .. }) => return Ok(()),
            Ok(value) if value.kind != JsonType::Array && has_topic => value,
            Ok(value) => return Err(format!("expected a JSON object, got {}", clip(value.raw, MAX_QUOTED_BYTES))),
            // `ON` is no JSON, but it is what a switch publishes.
            Err(_) if has_topic && self.fields.reads("value") && is_bare_word(text) => {
                Value { kind: JsonType::Word, raw: text }
            }
            Err(error) => return Err(error.to_string()),
        };
        members.push(Member::new(BARE_VALUE_KEY, bare_value));
        Ok(())
    }
}

/// The text in a payload that is to be parsed as JSON, or the reason why there is none.
#[inline]
fn payload_text<'a>(envelope: Envelope<'_>, payload: &'a [u8]) -> Result<&'a str, String> {
    if payload.len() > MAX_EVENT_BYTES {
        return Err("the event is larger than the limit of 1 MiB".into());
    }
    let text = str::from_utf8(split::trim(strip_confluent_framing(payload)))
        .map_err(|error| format!("expected JSON, but byte {} is not UTF-8 text", error.valid_up_to() + 1))?;
    if text.is_empty() {
        let is_tombstone = envelope.headers.is_some_and(|headers| scan::member(headers, HEADER_TOMBSTONE).is_some());
        let reason = if is_tombstone { "the event is a Kafka tombstone" } else { "the event is empty" };
        return Err(reason.into());
    }
    // Bronze stores a CSV row that did not fit its header together with the reason.
    if text.starts_with(UNREADABLE_ROW)
        && let Some(reason) = scan::member(text, "_unreadable")
    {
        return Err(clip(&reason.text(), 200).into());
    }
    Ok(text)
}

/// Confluent's serialisers put a zero and the schema's id before the JSON.
fn strip_confluent_framing(payload: &[u8]) -> &[u8] {
    match payload {
        [0, _, _, _, _, json @ ..] if json.trim_ascii_start().starts_with(b"{") => json,
        _ => payload,
    }
}

/// Whether a text that is not JSON can be read as a string that lacks its quotes.
fn is_bare_word(text: &str) -> bool {
    let needs_escape = |c: char| c.is_control() || c == '"' || c == '\\';
    text.len() <= MAX_BARE_WORD_BYTES && !text.starts_with(['{', '[']) && !text.contains(needs_escape)
}

/// Appends the fields in an event's context to `members`, and returns what the context says of the event's file.
#[inline]
fn read_context<'a>(context: &'a str, members: &mut Vec<Member<'a>>) -> Dialect {
    let mut dialect = Dialect::default();
    _ = scan::parse(context, |key, value| match &*key.text() {
        CONTEXT_DATE_ORDER => dialect.date_order = DateOrder::named(&value.text()),
        CONTEXT_DECIMAL_MARK => dialect.decimal_mark = DecimalMark::named(&value.text()),
        name if name.starts_with('_') => {}
        _ => members.push(Member::new(key, value)),
    });
    dialect
}

/// Appends one row to the column `_extra`. `members` is turned from `,"a":1,"b":2` into an object, in place.
#[inline]
fn append_extra(column: &mut StringBuilder, members: &mut String) {
    if members.is_empty() {
        column.append_null();
    } else {
        members.replace_range(..1, "{");
        members.push('}');
        column.append_value(members);
    }
}
