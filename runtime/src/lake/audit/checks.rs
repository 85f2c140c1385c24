//! The checks that the audit makes on one log. They only compute, and read nothing from the lake.
//!
//! Each event that silver has passed was written to silver, rejected to rejects, or filtered. A filtered event is only
//! in bronze, so the ids alone cannot tell it from an event whose row was lost. Silver's counts tell them apart.
//!
//! Here is a log that passes. Silver's position is 8, and its notes say 5 written, 2 filtered and 1 rejected.
//!
//! ```text
//! _seq      0 1 2 3 4 5 6 7 | 8 9
//! bronze    x x x x x x x x | x x     10 accepted, of which 2 are pending
//! silver    x x . x x . x . |         5 rows, as counted
//! rejects   . . . . . x . . |         1 row, as counted; so 2 and 7 are the filtered events
//! ```
//!
//! The checks, in the order in which their problems are reported:
//!
//! 1. No table has an event twice, or an event that it has not passed.
//! 2. No event is in both silver and rejects.
//! 3. Bronze has every event.
//! 4. No offsets of an external log were skipped.
//! 5. Silver and rejects have as many rows as silver has counted for them.
//! 6. Silver has counted no event twice.
//! 7. Silver has counted every event that it has passed.
//!
//! Checks 1, 2 and 6 show that no event is there more than once, and the others that none is missing. Rows that
//! `lake.keep` has dropped are counted in their table's `expired` note, and each sum below adds them back.

use std::cmp::Ordering;

use super::Problem;
use super::seqs::{Seqs, SeqsFound, first_ranges, gaps, within};
use crate::lake::txn::LogNotes;
use crate::model::external_log::is_external;
use crate::model::table::TableName;

/// What one table has of one log.
pub struct LogInTable {
    pub name: TableName,
    /// What the table's commits say.
    pub notes: LogNotes,
    /// What the table's files hold.
    pub found: SeqsFound,
}

impl LogInTable {
    /// How many different events below `end` have a row in the table, plus the rows that `lake.keep` has dropped from
    /// it.
    fn events_below(&self, end: u64) -> i64 {
        within(&self.found.all, 0..end).len() as i64 + self.notes.expired
    }
}

/// What a stream's three tables have of one log.
pub struct LogInTables {
    /// The log's `_log`.
    pub id: String,
    pub bronze: LogInTable,
    pub silver: LogInTable,
    pub rejects: LogInTable,
}

impl LogInTables {
    /// The events that bronze has, or had until `lake.keep` dropped them.
    pub fn accepted_events(&self) -> u64 {
        self.bronze.found.all.len() + self.bronze.notes.expired as u64
    }

    /// The events that are in bronze and that silver has not passed.
    pub fn pending_events(&self) -> u64 {
        within(&self.bronze.found.all, self.silver_position()..u64::MAX).len()
    }

