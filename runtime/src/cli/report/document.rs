//! What a report says, in either format. Nothing here is escaped yet.

use std::cmp::Reverse;

use super::figures::{Figures, GROUPS, Group, Summary};
use crate::model::table::{ColumnType, EVENT_DATE, INGEST_DATE, TableSchema};
use crate::support::text;

const GROUPS_SHOWN: usize = 50;
const BARS: usize = 15;
/// In characters. A longer one is the result of arithmetic, and is rounded.
const LONGEST_DOUBLE: usize = 15;
const CHARTS: usize = 8;

pub enum Block {
    Heading(String),
    Text(String),
    /// Each column's name, and whether it holds numbers.
    Table(Vec<(String, bool)>, Vec<Vec<String>>),
    Charts(Vec<Chart>),
}

pub struct Chart {
    pub title: String,
    pub bars: Vec<(String, f64)>,
}

/// Two decimals, or as many as three significant digits need.
pub fn figure(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 {
        return format!("{value}");
    }
    match 2 - value.abs().log10().floor() as i32 {
        decimals @ -12..=8 => format!("{value:.*}", decimals.max(2) as usize),
        _ => format!("{value:.2e}"),
    }
}

fn optional(value: Option<f64>) -> String {
    value.map(figure).unwrap_or_default()
}

fn time(text: &str) -> String {
    text.replace(".000000Z", "Z")
}

fn label(key: &Option<String>) -> String {
    key.clone().unwrap_or_else(|| "(null)".into())
}

fn header<'a>(first: &str, numbers: impl IntoIterator<Item = &'a str>) -> Vec<(String, bool)> {
    std::iter::once((first.to_owned(), false)).chain(numbers.into_iter().map(|name| (name.to_owned(), true))).collect()
}

fn spread(summary: &Summary) -> [String; 3] {
    [summary.mean(), summary.range.map(|it| it.0), summary.range.map(|it| it.1)].map(optional)
}

fn overall(figures: &Figures, names: &[&str]) -> Vec<Block> {
    let span = figures
        .times
        .map(|(first, last)| format!(", from {} to {}", time(&text::time(first)), time(&text::time(last))));
    let mut blocks = vec![
        Block::Heading("Overall".into()),
        Block::Text(format!("{} rows{}.", figures.all.rows, span.unwrap_or_default())),
    ];
    let rows = names.iter().zip(&figures.all.numbers).map(|(name, it)| {
        let rest = [it.stddev(), it.range.map(|_| it.sum)].map(optional);
        [name.to_string(), it.count.to_string()].into_iter().chain(spread(it)).chain(rest).collect()
    });
    if !names.is_empty() {
        blocks.push(Block::Table(header("column", ["values", "avg", "min", "max", "stddev", "sum"]), rows.collect()));
    }
    blocks
}

fn per_group(figures: &Figures, by: &str, names: &[&str]) -> Vec<Block> {
    let mut groups: Vec<(&Option<String>, &Group)> = figures.groups.iter().collect();
    groups.sort_by_key(|(_, group)| Reverse(group.rows));
    let mut blocks = vec![Block::Heading(format!("By {by}"))];
    if groups.len() > GROUPS_SHOWN {
        let of = if groups.len() < GROUPS { groups.len().to_string() } else { format!("the first {GROUPS}") };
        groups.truncate(GROUPS_SHOWN);
        let others = figures.all.rows - groups.iter().map(|(_, group)| group.rows).sum::<u64>();
        blocks.push(Block::Text(format!("The {GROUPS_SHOWN} largest of {of} groups. The others have {others} rows.")));
    }

    let chart = |title: String, value: &dyn Fn(&Group) -> Option<f64>| {
        let mut bars: Vec<_> =
            groups.iter().take(BARS).filter_map(|(key, group)| Some((label(key), value(group)?))).collect();
        bars.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        Chart {
            title: if groups.len() > BARS { format!("{title}, in the {BARS} largest groups") } else { title },
            bars,
        }
    };
    // The column that ranks the top five is the one of most interest.
    let mut order: Vec<usize> = (0..names.len()).collect();
    order.sort_by_key(|at| Some(figures.choice.numbers[*at]) != figures.choice.top);
    let averages = order.iter().map(|at| chart(format!("Average {}", names[*at]), &|group| group.numbers[*at].mean()));
    let charts = std::iter::once(chart("Rows".into(), &|group| Some(group.rows as f64))).chain(averages);
    blocks.push(Block::Charts(charts.filter(|chart| !chart.bars.is_empty()).take(CHARTS).collect()));

    groups.sort_by(|(a, _), (b, _)| {
        let number = |key: &Option<String>| key.as_ref().and_then(|it| it.parse::<f64>().ok()).unwrap_or(f64::INFINITY);
        number(a).total_cmp(&number(b)).then(a.cmp(b))
    });
    let columns: Vec<String> =
        names.iter().flat_map(|name| ["avg", "min", "max"].map(|it| format!("{it} {name}"))).collect();
    let rows = groups.iter().map(|(key, group)| {
        [label(key), group.rows.to_string()].into_iter().chain(group.numbers.iter().flat_map(spread)).collect()
    });
    blocks
        .push(Block::Table(header(by, ["rows"].into_iter().chain(columns.iter().map(String::as_str))), rows.collect()));
    blocks
}

