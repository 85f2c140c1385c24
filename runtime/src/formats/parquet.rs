//! Reads Parquet rows as JSON objects. A time with no zone is written with none, so the stream's zone applies.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::{Array, AsArray, MapArray, StructArray};
use arrow::datatypes::{Field, FieldRef, Schema};
use arrow::error::ArrowError;
use arrow_json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type;
use parquet::file::metadata::RowGroupMetaData;

use super::FileHints;
use super::chunk::{CHUNK_BYTES, ChunkConsumer, Chunker};
use crate::model::json::write_string;
use crate::model::table::ColumnType;
use crate::support::process;

const MAX_BATCH_ROWS: usize = 1024;
/// Wide rows are read in smaller batches, of about this size.
const TARGET_BATCH_BYTES: usize = 4 * CHUNK_BYTES;

/// Reads a Parquet file, and hands its rows to `take`. `progress` is told the share of the rows that has been read.
pub fn read(file: File, progress: impl Fn(f64), take: ChunkConsumer<'_>) -> Result<FileHints> {
    // The reader panics on some kinds of damage.
    process::survive(|| read_rows(file, progress, take)).context("it is damaged Parquet")?
}

fn read_rows(file: File, progress: impl Fn(f64), take: ChunkConsumer<'_>) -> Result<FileHints> {
    let metadata = load_metadata(&file).context("it is Parquet that is damaged or cut short")?;
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
    let total_rows = builder.metadata().file_metadata().num_rows();
    let batch_rows = rows_per_batch(builder.metadata().row_groups());
    let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(MapEncoderFactory));

    let mut chunker = Chunker::new(take);
    let mut hints = FileHints::default();
    let mut event = Vec::new();
    let mut rows_read = 0;
    for batch in builder.with_batch_size(batch_rows).build()? {
        let batch = StructArray::from(batch.context("it is damaged Parquet")?);
        let field = Field::new("", batch.data_type().clone(), false).into();
        let mut encoder = make_encoder(&field, &batch, &options).context("it has a column that JSON cannot hold")?;
        for row in 0..batch.len() {
            event.clear();
            encoder.encode(row, &mut event);
            hints.observe_json(&event);
            chunker.push(&event)?;
        }
        rows_read += batch.len();
        progress(rows_read as f64 / total_rows as f64);
    }
    chunker.flush()?;
    Ok(hints)
}

/// The batch size that suits the row group with the widest rows.
fn rows_per_batch(groups: &[RowGroupMetaData]) -> usize {
    let mean_row_bytes = |group: &RowGroupMetaData| group.total_byte_size() / group.num_rows().max(1);
    let widest_row_bytes = groups.iter().map(mean_row_bytes).max().unwrap_or(1).max(1);
    (TARGET_BATCH_BYTES / widest_row_bytes as usize).clamp(1, MAX_BATCH_ROWS)
}

/// Loads the file's schema in Parquet's own types, which are few, whatever types the writer had in memory.
///
/// A 96-bit time is read as microseconds in UTC. Spark writes these times in UTC, and they may lie beyond the years
/// that nanoseconds can hold.
fn load_metadata(file: &File) -> Result<ArrowReaderMetadata> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let loaded = ArrowReaderMetadata::load(file, options.clone())?;
    let stored_types = loaded.parquet_schema().root_schema().get_fields();
    let mut fields = Vec::new();
    for (field, stored) in loaded.schema().fields().iter().zip(stored_types) {
        let is_96_bit_time =
            stored.is_primitive() && stored.get_physical_type() == Type::INT96 && !field.data_type().is_nested();
        if is_96_bit_time {
            fields.push(Arc::new(Field::clone(field).with_data_type(ColumnType::Timestamp.data_type())));
        } else {
            fields.push(field.clone());
        }
    }
    let schema = Schema::new(fields);
    if schema.fields() == loaded.schema().fields() {
        return Ok(loaded);
    }
    Ok(ArrowReaderMetadata::try_new(loaded.metadata().clone(), options.with_schema(schema.into()))?)
}

/// Gives a [`MapEncoder`] to each map whose keys are not text, which Arrow's JSON writer cannot write.
#[derive(Debug)]
struct MapEncoderFactory;

impl EncoderFactory for MapEncoderFactory {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let Some(map) = array.as_map_opt() else { return Ok(None) };
        if map.key_type().is_string() {
            return Ok(None);
        }
        let keys = make_encoder(field, map.keys(), options)?;
        let values = make_encoder(field, map.values(), options)?;
        let encoder = Box::new(MapEncoder { map, keys, values });
        Ok(Some(NullableEncoder::new(encoder, map.nulls().cloned())))
    }
}

/// Writes a map as a JSON object, with each key turned into text.
struct MapEncoder<'a> {
    map: &'a MapArray,
    keys: NullableEncoder<'a>,
    values: NullableEncoder<'a>,
}

impl MapEncoder<'_> {
    fn encode_key(&mut self, entry: usize, out: &mut Vec<u8>) {
        let mut key = Vec::new();
        self.keys.encode(entry, &mut key);
        let is_json_string = key.starts_with(b"\"");
        if is_json_string {
            out.extend(key);
        } else {
            write_string(&String::from_utf8_lossy(&key), out);
        }
    }
}

impl Encoder for MapEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let first_entry = self.map.value_offsets()[row] as usize;
        let end_entry = self.map.value_offsets()[row + 1] as usize;
        out.push(b'{');
        for entry in first_entry..end_entry {
            if entry > first_entry {
                out.push(b',');
            }
            self.encode_key(entry, out);
            out.push(b':');
            if self.values.is_null(entry) {
                out.extend(b"null");
            } else {
                self.values.encode(entry, out);
            }
        }
        out.push(b'}');
    }
}
