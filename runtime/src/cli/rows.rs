//! Prints a table's rows, for `show` and `tail`.

use std::borrow::Cow;
use std::io::{BufWriter, IsTerminal, Write};

use anyhow::Result;
use arrow::array::{Array, RecordBatch};
use arrow::datatypes::SchemaRef;

use super::print;
use crate::model::render;
use crate::model::table::ColumnType;
use crate::support::text;

/// In the table format, a longer cell is cut short.
const MAX_CELL_BYTES: usize = 120;
/// Columns are lined up over this many rows at a time.
const PAGE_ROWS: usize = 1000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    /// One object a line
    Json,
    Csv,
}

/// Writes rows to stdout. The last of them appear only after [`Printer::flush`].
pub struct Printer {
    format: Format,
    /// The columns of the last row that was printed.
    schema: Option<SchemaRef>,
    /// In the table format, the rows that wait to be lined up.
    page: Vec<Vec<String>>,
    /// In the table format, the width of each column so far. Widths only grow, so a page lines up with those before it.
    widths: Vec<usize>,
    out: BufWriter<std::io::Stdout>,
    /// CSV has no escapes for control characters, so they are spelt out only if stdout is a terminal.
    is_terminal: bool,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        let out = std::io::stdout();
        let is_terminal = out.is_terminal();
        Self { format, schema: None, page: Vec::new(), widths: Vec::new(), out: BufWriter::new(out), is_terminal }
    }

    /// Prints one row of a batch. A header comes before the first row, and again when the columns change.
    pub fn row(&mut self, batch: &RecordBatch, row: usize) -> Result<()> {
        if self.schema.as_ref() != Some(batch.schema_ref()) {
            self.header(batch.schema_ref())?;
        }
        let columns = batch.columns().iter();
        match self.format {
            Format::Json => self.json_line(batch, row)?,
            Format::Csv => self.csv_line(columns.map(|column| csv_cell(column, row)))?,
            Format::Table => self.page.push(columns.map(|column| table_cell(column, row)).collect()),
        }
        if self.page.len() >= PAGE_ROWS {
            self.flush()?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        print::table_with_widths("", self.page.drain(..), &mut self.widths)?;
        Ok(self.out.flush()?)
    }

    fn header(&mut self, schema: &SchemaRef) -> Result<()> {
        self.flush()?;
        self.schema = Some(schema.clone());
        self.widths.clear();
        let names = schema.fields().iter().map(|field| field.name().clone());
        match self.format {
            Format::Json => {}
            Format::Csv => self.csv_line(names.map(|name| escape_formula(name.into())))?,
            Format::Table => self.page.push(names.collect()),
        }
        Ok(())
    }

    fn json_line(&mut self, batch: &RecordBatch, row: usize) -> Result<()> {
        let mut json = Vec::new();
        render::json_row(batch, row, &mut json);
        json.push(b'\n');
        let line = print::escape_controls(str::from_utf8(&json)?);
        Ok(self.out.write_all(line.as_bytes())?)
    }

    fn csv_line(&mut self, cells: impl Iterator<Item = String>) -> Result<()> {
        let mut line = csv::Writer::from_writer(Vec::new());
        line.write_record(cells.map(|cell| if self.is_terminal { text::printable(&cell) } else { cell }))?;
        Ok(self.out.write_all(&line.into_inner()?)?)
    }
}

fn table_cell(column: &dyn Array, row: usize) -> String {
    let cell = render::cell(column, row).unwrap_or_default();
    text::clip(&cell, MAX_CELL_BYTES).into_owned()
}

fn csv_cell(column: &dyn Array, row: usize) -> String {
    let cell = render::cell(column, row).unwrap_or_default();
    match ColumnType::of(column.data_type()) {
        Some(ColumnType::String | ColumnType::Binary) => escape_formula(cell),
        // A sender does not choose the text of these values, and a negative number must stay a number.
        Some(
            ColumnType::Long | ColumnType::Double | ColumnType::Boolean | ColumnType::Timestamp | ColumnType::Date,
        )
        | None => cell.into_owned(),
    }
}

/// Puts an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run.
fn escape_formula(text: Cow<'_, str>) -> String {
    if text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{text}")
    } else {
        text.into_owned()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, StringArray};

    use super::*;

    #[test]
    fn text_in_csv_is_never_a_formula() {
        let texts = StringArray::from(vec![Some("=1+1"), Some(" @x"), Some("\tx"), Some("a=b"), None]);
        let cells: Vec<String> = (0..texts.len()).map(|row| csv_cell(&texts, row)).collect();
        assert_eq!(cells, ["'=1+1", "' @x", "'\tx", "a=b", ""]);
    }

    #[test]
    fn a_negative_number_in_csv_stays_a_number() {
        assert_eq!(csv_cell(&Int64Array::from(vec![-5]), 0), "-5");
    }
}
