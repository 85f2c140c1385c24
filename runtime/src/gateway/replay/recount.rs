//! The arithmetic of a replay: what the tables' counts for one log become.
//!
//! Silver's commits count the events that were written, filtered and rejected. For silver with `written`, and for
//! rejects with `rejected`, this equation holds, and `audit` checks that `lost` is 0:
//!
//! ```text
//! count = rows in the table + rows that `lake.keep` has dropped (expired) + rows that are lost
//! ```
//!
//! A filtered event is in neither table, so by its id it looks like an event whose row was lost. Only the count shows
//! the loss. If a replay simply counted the rows, it would hide a loss that it has not repaired. So:
//!
//! - A replay of a whole log counts afresh, since it has just decided what becomes of every event.
//! - A replay of a part of a log forgives a loss only as far as it brings rows back. `audit` still reports the rest.
//!
//! For example, silver has counted the events 0 to 9 as written, and has lost the rows of 3 and 8. Then 0 to 4 are
//! replayed:
//!
//! ```text
//! _seq      0 1 2 3 4 | 5 6 7 8 9
//! before    x x x . x | x x x . x     written = 10 = 8 rows + 2 lost
//! after     x x x x x | x x x . x     written = 10 = 9 rows + 1 lost
//! ```

use roaring::RoaringTreemap as Seqs;

use crate::lake::rewrite::LogCensus;
use crate::lake::txn::LogNotes;

/// The events of one log for which the replay has made a row of one table.
#[derive(Clone, Default)]
pub struct NewRows {
    /// The events whose new row goes into the table.
    pub added: Seqs,
    /// The events whose new row is left out, because its date is older than `lake.keep`. They count as expired.
    pub too_old: Seqs,
}

/// What a replay finds in one table and makes for it, for one log.
#[derive(Default)]
pub struct TableChange {
    /// The table's notes before the replay's commit. Only `expired` and `expired_below` are used.
    pub notes: LogNotes,
    pub old_rows: LogCensus,
    pub new_rows: NewRows,
}

/// All that the new counts of one log depend on.
pub struct LogReplay {
    /// How many of the log's events were replayed.
    pub replayed_events: u64,
    /// Silver's notes when the replay began. Their counts cover the same events as the two censuses.
    pub counts_at_start: LogNotes,
    /// Whether the count of rejected events describes the rejects table. It does not after a replay that was killed
    /// between its commits, since silver then has the new count while rejects has the old rows.
    pub is_rejected_count_current: bool,
    pub silver: TableChange,
    pub rejects: TableChange,
}

/// One table's numbers for one log, after the replay.
#[derive(Debug, PartialEq)]
pub struct TableCounts {
    /// The new `written` of silver, or the new `rejected` of rejects.
    pub count: i64,
    /// How many of those rows `lake.keep` has dropped.
    pub expired: i64,
}

/// What a replay adds to silver's counts. Any of them may be negative.
#[derive(Debug, PartialEq)]
pub struct CountChanges {
    pub written: i64,
    pub filtered: i64,
    pub rejected: i64,
}

impl LogReplay {
    pub fn count_changes(&self) -> CountChanges {
        let written = self.recount_silver().count - self.counts_at_start.written;
        let rejected = self.recount_rejects().count - self.counts_at_start.rejected;
        // The three counts add up to the number of events, so `filtered` gives up what the other two gain. Their
        // sum grows only if the replay has found more events than silver had counted.
        let newly_counted = (self.replayed_events as i64 - self.counts_at_start.counted_events()).max(0);
        let filtered = newly_counted - written - rejected;
        CountChanges { written, filtered, rejected }
    }

    pub fn recount_silver(&self) -> TableCounts {
        if self.is_whole_log() {
            return count_afresh(&self.silver.new_rows);
        }
        let lost = lost_rows(&self.silver, self.counts_at_start.written);
        recount_part(&self.silver, lost, &self.events_with_old_row())
    }

    pub fn recount_rejects(&self) -> TableCounts {
        if self.is_whole_log() {
            return count_afresh(&self.rejects.new_rows);
        }
        // Without a count to compare the rows with, no loss can be known.
        let lost =
            if self.is_rejected_count_current { lost_rows(&self.rejects, self.counts_at_start.rejected) } else { 0 };
        recount_part(&self.rejects, lost, &self.events_with_old_row())
    }

    /// Whether every event that silver has counted was replayed.
    fn is_whole_log(&self) -> bool {
        self.replayed_events as i64 >= self.counts_at_start.counted_events()
    }

