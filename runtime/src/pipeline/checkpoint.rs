//! The checkpoint that is being made: which part of each log it covers.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::Settings;
use super::running::RunningFlow;
use crate::journal::{Run, StateKey, StateUpdate};
use crate::model::external_log::OffsetRange;
use crate::model::table::TableName;
use crate::model::{Counts, LogId};
use crate::outbox::{TablePart, Tally};
use crate::support::clock::Clock;

/// One stream's share of one ordered log. Windows and the gateway's own alerts count as streams here.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamLog {
    /// `None` for the journal's own current log.
    pub external: Option<LogId>,
    pub stream: Arc<str>,
}

impl StreamLog {
    pub fn own(stream: Arc<str>) -> Self {
        Self { external: None, stream }
    }

    pub fn of_run(stream: Arc<str>, run: &Run<'_>) -> Self {
        Self { external: run.offsets.as_ref().map(OffsetRange::log), stream }
    }
}

/// One range of a log, and what became of its events. Not every number in the range need be an event.
pub struct Coverage {
    pub log: LogId,
    pub seqs: Range<u64>,
    pub counts: Counts,
    /// The same range, with what another worker needs to go on from its end. Only an external log has it.
    pub offsets: Option<OffsetRange>,
}

impl Coverage {
    pub fn of_own(log: LogId, seqs: Range<u64>) -> Self {
        Self { log, seqs, counts: Counts::default(), offsets: None }
    }

    pub fn of_external(offsets: &OffsetRange) -> Self {
        let seqs = offsets.from..offsets.to.next;
        Self { log: offsets.log(), seqs, counts: Counts::default(), offsets: Some(offsets.clone()) }
    }

    /// Adds the range that follows this one in the same log.
    fn append(&mut self, next: Self) {
        self.seqs.end = next.seqs.end;
        self.counts += next.counts;
        if let (Some(offsets), Some(next_offsets)) = (&mut self.offsets, next.offsets) {
            offsets.to = next_offsets.to;
        }
    }
}

#[derive(Default)]
pub struct OpenCheckpoint {
    /// When the first change came. `None` while there is nothing to store.
    pub opened_at: Option<Instant>,
    /// When its first event was received.
    pub first_receipt: Option<i64>,
    /// The newest update of each key of the sources' state.
    pub state_updates: HashMap<StateKey, StateUpdate>,
    /// How much of the journal it covers.
    pub journal_bytes: u64,
    covered: BTreeMap<StreamLog, Coverage>,
}

impl OpenCheckpoint {
    /// Notes that there is something to store, which starts the time until the checkpoint is due.
    pub fn note_change(&mut self, clock: &Clock) {
        self.opened_at.get_or_insert_with(|| clock.instant());
    }

    pub fn cover(&mut self, stream_log: StreamLog, coverage: Coverage) {
        match self.covered.get_mut(&stream_log) {
            Some(earlier) => earlier.append(coverage),
            None => _ = self.covered.insert(stream_log, coverage),
        }
    }

    /// Whether it covers any number of the journal's own log.
    pub fn covers_journal_log(&self) -> bool {
        self.covered.keys().any(|stream_log| stream_log.external.is_none())
    }

    /// Whether it covers a range of the same external log that ends elsewhere than `offsets` start.
    pub fn is_broken_by(&self, offsets: &OffsetRange) -> bool {
        let stream_log =
            StreamLog { external: Some(offsets.log()), stream: offsets.external_log.stream.as_str().into() };
        self.covered.get(&stream_log).is_some_and(|earlier| earlier.seqs.end != offsets.from)
    }

    /// The streams and windows that have run in this checkpoint.
    pub fn streams_and_windows(&self) -> BTreeSet<&str> {
        self.covered.keys().map(|stream_log| &*stream_log.stream).collect()
    }

    /// One part for each covered range and each wanted table that the range can reach. The outbox adds the files.
    ///
    /// A table that got no rows has a part too, because its `txn` must still move past the range.
    pub fn parts(&self, flow: &RunningFlow, settings: &Settings) -> Vec<TablePart> {
        let mut parts = Vec::new();
        for (StreamLog { stream: name, .. }, coverage) in &self.covered {
            for table in flow.tables_of(name).into_iter().filter(|table| settings.wants(&table.name)) {
                let mut tally = None;
                if let TableName::Silver(_) = table.name {
                    let stream = &flow.streams[name];
                    if stream.is_removed() {
                        continue;
                    }
                    tally = Some(Tally { counts: coverage.counts, plugins: stream.builds() });
                }
                parts.push(TablePart {
                    table: table.name.clone(),
                    schema: (*table.schema).clone(),
                    log: coverage.log,
                    stream: name.to_string(),
                    seqs: coverage.seqs.clone(),
                    files: Vec::new(),
                    tally,
                    offset_range: coverage.offsets.clone(),
                });
            }
        }
        parts
    }
}
