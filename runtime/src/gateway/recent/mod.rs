//! What each table has lately been given, for the console. It has a bound in bytes for each table, and
//! needs no lake, so it is there during an outage.

mod backfill;
mod fields;
mod newest;
mod positions;
mod reasons;
mod series;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

pub use backfill::Backfill;
pub use newest::row_json;
use table::RecentTable;

use crate::model::table::{TableName, TableSchema};
use crate::outbox::Rows;

/// Where rows come from, which says at which end of the kept rows they belong.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// The pipeline has just made the rows, so they are newer than all that are kept.
    Pipeline,
    /// The rows were read from the lake, and are older than all that are kept.
    Lake,
}

pub struct RecentRows {
    tables: Mutex<BTreeMap<TableName, RecentTable>>,
    /// A gateway without a lake has no backfill.
    backfill: Option<Backfill>,
}

impl RecentRows {
    pub(super) fn new(backfill: Option<Backfill>) -> Self {
        Self { tables: Mutex::default(), backfill }
    }

    pub(super) fn offer(&self, rows: &Rows) {
        self.with_table(&rows.table, |table| table.add_live(&rows.schema, &rows.batch));
    }

    /// How many rows each of `tables` has been given since the start.
    pub fn rows_made(&self, tables: Vec<TableName>) -> BTreeMap<TableName, u64> {
        let mut counts = BTreeMap::new();
        for name in tables {
            let rows = self.tables.lock().get(&name).map_or(0, |table| table.rows_made);
            counts.insert(name, rows);
        }
        counts
    }

    /// A table's columns and recent rows, as the console gets them. Once the lake has all rows from before the
    /// start, a call also has the newest of those read, for later calls to show.
    pub fn view(self: &Arc<Self>, name: &TableName, schema: &Arc<TableSchema>) -> Value {
        let mut view = self.with_table(name, |table| table.view());
        view["columns"] = json!(schema.columns);
        if let Some(backfill) = &self.backfill {
            backfill.start_if_due(self, name, schema);
        }
        view
    }

    /// The pipeline waits while `work` runs.
    fn with_table<T>(&self, name: &TableName, work: impl FnOnce(&mut RecentTable) -> T) -> T {
        let mut tables = self.tables.lock();
        // The name is cloned only for a table that is new.
        match tables.get_mut(name) {
            Some(table) => work(table),
            None => work(tables.entry(name.clone()).or_insert(RecentTable::new(name))),
        }
    }
}

#[cfg(test)]
mod tests;
