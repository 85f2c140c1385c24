//! The order in which events and marks stood in the journal.
//!
//! Streams run a batch at a time, and where batches end depends on the moment. Windows follow the
//! timeline instead, so reading the journal again gives the same rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;

use crate::journal::FileId;
use crate::model::LogId;
use crate::model::table::{SEQ, TableName};
use crate::outbox::Rows;

/// A stream, and the log of the Kafka partition if the events come from one.
pub type Lane = (Arc<str>, Option<LogId>);

pub enum Moment {
    /// The gateway's clock, while its sources run.
    Clock(i64),
    Events {
        lane: Lane,
        seqs: Range<u64>,
        file: Option<FileId>,
    },
    /// With the gateway's clock.
    EndOfFile(FileId, i64),
    EndOfInput(i64),
}

/// The silver and the rejects that one batch of each lane became.
#[derive(Default)]
pub struct Batches {
    pub silver: BTreeMap<Lane, RecordBatch>,
    pub rejects: BTreeMap<Lane, RecordBatch>,
}

impl Batches {
    pub fn keep(&mut self, rows: &Rows) {
        match rows.table {
            TableName::Silver(_) => self.silver.insert((rows.stream.clone(), rows.partition), rows.batch.clone()),
            TableName::Rejects(_) => self.rejects.insert((rows.stream.clone(), rows.partition), rows.batch.clone()),
            _ => None,
        };
    }
}

/// The rows of a batch that were made from these events.
pub fn rows_of(batch: &RecordBatch, seqs: &Range<u64>) -> Range<usize> {
    let all = batch.column_by_name(SEQ).map_or(&[][..], |seqs| seqs.as_primitive::<Int64Type>().values());
    all.partition_point(|seq| (*seq as u64) < seqs.start)..all.partition_point(|seq| (*seq as u64) < seqs.end)
}