    /// The replayed events that had a row in silver or in rejects.
    fn events_with_old_row(&self) -> Seqs {
        &self.silver.old_rows.selected | &self.rejects.old_rows.selected
    }
}

/// A table's numbers after a replay of the whole log. Nothing is lost, and only the new rows count.
fn count_afresh(new_rows: &NewRows) -> TableCounts {
    let expired = new_rows.too_old.len() as i64;
    TableCounts { count: new_rows.added.len() as i64 + expired, expired }
}

/// How many rows a table had lost before the replay. This is the equation in the header, solved for `lost`.
///
/// It is negative if the table has more rows than were counted.
fn lost_rows(table: &TableChange, count: i64) -> i64 {
    let rows = table.old_rows.unselected_rows + table.old_rows.selected.len() as i64;
    count - rows - table.notes.expired
}

/// A table's numbers after a replay of a part of the log. Each term of the equation in the header is updated in turn.
fn recount_part(table: &TableChange, lost: i64, events_with_old_row: &Seqs) -> TableCounts {
    let TableChange { notes, old_rows, new_rows } = table;
    let rows = old_rows.unselected_rows + new_rows.added.len() as i64;

    // These events get a row, and had none in either table. Each of them had expired, was lost or was filtered. Nothing
    // records which, so they are put down to those three causes in that order, as far as each cause can go.
    let returning = &new_rows.added - events_with_old_row;
    // Only an event below `expired_below` can have expired, and no more can return than have expired.
    let back_from_expiry = count_below(&returning, notes.expired_below).min(notes.expired);
    // The others make up for lost rows. A surplus of rows is not forgiven, so that `audit` goes on reporting it.
    let other_returning = returning.len() as i64 - back_from_expiry;
    let back_from_loss = other_returning.min(lost.max(0));

    // These events had a row, and their new row is too old to keep. An event that had no row is counted as it was.
    let newly_expired = new_rows.too_old.intersection_len(events_with_old_row) as i64;

    let expired = notes.expired - back_from_expiry + newly_expired;
    let still_lost = lost - back_from_loss;
    TableCounts { count: rows + expired + still_lost, expired }
}

