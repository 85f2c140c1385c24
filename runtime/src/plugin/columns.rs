//! Carries columns across the sandbox's boundary. Nothing that comes back is trusted.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringArray, TimestampMicrosecondArray,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};

use super::bindings::types as wit;
use crate::model::TIME_RANGE;
use crate::model::limits::MAX_EVENT_BYTES;
use crate::model::table::{Column, ColumnType};

/// Describes a column to a plugin. Returns `None` if the plugin interface lacks the column's type.
pub fn field_to_plugin(column: &Column) -> Option<wit::Field> {
    let kind = match column.kind {
        ColumnType::Boolean => wit::Kind::Boolean,
        ColumnType::Long => wit::Kind::Long,
        ColumnType::Double => wit::Kind::Double,
        ColumnType::String => wit::Kind::String,
        ColumnType::Timestamp => wit::Kind::Timestamp,
        ColumnType::Binary | ColumnType::Date => return None,
    };
    Some(wit::Field { name: column.name.clone(), kind })
}

pub fn field_from_plugin(field: wit::Field) -> Column {
    let kind = match field.kind {
        wit::Kind::Boolean => ColumnType::Boolean,
        wit::Kind::Long => ColumnType::Long,
        wit::Kind::Double => ColumnType::Double,
        wit::Kind::String => ColumnType::String,
        wit::Kind::Timestamp => ColumnType::Timestamp,
    };
    Column { name: field.name, kind }
}

/// Copies a column's values for a plugin. The column must be one that [`field_to_plugin`] can describe.
pub fn to_plugin(column: &dyn Array) -> wit::Column {
    let values = match ColumnType::of(column.data_type()) {
        Some(ColumnType::Boolean) => wit::Values::Boolean(bits_to_plugin(column.as_boolean().values())),
        Some(ColumnType::Long) => wit::Values::Long(column.as_primitive::<Int64Type>().values().to_vec()),
        Some(ColumnType::Double) => wit::Values::Double(column.as_primitive::<Float64Type>().values().to_vec()),
        Some(ColumnType::String) => wit::Values::String(strings_to_plugin(column.as_string())),
        Some(ColumnType::Timestamp) => {
            wit::Values::Timestamp(column.as_primitive::<TimestampMicrosecondType>().values().to_vec())
        }
        Some(ColumnType::Binary | ColumnType::Date) | None => {
            unreachable!("a step's input has no column of the type {}", column.data_type())
        }
    };
    let nulls = column.nulls().filter(|nulls| nulls.null_count() > 0);
    wit::Column { values, valid: nulls.map(|nulls| bits_to_plugin(nulls.inner())) }
}

fn bits_to_plugin(bits: &BooleanBuffer) -> Vec<u8> {
    bits.sliced()[..bits.len().div_ceil(8)].to_vec()
}

/// The array may be a slice of a longer one, so its offsets are shifted to start at zero.
fn strings_to_plugin(strings: &StringArray) -> wit::Strings {
    let offsets = strings.value_offsets();
    let start = offsets[0];
    let end = offsets[strings.len()];
    wit::Strings {
        offsets: offsets.iter().map(|offset| (offset - start) as u32).collect(),
        bytes: strings.value_data()[start as usize..end as usize].to_vec(),
    }
}

/// Checks a column that a plugin returned for `rows` rows. An error describes what was returned.
pub fn from_plugin(column: wit::Column, planned: ColumnType, rows: usize) -> Result<ArrayRef, String> {
    let nulls = nulls_from_plugin(column.valid, rows)?;
    if type_of_values(&column.values) != planned {
        return Err(format!("another type than the {planned} that it planned"));
    }
    Ok(match column.values {
        wit::Values::Boolean(bitmap) => Arc::new(BooleanArray::new(bits_from_plugin(bitmap, rows)?, nulls)),
        wit::Values::Long(values) => Arc::new(longs_from_plugin(values, rows, nulls)?),
        wit::Values::Double(values) => Arc::new(doubles_from_plugin(values, rows, nulls)?),
        wit::Values::String(strings) => Arc::new(strings_from_plugin(strings, rows, nulls)?),
        wit::Values::Timestamp(values) => Arc::new(timestamps_from_plugin(values, rows, nulls)?),
    })
}

fn type_of_values(values: &wit::Values) -> ColumnType {
    match values {
        wit::Values::Boolean(_) => ColumnType::Boolean,
        wit::Values::Long(_) => ColumnType::Long,
        wit::Values::Double(_) => ColumnType::Double,
        wit::Values::String(_) => ColumnType::String,
        wit::Values::Timestamp(_) => ColumnType::Timestamp,
    }
}

/// Checks a bitmap that should have one bit for each row. An error describes what was returned.
pub fn bits_from_plugin(bitmap: Vec<u8>, rows: usize) -> Result<BooleanBuffer, String> {
    if bitmap.len() != rows.div_ceil(8) {
        return Err(format!("a bitmap of {} bytes for {rows} rows", bitmap.len()));
    }
    Ok(BooleanBuffer::new(bitmap.into(), 0, rows))
}

fn nulls_from_plugin(valid: Option<Vec<u8>>, rows: usize) -> Result<Option<NullBuffer>, String> {
    match valid {
        Some(bitmap) => Ok(nulls_if_any(bits_from_plugin(bitmap, rows)?)),
        None => Ok(None),
    }
}

