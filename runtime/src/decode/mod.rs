//! From the bytes of events to typed columns. A bad event costs its own row and no other.

mod column;
mod decimal;
mod fields;
mod number;
mod timestamp;

use arrow::array::{ArrayRef, StringArray, StringBuilder};

use column::{Cell, ColumnReader, Dialect};
pub use decimal::{DecimalMark, is_grouped};
use fields::{Fields, Member};
pub use timestamp::DateOrder;

use crate::config::StreamConfig;
use crate::model::bronze::{CONTEXT_DATE_ORDER, CONTEXT_DECIMAL_MARK, Envelope, HEADER_TOMBSTONE, UNREADABLE_ROW};
use crate::model::json::scan::{self, Type, Value};
use crate::model::json::split;
use crate::model::limits::EVENT_BYTES;
use crate::model::table::ColumnType;

/// The field that a bare value on a topic is read as.
const BARE_KEY: Value = Value { kind: Type::String { escaped: false }, raw: "\"value\"" };

pub struct RowDecoder {
    columns: Vec<ColumnReader>,
    fields: Fields,
    keeps_extra: bool,
}

/// The events that could be read, and why the others could not.
pub struct Decoded {
    /// Each row's place among the events.
    pub places: Vec<u32>,
    pub columns: Vec<ArrayRef>,
    pub extra: StringArray,
    pub rejections: Vec<(usize, String)>,
}

/// Buffers that the events of a batch take turns in.
#[derive(Default)]
struct Scratch<'a> {
    members: Vec<Member<'a>>,
    values: Vec<Option<Value<'a>>>,
    cells: Vec<Cell<'a>>,
    extra: String,
}

/// Confluent's serialisers put a zero and the schema's id before the JSON.
fn unframed(payload: &[u8]) -> &[u8] {
    match payload {
        [0, _, _, _, _, json @ ..] if json.trim_ascii_start().starts_with(b"{") => json,
        _ => payload,
    }
}

impl RowDecoder {
    pub fn new(stream: &StreamConfig) -> Self {
        let (mut columns, mut fields) = (Vec::new(), Fields::default());
        for (name, column) in &stream.columns {
            fields.add(column.from.as_ref().unwrap_or(name.get_ref()), columns.len());
            columns.push(ColumnReader::new(name.get_ref(), column, stream.timezone));
        }
        Self { columns, fields, keeps_extra: stream.keeps_extra() }
    }

    /// Whether an event could be meant for the stream: a column reads one of its fields, or there is no column.
    pub fn knows(&self, event: &[u8]) -> bool {
        let mut found = self.columns.is_empty() || event.starts_with(UNREADABLE_ROW.as_bytes());
        _ = scan::parse(&String::from_utf8_lossy(event), |key, _| found |= self.fields.reads(&key.text()));
        found
    }

    pub fn has_no_columns(&self) -> bool {
        self.columns.is_empty()
    }

    /// The fields that the columns read.
    pub fn field_names(&self) -> Vec<&str> {
        self.columns.iter().map(ColumnReader::field).collect()
    }

    /// The type of the column that reads a field. A field that only holds others is text.
    pub fn kind_of_field(&self, name: &str) -> Option<ColumnType> {
        let column = self.columns.iter().find(|column| column.field().trim().to_lowercase() == name.to_lowercase());
        column.map(ColumnReader::kind).or(self.fields.reads(name).then_some(ColumnType::String))
    }

    /// Each event comes with its place, at most `rows` of them.
    pub fn decode<'a>(
        &mut self,
        rows: usize,
        events: impl Iterator<Item = (usize, Envelope<'a>, &'a [u8])>,
    ) -> Decoded {
        let mut builders: Vec<_> = self.columns.iter().map(|column| column.builder(rows)).collect();
        let mut extra = StringBuilder::with_capacity(rows, 0);
        let (mut places, mut rejections, mut scratch) = (Vec::with_capacity(rows), Vec::new(), Scratch::default());
        for (place, envelope, payload) in events {
            if let Err(reason) = self.read(envelope, payload, &mut scratch) {
                rejections.push((place, reason));
                continue;
            }
            places.push(place as u32);
            builders.iter_mut().zip(&scratch.cells).for_each(|(builder, cell)| builder.push(cell));
            if scratch.extra.is_empty() {
                extra.append_null();
            } else {
                scratch.extra.replace_range(..1, "{");
                scratch.extra.push('}');
                extra.append_value(&scratch.extra);
            }
        }
        Decoded {
            places,
            columns: builders.into_iter().map(column::Builder::finish).collect(),
            extra: extra.finish(),
            rejections,
        }
    }

    fn read<'a>(&mut self, envelope: Envelope<'a>, payload: &'a [u8], scratch: &mut Scratch<'a>) -> Result<(), String> {
        let Scratch { members, values, cells, extra } = scratch;
        members.clear();
        self.members(envelope, payload, members)?;
        let mut dialect = Dialect::default();
        // These come last, so what the topic says wins over what the payload claims.
        _ = envelope.context.map(|context| {
            scan::parse(context, |key, value| match &*key.text() {
                CONTEXT_DATE_ORDER => dialect.order = DateOrder::named(&value.text()),
                CONTEXT_DECIMAL_MARK => dialect.mark = DecimalMark::named(&value.text()),
                name if name.starts_with('_') => {}
                _ => members.push(Member::new(key, value)),
            })
        });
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

    fn members<'a>(
        &self,
        envelope: Envelope<'_>,
        payload: &'a [u8],
        members: &mut Vec<Member<'a>>,
    ) -> Result<(), String> {
        if payload.len() > EVENT_BYTES {
            return Err("the event is larger than the limit of 1 MiB".into());
        }
        let text = str::from_utf8(split::trim(unframed(payload)))
            .map_err(|error| format!("expected JSON, but byte {} is not UTF-8 text", error.valid_up_to() + 1))?;
        if text.is_empty() {
            let is_tombstone = envelope.headers.is_some_and(|it| scan::member(it, HEADER_TOMBSTONE).is_some());
            return Err(if is_tombstone { "the event is a Kafka tombstone" } else { "the event is empty" }.into());
        }
        if text.starts_with(UNREADABLE_ROW)
            && let Some(why) = scan::member(text, "_unreadable")
        {
            return Err(crate::support::text::clip(&why.text(), 200).into());
        }
        let is_plain_word = || {
            text.len() <= 256
                && !text.starts_with(['{', '['])
                && !text.contains(|c: char| c.is_control() || c == '"' || c == '\\')
        };
        let bare = match scan::parse(text, |key, value| members.push(Member::new(key, value))) {
            Ok(Value { kind: Type::Object, .. }) => return Ok(()),
            Ok(value) if value.kind != Type::Array && envelope.topic.is_some() => value,
            Ok(value) => {
                return Err(format!("expected a JSON object, got {}", crate::support::text::clip(value.raw, 80)));
            }
            // `ON` is no JSON, but it is what a switch publishes.
            Err(_) if envelope.topic.is_some() && self.fields.reads("value") && is_plain_word() => {
                Value { kind: Type::Word, raw: text }
            }
            Err(error) => return Err(error.to_string()),
        };
        members.push(Member::new(BARE_KEY, bare));
        Ok(())
    }
}
