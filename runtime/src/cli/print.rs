//! Text for a terminal.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::support::text::{is_command, printable};

/// Prints rows with their columns lined up. No cell can send the terminal a command.
pub fn table(
    indent: &str,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
) -> io::Result<()> {
    table_at_least(indent, rows, &mut Vec::new())
}

/// Like [`table`], with columns of at least `widths`, which it widens as need be.
pub fn table_at_least(
    indent: &str,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
    widths: &mut Vec<usize>,
) -> io::Result<()> {
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.into_iter().map(|cell| printable(cell.as_ref())).collect()).collect();
    for row in &rows {
        widths.resize(widths.len().max(row.len()), 0);
        widths.iter_mut().zip(row).for_each(|(width, cell)| *width = cell.chars().count().max(*width));
    }
    let mut out = io::stdout().lock();
    for row in &rows {
        let line: String = row.iter().zip(&*widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{indent}{}", line.trim_end())?;
    }
    Ok(())
}

/// Spells out what a terminal would obey, but for line ends and tabs. JSON keeps its value.
pub fn shown(text: &str) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut safe, c| {
        match c {
            '\n' | '\t' => safe.push(c),
            _ if is_command(c) => safe.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => safe.push(c),
        }
        safe
    })
}

/// Unlike `println!`, it returns an error when stdout is closed, and cannot send the terminal a command.
pub fn line(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{}", shown(&text.to_string()))
}

/// Of bytes. It is drawn only on a terminal.
pub fn progress_bar(message: String) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {eta}").expect("the template is valid");
    ProgressBar::new(0).with_style(style).with_message(message).with_finish(ProgressFinish::AndClear)
}
