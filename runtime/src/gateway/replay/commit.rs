//! The two commits that end a replay, and the `txn` actions that go with them.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde_json::Value;

use super::recount::{LogReplay, NewRows, TableChange};
use super::{Replay, ReplayReport, TableRebuild};
use crate::lake::actions;
use crate::lake::rewrite::{Census, Selection};
use crate::lake::txn::{self, LogNotes, TxnDraft};
use crate::pipeline::Stream;
use crate::support::clock::Clock;

impl Replay {
    /// Puts the new rows in place of the old ones, first in silver and then in rejects.
    pub async fn commit(self, gateway: &str) -> Result<ReplayReport> {
        let Self { lake, stream, selection, mut silver, mut rejects, report } = self;
        if selection.is_empty() && !silver.rewrite.is_migration {
            return Ok(report);
        }

        // Each table's counts depend on the old rows of both, so both are examined before either changes.
        let bookkeeping = Bookkeeping {
            stream: &stream.name,
            selection: &selection,
            silver: TableAtStart::examine(&mut silver, &stream.name, &selection).await?,
            rejects: TableAtStart::examine(&mut rejects, &stream.name, &selection).await?,
            replay_number: silver.rewrite.replays.unwrap_or(0) + 1,
            was_last_replay_finished: silver.rewrite.replays == rejects.rewrite.replays,
        };
        let info = commit_info(&stream, gateway, &lake.clock);

        silver
            .rewrite
            .commit(&selection, info.clone(), |census, txn| bookkeeping.draft_for_silver(census, txn))
            .await
            .with_context(|| stream.tables.silver.name.to_string())?;
        rejects
            .rewrite
            .commit(&selection, info, |census, txn| bookkeeping.draft_for_rejects(census, txn))
            .await
            .with_context(|| format!("silver is rebuilt, but not {}; run this again", stream.tables.rejects.name))?;
        Ok(report)
    }
}

/// The `commitInfo` of both commits. It names the build of each plugin that made the new rows.
fn commit_info(stream: &Stream, gateway: &str, clock: &Clock) -> Value {
    let builds = stream.builds();
    let plugins = builds.iter().map(|(step, build)| (step, vec![build])).collect();
    actions::commit_info("REPLAY", gateway, &plugins, clock)
}

/// Silver or rejects as it was when the replay began, with the rows that the replay has made for it. All is by log.
struct TableAtStart {
    notes: BTreeMap<String, LogNotes>,
    census: Census,
    new_rows: BTreeMap<String, NewRows>,
}

impl TableAtStart {
    async fn examine(table: &mut TableRebuild, stream: &str, selection: &Selection) -> Result<Self> {
        Ok(Self {
            notes: selection.logs().map(|log| (log.to_owned(), table.rewrite.notes(log, stream))).collect(),
            census: table.rewrite.census(selection).await?,
            new_rows: std::mem::take(&mut table.new_rows),
        })
    }

    /// The change to one log, from the table as it was when the replay began.
    fn change(&self, log: &str) -> TableChange {
        self.change_from(log, self.notes[log], &self.census)
    }

    /// The change to one log, from a later version of the table that has these notes and this census.
    fn change_from(&self, log: &str, notes: LogNotes, census: &Census) -> TableChange {
        TableChange {
            notes,
            old_rows: census.get(log).cloned().unwrap_or_default(),
            new_rows: self.new_rows.get(log).cloned().unwrap_or_default(),
        }
    }
}

/// Drafts the `txn` actions of the two commits.
///
/// A commit may be tried several times, and `lake.keep` may drop rows between two tries. So the table that is being
/// committed is taken as it is at that try. The other table is taken as it was when the replay began.
struct Bookkeeping<'a> {
    stream: &'a str,
    selection: &'a Selection,
    silver: TableAtStart,
    rejects: TableAtStart,
    /// Both commits store this number. The tables' numbers differ after a replay that was killed between its commits.
    replay_number: i64,
    was_last_replay_finished: bool,
}

impl Bookkeeping<'_> {
    fn draft_for_silver(&self, census: &Census, txn: &mut TxnDraft<'_>) {
        for log in self.selection.logs() {
            let silver = self.silver.change_from(log, txn.notes(log, self.stream), census);
            let replay = self.log_replay(log, silver, self.rejects.change(log));

            // The changes are added, so what a running gateway has counted since the replay began is kept.
            let changes = replay.count_changes();
            txn.add(txn::note_id(log, self.stream, txn::WRITTEN), changes.written);
            txn.add(txn::note_id(log, self.stream, txn::FILTERED), changes.filtered);
            txn.add(txn::note_id(log, self.stream, txn::REJECTED), changes.rejected);
            self.set_expired(txn, log, &replay.silver, replay.recount_silver().expired);
        }
        txn.raise(txn::REPLAYS.into(), self.replay_number);
    }

    fn draft_for_rejects(&self, census: &Census, txn: &mut TxnDraft<'_>) {
        for log in self.selection.logs() {
            let rejects = self.rejects.change_from(log, txn.notes(log, self.stream), census);
            let replay = self.log_replay(log, self.silver.change(log), rejects);

            self.set_expired(txn, log, &replay.rejects, replay.recount_rejects().expired);
            // A gateway moves the position of rejects only when it adds rows, so the new rows may lie beyond it.
            txn.raise(txn::app_id(log, self.stream), self.selection.position(log) as i64);
        }
        txn.raise(txn::REPLAYS.into(), self.replay_number);
    }

    fn log_replay(&self, log: &str, silver: TableChange, rejects: TableChange) -> LogReplay {
        LogReplay {
            replayed_events: self.selection.count(log),
            counts_at_start: self.silver.notes[log],
            is_rejected_count_current: self.was_last_replay_finished,
            silver,
            rejects,
        }
    }

    /// Drafts a table's new number of expired rows, if the number changes.
    fn set_expired(&self, txn: &mut TxnDraft<'_>, log: &str, table: &TableChange, expired: i64) {
        if expired == table.notes.expired {
            return;
        }
        txn.add(txn::note_id(log, self.stream, txn::EXPIRED), expired - table.notes.expired);
        if let Some(last_too_old) = table.new_rows.too_old.max() {
            txn.raise(txn::note_id(log, self.stream, txn::EXPIRED_BELOW), last_too_old as i64 + 1);
        }
    }
}
