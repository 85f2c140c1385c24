//! A report as one page, with its charts drawn in SVG. It has no script and loads nothing.

use super::document::{Block, Chart, figure};
use crate::support::text::printable;

/// A chart's measures, in its own units: labels, then bars, then their values.
const LABEL_WIDTH: f64 = 120.0;
const DIGIT_WIDTH: f64 = 8.0;
const WIDTH: f64 = 410.0;
const ROW_HEIGHT: usize = 24;
const LABEL_CHARS: usize = 16;

fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn chart(Chart { title, bars }: &Chart) -> String {
    let (low, high) =
        bars.iter().fold((0.0_f64, 0.0_f64), |(low, high), (_, value)| (low.min(*value), high.max(*value)));
    let digits = bars.iter().map(|(_, value)| figure(*value).len()).max().unwrap_or(0);
    let bar_width = WIDTH - LABEL_WIDTH - DIGIT_WIDTH * (digits + 1) as f64;
    let x = |value: f64| LABEL_WIDTH + if high > low { (value - low) / (high - low) * bar_width } else { 0.0 };
    let rows = bars.iter().enumerate().map(|(at, (label, value))| {
        let (top, left, right) = (at * ROW_HEIGHT, x(value.min(0.0)), x(value.max(0.0)));
        let short: String = label.chars().take(LABEL_CHARS).chain(label.chars().nth(LABEL_CHARS).map(|_| '…')).collect();
        format!(
            r#"<g transform="translate(0 {top})"><title>{}</title><text x="{}" y="16" text-anchor="end">{}</text><rect x="{left:.1}" y="4" width="{:.1}" height="16" rx="2"/><text x="{:.1}" y="16">{}</text></g>"#,
            escape(label),
            LABEL_WIDTH - 8.0,
            escape(&short),
            right - left,
            right + 6.0,
            figure(*value)
        )
    });
    let (title, height, rows) = (escape(title), bars.len() * ROW_HEIGHT, rows.collect::<String>());
    format!(
        r#"<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{title}">{rows}</svg></figure>"#
    )
}

fn table(header: &[(String, bool)], rows: &[Vec<String>]) -> String {
    let row = |tag: &str, cells: &mut dyn Iterator<Item = &String>| {
        let cells = cells.zip(header).map(|(cell, (_, is_number))| {
            format!("<{tag}{}>{}</{tag}>", if *is_number { r#" class="number""# } else { "" }, escape(cell))
        });
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let (head, body) =
        (row("th", &mut header.iter().map(|(name, _)| name)), rows.iter().map(|it| row("td", &mut it.iter())));
    format!(
        "<div class=\"table\"><table>\n<thead>{head}</thead>\n<tbody>\n{}</tbody></table></div>",
        body.collect::<String>()
    )
}

pub fn render(title: &str, blocks: &[Block]) -> String {
    let body = blocks.iter().map(|block| match block {
        Block::Heading(text) => format!("<h2>{}</h2>", escape(text)),
        Block::Text(text) => format!("<p>{}</p>", escape(text)),
        Block::Table(header, rows) => table(header, rows),
        Block::Charts(charts) => {
            format!("<div class=\"charts\">\n{}\n</div>", charts.iter().map(chart).collect::<Vec<_>>().join("\n"))
        }
    });
    format!(
        include_str!("page.html"),
        title = escape(title),
        style = include_str!("page.css"),
        body = body.collect::<Vec<_>>().join("\n")
    )
}
