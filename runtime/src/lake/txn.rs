//! What a table's `txn` actions say. Unlike `commitInfo`, they outlive log cleanup.
//!
//! ```text
//! edgehost/{log}/{stream}                        the first _seq that the table lacks
//!   …/written, …/filtered, …/rejected            on silver: what became of the log's events
//!   …/expired, …/expired-below                   how many rows `keep` dropped, all below this _seq
//!   …/last, …/checksum                           on silver, of a partition: its last record
//!   …/skipped                                    of a partition: offsets that no worker brought
//! edgehost/kafka/{cluster}/{topic}/{n}/{stream}  on silver: the partition's generation
//! edgehost/vacuum                                files from before this time, in ms, that no commit
//!                                                had named by then may be gone
//! edgehost/replays                               how often the stream was replayed
//! ```

use std::collections::BTreeMap;

use serde_json::Value;

use super::actions;
use super::log::{Head, Positions};
use crate::model::Counts;
use crate::model::external_log::{ExternalLog, Fingerprint, LogOffset};
use crate::outbox::Part;
use crate::support::clock::Clock;

pub const VACUUM: &str = "edgehost/vacuum";
pub const REPLAYS: &str = "edgehost/replays";

pub const WRITTEN: &str = "written";
pub const FILTERED: &str = "filtered";
pub const REJECTED: &str = "rejected";
pub const EXPIRED: &str = "expired";
pub const EXPIRED_BELOW: &str = "expired-below";
pub const SKIPPED: &str = "skipped";

pub fn app_id(log: impl std::fmt::Display, stream: &str) -> String {
    format!("edgehost/{log}/{stream}")
}

pub fn note_id(log: impl std::fmt::Display, stream: &str, note: &str) -> String {
    format!("edgehost/{log}/{stream}/{note}")
}

fn generation_id(partition: &ExternalLog) -> String {
    format!("edgehost/{}", partition.key())
}

/// Each log of a stream that a table knows, and its position.
pub fn logs<'a>(positions: &'a Positions, stream: &'a str) -> impl Iterator<Item = (&'a str, u64)> {
    positions.iter().filter_map(move |(id, position)| {
        let (log, rest) = id.strip_prefix("edgehost/")?.split_once('/')?;
        (rest == stream).then_some((log, *position as u64))
    })
}

/// How far a partition is in both of its stream's tables, if it is in silver at all.
pub fn place(partition: &ExternalLog, bronze: &Positions, silver: &Positions) -> Option<LogOffset> {
    let generation = *silver.get(&generation_id(partition))? as u64;
    let id = app_id(partition.log(generation), &partition.stream);
    let note = |name| silver.get(&format!("{id}/{name}")).map(|it| *it as u64);
    let last = note("last").zip(note("checksum")).map(|(offset, sum)| Fingerprint { offset, checksum: sum as u32 });
    // Silver is committed after bronze, so bronze lacks the log only if it was moved away.
    let next = silver.get(&id).map(|next| bronze.get(&id).map_or(*next, |in_bronze| *in_bronze.min(next)))?;
    Some(LogOffset { generation, next: next as u64, last })
}

/// A table's positions, with those of the commit that is being drafted laid over them.
pub struct Ledger<'a> {
    committed: Option<&'a Positions>,
    drafted: BTreeMap<String, i64>,
}

impl<'a> Ledger<'a> {
    pub fn new(head: Option<&'a Head>) -> Self {
        Self { committed: head.map(|head| &head.positions), drafted: BTreeMap::new() }
    }

    pub fn get(&self, id: &str) -> Option<i64> {
        self.drafted.get(id).or_else(|| self.committed?.get(id)).copied()
    }

    pub fn note(&self, log: &str, stream: &str, name: &str) -> i64 {
        self.get(&note_id(log, stream, name)).unwrap_or(0)
    }

    pub fn add(&mut self, id: String, amount: i64) {
        let sum = self.get(&id).unwrap_or(0) + amount;
        self.drafted.insert(id, sum);
    }

    pub fn raise(&mut self, id: String, at_least: i64) {
        if self.get(&id) < Some(at_least) {
            self.drafted.insert(id, at_least);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.drafted.is_empty()
    }

    pub fn actions(&self, clock: &Clock) -> Vec<Value> {
        self.drafted.iter().map(|(app_id, version)| actions::txn(app_id, *version, clock)).collect()
    }

    /// The first `_seq` of the part's log that the table lacks, if it knows the log.
    pub fn position(&self, part: &Part) -> Option<u64> {
        self.get(&app_id(part.log, &part.stream)).map(|position| position as u64)
    }

    /// Moves on to the part's end. On silver, `counts` are those of the events that the table lacked.
    pub fn advance(&mut self, part: &Part, counts: Option<Counts>) {
        let (before, note) = (self.position(part), |name| note_id(part.log, &part.stream, name));
        self.raise(app_id(part.log, &part.stream), part.seqs.end as i64);
        let Some(Counts { written, filtered, rejected }) = counts else { return };
        for (name, count) in [(WRITTEN, written), (FILTERED, filtered), (REJECTED, rejected)] {
            self.add(note(name), count as i64);
        }
        let Some(span) = &part.offset_range else { return };
        if let Some(before) = before.filter(|before| *before < part.seqs.start) {
            self.add(note(SKIPPED), (part.seqs.start - before) as i64);
        }
        if let Some(Fingerprint { offset, checksum }) = span.to.last {
            self.drafted.extend([(note("last"), offset as i64), (note("checksum"), checksum.into())]);
        }
        self.raise(generation_id(&span.partition), span.to.generation as i64);
    }
}
