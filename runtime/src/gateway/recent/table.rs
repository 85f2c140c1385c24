//! What is kept of one table's recent rows.

use std::ops::Range;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use serde_json::{Value, json};

use super::Origin;
use super::fields::UndeclaredFields;
use super::newest::NewestRows;
use super::positions::Positions;
use super::reasons::RejectReasons;
use super::series::WindowSeries;
use crate::lake::read::arrival;
use crate::model::limits::KIB;
use crate::model::table::{TableName, TableSchema};
use crate::support::clock::Clock;

const MAX_SILVER_ROWS: usize = 20;
const MAX_SILVER_BYTES: usize = 64 * KIB;
const MAX_ALERT_ROWS: usize = 100;
const MAX_ALERT_BYTES: usize = 128 * KIB;
/// How many rows from before the start are read from the lake.
pub const BACKFILL_ROWS: usize = 1000;
const RETRY_BACKFILL_AFTER: Duration = Duration::from_secs(60);

/// The console shows something different for each kind of table.
enum Summary {
    /// The rows of bronze are only counted.
    Bronze,
    Silver {
        newest: NewestRows,
        undeclared: UndeclaredFields,
        positions: Positions,
    },
    Rejects(RejectReasons),
    Gold(WindowSeries),
    Alerts(NewestRows),
}

enum BackfillState {
    NotTried,
    /// The read that began at this time is under way, or has failed.
    Tried(Instant),
    Done,
}

pub struct RecentTable {
    summary: Summary,
    /// How many rows the pipeline has made since the start.
    pub rows_made: u64,
    /// When the first of those rows arrived, in microseconds.
    first_arrival: Option<i64>,
    backfill: BackfillState,
}

impl RecentTable {
    pub fn new(name: &TableName) -> Self {
        let summary = match name {
            TableName::Bronze(_) => Summary::Bronze,
            TableName::Silver(_) => Summary::Silver {
                newest: NewestRows::new(MAX_SILVER_ROWS, MAX_SILVER_BYTES),
                undeclared: UndeclaredFields::default(),
                positions: Positions::default(),
            },
            TableName::Rejects(_) => Summary::Rejects(RejectReasons::default()),
            TableName::Gold(_) => Summary::Gold(WindowSeries::default()),
            TableName::Alerts => Summary::Alerts(NewestRows::new(MAX_ALERT_ROWS, MAX_ALERT_BYTES)),
        };
        Self { summary, rows_made: 0, first_arrival: None, backfill: BackfillState::NotTried }
    }

    /// Adds rows that the pipeline has just made.
    pub fn add_live(&mut self, schema: &TableSchema, batch: &RecordBatch) {
        self.rows_made += batch.num_rows() as u64;
        if self.first_arrival.is_none() {
            self.first_arrival = arrival_micros(batch, 0);
        }
        self.add(schema, batch, 0..batch.num_rows(), Origin::Pipeline);
    }

    /// Adds a row from the lake, unless it may be one that was added live. Call it for the newest row first.
    pub fn add_from_lake(&mut self, schema: &TableSchema, batch: &RecordBatch, row: usize) {
        let is_from_before_start = match self.first_arrival {
            Some(first) => arrival_micros(batch, row).is_some_and(|arrival| arrival < first),
            None => true,
        };
        // A window's row only ever replaces itself, so adding it twice is harmless.
        if is_from_before_start || matches!(self.summary, Summary::Gold(_)) {
            self.add(schema, batch, row..row + 1, Origin::Lake);
        }
    }

    fn add(&mut self, schema: &TableSchema, batch: &RecordBatch, rows: Range<usize>, origin: Origin) {
        match &mut self.summary {
            Summary::Bronze => {}
            Summary::Silver { newest, undeclared, positions } => {
                newest.add(batch, rows.clone(), origin);
                undeclared.add(batch, rows.clone());
                positions.add(batch, rows, origin);
            }
            Summary::Rejects(reasons) => reasons.add(batch, rows, origin),
            Summary::Gold(series) => series.add(&schema.keys, batch, rows),
            Summary::Alerts(newest) => newest.add(batch, rows, origin),
        }
    }

    pub fn view(&self) -> Value {
        match &self.summary {
            Summary::Bronze => json!({}),
            Summary::Silver { newest, undeclared, positions } => {
                json!({"rows": newest.view(), "undeclared": undeclared.view(), "positions": positions.view()})
            }
            Summary::Rejects(reasons) => json!({"reasons": reasons.view()}),
            Summary::Gold(series) => json!({"rows": series.view(), "has_more_keys": series.has_more_keys}),
            Summary::Alerts(newest) => json!({"rows": newest.view()}),
        }
    }

    /// Returns whether the lake should be read now. If so, it notes the try.
    pub fn begin_backfill(&mut self, clock: &Clock) -> bool {
        let needs_earlier_rows = match self.summary {
            Summary::Bronze => false,
            Summary::Gold(_) => true,
            Summary::Silver { .. } | Summary::Rejects(_) | Summary::Alerts(_) => self.rows_made < BACKFILL_ROWS as u64,
        };
        let may_try = match self.backfill {
            BackfillState::NotTried => true,
            BackfillState::Tried(at) => clock.since(at) > RETRY_BACKFILL_AFTER,
            BackfillState::Done => false,
        };
        let is_due = needs_earlier_rows && may_try;
        if is_due {
            self.backfill = BackfillState::Tried(clock.instant());
        }
        is_due
    }

    /// Takes back a try that never got to read, so that the next one need not wait.
    pub fn cancel_backfill(&mut self) {
        if matches!(self.backfill, BackfillState::Tried(_)) {
            self.backfill = BackfillState::NotTried;
        }
    }

    pub fn finish_backfill(&mut self) {
        self.backfill = BackfillState::Done;
    }
}

/// When a row was received or raised, or when its window ended.
fn arrival_micros(batch: &RecordBatch, row: usize) -> Option<i64> {
    let (micros, _seq) = arrival(batch, row)?;
    Some(micros)
}
