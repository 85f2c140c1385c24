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
use arrow::array::{AsArray, BooleanArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Int64Type, TimestampMicrosecondType};
use serde::{Deserialize, Serialize};

use super::route::{RouteRefusals, Serials};
use crate::model::table::{Column, ColumnType, TableName, TableSchema};
use crate::outbox::container::{self, Blob, BlobList};
use crate::outbox::{Rows, parquet};
use crate::sinks::Refusal;
use crate::support::disk::{self, Numbered};
use crate::support::text;

// The columns that are stored after a refused row's own.
const SERIAL: &str = "_serial";
const REASON: &str = "_reason";
const REFUSED_AT: &str = "_refused_at";

/// A longer reason is cut short.
const MAX_REASON_BYTES: usize = 500;

/// The content of the file `state`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RefusedState {
    /// The sink has answered for every row up to this checkpoint, and the refused ones are on disk.
    pub checkpoint: u64,
    /// The first serial number that no row of those checkpoints has.
    pub next_serial: u64,
    pub routes: BTreeMap<TableName, RouteRefusals>,
}

/// Describes one Parquet file within a file of rows. Its rows have the same table and schema.
#[derive(Serialize, Deserialize)]
struct StoredTable {
    table: TableName,
    schema: TableSchema,
    blob: Blob,
}

/// Refused rows of one table, in the order of their serial numbers.
#[derive(Clone)]
pub struct RefusedRows {
    pub table: TableName,
    /// The table's own schema, without the columns of the refusal.
    schema: Arc<TableSchema>,
    /// The table's columns, and then those of the refusal.
    batch: RecordBatch,
}

/// A table's schema with the columns of a refusal. A file of rows is not partitioned.
fn stored_schema(schema: &TableSchema) -> TableSchema {
    let mut columns = schema.columns.clone();
    columns.push(Column::new(SERIAL, ColumnType::Long));
    columns.push(Column::new(REASON, ColumnType::String));
    columns.push(Column::new(REFUSED_AT, ColumnType::Timestamp));
    TableSchema { columns, partition_by: Vec::new(), keys: Vec::new() }
}

impl RefusedRows {
    /// `refusals` has one refusal for each of `rows`. The rows are numbered from `first_serial` on.
    pub fn new(rows: &Rows, refusals: &[Refusal], first_serial: u64, refused_at_micros: i64) -> Result<Self> {
        let count = refusals.len();
        let serials = (first_serial as i64..).take(count);
        let reasons = refusals.iter().map(|refusal| text::clip(&refusal.why, MAX_REASON_BYTES));
        let mut columns = rows.batch.columns().to_vec();
        columns.push(Arc::new(Int64Array::from_iter_values(serials)));
        columns.push(Arc::new(StringArray::from_iter_values(reasons)));
        columns.push(Arc::new(TimestampMicrosecondArray::from_value(refused_at_micros, count).with_timezone("UTC")));
        let batch = RecordBatch::try_new(stored_schema(&rows.schema).arrow(), columns)?;
        Ok(Self { table: rows.table.clone(), schema: rows.schema.clone(), batch })
    }

    pub fn serials(&self) -> impl Iterator<Item = u64> {
        self.batch[SERIAL].as_primitive::<Int64Type>().values().iter().map(|serial| *serial as u64)
    }

    pub fn reason(&self, row: usize) -> &str {
        self.batch[REASON].as_string::<i32>().value(row)
    }

    /// When a row was refused.
    pub fn refused_at_micros(&self, row: usize) -> i64 {
        self.batch[REFUSED_AT].as_primitive::<TimestampMicrosecondType>().value(row)
    }

    pub fn memory_bytes(&self) -> usize {
        self.batch.get_array_memory_size()
    }

    /// Those of the rows that are `wanted`. `None` if there are none.
    pub fn only(&self, wanted: &Serials) -> Result<Option<Self>> {
        let is_wanted: BooleanArray = self.serials().map(|serial| Some(wanted.contains(serial))).collect();
        let batch = filter_record_batch(&self.batch, &is_wanted)?;
        if batch.num_rows() == 0 {
            return Ok(None);
        }
        Ok(Some(Self { batch, ..self.clone() }))
    }

    /// The rows as the sink first got them, except that their stream and external log are not known.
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

/// The folder that holds a folder for each sink.
pub fn root(data_dir: &Path) -> PathBuf {
    data_dir.join("refused")
}

/// One sink's folder of refused rows.
pub struct RefusedFolder {
    /// The files of rows. Each is numbered by the serial number of its first row.
    pub rows: Numbered,
}

impl RefusedFolder {
    pub fn new(data_dir: &Path, sink: &str) -> Self {
        Self { rows: Numbered { dir: root(data_dir).join(sink), extension: "rows" } }
    }

    pub fn state_path(&self) -> PathBuf {
        self.rows.dir.join("state")
    }

    /// A sink that has never had a refused row has no file, and an empty state.
    pub fn read_state(&self) -> Result<RefusedState> {
        match container::read(&self.state_path())? {
            Some((state, _blobs)) => Ok(state),
            None => Ok(RefusedState::default()),
        }
    }

    pub fn write_state(&self, state: &RefusedState) -> Result<()> {
        disk::create_dirs(&self.rows.dir)?;
        container::write(&self.state_path(), state, &[])?;
        Ok(())
    }

    /// Writes a file of rows, and returns its size in bytes.
    pub fn write_rows(&self, first_serial: u64, batches: &[RefusedRows]) -> Result<u64> {
        let mut by_table = BTreeMap::<&TableName, Vec<&RefusedRows>>::new();
        for rows in batches {
            by_table.entry(&rows.table).or_default().push(rows);
        }
        let mut stored_tables = Vec::new();
        let mut blobs = BlobList::default();
        for (table, table_batches) in by_table {
            // A reload can change a table's schema between two batches.
            for same_schema in table_batches.chunk_by(|earlier, later| earlier.schema == later.schema) {
                let schema = TableSchema::clone(&same_schema[0].schema);
                let mut writer = parquet::FileWriter::new(&stored_schema(&schema))?;
                writer.write_group(same_schema.iter().map(|rows| Ok(rows.batch.clone())))?;
                let blob = blobs.add(writer.finish()?.bytes);
                stored_tables.push(StoredTable { table: table.clone(), schema, blob });
            }
        }
        disk::create_dirs(&self.rows.dir)?;
        Ok(container::write(&self.rows.path(first_serial), &stored_tables, &blobs.parts)?)
    }

    /// Reads a file of rows. A file that is gone has no rows.
    pub fn read_rows(&self, first_serial: u64) -> Result<Vec<RefusedRows>> {
        let Some((stored_tables, blobs)) = container::read::<Vec<StoredTable>>(&self.rows.path(first_serial))? else {
            return Ok(Vec::new());
        };
        let mut batches = Vec::new();
        for StoredTable { table, schema, blob } in stored_tables {
            let schema = Arc::new(schema);
            for batch in parquet::read(blobs.read(blob)?, &stored_schema(&schema), &[])? {
                batches.push(RefusedRows { table: table.clone(), schema: schema.clone(), batch: batch? });
            }
        }
        Ok(batches)
    }

    /// Moves a damaged file out of the way. Returns its new path.
    pub fn set_aside(&self, path: &Path) -> Result<PathBuf> {
        let aside = path.with_added_extension("damaged");
        std::fs::rename(path, &aside)?;
        Ok(aside)
    }
}
