//! Running aggregates. As in SQL they pass over nulls, and are null for no values.
//!
//! These types are stored with postcard: variants keep their order, and new ones go last.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimestampMicrosecondType};
use serde::{Deserialize, Serialize};

use super::config::Function;
use crate::model::table::ColumnType;

#[derive(Clone, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Value {
    Null,
    Boolean(bool),
    /// A long, or a time in microseconds.
    Integer(i64),
    Double(f64),
    Text(Box<str>),
}

impl Value {
    pub fn of(column: &dyn Array, row: usize) -> Self {
        match column.data_type() {
            _ if column.is_null(row) => Self::Null,
            DataType::Boolean => Self::Boolean(column.as_boolean().value(row)),
            DataType::Int64 => Self::Integer(column.as_primitive::<Int64Type>().value(row)),
            // Adding zero makes one key of 0 and -0.
            DataType::Float64 => Self::Double(column.as_primitive::<Float64Type>().value(row) + 0.0),
            DataType::Utf8 => Self::Text(column.as_string::<i32>().value(row).into()),
            _ => Self::Integer(column.as_primitive::<TimestampMicrosecondType>().value(row)),
        }
    }

    fn integer(&self) -> Option<i64> {
        match self {
            Self::Boolean(value) => Some((*value).into()),
            Self::Integer(value) => Some(*value),
            _ => None,
        }
    }

    fn double(&self) -> Option<f64> {
        if let Self::Double(value) = self { Some(*value) } else { self.integer().map(|value| value as f64) }
    }

    fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn column<'a>(kind: ColumnType, values: impl Iterator<Item = &'a Self>) -> ArrayRef {
        match kind {
            ColumnType::Boolean => Arc::new(values.map(|it| Some(it.integer()? != 0)).collect::<BooleanArray>()),
            ColumnType::Long => Arc::new(values.map(Self::integer).collect::<Int64Array>()),
            ColumnType::Double => {
                Arc::new(values.map(|it| it.double().filter(|it| it.is_finite())).collect::<Float64Array>())
            }
            ColumnType::Timestamp => {
                Arc::new(values.map(Self::integer).collect::<TimestampMicrosecondArray>().with_timezone("UTC"))
            }
            _ => Arc::new(values.map(Self::text).collect::<StringArray>()),
        }
    }
}

/// The type of a function's result, unless it cannot take a column of this type.
pub fn result_kind(function: Function, input: ColumnType) -> Option<ColumnType> {
    match (function, input) {
        (Function::Count, _) | (Function::Sum, ColumnType::Long | ColumnType::Boolean) => Some(ColumnType::Long),
        (Function::Min | Function::Max | Function::First | Function::Last, _) => Some(input),
        (_, ColumnType::Long | ColumnType::Double | ColumnType::Boolean) => Some(ColumnType::Double),
        _ => None,
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Running {
    Empty,
    /// The column was added to the config after this window had taken rows.
    Unknown,
    Count(i64),
    WholeSum {
        count: i64,
        sum: i128,
    },
    /// Neumaier's summation: `lost` is what rounding has taken from `sum`.
    Sum {
        count: i64,
        sum: f64,
        lost: f64,
    },
    /// Welford's method.
    Spread {
        count: i64,
        mean: f64,
        squares: f64,
    },
    Picked {
        time: i64,
        value: Value,
    },
}

impl Running {
    /// `time` is the row's.
    pub fn add(&mut self, function: Function, time: i64, new: &Value) {
        if *new == Value::Null {
            return;
        }
        if let Self::Empty = self {
            *self = match (function, new) {
                (Function::Count, _) => Self::Count(0),
                (Function::Sum | Function::Avg, Value::Double(_)) => Self::Sum { count: 0, sum: 0.0, lost: 0.0 },
                (Function::Sum | Function::Avg, _) => Self::WholeSum { count: 0, sum: 0 },
                (Function::Stddev, _) => Self::Spread { count: 0, mean: 0.0, squares: 0.0 },
                _ => Self::Picked { time, value: new.clone() },
            };
        }
        let number = new.double().unwrap_or_default();
        match self {
            Self::Empty | Self::Unknown => {}
            Self::Count(count) => *count += 1,
            Self::WholeSum { count, sum } => {
                (*count, *sum) = (*count + 1, *sum + i128::from(new.integer().unwrap_or(0)))
            }
            Self::Sum { count, sum, lost } => {
                let next = *sum + number;
                *lost += if sum.abs() >= number.abs() { (*sum - next) + number } else { (number - next) + *sum };
                (*count, *sum) = (*count + 1, next);
            }
            Self::Spread { count, mean, squares } => {
                let step = number - *mean;
                *count += 1;
                *mean += step / *count as f64;
                *squares += step * (number - *mean);
            }
            Self::Picked { time: picked_at, value } => {
                let wins = match function {
                    Function::Min => new < value,
                    Function::Max => new > value,
                    Function::First => time < *picked_at,
                    _ => time >= *picked_at,
                };
                if wins {
                    (*picked_at, *value) = (time, new.clone());
                }
            }
        }
    }

    /// What it holds outside itself.
    pub fn text_bytes(&self) -> usize {
        if let Self::Picked { value: Value::Text(text), .. } = self { text.len() } else { 0 }
    }

    /// A sum that its type cannot hold is null.
    pub fn result(self, function: Function) -> Value {
        match (self, function) {
            (Self::Empty, Function::Count) => Value::Integer(0),
            (Self::Count(count), _) => Value::Integer(count),
            (Self::WholeSum { sum, .. }, Function::Sum) => sum.try_into().map_or(Value::Null, Value::Integer),
            (Self::WholeSum { count, sum }, _) => Value::Double(sum as f64 / count as f64),
            (Self::Sum { sum, lost, .. }, Function::Sum) => Value::Double(sum + lost),
            (Self::Sum { count, sum, lost }, _) => Value::Double((sum + lost) / count as f64),
            (Self::Spread { count: count @ 2.., squares, .. }, _) => {
                Value::Double((squares / (count - 1) as f64).sqrt())
            }
            (Self::Picked { value, .. }, _) => value,
            _ => Value::Null,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(function: Function, values: impl IntoIterator<Item = Value>) -> Value {
        let mut running = Running::Empty;
        values.into_iter().for_each(|value| running.add(function, 0, &value));
        running.result(function)
    }

    #[test]
    fn rounding_does_not_carry_an_average_over_a_threshold() {
        let readings = [50.1, 49.7, 50.2].repeat(1000).into_iter().map(Value::Double);
        assert_eq!(of(Function::Avg, readings), Value::Double(50.0));
        assert_eq!(of(Function::Stddev, [1e9 + 1.0, 1e9 + 2.0, 1e9 + 3.0].map(Value::Double)), Value::Double(1.0));
    }

    #[test]
    fn a_sum_of_longs_is_exact_or_null() {
        assert_eq!(of(Function::Sum, [i64::MAX, 5, -7].map(Value::Integer)), Value::Integer(i64::MAX - 2));
        assert_eq!(of(Function::Sum, [i64::MAX, 1].map(Value::Integer)), Value::Null);
    }
}
