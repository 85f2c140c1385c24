//! Builds the rows of silver, rejects and alerts.
//!
//! Each row comes from one event of a bronze batch. An `event` here is that event's row index in the batch.

mod alerts;
mod rejects;

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{ArrayRef, Date32Array, RecordBatch, StringArray};

pub use alerts::Alerts;
pub use rejects::Rejects;

use super::row_set::RowSet;
use crate::model::bronze::{Bronze, CONTEXT_FILE, optional};
use crate::model::json::scan;
use crate::model::table::TableSchema;
use crate::model::{day_of, is_plausible, is_unset_receipt};
use crate::support::clock;

/// The date that an event with its own `time` is filed under.
///
/// A file may hold any dates. A device with a wrong clock must not scatter partitions over the centuries, so its
/// events are filed under their time of receipt.
fn event_date(time: i64, bronze: &Bronze, event: usize) -> i32 {
    let received_at = bronze.received_at.value(event);
    let log = bronze.log.value(event);
    let is_from_file =
        || optional(&bronze.context, event).is_some_and(|context| scan::member(context, CONTEXT_FILE).is_some());
    // Where neither clock is set, the row goes by its time of receipt, which can be corrected later.
    let are_both_unset = is_unset_receipt(received_at, log) && clock::is_unset(time);
    let has_own_date = (is_plausible(time, received_at, log) && !are_both_unset) || is_from_file();
    day_of(if has_own_date { time } else { received_at })
}

fn texts<T: AsRef<str>>(values: impl Iterator<Item = T>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

/// Adds the columns that every silver table has. `time` names the stream's time column.
pub fn silver(rows: RowSet, time: Option<&str>, bronze: &Bronze, schema: &TableSchema) -> Result<RecordBatch> {
    let dates = {
        let time_of = rows.event_times(time, bronze);
        Date32Array::from_iter_values((0..rows.rows()).map(|row| event_date(time_of(row), bronze, rows.event(row))))
    };
    let fixed: [ArrayRef; 6] = [
        Arc::new(rows.extra.clone()),
        rows.gather(&bronze.log)?,
        rows.gather(&bronze.seq)?,
        rows.gather(&bronze.origin)?,
        rows.gather(&bronze.received_at)?,
        Arc::new(dates),
    ];
    let columns = rows.into_arrays().into_iter().chain(fixed).collect();
    Ok(RecordBatch::try_new(schema.arrow(), columns)?)
}
