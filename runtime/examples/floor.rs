//! The floor of `scripts/bench targets`: a bare loop of arrow-json decoding and both Parquet writes, on one
//! thread, with no network, journal, plugin or disk. It takes a file of city events and how often to go
//! through it, and prints the events a second.
#![allow(clippy::disallowed_methods, reason = "a benchmark measures real time")]

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use arrow::array::{BinaryArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties};

const BATCH_ROWS: usize = 4096;

fn schema(columns: &[(&str, DataType)]) -> SchemaRef {
    Arc::new(Schema::new(columns.iter().map(|(name, kind)| Field::new(*name, kind.clone(), true)).collect::<Vec<_>>()))
}

fn writer(schema: &SchemaRef) -> Result<ArrowWriter<Vec<u8>>> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(1)?))
        .set_column_dictionary_enabled("payload".into(), false)
        .set_column_statistics_enabled("payload".into(), EnabledStatistics::None);
    Ok(ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties.build()))?)
}

fn main() -> Result<()> {
    use DataType::{Binary, Float64, Int64, Timestamp, Utf8};
    let [_, path, rounds] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: floor EVENTS ROUNDS")
    };
    let text = std::fs::read_to_string(path)?;
    let rounds: usize = rounds.parse()?;
    let bronze_schema = schema(&[("seq", Int64), ("payload", Binary)]);
    let silver_schema = schema(&[
        ("sensor_id", Utf8),
        ("district", Utf8),
        ("lat", Float64),
        ("lon", Float64),
        ("speed_kmh", Float64),
        ("vehicle_count", Int64),
        ("timestamp", Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
        ("firmware", Utf8),
        ("lane", Utf8),
    ]);
    let mut decoder =
        arrow_json::ReaderBuilder::new(silver_schema.clone()).with_batch_size(BATCH_ROWS).build_decoder()?;

    let started = Instant::now();
    let mut events = 0;
    for _ in 0..rounds {
        let lines: Vec<&str> = text.lines().collect();
        let mut bronze = writer(&bronze_schema)?;
        let mut silver = writer(&silver_schema)?;
        for batch in lines.chunks(BATCH_ROWS) {
            for line in batch {
                decoder.decode(line.as_bytes())?;
            }
            silver.write(&decoder.flush()?.context("a batch has no event")?)?;
            let seqs = Int64Array::from_iter_values((events..).take(batch.len()));
            let payloads = BinaryArray::from_iter_values(batch);
            bronze.write(&RecordBatch::try_new(bronze_schema.clone(), vec![Arc::new(seqs), Arc::new(payloads)])?)?;
            events += batch.len() as i64;
        }
        for file in [bronze, silver] {
            ensure!(file.close()?.file_metadata().num_rows() == lines.len() as i64, "a file lacks rows");
        }
    }
    println!("{:.0}", events as f64 / started.elapsed().as_secs_f64());
    Ok(())
}
