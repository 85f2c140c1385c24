//! The first events of a file, and the fields that they have.

use std::fs::File;
use std::io::Read;

use anyhow::{Result, bail, ensure};
use indexmap::{IndexMap, IndexSet};
use indicatif::ProgressBar;

use crate::config::StreamConfig;
use crate::decode::RowDecoder;
use crate::formats::{self, Format, is_reading};
use crate::model::bronze::{Envelope, UNREADABLE_ROW};
use crate::model::json::scan::{self, Type, Value};
use crate::model::json::split;
use crate::model::limits::{KIB, MIB};
use crate::sources::file::Input;

const EVENTS: usize = 10_000;
const EVENTS_BYTES: usize = 16 * MIB;
const FIELDS: usize = 200;
const DEPTH: usize = 8;
/// A longer list of values is a series, not a few fields.
const LIST_ITEMS: usize = 4;

/// How much a value's quotes say about its type.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Json,
    /// All is text. With semicolons between the cells, a comma is likely a decimal mark.
    Csv {
        has_semicolons: bool,
    },
    Parquet,
}

pub struct Sample {
    pub events: Vec<Vec<u8>>,
    pub origin: Origin,
    /// How the file writes dates and numbers.
    context: Option<String>,
}

#[derive(Default)]
pub struct Fields<'a> {
    /// By path, the values other than null.
    pub values: IndexMap<Vec<String>, Vec<Value<'a>>>,
    /// Sentences on what is left to `_extra`.
    pub left_out: IndexSet<String>,
}

impl Sample {
    /// Reads it as `load` would for a stream with this decoder.
    pub fn read(input: &Input, decoder: &RowDecoder) -> Result<Self> {
        let (mut events, mut size_bytes, mut head) = (Vec::new(), 0, Vec::new());
        let hints = input.read(decoder, &ProgressBar::hidden(), &mut |chunk| {
            for event in chunk.events().take(if size_bytes < EVENTS_BYTES { EVENTS - events.len() } else { 0 }) {
                size_bytes += event.len();
                events.push(event.to_vec());
            }
            Ok(())
        })?;
        formats::text(File::open(&input.path)?)?.take(256 * KIB as u64).read_to_end(&mut head)?;
        // Of all that `Format` refuses, only Parquet can have been read above.
        let origin = match Format::of(&head, input.says_csv(), decoder) {
            Ok(Format::Json) => Origin::Json,
            Ok(Format::Csv(_)) => Origin::Csv { has_semicolons: hints.favours_commas },
            Err(_) => Origin::Parquet,
        };
        Ok(Self { events, origin, context: hints.context(None) })
    }

    /// The place of each event that a decoder rejects, and why.
    pub fn rejections(&self, mut decoder: RowDecoder) -> Vec<(usize, String)> {
        let envelope = Envelope { context: self.context.as_deref(), ..Envelope::default() };
        let events = self.events.iter().enumerate().map(|(place, event)| (place, envelope, &event[..]));
        decoder.decode(self.events.len(), events).rejections
    }

    pub fn fields(&self) -> Result<Fields<'_>> {
        let mut fields = Fields::default();
        let texts = self.events.iter().filter_map(|event| str::from_utf8(split::trim(event)).ok());
        for raw in texts.filter(|text| text.starts_with('{') && !text.starts_with(UNREADABLE_ROW)) {
            fields.collect(Value { kind: Type::Object, raw }, &mut Vec::new());
        }
        fields.settle();
        if fields.values.is_empty() {
            let why = self.rejections(RowDecoder::new(&StreamConfig::default())).into_iter().next();
            let why = why.map(|(_, why)| format!(" ({why})")).unwrap_or_default();
            bail!("it has no event with a field{why}; give JSON objects, or CSV with a header and a row");
        }
        if matches!(self.origin, Origin::Csv { .. }) {
            check_header(&fields.values.keys().map(|path| path[0].as_str()).collect::<Vec<_>>())?;
        }
        Ok(fields)
    }
}

/// Any text passes for CSV, so this tells the rest from it.
fn check_header(names: &[&str]) -> Result<()> {
    ensure!(
        !names.iter().any(|name| name.contains("{\"")),
        "its lines have text before their JSON; leave out the topic, which `mosquitto_sub -v` adds"
    );
    let is_odd = |name: &&str| name.starts_with('<') || name.contains(|c: char| c.is_control() && !c.is_whitespace());
    let is_assignments = names.len() > 1 && names[1..].iter().all(|name| name.contains('='));
    ensure!(
        !names.iter().any(is_odd) && !is_assignments,
        "it is neither JSON nor CSV; other formats need a decoder plugin"
    );
    // Columns may be named for years, or for the many steps of a spectrum.
    let is_value = |name: &&str| is_reading(name) && !name.parse().is_ok_and(|year: u16| (1900..2100).contains(&year));
    ensure!(names.len() > 30 || !names.iter().any(is_value), "its first row has values, not names; add a header");
    Ok(())
}

impl<'a> Fields<'a> {
    fn collect(&mut self, value: Value<'a>, path: &mut Vec<String>) {
        let is_container = |value: &Value<'_>| matches!(value.kind, Type::Object | Type::Array);
        // A `from` cannot lead through a key with a dot, so what is under one stays whole.
        if !is_container(&value) || path.len() >= DEPTH || path.last().is_some_and(|key| key.contains('.')) {
            if self.values.len() < FIELDS || self.values.contains_key(&**path) {
                self.values.entry(path.clone()).or_default().extend((value.kind != Type::Null).then_some(value));
            } else {
                self.left_out.insert(format!("Fields past the first {FIELDS} are left to _extra."));
            }
            return;
        }
        let mut members = Vec::new();
        if scan::parse(value.raw, |key, value| members.push((key, value))).is_err() {
            return;
        }
        if value.kind == Type::Array && members.len() > 1 && self.left_out.len() < FIELDS {
            let list = path.join(".");
            if is_container(&members[0].1) {
                members.truncate(1);
                self.left_out.insert(format!(
                    "{list}: only the first item of this list is read; for a row each, send the list by itself."
                ));
            } else if members.len() > LIST_ITEMS {
                members.clear();
                self.left_out.insert(format!("{list}: this list is left to _extra."));
            }
        }
        for (at, (key, member)) in members.into_iter().enumerate() {
            path.push(if value.kind == Type::Array { at.to_string() } else { key.text().into() });
            self.collect(member, path);
            path.pop();
        }
    }

    /// Makes the paths fit together, now that all are known.
    fn settle(&mut self) {
        let paths = self.values.keys();
        let outer: IndexSet<Vec<String>> = paths.flat_map(|it| (1..it.len()).map(|end| it[..end].to_vec())).collect();
        let mut joined = IndexSet::new();
        self.values.retain(|path, values| {
            // What is an object in other events must be text, and is no field if it is otherwise null.
            let is_outer = outer.contains(path);
            let is_field = !is_outer || !values.is_empty();
            values.extend(is_outer.then_some(Value { kind: Type::Object, raw: "{}" }));
            is_field && joined.insert(path.join("."))
        });
    }
}
