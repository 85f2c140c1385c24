//! A report as Markdown, without the charts.

use super::document::{Block, TableColumn};
use crate::support::text::printable;

pub fn render(title: &str, blocks: &[Block]) -> String {
    let mut paragraphs = vec![format!("# {}", escape(title))];
    for block in blocks {
        match block {
            Block::Heading(text) => paragraphs.push(format!("## {}", escape(text))),
            Block::Text(text) => paragraphs.push(escape(text)),
            Block::Table { columns, rows } => paragraphs.push(table(columns, rows)),
            Block::Charts(_) => {}
        }
    }
    paragraphs.join("\n\n")
}

fn table(columns: &[TableColumn], rows: &[Vec<String>]) -> String {
    let names = columns.iter().map(|column| escape(&column.name));
    let alignments = columns.iter().map(|column| if column.is_number { "---:" } else { "---" }.to_owned());
    let mut lines = vec![table_line(names), table_line(alignments)];
    for row in rows {
        lines.push(table_line(row.iter().map(|cell| escape(cell))));
    }
    lines.join("\n")
}

fn table_line(cells: impl Iterator<Item = String>) -> String {
    format!("| {} |", cells.collect::<Vec<_>>().join(" | "))
}

/// Escapes text so that it makes no markup, link or table cell.
fn escape(text: &str) -> String {
    let chars: Vec<char> = printable(text).chars().collect();
    let mut escaped = String::new();
    for (index, c) in chars.iter().copied().enumerate() {
        let previous = chars[..index].last().copied();
        let next = chars.get(index + 1).copied();
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            // An underscore inside a word makes no markup, and column names are easier to read without backslashes.
            '_' if previous.is_some_and(char::is_alphanumeric) && next.is_some_and(char::is_alphanumeric) => {
                escaped.push('_');
            }
            ':' if next == Some('/') => escaped.push_str("\\:"),
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' | '@' => escaped.extend(['\\', c]),
            _ => escaped.push(c),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_makes_no_markup_or_link() {
        assert_eq!(escape("speed_kmh _x_ a|b <i> x://y"), r"speed_kmh \_x\_ a\|b &lt;i&gt; x\://y");
    }

    #[test]
    fn numbers_are_aligned_to_the_right_and_charts_are_left_out() {
        let columns = vec![
            TableColumn { name: "site".into(), is_number: false },
            TableColumn { name: "rows".into(), is_number: true },
        ];
        let blocks = [Block::Charts(Vec::new()), Block::Table { columns, rows: vec![vec!["a".into(), "2".into()]] }];
        assert_eq!(render("T", &blocks), "# T\n\n| site | rows |\n| --- | ---: |\n| a | 2 |");
    }
}
