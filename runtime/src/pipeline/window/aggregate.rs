//! Computes aggregates one row at a time. As in SQL, they pass over nulls, and are null for no values.
//!
//! These types are stored with postcard: variants keep their order, and new ones go last.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};
use serde::{Deserialize, Serialize};

use super::config::Function;
use crate::model::table::ColumnType;

/// One value of a key, of an aggregate's input or of its result.
#[derive(Clone, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Scalar {
    Null,
    Boolean(bool),
    /// A long, or a time in microseconds.
    Integer(i64),
    Double(f64),
    Text(Box<str>),
}

impl Scalar {
    /// Reads a value of a column that has the type `column_type`.
    pub fn read(column: &dyn Array, column_type: ColumnType, row: usize) -> Self {
        if column.is_null(row) {
            return Self::Null;
        }
        match column_type {
            ColumnType::Boolean => Self::Boolean(column.as_boolean().value(row)),
            ColumnType::Long => Self::Integer(column.as_primitive::<Int64Type>().value(row)),
            // Adding zero turns -0 into 0, so that the two are one key.
            ColumnType::Double => Self::Double(column.as_primitive::<Float64Type>().value(row) + 0.0),
            ColumnType::String => Self::Text(column.as_string::<i32>().value(row).into()),
            ColumnType::Timestamp => Self::Integer(column.as_primitive::<TimestampMicrosecondType>().value(row)),
            ColumnType::Binary | ColumnType::Date => unreachable!("a window reads no {column_type} column"),
        }
    }

    /// Makes a column of values. A double that is not finite becomes null.
    pub fn to_column<'a>(column_type: ColumnType, values: impl Iterator<Item = &'a Self>) -> ArrayRef {
        match column_type {
            ColumnType::Boolean => Arc::new(values.map(Self::as_boolean).collect::<BooleanArray>()),
            ColumnType::Long => Arc::new(values.map(Self::as_integer).collect::<Int64Array>()),
            ColumnType::Double => Arc::new(values.map(Self::as_finite_double).collect::<Float64Array>()),
            ColumnType::String => Arc::new(values.map(Self::as_text).collect::<StringArray>()),
            ColumnType::Timestamp => {
                Arc::new(values.map(Self::as_integer).collect::<TimestampMicrosecondArray>().with_timezone("UTC"))
            }
            ColumnType::Binary | ColumnType::Date => unreachable!("a window makes no {column_type} column"),
        }
    }

    /// A boolean counts as 0 or 1.
    fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Boolean(value) => Some((*value).into()),
            Self::Integer(value) => Some(*value),
            Self::Null | Self::Double(_) | Self::Text(_) => None,
        }
    }

    fn as_boolean(&self) -> Option<bool> {
        self.as_integer().map(|value| value != 0)
    }

    fn as_double(&self) -> Option<f64> {
        match self {
            Self::Double(value) => Some(*value),
            Self::Boolean(_) | Self::Integer(_) => self.as_integer().map(|value| value as f64),
            Self::Null | Self::Text(_) => None,
        }
    }

    fn as_finite_double(&self) -> Option<f64> {
        self.as_double().filter(|value| value.is_finite())
    }

    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Null | Self::Boolean(_) | Self::Integer(_) | Self::Double(_) => None,
        }
    }

    /// The memory that the value holds outside itself.
    pub fn text_bytes(&self) -> usize {
        self.as_text().map_or(0, str::len)
    }
}

/// The type of a function's result, or `None` if the function cannot take a column of this type.
pub fn result_type(function: Function, input: ColumnType) -> Option<ColumnType> {
    let type_of_sum = match input {
        ColumnType::Long | ColumnType::Boolean => Some(ColumnType::Long),
        ColumnType::Double => Some(ColumnType::Double),
        ColumnType::String | ColumnType::Timestamp | ColumnType::Binary | ColumnType::Date => None,
    };
    match function {
        Function::Count => Some(ColumnType::Long),
        Function::Sum => type_of_sum,
        Function::Avg | Function::Stddev => type_of_sum.map(|_| ColumnType::Double),
        Function::Min | Function::Max | Function::First | Function::Last => Some(input),
    }
}

/// The running state of one aggregate in one group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Accumulator {
    /// No value has been added yet.
    Empty,
    /// The aggregate was added to the config after this window had taken rows, so its result is null.
    Unknown,
    Count(i64),
    /// The exact sum of longs or booleans.
    IntegerSum {
        count: i64,
        sum: i128,
    },
    /// The sum of doubles by Neumaier's method. `compensation` is what rounding has taken from `sum`.
    DoubleSum {
        count: i64,
        sum: f64,
        compensation: f64,
    },
    /// The variance by Welford's method.
    Variance {
        count: i64,
        mean: f64,
        squared_deviations: f64,
    },
    /// The value that `min`, `max`, `first` or `last` has picked so far, and its row's time.
    Picked {
        time: i64,
        value: Scalar,
    },
}

impl Accumulator {
    /// The state of a function just before it takes its first value.
    fn initial(function: Function, row_time: i64, first: &Scalar) -> Self {
        match function {
            Function::Count => Self::Count(0),
            Function::Sum | Function::Avg => match first {
                Scalar::Double(_) => Self::DoubleSum { count: 0, sum: 0.0, compensation: 0.0 },
                Scalar::Null | Scalar::Boolean(_) | Scalar::Integer(_) | Scalar::Text(_) => {
                    Self::IntegerSum { count: 0, sum: 0 }
                }
            },
            Function::Stddev => Self::Variance { count: 0, mean: 0.0, squared_deviations: 0.0 },
            Function::Min | Function::Max | Function::First | Function::Last => {
                Self::Picked { time: row_time, value: first.clone() }
            }
        }
    }

