//! The progress and the counts that a table keeps in its Delta `txn` actions.
//!
//! A `txn` action stores one number under a name, its `appId`. It is committed together with the data files, and
//! unlike `commitInfo` it outlives log cleanup. The names below are a stored format.
//!
//! A table's *position* in a log is the first `_seq` of that log that the table lacks. The table has *passed* every
//! event below its position, whether or not the event gave it a row. A writer leaves out the rows that the table has
//! passed, so no row is committed twice. The numbers that are stored beside a position are its *notes*.
//!
//! ```text
//! edgehost/{log}/{stream}                  the table's position in the log
//!   …/written, …/filtered, …/rejected      on silver: what became of the events that it has passed
//!   …/expired                              how many of the log's rows `lake.keep` has dropped from this table
//!   …/expired-below                        all of those rows had a _seq below this one
//!   …/last, …/checksum                     on silver, for an external log: the fingerprint of its last record
//!   …/skipped                              on silver, for an external log: how many offsets no worker brought
//! edgehost/kafka/{cluster}/{topic}/{n}/{stream}
//!                                          on silver: the generation of an external log
//! edgehost/vacuum                          a time in ms; older files that no commit had named by then may be gone
//! edgehost/replays                         how often the stream was replayed
//! ```

use std::collections::BTreeMap;
use std::fmt::Display;

use serde_json::Value;

use super::actions;
use super::log::{Head, TxnVersions};
use crate::model::Counts;
use crate::model::external_log::{ExternalLog, Fingerprint, LogOffset, OffsetRange};
use crate::outbox::TablePart;
use crate::support::clock::Clock;

pub const VACUUM: &str = "edgehost/vacuum";
pub const REPLAYS: &str = "edgehost/replays";

pub const WRITTEN: &str = "written";
pub const FILTERED: &str = "filtered";
pub const REJECTED: &str = "rejected";
pub const EXPIRED: &str = "expired";
pub const EXPIRED_BELOW: &str = "expired-below";
const SKIPPED: &str = "skipped";
const LAST_OFFSET: &str = "last";
const LAST_CHECKSUM: &str = "checksum";

/// The name under which a table stores its position in a log.
pub fn app_id(log: impl Display, stream: &str) -> String {
    format!("edgehost/{log}/{stream}")
}

/// The name under which a table stores one of its notes on a log.
pub fn note_id(log: impl Display, stream: &str, note: &str) -> String {
    format!("edgehost/{log}/{stream}/{note}")
}

fn generation_id(external_log: &ExternalLog) -> String {
    format!("edgehost/{}", external_log.key())
}

/// A table's position in each log of a stream that it knows, by log.
pub fn log_positions(txns: &TxnVersions, stream: &str) -> BTreeMap<String, u64> {
    let mut by_log = BTreeMap::new();
    for (id, position) in txns {
        if let Some(name) = id.strip_prefix("edgehost/")
            && let Some((log, after_log)) = name.split_once('/')
            && after_log == stream
        {
            by_log.insert(log.to_owned(), *position as u64);
        }
    }
    by_log
}

/// How far both bronze and silver have an external log. It is `None` if silver does not know the log.
pub fn log_offset(external_log: &ExternalLog, bronze: &TxnVersions, silver: &TxnVersions) -> Option<LogOffset> {
    let generation = *silver.get(&generation_id(external_log))? as u64;
    let log = external_log.log(generation);
    let stream = &external_log.stream;

    let position_id = app_id(log, stream);
    let in_silver = *silver.get(&position_id)?;
    let next = match bronze.get(&position_id) {
        Some(in_bronze) => in_silver.min(*in_bronze),
        // Silver is committed after bronze, so bronze lacks the log only if the table was moved away.
        None => in_silver,
    };

    let offset = silver.get(&note_id(log, stream, LAST_OFFSET));
    let checksum = silver.get(&note_id(log, stream, LAST_CHECKSUM));
    let last = offset
        .zip(checksum)
        .map(|(offset, checksum)| Fingerprint { offset: *offset as u64, checksum: *checksum as u32 });
    Some(LogOffset { generation, next: next as u64, last })
}

