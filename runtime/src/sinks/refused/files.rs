//! The files of one sink's refused rows. Both kinds have the layout of the outbox's files.
//!
//! ```text
//! refused/SINK/N.rows   Parquet, of the rows from serial number N on; never changed
//! refused/SINK/state    which of those rows still count, and what is to become of each
//! ```
//!
//! Replacing `state` is the one atomic step. A file of rows that it does not reach never happened.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Int64Type, TimestampMicrosecondType};
use serde::{Deserialize, Serialize};

use super::ledger::{Ledger, Serials};
use crate::model::now_micros;
use crate::model::table::{Column, ColumnType, TableName, TableSchema};
use crate::outbox::container::{self, Blob, BlobList};
use crate::outbox::{Rows, parquet};
use crate::sinks::Refusal;
use crate::support::disk::{self, Numbered};
use crate::support::text;

const SERIAL: &str = "_serial";
const REASON: &str = "_reason";
const REFUSED_AT: &str = "_refused_at";
const REASON_BYTES: usize = 500;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    /// The sink has answered for every row up to this checkpoint, and the refused ones are on disk.
    pub checkpoint: u64,
    /// The first serial number that no row of those checkpoints has.
    pub next_serial: u64,
    pub routes: BTreeMap<TableName, Ledger>,
}

/// A Parquet file within a file of rows.
#[derive(Serialize, Deserialize)]
struct Part {
    table: TableName,
    schema: TableSchema,
    blob: Blob,
}

/// Refused rows of one table, in the order of their serial numbers.
#[derive(Clone)]
pub struct RefusedRows {
    pub table: TableName,
    /// The table's own.
    schema: Arc<TableSchema>,
    /// The table's columns, and then those of the refusal.
    batch: RecordBatch,
}

/// A table's schema with the columns of a refusal. A file of rows is not partitioned.
fn stored_schema(schema: &TableSchema) -> TableSchema {
    let added = [(SERIAL, ColumnType::Long), (REASON, ColumnType::String), (REFUSED_AT, ColumnType::Timestamp)];
    let columns = schema.columns.iter().cloned().chain(added.map(|(name, kind)| Column::new(name, kind)));
    TableSchema { columns: columns.collect(), partition_by: Vec::new(), keys: Vec::new() }
}

impl RefusedRows {
    /// There is one refusal for each of `rows`.
    pub fn new(rows: &Rows, refusals: &[Refusal], first_serial: u64) -> Result<Self> {
        let count = refusals.len();
        let added: [ArrayRef; 3] = [
            Arc::new(Int64Array::from_iter_values((first_serial as i64..).take(count))),
            Arc::new(StringArray::from_iter_values(refusals.iter().map(|it| text::clip(&it.why, REASON_BYTES)))),
            Arc::new(TimestampMicrosecondArray::from_value(now_micros(), count).with_timezone("UTC")),
        ];
        let columns = rows.batch.columns().iter().cloned().chain(added).collect();
        let batch = RecordBatch::try_new(stored_schema(&rows.schema).arrow(), columns)?;
        Ok(Self { table: rows.table.clone(), schema: rows.schema.clone(), batch })
    }

    pub fn serials(&self) -> impl Iterator<Item = u64> {
        self.batch[SERIAL].as_primitive::<Int64Type>().values().iter().map(|serial| *serial as u64)
    }

    pub fn reason(&self, row: usize) -> &str {
        self.batch[REASON].as_string::<i32>().value(row)
    }

    /// In microseconds.
    pub fn refused_at(&self, row: usize) -> i64 {
        self.batch[REFUSED_AT].as_primitive::<TimestampMicrosecondType>().value(row)
    }

    pub fn memory_bytes(&self) -> usize {
        self.batch.get_array_memory_size()
    }

    /// `None` if it has none of the `wanted` rows.
    pub fn only(&self, wanted: &Serials) -> Result<Option<Self>> {
        let is_wanted: BooleanArray = self.serials().map(|serial| Some(wanted.contains(serial))).collect();
        let batch = filter_record_batch(&self.batch, &is_wanted)?;
        Ok((batch.num_rows() > 0).then(|| Self { batch, ..self.clone() }))
    }

    /// As the sink first got them, but for their stream and partition.
    pub fn rows(&self) -> Result<Rows> {
        let own_columns = self.batch.columns()[..self.schema.columns.len()].to_vec();
        let batch = RecordBatch::try_new(self.schema.arrow(), own_columns)?;
        Ok(Rows {
            table: self.table.clone(),
            stream: "".into(),
            external_log: None,
            schema: self.schema.clone(),
            batch,
        })
    }
}

pub fn root(data_dir: &Path) -> PathBuf {
    data_dir.join("refused")
}

pub struct Folder {
    pub rows: Numbered,
}

impl Folder {
    pub fn new(data_dir: &Path, sink: &str) -> Self {
        Self { rows: Numbered { dir: root(data_dir).join(sink), extension: "rows" } }
    }

    pub fn state_path(&self) -> PathBuf {
        self.rows.dir.join("state")
    }

    pub fn read_state(&self) -> Result<State> {
        Ok(container::read(&self.state_path())?.map(|(state, _)| state).unwrap_or_default())
    }

    pub fn write_state(&self, state: &State) -> Result<()> {
        disk::create_dirs(&self.rows.dir)?;
        container::write(&self.state_path(), state, &[])?;
        Ok(())
    }

    /// Returns the size of the file.
    pub fn write_rows(&self, first_serial: u64, all: &[RefusedRows]) -> Result<u64> {
        let mut by_table = BTreeMap::<&TableName, Vec<&RefusedRows>>::new();
        for rows in all {
            by_table.entry(&rows.table).or_default().push(rows);
        }
        let mut parts = Vec::new();
        let mut blobs = BlobList::default();
        for alike in by_table.values().flat_map(|of_table| of_table.chunk_by(|a, b| a.schema == b.schema)) {
            let RefusedRows { table, schema, .. } = alike[0];
            let mut writer = parquet::FileWriter::new(&stored_schema(schema))?;
            writer.write_group(alike.iter().map(|rows| Ok(rows.batch.clone())))?;
            let blob = blobs.add(writer.finish()?.bytes);
            parts.push(Part { table: table.clone(), schema: (**schema).clone(), blob });
        }
        disk::create_dirs(&self.rows.dir)?;
        Ok(container::write(&self.rows.path(first_serial), &parts, &blobs.parts)?)
    }

    /// A file that is gone has no rows.
    pub fn read_rows(&self, first_serial: u64) -> Result<Vec<RefusedRows>> {
        let mut all = Vec::new();
        let Some((parts, blobs)) = container::read::<Vec<Part>>(&self.rows.path(first_serial))? else { return Ok(all) };
        for Part { table, schema, blob } in parts {
            let schema = Arc::new(schema);
            for batch in parquet::read(blobs.read(blob)?, &stored_schema(&schema), &[])? {
                all.push(RefusedRows { table: table.clone(), schema: schema.clone(), batch: batch? });
            }
        }
        Ok(all)
    }

    /// Moves a damaged file out of the way. Returns where it is now.
    pub fn set_aside(&self, path: &Path) -> Result<PathBuf> {
        let aside = path.with_added_extension("damaged");
        std::fs::rename(path, &aside)?;
        Ok(aside)
    }
}
