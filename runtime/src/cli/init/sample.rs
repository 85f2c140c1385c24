//! Reads the first events of a sample file, and finds the fields that they have.

use std::fs::File;
use std::io::Read;

use anyhow::{Result, bail, ensure};
use indexmap::{IndexMap, IndexSet};
use indicatif::ProgressBar;

use crate::config::StreamConfig;
use crate::decode::RowDecoder;
use crate::formats::{self, Format, is_reading};
use crate::model::bronze::{Envelope, UNREADABLE_ROW};
use crate::model::json::scan::{self, JsonType, Value};
use crate::model::json::split;
use crate::model::limits::{KIB, MIB};
use crate::sources::file::Input;

const MAX_EVENTS: usize = 10_000;
/// Once the events have this size, no further chunk of the file is taken.
const MAX_EVENTS_BYTES: usize = 16 * MIB;
/// This much of the file's start is used to tell its format.
const HEAD_BYTES: usize = 256 * KIB;
const MAX_FIELDS: usize = 200;
/// An object or a list at this depth is one field, and is not taken apart.
const MAX_DEPTH: usize = 8;
/// A longer list of values is a series, and not a few fields.
const MAX_LIST_ITEMS: usize = 4;

/// The format of the sample's file. It decides how much the quotes around a value say about the value's type.
#[derive(Clone, Copy, PartialEq)]
pub enum SampleFormat {
    Json,
    /// Every value is text. If semicolons separate the cells, a comma is likely to be a decimal mark.
    Csv {
        has_semicolons: bool,
    },
    Parquet,
}

impl SampleFormat {
    pub fn is_csv(self) -> bool {
        matches!(self, Self::Csv { .. })
    }
}

pub struct Sample {
    /// Each event as JSON, whatever the file's format.
    pub events: Vec<Vec<u8>>,
    pub format: SampleFormat,
    /// The events' context, which tells a decoder how the file writes dates and numbers.
    context: Option<String>,
}

/// An event of the sample that a decoder rejects.
pub struct RejectedEvent {
    pub index: usize,
    pub reason: String,
}

impl Sample {
    /// Reads a file as `load` would for a stream with this decoder.
    pub fn read(input: &Input, decoder: &RowDecoder) -> Result<Self> {
        let mut events = Vec::new();
        let mut size_bytes = 0;
        let hints = input.read(decoder, &ProgressBar::hidden(), &mut |chunk| {
            if size_bytes < MAX_EVENTS_BYTES {
                for event in chunk.events().take(MAX_EVENTS - events.len()) {
                    size_bytes += event.len();
                    events.push(event.to_vec());
                }
            }
            Ok(())
        })?;

        let mut head = Vec::new();
        formats::text(File::open(&input.path)?)?.take(HEAD_BYTES as u64).read_to_end(&mut head)?;
        let format = match Format::detect(&head, input.says_csv(), decoder) {
            Ok(Format::Json) => SampleFormat::Json,
            Ok(Format::Csv(_)) => SampleFormat::Csv { has_semicolons: hints.has_semicolons },
            // Of all the files that `Format::detect` refuses, only Parquet can have been read above.
            Err(_) => SampleFormat::Parquet,
        };
        Ok(Self { events, format, context: hints.context(None) })
    }

    pub fn rejected_by(&self, mut decoder: RowDecoder) -> Vec<RejectedEvent> {
        let envelope = Envelope { context: self.context.as_deref(), ..Envelope::default() };
        let events = self.events.iter().enumerate().map(|(index, event)| (index, envelope, &event[..]));
        let decoded = decoder.decode(self.events.len(), events);
        decoded.rejections.into_iter().map(|(index, reason)| RejectedEvent { index, reason }).collect()
    }

    /// The fields of all the events. It is an error if there are none, or if a file only passed for CSV.
    pub fn fields(&self) -> Result<Fields<'_>> {
        let mut fields = Fields::default();
        for event in &self.events {
            if let Ok(raw) = str::from_utf8(split::trim(event))
                && raw.starts_with('{')
                && !raw.starts_with(UNREADABLE_ROW)
            {
                fields.add(Value { kind: JsonType::Object, raw }, &mut Vec::new());
            }
        }
        fields.resolve_conflicts();

        if fields.values.is_empty() {
            let why = match self.rejected_by(RowDecoder::new(&StreamConfig::default())).first() {
                Some(event) => format!(" ({})", event.reason),
                None => String::new(),
            };
            bail!("it has no event with a field{why}; give JSON objects, or CSV with a header and a row");
        }
        if self.format.is_csv() {
            let header: Vec<&str> = fields.values.keys().map(|path| path[0].as_str()).collect();
            check_csv_header(&header)?;
        }
        Ok(fields)
    }
}

/// Any text passes for CSV. This fails if the names in the header show that the file is something else, or has no
/// header.
fn check_csv_header(names: &[&str]) -> Result<()> {
    let has_json = names.iter().any(|name| name.contains("{\""));
    ensure!(!has_json, "its lines have text before their JSON; leave out the topic, which `mosquitto_sub -v` adds");

    let is_markup = names.iter().any(|name| name.starts_with('<'));
    let is_binary = names.iter().any(|name| name.contains(|c: char| c.is_control() && !c.is_whitespace()));
    let is_assignments = names.len() > 1 && names[1..].iter().all(|name| name.contains('='));
    ensure!(
        !(is_markup || is_binary || is_assignments),
        "it is neither JSON nor CSV; other formats need a decoder plugin"
    );

    // Columns may be named for years, or for the many steps of a spectrum.
    let is_year = |name: &str| name.parse().is_ok_and(|year: u16| (1900..2100).contains(&year));
    let may_be_spectrum = names.len() > 30;
    let has_values = names.iter().any(|name| is_reading(name) && !is_year(name));
    ensure!(may_be_spectrum || !has_values, "its first row has values, not names; add a header");
    Ok(())
}

