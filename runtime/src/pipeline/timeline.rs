//! The order in which events and marks stood in the journal.
//!
//! Streams run a batch at a time, and where batches end depends on the moment. Windows follow the
//! timeline instead, so reading the journal again gives the same rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;

use crate::journal::FileId;
use crate::model::load_report::{LoadReport, kind_of_reason};
use crate::model::table::TableName;
use crate::model::{Counts, LogId, render};
use crate::outbox::{Rows, rows_of};
use crate::support::text::clip;

/// A stream, and the log of the Kafka partition if the events come from one.
pub type Lane = (Arc<str>, Option<LogId>);

pub enum TimelineEvent {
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
    pub(super) fn count(&self, report: &mut LoadReport, lane: &Lane, seqs: &Range<u64>) {
        let written = self.silver.get(lane).map_or(0, |silver| rows_of(silver, seqs).len()) as u64;
        let mut rejected = 0;
        for (rejects, row) in self.rejects.get(lane).iter().flat_map(|it| rows_of(it, seqs).map(move |row| (it, row))) {
            let reason = rejects.column_by_name("reason").and_then(|it| render::cell(it, row)).unwrap_or_default();
            report.add_reason(&clip(kind_of_reason(&reason), 200), 1);
            rejected += 1;
        }
        report.counts += Counts { written, rejected, filtered: seqs.end - seqs.start - written - rejected };
    }

    pub fn keep(&mut self, rows: &Rows) {
        match rows.table {
            TableName::Silver(_) => self.silver.insert((rows.stream.clone(), rows.external_log), rows.batch.clone()),
            TableName::Rejects(_) => self.rejects.insert((rows.stream.clone(), rows.external_log), rows.batch.clone()),
            _ => None,
        };
    }
}
