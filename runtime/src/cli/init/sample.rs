//! The first events of a file, and the fields that they have.

use anyhow::Result;
use indexmap::IndexMap;
use indicatif::ProgressBar;

use crate::json::scan::{self, Type, Value};
use crate::json::split;
use crate::model::bronze::UNREADABLE_ROW;
use crate::model::limits::MIB;
use crate::pipeline::decode::RowDecoder;
use crate::sources::file::Input;

const EVENTS: usize = 10_000;
const EVENTS_BYTES: usize = 16 * MIB;
pub const FIELDS: usize = 200;
const DEPTH: usize = 8;
/// A longer list of values is a series, not a few fields.
const LIST_ITEMS: usize = 4;

pub struct Sample {
    pub events: Vec<Vec<u8>>,
    /// How the file writes dates and numbers.
    pub context: Option<String>,
}

/// By path, the values other than null.
pub type Fields<'a> = IndexMap<Vec<String>, Vec<Value<'a>>>;

impl Sample {
    /// Reads it as `load` would for a stream with this decoder.
    pub fn read(input: &Input, decoder: &RowDecoder) -> Result<Self> {
        let (mut events, mut size_bytes) = (Vec::new(), 0);
        let hints = input.read(decoder, &ProgressBar::hidden(), &mut |chunk| {
            for event in chunk.events().take(if size_bytes < EVENTS_BYTES { EVENTS - events.len() } else { 0 }) {
                size_bytes += event.len();
                events.push(event.to_vec());
            }
            Ok(())
        })?;
        Ok(Self { events, context: hints.context(None) })
    }

    pub fn fields(&self) -> Fields<'_> {
        let mut fields = Fields::new();
        let texts = self.events.iter().filter_map(|event| str::from_utf8(split::trim(event)).ok());
        for raw in texts.filter(|text| text.starts_with('{') && !text.starts_with(UNREADABLE_ROW)) {
            collect(Value { kind: Type::Object, raw }, &mut Vec::new(), &mut fields);
        }
        // What is null in one event and an object in another is no field itself.
        let outer: Vec<Vec<String>> =
            fields.keys().flat_map(|it| (1..it.len()).map(|end| it[..end].to_vec())).collect();
        fields.retain(|path, values| !values.is_empty() || !outer.contains(path));
        fields
    }
}

fn collect<'a>(value: Value<'a>, path: &mut Vec<String>, fields: &mut Fields<'a>) {
    let is_container = |value: &Value<'_>| matches!(value.kind, Type::Object | Type::Array);
    // A `from` cannot lead through a key with a dot, so what is under one stays whole.
    if !is_container(&value) || path.len() >= DEPTH || path.last().is_some_and(|key| key.contains('.')) {
        if fields.len() < FIELDS || fields.contains_key(&**path) {
            fields.entry(path.clone()).or_default().extend((value.kind != Type::Null).then_some(value));
        }
        return;
    }
    let mut members = Vec::new();
    if scan::parse(value.raw, |key, value| members.push((key, value))).is_err() {
        return;
    }
    if value.kind == Type::Array {
        match members.first() {
            Some((_, first)) if is_container(first) => members.truncate(1),
            _ if members.len() > LIST_ITEMS => return,
            _ => {}
        }
    }
    for (at, (key, member)) in members.into_iter().enumerate() {
        path.push(if value.kind == Type::Array { at.to_string() } else { key.text().into() });
        collect(member, path, fields);
        path.pop();
    }
}