/// The fields of a sample.
#[derive(Default)]
pub struct Fields<'a> {
    /// Each field's values other than null, by the keys that lead to the field.
    pub values: IndexMap<Vec<String>, Vec<Value<'a>>>,
    /// Sentences for the user on what gets no column, and so is left to `_extra`.
    pub left_out: IndexSet<String>,
}

/// A member of an object, or an item of a list with its index as its key.
struct Member<'a> {
    key: String,
    value: Value<'a>,
}

fn is_container(value: &Value<'_>) -> bool {
    matches!(value.kind, JsonType::Object | JsonType::Array)
}

impl<'a> Fields<'a> {
    /// Adds the value at `path`, or else all the values that are nested in it. `path` is left as it was.
    fn add(&mut self, value: Value<'a>, path: &mut Vec<String>) {
        // A column's `from` cannot lead through a key with a dot, so what is under such a key stays whole.
        let is_under_dotted_key = path.last().is_some_and(|key| key.contains('.'));
        if !is_container(&value) || path.len() >= MAX_DEPTH || is_under_dotted_key {
            self.add_whole(value, path);
            return;
        }

        let is_list = value.kind == JsonType::Array;
        let mut members = Vec::new();
        let parsed = scan::parse(value.raw, |key, value| {
            let key = if is_list { members.len().to_string() } else { key.text().into() };
            members.push(Member { key, value });
        });
        if parsed.is_err() {
            return;
        }
        if is_list {
            self.shorten_list(&mut members, path);
        }
        for member in members {
            path.push(member.key);
            self.add(member.value, path);
            path.pop();
        }
    }

    fn add_whole(&mut self, value: Value<'a>, path: &[String]) {
        if self.values.len() >= MAX_FIELDS && !self.values.contains_key(path) {
            self.left_out.insert(format!("Fields past the first {MAX_FIELDS} are left to _extra."));
            return;
        }
        let values = self.values.entry(path.to_vec()).or_default();
        if value.kind != JsonType::Null {
            values.push(value);
        }
    }

    /// Drops the items of a list that should not become columns, and notes that for the user.
    fn shorten_list(&mut self, items: &mut Vec<Member<'a>>, path: &[String]) {
        if items.len() <= 1 || self.left_out.len() >= MAX_FIELDS {
            return;
        }
        let list = path.join(".");
        if is_container(&items[0].value) {
            items.truncate(1);
            self.left_out.insert(format!(
                "{list}: only the first item of this list is read; for a row each, send the list by itself."
            ));
        } else if items.len() > MAX_LIST_ITEMS {
            items.clear();
            self.left_out.insert(format!("{list}: this list is left to _extra."));
        }
    }

    /// Makes the fields fit together, now that all of them are known.
    fn resolve_conflicts(&mut self) {
        let mut containers = IndexSet::new();
        for path in self.values.keys() {
            for end in 1..path.len() {
                containers.insert(path[..end].to_vec());
            }
        }
        let mut dotted_paths = IndexSet::new();
        self.values.retain(|path, values| {
            if containers.contains(path) {
                // In other events this is an object or a list. If it is otherwise only null, it is no field itself.
                if values.is_empty() {
                    return false;
                }
                // Only text can hold both kinds of value. An object among the values makes the guess say so.
                values.push(Value { kind: JsonType::Object, raw: "{}" });
            }
            // The key "a.b" and the key "b" within "a" have the same `from`, so only the first of them is kept.
            dotted_paths.insert(path.join("."))
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json_sample(events: &[&str]) -> Sample {
        let events = events.iter().map(|event| event.as_bytes().to_vec()).collect();
        Sample { events, format: SampleFormat::Json, context: None }
    }

    /// Each field as `PATH=VALUES`.
    fn listed(fields: &Fields<'_>) -> Vec<String> {
        let mut lines = Vec::new();
        for (path, values) in &fields.values {
            let values: Vec<&str> = values.iter().map(|value| value.raw).collect();
            lines.push(format!("{}={}", path.join("/"), values.join(",")));
        }
        lines
    }

    #[test]
    fn objects_and_short_lists_are_taken_apart() {
        let sample = json_sample(&[r#"{"a":{"b":1},"xy":[2,3],"series":[1,2,3,4,5],"rows":[{"c":4},{"c":5}]}"#]);
        let fields = sample.fields().unwrap();
        assert_eq!(listed(&fields), ["a/b=1", "xy/0=2", "xy/1=3", "rows/0/c=4"]);
        assert_eq!(fields.left_out.len(), 2);
    }

    #[test]
    fn an_object_that_is_sometimes_a_plain_value_is_a_field_too() {
        let sample = json_sample(&[r#"{"a":null,"b":1}"#, r#"{"a":{"x":2},"b":{"y":3}}"#]);
        assert_eq!(listed(&sample.fields().unwrap()), ["b=1,{}", "a/x=2", "b/y=3"]);
    }

    #[test]
    fn a_header_must_hold_names() {
        let error = |names: &[&str]| check_csv_header(names).unwrap_err().to_string();
        assert!(check_csv_header(&["country", "2024", "2025"]).is_ok());
        assert_eq!(error(&["a1", "21.5"]), "its first row has values, not names; add a header");
        assert!(error(&["<html>"]).starts_with("it is neither JSON nor CSV"));
        assert!(error(&["weather", "temp=21"]).starts_with("it is neither JSON nor CSV"));
        assert!(error(&["topic {\"a\":1}"]).starts_with("its lines have text before their JSON"));
    }
}