/// One table's position in one log, and its notes on that log. A number that the table has not stored is 0.
///
/// The header of this module says what each number means. The counts are signed, as Delta stores them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LogNotes {
    pub position: u64,
    pub written: i64,
    pub filtered: i64,
    pub rejected: i64,
    pub expired: i64,
    pub expired_below: u64,
    pub skipped: i64,
}

impl LogNotes {
    /// How many events silver has counted, whatever became of them.
    pub fn counted_events(&self) -> i64 {
        self.written + self.filtered + self.rejected
    }
}

/// The `txn` actions of a commit that is being drafted, laid over those that the table already has.
pub struct TxnDraft<'a> {
    /// This is `None` if the table does not exist yet.
    committed: Option<&'a TxnVersions>,
    drafted: BTreeMap<String, i64>,
}

impl<'a> TxnDraft<'a> {
    /// An empty draft on a version of a table, or on a table that does not exist yet.
    pub fn new(head: Option<&'a Head>) -> Self {
        Self { committed: head.map(|head| &head.txns), drafted: BTreeMap::new() }
    }

    /// The number that the table will have under `id` once the draft is committed.
    pub fn get(&self, id: &str) -> Option<i64> {
        match self.drafted.get(id) {
            Some(drafted) => Some(*drafted),
            None => self.committed?.get(id).copied(),
        }
    }

    /// What the table will say about a log once the draft is committed.
    pub fn notes(&self, log: &str, stream: &str) -> LogNotes {
        let note = |name| self.get(&note_id(log, stream, name)).unwrap_or(0);
        LogNotes {
            position: self.get(&app_id(log, stream)).unwrap_or(0) as u64,
            written: note(WRITTEN),
            filtered: note(FILTERED),
            rejected: note(REJECTED),
            expired: note(EXPIRED),
            expired_below: note(EXPIRED_BELOW) as u64,
            skipped: note(SKIPPED),
        }
    }

    /// Adds to a count, which starts at 0. The amount may be negative.
    pub fn add(&mut self, id: String, amount: i64) {
        let sum = self.get(&id).unwrap_or(0) + amount;
        self.drafted.insert(id, sum);
    }

