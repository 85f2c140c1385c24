//! Turns rows into one Parquet file for each table and partition, in bounded memory.
//!
//! An open Parquet writer is costly and there may be hundreds of partitions. So rows are buffered as Arrow
//! batches, and are compressed a table at a time when the buffers grow too large.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::{Date32Type, Int64Type};

use super::container::BlobList;
use super::parquet::{FileWriter, FinishedFile, stored_columns};
use super::{DataFile, Rows, TablePart};
use crate::model::limits::{MAX_BATCH_ROWS, MAX_PARTITIONS_PER_CHECKPOINT, MIB};
use crate::model::table::{ColumnType, TableName, TableSchema};
use crate::model::{LogId, render};

/// When all tables together buffer more than this, the one that buffers most is compressed.
const MAX_BUFFERED_BYTES: usize = 8 * MIB;
/// A builder whose files have reached this size is full.
const MAX_COMPRESSED_BYTES: usize = 10 * MIB;
/// A Parquet writer keeps about this much metadata for each row group, until the file is finished.
const ROW_GROUP_OVERHEAD_BYTES: usize = 8192;
/// Batches with fewer rows than this, on average, are joined before they are written.
const MIN_ROWS_TO_WRITE_DIRECTLY: usize = 64;

/// Collects the rows of the checkpoint that is being made.
#[derive(Default)]
pub struct Builder {
    tables: BTreeMap<PartKey, TableBuffer>,
    compressed_bytes: usize,
}

/// Tells which [`TablePart`] of the checkpoint some rows belong to.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PartKey {
    table: TableName,
    stream: Arc<str>,
    external_log: Option<LogId>,
}

/// The finished file of one partition.
pub struct PartitionFile {
    /// The values of the schema's `partition_by`, as Delta writes them.
    pub partition: Vec<Option<String>>,
    pub file: FinishedFile,
}

impl Builder {
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
        let key = PartKey { table: rows.table.clone(), stream: rows.stream.clone(), external_log: rows.external_log };
        let table = self.tables.entry(key).or_insert_with(|| TableBuffer::new(&rows.schema));
        table.push(rows)?;
        let buffered_bytes: usize = self.tables.values().map(|table| table.buffered_bytes).sum();
        if buffered_bytes > MAX_BUFFERED_BYTES {
            self.compress_largest_table()?;
        }
        Ok(())
    }

    fn compress_largest_table(&mut self) -> Result<()> {
        if let Some(largest) = self.tables.values_mut().max_by_key(|table| table.buffered_bytes) {
            largest.compress()?;
        }
        self.compressed_bytes = self.tables.values().map(TableBuffer::compressed_bytes).sum();
        Ok(())
    }

    /// Whether the builder holds so much that it is time for a checkpoint, whatever the clock says.
    pub fn is_full(&self) -> bool {
        let partitions: usize = self.tables.values().map(|table| table.partitions.len()).sum();
        self.compressed_bytes >= MAX_COMPRESSED_BYTES || partitions >= MAX_PARTITIONS_PER_CHECKPOINT
    }

    /// Finishes the files of a part, and adds their bytes to `blobs`.
    pub(super) fn finish(&mut self, part: &TablePart, blobs: &mut BlobList) -> Result<Vec<DataFile>> {
        let key = PartKey {
            table: part.table.clone(),
            stream: part.stream.as_str().into(),
            external_log: part.external_log(),
        };
        let Some(table) = self.tables.remove(&key) else { return Ok(Vec::new()) };
        let mut files = Vec::new();
        for PartitionFile { partition, file } in table.finish()? {
            let blob = blobs.add(file.bytes);
            files.push(DataFile { id: uuid::Uuid::new_v4(), partition, rows: file.rows, stats: file.stats, blob });
        }
        Ok(files)
    }

    /// Finishes the files of a builder that was given the rows of only one table.
    pub fn into_files(self) -> Result<Vec<PartitionFile>> {
        match self.tables.into_values().next() {
            Some(table) => table.finish(),
            None => Ok(Vec::new()),
        }
    }
}

/// The index of a buffered batch and of a row in it. It is a tuple because Arrow's `interleave` takes tuples.
type BatchAndRow = (usize, usize);

/// The rows of one partition of a table.
struct PartitionBuffer {
    /// The values of the schema's `partition_by`, as Delta writes them.
    values: Vec<Option<String>>,
    /// The partition's rows among the table's buffered batches.
    buffered_rows: Vec<BatchAndRow>,
    /// Holds the rows that are compressed already.
    writer: Option<FileWriter>,
}

/// The rows of one table that come from one log.
struct TableBuffer {
    schema: Arc<TableSchema>,
    /// The indexes of the columns that files hold.
    stored_columns: Vec<usize>,
    /// Rows that are not compressed yet, with only the stored columns.
    buffered: Vec<RecordBatch>,
    buffered_bytes: usize,
    partitions: Vec<PartitionBuffer>,
    /// Each partition's index in `partitions`, by the key that [`PartitionColumn::append_key`] makes.
    partition_indexes: HashMap<Vec<u8>, usize>,
}

impl TableBuffer {
    fn new(schema: &Arc<TableSchema>) -> Self {
        Self {
            schema: schema.clone(),
            stored_columns: stored_columns(schema),
            buffered: Vec::new(),
            buffered_bytes: 0,
            partitions: Vec::new(),
            partition_indexes: HashMap::new(),
        }
    }

