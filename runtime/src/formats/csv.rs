//! CSV as spreadsheets and loggers write it. Each row becomes a JSON object of texts, with null for
//! an empty cell.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use csv::{ByteRecord, Reader, ReaderBuilder};

use super::quotes::Watched;
use super::{Chunker, Hints, header};
use crate::decode::RowDecoder;
use crate::model::bronze::UNREADABLE_ROW;
use crate::model::json::write_string;
use crate::model::table::ColumnType;
use crate::support::text::{clip, printable};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// ASCII's unit separator, which a file of one column does not hold.
const ONE_COLUMN: u8 = 0x1f;
const TITLE_ROWS: usize = 100;

pub struct Layout {
    delimiter: u8,
    /// How many rows lie above the header.
    title_rows: usize,
    header: Vec<String>,
    /// For each cell, the type of the column that reads it.
    kinds: Vec<Option<ColumnType>>,
}

fn reader<R: Read>(text: R, delimiter: u8) -> Reader<R> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text)
}

/// What is not UTF-8 is taken for Windows-1252.
fn decoded(cell: &[u8]) -> Cow<'_, str> {
    str::from_utf8(cell).map_or_else(|_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(cell).0, Cow::from)
}

/// A NUL, or the Ctrl-Z with which old programs end a file, is no content.
fn is_blank(cell: &[u8]) -> bool {
    cell.iter().all(|byte| byte.is_ascii_whitespace() || [0, 0x1a].contains(byte))
}

/// A quote after a space does not quote its cell, but is no part of a name either.
fn name_of(cell: &[u8]) -> String {
    decoded(cell).trim_start_matches('\u{feff}').trim().trim_matches('"').to_owned()
}

impl Layout {
    /// With no names to look for, the delimiter is the one that gives the most rows of one width.
    fn by_shape(head: &[u8]) -> Option<Self> {
        let layouts = DELIMITERS.into_iter().filter_map(|delimiter| {
            let rows = reader(head, delimiter).into_byte_records().map_while(Result::ok).take(2 * TITLE_ROWS);
            let mut rows: Vec<Vec<String>> = rows.map(|row| row.iter().map(name_of).collect()).collect();
            let (fit, title_rows) = header::find(&rows)?;
            let is_split_number = |row: &Vec<String>| row.len() <= 2 && header::is_reading(&row.join(","));
            let (delimiter, title_rows) = match &rows[..] {
                [name, rest @ ..] if delimiter == b',' && name.len() == 1 && rest.iter().all(is_split_number) => {
                    (ONE_COLUMN, 0)
                }
                _ => (delimiter, title_rows),
            };
            let header = rows.swap_remove(title_rows);
            Some((fit, Self { delimiter, title_rows, kinds: vec![None; header.len()], header }))
        });
        layouts.max_by_key(|(fit, _)| *fit).map(|(_, layout)| layout)
    }

    /// The header is the first of the rows that name the most columns, under any delimiter.
    pub fn find(head: &[u8], decoder: &RowDecoder) -> Result<Self> {
        if let Some(layout) = decoder.has_no_columns().then(|| Self::by_shape(head)).flatten() {
            return Ok(layout);
        }
        let mut best: Option<((usize, usize), Self)> = None;
        for delimiter in DELIMITERS {
            let rows = reader(head, delimiter).into_byte_records().map_while(Result::ok);
            for (title_rows, row) in rows.take(if decoder.has_no_columns() { 1 } else { TITLE_ROWS }).enumerate() {
                let header: Vec<String> = row.iter().map(name_of).collect();
                let kinds: Vec<_> = header.iter().map(|name| decoder.kind_of_field(name)).collect();
                let mut known: Vec<_> = header
                    .iter()
                    .zip(&kinds)
                    .filter(|(_, kind)| kind.is_some())
                    .map(|(name, _)| name.to_lowercase())
                    .collect();
                known.sort();
                known.dedup();
                // A title of one word may be a column's name too, so a wider row beats it.
                let score = (known.len(), if decoder.has_no_columns() { header.len() } else { header.len().min(2) });
                if best.as_ref().is_none_or(|(best, _)| score > *best) {
                    best = Some((score, Self { delimiter, title_rows, header, kinds }));
                }
            }
        }
        let ((known, _), mut layout) = best.context("it is empty")?;
        // In a file of one column of numbers, a comma parts no cells.
        if let [Some(ColumnType::Long | ColumnType::Double)] = layout.kinds[..] {
            layout.delimiter = ONE_COLUMN;
        }
        if known == 0 && !decoder.has_no_columns() {
            let first_line = head.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
            bail!(
                "it is neither JSON nor CSV with a header that matches a column of the stream ({}); it begins with: {}",
                decoder.field_names().join(", "),
                printable(&clip(&decoded(first_line), 120))
            );
        }
        for (at, name) in layout.header.iter().enumerate().filter(|(_, name)| decoder.kind_of_field(name).is_some()) {
            let is_same = |other: &String| {
                other == name
                    || other.to_lowercase() == name.to_lowercase()
                        && ![name, other].iter().any(|it| decoder.field_names().contains(&it.as_str()))
            };
            ensure!(!layout.header[..at].iter().any(is_same), "its header names {name:?} twice");
        }
        Ok(layout)
    }