    /// Runs all the checks.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        for table in [&self.bronze, &self.silver, &self.rejects] {
            problems.extend(self.check_no_repeats(table));
            problems.extend(self.check_nothing_beyond_position(table));
        }
        problems.extend(self.check_no_event_in_both());

        let in_bronze = self.check_bronze_is_complete();
        let skipped = self.check_no_skipped_offsets();
        let in_silver = self.check_row_count(&self.silver, self.silver.notes.written);
        let in_rejects = self.check_row_count(&self.rejects, self.silver.notes.rejected);
        let do_rows_match_counts = in_bronze.is_none() && in_silver.is_none() && in_rejects.is_none();
        problems.extend(in_bronze);
        problems.extend(skipped);
        problems.extend(in_silver);
        problems.extend(in_rejects);

        // The counts themselves are judged only if the tables agree with them, so that one fault is reported once.
        if do_rows_match_counts {
            problems.extend(self.check_no_event_counted_twice());
            problems.extend(self.check_every_event_counted());
        }
        problems
    }

    fn check_no_repeats(&self, table: &LogInTable) -> Option<Problem> {
        self.expect_none(table, &table.found.repeated, "are in it more than once")
    }

    /// A commit moves the table's position past all the rows that it adds.
    fn check_nothing_beyond_position(&self, table: &LogInTable) -> Option<Problem> {
        let beyond = within(&table.found.all, table.notes.position..u64::MAX);
        self.expect_none(table, &beyond, "are in it that no commit of edgehost brought")
    }

    fn check_no_event_in_both(&self) -> Option<Problem> {
        let in_both = &self.silver.found.all & &self.rejects.found.all;
        self.expect_none(&self.silver, &in_both, "are in rejects too")
    }

    fn check_bronze_is_complete(&self) -> Option<Problem> {
        let missing = if is_external(&self.id) {
            // Not every offset of an external log holds a record, so only silver's counts say how many events it had.
            self.silver.notes.counted_events() - self.bronze.events_below(self.silver_position())
        } else {
            // The journal numbers its events from 0, with no gaps.
            self.end() as i64 - self.bronze.events_below(self.end())
        };
        if missing <= 0 {
            return None;
        }

        // If bronze has lost the first events of an external log, silver or rejects may show where the log began.
        let mut start = self.start_in_bronze();
        for table in [&self.silver, &self.rejects] {
            if let Some(first_row) = table.found.all.min() {
                start = start.min(first_row);
            }
        }
        // `lake.keep` may explain a gap below `expired_below`, so such gaps are named only if there are no others.
        let all_gaps = gaps(&self.bronze.found.all, start..self.end());
        let unexplained_gaps = within(&all_gaps, self.bronze.notes.expired_below..self.end());
        let named_gaps = if unexplained_gaps.is_empty() { all_gaps } else { unexplained_gaps };
        Some(self.problem(&self.bronze, &named_gaps, format!("{missing} events are missing")))
    }

    /// Silver notes it when a commit begins beyond its position in an external log.
    fn check_no_skipped_offsets(&self) -> Option<Problem> {
        let skipped = self.silver.notes.skipped;
        if skipped <= 0 {
            return None;
        }
        let all_gaps = gaps(&self.bronze.found.all, self.start_in_bronze()..self.end());
        Some(self.problem(&self.bronze, &all_gaps, format!("{skipped} offsets were never brought to this lake")))
    }

    /// Compares silver or rejects with the number of rows that silver has counted for it.
    ///
    /// Rejects may be ahead of silver, so only its rows below silver's position are compared.
    fn check_row_count(&self, table: &LogInTable, counted: i64) -> Option<Problem> {
        let rows = table.events_below(self.silver_position());
        match rows.cmp(&counted) {
            Ordering::Equal => None,
            Ordering::Greater => {
                let what = format!("it has {} more events than its commits brought", rows - counted);
                Some(self.problem(table, &Seqs::new(), what))
            }
            Ordering::Less => {
                let suspects = within(&self.only_in_bronze(), table.notes.expired_below..self.silver_position());
                let mut what = format!("{} events are missing", counted - rows);
                if self.silver.notes.filtered > 0 {
                    what.push_str(", among these that it lacks or that were filtered");
                }
                Some(self.problem(table, &suspects, what))
            }
        }
    }

    /// A replay counts as filtered whatever is neither written nor rejected. If those two counts together exceed the
    /// number of events, that leaves `filtered` below zero.
    fn check_no_event_counted_twice(&self) -> Option<Problem> {
        let filtered = self.silver.notes.filtered;
        if filtered >= 0 {
            return None;
        }
        Some(self.problem(&self.silver, &Seqs::new(), format!("{} events are counted twice", -filtered)))
    }

    /// In a journal's log, silver's position is the number of events that it has passed, and its counts must cover
    /// them.
    fn check_every_event_counted(&self) -> Option<Problem> {
        // The position in an external log is an offset, which says nothing about the number of events.
        if is_external(&self.id) {
            return None;
        }
        let uncounted = self.silver_position() as i64 - self.silver.notes.counted_events();
        if uncounted <= 0 {
            return None;
        }
        let what = format!("{uncounted} events are neither written, filtered nor rejected");
        Some(self.problem(&self.silver, &self.only_in_bronze(), what))
    }

    fn silver_position(&self) -> u64 {
        self.silver.notes.position
    }

    /// The `_seq` at which the log begins, as far as bronze shows. An external log can begin at any offset.
    fn start_in_bronze(&self) -> u64 {
        if is_external(&self.id) { self.bronze.found.all.min().unwrap_or(self.end()) } else { 0 }
    }

    /// The first `_seq` that has not reached the lake. Silver is ahead of bronze only if bronze has lost commits.
    fn end(&self) -> u64 {
        self.bronze.notes.position.max(self.silver_position())
    }

    /// The events that silver has passed and that have no row in silver or rejects: filtered, expired or lost.
    fn only_in_bronze(&self) -> Seqs {
        within(&self.bronze.found.all, 0..self.silver_position()) - &self.silver.found.all - &self.rejects.found.all
    }

    /// The problem "N events `what`", unless there are no such events.
    fn expect_none(&self, table: &LogInTable, events: &Seqs, what: &str) -> Option<Problem> {
        if events.is_empty() {
            return None;
        }
        Some(self.problem(table, events, format!("{} events {what}", events.len())))
    }

    fn problem(&self, table: &LogInTable, events: &Seqs, what: String) -> Problem {
        Problem { table: table.name.clone(), log: Some(self.id.clone()), seqs: first_ranges(events), what }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const JOURNAL_LOG: &str = "00000000000040008000000000000000";
    const EXTERNAL_LOG: &str = "00000000000080008000000000000000";

    fn table(name: &str, notes: LogNotes, seqs: &[u64]) -> LogInTable {
        let found = SeqsFound { all: seqs.iter().collect(), repeated: Seqs::new() };
        LogInTable { name: name.parse().unwrap(), notes, found }
    }

    fn at(position: u64) -> LogNotes {
        LogNotes { position, ..LogNotes::default() }
    }

    /// The log that is drawn in the header of this module.
    fn example() -> LogInTables {
        LogInTables {
            id: JOURNAL_LOG.into(),
            bronze: table("bronze/s", at(10), &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9]),
            silver: table("silver/s", LogNotes { written: 5, filtered: 2, rejected: 1, ..at(8) }, &[0, 1, 3, 4, 6]),
            rejects: table("rejects/s", at(6), &[5]),
        }
    }

    /// An external log with three records, at the offsets 100, 102 and 103.
    fn external_example() -> LogInTables {
        LogInTables {
            id: EXTERNAL_LOG.into(),
            bronze: table("bronze/s", at(104), &[100, 102, 103]),
            silver: table("silver/s", LogNotes { written: 3, ..at(104) }, &[100, 102, 103]),
            rejects: table("rejects/s", at(0), &[]),
        }
    }

    /// Drops a table's rows below `end`, as `lake.keep` does.
    fn expire(table: &mut LogInTable, end: u64) {
        table.notes.expired += table.found.all.remove_range(..end) as i64;
        table.notes.expired_below = end;
    }

    #[track_caller]
    fn assert_problems(log: &LogInTables, expected: &[&str]) {
        let mut lines = Vec::new();
        for problem in log.problems() {
            assert_eq!(problem.log.as_ref(), Some(&log.id));
            let ranges: Vec<String> = problem.seqs.iter().map(ToString::to_string).collect();
            lines.push(format!("{}: {} [{}]", problem.table, problem.what, ranges.join(", ")));
        }
        assert_eq!(lines, expected);
    }

    #[test]
    fn a_whole_log_passes() {
        let log = example();
        assert_problems(&log, &[]);
        assert_eq!(log.accepted_events(), 10);
        assert_eq!(log.pending_events(), 2);
    }

    #[test]
    fn rejects_may_be_ahead_of_silver() {
        let mut log = example();
        log.rejects = table("rejects/s", at(10), &[5, 9]);
        assert_problems(&log, &[]);
    }

    #[test]
    fn a_repeated_row_is_named() {
        let mut log = example();
        log.bronze.found.insert(9);
        log.silver.found.insert(3);
        log.silver.found.insert(4);
        assert_problems(
            &log,
            &["bronze/s: 1 events are in it more than once [9]", "silver/s: 2 events are in it more than once [3..4]"],
        );
    }

    #[test]
    fn a_row_at_the_position_is_not_ours() {
        let mut log = example();
        log.silver.found.insert(8);
        assert_problems(&log, &["silver/s: 1 events are in it that no commit of edgehost brought [8]"]);
    }

    #[test]
    fn an_event_is_not_both_written_and_rejected() {
        let mut log = example();
        log.rejects.found.insert(4);
        assert_problems(
            &log,
            &[
                "silver/s: 1 events are in rejects too [4]",
                "rejects/s: it has 1 more events than its commits brought []",
            ],
        );
    }

    #[test]
    fn the_first_and_the_last_event_are_missed_in_bronze() {
        let mut log = example();
        log.bronze.found.all.remove(0);
        log.bronze.found.all.remove(9);
        assert_problems(&log, &["bronze/s: 2 events are missing [0, 9]"]);
    }

    #[test]
    fn a_lost_bronze_table_is_missed_up_to_silvers_position() {
        let mut log = example();
        log.bronze = table("bronze/s", at(0), &[]);
        assert_problems(&log, &["bronze/s: 8 events are missing [0..7]"]);
    }

    #[test]
    fn a_lost_row_is_named_together_with_the_filtered_events() {
        let mut log = example();
        log.silver.found.all.remove(3);
        assert_problems(
            &log,
            &["silver/s: 1 events are missing, among these that it lacks or that were filtered [2..3, 7]"],
        );
    }

    #[test]
    fn expired_rows_still_count_and_hide_no_later_loss() {
        let mut log = example();
        expire(&mut log.bronze, 2);
        expire(&mut log.silver, 4);
        assert_problems(&log, &[]);
        assert_eq!(log.accepted_events(), 10);

        log.bronze.found.all.remove(8);
        log.silver.found.all.remove(6);
        assert_problems(
            &log,
            &[
                "bronze/s: 1 events are missing [8]",
                "silver/s: 1 events are missing, among these that it lacks or that were filtered [6..7]",
            ],
        );
    }

    #[test]
    fn a_loss_among_the_expired_rows_names_all_gaps() {
        let mut log = example();
        log.bronze.found.all.remove(1);
        expire(&mut log.bronze, 3);
        assert_problems(&log, &["bronze/s: 1 events are missing [0..2]"]);
    }

    #[test]
    fn the_counts_must_cover_what_silver_has_passed() {
        let mut log = example();
        log.silver.notes.filtered = 1;
        assert_problems(&log, &["silver/s: 1 events are neither written, filtered nor rejected [2, 7]"]);

        // While a table disagrees with the counts, only that is reported.
        log.bronze.found.all.remove(9);
        assert_problems(&log, &["bronze/s: 1 events are missing [9]"]);
    }

    #[test]
    fn a_negative_count_of_filtered_events_is_a_problem() {
        let mut log = external_example();
        log.silver.notes.filtered = -1;
        assert_problems(&log, &["silver/s: 1 events are counted twice []"]);
    }

    #[test]
    fn an_external_log_may_have_offsets_without_records() {
        assert_problems(&external_example(), &[]);
    }

    #[test]
    fn the_counts_reveal_a_loss_from_an_external_log() {
        let mut log = external_example();
        log.bronze.found.all.remove(100);
        assert_problems(&log, &["bronze/s: 1 events are missing [100..101]"]);

        let mut log = external_example();
        log.silver.found.all.remove(102);
        assert_problems(&log, &["silver/s: 1 events are missing [102]"]);
    }

    #[test]
    fn skipped_offsets_are_reported() {
        let mut log = external_example();
        log.silver.notes.skipped = 1;
        assert_problems(&log, &["bronze/s: 1 offsets were never brought to this lake [101]"]);
    }
}
