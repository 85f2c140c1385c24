//! Columns and their types.
//!
//! A new column type starts as a variant of [`ColumnType`]. Code that depends on the type matches on it exhaustively,
//! so the compiler then lists what else must change. If users may declare the type, also add it to
//! [`ColumnType::DECLARABLE`].

use std::fmt;

use arrow::datatypes::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use super::{EVENT_DATE, INGEST_DATE};

/// A column's type. Users declare only those in [`Self::DECLARABLE`]. The serialised names are Delta's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::VariantArray)]
#[serde(rename_all = "lowercase")]
pub enum ColumnType {
    String,
    Long,
    Double,
    Boolean,
    Timestamp,
    Binary,
    Date,
}

impl ColumnType {
    pub const DECLARABLE: [Self; 5] = [Self::String, Self::Long, Self::Double, Self::Boolean, Self::Timestamp];

    pub fn is_number(self) -> bool {
        match self {
            Self::Long | Self::Double => true,
            Self::String | Self::Boolean | Self::Timestamp | Self::Binary | Self::Date => false,
        }
    }

    /// Whether `partition_by` may name a column of this type.
    pub fn can_partition(self) -> bool {
        match self {
            Self::String | Self::Long | Self::Boolean => true,
            Self::Double | Self::Timestamp | Self::Binary | Self::Date => false,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Long => "long",
            Self::Double => "double",
            Self::Boolean => "boolean",
            Self::Timestamp => "timestamp",
            Self::Binary => "binary",
            Self::Date => "date",
        }
    }

    /// The type of an Arrow column, or `None` if no table of ours has such a column.
    ///
    /// Match on the result, and not on Arrow's `DataType`. The compiler then finds every place that a new type needs.
    pub fn of(data_type: &DataType) -> Option<Self> {
        <Self as strum::VariantArray>::VARIANTS.iter().copied().find(|kind| kind.is_stored_as(data_type))
    }

    fn is_stored_as(self, data_type: &DataType) -> bool {
        match self {
            Self::String => matches!(data_type, DataType::Utf8),
            Self::Long => matches!(data_type, DataType::Int64),
            Self::Double => matches!(data_type, DataType::Float64),
            Self::Boolean => matches!(data_type, DataType::Boolean),
            Self::Timestamp => matches!(data_type, DataType::Timestamp(TimeUnit::Microsecond, _)),
            Self::Binary => matches!(data_type, DataType::Binary),
            Self::Date => matches!(data_type, DataType::Date32),
        }
    }

    /// The Arrow type in which such a column is held.
    pub fn data_type(self) -> DataType {
        match self {
            Self::String => DataType::Utf8,
            Self::Long => DataType::Int64,
            Self::Double => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::Binary => DataType::Binary,
            Self::Date => DataType::Date32,
        }
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: ColumnType,
}

impl Column {
    pub fn new(name: &str, kind: ColumnType) -> Self {
        Self { name: name.to_owned(), kind }
    }

    /// Whether Delta, which ignores case, takes `name` for this column's name.
    pub(super) fn has_name_in_any_case(&self, name: &str) -> bool {
        self.name.to_lowercase() == name.to_lowercase()
    }

    /// Checks the name of a column that a user or a plugin adds beside `others`.
    pub fn check_name(name: &str, others: &[Self]) -> Result<(), String> {
        if name.is_empty() || name.len() > 128 {
            return Err("a column name has 1 to 128 bytes".into());
        }
        let is_date_column = name.eq_ignore_ascii_case(EVENT_DATE) || name.eq_ignore_ascii_case(INGEST_DATE);
        if name.starts_with('_') || is_date_column {
            return Err(format!(
                "the column name {name:?} is reserved, as are {EVENT_DATE}, {INGEST_DATE} and all that start with _"
            ));
        }
        if let Some(bad) = name.chars().find(|c| c.is_control() || c.is_whitespace() || ",;{}()=".contains(*c)) {
            return Err(format!(
                "the column name {name:?} holds {bad:?}, which Delta forbids; `from` reads a field of any name"
            ));
        }
        match others.iter().find(|other| other.name != name && other.has_name_in_any_case(name)) {
            Some(other) => Err(format!("the columns {:?} and {name:?} differ only in case", other.name)),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use strum::VariantArray;

    use super::*;

    #[test]
    fn each_type_is_found_by_its_arrow_type_and_is_stored_by_its_name() {
        for &kind in ColumnType::VARIANTS {
            assert_eq!(ColumnType::of(&kind.data_type()), Some(kind));
            assert_eq!(serde_json::json!(kind), kind.name());
        }
        assert_eq!(ColumnType::of(&DataType::Int32), None);
    }

    #[test]
    fn a_column_name_must_suit_delta_and_differ_from_the_others_by_more_than_case() {
        let others = [Column::new("speed", ColumnType::Double)];
        for name in ["speed", "température", "ENERGY.Power", &"n".repeat(128)] {
            assert_eq!(Column::check_name(name, &others), Ok(()), "{name}");
        }
        for (name, expected) in [
            ("", "1 to 128 bytes"),
            (&"n".repeat(129), "1 to 128 bytes"),
            ("_mine", "is reserved"),
            ("Event_Date", "is reserved"),
            ("two words", "holds ' ', which Delta forbids"),
            ("a=b", "holds '=', which Delta forbids"),
            ("Speed", "differ only in case"),
        ] {
            let error = Column::check_name(name, &others).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
