//! Writes and reads the lake's Parquet files. As Delta requires, a file leaves out the partition columns.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::Field;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;

use super::stats;
use crate::model::limits::{KIB, MIB};
use crate::model::table::{Column, ColumnType, SEQ, TableSchema};

/// Columns of whole documents, which neither repeat nor help a reader skip files.
pub const DOCUMENT_COLUMNS: [&str; 3] = ["payload", "_extra", "row"];

/// A page of this size stays in the processor's cache while it is compressed, and needs no fresh memory.
const PAGE_BYTES: usize = 192 * KIB;
const DICTIONARY_BYTES: usize = 128 * KIB;
/// Measurements that have not repeated within a dictionary of this size seldom will, and each try costs a look-up.
const DOUBLE_DICTIONARY_BYTES: usize = 16 * KIB;
/// The memory for a row group that is being written, and for a batch that is being read.
const ROW_GROUP_BYTES: usize = 8 * MIB;
const MAX_ROWS_PER_BATCH: usize = 1024;

/// A Parquet file that is being written in memory.
pub struct FileWriter {
    writer: ArrowWriter<Vec<u8>>,
    /// The type of each column in the file.
    column_types: Vec<ColumnType>,
}

pub struct FinishedFile {
    pub bytes: Bytes,
    pub rows: u64,
    /// Delta's column statistics, as JSON.
    pub stats: String,
}

/// The indexes of the columns that a table's files hold: all but the partition columns.
pub fn stored_columns(schema: &TableSchema) -> Vec<usize> {
    (0..schema.columns.len()).filter(|&index| !schema.partition_by.contains(&schema.columns[index].name)).collect()
}

enum ColumnEncoding {
    /// For values that rise in small steps.
    Differences,
    SmallDictionary,
    Dictionary,
}

fn encoding_of(column: &Column) -> ColumnEncoding {
    if column.name == SEQ {
        return ColumnEncoding::Differences;
    }
    match column.kind {
        ColumnType::Timestamp => ColumnEncoding::Differences,
        ColumnType::Double => ColumnEncoding::SmallDictionary,
        ColumnType::String | ColumnType::Long | ColumnType::Boolean | ColumnType::Binary | ColumnType::Date => {
            ColumnEncoding::Dictionary
        }
    }
}

fn writer_properties(schema: &TableSchema) -> Result<WriterProperties> {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(1)?))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_data_page_size_limit(PAGE_BYTES)
        .set_dictionary_page_size_limit(DICTIONARY_BYTES);
    for column in &schema.columns {
        let path = ColumnPath::new(vec![column.name.clone()]);
        properties = match encoding_of(column) {
            ColumnEncoding::Differences => properties
                .set_column_dictionary_enabled(path.clone(), false)
                .set_column_encoding(path, Encoding::DELTA_BINARY_PACKED),
            ColumnEncoding::SmallDictionary => {
                properties.set_column_dictionary_page_size_limit(path, DOUBLE_DICTIONARY_BYTES)
            }
            ColumnEncoding::Dictionary => properties,
        };
    }
    for name in DOCUMENT_COLUMNS {
        properties = properties
            .set_column_dictionary_enabled(name.into(), false)
            .set_column_statistics_enabled(name.into(), EnabledStatistics::None);
    }
    Ok(properties.build())
}

impl FileWriter {
    /// The writer takes batches that have only the schema's [`stored_columns`].
    pub fn new(schema: &TableSchema) -> Result<Self> {
        let properties = writer_properties(schema)?;
        let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
        let stored = stored_columns(schema);
        let file_schema = Arc::new(schema.arrow().project(&stored)?);
        Ok(Self {
            writer: ArrowWriter::try_new_with_options(Vec::new(), file_schema, options)?,
            column_types: stored.iter().map(|&index| schema.columns[index].kind).collect(),
        })
    }

    /// Writes one row group, after which the writer holds only compressed bytes.
    pub fn write_group(&mut self, batches: impl IntoIterator<Item = Result<RecordBatch>>) -> Result<()> {
        for batch in batches {
            self.writer.write(&batch?)?;
        }
        Ok(self.writer.flush()?)
    }

    /// Adds a batch to the current row group, and ends the group before it takes much memory.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.writer.write(batch)?;
        if self.writer.memory_size() >= ROW_GROUP_BYTES {
            self.writer.flush()?;
        }
        Ok(())
    }

    /// The compressed size of the row groups that have ended.
    pub fn size_bytes(&self) -> usize {
        self.writer.bytes_written()
    }

    /// How many row groups have ended.
    pub fn row_groups(&self) -> usize {
        self.writer.flushed_row_groups().len()
    }

    pub fn finish(mut self) -> Result<FinishedFile> {
        let metadata = self.writer.finish()?;
        Ok(FinishedFile {
            bytes: std::mem::take(self.writer.inner_mut()).into(),
            rows: metadata.file_metadata().num_rows() as u64,
            stats: stats::to_json(&metadata, &self.column_types),
        })
    }
}

