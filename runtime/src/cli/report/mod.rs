//! `edgehost report`: overall figures, figures per group and the top five rows of a table.
//!
//! [`figures`] sums up the table, [`document`] turns the figures into headings, tables and charts, and [`markdown`] or
//! [`html`] writes those out.

mod document;
mod figures;
mod html;
mod markdown;

use anyhow::Result;

use super::{print, show};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::lake::read::TableSnapshot;
use crate::model::table::{ColumnType, EVENT_TIME, RECEIVED_AT, TableName, TableSchema, WINDOW_START};
use crate::support::clock::Clock;
use crate::support::text::suggestion;
use document::Block;
use figures::{Figures, ReportColumns};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// Markdown
    Md,
    /// One page with charts, which loads nothing else
    Html,
}

#[derive(clap::Args)]
pub struct Args {
    /// bronze/STREAM, silver/STREAM, rejects/STREAM, gold/WINDOW or alerts
    table: String,
    /// The column to group by; by default the table's first key or partition column, if it has one
    #[arg(long, value_name = "COLUMN")]
    by: Option<String>,
    /// The number that ranks the top five; by default the first double
    #[arg(long, value_name = "COLUMN")]
    top: Option<String>,
    #[arg(long, value_enum, default_value_t = Format::Md)]
    format: Format,
}

pub fn run(config: &Config, args: &Args, clock: &Clock) -> Result<()> {
    show::with_table(config, clock, &args.table, async |table, contents| {
        let blocks = match contents {
            None => vec![Block::Text("The table has no rows yet.".into())],
            Some(contents) => {
                let columns = choose_columns(config, args, table, &contents.schema)?;
                let figures = sum_up(&contents, columns).await?;
                document::blocks(&figures, &contents.schema)
            }
        };
        let title = format!("Report on {table}");
        let report = match args.format {
            Format::Md => markdown::render(&title, &blocks),
            Format::Html => html::render(&title, &blocks),
        };
        Ok(print::line(report)?)
    })
}

async fn sum_up(contents: &TableSnapshot, columns: ReportColumns) -> Result<Figures> {
    let mut figures = Figures::new(columns);
    for file in &contents.files {
        for batch in contents.read(file).await? {
            figures.add(&batch?);
        }
    }
    Ok(figures)
}

/// The columns that the report is about: those that the user has named, and defaults for the rest.
fn choose_columns(
    config: &Config,
    args: &Args,
    table: &TableName,
    schema: &TableSchema,
) -> Result<ReportColumns, ConfigError> {
    let all: Vec<usize> = (0..schema.columns.len()).collect();
    let mut numbers = all.clone();
    numbers.retain(|index| {
        let column = &schema.columns[*index];
        column.kind.is_number() && !column.name.starts_with('_')
    });
    let find = |flag: &str, noun: &str, name: &str, candidates: &[usize]| {
        schema.position(name).filter(|index| candidates.contains(index)).ok_or_else(|| {
            let hint = suggestion(name, candidates.iter().map(|index| &schema.columns[*index].name));
            ConfigError::new(format!("{flag}: {table} has no {noun} {name:?}; {hint}"))
        })
    };

    let group_by = match &args.by {
        Some(name) => Some(find("--by", "column", name, &all)?),
        None => default_group_column(config, table, schema).and_then(|name| schema.position(name)),
    };
    let named_top = match &args.top {
        Some(name) => Some(find("--top", "number column", name, &numbers)?),
        None => None,
    };
    // A number that forms the groups is not summed up, unless the user ranks by it too.
    if group_by != named_top {
        numbers.retain(|index| Some(*index) != group_by);
    }
    let first_double = numbers.iter().copied().find(|index| schema.columns[*index].kind == ColumnType::Double);
    let rank_by = named_top.or(first_double).or(numbers.first().copied());
    Ok(ReportColumns { numbers, group_by, rank_by, time: schema.position(time_column(config, table)) })
}

fn default_group_column<'a>(config: &'a Config, table: &TableName, schema: &'a TableSchema) -> Option<&'a str> {
    match table {
        // Silver's first partition column is the date. The stream's own `partition_by` comes after it.
        TableName::Silver(_) => schema.partition_by.get(1).map(String::as_str),
        TableName::Gold(window) => config.windows.get(window)?.by.first().map(String::as_str),
        TableName::Bronze(_) => Some("source"),
        TableName::Rejects(_) => Some("step"),
        TableName::Alerts => Some("rule"),
    }
}

/// The column from which the report says what period the table covers.
fn time_column<'a>(config: &'a Config, table: &TableName) -> &'a str {
    match table {
        TableName::Silver(stream) => {
            let event_time = config.streams.get(stream).and_then(|stream| stream.time.as_ref());
            event_time.map_or(RECEIVED_AT, |name| name.get_ref())
        }
        TableName::Gold(_) => WINDOW_START,
        TableName::Bronze(_) | TableName::Rejects(_) => RECEIVED_AT,
        TableName::Alerts => EVENT_TIME,
    }
}
