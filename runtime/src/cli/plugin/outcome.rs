//! What became of each event of a batch, in a form that can be printed and compared.

use anyhow::{Context, Result};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::model::bronze::Bronze;
use crate::model::render;
use crate::model::table::{EVENT_DATE, LOG, RECEIVED_AT, SEQ, TableName};
use crate::pipeline::Stream;

pub type JsonObject = Map<String, Value>;

/// Whether an event was written, filtered or rejected. `plugin test` prints it as JSON.
#[derive(Clone, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EventVerdict {
    /// The event's row in silver, without the columns that only identify the event.
    #[serde(rename = "row")]
    Written(JsonObject),
    /// The value is always true. It is there so that the JSON reads `"filtered": true`.
    Filtered(bool),
    /// The reason why the event was rejected.
    Rejected(String),
}

/// All that a stream made of one event.
#[derive(Clone, PartialEq, Serialize)]
pub struct EventOutcome {
    #[serde(flatten)]
    pub verdict: EventVerdict,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alerts: Vec<Value>,
}

/// Runs a batch through a stream, and returns the outcome of each event. The events' `_seq` must be ascending.
pub fn process(stream: &mut Stream, bronze: &Bronze) -> Result<Vec<EventOutcome>> {
    // An event that turns up in neither silver nor rejects was filtered.
    let filtered = EventOutcome { verdict: EventVerdict::Filtered(true), alerts: Vec::new() };
    let mut outcomes = vec![filtered; bronze.rows()];
    for rows in stream.process(bronze)?.rows {
        let batch = &rows.batch;
        let seqs = batch.column_by_name(SEQ).context("a table has no _seq")?.as_primitive::<Int64Type>();
        for (row, seq) in seqs.values().iter().enumerate() {
            let event = bronze.seq.values().binary_search(seq).ok().context("bronze is out of order")?;
            let outcome = &mut outcomes[event];
            match rows.table {
                TableName::Bronze(_) | TableName::Gold(_) => break,
                TableName::Silver(_) => outcome.verdict = EventVerdict::Written(silver_row(batch, row)?),
                TableName::Rejects(_) => outcome.verdict = EventVerdict::Rejected(reject_reason(batch, row)),
                TableName::Alerts => outcome.alerts.push(alert(batch, row)?.into()),
            }
        }
    }
    Ok(outcomes)
}

/// A row of silver without the columns that identify its event. `_extra` and `_origin` are left out if they are null.
fn silver_row(batch: &RecordBatch, row: usize) -> Result<JsonObject> {
    let mut object = json_object(batch, row)?;
    object.retain(|name, value| {
        let identifies_event = [LOG, SEQ, RECEIVED_AT, EVENT_DATE].contains(&name.as_str());
        let is_unused = name.starts_with('_') && value.is_null();
        !identifies_event && !is_unused
    });
    Ok(object)
}

fn reject_reason(batch: &RecordBatch, row: usize) -> String {
    let reason = batch.column_by_name("reason").and_then(|reasons| render::cell(reasons, row));
    reason.unwrap_or_default().into_owned()
}

/// The fields of an alert that the step has chosen.
fn alert(batch: &RecordBatch, row: usize) -> Result<JsonObject> {
    let mut object = json_object(batch, row)?;
    object.retain(|name, value| ["rule", "level", "key", "message"].contains(&name.as_str()) && !value.is_null());
    Ok(object)
}

fn json_object(batch: &RecordBatch, row: usize) -> Result<JsonObject> {
    let mut json = Vec::new();
    render::json_row(batch, row, &mut json);
    Ok(serde_json::from_slice(&json)?)
}
