//! The events that `plugin test` runs, and the columns that they are read into.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use indexmap::IndexMap;

use crate::formats;
use crate::model::json::scan::{self, JsonType};
use crate::model::json::split;
use crate::model::table::{Column, ColumnType};
use crate::plugin::Role;

/// Reads a text file as UTF-8, without a byte-order mark. The file may be in UTF-16.
pub fn read_text(path: &Path) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| formats::text(file)?.read_to_end(&mut text))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text)
}

/// Reads the events of the input file: JSON objects for a step, or binary payloads for a decoder.
pub fn read_events(path: &Path, role: Role) -> Result<Vec<Vec<u8>>> {
    let text = read_text(path)?;
    let events = match role {
        Role::Decoder => binary_payloads(&text)?,
        Role::Step => split::events(&text).map(<[u8]>::to_vec).collect(),
    };
    let has_usable_event = match role {
        Role::Decoder => !events.is_empty(),
        Role::Step => events.iter().any(|event| event.starts_with(b"{")),
    };
    ensure!(has_usable_event, "{} holds no events; a step takes JSON objects", path.display());
    Ok(events)
}

/// Decodes one payload from each line that is not blank.
fn binary_payloads(text: &[u8]) -> Result<Vec<Vec<u8>>> {
    let text = String::from_utf8_lossy(text);
    let mut payloads = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() {
            continue;
        }
        let payload = match line.strip_prefix("base64:") {
            Some(encoded) => base64::prelude::BASE64_STANDARD.decode(encoded).ok(),
            None => decode_hex(line),
        };
        payloads.push(payload.with_context(|| format!("line {number} of the input is neither hex nor base64:…"))?);
    }
    Ok(payloads)
}

/// Decodes pairs of hex digits. White space is ignored.
fn decode_hex(line: &str) -> Option<Vec<u8>> {
    let digits: String = line.split_whitespace().collect();
    let mut bytes = Vec::new();
    for start in (0..digits.len()).step_by(2) {
        let pair = digits.get(start..start + 2)?;
        bytes.push(u8::from_str_radix(pair, 16).ok()?);
    }
    Some(bytes)
}

/// A column for each top-level field whose name a column may have.
///
/// A field has the type of its first value that is not null, except that a later fraction turns a long into a double.
pub fn guess_columns(events: &[Vec<u8>]) -> Vec<Column> {
    let mut field_types = IndexMap::<String, Option<ColumnType>>::new();
    for event in events.iter().filter_map(|event| str::from_utf8(event).ok()) {
        // An event that is not valid JSON is rejected when the stream reads it, so the error is not needed here.
        _ = scan::parse(event, |key, value| {
            // The items of an array come with a null for their key.
            if key.kind == JsonType::Null {
                return;
            }
            let value_type = type_of(&value);
            let field_type = field_types.entry(key.text().into()).or_default();
            let widens_long = *field_type == Some(ColumnType::Long) && value_type == Some(ColumnType::Double);
            if field_type.is_none() || widens_long {
                *field_type = value_type;
            }
        });
    }

    let mut columns = Vec::new();
    for (name, field_type) in field_types {
        if Column::check_name(&name, &columns).is_ok() {
            columns.push(Column { name, kind: field_type.unwrap_or(ColumnType::String) });
        }
    }
    columns
}

/// The column type that one JSON value suggests. A null suggests none.
fn type_of(value: &scan::Value<'_>) -> Option<ColumnType> {
    match value.kind {
        JsonType::Null => None,
        JsonType::Boolean => Some(ColumnType::Boolean),
        JsonType::Number if value.raw.parse::<i64>().is_ok() => Some(ColumnType::Long),
        JsonType::Number | JsonType::NotFinite => Some(ColumnType::Double),
        JsonType::String { .. } | JsonType::Word | JsonType::Object | JsonType::Array => {
            let starts_with_date = value.text().get(..10).is_some_and(|date| date.parse::<chrono::NaiveDate>().is_ok());
            Some(if starts_with_date { ColumnType::Timestamp } else { ColumnType::String })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_is_hex_or_base64() {
        assert_eq!(binary_payloads(b"01 ff\n\n base64:AQI= \n").unwrap(), [vec![1, 255], vec![1, 2]]);
    }

    #[test]
    fn a_bad_payload_is_named_by_its_line() {
        for text in ["00\n\n012", "00\n\nzz", "00\n\nbase64:!"] {
            let error = binary_payloads(text.as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), "line 3 of the input is neither hex nor base64:…");
        }
    }

    #[test]
    fn a_field_has_the_type_of_its_first_value_unless_a_fraction_follows() {
        let events = [
            r#"{"n":1,"speed":2,"late":null,"at":"2026-03-01T00:00:00Z","never":null,"_reserved":1}"#,
            r#"{"n":"x","speed":2.5,"late":true}"#,
        ];
        let expected = [
            Column::new("n", ColumnType::Long),
            Column::new("speed", ColumnType::Double),
            Column::new("late", ColumnType::Boolean),
            Column::new("at", ColumnType::Timestamp),
            Column::new("never", ColumnType::String),
        ];
        assert_eq!(guess_columns(&events.map(Vec::from)), expected);
    }
}
