//! Builds the batches of silver, rejects and alerts.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, Date32Array, RecordBatch, StringArray, TimestampMicrosecondArray, UInt32Array};
use arrow::compute::take;

use super::firing::StepAlert;
use super::row_set::RowSet;
use super::steps::{self, Steps};
use crate::model::alert::Level;
use crate::model::bronze::{Bronze, CONTEXT_FILE, optional};
use crate::model::table::{TableName, TableSchema};
use crate::model::{day_of, is_plausible, is_unset_receipt};
use crate::plugin::Alert;
use crate::support::{clock, digest, text};

/// A longer row is not copied into its alerts, which name it by `_log` and `_seq`.
const ALERT_ROW_BYTES: usize = 64 << 10;
/// Nor is any row, once a batch's alerts hold this much of them.
const ALERT_ROWS_BYTES: usize = 16 << 20;

/// The date that an event is filed under. A file may hold any dates; a device with a wrong clock
/// must not scatter partitions over the centuries.
fn event_date(time: i64, bronze: &Bronze, place: usize) -> i32 {
    let received_at = bronze.received_at.value(place);
    let from_file = || {
        optional(&bronze.context, place)
            .is_some_and(|context| crate::model::json::scan::member(context, CONTEXT_FILE).is_some())
    };
    // Where neither clock is set, the row goes by its time of receipt, which can be corrected later.
    let log = bronze.log.value(place);
    let are_both_unset = is_unset_receipt(received_at, log) && clock::is_unset(time);
    let has_own_date = (is_plausible(time, received_at, log) && !are_both_unset) || from_file();
    day_of(if has_own_date { time } else { received_at })
}