/// Arrow's null buffer for these validity bits, or `None` if every row is valid.
fn nulls_if_any(valid: BooleanBuffer) -> Option<NullBuffer> {
    let nulls = NullBuffer::new(valid);
    (nulls.null_count() > 0).then_some(nulls)
}

fn check_value_count(values: usize, rows: usize) -> Result<(), String> {
    if values == rows { Ok(()) } else { Err(format!("{values} values for {rows} rows")) }
}

fn longs_from_plugin(values: Vec<i64>, rows: usize, nulls: Option<NullBuffer>) -> Result<Int64Array, String> {
    check_value_count(values.len(), rows)?;
    Ok(Int64Array::new(values.into(), nulls))
}

/// A number that is not finite becomes null, as it does in an event.
fn doubles_from_plugin(values: Vec<f64>, rows: usize, nulls: Option<NullBuffer>) -> Result<Float64Array, String> {
    check_value_count(values.len(), rows)?;
    let not_finite = nulls_if_any(BooleanBuffer::collect_bool(rows, |row| values[row].is_finite()));
    let nulls = NullBuffer::union(nulls.as_ref(), not_finite.as_ref());
    Ok(Float64Array::new(values.into(), nulls))
}

fn strings_from_plugin(strings: wit::Strings, rows: usize, nulls: Option<NullBuffer>) -> Result<StringArray, String> {
    let wit::Strings { offsets, bytes } = strings;
    if offsets.len() != rows + 1 || !offsets.is_sorted() || offsets[rows] as usize > bytes.len() {
        return Err("offsets that do not fit its text".into());
    }
    if offsets.windows(2).any(|pair| (pair[1] - pair[0]) as usize > MAX_EVENT_BYTES) {
        return Err("a text longer than the limit of 1 MiB".into());
    }
    let offsets = OffsetBuffer::new(offsets.into_iter().map(|offset| offset as i32).collect());
    StringArray::try_new(offsets, bytes.into(), nulls).map_err(|_| "text that is not UTF-8".into())
}

fn timestamps_from_plugin(
    values: Vec<i64>,
    rows: usize,
    nulls: Option<NullBuffer>,
) -> Result<TimestampMicrosecondArray, String> {
    check_value_count(values.len(), rows)?;
    let times = TimestampMicrosecondArray::new(values.into(), nulls).with_timezone("UTC");
    if times.iter().flatten().any(|time| !TIME_RANGE.contains(&time)) {
        return Err("a time outside the years 1 to 9999".into());
    }
    Ok(times)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_that_a_user_can_declare_crosses_and_comes_back() {
        for kind in ColumnType::DECLARABLE {
            let column = Column::new("c", kind);
            assert_eq!(field_to_plugin(&column).map(field_from_plugin), Some(column));
        }
        assert!(field_to_plugin(&Column::new("c", ColumnType::Binary)).is_none());
    }

    #[test]
    fn a_slice_of_a_column_crosses_and_comes_back() {
        let columns: [ArrayRef; 5] = [
            Arc::new(BooleanArray::from(vec![Some(false), Some(true), None])),
            Arc::new(Int64Array::from(vec![Some(1), None, Some(i64::MAX)])),
            Arc::new(Float64Array::from(vec![None, Some(21.5), Some(-3.0)])),
            Arc::new(StringArray::from(vec![Some("left out"), Some("é"), None])),
            Arc::new(TimestampMicrosecondArray::from(vec![Some(1), Some(2), None]).with_timezone("UTC")),
        ];
        for column in columns {
            let slice = column.slice(1, 2);
            let kind = ColumnType::of(slice.data_type()).unwrap();
            assert_eq!(from_plugin(to_plugin(&slice), kind, 2), Ok(slice));
        }
    }

    #[test]
    fn a_number_that_is_not_finite_becomes_null() {
        let column = wit::Column { values: wit::Values::Double(vec![f64::NAN, 1.5, f64::INFINITY]), valid: None };
        let checked = from_plugin(column, ColumnType::Double, 3).unwrap();
        assert_eq!(checked.as_primitive(), &Float64Array::from(vec![None, Some(1.5), None]));
    }

    #[test]
    fn a_malformed_column_is_described() {
        let strings = |offsets: &[u32], bytes: &[u8]| {
            wit::Values::String(wit::Strings { offsets: offsets.to_vec(), bytes: bytes.to_vec() })
        };
        for (values, planned, expected) in [
            (wit::Values::Long(vec![1]), ColumnType::Timestamp, "another type than the timestamp that it planned"),
            (wit::Values::Long(vec![1, 2]), ColumnType::Long, "2 values for 1 rows"),
            (wit::Values::Boolean(Vec::new()), ColumnType::Boolean, "a bitmap of 0 bytes for 1 rows"),
            (wit::Values::Timestamp(vec![i64::MAX]), ColumnType::Timestamp, "a time outside the years 1 to 9999"),
            (strings(&[0], b"a"), ColumnType::String, "offsets that do not fit its text"),
            (strings(&[1, 0], b"a"), ColumnType::String, "offsets that do not fit its text"),
            (strings(&[0, 2], b"a"), ColumnType::String, "offsets that do not fit its text"),
            (strings(&[0, 1], b"\xff"), ColumnType::String, "text that is not UTF-8"),
        ] {
            assert_eq!(from_plugin(wit::Column { values, valid: None }, planned, 1), Err(expected.to_owned()));
        }
    }
}
