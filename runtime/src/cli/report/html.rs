//! A report as one page, with its charts drawn in SVG. It has no script and loads nothing.

use super::document::{Bar, Block, Chart, TableColumn, format_number};
use crate::support::text::printable;

// A chart has one row for each bar: the label, the bar and then its value. The measures are in the SVG's own units.
const CHART_WIDTH: f64 = 410.0;
const LABEL_WIDTH: f64 = 120.0;
const DIGIT_WIDTH: f64 = 8.0;
const ROW_HEIGHT: usize = 24;
/// A longer label is cut short, and is shown in full as a tooltip.
const MAX_LABEL_CHARS: usize = 16;

pub fn render(title: &str, blocks: &[Block]) -> String {
    let body: Vec<String> = blocks.iter().map(render_block).collect();
    format!(include_str!("page.html"), title = escape(title), style = include_str!("page.css"), body = body.join("\n"))
}

fn render_block(block: &Block) -> String {
    match block {
        Block::Heading(text) => format!("<h2>{}</h2>", escape(text)),
        Block::Text(text) => format!("<p>{}</p>", escape(text)),
        Block::Table { columns, rows } => render_table(columns, rows),
        Block::Charts(charts) => {
            let charts: Vec<String> = charts.iter().map(render_chart).collect();
            format!("<div class=\"charts\">\n{}\n</div>", charts.join("\n"))
        }
    }
}

fn render_table(columns: &[TableColumn], rows: &[Vec<String>]) -> String {
    let names: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    let head = render_row("th", &names, columns);
    let body: String = rows.iter().map(|row| render_row("td", row, columns)).collect();
    format!("<div class=\"table\"><table>\n<thead>{head}</thead>\n<tbody>\n{body}</tbody></table></div>")
}

fn render_row(cell_tag: &str, cells: &[String], columns: &[TableColumn]) -> String {
    let mut html = String::new();
    for (cell, column) in cells.iter().zip(columns) {
        let class = if column.is_number { r#" class="number""# } else { "" };
        html.push_str(&format!("<{cell_tag}{class}>{}</{cell_tag}>", escape(cell)));
    }
    format!("<tr>{html}</tr>\n")
}

fn render_chart(chart: &Chart) -> String {
    let axis = Axis::for_bars(&chart.bars);
    let bars: String = chart.bars.iter().enumerate().map(|(row, bar)| render_bar(bar, row, &axis)).collect();
    let title = escape(&chart.title);
    let height = chart.bars.len() * ROW_HEIGHT;
    format!(
        r#"<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {CHART_WIDTH} {height}" role="img" aria-label="{title}">{bars}</svg></figure>"#
    )
}

fn render_bar(bar: &Bar, row: usize, axis: &Axis) -> String {
    let top = row * ROW_HEIGHT;
    // A bar runs from zero to its value, which may be negative.
    let left = axis.x(bar.value.min(0.0));
    let right = axis.x(bar.value.max(0.0));
    let mut short_label: String = bar.label.chars().take(MAX_LABEL_CHARS).collect();
    if short_label.len() < bar.label.len() {
        short_label.push('…');
    }
    format!(
        r#"<g transform="translate(0 {top})"><title>{label}</title><text x="{label_end}" y="16" text-anchor="end">{short_label}</text><rect x="{left:.1}" y="4" width="{width:.1}" height="16" rx="2"/><text x="{value_start:.1}" y="16">{value}</text></g>"#,
        label = escape(&bar.label),
        label_end = LABEL_WIDTH - 8.0,
        short_label = escape(&short_label),
        width = right - left,
        value_start = right + 6.0,
        value = format_number(bar.value),
    )
}

/// A chart's horizontal axis. It spans zero and all the bars' values.
struct Axis {
    min: f64,
    max: f64,
    /// The room that is left for the bars, between the labels and the longest value.
    width: f64,
}

impl Axis {
    fn for_bars(bars: &[Bar]) -> Self {
        let values = bars.iter().map(|bar| bar.value);
        let max_digits = values.clone().map(|value| format_number(value).len()).max().unwrap_or(0);
        Self {
            min: values.clone().fold(0.0, f64::min),
            max: values.fold(0.0, f64::max),
            width: CHART_WIDTH - LABEL_WIDTH - DIGIT_WIDTH * (max_digits + 1) as f64,
        }
    }

    fn x(&self, value: f64) -> f64 {
        if self.max > self.min {
            LABEL_WIDTH + (value - self.min) / (self.max - self.min) * self.width
        } else {
            LABEL_WIDTH
        }
    }
}

fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bar(label: &str, value: f64) -> Bar {
        Bar { label: label.into(), value }
    }

    #[test]
    fn bars_run_from_zero_in_both_directions() {
        // The values need two digits and a gap, which leaves 410 - 120 - 24 = 266 for the span from -1 to 3.
        let axis = Axis::for_bars(&[bar("a", 3.0), bar("b", -1.0)]);
        assert!(render_bar(&bar("a", 3.0), 0, &axis).contains(r#"<rect x="186.5" y="4" width="199.5""#));
        assert!(render_bar(&bar("b", -1.0), 1, &axis).contains(r#"<rect x="120.0" y="4" width="66.5""#));
    }

    #[test]
    fn a_label_is_cut_short_and_makes_no_markup() {
        let bar = bar("<b>4567890123456789", 0.0);
        let svg = render_bar(&bar, 0, &Axis::for_bars(&[]));
        assert!(svg.contains("<title>&lt;b&gt;4567890123456789</title>"), "{svg}");
        assert!(svg.contains(">&lt;b&gt;4567890123456…</text>"), "{svg}");
    }
}
