//! Delta's statistics for a file, taken from its Parquet footer.
//!
//! A reader skips files by these bounds, so each must hold for every row. Delta's times have
//! milliseconds: a minimum is rounded down and a maximum up.

use chrono::{DateTime, SecondsFormat};
use parquet::file::metadata::ParquetMetaData;
use parquet::file::statistics::Statistics;
use serde_json::{Map, Number, Value, json};

use crate::model::TIME_RANGE;
use crate::model::table::ColumnType;

/// The `stats` of a file's `add` action, as JSON. `column_types` has the type of each column in the file.
pub fn to_json(metadata: &ParquetMetaData, column_types: &[ColumnType]) -> String {
    let mut minimums = Map::new();
    let mut maximums = Map::new();
    let mut null_counts = Map::new();
    for (index, column) in metadata.file_metadata().schema_descr().columns().iter().enumerate() {
        let Some(chunks) = column_chunks(metadata, index) else { continue };
        let nulls: u64 = chunks.iter().map(|chunk| chunk.nulls).sum();
        null_counts.insert(column.name().into(), nulls.into());

        let Some(bounds) = bounds_of_column(&chunks, column_types[index]) else { continue };
        if let Some(min) = bounds.min.to_json(Rounding::Down)
            && let Some(max) = bounds.max.to_json(Rounding::Up)
        {
            minimums.insert(column.name().into(), min);
            maximums.insert(column.name().into(), max);
        }
    }
    let stats = json!({
        "numRecords": metadata.file_metadata().num_rows(),
        "minValues": minimums,
        "maxValues": maximums,
        "nullCount": null_counts,
    });
    stats.to_string()
}

/// What the footer says of one column in one row group.
struct ColumnChunk<'a> {
    statistics: &'a Statistics,
    nulls: u64,
    rows: u64,
}

/// A column's chunks, or `None` if any of them lacks statistics.
fn column_chunks(metadata: &ParquetMetaData, column_index: usize) -> Option<Vec<ColumnChunk<'_>>> {
    let mut chunks = Vec::new();
    for group in metadata.row_groups() {
        let statistics = group.column(column_index).statistics()?;
        chunks.push(ColumnChunk { statistics, nulls: statistics.null_count_opt()?, rows: group.num_rows() as u64 });
    }
    Some(chunks)
}

struct Bounds<'a> {
    min: Bound<'a>,
    max: Bound<'a>,
}

/// Bounds that hold for all chunks. It is `None` if the column has only nulls, or if a chunk has no bounds.
fn bounds_of_column<'a>(chunks: &[ColumnChunk<'a>], column_type: ColumnType) -> Option<Bounds<'a>> {
    let mut with_values = chunks.iter().filter(|chunk| chunk.nulls < chunk.rows);
    let mut widest = bounds_of_chunk(with_values.next()?.statistics, column_type)?;
    for chunk in with_values {
        let Bounds { min, max } = bounds_of_chunk(chunk.statistics, column_type)?;
        if min < widest.min {
            widest.min = min;
        }
        if max > widest.max {
            widest.max = max;
        }
    }
    Some(widest)
}

fn bounds_of_chunk(statistics: &Statistics, column_type: ColumnType) -> Option<Bounds<'_>> {
    match column_type {
        ColumnType::Long => {
            let Statistics::Int64(longs) = statistics else { return None };
            Some(Bounds { min: Bound::Long(*longs.min_opt()?), max: Bound::Long(*longs.max_opt()?) })
        }
        ColumnType::Timestamp => {
            let Statistics::Int64(times) = statistics else { return None };
            Some(Bounds { min: Bound::Micros(*times.min_opt()?), max: Bound::Micros(*times.max_opt()?) })
        }
        ColumnType::Double => {
            let Statistics::Double(doubles) = statistics else { return None };
            Some(Bounds { min: Bound::Double(*doubles.min_opt()?), max: Bound::Double(*doubles.max_opt()?) })
        }
        // Parquet shortens long texts to bounds that still hold.
        ColumnType::String | ColumnType::Binary => {
            let Statistics::ByteArray(texts) = statistics else { return None };
            let min = texts.min_opt()?.as_utf8().ok()?;
            let max = texts.max_opt()?.as_utf8().ok()?;
            Some(Bounds { min: Bound::Text(min), max: Bound::Text(max) })
        }
        ColumnType::Boolean | ColumnType::Date => None,
    }
}

