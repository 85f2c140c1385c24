//! The lake's tables: their names and columns.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use serde::{Deserialize, Serialize};

pub const INGEST_DATE: &str = "ingest_date";
pub const EVENT_DATE: &str = "event_date";
pub const LOG: &str = "_log";
pub const SEQ: &str = "_seq";
pub const RECEIVED_AT: &str = "_received_at";
pub const RAISED_AT: &str = "raised_at";
pub const EVENT_TIME: &str = "event_time";
pub const WINDOW_START: &str = "window_start";
pub const WINDOW_END: &str = "window_end";
pub const GATEWAY: &str = "_gateway";

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum TableName {
    Bronze(String),
    Silver(String),
    /// Of a stream or a window.
    Rejects(String),
    Gold(String),
    Alerts,
}

impl TableName {
    /// The tables that a stream's events can reach.
    pub fn of_stream(stream: &str) -> [Self; 4] {
        [Self::Bronze(stream.into()), Self::Silver(stream.into()), Self::Rejects(stream.into()), Self::Alerts]
    }

    /// The stream, or the window, whose bronze, silver or rejects it is.
    pub fn stream(&self) -> Option<&str> {
        match self {
            Self::Bronze(name) | Self::Silver(name) | Self::Rejects(name) => Some(name),
            Self::Gold(_) | Self::Alerts => None,
        }
    }

    pub fn of_window(window: &str) -> [Self; 3] {
        [Self::Gold(window.into()), Self::Rejects(window.into()), Self::Alerts]
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bronze(stream) => write!(f, "bronze/{stream}"),
            Self::Silver(stream) => write!(f, "silver/{stream}"),
            Self::Rejects(stream) => write!(f, "rejects/{stream}"),
            Self::Gold(window) => write!(f, "gold/{window}"),
            Self::Alerts => f.write_str("alerts"),
        }
    }
}

impl FromStr for TableName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('/').filter(|(_, stream)| is_plain_name(stream)) {
            Some(("bronze", stream)) => Ok(Self::Bronze(stream.into())),
            Some(("silver", stream)) => Ok(Self::Silver(stream.into())),
            Some(("rejects", stream)) => Ok(Self::Rejects(stream.into())),
            Some(("gold", window)) => Ok(Self::Gold(window.into())),
            None if text == "alerts" => Ok(Self::Alerts),
            _ => Err(format!(
                "{text:?} is no table; write bronze/STREAM, silver/STREAM, rejects/STREAM, gold/WINDOW or alerts"
            )),
        }
    }
}

impl TryFrom<String> for TableName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<TableName> for String {
    fn from(name: TableName) -> Self {
        name.to_string()
    }
}

/// Whether a name is safe as it stands in a path and a URL.
pub fn is_plain_name(name: &str) -> bool {
    name.len() <= 100
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// A column's type. Users declare the first five. The serialised names are Delta's.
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

    /// Checks the name of a column that a user or a plugin adds beside `others`.
    pub fn check_name(name: &str, others: &[Self]) -> Result<(), String> {
        if name.is_empty() || name.len() > 128 {
            return Err("a column name has 1 to 128 bytes".into());
        }
        if name.starts_with('_') || [EVENT_DATE, INGEST_DATE].iter().any(|it| it.eq_ignore_ascii_case(name)) {
            return Err(format!(
                "the column name {name:?} is reserved, as are {EVENT_DATE}, {INGEST_DATE} and all that start with _"
            ));
        }
        if let Some(bad) = name.chars().find(|c| c.is_control() || c.is_whitespace() || ",;{}()=".contains(*c)) {
            return Err(format!(
                "the column name {name:?} holds {bad:?}, which Delta forbids; `from` reads a field of any name"
            ));
        }
        match others.iter().find(|other| other.name != name && other.name.to_lowercase() == name.to_lowercase()) {
            Some(other) => Err(format!("the columns {:?} and {name:?} differ only in case", other.name)),
            None => Ok(()),
        }
    }
}

/// All of a table's columns, those that it is partitioned by included.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSchema {
    pub columns: Vec<Column>,
    pub partition_by: Vec<String>,
    /// Of gold as a window makes it: its `by`. The lake does not keep them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
}

impl TableSchema {
    fn dated(own: &[Column], fixed: &[(&str, ColumnType)], date: &str) -> Self {
        let fixed = fixed.iter().map(|(name, kind)| Column::new(name, *kind));
        let columns = own.iter().cloned().chain(fixed).chain([Column::new(date, ColumnType::Date)]).collect();
        Self { columns, partition_by: vec![date.to_owned()], keys: Vec::new() }
    }

    pub fn bronze() -> Self {
        use ColumnType::{Binary, Long, String, Timestamp};
        let columns = [
            (LOG, String),
            (SEQ, Long),
            ("_origin", String),
            (RECEIVED_AT, Timestamp),
            ("gateway", String),
            ("source", String),
            ("topic", String),
            ("headers", String),
            ("context", String),
            ("payload", Binary),
        ];
        Self::dated(&[], &columns, INGEST_DATE)
    }