    /// Each key as JSON, with its colon. A cell with no name of its own is named by its place.
    fn keys(&self) -> Vec<Vec<u8>> {
        let mut seen = std::collections::HashSet::new();
        let keys = self.header.iter().enumerate().map(|(at, name)| {
            let mut key = Vec::new();
            match name.as_str() {
                "" => write_string(&format!("column_{}", at + 1), &mut key),
                name if !seen.insert(name) || name == "_unreadable" => {
                    write_string(&format!("{name}_{}", at + 1), &mut key)
                }
                name => write_string(name, &mut key),
            }
            key.push(b':');
            key
        });
        keys.collect()
    }

    pub(super) fn read(&self, text: impl Read, chunker: &mut Chunker<'_>, hints: &mut Hints) -> Result<()> {
        let row_bytes = Cell::new(0);
        let mut rows = reader(Watched::new(text, self.delimiter, &row_bytes), self.delimiter);
        let (keys, mut row, mut event) = (self.keys(), ByteRecord::new(), Vec::new());
        let named = self.header.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        hints.has_reading_in_header = self.header.iter().any(|name| header::is_reading(name));
        hints.favours_commas = self.delimiter == b';';
        for number in 0.. {
            let line_before = rows.position().line();
            if !rows.read_byte_record(&mut row)? {
                break;
            }
            row_bytes.set(0);
            // Files that were joined end to end repeat their header.
            let is_header =
                || row.len() == keys.len() && row.iter().zip(&self.header).all(|(cell, name)| name_of(cell) == *name);
            if number < self.title_rows && row.len() > 1 {
                let names: Vec<String> = row.iter().map(name_of).collect();
                let shares_a_name = names.iter().any(|name| !name.is_empty() && self.header.contains(name));
                hints.has_earlier_header |= shares_a_name && !names.iter().any(|name| header::is_reading(name));
            }
            if number <= self.title_rows || row.iter().all(is_blank) || is_header() {
                continue;
            }
            event.clear();
            if row.len() < named || row.iter().skip(keys.len()).any(|cell| !is_blank(cell)) {
                // The parser stops at a CR, so with CRLF the line before has not been counted.
                let line = line_before + u64::from(rows.get_ref().has_returns && number > 0);
                let why = format!("expected {named} cells as in the header, got {} near line {line}", row.len());
                let cells: Vec<_> = row.iter().map(decoded).collect();
                event.extend(format!("{UNREADABLE_ROW}\"{why}\",\"cells\":{}}}", serde_json::json!(cells)).bytes());
            } else {
                self.write_row(&keys, &row, &mut event, hints);
            }
            chunker.push(&event)?;
        }
        Ok(())
    }

    fn write_row(&self, keys: &[Vec<u8>], row: &ByteRecord, event: &mut Vec<u8>, hints: &mut Hints) {
        for (at, (key, cell)) in keys.iter().zip(row).enumerate() {
            if cell.is_empty() && self.header[at].is_empty() {
                continue;
            }
            event.push(if event.is_empty() { b'{' } else { b',' });
            event.extend_from_slice(key);
            let text = decoded(cell);
            match self.kinds[at] {
                Some(kind @ (ColumnType::Long | ColumnType::Double)) => {
                    hints.see_number(text.trim(), kind == ColumnType::Long)
                }
                _ => hints.see_text(text.trim().as_bytes()),
            }
            if text.is_empty() { event.extend_from_slice(b"null") } else { write_string(&text, event) }
        }
        event.extend_from_slice(if event.is_empty() { b"{}" } else { b"}" });
    }
}
