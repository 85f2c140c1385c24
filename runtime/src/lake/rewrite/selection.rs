//! Which events a rewrite replaces, and what a table holds of them and of the others.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use roaring::RoaringTreemap as Seqs;

/// The value that a map has for a log, which starts as the default.
///
/// This runs for every row, so unlike `BTreeMap::entry` it copies the log's name only if the log is new.
pub fn value_for_log<'a, T: Default>(by_log: &'a mut BTreeMap<String, T>, log: &str) -> &'a mut T {
    if !by_log.contains_key(log) {
        by_log.insert(log.to_owned(), T::default());
    }
    by_log.get_mut(log).expect("it has just been put there")
}

/// The events whose rows are replaced. They are chosen among those that silver had passed when the replay began.
pub struct Selection {
    /// Silver's position in each log when the replay began.
    positions: BTreeMap<String, u64>,
    /// The selected events, by log.
    events: BTreeMap<String, Seqs>,
}

impl Selection {
    /// An empty selection among the events below these positions.
    pub fn below(positions: BTreeMap<String, u64>) -> Self {
        Self { positions, events: BTreeMap::new() }
    }

    /// Silver's position in a log when the replay began.
    pub fn position(&self, log: &str) -> u64 {
        self.positions.get(log).copied().unwrap_or(0)
    }

    /// Whether silver had passed an event when the replay began.
    pub fn is_passed(&self, log: &str, seq: u64) -> bool {
        seq < self.position(log)
    }

    /// Selects an event that silver had passed. Returns false if the event was already selected.
    pub fn insert(&mut self, log: &str, seq: u64) -> bool {
        value_for_log(&mut self.events, log).insert(seq)
    }

    pub fn contains(&self, log: &str, seq: u64) -> bool {
        self.events.get(log).is_some_and(|selected| selected.contains(seq))
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// The logs of which any event is selected.
    pub fn logs(&self) -> impl Iterator<Item = &str> {
        self.events.keys().map(String::as_str)
    }

    /// How many of a log's events are selected.
    pub fn count(&self, log: &str) -> u64 {
        self.events.get(log).map_or(0, Seqs::len)
    }

    fn contains_any(&self, log: &str, seqs: &RangeInclusive<u64>) -> bool {
        let Some(selected) = self.events.get(log) else { return false };
        // `rank(n)` is how many of the selected events are at or below `n`.
        selected.contains(*seqs.start()) || selected.rank(*seqs.end()) > selected.rank(*seqs.start())
    }

    /// The census of a file that has `rows` rows of one log, all within `seqs`, if that is enough to tell.
    ///
    /// It is `None` if the file must be read: it may hold a selected event, or it has rows on both sides of the
    /// position.
    pub(super) fn census_of_range(&self, log: &str, seqs: &RangeInclusive<u64>, rows: u64) -> Option<LogCensus> {
        if self.contains_any(log, seqs) {
            return None;
        }
        let unselected_rows = if !self.is_passed(log, *seqs.start()) {
            0
        } else if self.is_passed(log, *seqs.end()) {
            rows as i64
        } else {
            return None;
        };
        Some(LogCensus { selected: Seqs::new(), unselected_rows })
    }
}

/// What a table, or one of its files, holds of one log before the rewrite.
///
/// It covers only the events that silver had passed when the replay began. So the rows that a running gateway adds
/// in the meantime do not change it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LogCensus {
    /// The selected events that have a row. The rewrite removes these rows.
    pub selected: Seqs,
    /// How many rows belong to events that are not selected. The rewrite keeps these rows.
    pub unselected_rows: i64,
}

impl LogCensus {
    pub(super) fn merge(&mut self, other: &Self) {
        self.selected |= &other.selected;
        self.unselected_rows += other.unselected_rows;
    }
}

/// What a table, or one of its files, holds of each log.
pub type Census = BTreeMap<String, LogCensus>;

#[cfg(test)]
mod tests {
    use super::*;

    /// Silver has passed events 0 to 99 of log `a`, and 20 and 30 are selected.
    fn selection() -> Selection {
        let mut selection = Selection::below(BTreeMap::from([("a".to_owned(), 100)]));
        selection.insert("a", 20);
        selection.insert("a", 30);
        selection
    }

    fn unselected_rows(log: &str, seqs: RangeInclusive<u64>) -> Option<i64> {
        selection().census_of_range(log, &seqs, 5).map(|census| census.unselected_rows)
    }

    #[test]
    fn an_event_is_selected_once() {
        let mut selection = selection();
        assert!(!selection.insert("a", 20));
        assert_eq!(selection.count("a"), 2);
        assert!(selection.contains("a", 20));
        assert!(!selection.contains("b", 20));
    }

    #[test]
    fn silver_has_passed_only_what_lies_below_its_position() {
        assert!(selection().is_passed("a", 99));
        assert!(!selection().is_passed("a", 100));
        assert!(!selection().is_passed("unknown", 0));
    }

    #[test]
    fn a_file_is_read_if_it_may_hold_a_selected_event_or_spans_the_position() {
        for seqs in [20..=25, 10..=20, 25..=35, 90..=100] {
            assert_eq!(unselected_rows("a", seqs.clone()), None, "{seqs:?}");
        }
    }

    #[test]
    fn any_other_file_is_counted_from_its_statistics() {
        assert_eq!(unselected_rows("a", 21..=29), Some(5));
        assert_eq!(unselected_rows("a", 90..=99), Some(5));
        assert_eq!(unselected_rows("a", 100..=110), Some(0));
        assert_eq!(unselected_rows("unknown", 0..=25), Some(0));
    }
}
