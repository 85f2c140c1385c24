//! A report as Markdown, without the charts.

use super::document::Block;
use crate::support::text::printable;

/// Text that makes no markup, link or cell. An underscore inside a word makes none as it stands.
fn escape(text: &str) -> String {
    let (chars, mut escaped) = (printable(text).chars().collect::<Vec<_>>(), String::new());
    for (at, c) in chars.iter().enumerate() {
        let is_in_word =
            || at > 0 && chars[at - 1].is_alphanumeric() && chars.get(at + 1).is_some_and(|it| it.is_alphanumeric());
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '_' if is_in_word() => escaped.push('_'),
            ':' if chars.get(at + 1) == Some(&'/') => escaped.push_str("\\:"),
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' | '@' => escaped.extend(['\\', *c]),
            _ => escaped.push(*c),
        }
    }
    escaped
}

fn line(cells: impl Iterator<Item = String>) -> String {
    format!("| {} |", cells.collect::<Vec<_>>().join(" | "))
}

pub fn render(title: &str, blocks: &[Block]) -> String {
    let paragraphs = blocks.iter().filter_map(|block| match block {
        Block::Heading(text) => Some(format!("## {}", escape(text))),
        Block::Text(text) => Some(escape(text)),
        Block::Table(header, rows) => {
            let names = line(header.iter().map(|(name, _)| escape(name)));
            let rule = line(header.iter().map(|(_, is_number)| if *is_number { "---:" } else { "---" }.into()));
            let rows = rows.iter().map(|row| line(row.iter().map(|cell| escape(cell))));
            Some([names, rule].into_iter().chain(rows).collect::<Vec<_>>().join("\n"))
        }
        Block::Charts(_) => None,
    });
    std::iter::once(format!("# {}", escape(title))).chain(paragraphs).collect::<Vec<_>>().join("\n\n")
}
