//! `edgehost show`

use anyhow::{Result, anyhow};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Int64Type, TimestampMicrosecondType};

use super::rows::{Format, Printer};
use crate::config::{Config, ConfigError, find_table};
use crate::lake::Lake;
use crate::lake::read::Contents;
use crate::model::table::{RECEIVED_AT, SEQ, TableName, WINDOW_END};

#[derive(clap::Args)]
pub struct Args {
    /// bronze/STREAM, silver/STREAM, rejects/STREAM, gold/WINDOW or alerts
    table: String,
    /// How many of the newest rows; 0 is all
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
}

/// When a row came or its window ended, and its number.
fn arrival(batch: &RecordBatch, row: usize) -> Option<(i64, i64)> {
    let times = [RECEIVED_AT, "raised_at", WINDOW_END]
        .into_iter()
        .find_map(|name| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>())?;
    Some((times.value(row), batch.column_by_name(SEQ)?.as_primitive_opt::<Int64Type>()?.value(row)))
}

/// The newest rows, oldest first. It reads whole commits from the last back, until it has enough.
async fn newest(contents: &Contents, limit: usize) -> Result<Vec<(RecordBatch, usize)>> {
    let mut rows: Vec<(RecordBatch, usize)> = Vec::new();
    for commit in contents.files.chunk_by(|a, b| a.written_at == b.written_at).rev() {
        for file in commit {
            for batch in contents.read(file).await? {
                let batch = batch?;
                rows.extend((batch.num_rows().saturating_sub(limit)..batch.num_rows()).map(|row| (batch.clone(), row)));
            }
            rows.sort_by_cached_key(|(batch, row)| arrival(batch, *row));
            rows.drain(..rows.len().saturating_sub(limit));
        }
        if rows.len() >= limit {
            break;
        }
    }
    Ok(rows)
}

/// Works on a table of the lake, which has no contents until it has rows.
pub fn with_table(
    config: &Config,
    table: &str,
    work: impl AsyncFnOnce(&TableName, Option<Contents>) -> Result<()>,
) -> Result<()> {
    let (lake, known) = (Lake::open(&config.lake)?, find_table(&config.streams, &config.windows, table));
    // The lake may hold tables of streams that this config lacks.
    let name = known.clone().or_else(|why| table.parse().map_err(|_| ConfigError(why)))?;
    let done = super::runtime()?.block_on(async {
        let contents = Contents::list(&lake, &name).await?.filter(|contents| !contents.files.is_empty());
        if contents.is_none() {
            known.map_err(ConfigError)?;
            eprintln!("{name} in {} has no rows yet", lake.name());
        }
        work(&name, contents).await
    });
    done.map_err(|error| match error.is::<ConfigError>() || error.is::<std::io::Error>() {
        true => error,
        false => anyhow!("cannot read {name} in {}: {}", lake.name(), lake.describe(&error)),
    })
}

pub fn run(config: &Config, args: &Args) -> Result<()> {
    with_table(config, &args.table, async |_, contents| {
        let (Some(contents), mut printer) = (contents, Printer::new(args.format)) else { return Ok(()) };
        if args.limit > 0 {
            newest(&contents, args.limit).await?.iter().try_for_each(|(batch, row)| printer.row(batch, *row))?;
            return printer.flush();
        }
        for file in &contents.files {
            for batch in contents.read(file).await? {
                let batch = batch?;
                (0..batch.num_rows()).try_for_each(|row| printer.row(&batch, row))?;
            }
        }
        printer.flush()
    })
}
