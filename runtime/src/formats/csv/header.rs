//! Finds the header of a CSV file by its shape alone, for when there are no names to look for.

use std::collections::BTreeMap;

/// Whether a cell is a number, or starts like a date or a time of day.
pub fn is_reading(cell: &str) -> bool {
    starts_like_a_date_or_time(cell) || is_number(cell)
}

/// Whether a cell starts with digits, a separator and another digit.
fn starts_like_a_date_or_time(cell: &str) -> bool {
    let after_digits = cell.trim_start_matches(is_digit);
    let starts_with_digit = after_digits.len() < cell.len();
    let after_separator = after_digits.strip_prefix(['-', '/', '.', ':']);
    starts_with_digit && after_separator.is_some_and(|rest| rest.starts_with(is_digit))
}

/// Whether a cell is a number with either decimal mark. Words such as `inf` and `NaN` do not count.
fn is_number(cell: &str) -> bool {
    cell.contains(is_digit) && cell.replace(',', ".").parse::<f64>().is_ok()
}

fn is_digit(c: char) -> bool {
    c.is_ascii_digit()
}

/// The most common width among the rows that have several cells. The greater it is, the better their delimiter fits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommonWidth {
    /// How many rows have this width.
    rows: usize,
    pub cells: usize,
}

impl CommonWidth {
    pub fn of(rows: &[Vec<String>]) -> Option<Self> {
        let widths = rows.iter().map(Vec::len).filter(|width| *width > 1);
        let (cells, count) = most_common(widths)?;
        Some(Self { rows: count, cells })
    }
}

/// The most common value, and how often it occurs. In a tie, the greatest value wins.
fn most_common<T: Ord>(values: impl Iterator<Item = T>) -> Option<(T, usize)> {
    let mut counts = BTreeMap::new();
    for value in values {
        *counts.entry(value).or_insert(0) += 1;
    }
    // The map is in ascending order, and `max_by_key` returns the last of equals.
    counts.into_iter().max_by_key(|(_, count)| *count)
}

/// The index of the header among rows of which most have `width` cells.
pub fn find(rows: &[Vec<String>], width: usize) -> Option<usize> {
    if let Some(index) = find_above_data(rows, width) {
        return Some(index);
    }
    rows.iter().position(|row| row.len() + 1 >= width && is_mostly_filled(row, width))
}

/// Above the data lie rows of words: the header, and perhaps units. Above those may lie a title or a preamble.
/// So the header is the top one of the last rows of words, among those that are mostly filled.
fn find_above_data(rows: &[Vec<String>], width: usize) -> Option<usize> {
    let above_data = &rows[..first_data_row(rows, width)?];
    let last_row_of_words = above_data.iter().rposition(|row| is_row_of_words(row))?;
    let mut header = None;
    for (index, row) in above_data[..=last_row_of_words].iter().enumerate().rev() {
        if !is_row_of_words(row) {
            break;
        }
        if is_mostly_filled(row, width) {
            header = Some(index);
        }
    }
    header
}

/// The data begins with the first row that has its readings in the same cells as most rows have them.
fn first_data_row(rows: &[Vec<String>], width: usize) -> Option<usize> {
    let patterns = rows.iter().filter(|row| row.len() == width).map(|row| reading_pattern(row));
    let (usual_pattern, _) = most_common(patterns.filter(|pattern| pattern.contains(&true)))?;
    rows.iter().position(|row| reading_pattern(row) == usual_pattern)
}

/// For each cell of a row, whether it is a reading.
fn reading_pattern(row: &[String]) -> Vec<bool> {
    row.iter().map(|cell| is_reading(cell)).collect()
}

fn is_row_of_words(row: &[String]) -> bool {
    row.len() > 1 && !row.iter().any(|cell| is_reading(cell))
}

/// Whether a row fills half of `width` cells. Its first cell does not count, as an index column often has no name.
fn is_mostly_filled(row: &[String], width: usize) -> bool {
    let filled_cells = row.iter().skip(1).filter(|cell| !cell.is_empty()).count();
    2 * filled_cells >= width
}
