//! Turns rows into one Parquet file for each table and partition, in bounded memory.
//!
//! An open Parquet writer is costly and there may be hundreds of partitions. So rows wait as Arrow
//! batches, and are compressed a table at a time when too many wait.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::{DataType, Date32Type, Int64Type};

use super::container::BlobList;
use super::parquet::{FileWriter, FinishedFile, stored_columns};
use super::{DataFile, Part};
use crate::model::limits::{BATCH_ROWS, MIB, PARTITIONS_PER_CHECKPOINT};
use crate::model::table::{SEQ, TableDef, TableName, TableSchema};
use crate::model::{LogId, render};

const WAITING_BYTES: usize = 8 * MIB;
const COMPRESSED_BYTES: usize = 10 * MIB;
/// What a column costs besides its buffers; it matters for batches of a few rows.
const COLUMN_OVERHEAD_BYTES: usize = 200;

/// Rows that a stream or a window made for a table, in the order of their `_seq`.
#[derive(Clone)]
pub struct Rows {
    pub table: TableName,
    pub stream: Arc<str>,
    /// The external log that they were made from, if they were.
    pub external_log: Option<LogId>,
    pub schema: Arc<TableSchema>,
    pub batch: RecordBatch,
}

impl Rows {
    /// Rows that were made from the journal's own log.
    pub fn new(stream: &Arc<str>, table: &TableDef, batch: RecordBatch) -> Self {
        Self {
            table: table.name.clone(),
            stream: stream.clone(),
            external_log: None,
            schema: table.schema.clone(),
            batch,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.batch.get_array_memory_size() + self.batch.num_columns() * COLUMN_OVERHEAD_BYTES
    }
}

/// The rows of a batch that were made from these events.
pub fn rows_of(batch: &RecordBatch, seqs: &Range<u64>) -> Range<usize> {
    let all = batch.column_by_name(SEQ).map_or(&[][..], |seqs| seqs.as_primitive::<Int64Type>().values());
    all.partition_point(|seq| (*seq as u64) < seqs.start)..all.partition_point(|seq| (*seq as u64) < seqs.end)
}

/// With its partition's values.
pub type PartitionFile = (Vec<Option<String>>, FinishedFile);

struct Partition {
    values: Vec<Option<String>>,
    /// Batch and row.
    waiting: Vec<(usize, usize)>,
    file: Option<FileWriter>,
}

struct Table {
    schema: Arc<TableSchema>,
    stored: Vec<usize>,
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
    partitions: Vec<Partition>,
    by_key: HashMap<Vec<u8>, usize>,
}

/// Appends bytes that are equal for equal partition values. Delta reads an empty value as null.
fn write_key(column: &ArrayRef, row: usize, key: &mut Vec<u8>) {
    match column.data_type() {
        _ if column.is_null(row) => {}
        DataType::Date32 => key.extend(column.as_primitive::<Date32Type>().value(row).to_le_bytes()),
        DataType::Int64 => key.extend(column.as_primitive::<Int64Type>().value(row).to_le_bytes()),
        DataType::Utf8 => key.extend(column.as_string::<i32>().value(row).as_bytes()),
        _ => key.push(column.as_boolean().value(row).into()),
    }
    let end = key.len() as u32;
    key.extend(end.to_le_bytes());
}

impl Table {
    fn push(&mut self, rows: &Rows) -> Result<()> {
        let columns: Vec<&ArrayRef> =
            self.schema.partition_by.iter().filter_map(|name| rows.batch.column_by_name(name)).collect();
        let (mut key, mut last_key, mut partition) = (Vec::new(), Vec::new(), 0);
        for row in 0..rows.batch.num_rows() {
            key.clear();
            columns.iter().for_each(|column| write_key(column, row, &mut key));
            if key != last_key {
                partition = self.by_key.get(&key).copied().unwrap_or_else(|| {
                    let values = columns
                        .iter()
                        .map(|column| render::cell(column, row).filter(|it| !it.is_empty()).map(Into::into));
                    self.partitions.push(Partition { values: values.collect(), waiting: Vec::new(), file: None });
                    *self.by_key.entry(key.clone()).or_insert(self.partitions.len() - 1)
                });
                std::mem::swap(&mut key, &mut last_key);
            }
            self.partitions[partition].waiting.push((self.waiting.len(), row));
        }
        self.waiting.push(rows.batch.project(&self.stored)?);
        self.waiting_bytes += rows.memory_bytes() + rows.batch.num_rows() * size_of::<(usize, usize)>();
        Ok(())
    }

