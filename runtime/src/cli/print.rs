//! Prints to stdout. Text may come from a device, so nothing that is printed here can send the terminal a command.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::support::text::{is_command, printable};

/// Prints rows with their columns lined up.
pub fn table(
    indent: &str,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
) -> io::Result<()> {
    table_with_widths(indent, rows, &mut Vec::new())
}

/// Like [`table`], but each column is at least as wide as `widths` says. `widths` is updated to the widths used.
pub fn table_with_widths(
    indent: &str,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
    widths: &mut Vec<usize>,
) -> io::Result<()> {
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.into_iter().map(|cell| printable(cell.as_ref())).collect()).collect();
    for row in &rows {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut out = io::stdout().lock();
    for row in &rows {
        let line: String = row.iter().zip(&*widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{indent}{}", line.trim_end())?;
    }
    Ok(())
}

/// Writes as `\uXXXX` each character that a terminal would obey, except for line ends and tabs.
///
/// That is JSON's own escape, so JSON text keeps its value.
pub fn escape_controls(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_command(c) && c != '\n' && c != '\t' {
            safe.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Prints a line. Unlike `println!`, it returns an error when stdout is closed, and does not panic.
pub fn line(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{}", escape_controls(&text.to_string()))
}

/// A progress bar that counts bytes. It is drawn only on a terminal, and is cleared when it is dropped.
pub fn progress_bar(message: String) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {eta}").expect("the template is valid");
    ProgressBar::new(0).with_style(style).with_message(message).with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_commands_are_spelt_out_and_layout_is_kept() {
        assert_eq!(escape_controls("a\u{1b}[2J\tb\r\né"), "a\\u001b[2J\tb\\u000d\né");
    }
}
