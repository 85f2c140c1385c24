//! Reads CSV as spreadsheets and loggers write it. Each row becomes a JSON object of texts, with null for
//! an empty cell.
//!
//! [`Layout::find`] first finds the delimiter and the header in the start of the file. [`read`] then reads the rows.

mod header;
mod layout;
mod quotes;

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::Read;

use anyhow::Result;
use csv::{ByteRecord, Reader, ReaderBuilder};

pub use header::is_reading;
pub use layout::Layout;
use quotes::QuoteChecker;

use super::FileHints;
use super::chunk::Chunker;
use crate::model::bronze::UNREADABLE_ROW;
use crate::model::json::write_string;
use crate::model::table::ColumnType;

/// The byte with which old programs end a file.
const CTRL_Z: u8 = 0x1a;

/// Reads a CSV text from its start, and pushes an event for each row below the header.
pub fn read(text: impl Read, layout: &Layout, chunker: &mut Chunker<'_>, hints: &mut FileHints) -> Result<()> {
    hints.has_reading_in_header = layout.header.iter().any(|name| is_reading(name));
    hints.has_semicolons = layout.delimiter == b';';

    let mut parser = new_parser(QuoteChecker::new(text, layout.delimiter), layout.delimiter);
    let keys = json_keys(&layout.header);
    // A row may leave out the cells at its end that have no name in the header.
    let min_cells = layout.header.iter().rposition(|name| !name.is_empty()).map_or(0, |last_named| last_named + 1);
    let mut row = ByteRecord::new();
    let mut event = Vec::new();
    for row_index in 0.. {
        let line_before_row = parser.position().line();
        if !parser.read_byte_record(&mut row)? {
            break;
        }
        parser.get_mut().start_row();

        if row_index < layout.header_row {
            hints.has_earlier_header |= resembles_header(&row, &layout.header);
            continue;
        }
        if row_index == layout.header_row || row.iter().all(is_blank) || repeats_header(&row, &layout.header) {
            continue;
        }

        event.clear();
        let fits_header = row.len() >= min_cells && row.iter().skip(keys.len()).all(is_blank);
        if fits_header {
            write_row(&row, layout, &keys, &mut event, hints);
        } else {
            // The parser stops at a CR, so with CRLF it has not yet counted the line before this row.
            let line = line_before_row + u64::from(parser.get_ref().has_carriage_returns());
            write_unreadable_row(&row, min_cells, line, &mut event);
        }
        chunker.push(&event)?;
    }
    Ok(())
}

/// A parser that treats the header as any other row, and lets rows differ in width.
fn new_parser<R: Read>(text: R, delimiter: u8) -> Reader<R> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text)
}

/// A cell that is not UTF-8 is taken for Windows-1252.
fn cell_text(cell: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(cell) {
        Ok(text) => text.into(),
        Err(_) => {
            let (text, _had_errors) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(cell);
            text
        }
    }
}

/// A cell as a name in a header. A quote after a space does not quote its cell, but is no part of a name either.
fn cell_as_name(cell: &[u8]) -> String {
    cell_text(cell).trim_start_matches('\u{feff}').trim().trim_matches('"').to_owned()
}

fn row_as_names(row: &ByteRecord) -> Vec<String> {
    row.iter().map(cell_as_name).collect()
}

fn is_blank(cell: &[u8]) -> bool {
    cell.iter().all(|byte| byte.is_ascii_whitespace() || [0, CTRL_Z].contains(byte))
}

/// Files that were joined end to end repeat their header.
fn repeats_header(row: &ByteRecord, header: &[String]) -> bool {
    row.len() == header.len() && row.iter().zip(header).all(|(cell, name)| cell_as_name(cell) == *name)
}

/// Whether a title row could be a header too: it has several cells, no reading, and a name that the header has.
fn resembles_header(row: &ByteRecord, header: &[String]) -> bool {
    let names = row_as_names(row);
    let shares_a_name = names.iter().any(|name| !name.is_empty() && header.contains(name));
    names.len() > 1 && shares_a_name && !names.iter().any(|name| is_reading(name))
}

/// The JSON key of each cell, with its colon. A cell with no name of its own is told apart by its column number.
fn json_keys(header: &[String]) -> Vec<Vec<u8>> {
    let mut seen_names = HashSet::new();
    let mut keys = Vec::new();
    for (index, name) in header.iter().enumerate() {
        let column_number = index + 1;
        let is_repeat = !seen_names.insert(name);
        let mut key = Vec::new();
        if name.is_empty() {
            write_string(&format!("column_{column_number}"), &mut key);
        } else if is_repeat || name == "_unreadable" {
            write_string(&format!("{name}_{column_number}"), &mut key);
        } else {
            write_string(name, &mut key);
        }
        key.push(b':');
        keys.push(key);
    }
    keys
}

/// Writes a row as a JSON object into the empty buffer `event`, and shows its cells to `hints`.
fn write_row(row: &ByteRecord, layout: &Layout, keys: &[Vec<u8>], event: &mut Vec<u8>, hints: &mut FileHints) {
    for (index, (key, cell)) in keys.iter().zip(row).enumerate() {
        if cell.is_empty() && layout.header[index].is_empty() {
            continue;
        }
        event.push(if event.is_empty() { b'{' } else { b',' });
        event.extend_from_slice(key);
        let text = cell_text(cell);
        observe_cell(hints, text.trim(), layout.column_types[index]);
        if text.is_empty() {
            event.extend_from_slice(b"null");
        } else {
            write_string(&text, event);
        }
    }
    if event.is_empty() {
        event.push(b'{');
    }
    event.push(b'}');
}

fn observe_cell(hints: &mut FileHints, text: &str, column_type: Option<ColumnType>) {
    use ColumnType::{Binary, Boolean, Date, Double, Long, String, Timestamp};
    match column_type {
        Some(Long) => hints.observe_long(text),
        Some(Double) => hints.observe_double(text),
        Some(String | Boolean | Timestamp | Binary | Date) | None => hints.observe_text(text.as_bytes()),
    }
}

/// Writes a row that has too few or too many cells. Bronze keeps its cells, and `decode` rejects it with this reason.
fn write_unreadable_row(row: &ByteRecord, expected_cells: usize, line: u64, event: &mut Vec<u8>) {
    let reason = format!("expected {expected_cells} cells as in the header, got {} near line {line}", row.len());
    let cells: Vec<_> = row.iter().map(cell_text).collect();
    event.extend(format!("{UNREADABLE_ROW}\"{reason}\",\"cells\":{}}}", serde_json::json!(cells)).bytes());
}