/// The rows with the highest values or, in a table with no numbers, the largest groups.
fn top_five(figures: &Figures, schema: &TableSchema) -> Vec<Block> {
    match (figures.choice.top, figures.choice.by) {
        (Some(top), _) => {
            let is_own = |name: &str| !name.starts_with('_') && ![EVENT_DATE, INGEST_DATE].contains(&name);
            let shown: Vec<_> = schema.columns.iter().enumerate().filter(|(_, column)| is_own(&column.name)).collect();
            let header =
                shown.iter().map(|(_, it)| (it.name.clone(), matches!(it.kind, ColumnType::Long | ColumnType::Double)));
            let rows = figures.top.iter().map(|(_, cells)| {
                shown
                    .iter()
                    .map(|(at, column)| match (&cells[*at], column.kind) {
                        (Some(cell), ColumnType::Timestamp) => time(cell),
                        (Some(cell), ColumnType::Double) if cell.len() > LONGEST_DOUBLE => optional(cell.parse().ok()),
                        (cell, _) => cell.clone().unwrap_or_default(),
                    })
                    .collect()
            });
            vec![
                Block::Heading(format!("Top five by {}", schema.columns[top].name)),
                Block::Table(header.collect(), rows.collect()),
            ]
        }
        (None, Some(by)) => {
            let mut groups: Vec<_> = figures.groups.iter().collect();
            groups.sort_by_key(|(_, group)| Reverse(group.rows));
            let rows = groups.iter().take(5).map(|(key, group)| vec![label(key), group.rows.to_string()]);
            vec![
                Block::Heading("Top five by rows".into()),
                Block::Table(header(&schema.columns[by].name, ["rows"]), rows.collect()),
            ]
        }
        (None, None) => Vec::new(),
    }
}

/// With no groups to compare, the top five are what there is to draw.
fn chart_of_top(figures: &Figures, schema: &TableSchema) -> Option<Block> {
    let top = figures.choice.top.filter(|_| figures.choice.by.is_none() && !figures.top.is_empty())?;
    let first_text = schema.columns.iter().position(|it| it.kind == ColumnType::String && !it.name.starts_with('_'));
    let bars = figures.top.iter().zip(1..).map(|(((value, _), cells), place)| {
        (first_text.map_or(format!("No. {place}"), |at| label(&cells[at])), *value)
    });
    Some(Block::Charts(vec![Chart { title: format!("Highest {}", schema.columns[top].name), bars: bars.collect() }]))
}

pub fn blocks(figures: &Figures, schema: &TableSchema) -> Vec<Block> {
    let names: Vec<&str> = figures.choice.numbers.iter().map(|at| schema.columns[*at].name.as_str()).collect();
    let groups = figures.choice.by.map(|by| per_group(figures, &schema.columns[by].name, &names)).unwrap_or_default();
    overall(figures, &names)
        .into_iter()
        .chain(groups)
        .chain(top_five(figures, schema))
        .chain(chart_of_top(figures, schema))
        .collect()
}
