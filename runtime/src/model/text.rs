//! Rows and values as text: the one rendering that sinks, alerts and commands share.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Date32Type, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType};
use base64::Engine;
use chrono::{DateTime, SecondsFormat};

use super::MICROS_PER_DAY;

/// RFC 3339 in UTC, with microseconds.
pub fn time(micros: i64) -> String {
    DateTime::from_timestamp_micros(micros).unwrap_or_default().to_rfc3339_opts(SecondsFormat::Micros, true)
}

fn date(days: i32) -> String {
    DateTime::from_timestamp_micros(i64::from(days).saturating_mul(MICROS_PER_DAY))
        .unwrap_or_default()
        .date_naive()
        .to_string()
}

/// A value as text, unless it is null. Bytes that are not UTF-8 become `base64:…`.
pub fn cell(column: &dyn Array, row: usize) -> Option<Cow<'_, str>> {
    if column.is_null(row) {
        return None;
    }
    Some(match column.data_type() {
        DataType::Utf8 => column.as_string::<i32>().value(row).into(),
        DataType::Int64 => column.as_primitive::<Int64Type>().value(row).to_string().into(),
        DataType::Float64 => {
            serde_json::Number::from_f64(column.as_primitive::<Float64Type>().value(row))?.to_string().into()
        }
        DataType::Boolean => if column.as_boolean().value(row) { "true" } else { "false" }.into(),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            time(column.as_primitive::<TimestampMicrosecondType>().value(row)).into()
        }
        DataType::Date32 => date(column.as_primitive::<Date32Type>().value(row)).into(),
        DataType::Binary => {
            let bytes = column.as_binary::<i32>().value(row);
            let encoded = |_| format!("base64:{}", base64::prelude::BASE64_STANDARD.encode(bytes)).into();
            std::str::from_utf8(bytes).map_or_else(encoded, Cow::from)
        }
        _ => return None,
    })
}

/// Appends one row of named columns as a JSON object.
pub fn json_object<'a>(columns: impl Iterator<Item = (&'a str, &'a ArrayRef)>, row: usize, out: &mut Vec<u8>) {
    out.push(b'{');
    for (at, (name, column)) in columns.enumerate() {
        if at > 0 {
            out.push(b',');
        }
        crate::json::write_string(name, out);
        out.push(b':');
        match (cell(column, row), column.data_type()) {
            (None, _) => out.extend_from_slice(b"null"),
            (Some(bare), DataType::Int64 | DataType::Float64 | DataType::Boolean) => {
                out.extend_from_slice(bare.as_bytes())
            }
            (Some(text), _) => crate::json::write_string(&text, out),
        }
    }
    out.push(b'}');
}

pub fn json_row(batch: &RecordBatch, row: usize, out: &mut Vec<u8>) {
    json_object(batch.schema_ref().fields().iter().map(|field| field.name().as_str()).zip(batch.columns()), row, out);
}

/// At most `most_bytes` of a text, with `…` where it was cut.
pub fn clip(text: &str, most_bytes: usize) -> Cow<'_, str> {
    if text.len() <= most_bytes {
        text.into()
    } else {
        format!("{}…", &text[..text.floor_char_boundary(most_bytes)]).into()
    }
}

/// Whether a terminal would obey it, and not show it.
pub fn is_command(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text that cannot move the cursor, recolour a terminal or forge a log line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_command(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// The end of an error about an unknown name: the nearest candidate, or else all of them.
pub fn suggestion<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let candidates: Vec<String> = candidates.into_iter().map(|it| it.as_ref().to_owned()).collect();
    let distance = |candidate: &String| strsim::osa_distance(&name.to_lowercase(), &candidate.to_lowercase());
    match candidates.iter().min_by_key(|candidate| distance(candidate)) {
        Some(near) if distance(near) <= name.chars().count().div_ceil(3) => format!("did you mean {near:?}?"),
        Some(_) => format!("expected one of: {}", candidates.join(", ")),
        None => "there are none".into(),
    }
}

/// One word for a POSIX shell.
pub fn shell_quote(text: &str) -> String {
    let is_plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}
