//! Delta's statistics for a file, taken from its Parquet footer.
//!
//! A reader skips files by these bounds, so each must hold for every row. Delta's times have
//! milliseconds: a minimum is rounded down and a maximum up.

use chrono::{DateTime, SecondsFormat};
use parquet::basic::ConvertedType;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::statistics::Statistics;
use serde_json::{Map, Value, json};

use crate::model::TIME_RANGE;

#[derive(PartialEq, PartialOrd)]
enum Bound<'a> {
    Long(i64),
    Double(f64),
    Text(&'a str),
}

fn bounds(statistics: &Statistics) -> Option<[Bound<'_>; 2]> {
    Some(match statistics {
        Statistics::Int64(it) => [*it.min_opt()?, *it.max_opt()?].map(Bound::Long),
        Statistics::Double(it) => [*it.min_opt()?, *it.max_opt()?].map(Bound::Double),
        // Parquet shortens long texts to bounds that still hold.
        Statistics::ByteArray(it) => [it.min_opt()?.as_utf8().ok()?, it.max_opt()?.as_utf8().ok()?].map(Bound::Text),
        _ => return None,
    })
}

fn to_json(bound: Bound<'_>, is_time: bool, round_up_micros: i64) -> Option<Value> {
    Some(match bound {
        Bound::Long(micros) if is_time => {
            let micros = Some(micros.saturating_add(round_up_micros)).filter(|it| TIME_RANGE.contains(it))?;
            DateTime::from_timestamp_millis(micros.div_euclid(1000))?
                .to_rfc3339_opts(SecondsFormat::Millis, true)
                .into()
        }
        Bound::Long(number) => number.into(),
        Bound::Double(number) => serde_json::Number::from_f64(number)?.into(),
        Bound::Text(text) => text.into(),
    })
}

pub fn of_file(metadata: &ParquetMetaData) -> String {
    let (mut minimums, mut maximums, mut nulls) = (Map::new(), Map::new(), Map::new());
    for (at, column) in metadata.file_metadata().schema_descr().columns().iter().enumerate() {
        let groups = metadata.row_groups().iter().map(|group| {
            let statistics = group.column(at).statistics()?;
            Some((statistics, statistics.null_count_opt()?, group.num_rows() as u64))
        });
        let Some(groups) = groups.collect::<Option<Vec<_>>>() else { continue };
        nulls.insert(column.name().into(), groups.iter().map(|(_, nulls, _)| nulls).sum::<u64>().into());

        let with_values = groups.iter().filter(|(_, nulls, rows)| nulls < rows);
        let all: Option<Vec<[Bound; 2]>> = with_values.map(|(statistics, ..)| bounds(statistics)).collect();
        let widest = all
            .into_iter()
            .flatten()
            .reduce(|[low, high], [min, max]| [if min < low { min } else { low }, if max > high { max } else { high }]);
        let Some([low, high]) = widest else { continue };
        let is_time = column.converted_type() == ConvertedType::TIMESTAMP_MICROS;
        if let (Some(low), Some(high)) = (to_json(low, is_time, 0), to_json(high, is_time, 999)) {
            minimums.insert(column.name().into(), low);
            maximums.insert(column.name().into(), high);
        }
    }
    json!({"numRecords": metadata.file_metadata().num_rows(), "minValues": minimums, "maxValues": maximums, "nullCount": nulls}).to_string()
}