/// How many values of a set are less than `end`.
fn count_below(seqs: &Seqs, end: u64) -> i64 {
    if end == 0 { 0 } else { seqs.rank(end - 1) as i64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seqs(values: &[u64]) -> Seqs {
        values.iter().collect()
    }

    /// A table that has rows for the replayed events `before` and gets rows for `after`, beside its other rows.
    fn table(before: &[u64], after: &[u64], unselected_rows: i64) -> TableChange {
        TableChange {
            notes: LogNotes::default(),
            old_rows: LogCensus { selected: seqs(before), unselected_rows },
            new_rows: NewRows { added: seqs(after), too_old: Seqs::new() },
        }
    }

    fn counts(written: i64, filtered: i64, rejected: i64) -> LogNotes {
        LogNotes { written, filtered, rejected, ..LogNotes::default() }
    }

    fn changes(written: i64, filtered: i64, rejected: i64) -> CountChanges {
        CountChanges { written, filtered, rejected }
    }

    /// A replay of the events 0 to 4, with nothing in rejects.
    fn replay_five(counts_at_start: LogNotes, silver: TableChange) -> LogReplay {
        let rejects = TableChange::default();
        LogReplay { replayed_events: 5, counts_at_start, is_rejected_count_current: true, silver, rejects }
    }

    #[test]
    fn a_replay_that_makes_the_same_rows_changes_no_count() {
        let mut replay = replay_five(counts(7, 1, 2), table(&[0, 1, 2], &[0, 1, 2], 4));
        replay.rejects = table(&[4], &[4], 1);
        assert_eq!(replay.count_changes(), changes(0, 0, 0));
    }

    #[test]
    fn an_event_that_moves_between_the_tables_moves_between_the_counts() {
        // Event 4 was rejected and is now written. Event 0 was written and is now filtered, and so is event 1.
        let mut replay = replay_five(counts(9, 0, 1), table(&[0, 1, 2, 3], &[2, 3, 4], 5));
        replay.rejects = table(&[4], &[], 0);
        assert_eq!(replay.count_changes(), changes(-1, 2, -1));
    }

    #[test]
    fn a_filtered_event_that_is_now_written_leaves_the_filtered_count() {
        let replay = replay_five(counts(9, 1, 0), table(&[0, 1, 2, 4], &[0, 1, 2, 3, 4], 5));
        assert_eq!(replay.count_changes(), changes(1, -1, 0));
    }

    /// This is the example in the header of this module.
    #[test]
    fn a_loss_is_forgiven_only_as_far_as_rows_come_back() {
        let replay = replay_five(counts(10, 0, 0), table(&[0, 1, 2, 4], &[0, 1, 2, 3, 4], 4));
        // Silver now has 9 rows, so a count of 10 still shows that one is lost.
        assert_eq!(replay.recount_silver(), TableCounts { count: 10, expired: 0 });
        assert_eq!(replay.count_changes(), changes(0, 0, 0));
    }

    #[test]
    fn a_row_that_comes_from_the_other_table_makes_up_for_no_loss() {
        // Silver has lost a row outside the replay, and gains event 4 from rejects: 9 rows and 1 lost.
        let mut replay = replay_five(counts(9, 0, 1), table(&[0, 1, 2, 3], &[0, 1, 2, 3, 4], 4));
        replay.rejects = table(&[4], &[], 0);
        assert_eq!(replay.recount_silver().count, 10);
    }

    #[test]
    fn a_surplus_of_rows_stays_visible() {
        // Silver has 9 rows and a count of 8. It gains a row that was filtered, and the count is still one short.
        let replay = replay_five(counts(8, 2, 0), table(&[0, 1, 2, 4], &[0, 1, 2, 3, 4], 5));
        assert_eq!(replay.recount_silver().count, 9);
    }

    #[test]
    fn rows_that_come_back_are_no_longer_expired() {
        // `lake.keep` dropped the rows of events 0 and 2, and event 1 was filtered. Now all three are written.
        let mut replay = replay_five(counts(9, 1, 0), table(&[3, 4], &[0, 1, 2, 3, 4], 5));
        replay.silver.notes = LogNotes { expired: 2, expired_below: 3, ..LogNotes::default() };
        assert_eq!(replay.recount_silver(), TableCounts { count: 10, expired: 0 });
    }

    #[test]
    fn an_event_at_expired_below_did_not_expire() {
        // The rows of events 0 and 1 have expired and are still too old. Event 2 was filtered, and is now written.
        let mut replay = replay_five(counts(9, 1, 0), table(&[3, 4], &[2, 3, 4], 5));
        replay.silver.notes = LogNotes { expired: 2, expired_below: 2, ..LogNotes::default() };
        replay.silver.new_rows.too_old = seqs(&[0, 1]);
        assert_eq!(replay.recount_silver(), TableCounts { count: 10, expired: 2 });
    }

    #[test]
    fn a_row_that_is_now_too_old_expires() {
        let mut replay = replay_five(counts(10, 0, 0), table(&[0, 1, 2, 3, 4], &[2, 3, 4], 5));
        replay.silver.new_rows.too_old = seqs(&[0, 1]);
        assert_eq!(replay.recount_silver(), TableCounts { count: 10, expired: 2 });
    }

    #[test]
    fn a_replay_of_the_whole_log_counts_afresh() {
        // Silver had lost three of its five rows. Now one event is too old, two are added and one is rejected.
        let mut replay = replay_five(counts(5, 0, 0), table(&[0, 1], &[1, 2], 0));
        replay.silver.new_rows.too_old = seqs(&[0]);
        replay.rejects = table(&[], &[4], 0);
        assert_eq!(replay.recount_silver(), TableCounts { count: 3, expired: 1 });
        assert_eq!(replay.count_changes(), changes(-2, 1, 1));
    }

    #[test]
    fn events_that_silver_had_not_counted_are_counted_now() {
        let replay = replay_five(counts(3, 0, 0), table(&[0, 1, 2], &[0, 1, 2, 3], 0));
        assert_eq!(replay.count_changes(), changes(1, 1, 0));
    }

    #[test]
    fn a_replay_that_was_killed_between_its_commits_is_finished_by_the_next() {
        // The first replay moved event 4 to silver and counted it there, but left its row in rejects.
        let mut replay = replay_five(counts(9, 0, 1), table(&[0, 1, 2, 3, 4], &[0, 1, 2, 3, 4], 4));
        replay.rejects = table(&[4], &[], 1);
        replay.is_rejected_count_current = false;
        assert_eq!(replay.recount_rejects().count, 1);
        assert_eq!(replay.count_changes(), changes(0, 0, 0));
    }
}
