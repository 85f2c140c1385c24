//! The last positions of a stream whose columns include a latitude and a longitude.

use std::collections::VecDeque;
use std::ops::Range;

use arrow::array::{Array, AsArray, Float64Array, RecordBatch};
use arrow::datatypes::Float64Type;

use super::Age;

const POSITIONS: usize = 1000;
const LATITUDES: [&str; 2] = ["lat", "latitude"];
const LONGITUDES: [&str; 4] = ["lon", "lng", "long", "longitude"];

/// Latitude and longitude, the newest last.
#[derive(Default)]
pub struct Positions(VecDeque<[f64; 2]>);

/// The first double whose name is one of `names`, or ends in one as `gps_lat` does.
fn column<'a>(batch: &'a RecordBatch, names: &[&str]) -> Option<&'a Float64Array> {
    batch.schema_ref().fields().iter().zip(batch.columns()).find_map(|(field, values)| {
        let last_word = field.name().rsplit(['_', '.', '-']).next()?;
        values.as_primitive_opt::<Float64Type>().filter(|_| names.iter().any(|it| it.eq_ignore_ascii_case(last_word)))
    })
}

impl Positions {
    pub(super) fn take(&mut self, batch: &RecordBatch, rows: Range<usize>, age: Age) {
        let (Some(lat), Some(lon)) = (column(batch, &LATITUDES), column(batch, &LONGITUDES)) else { return };
        let known = rows
            .step_by(batch.num_rows().div_ceil(POSITIONS).max(1))
            .filter(|row| lat.is_valid(*row) && lon.is_valid(*row));
        // A receiver without a fix reports two zeros.
        let is_place = |it: &[f64; 2]| it[0].abs() <= 90.0 && it[1].abs() <= 180.0 && *it != [0.0, 0.0];
        for position in known.map(|row| [lat.value(row), lon.value(row)]).filter(is_place) {
            match age {
                Age::Live => self.0.push_back(position),
                Age::Earlier => self.0.push_front(position),
            }
            if self.0.len() > POSITIONS {
                self.0.pop_front();
            }
        }
    }

    pub fn view(&self) -> &VecDeque<[f64; 2]> {
        &self.0
    }
}
