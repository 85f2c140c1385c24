//! The last positions of a stream whose columns include a latitude and a longitude.

use std::collections::VecDeque;
use std::ops::Range;

use arrow::array::{Array, AsArray, Float64Array, RecordBatch};
use arrow::datatypes::Float64Type;

use super::Origin;

const MAX_POSITIONS: usize = 1000;
const LATITUDE_NAMES: [&str; 2] = ["lat", "latitude"];
const LONGITUDE_NAMES: [&str; 4] = ["lon", "lng", "long", "longitude"];

/// Pairs of latitude and longitude, the newest last.
#[derive(Default)]
pub struct Positions(VecDeque<[f64; 2]>);

/// Finds the first column of doubles whose name is one of `names`, or ends in one as `gps_lat` does.
fn find_column<'a>(batch: &'a RecordBatch, names: &[&str]) -> Option<&'a Float64Array> {
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let last_word = field.name().rsplit(['_', '.', '-']).next().unwrap_or_default();
        if let Some(doubles) = column.as_primitive_opt::<Float64Type>()
            && names.iter().any(|name| name.eq_ignore_ascii_case(last_word))
        {
            return Some(doubles);
        }
    }
    None
}

fn is_real_position(latitude: f64, longitude: f64) -> bool {
    // A receiver without a fix reports two zeros.
    let has_fix = latitude != 0.0 || longitude != 0.0;
    has_fix && latitude.abs() <= 90.0 && longitude.abs() <= 180.0
}

impl Positions {
    pub(super) fn add(&mut self, batch: &RecordBatch, rows: Range<usize>, origin: Origin) {
        let Some(latitudes) = find_column(batch, &LATITUDE_NAMES) else { return };
        let Some(longitudes) = find_column(batch, &LONGITUDE_NAMES) else { return };
        // A batch with more rows than can be kept is sampled evenly.
        let stride = batch.num_rows().div_ceil(MAX_POSITIONS).max(1);
        for row in rows.step_by(stride) {
            if latitudes.is_null(row) || longitudes.is_null(row) {
                continue;
            }
            let latitude = latitudes.value(row);
            let longitude = longitudes.value(row);
            if !is_real_position(latitude, longitude) {
                continue;
            }
            match origin {
                Origin::Pipeline => self.0.push_back([latitude, longitude]),
                Origin::Lake => self.0.push_front([latitude, longitude]),
            }
            if self.0.len() > MAX_POSITIONS {
                self.0.pop_front();
            }
        }
    }

    pub fn view(&self) -> &VecDeque<[f64; 2]> {
        &self.0
    }
}
