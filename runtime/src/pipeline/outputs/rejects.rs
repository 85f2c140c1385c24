//! Collects the events of one batch that were rejected.

use std::sync::Arc;

use anyhow::Result;
use arrow::array::{Date32Array, RecordBatch, UInt32Array};
use arrow::compute::take;

use super::texts;
use crate::model::bronze::Bronze;
use crate::model::day_of;
use crate::model::table::TableSchema;

struct Reject {
    event: usize,
    step: String,
    reason: String,
}

#[derive(Default)]
pub struct Rejects(Vec<Reject>);

impl Rejects {
    pub fn push(&mut self, event: usize, step: &str, reason: String) {
        self.0.push(Reject { event, step: step.to_owned(), reason });
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The rows of the table `rejects`, in the order of their events. `None` if there are none.
    pub fn finish(self, bronze: &Bronze, schema: &TableSchema) -> Result<Option<RecordBatch>> {
        let Self(mut rejects) = self;
        if rejects.is_empty() {
            return Ok(None);
        }
        rejects.sort_by_key(|reject| reject.event);
        let events = UInt32Array::from_iter_values(rejects.iter().map(|reject| reject.event as u32));
        let dates = rejects.iter().map(|reject| day_of(bronze.received_at.value(reject.event)));
        let columns = vec![
            take(&bronze.log, &events, None)?,
            take(&bronze.seq, &events, None)?,
            take(&bronze.received_at, &events, None)?,
            texts(rejects.iter().map(|reject| &reject.step)),
            texts(rejects.iter().map(|reject| &reject.reason)),
            take(&bronze.payload, &events, None)?,
            Arc::new(Date32Array::from_iter_values(dates)),
        ];
        Ok(Some(RecordBatch::try_new(schema.arrow(), columns)?))
    }
}
