//! The order in which events and markers stood in the journal.
//!
//! Streams process a batch at a time, and where a batch ends depends on timing. Windows follow the timeline instead,
//! so that reading the journal again gives the same rows.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::RecordBatch;

use super::checkpoint::StreamLog;
use crate::journal::{FileId, Record, Run};
use crate::model::load_report::{LoadReport, kind_of_reason};
use crate::model::table::TableName;
use crate::model::{Counts, render};
use crate::outbox::{Rows, rows_with_seqs};
use crate::support::text::clip;

/// A load's report cuts each reason for a reject to this length.
const REASON_BYTES: usize = 200;

pub enum TimelineEvent {
    /// The gateway's clock said this, while its sources were running.
    Clock(i64),
    /// Consecutive events of one stream and log. `file` is the loaded file that they come from, if any.
    Events { stream_log: StreamLog, seqs: Range<u64>, file: Option<FileId> },
    /// A loaded file ended, at this time of the gateway's clock.
    EndOfFile(FileId, i64),
    /// The sources had nothing more, at this time of the gateway's clock.
    EndOfInput(i64),
}

/// Merges a record's runs of external logs by time of receipt. Each log keeps its own order.
///
/// Otherwise the rows of one log could close the windows that another log's rows belong to. Events that the windows
/// have had before are left out.
pub fn merge_by_receipt(record: &Record<'_>, runs: &[&Run<'_>]) -> Vec<TimelineEvent> {
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    struct Slot {
        /// The latest time of receipt in its run so far. Unlike the event's own, it never goes back.
        time: i64,
        run_index: usize,
        seq: u64,
    }

    let mut slots = Vec::new();
    for (run_index, run) in runs.iter().enumerate() {
        let Some(offsets) = &run.offsets else { continue };
        let mut time = i64::MIN;
        for event in record.events(run) {
            time = time.max(event.received_at);
            if event.seq >= offsets.windowed_below {
                slots.push(Slot { time, run_index, seq: event.seq });
            }
        }
    }
    slots.sort_unstable();

    let stream_logs: Vec<StreamLog> = runs.iter().map(|run| StreamLog::of_run(run.stream.into(), run)).collect();
    let mut timeline = Vec::new();
    for stretch in slots.chunk_by(|one, next| one.run_index == next.run_index) {
        let first = &stretch[0];
        let last = &stretch[stretch.len() - 1];
        let stream_log = stream_logs[first.run_index].clone();
        timeline.push(TimelineEvent::Events { stream_log, seqs: first.seq..last.seq + 1, file: None });
    }
    timeline
}

/// The silver and the rejects that the batches of one timeline became.
#[derive(Default)]
pub struct ProcessedRows {
    pub silver: BTreeMap<StreamLog, RecordBatch>,
    rejects: BTreeMap<StreamLog, RecordBatch>,
}

impl ProcessedRows {
    pub fn keep(&mut self, stream_log: &StreamLog, rows: &Rows) {
        let batches = match rows.table {
            TableName::Silver(_) => &mut self.silver,
            TableName::Rejects(_) => &mut self.rejects,
            TableName::Bronze(_) | TableName::Gold(_) | TableName::Alerts => return,
        };
        batches.insert(stream_log.clone(), rows.batch.clone());
    }

    /// Counts what became of the events at `seqs`, which a loaded file gave.
    pub fn add_to_report(&self, stream_log: &StreamLog, seqs: &Range<u64>, report: &mut LoadReport) {
        let written = self.silver.get(stream_log).map_or(0, |silver| rows_with_seqs(silver, seqs).len()) as u64;
        let mut rejected = 0;
        if let Some(rejects) = self.rejects.get(stream_log) {
            let reasons = rejects.column_by_name("reason");
            for row in rows_with_seqs(rejects, seqs) {
                let reason = reasons.and_then(|reasons| render::cell(reasons, row)).unwrap_or_default();
                report.add_reason(&clip(kind_of_reason(&reason), REASON_BYTES), 1);
                rejected += 1;
            }
        }
        let filtered = seqs.end - seqs.start - written - rejected;
        report.counts += Counts { written, rejected, filtered };
    }
}
