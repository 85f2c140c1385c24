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

#[derive(Clone, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Without the columns that only identify it.
    Row(Map<String, Value>),
    Filtered(bool),
    Rejected(String),
}

#[derive(Clone, PartialEq, Serialize)]
pub struct Fate {
    #[serde(flatten)]
    pub verdict: Verdict,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alerts: Vec<Value>,
}

fn object(batch: &RecordBatch, row: usize, wanted: impl Fn(&str, &Value) -> bool) -> Result<Map<String, Value>> {
    let mut json = Vec::new();
    render::json_row(batch, row, &mut json);
    let mut object: Map<String, Value> = serde_json::from_slice(&json)?;
    object.retain(|name, value| wanted(name, value));
    Ok(object)
}

/// Runs a batch whose events have ascending numbers, and returns the fate of each.
pub fn run(stream: &mut Stream, bronze: &Bronze) -> Result<Vec<Fate>> {
    let mut fates = vec![Fate { verdict: Verdict::Filtered(true), alerts: Vec::new() }; bronze.rows()];
    for rows in stream.process(bronze)?.rows {
        let batch = &rows.batch;
        for (row, seq) in batch
            .column_by_name(SEQ)
            .context("a table has no _seq")?
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .enumerate()
        {
            let fate = &mut fates[bronze.seq.values().binary_search(seq).ok().context("bronze is out of order")?];
            match rows.table {
                TableName::Bronze(_) | TableName::Gold(_) => break,
                TableName::Silver(_) => {
                    let is_own = |name: &str, value: &Value| {
                        let identifies = [LOG, SEQ, RECEIVED_AT, EVENT_DATE].contains(&name);
                        !(identifies || name.starts_with('_') && value.is_null())
                    };
                    fate.verdict = Verdict::Row(object(batch, row, is_own)?);
                }
                TableName::Rejects(_) => {
                    fate.verdict = Verdict::Rejected(
                        batch.column_by_name("reason").and_then(|it| render::cell(it, row)).unwrap_or_default().into(),
                    );
                }
                TableName::Alerts => fate.alerts.push(
                    object(batch, row, |name, value| {
                        ["rule", "level", "key", "message"].contains(&name) && !value.is_null()
                    })?
                    .into(),
                ),
            }
        }
    }
    Ok(fates)
}
