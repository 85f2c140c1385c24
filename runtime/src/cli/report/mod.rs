//! `edgehost report`: overall figures, figures per group and the top five rows of a table.

mod document;
mod figures;
mod html;
mod markdown;

use anyhow::Result;

use super::{print, show};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::model::table::{Column, ColumnType, RECEIVED_AT, TableName, TableSchema, WINDOW_START};
use crate::support::text::suggestion;
use figures::{Choice, Figures};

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

fn choose(config: &Config, args: &Args, table: &TableName, schema: &TableSchema) -> Result<Choice, ConfigError> {
    let (default_by, time) = match table {
        TableName::Silver(stream) => {
            let time = config.streams.get(stream).and_then(|it| it.time.as_ref());
            (schema.partition_by.get(1).map(String::as_str), time.map_or(RECEIVED_AT, |it| it.get_ref()))
        }
        TableName::Gold(window) => {
            (config.windows.get(window).and_then(|it| it.by.first()).map(String::as_str), WINDOW_START)
        }
        TableName::Bronze(_) => (Some("source"), RECEIVED_AT),
        TableName::Rejects(_) => (Some("step"), RECEIVED_AT),
        TableName::Alerts => (Some("rule"), "event_time"),
    };
    let all: Vec<usize> = (0..schema.columns.len()).collect();
    let is_number = |Column { name, kind }: &Column| {
        matches!(kind, ColumnType::Long | ColumnType::Double) && !name.starts_with('_')
    };
    let mut numbers: Vec<usize> = all.iter().copied().filter(|at| is_number(&schema.columns[*at])).collect();
    let find = |flag: &str, noun: &str, name: &str, among: &[usize]| {
        schema.position(name).filter(|at| among.contains(at)).ok_or_else(|| {
            let hint = suggestion(name, among.iter().map(|at| &schema.columns[*at].name));
            ConfigError(format!("{flag}: {table} has no {noun} {name:?}; {hint}"))
        })
    };
    let by = args.by.as_ref().map(|name| find("--by", "column", name, &all)).transpose()?;
    let by = by.or_else(|| schema.position(default_by?));
    let top = args.top.as_ref().map(|name| find("--top", "number column", name, &numbers)).transpose()?;
    numbers.retain(|at| Some(*at) != by || Some(*at) == top);
    let first_double = numbers.iter().find(|at| schema.columns[**at].kind == ColumnType::Double);
    Ok(Choice { top: top.or(first_double.or(numbers.first()).copied()), by, numbers, time: schema.position(time) })
}

pub fn run(config: &Config, args: &Args) -> Result<()> {
    show::with_table(config, &args.table, async |table, contents| {
        let blocks = match contents {
            None => vec![document::Block::Text("The table has no rows yet.".into())],
            Some(contents) => {
                let mut figures = Figures::new(choose(config, args, table, &contents.schema)?);
                for file in &contents.files {
                    for batch in contents.read(file).await? {
                        figures.add(&batch?);
                    }
                }
                document::blocks(&figures, &contents.schema)
            }
        };
        let title = format!("Report on {table}");
        Ok(print::line(match args.format {
            Format::Md => markdown::render(&title, &blocks),
            Format::Html => html::render(&title, &blocks),
        })?)
    })
}
