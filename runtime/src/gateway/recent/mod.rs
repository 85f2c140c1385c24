//! What each table has lately been given, for the console. It has a bound in bytes for each table, and
//! needs no lake, so it is there during an outage.

mod fields;
mod newest;
mod positions;
mod reasons;
mod series;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use arrow::array::RecordBatch;
use parking_lot::Mutex;
use serde_json::{Value, json};

use fields::Fields;
use newest::Newest;
pub use newest::row_json;
use positions::Positions;
use reasons::Reasons;
use series::Series;

use super::Gateway;
use crate::lake::Lake;
use crate::lake::read::{Contents, arrival};
use crate::model::limits::KIB;
use crate::model::table::{TableName, TableSchema};
use crate::outbox::{Consumer, Rows};
use crate::support::health::State;

/// How many rows from before the start are read from the lake.
const EARLIER_ROWS: usize = 1000;
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
enum Age {
    /// Newer than all that is held.
    Live,
    /// From the lake, and older than all that is held.
    Earlier,
}

enum Kept {
    Nothing,
    Silver(Newest, Fields, Positions),
    Rejects(Reasons),
    Gold(Series),
    Alerts(Newest),
}

struct Table {
    kept: Kept,
    /// Rows since the start, and when the first of them came.
    made: u64,
    first_time: Option<i64>,
    has_earlier: bool,
    tried_earlier: Option<Instant>,
}

#[derive(Default)]
pub struct Recent {
    tables: Mutex<BTreeMap<TableName, Table>>,
    /// Held while the lake is read, so that one table's files are in memory at a time.
    reading: Mutex<()>,
}

impl Table {
    fn new(name: &TableName) -> Self {
        let kept = match name {
            TableName::Bronze(_) => Kept::Nothing,
            TableName::Silver(_) => Kept::Silver(Newest::new(20, 64 * KIB), Fields::default(), Positions::default()),
            TableName::Rejects(_) => Kept::Rejects(Reasons::default()),
            TableName::Gold(_) => Kept::Gold(Series::default()),
            TableName::Alerts => Kept::Alerts(Newest::new(100, 128 * KIB)),
        };
        let has_earlier = matches!(kept, Kept::Nothing);
        Self { kept, made: 0, first_time: None, has_earlier, tried_earlier: None }
    }

    fn take(&mut self, schema: &TableSchema, batch: &RecordBatch, rows: Range<usize>, age: Age) {
        match &mut self.kept {
            Kept::Nothing => {}
            Kept::Silver(newest, fields, positions) => {
                newest.take(batch, rows.clone(), age);
                fields.take(batch, rows.clone());
                positions.take(batch, rows, age);
            }
            Kept::Rejects(reasons) => reasons.take(batch, rows, age),
            Kept::Gold(series) => series.take(&schema.keys, batch, rows),
            Kept::Alerts(newest) => newest.take(batch, rows, age),
        }
    }

    fn view(&self) -> Value {
        match &self.kept {
            Kept::Nothing => json!({}),
            Kept::Silver(newest, fields, positions) => {
                json!({"rows": newest.view(), "undeclared": fields.view(), "positions": positions.view()})
            }
            Kept::Rejects(reasons) => json!({"reasons": reasons.view()}),
            Kept::Gold(series) => json!({"rows": series.view(), "has_more_keys": series.has_more_keys}),
            Kept::Alerts(newest) => json!({"rows": newest.view()}),
        }
    }
}

impl Recent {
    fn with<T>(&self, name: &TableName, work: impl FnOnce(&mut Table) -> T) -> T {
        let mut tables = self.tables.lock();
        match tables.get_mut(name) {
            Some(table) => work(table),
            None => work(tables.entry(name.clone()).or_insert(Table::new(name))),
        }
    }

    pub fn offer(&self, Rows { table, schema, batch, .. }: &Rows) {
        self.with(table, |table| {
            table.made += batch.num_rows() as u64;
            table.first_time = table.first_time.or_else(|| Some(arrival(batch, 0)?.0));
            table.take(schema, batch, 0..batch.num_rows(), Age::Live);
        });
    }

    /// Rows since the start.
    pub fn made(&self, name: &TableName) -> u64 {
        self.tables.lock().get(name).map_or(0, |table| table.made)
    }

    async fn read_earlier(&self, lake: &Lake, name: &TableName, schema: &TableSchema) -> Result<()> {
        let rows = match Contents::list(lake, name).await? {
            Some(contents) => contents.newest(EARLIER_ROWS).await?,
            None => Vec::new(),
        };
        self.with(name, |table| {
            for (batch, row) in rows.iter().rev() {
                // A window's row only ever replaces itself.
                let first = table.first_time.filter(|_| !matches!(name, TableName::Gold(_)));
                if first.is_none_or(|first| arrival(batch, *row).is_some_and(|(time, _)| time < first)) {
                    table.take(schema, batch, *row..row + 1, Age::Earlier);
                }
            }
            table.has_earlier = true;
        });
        Ok(())
    }
}

impl Gateway {
    /// A running table's columns and recent rows. Once the lake has all rows from before the start,
    /// a call has them read, for later calls to show.
    pub fn recent(self: &Arc<Self>, name: &TableName) -> Option<Value> {
        let schema = self.schemas.lock().get(name)?.clone();
        let is_lake_up = self.monitor.reports().get(Consumer::lake().name()).is_some_and(|it| it.state == State::Up);
        let has_lake_caught_up = is_lake_up && self.outbox.delivered(&Consumer::lake()) >= self.sealed_at_start;
        let (mut view, is_due) = self.recent.with(name, |table| {
            let is_due = has_lake_caught_up
                && !table.has_earlier
                && (table.made < EARLIER_ROWS as u64 || matches!(name, TableName::Gold(_)))
                && table.tried_earlier.is_none_or(|tried| tried.elapsed() > RETRY_AFTER);
            table.tried_earlier = if is_due { Some(Instant::now()) } else { table.tried_earlier };
            (table.view(), is_due)
        });
        view["columns"] = json!(schema.columns);
        if let Some(lake) = self.lake.clone().filter(|_| is_due) {
            let (gateway, name) = (self.clone(), name.clone());
            // A lake that cannot be read shows in the writer's health.
            self.runtime.spawn_blocking(move || match gateway.recent.reading.try_lock() {
                Some(_turn) => _ = gateway.runtime.block_on(gateway.recent.read_earlier(&lake, &name, &schema)),
                None => gateway.recent.with(&name, |table| table.tried_earlier = None),
            });
        }
        Some(view)
    }
}