    pub fn add(&mut self, function: Function, row_time: i64, new: &Scalar) {
        if *new == Scalar::Null {
            return;
        }
        if let Self::Empty = self {
            *self = Self::initial(function, row_time, new);
        }
        let number = new.as_double().unwrap_or_default();
        match self {
            Self::Empty | Self::Unknown => {}
            Self::Count(count) => *count += 1,
            Self::IntegerSum { count, sum } => {
                *count += 1;
                *sum += i128::from(new.as_integer().unwrap_or(0));
            }
            Self::DoubleSum { count, sum, compensation } => {
                let next = *sum + number;
                *compensation +=
                    if sum.abs() >= number.abs() { (*sum - next) + number } else { (number - next) + *sum };
                *count += 1;
                *sum = next;
            }
            Self::Variance { count, mean, squared_deviations } => {
                let deviation = number - *mean;
                *count += 1;
                *mean += deviation / *count as f64;
                *squared_deviations += deviation * (number - *mean);
            }
            Self::Picked { time, value } => {
                let is_better = match function {
                    Function::Min => new < value,
                    Function::Max => new > value,
                    Function::First => row_time < *time,
                    Function::Last => row_time >= *time,
                    Function::Count | Function::Sum | Function::Avg | Function::Stddev => false,
                };
                if is_better {
                    *time = row_time;
                    *value = new.clone();
                }
            }
        }
    }

    /// The memory that the accumulator holds outside itself.
    pub fn text_bytes(&self) -> usize {
        if let Self::Picked { value, .. } = self { value.text_bytes() } else { 0 }
    }

    /// The aggregate's value. A sum that its type cannot hold is null.
    pub fn result(self, function: Function) -> Scalar {
        let is_sum = function == Function::Sum;
        match self {
            Self::Empty if function == Function::Count => Scalar::Integer(0),
            Self::Empty | Self::Unknown => Scalar::Null,
            Self::Count(count) => Scalar::Integer(count),
            Self::IntegerSum { sum, .. } if is_sum => sum.try_into().map_or(Scalar::Null, Scalar::Integer),
            Self::IntegerSum { count, sum } => Scalar::Double(sum as f64 / count as f64),
            Self::DoubleSum { sum, compensation, .. } if is_sum => Scalar::Double(sum + compensation),
            Self::DoubleSum { count, sum, compensation } => Scalar::Double((sum + compensation) / count as f64),
            Self::Variance { count, .. } if count < 2 => Scalar::Null,
            Self::Variance { count, squared_deviations, .. } => {
                Scalar::Double((squared_deviations / (count - 1) as f64).sqrt())
            }
            Self::Picked { value, .. } => value,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn aggregate(function: Function, values: impl IntoIterator<Item = Scalar>) -> Scalar {
        let mut accumulator = Accumulator::Empty;
        for value in values {
            accumulator.add(function, 0, &value);
        }
        accumulator.result(function)
    }

    #[test]
    fn rounding_does_not_carry_an_average_over_a_threshold() {
        let readings = [50.1, 49.7, 50.2].repeat(1000).into_iter().map(Scalar::Double);
        assert_eq!(aggregate(Function::Avg, readings), Scalar::Double(50.0));
        assert_eq!(
            aggregate(Function::Stddev, [1e9 + 1.0, 1e9 + 2.0, 1e9 + 3.0].map(Scalar::Double)),
            Scalar::Double(1.0)
        );
    }

    #[test]
    fn a_sum_of_longs_is_exact_or_null() {
        assert_eq!(aggregate(Function::Sum, [i64::MAX, 5, -7].map(Scalar::Integer)), Scalar::Integer(i64::MAX - 2));
        assert_eq!(aggregate(Function::Sum, [i64::MAX, 1].map(Scalar::Integer)), Scalar::Null);
    }

    #[test]
    fn nulls_are_passed_over_and_too_few_values_give_null() {
        let values = [Scalar::Null, Scalar::Integer(4)];
        assert_eq!(aggregate(Function::Count, values.clone()), Scalar::Integer(1));
        assert_eq!(aggregate(Function::Min, values.clone()), Scalar::Integer(4));
        assert_eq!(aggregate(Function::Stddev, values), Scalar::Null);
        assert_eq!(aggregate(Function::Count, [Scalar::Null]), Scalar::Integer(0));
        assert_eq!(aggregate(Function::Sum, [Scalar::Null]), Scalar::Null);
    }

    #[test]
    fn first_and_last_go_by_time_and_then_by_arrival() {
        for (function, expected) in [(Function::First, "b"), (Function::Last, "d")] {
            let mut accumulator = Accumulator::Empty;
            for (time, text) in [(9, "a"), (1, "b"), (1, "c"), (9, "d"), (5, "e")] {
                accumulator.add(function, time, &Scalar::Text(text.into()));
            }
            assert_eq!(accumulator.result(function).as_text(), Some(expected));
        }
    }

    #[test]
    fn only_numbers_and_booleans_can_be_summed() {
        assert_eq!(result_type(Function::Sum, ColumnType::Boolean), Some(ColumnType::Long));
        assert_eq!(result_type(Function::Sum, ColumnType::Double), Some(ColumnType::Double));
        assert_eq!(result_type(Function::Avg, ColumnType::Long), Some(ColumnType::Double));
        assert_eq!(result_type(Function::Avg, ColumnType::Timestamp), None);
        assert_eq!(result_type(Function::Max, ColumnType::String), Some(ColumnType::String));
    }
}
