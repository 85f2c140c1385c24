//! Collects the alerts that were raised for one batch.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{Date32Array, RecordBatch, StringArray, TimestampMicrosecondArray, UInt32Array};
use arrow::compute::take;

use super::{event_date, texts};
use crate::journal::GatewayAlert;
use crate::model::alert::Level;
use crate::model::bronze::Bronze;
use crate::model::limits::{KIB, MIB};
use crate::model::table::{TableName, TableSchema};
use crate::pipeline::firing::StepAlert;
use crate::pipeline::row_set::RowSet;
use crate::pipeline::steps::{self, Steps};
use crate::plugin::Alert;
use crate::support::{digest, text};

/// A longer row is not copied into its alerts, which still name it by `_log` and `_seq`.
const MAX_ROW_BYTES: usize = 64 * KIB;
/// No more rows are copied once a batch's alerts hold this much of them.
const MAX_ALL_ROWS_BYTES: usize = 16 * MIB;

struct RaisedAlert {
    event: usize,
    /// It is empty for an alert of the gateway itself.
    step: String,
    event_time: i64,
    /// The row as the step left it, in JSON.
    row: Option<Arc<str>>,
    alert: Alert,
}

#[derive(Default)]
pub struct Alerts {
    raised: Vec<RaisedAlert>,
    row_bytes: usize,
}

impl Alerts {
    /// One critical alert that no step raised. It belongs to the batch's first event.
    pub fn of_gateway(GatewayAlert { rule, key, message }: GatewayAlert, event_time: i64) -> Self {
        let alert = Alert { row: 0, level: Level::Critical, rule, key, message };
        Self { raised: vec![RaisedAlert { event: 0, step: String::new(), event_time, row: None, alert }], row_bytes: 0 }
    }

    /// Adds a step's alerts, which are in the order of their rows. `rows` must still have the rows that the step drops.
    pub fn extend(&mut self, alerts: Vec<Alert>, step: &str, rows: &RowSet, time: Option<&str>, bronze: &Bronze) {
        let time_of = rows.event_times(time, bronze);
        let mut last_row = None;
        let mut row_json = None;
        for alert in alerts {
            if last_row != Some(alert.row) {
                last_row = Some(alert.row);
                row_json = self.copy_of_row(rows, alert.row);
            }
            self.row_bytes += row_json.as_ref().map_or(0, |json| json.len());
            self.raised.push(RaisedAlert {
                event: rows.event(alert.row),
                step: step.to_owned(),
                event_time: time_of(alert.row),
                row: row_json.clone(),
                alert,
            });
        }
    }

    fn copy_of_row(&self, rows: &RowSet, row: usize) -> Option<Arc<str>> {
        if self.row_bytes >= MAX_ALL_ROWS_BYTES {
            return None;
        }
        let json = rows.json(row);
        (json.len() <= MAX_ROW_BYTES).then(|| json.into())
    }

    /// The alerts that start or end a time in which a key is firing: those with a key, from a stateful step.
    pub fn step_alerts(&self, steps: &Steps, bronze: &Bronze, source: &TableName) -> Vec<StepAlert> {
        let mut step_alerts = Vec::new();
        for RaisedAlert { event, step, alert, .. } in &self.raised {
            if alert.key.is_empty() || !steps::keeps_state(steps, step) {
                continue;
            }
            step_alerts.push(StepAlert {
                source_table: source.clone(),
                step: step.clone(),
                key: alert.key.clone(),
                rule: alert.rule.clone(),
                level: alert.level,
                message: alert.message.clone(),
                raised_at: bronze.received_at.value(*event),
            });
        }
        step_alerts
    }

    /// The rows of the table `alerts`, in the order of their events. `None` if there are none.
    pub fn finish(self, bronze: &Bronze, source: &TableName, schema: &TableSchema) -> Result<Option<RecordBatch>> {
        let mut all = self.raised;
        if all.is_empty() {
            return Ok(None);
        }
        all.sort_by_key(|raised| raised.event);
        let source = source.to_string();
        let events = UInt32Array::from_iter_values(all.iter().map(|raised| raised.event as u32));
        let event_times = TimestampMicrosecondArray::from_iter_values(all.iter().map(|raised| raised.event_time));
        let keys: StringArray =
            all.iter().map(|raised| Some(&raised.alert.key).filter(|key| !key.is_empty())).collect();
        let rows: StringArray = all.iter().map(|raised| raised.row.as_deref()).collect();
        let dates = all.iter().map(|raised| event_date(raised.event_time, bronze, raised.event));
        let columns = vec![
            texts(ids(&all, bronze, &source).iter()),
            take(&bronze.received_at, &events, None)?,
            Arc::new(event_times.with_timezone("UTC")),
            take(&bronze.gateway, &events, None)?,
            texts(all.iter().map(|_| &source)),
            texts(all.iter().map(|raised| &raised.alert.rule)),
            texts(all.iter().map(|raised| raised.alert.level.name())),
            Arc::new(keys),
            texts(all.iter().map(|raised| &raised.alert.message)),
            Arc::new(rows),
            take(&bronze.log, &events, None)?,
            take(&bronze.seq, &events, None)?,
            Arc::new(Date32Array::from_iter_values(dates)),
        ];
        Ok(Some(RecordBatch::try_new(schema.arrow(), columns)?))
    }
}

/// An id for each alert, which depends on nothing that a restart changes. `sorted` is in the order of the events.
fn ids(sorted: &[RaisedAlert], bronze: &Bronze, source: &str) -> Vec<String> {
    let mut ids = Vec::with_capacity(sorted.len());
    for of_one_event in sorted.chunk_by(|one, next| one.event == next.event) {
        for (index, RaisedAlert { event, step, alert, .. }) in of_one_event.iter().enumerate() {
            // A count tells apart alerts of the same event, step and rule.
            let is_alike = |earlier: &&RaisedAlert| earlier.step == *step && earlier.alert.rule == alert.rule;
            let alike_before = of_one_event[..index].iter().filter(is_alike).count() as u32;
            ids.push(text::hex(&digest::of_parts(&[
                source.as_bytes(),
                bronze.log.value(*event).as_bytes(),
                &bronze.seq.value(*event).to_le_bytes(),
                step.as_bytes(),
                alert.rule.as_bytes(),
                &alike_before.to_le_bytes(),
            ])));
        }
    }
    ids
}
