//! The columns of each kind of table, and how a table's schema may change.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use super::{Column, ColumnType, EVENT_DATE, EVENT_TIME, GATEWAY, INGEST_DATE, LOG, RAISED_AT, RECEIVED_AT, SEQ};

/// All of a table's columns, including those that it is partitioned by.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSchema {
    pub columns: Vec<Column>,
    pub partition_by: Vec<String>,
    /// In a gold schema that a window made, the columns of the window's `by`. The lake does not keep this list.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
}

impl TableSchema {
    /// A schema of the user's `own` columns, then the gateway's `fixed` ones, and last the date that partitions it.
    fn partitioned_by_date(own: &[Column], fixed: &[(&str, ColumnType)], date_column: &str) -> Self {
        let mut columns = own.to_vec();
        columns.extend(fixed.iter().map(|(name, kind)| Column::new(name, *kind)));
        columns.push(Column::new(date_column, ColumnType::Date));
        Self { columns, partition_by: vec![date_column.to_owned()], keys: Vec::new() }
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
        Self::partitioned_by_date(&[], &columns, INGEST_DATE)
    }

    pub fn silver(own: &[Column], partition_by: &[String]) -> Self {
        use ColumnType::{Long, String, Timestamp};
        let columns = [("_extra", String), (LOG, String), (SEQ, Long), ("_origin", String), (RECEIVED_AT, Timestamp)];
        let mut schema = Self::partitioned_by_date(own, &columns, EVENT_DATE);
        schema.partition_by.extend_from_slice(partition_by);
        schema
    }

    pub fn gold(own: &[Column], keys: &[Column]) -> Self {
        use ColumnType::{Long, String};
        let columns = [(GATEWAY, String), (LOG, String), (SEQ, Long)];
        let mut schema = Self::partitioned_by_date(own, &columns, EVENT_DATE);
        schema.keys = keys.iter().map(|key| key.name.clone()).collect();
        schema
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
        Self::partitioned_by_date(&[], &columns, INGEST_DATE)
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
        Self::partitioned_by_date(&[], &columns, EVENT_DATE)
    }

    /// The index of the column with exactly this name.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn arrow(&self) -> SchemaRef {
        let fields = self.columns.iter().map(|column| Field::new(&column.name, column.kind.data_type(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// Like [`Self::widened`], but it cannot fail: where the two schemas disagree, `newer` wins.
    pub fn migrated(&self, newer: &Self) -> Self {
        let mut schema = Self { partition_by: newer.partition_by.clone(), ..self.clone() };
        for new in &newer.columns {
            match schema.columns.iter_mut().find(|old| old.has_name_in_any_case(&new.name)) {
                Some(old) => *old = new.clone(),
                None => schema.columns.push(new.clone()),
            }
        }
        schema
    }

    /// The schema of a table that holds rows of both `self` and `newer`, or why there is none.
    pub fn widened(&self, newer: &Self) -> Result<Self, String> {
        if self.partition_by != newer.partition_by {
            let old = self.partition_by.join(", ");
            let new = newer.partition_by.join(", ");
            return Err(format!("it is partitioned by {old}, not by {new}"));
        }
        let mut wider = self.clone();
        for new in &newer.columns {
            match self.columns.iter().find(|old| old.has_name_in_any_case(&new.name)) {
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

#[cfg(test)]
mod tests {
    use ColumnType::{Double, Long};

    use super::*;

    fn schema(columns: &[(&str, ColumnType)], partition_by: &[&str]) -> TableSchema {
        TableSchema {
            columns: columns.iter().map(|(name, kind)| Column::new(name, *kind)).collect(),
            partition_by: partition_by.iter().map(|name| name.to_string()).collect(),
            keys: Vec::new(),
        }
    }

    #[test]
    fn silver_has_its_own_columns_first_and_is_partitioned_by_date_first() {
        let silver = TableSchema::silver(&[Column::new("site", Long)], &["site".into()]);
        let names: Vec<&str> = silver.columns.iter().map(|column| column.name.as_str()).collect();
        assert_eq!(names, ["site", "_extra", "_log", "_seq", "_origin", "_received_at", "event_date"]);
        assert_eq!(silver.partition_by, ["event_date", "site"]);
    }

    #[test]
    fn widening_keeps_every_old_column_in_its_position_and_appends_the_new() {
        let old = schema(&[("a", Long), ("b", Double)], &["a"]);
        let newer = schema(&[("c", Long), ("a", Long)], &["a"]);
        assert_eq!(old.widened(&newer), Ok(schema(&[("a", Long), ("b", Double), ("c", Long)], &["a"])));
        assert_eq!(old.widened(&old), Ok(old));
    }

    #[test]
    fn widening_refuses_what_the_old_rows_do_not_fit() {
        let old = schema(&[("a", Long), ("b", Long)], &["a", "b"]);
        for (newer, expected) in [
            (schema(&[("b", Double)], &["a", "b"]), r#"its column "b" is a long, not a double"#),
            (schema(&[("B", Long)], &["a", "b"]), r#"its column "b" differs from "B" only in case"#),
            (schema(&[("b", Long)], &["b", "a"]), "it is partitioned by a, b, not by b, a"),
        ] {
            assert_eq!(old.widened(&newer), Err(expected.to_owned()));
        }
    }

    #[test]
    fn migrating_takes_the_newer_name_type_and_partitions() {
        let old = schema(&[("a", Long), ("b", Long)], &["a"]);
        let newer = schema(&[("c", Long), ("B", Double)], &["c"]);
        assert_eq!(old.migrated(&newer), schema(&[("a", Long), ("B", Double), ("c", Long)], &["c"]));
    }
}
