//! The tables that one stream or one window writes, each with its schema.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{TableName, TableSchema};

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