    /// Sets a number, unless it is already that high.
    pub fn raise(&mut self, id: String, at_least: i64) {
        if self.get(&id).is_none_or(|current| current < at_least) {
            self.drafted.insert(id, at_least);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.drafted.is_empty()
    }

    /// The drafted numbers, as actions for the commit.
    pub fn actions(&self, clock: &Clock) -> Vec<Value> {
        self.drafted.iter().map(|(app_id, version)| actions::txn(app_id, *version, clock)).collect()
    }

    /// The table's position in the part's log, if the table knows that log.
    pub fn position(&self, part: &TablePart) -> Option<u64> {
        self.get(&app_id(part.log, &part.stream)).map(|position| position as u64)
    }

    /// Moves the table's position to the end of a part.
    ///
    /// Only silver has `counts`. They cover those events of the part that silver had not passed yet.
    pub fn advance(&mut self, part: &TablePart, counts: Option<Counts>) {
        let position_before = self.position(part);
        self.raise(app_id(part.log, &part.stream), part.seqs.end as i64);

        let Some(counts) = counts else { return };
        self.add(note_id(part.log, &part.stream, WRITTEN), counts.written as i64);
        self.add(note_id(part.log, &part.stream, FILTERED), counts.filtered as i64);
        self.add(note_id(part.log, &part.stream, REJECTED), counts.rejected as i64);

        if let Some(range) = &part.offset_range {
            self.note_offset_range(part, range, position_before);
        }
    }

    /// Notes on silver where a worker can resume an external log, and how many offsets the part has jumped over.
    fn note_offset_range(&mut self, part: &TablePart, range: &OffsetRange, position_before: Option<u64>) {
        let id = |name| note_id(part.log, &part.stream, name);
        if let Some(position) = position_before
            && position < part.seqs.start
        {
            self.add(id(SKIPPED), (part.seqs.start - position) as i64);
        }
        if let Some(last) = range.to.last {
            self.drafted.insert(id(LAST_OFFSET), last.offset as i64);
            self.drafted.insert(id(LAST_CHECKSUM), last.checksum.into());
        }
        self.raise(generation_id(&range.external_log), range.to.generation as i64);
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::model::table::{TableName, TableSchema};

    fn txns(entries: &[(&str, i64)]) -> TxnVersions {
        entries.iter().map(|(id, number)| (id.to_string(), *number)).collect()
    }

    fn draft_on(committed: &TxnVersions) -> TxnDraft<'_> {
        TxnDraft { committed: Some(committed), drafted: BTreeMap::new() }
    }

    fn external_log() -> ExternalLog {
        ExternalLog { cluster: "c".into(), topic: "t".into(), number: 0, stream: "s".into() }
    }

    const LAST: Fingerprint = Fingerprint { offset: 7, checksum: u32::MAX };

    /// A part of silver that holds these offsets of generation 2 of the external log.
    fn external_part(offsets: Range<u64>) -> TablePart {
        let to = LogOffset { generation: 2, next: offsets.end, last: Some(LAST) };
        let range = OffsetRange { external_log: external_log(), from: offsets.start, to, windowed_below: 0 };
        TablePart {
            table: TableName::Silver("s".into()),
            schema: TableSchema::silver(&[], &[]),
            log: range.log(),
            stream: "s".into(),
            seqs: offsets,
            files: Vec::new(),
            tally: None,
            offset_range: Some(range),
        }
    }

    #[test]
    fn only_the_positions_of_the_stream_are_its_logs() {
        let stored = txns(&[
            ("edgehost/a/s", 5),
            ("edgehost/a/s/written", 4),
            ("edgehost/b/other", 6),
            ("edgehost/kafka/c/t/0/s", 1),
            ("edgehost/vacuum", 9),
            ("spark/c/s", 7),
        ]);
        assert_eq!(log_positions(&stored, "s"), BTreeMap::from([("a".to_owned(), 5)]));
    }

    #[test]
    fn a_draft_lies_over_what_is_committed() {
        let stored = txns(&[("edgehost/a/s", 5), ("edgehost/a/s/written", 4), ("edgehost/a/s/expired-below", 2)]);
        let mut draft = draft_on(&stored);
        draft.raise(app_id("a", "s"), 3);
        assert!(draft.is_empty(), "a position never goes back");

        draft.raise(app_id("a", "s"), 8);
        draft.add(note_id("a", "s", WRITTEN), -1);
        draft.add(note_id("a", "s", REJECTED), 2);
        let expected = LogNotes { position: 8, written: 3, rejected: 2, expired_below: 2, ..LogNotes::default() };
        assert_eq!(draft.notes("a", "s"), expected);
        assert_eq!(draft.notes("b", "s"), LogNotes::default());
    }

    #[test]
    fn silver_sums_its_counts_and_notes_the_offsets_between_two_parts() {
        let counts = Counts { written: 3, filtered: 1, rejected: 1 };
        let mut silver = TxnDraft::new(None);
        // The log may start at any offset, so the first part skips none.
        silver.advance(&external_part(10..15), Some(counts));
        silver.advance(&external_part(18..23), Some(counts));
        let expected =
            LogNotes { position: 23, written: 6, filtered: 2, rejected: 2, skipped: 3, ..LogNotes::default() };
        assert_eq!(silver.notes(&external_log().log(2).to_string(), "s"), expected);
    }

    #[test]
    fn an_external_log_resumes_where_both_tables_have_it() {
        let after = |offsets, counts| -> TxnVersions {
            let mut draft = TxnDraft::new(None);
            draft.advance(&external_part(offsets), counts);
            draft.drafted.into_iter().collect()
        };
        let silver = after(0..8, Some(Counts::default()));
        let at = |next| Some(LogOffset { generation: 2, next, last: Some(LAST) });
        assert_eq!(log_offset(&external_log(), &after(0..9, None), &silver), at(8));
        assert_eq!(log_offset(&external_log(), &after(0..6, None), &silver), at(6));
        assert_eq!(log_offset(&external_log(), &TxnVersions::new(), &silver), at(8));
        assert_eq!(log_offset(&external_log(), &after(0..9, None), &TxnVersions::new()), None);
    }
}