    fn compress(&mut self) -> Result<()> {
        let batches: Vec<&RecordBatch> = self.waiting.iter().collect();
        let rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
        for partition in self.partitions.iter_mut().filter(|partition| !partition.waiting.is_empty()) {
            let waiting = std::mem::take(&mut partition.waiting);
            let file = match &mut partition.file {
                Some(file) => file,
                empty => empty.insert(FileWriter::new(&self.schema)?),
            };
            if waiting.len() == rows && rows >= 64 * batches.len() {
                file.write_group(self.waiting.iter().cloned().map(Ok))?;
            } else {
                file.write_group(
                    waiting.chunks(BATCH_ROWS).map(|chunk| Ok(interleave_record_batch(&batches, chunk)?)),
                )?;
            }
        }
        self.waiting.clear();
        self.waiting_bytes = 0;
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<PartitionFile>> {
        self.compress()?;
        self.partitions.sort_by(|a, b| a.values.cmp(&b.values));
        let files = self.partitions.into_iter().filter_map(|partition| Some((partition.values, partition.file?)));
        files.map(|(partition, file)| Ok((partition, file.finish()?))).collect()
    }
}

/// The rows of the checkpoint that is being made.
#[derive(Default)]
pub struct Builder {
    tables: BTreeMap<(TableName, Arc<str>, Option<LogId>), Table>,
    compressed_bytes: usize,
}

impl Builder {
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
        let table =
            self.tables.entry((rows.table.clone(), rows.stream.clone(), rows.external_log)).or_insert_with(|| Table {
                schema: rows.schema.clone(),
                stored: stored_columns(&rows.schema),
                waiting: Vec::new(),
                waiting_bytes: 0,
                partitions: Vec::new(),
                by_key: HashMap::new(),
            });
        table.push(rows)?;
        if self.tables.values().map(|table| table.waiting_bytes).sum::<usize>() > WAITING_BYTES {
            self.tables.values_mut().max_by_key(|table| table.waiting_bytes).map(Table::compress).transpose()?;
            let files = self
                .tables
                .values()
                .flat_map(|table| &table.partitions)
                .filter_map(|partition| partition.file.as_ref());
            // A writer also keeps each row group's metadata until the end.
            self.compressed_bytes = files.map(|file| file.size_bytes() + file.row_groups() * 8192).sum();
        }
        Ok(())
    }

    /// Whether it is time for a checkpoint, whatever the clock says.
    pub fn is_full(&self) -> bool {
        self.compressed_bytes >= COMPRESSED_BYTES
            || self.tables.values().map(|table| table.partitions.len()).sum::<usize>() >= PARTITIONS_PER_CHECKPOINT
    }

    /// Finishes the files of a part.
    pub(super) fn finish(&mut self, part: &Part, blobs: &mut BlobList) -> Result<Vec<DataFile>> {
        let table = self.tables.remove(&(part.table.clone(), part.stream.as_str().into(), part.external_log()));
        let files = table.map(Table::finish).transpose()?.into_iter().flatten().map(|(partition, file)| DataFile {
            id: uuid::Uuid::new_v4(),
            partition,
            rows: file.rows,
            stats: file.stats,
            blob: blobs.add(file.bytes),
        });
        Ok(files.collect())
    }

    /// Finishes the files of a builder that has had rows of one table.
    pub fn into_files(self) -> Result<Vec<PartitionFile>> {
        self.tables.into_values().next().map_or(Ok(Vec::new()), Table::finish)
    }
}