    pub fn silver(own: &[Column], partition_by: &[String]) -> Self {
        use ColumnType::{Long, String, Timestamp};
        let columns = [("_extra", String), (LOG, String), (SEQ, Long), ("_origin", String), (RECEIVED_AT, Timestamp)];
        let mut schema = Self::dated(own, &columns, EVENT_DATE);
        schema.partition_by.extend_from_slice(partition_by);
        schema
    }

    pub fn gold(own: &[Column], keys: &[Column]) -> Self {
        let schema = Self::dated(
            own,
            &[(GATEWAY, ColumnType::String), (LOG, ColumnType::String), (SEQ, ColumnType::Long)],
            EVENT_DATE,
        );
        Self { keys: keys.iter().map(|key| key.name.clone()).collect(), ..schema }
    }

    pub fn rejects() -> Self {
        use ColumnType::{Binary, Long, String, Timestamp};
        let columns = [
            (LOG, String),
            (SEQ, Long),
            (RECEIVED_AT, Timestamp),
            ("step", String),
            ("reason", String),
            ("payload", Binary),
        ];
        Self::dated(&[], &columns, INGEST_DATE)
    }

    pub fn alerts() -> Self {
        use ColumnType::{Long, String, Timestamp};
        let columns = [
            ("id", String),
            (RAISED_AT, Timestamp),
            (EVENT_TIME, Timestamp),
            ("gateway", String),
            ("source_table", String),
            ("rule", String),
            ("level", String),
            ("key", String),
            ("message", String),
            ("row", String),
            (LOG, String),
            (SEQ, Long),
        ];
        Self::dated(&[], &columns, EVENT_DATE)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn arrow(&self) -> SchemaRef {
        let fields = self.columns.iter().map(|column| Field::new(&column.name, column.kind.data_type(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// As [`Self::widened`], but where the two disagree, `newer` has its way.
    pub fn migrated(&self, newer: &Self) -> Self {
        let mut schema = Self { partition_by: newer.partition_by.clone(), ..self.clone() };
        for new in &newer.columns {
            match schema.columns.iter_mut().find(|old| old.name.to_lowercase() == new.name.to_lowercase()) {
                Some(old) => *old = new.clone(),
                None => schema.columns.push(new.clone()),
            }
        }
        schema
    }

    /// The schema of a table that holds rows of both `self` and `newer`, or why there is none.
    pub fn widened(&self, newer: &Self) -> Result<Self, String> {
        if self.partition_by != newer.partition_by {
            let (old, new) = (self.partition_by.join(", "), newer.partition_by.join(", "));
            return Err(format!("it is partitioned by {old}, not by {new}"));
        }
        let mut wider = self.clone();
        for new in &newer.columns {
            match self.columns.iter().find(|old| old.name.to_lowercase() == new.name.to_lowercase()) {
                None => wider.columns.push(new.clone()),
                Some(old) if old.name != new.name => {
                    return Err(format!("its column {:?} differs from {:?} only in case", old.name, new.name));
                }
                Some(old) if old.kind != new.kind => {
                    return Err(format!("its column {:?} is a {}, not a {}", old.name, old.kind, new.kind));
                }
                Some(_) => {}
            }
        }
        Ok(wider)
    }
}

/// The schemas of some tables, by name.
pub type Schemas = BTreeMap<TableName, Arc<TableSchema>>;

/// A table's name, with the schema of the rows that are made for it.
#[derive(Clone)]
pub struct TableDef {
    pub name: TableName,
    pub schema: Arc<TableSchema>,
}

impl TableDef {
    fn new(name: TableName, schema: TableSchema) -> Self {
        Self { name, schema: Arc::new(schema) }
    }

    /// The one table that has the alerts of all streams and windows.
    pub fn alerts() -> Self {
        Self::new(TableName::Alerts, TableSchema::alerts())
    }
}

/// The tables that a stream's events can reach.
#[derive(Clone)]
pub struct StreamTables {
    pub bronze: TableDef,
    pub silver: TableDef,
    pub rejects: TableDef,
    pub alerts: TableDef,
}

impl StreamTables {
    pub fn new(stream: &str, silver: TableSchema) -> Self {
        Self {
            bronze: TableDef::new(TableName::Bronze(stream.into()), TableSchema::bronze()),
            silver: TableDef::new(TableName::Silver(stream.into()), silver),
            rejects: TableDef::new(TableName::Rejects(stream.into()), TableSchema::rejects()),
            alerts: TableDef::alerts(),
        }
    }

    pub fn all(&self) -> Vec<&TableDef> {
        vec![&self.bronze, &self.silver, &self.rejects, &self.alerts]
    }
}

/// The tables that a window's rows can reach.
#[derive(Clone)]
pub struct WindowTables {
    pub gold: TableDef,
    pub rejects: TableDef,
    pub alerts: TableDef,
}

impl WindowTables {
    pub fn new(window: &str, gold: TableSchema) -> Self {
        Self {
            gold: TableDef::new(TableName::Gold(window.into()), gold),
            rejects: TableDef::new(TableName::Rejects(window.into()), TableSchema::rejects()),
            alerts: TableDef::alerts(),
        }
    }

    pub fn all(&self) -> Vec<&TableDef> {
        vec![&self.gold, &self.rejects, &self.alerts]
    }
}