fn texts<T: AsRef<str>>(values: impl Iterator<Item = T>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

pub fn silver(frame: RowSet, time: Option<&str>, bronze: &Bronze, schema: &TableSchema) -> Result<RecordBatch> {
    let dates = {
        let time_of = frame.event_times(time, bronze);
        Date32Array::from_iter_values((0..frame.rows()).map(|row| event_date(time_of(row), bronze, frame.place(row))))
    };
    let fixed: [ArrayRef; 6] = [
        Arc::new(frame.extra.clone()),
        frame.gather(&bronze.log)?,
        frame.gather(&bronze.seq)?,
        frame.gather(&bronze.origin)?,
        frame.gather(&bronze.received_at)?,
        Arc::new(dates),
    ];
    Ok(RecordBatch::try_new(schema.arrow(), frame.into_arrays().into_iter().chain(fixed).collect())?)
}

/// Place in the bronze batch, step and reason.
#[derive(Default)]
pub struct Rejects(Vec<(usize, String, String)>);

impl Rejects {
    pub fn push(&mut self, place: usize, step: &str, reason: String) {
        self.0.push((place, step.to_owned(), reason));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn finish(mut self, bronze: &Bronze, schema: &TableSchema) -> Result<Option<RecordBatch>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        self.0.sort_by_key(|(place, ..)| *place);
        let places = UInt32Array::from_iter_values(self.0.iter().map(|(place, ..)| *place as u32));
        let columns = vec![
            take(&bronze.log, &places, None)?,
            take(&bronze.seq, &places, None)?,
            take(&bronze.received_at, &places, None)?,
            texts(self.0.iter().map(|(_, step, _)| step)),
            texts(self.0.iter().map(|(.., reason)| reason)),
            take(&bronze.payload, &places, None)?,
            Arc::new(Date32Array::from_iter_values(
                self.0.iter().map(|(place, ..)| day_of(bronze.received_at.value(*place))),
            )),
        ];
        Ok(Some(RecordBatch::try_new(schema.arrow(), columns)?))
    }
}

struct Raised {
    place: usize,
    step: String,
    event_time: i64,
    row: Option<Arc<str>>,
    alert: Alert,
}

#[derive(Default)]
pub struct Alerts {
    raised: Vec<Raised>,
    row_bytes: usize,
}

impl Alerts {
    /// One that no step raised, about a batch's first event.
    pub fn of_gateway(rule: &str, key: String, message: String, event_time: i64) -> Self {
        let alert = Alert { row: 0, level: Level::Critical, rule: rule.to_owned(), key, message };
        Self { raised: vec![Raised { place: 0, step: String::new(), event_time, row: None, alert }], row_bytes: 0 }
    }

    /// Takes a step's alerts, in the order of their rows, while `frame` still has those rows.
    pub fn extend(&mut self, alerts: Vec<Alert>, step: &str, frame: &RowSet, time: Option<&str>, bronze: &Bronze) {
        let time_of = frame.event_times(time, bronze);
        let mut last: Option<(usize, Option<Arc<str>>)> = None;
        for alert in alerts {
            last.take_if(|(row, _)| *row != alert.row);
            let (_, row) = last.get_or_insert_with(|| {
                (
                    alert.row,
                    (self.row_bytes < ALERT_ROWS_BYTES)
                        .then(|| frame.json(alert.row))
                        .filter(|json| json.len() <= ALERT_ROW_BYTES)
                        .map(Into::into),
                )
            });
            self.row_bytes += row.as_ref().map_or(0, |json| json.len());
            self.raised.push(Raised {
                place: frame.place(alert.row),
                step: step.to_owned(),
                event_time: time_of(alert.row),
                row: row.clone(),
                alert,
            });
        }
    }

    /// Those that start or end a state of alarm.
    pub fn alarms(&self, steps: &Steps, bronze: &Bronze, source: &TableName) -> Vec<StepAlert> {
        let lasting = self.raised.iter().filter(|it| !it.alert.key.is_empty() && steps::keeps_state(steps, &it.step));
        let alarms = lasting.map(|Raised { place, step, alert, .. }| StepAlert {
            source_table: source.clone(),
            step: step.clone(),
            key: alert.key.clone(),
            rule: alert.rule.clone(),
            level: alert.level,
            message: alert.message.clone(),
            raised_at: bronze.received_at.value(*place),
        });
        alarms.collect()
    }

    pub fn finish(mut self, bronze: &Bronze, source: &TableName, schema: &TableSchema) -> Result<Option<RecordBatch>> {
        if self.raised.is_empty() {
            return Ok(None);
        }
        self.raised.sort_by_key(|raised| raised.place);
        let (all, source) = (&self.raised, source.to_string());
        // It depends on nothing that a restart changes. Alerts that are alike are told apart by a count.
        let ids = all.chunk_by(|a, b| a.place == b.place).flat_map(|of_event| {
            of_event.iter().enumerate().map(|(at, Raised { place, step, alert, .. })| {
                let alike =
                    of_event[..at].iter().filter(|it| it.step == *step && it.alert.rule == alert.rule).count() as u32;
                let (log, seq) = (bronze.log.value(*place), bronze.seq.value(*place).to_le_bytes());
                text::hex(&digest::of_parts(&[
                    source.as_bytes(),
                    log.as_bytes(),
                    &seq,
                    step.as_bytes(),
                    alert.rule.as_bytes(),
                    &alike.to_le_bytes(),
                ]))
            })
        });
        let places = UInt32Array::from_iter_values(all.iter().map(|raised| raised.place as u32));
        let columns = vec![
            texts(ids.collect::<Vec<_>>().iter()),
            take(&bronze.received_at, &places, None)?,
            Arc::new(
                TimestampMicrosecondArray::from_iter_values(all.iter().map(|raised| raised.event_time))
                    .with_timezone("UTC"),
            ),
            take(&bronze.gateway, &places, None)?,
            texts(all.iter().map(|_| &source)),
            texts(all.iter().map(|raised| &raised.alert.rule)),
            texts(all.iter().map(|raised| raised.alert.level.name())),
            Arc::new(
                all.iter().map(|raised| Some(&raised.alert.key).filter(|key| !key.is_empty())).collect::<StringArray>(),
            ),
            texts(all.iter().map(|raised| &raised.alert.message)),
            Arc::new(all.iter().map(|raised| raised.row.as_deref()).collect::<StringArray>()),
            take(&bronze.log, &places, None)?,
            take(&bronze.seq, &places, None)?,
            Arc::new(Date32Array::from_iter_values(
                all.iter().map(|raised| event_date(raised.event_time, bronze, raised.place)),
            )),
        ];
        Ok(Some(RecordBatch::try_new(schema.arrow(), columns)?))
    }
}
