//! What a report says, in either format. Nothing here is escaped yet.

use std::cmp::{Ordering, Reverse};

use super::figures::{Figures, Group, MAX_GROUPS, Summary, TOP_ROWS, TopRow};
use crate::model::table::{ColumnType, EVENT_DATE, INGEST_DATE, TableSchema};
use crate::support::text;

const MAX_GROUPS_SHOWN: usize = 50;
const MAX_BARS: usize = 15;
const MAX_CHARTS: usize = 8;
/// A double with more characters than this is the result of arithmetic, and is rounded.
const MAX_DOUBLE_CHARS: usize = 15;

/// One part of a report.
pub enum Block {
    Heading(String),
    Text(String),
    Table { columns: Vec<TableColumn>, rows: Vec<Vec<String>> },
    Charts(Vec<Chart>),
}

pub struct TableColumn {
    pub name: String,
    pub is_number: bool,
}

/// A bar chart.
pub struct Chart {
    pub title: String,
    pub bars: Vec<Bar>,
}

pub struct Bar {
    pub label: String,
    pub value: f64,
}

/// A group, with the key that its rows share. The key is `None` for a null.
struct KeyedGroup<'a> {
    key: Option<&'a str>,
    figures: &'a Group,
}

/// The whole report: the overall figures, the figures of each group, and the top five.
pub fn blocks(figures: &Figures, schema: &TableSchema) -> Vec<Block> {
    let name_of = |index: usize| schema.columns[index].name.as_str();
    let number_names: Vec<&str> = figures.columns.numbers.iter().copied().map(name_of).collect();
    let group_by = figures.columns.group_by.map(name_of);

    let mut blocks = overall(figures, &number_names);
    if let Some(group_by) = group_by {
        blocks.extend(per_group(figures, group_by, &number_names));
    }
    if let Some(rank_by) = figures.columns.rank_by.map(name_of) {
        blocks.push(Block::Heading(format!("Top five by {rank_by}")));
        blocks.push(top_rows_table(&figures.top_rows, schema));
        // With no groups to compare, the top five are all that there is to draw.
        if group_by.is_none() && !figures.top_rows.is_empty() {
            blocks.push(Block::Charts(vec![top_rows_chart(&figures.top_rows, rank_by, schema)]));
        }
    } else if let Some(group_by) = group_by {
        // A table with no numbers has its largest groups as its top five.
        blocks.push(Block::Heading("Top five by rows".into()));
        blocks.push(largest_groups_table(figures, group_by));
    }
    blocks
}

fn overall(figures: &Figures, number_names: &[&str]) -> Vec<Block> {
    let period = match figures.period {
        Some(period) => format!(", from {} to {}", format_time(period.min), format_time(period.max)),
        None => String::new(),
    };
    let mut blocks =
        vec![Block::Heading("Overall".into()), Block::Text(format!("{} rows{period}.", figures.overall.rows))];
    if number_names.is_empty() {
        return blocks;
    }

    let mut rows = Vec::new();
    for (name, summary) in number_names.iter().zip(&figures.overall.numbers) {
        let mut row = vec![name.to_string(), summary.count.to_string()];
        row.extend(avg_min_max(summary));
        row.push(format_optional(summary.stddev()));
        row.push(format_optional((summary.count > 0).then_some(summary.sum)));
        rows.push(row);
    }
    let columns = label_and_numbers("column", &["values", "avg", "min", "max", "stddev", "sum"]);
    blocks.push(Block::Table { columns, rows });
    blocks
}

fn per_group(figures: &Figures, group_by: &str, number_names: &[&str]) -> Vec<Block> {
    let mut blocks = vec![Block::Heading(format!("By {group_by}"))];
    let mut groups = largest_first(figures);
    if groups.len() > MAX_GROUPS_SHOWN {
        let all = if groups.len() < MAX_GROUPS { groups.len().to_string() } else { format!("the first {MAX_GROUPS}") };
        groups.truncate(MAX_GROUPS_SHOWN);
        let shown_rows: u64 = groups.iter().map(|group| group.figures.rows).sum();
        let other_rows = figures.overall.rows - shown_rows;
        let note = format!("The {MAX_GROUPS_SHOWN} largest of {all} groups. The others have {other_rows} rows.");
        blocks.push(Block::Text(note));
    }
    blocks.push(Block::Charts(group_charts(figures, &groups, number_names)));

    groups.sort_by(|a, b| compare_keys(a.key, b.key));
    blocks.push(groups_table(&groups, group_by, number_names));
    blocks
}