/// The average size of a row group's rows once they are unpacked. It is at least 1.
fn average_row_bytes(group: &RowGroupMetaData) -> usize {
    let mut size_bytes = 0;
    for column in group.columns() {
        size_bytes += column.unencoded_byte_array_data_bytes().unwrap_or(column.uncompressed_size());
    }
    (size_bytes / group.num_rows().max(1)).max(1) as usize
}

/// How many rows to read at once. A small file may hold rows that are very large once they are unpacked.
fn rows_per_batch(metadata: &ParquetMetaData) -> usize {
    let row_bytes = metadata.row_groups().iter().map(average_row_bytes).max().unwrap_or(1);
    (ROW_GROUP_BYTES / row_bytes).clamp(1, MAX_ROWS_PER_BATCH)
}

/// The value that all of a file's rows have in one partition column.
struct PartitionValue {
    column: String,
    value: Option<String>,
}

/// Reads a file's rows with all of `schema`'s columns.
///
/// The partition columns are filled in from `partition`. A column that is newer than the file is null.
pub fn read(
    bytes: Bytes,
    schema: &TableSchema,
    partition: &[Option<String>],
) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
    let batch_rows = rows_per_batch(builder.metadata());
    let reader = builder.with_batch_size(batch_rows).build()?;
    let mut partition_values = Vec::new();
    for (column, value) in schema.partition_by.iter().zip(partition) {
        partition_values.push(PartitionValue { column: column.clone(), value: value.clone() });
    }
    let schema = schema.arrow();
    Ok(reader.map(move |stored| {
        let stored = stored?;
        let columns = schema.fields().iter().map(|field| table_column(field, &stored, &partition_values));
        Ok(RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?)
    }))
}

/// One of the table's columns, for the rows of a batch that was read from a file.
fn table_column(field: &Field, stored: &RecordBatch, partition: &[PartitionValue]) -> Result<ArrayRef> {
    let rows = stored.num_rows();
    let values: Option<ArrayRef> = match partition.iter().find(|value| value.column == *field.name()) {
        Some(PartitionValue { value: Some(text), .. }) => Some(Arc::new(StringArray::new_repeated(text, rows))),
        Some(PartitionValue { value: None, .. }) => None,
        None => stored.column_by_name(field.name()).cloned(),
    };
    let values = values.unwrap_or_else(|| new_null_array(field.data_type(), rows));
    Ok(arrow::compute::cast(&values, field.data_type())?)
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;

    #[test]
    fn partition_columns_are_filled_in_and_a_newer_column_is_null() {
        let columns = ["stored", "site", "floor"].map(|name| Column::new(name, ColumnType::Long)).to_vec();
        let mut schema = TableSchema { columns, partition_by: vec!["site".into(), "floor".into()], keys: Vec::new() };
        let longs = |values: [Option<i64>; 2]| -> ArrayRef { Arc::new(Int64Array::from(values.to_vec())) };
        let mut writer = FileWriter::new(&schema).unwrap();
        writer.write(&RecordBatch::try_from_iter([("stored", longs([Some(1), Some(2)]))]).unwrap()).unwrap();
        let file = writer.finish().unwrap();

        schema.columns.push(Column::new("newer", ColumnType::Long));
        let batch = read(file.bytes, &schema, &[Some("7".into()), None]).unwrap().next().unwrap().unwrap();
        assert_eq!(batch.columns(), [[Some(1), Some(2)], [Some(7); 2], [None; 2], [None; 2]].map(longs));
    }

    #[test]
    fn large_rows_that_compress_well_are_read_a_few_at_a_time() {
        // The first column has a dictionary, and the second has none.
        for name in ["note", "_extra"] {
            let columns = vec![Column::new(name, ColumnType::String)];
            let schema = TableSchema { columns, partition_by: Vec::new(), keys: Vec::new() };
            let values: ArrayRef = Arc::new(StringArray::new_repeated("x".repeat(64 << 10), 300));
            let mut writer = FileWriter::new(&schema).unwrap();
            writer.write(&RecordBatch::try_new(schema.arrow(), vec![values]).unwrap()).unwrap();
            let batches = read(writer.finish().unwrap().bytes, &schema, &[]).unwrap();
            let sizes: Vec<usize> = batches.map(|batch| batch.unwrap().num_rows()).collect();
            assert_eq!(sizes.iter().sum::<usize>(), 300);
            assert!(sizes.iter().all(|rows| *rows <= 128), "{name}: {sizes:?}");
        }
    }
}
