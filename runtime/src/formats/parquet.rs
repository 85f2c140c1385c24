//! Parquet rows as JSON objects. A time with no zone is written with none, so the stream's applies.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result};
use arrow::array::{Array, AsArray, MapArray, StructArray};
use arrow::datatypes::{Field, FieldRef, Schema};
use arrow::error::ArrowError;
use arrow_json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type;

use super::{CHUNK_BYTES, Chunker, Hints, Take};
use crate::model::json::write_string;
use crate::model::table::ColumnType;
use crate::support::process;

const BATCH_ROWS: usize = 1024;

/// `progress` is told the share of the rows that has been read.
pub fn read(file: File, progress: impl Fn(f64), take: Take<'_>) -> Result<Hints> {
    // The reader panics on some kinds of damage.
    process::survive(|| read_rows(file, progress, take)).context("it is damaged Parquet")?
}

/// Parquet's own types are few, whatever the writer had in memory. Its 96-bit times are UTC, as
/// Spark writes them, and may lie beyond the years that nanoseconds can hold.
fn metadata(file: &File) -> Result<ArrowReaderMetadata> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let found = ArrowReaderMetadata::load(file, options.clone())?;
    let stored = found.parquet_schema().root_schema().get_fields();
    let fields = found.schema().fields().iter().zip(stored).map(|(field, stored)| {
        let is_96_bit =
            stored.is_primitive() && stored.get_physical_type() == Type::INT96 && !field.data_type().is_nested();
        if is_96_bit {
            Arc::new(Field::clone(field).with_data_type(ColumnType::Timestamp.data_type()))
        } else {
            field.clone()
        }
    });
    let schema = Schema::new(fields.collect::<Vec<_>>());
    if schema.fields() == found.schema().fields() {
        return Ok(found);
    }
    Ok(ArrowReaderMetadata::try_new(found.metadata().clone(), options.with_schema(schema.into()))?)
}

/// JSON's keys are text, so a map with other keys is written with theirs as text.
#[derive(Debug)]
struct AnyMaps;

struct MapEncoder<'a> {
    map: &'a MapArray,
    keys: NullableEncoder<'a>,
    values: NullableEncoder<'a>,
}

impl EncoderFactory for AnyMaps {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let Some(map) = array.as_map_opt().filter(|map| !map.key_type().is_string()) else { return Ok(None) };
        let (keys, values) = (make_encoder(field, map.keys(), options)?, make_encoder(field, map.values(), options)?);
        Ok(Some(NullableEncoder::new(Box::new(MapEncoder { map, keys, values }), map.nulls().cloned())))
    }
}

impl Encoder for MapEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let entries = self.map.value_offsets()[row] as usize..self.map.value_offsets()[row + 1] as usize;
        out.push(b'{');
        for entry in entries.clone() {
            let mut key = Vec::new();
            self.keys.encode(entry, &mut key);
            out.extend((entry > entries.start).then_some(b','));
            if key.starts_with(b"\"") {
                out.extend(key)
            } else {
                write_string(&String::from_utf8_lossy(&key), out)
            }
            out.push(b':');
            if self.values.is_null(entry) { out.extend(b"null") } else { self.values.encode(entry, out) }
        }
        out.push(b'}');
    }
}

fn read_rows(file: File, progress: impl Fn(f64), take: Take<'_>) -> Result<Hints> {
    let metadata = metadata(&file).context("it is Parquet that is damaged or cut short")?;
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
    let (groups, all_rows) = (builder.metadata().row_groups(), builder.metadata().file_metadata().num_rows());
    let row_bytes = groups.iter().map(|group| group.total_byte_size() / group.num_rows().max(1)).max().unwrap_or(1);
    let batch_rows = (4 * CHUNK_BYTES / row_bytes.max(1) as usize).clamp(1, BATCH_ROWS);
    let (mut chunker, mut hints, mut event, mut rows) = (Chunker::new(take), Hints::default(), Vec::new(), 0);
    let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(AnyMaps));
    for batch in builder.with_batch_size(batch_rows).build()? {
        let batch = StructArray::from(batch.context("it is damaged Parquet")?);
        let field = Field::new("", batch.data_type().clone(), false).into();
        let mut encoder = make_encoder(&field, &batch, &options).context("it has a column that JSON cannot hold")?;
        for row in 0..batch.len() {
            event.clear();
            encoder.encode(row, &mut event);
            hints.see_json(&event);
            chunker.push(&event)?;
        }
        rows += batch.len();
        progress(rows as f64 / all_rows as f64);
    }
    chunker.flush().map(|()| hints)
}
