//! Finds the delimiter and the header of a CSV file in its first bytes.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};

use super::header::{self, CommonWidth};
use super::{cell_text, new_parser, row_as_names};
use crate::decode::RowDecoder;
use crate::model::table::ColumnType;
use crate::support::text::{clip, printable};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The delimiter for a file of one column. It is ASCII's unit separator, which such a file does not hold.
const NO_DELIMITER: u8 = 0x1f;
/// The header must be among this many first rows.
const HEADER_SEARCH_ROWS: usize = 100;

/// How a CSV file is laid out.
pub struct Layout {
    pub(super) delimiter: u8,
    /// The header's row index, which is also the number of title rows above it.
    pub(super) header_row: usize,
    pub(super) header: Vec<String>,
    /// For each cell of a row, the type of the column that reads it, if any does.
    pub(super) column_types: Vec<Option<ColumnType>>,
}

/// How well a row would serve as the header. The greatest score wins, and its fields count in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct HeaderScore {
    /// How many different fields of the stream the row names.
    known_names: usize,
    width: usize,
}

impl Layout {
    /// Finds the layout in `head`, the start of a file. An error can follow the file's name in a sentence.
    pub fn find(head: &[u8], decoder: &RowDecoder) -> Result<Self> {
        if decoder.has_no_columns()
            && let Some(layout) = Self::find_by_shape(head)
        {
            return Ok(layout);
        }
        let mut layout = Self::find_by_names(head, decoder).context("it is empty")?;
        // In a file of one column of numbers, a comma is a decimal mark and separates no cells.
        if let [Some(only_type)] = layout.column_types[..]
            && only_type.is_number()
        {
            layout.delimiter = NO_DELIMITER;
        }
        if !decoder.has_no_columns() && layout.count_known_names() == 0 {
            let first_line = head.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
            bail!(
                "it is neither JSON nor CSV with a header that matches a column of the stream ({}); it begins with: {}",
                decoder.field_names().join(", "),
                printable(&clip(&cell_text(first_line), 120))
            );
        }
        layout.check_no_field_is_named_twice(decoder)?;
        Ok(layout)
    }

    /// Finds the layout for a stream that has no columns, and so no names to look for. The delimiter is the one that
    /// gives the most rows of one width.
    fn find_by_shape(head: &[u8]) -> Option<Self> {
        let candidates = DELIMITERS.into_iter().filter_map(|delimiter| Self::shape_under(delimiter, head));
        let (_, layout) = candidates.max_by_key(|(common_width, _)| *common_width)?;
        Some(layout)
    }

    /// The layout that the rows' shape suggests under one delimiter, and how well the rows fit it.
    fn shape_under(delimiter: u8, head: &[u8]) -> Option<(CommonWidth, Self)> {
        let mut rows: Vec<_> = rows_as_names(head, delimiter).take(2 * HEADER_SEARCH_ROWS).collect();
        let common_width = CommonWidth::of(&rows)?;
        let mut header_row = header::find(&rows, common_width.cells)?;
        let mut delimiter = delimiter;
        if delimiter == b',' && is_one_column_with_decimal_commas(&rows) {
            delimiter = NO_DELIMITER;
            header_row = 0;
        }
        let header = rows.swap_remove(header_row);
        Some((common_width, Self { delimiter, header_row, column_types: vec![None; header.len()], header }))
    }

    /// Takes as the header the first of the rows that name the most fields, under any delimiter.
    fn find_by_names(head: &[u8], decoder: &RowDecoder) -> Option<Self> {
        let search_rows = if decoder.has_no_columns() { 1 } else { HEADER_SEARCH_ROWS };
        let mut best_layout = None;
        let mut best_score = None;
        for delimiter in DELIMITERS {
            for (header_row, header) in rows_as_names(head, delimiter).take(search_rows).enumerate() {
                let column_types = header.iter().map(|name| decoder.type_of_field(name)).collect();
                let layout = Self { delimiter, header_row, header, column_types };
                let score = layout.score(decoder);
                if best_score.is_none_or(|best| score > best) {
                    best_score = Some(score);
                    best_layout = Some(layout);
                }
            }
        }
        best_layout
    }

    fn score(&self, decoder: &RowDecoder) -> HeaderScore {
        // A title of one word may be a column's name too, so a row of several cells beats it. More width than that
        // counts only where there are no names to go by.
        let width = if decoder.has_no_columns() { self.header.len() } else { self.header.len().min(2) };
        HeaderScore { known_names: self.count_known_names(), width }
    }

    /// How many different names in the header a column reads.
    fn count_known_names(&self) -> usize {
        let mut known_names = HashSet::new();
        for (name, column_type) in self.header.iter().zip(&self.column_types) {
            if column_type.is_some() {
                known_names.insert(name.to_lowercase());
            }
        }
        known_names.len()
    }

    /// Two names that differ only in case name the same field, unless a column reads one of them exactly.
    fn check_no_field_is_named_twice(&self, decoder: &RowDecoder) -> Result<()> {
        let field_names = decoder.field_names();
        let is_exact = |name: &str| field_names.contains(&name);
        for (index, name) in self.header.iter().enumerate() {
            if self.column_types[index].is_none() {
                continue;
            }
            for earlier in &self.header[..index] {
                let is_same_loosely =
                    earlier.to_lowercase() == name.to_lowercase() && !is_exact(earlier) && !is_exact(name);
                ensure!(earlier != name && !is_same_loosely, "its header names {name:?} twice");
            }
        }
        Ok(())
    }
}

/// The rows of `head`, with each cell read as a name.
fn rows_as_names(head: &[u8], delimiter: u8) -> impl Iterator<Item = Vec<String>> {
    let rows = new_parser(head, delimiter).into_byte_records().map_while(Result::ok);
    rows.map(|row| row_as_names(&row))
}

/// Whether rows that were split at commas are really one name, and under it readings such as `21,5`.
fn is_one_column_with_decimal_commas(rows: &[Vec<String>]) -> bool {
    let Some((first, rest)) = rows.split_first() else { return false };
    first.len() == 1 && rest.iter().all(|row| row.len() <= 2 && header::is_reading(&row.join(",")))
}