    fn push(&mut self, rows: &Rows) -> Result<()> {
        let batch = &rows.batch;
        let names = self.schema.partition_by.iter();
        let columns: Vec<_> = names.filter_map(|name| batch.column_by_name(name)).map(PartitionColumn::new).collect();
        let batch_index = self.buffered.len();
        let mut key = Vec::new();
        let mut previous_key = Vec::new();
        let mut partition_index = 0;
        for row in 0..batch.num_rows() {
            key.clear();
            for column in &columns {
                column.append_key(row, &mut key);
            }
            // Neighbouring rows are mostly in the same partition, which saves the look-up.
            if key != previous_key {
                partition_index = self.find_or_add_partition(&key, &columns, row);
                std::mem::swap(&mut key, &mut previous_key);
            }
            self.partitions[partition_index].buffered_rows.push((batch_index, row));
        }
        self.buffered.push(batch.project(&self.stored_columns)?);
        self.buffered_bytes += rows.memory_bytes() + batch.num_rows() * size_of::<BatchAndRow>();
        Ok(())
    }

    /// Returns the index of the partition with this `key`. A new partition takes its values from `row`.
    fn find_or_add_partition(&mut self, key: &[u8], columns: &[PartitionColumn<'_>], row: usize) -> usize {
        if let Some(&index) = self.partition_indexes.get(key) {
            return index;
        }
        let index = self.partitions.len();
        let values = columns.iter().map(|column| column.delta_value(row)).collect();
        self.partitions.push(PartitionBuffer { values, buffered_rows: Vec::new(), writer: None });
        self.partition_indexes.insert(key.to_vec(), index);
        index
    }

    /// Writes each partition's buffered rows to its file, as one row group.
    fn compress(&mut self) -> Result<()> {
        let batches: Vec<&RecordBatch> = self.buffered.iter().collect();
        let total_rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
        let are_batches_large = total_rows >= MIN_ROWS_TO_WRITE_DIRECTLY * batches.len();
        for partition in &mut self.partitions {
            if partition.buffered_rows.is_empty() {
                continue;
            }
            let rows = std::mem::take(&mut partition.buffered_rows);
            let writer = match &mut partition.writer {
                Some(writer) => writer,
                none => none.insert(FileWriter::new(&self.schema)?),
            };
            let has_every_row = rows.len() == total_rows;
            if has_every_row && are_batches_large {
                writer.write_group(self.buffered.iter().cloned().map(Ok))?;
            } else {
                let gathered = rows.chunks(MAX_BATCH_ROWS).map(|chunk| Ok(interleave_record_batch(&batches, chunk)?));
                writer.write_group(gathered)?;
            }
        }
        self.buffered.clear();
        self.buffered_bytes = 0;
        Ok(())
    }

    /// The memory that the table's unfinished files take.
    fn compressed_bytes(&self) -> usize {
        let writers = self.partitions.iter().filter_map(|partition| partition.writer.as_ref());
        writers.map(|writer| writer.size_bytes() + writer.row_groups() * ROW_GROUP_OVERHEAD_BYTES).sum()
    }

    /// Returns the files in the order of their partition values.
    fn finish(mut self) -> Result<Vec<PartitionFile>> {
        self.compress()?;
        self.partitions.sort_by(|a, b| a.values.cmp(&b.values));
        let mut files = Vec::new();
        for partition in self.partitions {
            if let Some(writer) = partition.writer {
                files.push(PartitionFile { partition: partition.values, file: writer.finish()? });
            }
        }
        Ok(files)
    }
}

/// A column of a batch that its table is partitioned by.
struct PartitionColumn<'a> {
    values: &'a ArrayRef,
    column_type: Option<ColumnType>,
}

impl<'a> PartitionColumn<'a> {
    fn new(values: &'a ArrayRef) -> Self {
        Self { values, column_type: ColumnType::of(values.data_type()) }
    }

    /// Appends bytes that are equal for equal partition values.
    ///
    /// An empty string and a null give the same bytes, because Delta reads an empty partition value as null.
    fn append_key(&self, row: usize, key: &mut Vec<u8>) {
        let values = self.values;
        if !values.is_null(row) {
            match self.column_type {
                Some(ColumnType::Date) => key.extend(values.as_primitive::<Date32Type>().value(row).to_le_bytes()),
                Some(ColumnType::Long) => key.extend(values.as_primitive::<Int64Type>().value(row).to_le_bytes()),
                Some(ColumnType::String) => key.extend(values.as_string::<i32>().value(row).as_bytes()),
                Some(ColumnType::Boolean) => key.push(values.as_boolean().value(row).into()),
                Some(ColumnType::Double | ColumnType::Timestamp | ColumnType::Binary) | None => {
                    unreachable!("`partition_by` takes no column of type {}", values.data_type())
                }
            }
        }
        // The length so far ends the value, so that ("ab", "c") and ("a", "bc") have different keys.
        let end = key.len() as u32;
        key.extend(end.to_le_bytes());
    }

    /// The row's value as Delta's log has it.
    fn delta_value(&self, row: usize) -> Option<String> {
        let text = render::cell(self.values, row)?;
        if text.is_empty() { None } else { Some(text.into_owned()) }
    }
}
