//! `edgehost show`

use std::borrow::Cow;
use std::io::{BufWriter, Write};

use anyhow::{Result, anyhow};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Int64Type, TimestampMicrosecondType};

use super::print;
use crate::config::{Config, ConfigError, find_table};
use crate::lake::Lake;
use crate::lake::read::Contents;
use crate::model::table::{RECEIVED_AT, SEQ};
use crate::model::text;

const CELL_BYTES: usize = 120;
/// With `--limit 0`, columns are lined up over this many rows at a time.
const PAGE_ROWS: usize = 1000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    /// One object a line
    Json,
    Csv,
}

#[derive(clap::Args)]
pub struct Args {
    /// bronze/STREAM, silver/STREAM, rejects/STREAM or alerts
    table: String,
    /// How many of the newest rows; 0 is all
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
}

struct Printer {
    format: Format,
    header: Vec<String>,
    page: Vec<Vec<String>>,
    out: BufWriter<std::io::Stdout>,
}

/// A spreadsheet would run text that starts like a formula.
fn inert(text: Cow<'_, str>) -> String {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}") } else { text.into_owned() }
}

impl Printer {
    fn csv(&mut self, cells: impl Iterator<Item = String>) -> Result<()> {
        let mut line = csv::Writer::from_writer(Vec::new());
        line.write_record(cells)?;
        Ok(self.out.write_all(&line.into_inner()?)?)
    }

    fn row(&mut self, batch: &RecordBatch, row: usize) -> Result<()> {
        let cells =
            batch.columns().iter().map(|column| (column.data_type(), text::cell(column, row).unwrap_or_default()));
        match self.format {
            Format::Json => {
                let mut json = Vec::new();
                text::json_row(batch, row, &mut json);
                json.push(b'\n');
                self.out.write_all(&json)?;
            }
            Format::Csv => self.csv(cells.map(|(kind, cell)| {
                if matches!(kind, DataType::Utf8 | DataType::Binary) { inert(cell) } else { cell.into() }
            }))?,
            Format::Table => self.page.push(cells.map(|(_, cell)| text::clip(&cell, CELL_BYTES).into()).collect()),
        }
        if self.page.len() >= PAGE_ROWS { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if !self.page.is_empty() {
            print::table("", std::iter::once(self.header.clone()).chain(self.page.drain(..)))?;
        }
        Ok(self.out.flush()?)
    }
}

/// When a row came, and its number.
fn arrival(batch: &RecordBatch, row: usize) -> Option<(i64, i64)> {
    let times = batch
        .column_by_name(RECEIVED_AT)
        .or(batch.column_by_name("raised_at"))?
        .as_primitive_opt::<TimestampMicrosecondType>()?;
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

pub fn run(config: &Config, args: &Args) -> Result<()> {
    let (lake, known) = (Lake::open(&config.lake)?, find_table(&config.streams, &args.table));
    // The lake may hold tables of streams that this config lacks.
    let name = known.clone().or_else(|why| args.table.parse().map_err(|_| ConfigError(why)))?;
    let shown = super::runtime()?.block_on(async {
        let Some(contents) = Contents::list(&lake, &name).await?.filter(|contents| !contents.files.is_empty()) else {
            known.map_err(ConfigError)?;
            eprintln!("{name} in {} has no rows yet", lake.name());
            return Ok(());
        };
        let header: Vec<String> = contents.schema.columns.iter().map(|column| column.name.clone()).collect();
        let mut printer = Printer {
            format: args.format,
            header: header.clone(),
            page: Vec::new(),
            out: BufWriter::new(std::io::stdout()),
        };
        if args.format == Format::Csv {
            printer.csv(header.into_iter().map(|name| inert(name.into())))?;
        }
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
    });
    shown.map_err(|error| match error.is::<ConfigError>() || error.is::<std::io::Error>() {
        true => error,
        false => anyhow!("cannot read {name} in {}: {}", lake.name(), lake.describe(&error)),
    })
}
