//! Proves from the lake alone that every event of a stream is accounted for exactly once.
//!
//! An event's id is its `_log` and `_seq`. The audit sets two things side by side: the ids that are really in the
//! tables' files, and the positions and counts that the tables' commits have recorded (see [`txn`]).
//!
//! 1. It reads the id of every row of silver, then of rejects, then of bronze.
//! 2. It runs the checks of [`checks`] on each log that any of the three tables knows.
//!
//! The order of step 1 is why gateways may go on writing. A gateway commits silver after bronze and rejects. So when
//! those two are read, they hold everything that silver had passed when it was read. They may hold newer events too,
//! which the audit reports as pending.

mod checks;
mod seqs;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde::Serialize;

use checks::{LogInTable, LogInTables};
pub use seqs::SeqRange;
use seqs::SeqsFound;

use super::files::{self, File};
use super::log::{DeltaLog, Head};
use super::rewrite::value_for_log;
use super::txn::TxnDraft;
use super::{Lake, txn};
use crate::model::table::TableName;
use crate::support::describe;

/// What the audit of one stream found. The counts include the events that `lake.keep` has dropped.
#[derive(Default, Serialize)]
pub struct Audit {
    /// The events that bronze has, or had.
    pub accepted: u64,
    pub written: u64,
    pub filtered: u64,
    pub rejected: u64,
    /// The events that are in bronze and that silver has not passed yet.
    pub pending: u64,
    /// The stream has passed the audit if this is empty.
    pub problems: Vec<Problem>,
}

/// One way in which a table is not as it should be.
#[derive(Serialize)]
pub struct Problem {
    pub table: TableName,
    /// The log whose events are affected, if that is known.
    pub log: Option<String>,
    /// The first few ranges of `_seq` that are affected.
    pub seqs: Vec<SeqRange>,
    /// What is wrong, in words for the operator.
    pub what: String,
}

impl Audit {
    /// Audits one stream. An error means that the lake could not be read, and not that the audit found a problem.
    pub async fn of(lake: &Lake, stream: &str) -> Result<Self> {
        let mut audit = Self::default();
        // Silver must be read first. The header of this module says why.
        let mut silver = ScannedTable::scan(lake, TableName::Silver(stream.into()), &mut audit.problems).await?;
        let mut rejects = ScannedTable::scan(lake, TableName::Rejects(stream.into()), &mut audit.problems).await?;
        let mut bronze = ScannedTable::scan(lake, TableName::Bronze(stream.into()), &mut audit.problems).await?;

        // Bronze's first commit comes a moment before silver's, so silver may be absent until bronze's second.
        let is_silver_due = bronze.head.as_ref().is_some_and(|head| head.version > 0);
        if is_silver_due && silver.head.is_none() {
            let what = "the table is missing".into();
            audit.problems.push(Problem { table: silver.name.clone(), log: None, seqs: Vec::new(), what });
        }

        let mut logs = BTreeSet::new();
        for table in [&bronze, &silver, &rejects] {
            logs.extend(table.logs(stream));
        }
        for log in logs {
            let in_tables = LogInTables {
                bronze: bronze.take_log(&log, stream),
                silver: silver.take_log(&log, stream),
                rejects: rejects.take_log(&log, stream),
                id: log,
            };
            audit.problems.extend(in_tables.problems());
            audit.add_counts(&in_tables);
        }
        Ok(audit)
    }

    fn add_counts(&mut self, log: &LogInTables) {
        self.accepted += log.accepted_events();
        self.written += log.silver.notes.written as u64;
        // A count of filtered events is below zero only in a log that fails the audit.
        self.filtered += log.silver.notes.filtered.max(0) as u64;
        self.rejected += log.silver.notes.rejected as u64;
        self.pending += log.pending_events();
    }
}

/// One version of a table, with the ids of all its rows.
struct ScannedTable {
    name: TableName,
    /// This is `None` if the table does not exist.
    head: Option<Head>,
    /// The `_seq` of the rows, by log.
    found: BTreeMap<String, SeqsFound>,
}

impl ScannedTable {
    /// Reads every file of a table. A file that is missing or damaged is added to `problems`.
    async fn scan(lake: &Lake, name: TableName, problems: &mut Vec<Problem>) -> Result<Self> {
        let delta_log = DeltaLog::with_files(lake, &name)?;
        let head = delta_log.head().await.with_context(|| format!("cannot read {name}"))?;
        let mut found = BTreeMap::<String, SeqsFound>::new();
        let Some(head) = head else { return Ok(Self { name, head: None, found }) };

        for file in head.files.live.values() {
            let Some(bytes) = file.fetch(&delta_log).await? else {
                problems.push(file_problem(&name, file, format!("the file {} is missing", file.path())));
                continue;
            };
            let scanned = files::each_id(bytes, |log, seq| value_for_log(&mut found, log).insert(seq));
            if let Err(error) = scanned {
                let what = format!("the file {} is damaged ({})", file.path(), describe(&error));
                problems.push(file_problem(&name, file, what));
            }
        }
        Ok(Self { name, head: Some(head), found })
    }

    /// The logs of which the table has a row or a position.
    fn logs(&self, stream: &str) -> BTreeSet<String> {
        let mut logs: BTreeSet<String> = self.found.keys().cloned().collect();
        if let Some(head) = &self.head {
            logs.extend(txn::log_positions(&head.txns, stream).into_keys());
        }
        logs
    }

    /// Takes out what the table has of one log. For a log that the table does not know, all is empty or 0.
    fn take_log(&mut self, log: &str, stream: &str) -> LogInTable {
        LogInTable {
            name: self.name.clone(),
            notes: TxnDraft::new(self.head.as_ref()).notes(log, stream),
            found: self.found.remove(log).unwrap_or_default(),
        }
    }
}

/// A problem with a whole file. It names the file's events, if the file's statistics say which they are.
fn file_problem(table: &TableName, file: &File, what: String) -> Problem {
    let mut problem = Problem { table: table.clone(), log: None, seqs: Vec::new(), what };
    if let Some(extent) = &file.extent {
        problem.log = Some(extent.log.clone());
        problem.seqs.push(SeqRange { first: *extent.seqs.start(), last: *extent.seqs.end() });
    }
    problem
}
