//! The lake's Parquet files. As Delta has it, a file leaves out the partition columns.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::metadata::ParquetMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;

use super::stats;
use crate::model::table::{Column, ColumnType, SEQ, TableSchema};

/// Columns of whole documents, which neither repeat nor help a reader skip files.
pub const DOCUMENT_COLUMNS: [&str; 3] = ["payload", "_extra", "row"];

/// A page of this size stays in the processor's cache while it is compressed, and needs no fresh memory.
const PAGE_BYTES: usize = 192 << 10;
const GROUP_BYTES: usize = 8 << 20;
const MOST_ROWS_PER_BATCH: usize = 1024;

/// A file in the making, held in memory.
pub struct FileWriter(ArrowWriter<Vec<u8>>);

pub struct FinishedFile {
    pub bytes: Bytes,
    pub rows: u64,
    pub stats: String,
}

/// The positions of the columns that files hold.
pub fn stored_columns(schema: &TableSchema) -> Vec<usize> {
    (0..schema.columns.len()).filter(|at| !schema.partition_by.contains(&schema.columns[*at].name)).collect()
}

impl FileWriter {
    /// It takes batches of the [`stored_columns`].
    pub fn new(schema: &TableSchema) -> Result<Self> {
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::try_new(1)?))
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_data_page_size_limit(PAGE_BYTES)
            .set_dictionary_page_size_limit(128 << 10);
        for Column { name, kind } in &schema.columns {
            let path = ColumnPath::new(vec![name.clone()]);
            properties = match kind {
                // These rise in small steps.
                _ if *kind == ColumnType::Timestamp || name == SEQ => properties
                    .set_column_dictionary_enabled(path.clone(), false)
                    .set_column_encoding(path, Encoding::DELTA_BINARY_PACKED),
                // A reading that has not repeated itself by then seldom will, and each try costs a look-up.
                ColumnType::Double => properties.set_column_dictionary_page_size_limit(path, 16 << 10),
                _ => properties,
            };
        }
        for name in DOCUMENT_COLUMNS {
            properties = properties
                .set_column_dictionary_enabled(name.into(), false)
                .set_column_statistics_enabled(name.into(), EnabledStatistics::None);
        }
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        Ok(Self(ArrowWriter::try_new_with_options(
            Vec::new(),
            Arc::new(schema.arrow().project(&stored_columns(schema))?),
            options,
        )?))
    }

    /// Writes one row group, after which the writer holds only compressed bytes.
    pub fn write_group(&mut self, batches: impl IntoIterator<Item = Result<RecordBatch>>) -> Result<()> {
        batches.into_iter().try_for_each(|batch| anyhow::Ok(self.0.write(&batch?)?))?;
        Ok(self.0.flush()?)
    }

    /// Adds to a row group that ends by itself, before it takes much memory.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.0.write(batch)?;
        if self.0.memory_size() >= GROUP_BYTES {
            self.0.flush()?;
        }
        Ok(())
    }

    pub fn size_bytes(&self) -> usize {
        self.0.bytes_written()
    }

    pub fn row_groups(&self) -> usize {
        self.0.flushed_row_groups().len()
    }

    pub fn finish(mut self) -> Result<FinishedFile> {
        let metadata = self.0.finish()?;
        let bytes = std::mem::take(self.0.inner_mut()).into();
        Ok(FinishedFile { bytes, rows: metadata.file_metadata().num_rows() as u64, stats: stats::of_file(&metadata) })
    }
}

/// How many rows to read at once. A small file may hold rows that are very large once they are unpacked.
fn rows_per_batch(metadata: &ParquetMetaData) -> usize {
    let row_bytes = metadata.row_groups().iter().map(|group| {
        let columns = group.columns().iter();
        let size_bytes: i64 =
            columns.map(|column| column.unencoded_byte_array_data_bytes().unwrap_or(column.uncompressed_size())).sum();
        (size_bytes / group.num_rows().max(1)).max(1) as usize
    });
    (GROUP_BYTES / row_bytes.max().unwrap_or(1)).clamp(1, MOST_ROWS_PER_BATCH)
}

/// A file's rows with all of `schema`'s columns: partition values filled in, and null where the
/// file is older than a column.
pub fn read(
    bytes: Bytes,
    schema: &TableSchema,
    partition: &[Option<String>],
) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
    let batch_rows = rows_per_batch(builder.metadata());
    let reader = builder.with_batch_size(batch_rows).build()?;
    let partition: Vec<(String, Option<String>)> =
        schema.partition_by.iter().cloned().zip(partition.iter().cloned()).collect();
    let schema = schema.arrow();
    Ok(reader.map(move |batch| {
        let batch = batch?;
        let columns = schema.fields().iter().map(|field| {
            let column: ArrayRef =
                match (partition.iter().find(|(name, _)| name == field.name()), batch.column_by_name(field.name())) {
                    (Some((_, Some(value))), _) => Arc::new(StringArray::new_repeated(value, batch.num_rows())),
                    (None, Some(column)) => column.clone(),
                    _ => new_null_array(field.data_type(), batch.num_rows()),
                };
            arrow::compute::cast(&column, field.data_type())
        });
        Ok(RecordBatch::try_new(schema.clone(), columns.collect::<Result<_, _>>()?)?)
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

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
