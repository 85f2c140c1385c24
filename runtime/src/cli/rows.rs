//! Prints a table's rows, for `show` and `tail`.

use std::borrow::Cow;
use std::io::{BufWriter, IsTerminal, Write};

use anyhow::Result;
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};

use super::print;
use crate::model::render;
use crate::support::text;

const CELL_BYTES: usize = 120;
/// Columns are lined up over this many rows at a time.
const PAGE_ROWS: usize = 1000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    /// One object a line
    Json,
    Csv,
}

pub struct Printer {
    format: Format,
    schema: Option<SchemaRef>,
    page: Vec<Vec<String>>,
    /// Of the table's columns so far. They only grow, so pages line up with those before.
    widths: Vec<usize>,
    out: BufWriter<std::io::Stdout>,
    /// CSV has no escapes, so only there are control characters spelt out.
    is_terminal: bool,
}

/// A spreadsheet would run text that starts like a formula.
fn inert(text: Cow<'_, str>) -> String {
    if text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{text}")
    } else {
        text.into_owned()
    }
}

impl Printer {
    pub fn new(format: Format) -> Self {
        let out = std::io::stdout();
        let is_terminal = out.is_terminal();
        Self { format, schema: None, page: Vec::new(), widths: Vec::new(), out: BufWriter::new(out), is_terminal }
    }

    fn csv(&mut self, cells: impl Iterator<Item = String>) -> Result<()> {
        let mut line = csv::Writer::from_writer(Vec::new());
        line.write_record(cells.map(|cell| if self.is_terminal { text::printable(&cell) } else { cell }))?;
        Ok(self.out.write_all(&line.into_inner()?)?)
    }

    /// The header comes before the first row, and again when the columns change.
    fn header(&mut self, schema: &SchemaRef) -> Result<()> {
        self.flush()?;
        (self.schema, self.widths) = (Some(schema.clone()), Vec::new());
        let names = schema.fields().iter().map(|field| field.name().clone());
        match self.format {
            Format::Json => {}
            Format::Csv => self.csv(names.map(|name| inert(name.into())))?,
            Format::Table => self.page.push(names.collect()),
        }
        Ok(())
    }

    pub fn row(&mut self, batch: &RecordBatch, row: usize) -> Result<()> {
        if self.schema.as_ref() != Some(batch.schema_ref()) {
            self.header(batch.schema_ref())?;
        }
        let cells =
            batch.columns().iter().map(|column| (column.data_type(), render::cell(column, row).unwrap_or_default()));
        match self.format {
            Format::Json => {
                let mut json = Vec::new();
                render::json_row(batch, row, &mut json);
                json.push(b'\n');
                self.out.write_all(print::shown(str::from_utf8(&json)?).as_bytes())?;
            }
            Format::Csv => self.csv(cells.map(|(kind, cell)| {
                if matches!(kind, DataType::Utf8 | DataType::Binary) { inert(cell) } else { cell.into() }
            }))?,
            Format::Table => self.page.push(cells.map(|(_, cell)| text::clip(&cell, CELL_BYTES).into()).collect()),
        }
        if self.page.len() >= PAGE_ROWS { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        print::table_at_least("", self.page.drain(..), &mut self.widths)?;
        Ok(self.out.flush()?)
    }
}
