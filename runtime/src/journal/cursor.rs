//! Positions in the journal, and how far the pipeline has got. These types are stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Run;
use crate::model::LogId;

/// The start of a frame, or of a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub segment: u64,
    pub offset: u64,
}

impl Position {
    pub const END: Self = Self { segment: u64::MAX, offset: 0 };
}

/// How far the journal has been processed.
///
/// A checkpoint can fall inside a record. `position` is then the start of that record, and `next_seq` says which of
/// the record's events are done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub position: Position,
    /// The run of the journal that `next_seq` counts in.
    pub log: LogId,
    /// The first number that is not done, for each [`Run::counter`] and each window.
    pub next_seq: BTreeMap<String, u64>,
}

impl Cursor {
    /// Starts to count in another run of the journal, whose numbers begin at 0 again.
    pub fn enter_log(&mut self, log: LogId) {
        self.log = log;
        self.next_seq.clear();
    }

    fn next_of(&self, log: LogId, run: &Run<'_>) -> u64 {
        if log != self.log {
            return 0;
        }
        self.next_seq.get(run.counter()).copied().unwrap_or(0)
    }

    /// Whether nothing of a run is left to do. `log` is the run of the journal that holds it.
    pub fn is_done(&self, log: LogId, run: &Run<'_>) -> bool {
        self.next_of(log, run) >= run.first_seq + run.numbers_for(run.count)
    }

    /// How many events at the start of a run are done.
    pub fn events_done(&self, log: LogId, run: &Run<'_>) -> u64 {
        if self.is_done(log, run) {
            return run.count;
        }
        self.next_of(log, run).saturating_sub(run.first_seq)
    }

    /// Notes that the first `events` of a run are done.
    pub fn advance(&mut self, run: &Run<'_>, events: u64) {
        let next = run.first_seq + run.numbers_for(events);
        match self.next_seq.get_mut(run.counter()) {
            Some(stored) => *stored = next,
            None => _ = self.next_seq.insert(run.counter().to_owned(), next),
        }
    }
}
