//! Columns across the sandbox's boundary. Nothing that comes back is trusted.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringArray, TimestampMicrosecondArray,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimestampMicrosecondType};

use super::bindings::types as wit;
use crate::model::TIME_RANGE;
use crate::model::limits::EVENT_BYTES;
use crate::model::table::{Column, ColumnType};

const KINDS: [(ColumnType, wit::Kind); 5] = [
    (ColumnType::Boolean, wit::Kind::Boolean),
    (ColumnType::Long, wit::Kind::Long),
    (ColumnType::Double, wit::Kind::Double),
    (ColumnType::String, wit::Kind::String),
    (ColumnType::Timestamp, wit::Kind::Timestamp),
];

/// `None` for a kind that plugins do not see.
pub fn field_to_plugin(column: &Column) -> Option<wit::Field> {
    KINDS
        .iter()
        .find(|(ours, _)| *ours == column.kind)
        .map(|(_, kind)| wit::Field { name: column.name.clone(), kind: *kind })
}

pub fn field_from_plugin(field: wit::Field) -> Column {
    let (kind, _) =
        KINDS.iter().find(|(_, theirs)| *theirs == field.kind).expect("KINDS has every kind of the interface");
    Column { name: field.name, kind: *kind }
}

fn bitmap(bits: &BooleanBuffer) -> Vec<u8> {
    bits.sliced()[..bits.len().div_ceil(8)].to_vec()
}

pub fn to_plugin(column: &dyn Array) -> wit::Column {
    let values = match column.data_type() {
        DataType::Boolean => wit::Values::Boolean(bitmap(column.as_boolean().values())),
        DataType::Int64 => wit::Values::Long(column.as_primitive::<Int64Type>().values().to_vec()),
        DataType::Float64 => wit::Values::Double(column.as_primitive::<Float64Type>().values().to_vec()),
        DataType::Utf8 => {
            let texts = column.as_string::<i32>();
            let (first, last) = (texts.value_offsets()[0], texts.value_offsets()[texts.len()]);
            let offsets = texts.value_offsets().iter().map(|offset| (offset - first) as u32).collect();
            wit::Values::String(wit::Strings {
                offsets,
                bytes: texts.value_data()[first as usize..last as usize].to_vec(),
            })
        }
        _ => wit::Values::Timestamp(column.as_primitive::<TimestampMicrosecondType>().values().to_vec()),
    };
    wit::Column {
        values,
        valid: column.nulls().filter(|nulls| nulls.null_count() > 0).map(|nulls| bitmap(nulls.inner())),
    }
}

pub fn bits_from_plugin(bytes: Vec<u8>, rows: usize) -> Result<BooleanBuffer, String> {
    if bytes.len() != rows.div_ceil(8) {
        return Err(format!("a bitmap of {} bytes for {rows} rows", bytes.len()));
    }
    Ok(BooleanBuffer::new(bytes.into(), 0, rows))
}

fn strings(
    wit::Strings { offsets, bytes }: wit::Strings,
    rows: usize,
    nulls: Option<NullBuffer>,
) -> Result<StringArray, String> {
    if offsets.len() != rows + 1 || !offsets.is_sorted() || offsets[rows] as usize > bytes.len() {
        return Err("offsets that do not fit its text".into());
    }
    if offsets.windows(2).any(|pair| (pair[1] - pair[0]) as usize > EVENT_BYTES) {
        return Err("a text longer than the limit of 1 MiB".into());
    }
    let offsets = OffsetBuffer::new(offsets.into_iter().map(|offset| offset as i32).collect());
    StringArray::try_new(offsets, bytes.into(), nulls).map_err(|_| "text that is not UTF-8".into())
}

/// An error describes what was returned. A number that is not finite becomes null, as in an event.
pub fn from_plugin(column: wit::Column, kind: ColumnType, rows: usize) -> Result<ArrayRef, String> {
    let nulls = column
        .valid
        .map(|valid| bits_from_plugin(valid, rows))
        .transpose()?
        .map(NullBuffer::new)
        .filter(|it| it.null_count() > 0);
    let counted = |values: usize| if values == rows { Ok(()) } else { Err(format!("{values} values for {rows} rows")) };
    Ok(match (column.values, kind) {
        (wit::Values::Boolean(bits), ColumnType::Boolean) => {
            Arc::new(BooleanArray::new(bits_from_plugin(bits, rows)?, nulls))
        }
        (wit::Values::String(texts), ColumnType::String) => Arc::new(strings(texts, rows, nulls)?),
        (wit::Values::Long(values), ColumnType::Long) => {
            counted(values.len())?;
            Arc::new(Int64Array::new(values.into(), nulls))
        }
        (wit::Values::Double(values), ColumnType::Double) => {
            counted(values.len())?;
            let finite = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| values[row].is_finite()));
            let nulls = NullBuffer::union(nulls.as_ref(), Some(&finite).filter(|it| it.null_count() > 0));
            Arc::new(Float64Array::new(values.into(), nulls))
        }
        (wit::Values::Timestamp(values), ColumnType::Timestamp) => {
            counted(values.len())?;
            let times = TimestampMicrosecondArray::new(values.into(), nulls).with_timezone("UTC");
            if times.iter().flatten().any(|time| !TIME_RANGE.contains(&time)) {
                return Err("a time outside the years 1 to 9999".into());
            }
            Arc::new(times)
        }
        _ => return Err(format!("another type than the {kind} that it planned")),
    })
}