fn largest_first(figures: &Figures) -> Vec<KeyedGroup<'_>> {
    let mut groups: Vec<_> =
        figures.groups.iter().map(|(key, group)| KeyedGroup { key: key.as_deref(), figures: group }).collect();
    groups.sort_by_key(|group| Reverse(group.figures.rows));
    groups
}

/// Keys that are numbers come first, in numeric order. The other keys follow in the order of their text.
fn compare_keys(a: Option<&str>, b: Option<&str>) -> Ordering {
    let as_number = |key: Option<&str>| key.and_then(|key| key.parse().ok()).unwrap_or(f64::INFINITY);
    as_number(a).total_cmp(&as_number(b)).then(a.cmp(&b))
}

/// A chart of the groups' sizes, and one of their averages for each number. `groups` has the largest first.
fn group_charts(figures: &Figures, groups: &[KeyedGroup<'_>], number_names: &[&str]) -> Vec<Chart> {
    let mut charts = vec![group_chart("Rows".into(), groups, |group| Some(group.rows as f64))];

    // The column that ranks the top five is the one of most interest, so its chart comes before the other averages.
    let mut order: Vec<usize> = (0..number_names.len()).collect();
    order.sort_by_key(|number| Some(figures.columns.numbers[*number]) != figures.columns.rank_by);
    for number in order {
        let title = format!("Average {}", number_names[number]);
        charts.push(group_chart(title, groups, |group| group.numbers[number].mean()));
    }
    charts.retain(|chart| !chart.bars.is_empty());
    charts.truncate(MAX_CHARTS);
    charts
}

/// A chart of one value for each of the largest groups, with the highest value first.
fn group_chart(mut title: String, groups: &[KeyedGroup<'_>], value_of: impl Fn(&Group) -> Option<f64>) -> Chart {
    let mut bars = Vec::new();
    for group in groups.iter().take(MAX_BARS) {
        if let Some(value) = value_of(group.figures) {
            bars.push(Bar { label: label(group.key), value });
        }
    }
    bars.sort_by(|a, b| b.value.total_cmp(&a.value));
    if groups.len() > MAX_BARS {
        title = format!("{title}, in the {MAX_BARS} largest groups");
    }
    Chart { title, bars }
}

fn groups_table(groups: &[KeyedGroup<'_>], group_by: &str, number_names: &[&str]) -> Block {
    let mut headings = vec!["rows".to_owned()];
    for name in number_names {
        headings.extend([format!("avg {name}"), format!("min {name}"), format!("max {name}")]);
    }
    let mut rows = Vec::new();
    for group in groups {
        let mut row = vec![label(group.key), group.figures.rows.to_string()];
        row.extend(group.figures.numbers.iter().flat_map(avg_min_max));
        rows.push(row);
    }
    Block::Table { columns: label_and_numbers(group_by, &headings), rows }
}

fn largest_groups_table(figures: &Figures, group_by: &str) -> Block {
    let groups = largest_first(figures);
    let rows = groups.iter().take(TOP_ROWS).map(|group| vec![label(group.key), group.figures.rows.to_string()]);
    Block::Table { columns: label_and_numbers(group_by, &["rows"]), rows: rows.collect() }
}

/// The top rows, without the columns that edgehost adds to every table.
fn top_rows_table(top_rows: &[TopRow], schema: &TableSchema) -> Block {
    let mut columns = Vec::new();
    let mut rows = vec![Vec::new(); top_rows.len()];
    for (index, column) in schema.columns.iter().enumerate() {
        if column.name.starts_with('_') || column.name == EVENT_DATE || column.name == INGEST_DATE {
            continue;
        }
        columns.push(TableColumn { name: column.name.clone(), is_number: column.kind.is_number() });
        for (row, top_row) in rows.iter_mut().zip(top_rows) {
            row.push(format_cell(top_row.cells[index].as_deref(), column.kind));
        }
    }
    Block::Table { columns, rows }
}

/// A chart of the top rows. A bar is labelled with the row's first text column, or else with the row's rank.
fn top_rows_chart(top_rows: &[TopRow], rank_by: &str, schema: &TableSchema) -> Chart {
    let label_column =
        schema.columns.iter().position(|column| column.kind == ColumnType::String && !column.name.starts_with('_'));
    let mut bars = Vec::new();
    for (rank, row) in (1..).zip(top_rows) {
        let label = match label_column {
            Some(index) => label(row.cells[index].as_deref()),
            None => format!("No. {rank}"),
        };
        bars.push(Bar { label, value: row.rank.double });
    }
    Chart { title: format!("Highest {rank_by}"), bars }
}

/// The columns of a table whose first column names the row, and whose other columns hold numbers.
fn label_and_numbers(label: &str, numbers: &[impl AsRef<str>]) -> Vec<TableColumn> {
    let mut columns = vec![TableColumn { name: label.to_owned(), is_number: false }];
    columns.extend(numbers.iter().map(|name| TableColumn { name: name.as_ref().to_owned(), is_number: true }));
    columns
}

fn avg_min_max(summary: &Summary) -> [String; 3] {
    [summary.mean(), summary.range.map(|range| range.min), summary.range.map(|range| range.max)].map(format_optional)
}

fn label(key: Option<&str>) -> String {
    key.unwrap_or("(null)").to_owned()
}

fn format_cell(cell: Option<&str>, kind: ColumnType) -> String {
    let Some(cell) = cell else { return String::new() };
    match kind {
        ColumnType::Timestamp => without_zero_fraction(cell),
        ColumnType::Double if cell.len() > MAX_DOUBLE_CHARS => format_optional(cell.parse().ok()),
        ColumnType::Double
        | ColumnType::Long
        | ColumnType::String
        | ColumnType::Boolean
        | ColumnType::Binary
        | ColumnType::Date => cell.to_owned(),
    }
}

/// Writes a whole number as it is, and any other with two decimals or as many as three significant digits need.
///
/// A number that is very large or very small gets an exponent.
pub fn format_number(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 {
        return format!("{value}");
    }
    let exponent = value.abs().log10().floor() as i32;
    if (-6..15).contains(&exponent) {
        let decimals = (2 - exponent).max(2) as usize;
        format!("{value:.decimals$}")
    } else {
        format!("{value:.2e}")
    }
}

fn format_optional(value: Option<f64>) -> String {
    value.map(format_number).unwrap_or_default()
}

fn format_time(micros: i64) -> String {
    without_zero_fraction(&text::time(micros))
}

/// Shortens an RFC 3339 time that falls on a whole second.
fn without_zero_fraction(time: &str) -> String {
    time.replace(".000000Z", "Z")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_keeps_at_least_three_significant_digits() {
        let numbers = [12.0, -1234.567, 0.5, 0.012_345, 0.000_002, 0.000_000_2, 2e15];
        let expected = ["12", "-1234.57", "0.500", "0.0123", "0.00000200", "2.00e-7", "2.00e15"];
        assert_eq!(numbers.map(format_number), expected);
    }

    #[test]
    fn only_a_long_double_is_rounded() {
        assert_eq!(format_cell(Some("1.23456"), ColumnType::Double), "1.23456");
        assert_eq!(format_cell(Some("0.30000000000000004"), ColumnType::Double), "0.300");
        assert_eq!(format_cell(Some("0.30000000000000004"), ColumnType::String), "0.30000000000000004");
    }

    #[test]
    fn keys_that_are_numbers_are_in_numeric_order() {
        let mut keys = [Some("b"), Some("10"), None, Some("9"), Some("a")];
        keys.sort_by(|a, b| compare_keys(*a, *b));
        assert_eq!(keys, [Some("9"), Some("10"), None, Some("a"), Some("b")]);
    }
}
