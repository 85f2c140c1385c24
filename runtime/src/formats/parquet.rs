//! Parquet rows as JSON objects. A time with no zone is written with none, so the stream's applies.

use std::fs::File;

use anyhow::{Context, Result, anyhow};
use arrow::array::{Array, StructArray};
use arrow::datatypes::Field;
use arrow_json::writer::{EncoderOptions, make_encoder};
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};

use super::{CHUNK_BYTES, Chunker, Hints, Take};

const BATCH_ROWS: usize = 1024;

/// `progress` is told the share of the rows that has been read.
pub fn read(file: File, progress: impl Fn(f64), take: Take<'_>) -> Result<Hints> {
    let read = std::panic::AssertUnwindSafe(|| read_rows(file, progress, take));
    // The reader panics on some kinds of damage.
    std::panic::catch_unwind(read).unwrap_or_else(|_| Err(anyhow!("it is damaged Parquet")))
}

fn read_rows(file: File, progress: impl Fn(f64), take: Take<'_>) -> Result<Hints> {
    // Parquet's own types are few, whatever the writer had in memory.
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(file, options)
        .context("it is Parquet that is damaged or cut short")?;
    let (groups, all_rows) = (builder.metadata().row_groups(), builder.metadata().file_metadata().num_rows());
    let row_bytes = groups.iter().map(|group| group.total_byte_size() / group.num_rows().max(1)).max().unwrap_or(1);
    let batch_rows = (4 * CHUNK_BYTES / row_bytes.max(1) as usize).clamp(1, BATCH_ROWS);
    let (mut chunker, mut hints, mut event, mut rows) = (Chunker::new(take), Hints::default(), Vec::new(), 0);
    let options = EncoderOptions::default().with_explicit_nulls(true);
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