#[derive(PartialEq, PartialOrd)]
enum Bound<'a> {
    Long(i64),
    Micros(i64),
    Double(f64),
    Text(&'a str),
}

/// Which way a time is rounded to whole milliseconds.
enum Rounding {
    Down,
    Up,
}

impl Bound<'_> {
    /// Returns `None` for a bound that readers cannot hold, such as an infinity or a time after the year 9999.
    fn to_json(&self, rounding: Rounding) -> Option<Value> {
        match *self {
            Self::Long(number) => Some(number.into()),
            Self::Micros(micros) => time_to_text(micros, rounding).map(Value::from),
            Self::Double(number) => Number::from_f64(number).map(Value::from),
            Self::Text(text) => Some(text.into()),
        }
    }
}

fn time_to_text(micros: i64, rounding: Rounding) -> Option<String> {
    let micros = match rounding {
        Rounding::Down => micros,
        Rounding::Up => micros.saturating_add(999),
    };
    if !TIME_RANGE.contains(&micros) {
        return None;
    }
    let time = DateTime::from_timestamp_millis(micros.div_euclid(1000))?;
    Some(time.to_rfc3339_opts(SecondsFormat::Millis, true))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{
        ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    };

    use super::*;
    use crate::model::table::{Column, TableSchema};
    use crate::outbox::parquet::FileWriter;

    /// The statistics of a file with one column, which has a row group for each array.
    fn stats_of(name: &str, row_groups: &[ArrayRef]) -> Value {
        let columns = vec![Column::new(name, ColumnType::of(row_groups[0].data_type()).unwrap())];
        let schema = TableSchema { columns, partition_by: Vec::new(), keys: Vec::new() };
        let mut writer = FileWriter::new(&schema).unwrap();
        for values in row_groups {
            writer.write_group([Ok(RecordBatch::try_new(schema.arrow(), vec![values.clone()]).unwrap())]).unwrap();
        }
        serde_json::from_str(&writer.finish().unwrap().stats).unwrap()
    }

    fn times(micros: &[i64]) -> ArrayRef {
        Arc::new(TimestampMicrosecondArray::from(micros.to_vec()).with_timezone("UTC"))
    }

    #[test]
    fn bounds_cover_every_row_group_and_pass_over_nulls() {
        let row_groups = [vec![Some(5), None], vec![None], vec![Some(-2), Some(3)]];
        let stats = stats_of("n", &row_groups.map(|values| Arc::new(Int64Array::from(values)) as ArrayRef));
        assert_eq!(
            stats,
            json!({"numRecords": 5, "minValues": {"n": -2}, "maxValues": {"n": 5}, "nullCount": {"n": 2}})
        );
    }

    #[test]
    fn times_are_rounded_outwards_to_milliseconds() {
        let stats = stats_of("t", &[times(&[-1, 2_001])]);
        assert_eq!(stats["minValues"]["t"], "1969-12-31T23:59:59.999Z");
        assert_eq!(stats["maxValues"]["t"], "1970-01-01T00:00:00.003Z");
    }

    #[test]
    fn a_column_has_both_bounds_or_neither() {
        let without_bounds: [ArrayRef; 3] = [
            times(&[0, TIME_RANGE.end - 1]),
            Arc::new(Float64Array::from(vec![1.0, f64::INFINITY])),
            Arc::new(BooleanArray::from(vec![false, true])),
        ];
        for values in without_bounds {
            let expected = json!({"numRecords": 2, "minValues": {}, "maxValues": {}, "nullCount": {"c": 0}});
            assert_eq!(stats_of("c", &[values]), expected);
        }
    }

    #[test]
    fn texts_have_bounds_but_whole_documents_have_no_statistics() {
        let texts: [ArrayRef; 1] = [Arc::new(StringArray::from(vec!["pear", "apple"]))];
        assert_eq!(stats_of("fruit", &texts)["minValues"], json!({"fruit": "apple"}));
        assert_eq!(
            stats_of("_extra", &texts),
            json!({"numRecords": 2, "minValues": {}, "maxValues": {}, "nullCount": {}})
        );
    }
}
