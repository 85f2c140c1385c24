//! The open windows of the live rows, or of one file. A pane holds one window's groups, by key.
//!
//! Times are in microseconds. These types are stored with postcard, so fields keep their order.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::aggregate::{Accumulator, Scalar};
use super::config::{Function, Timing};

/// The memory that a group costs besides its key and its accumulators.
const GROUP_OVERHEAD_BYTES: usize = 96;
/// The memory that a pane costs besides its groups.
const PANE_OVERHEAD_BYTES: usize = 256;
const MAX_CLOSED_RUNS: usize = 16;

/// Each group's accumulators, by its key's values in postcard's encoding. The groups are in order of arrival.
pub type Groups = IndexMap<Box<[u8]>, Box<[Accumulator]>>;

/// What a window needs of a row of silver.
pub struct Row<'a> {
    pub time: i64,
    /// The values of the `by` columns, in postcard's encoding.
    pub key: &'a [u8],
    /// One argument for each of the window's aggregates.
    pub arguments: &'a [Argument],
}

/// The value that a row gives to one aggregate.
pub struct Argument {
    pub function: Function,
    pub value: Scalar,
}

impl Row<'_> {
    fn has_text(&self) -> bool {
        self.arguments.iter().any(|argument| argument.value.as_text().is_some())
    }

    fn add_to(&self, group: &mut [Accumulator]) {
        for (accumulator, argument) in group.iter_mut().zip(self.arguments) {
            accumulator.add(argument.function, self.time, &argument.value);
        }
    }
}

/// Why a row is missing from at least one of its windows.
#[derive(Debug, PartialEq)]
pub enum MissReason {
    /// The window had closed.
    Late,
    /// The window's memory was used up.
    NoRoom,
    /// The row's time is too far from the gateway's clock.
    WrongClock,
}

/// A range of starts of windows that were closed. Both ends are included.
#[derive(Serialize, Deserialize)]
struct ClosedRun {
    first_start: i64,
    last_start: i64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Panes {
    /// The groups of each open window, by the window's start.
    open: BTreeMap<i64, Groups>,
    /// A window that ends at or before this time is closed.
    closed_through: Option<i64>,
    /// The windows that were closed, in order. They stay closed when [`Self::rewind`] clears `closed_through`.
    /// Runs are joined to bound their number, so a run may also cover windows that were never open.
    closed_runs: Vec<ClosedRun>,
    size_bytes: usize,
}

fn group_bytes(key: &[u8], group: &[Accumulator]) -> usize {
    let text_bytes: usize = group.iter().map(Accumulator::text_bytes).sum();
    GROUP_OVERHEAD_BYTES + key.len() + size_of_val(group) + text_bytes
}

fn pane_bytes(groups: &Groups) -> usize {
    PANE_OVERHEAD_BYTES + groups.iter().map(|(key, group)| group_bytes(key, group)).sum::<usize>()
}

impl Panes {
    /// The start of the earliest open window.
    pub fn first_start(&self) -> Option<i64> {
        self.open.keys().next().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn group_count(&self) -> usize {
        self.open.values().map(Groups::len).sum()
    }

    /// Each open window's start and groups, with the earliest first.
    pub fn iter(&self) -> impl Iterator<Item = (&i64, &Groups)> {
        self.open.iter()
    }

    /// Adds a row to those of its windows that are open, from the latest to the earliest.
    ///
    /// A row that comes when the panes take `max_bytes` opens no new group. One that comes before that may open a group
    /// in each of its windows, and texts may grow, but both only until the panes take twice as much.
    pub fn add(&mut self, timing: Timing, row: &Row<'_>, max_bytes: usize) -> Result<(), MissReason> {
        let may_open_groups = self.size_bytes < max_bytes;
        let mut result = Ok(());
        let mut start = row.time - row.time.rem_euclid(timing.every);
        while start + timing.size > row.time {
            if self.closed_through.is_some_and(|closed_through| start + timing.size <= closed_through) {
                return Err(MissReason::Late);
            }
            let may_grow = self.size_bytes < 2 * max_bytes;
            if let Some(group) = self.open.get_mut(&start).and_then(|groups| groups.get_mut(row.key)) {
                // Only a text can make a group grow, by replacing a shorter one.
                if may_grow || !row.has_text() {
                    self.size_bytes -= group_bytes(row.key, group);
                    row.add_to(group);
                    self.size_bytes += group_bytes(row.key, group);
                } else {
                    result = Err(MissReason::NoRoom);
                }
            } else if self.was_closed(start) {
                result = Err(MissReason::Late);
            } else if may_open_groups && may_grow {
                self.open_group(start, row);
            } else {
                result = Err(MissReason::NoRoom);
            }
            start -= timing.every;
        }
        result
    }

    fn open_group(&mut self, start: i64, row: &Row<'_>) {
        let mut group = vec![Accumulator::Empty; row.arguments.len()].into_boxed_slice();
        row.add_to(&mut group);
        let groups = self.open.entry(start).or_default();
        if groups.is_empty() {
            self.size_bytes += PANE_OVERHEAD_BYTES;
        }
        self.size_bytes += group_bytes(row.key, &group);
        groups.insert(row.key.into(), group);
    }

    /// Closes the earliest window, if it ends at or before `cutoff`. Returns its start and its groups.
    pub fn close_first(&mut self, timing: Timing, cutoff: i64) -> Option<(i64, Groups)> {
        let first = self.open.first_entry()?;
        let end = first.key() + timing.size;
        if end > cutoff {
            return None;
        }
        let (start, groups) = first.remove_entry();
        self.size_bytes -= pane_bytes(&groups);
        self.refuse_through(end);
        self.remember_closed(start);
        Some((start, groups))
    }

    fn was_closed(&self, start: i64) -> bool {
        self.closed_runs.iter().any(|run| (run.first_start..=run.last_start).contains(&start))
    }

    /// Adds a window to the closed runs. If they are then too many, the two that are nearest to each other are joined.
    fn remember_closed(&mut self, start: i64) {
        let runs = &mut self.closed_runs;
        let index = runs.partition_point(|run| run.first_start < start);
        runs.insert(index, ClosedRun { first_start: start, last_start: start });
        let gap_before = |index: &usize| runs[*index].first_start - runs[index - 1].last_start;
        if runs.len() > MAX_CLOSED_RUNS
            && let Some(later_index) = (1..runs.len()).min_by_key(gap_before)
        {
            let later = runs.remove(later_index);
            let earlier = &mut runs[later_index - 1];
            earlier.last_start = earlier.last_start.max(later.last_start);
        }
    }

    /// Call this when the clock is set back. Of the windows that it had passed, only those that closed stay closed.
    pub fn rewind(&mut self) {
        self.closed_through = None;
    }

    /// From now on, a row for a window that ends at or before `end` is late.
    pub fn refuse_through(&mut self, end: i64) {
        self.closed_through = self.closed_through.max(Some(end));
    }

    /// Gives each group a new list of aggregates. `old_indexes` has each one's index in the old list, if it was there.
    pub fn remap_aggregates(&mut self, old_indexes: &[Option<usize>]) {
        for group in self.open.values_mut().flat_map(Groups::values_mut) {
            let accumulators = old_indexes.iter().map(|old_index| match *old_index {
                Some(old_index) => group[old_index].clone(),
                None => Accumulator::Unknown,
            });
            *group = accumulators.collect();
        }
        self.size_bytes = self.open.values().map(pane_bytes).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TUMBLING: Timing = Timing { size: 10, every: 10, lateness: 0 };
    const SLIDING: Timing = Timing { size: 30, every: 10, lateness: 0 };
    const PLENTY: usize = 1 << 20;

    fn add(panes: &mut Panes, timing: Timing, time: i64, key: &[u8], max_bytes: usize) -> Result<(), MissReason> {
        let arguments = [Argument { function: Function::Count, value: Scalar::Boolean(true) }];
        panes.add(timing, &Row { time, key, arguments: &arguments }, max_bytes)
    }

    fn starts(panes: &Panes) -> Vec<i64> {
        panes.iter().map(|(start, _)| *start).collect()
    }

    #[test]
    fn a_row_is_added_to_each_sliding_window_that_is_still_open() {
        let mut panes = Panes::default();
        add(&mut panes, SLIDING, -1, b"a", PLENTY).unwrap();
        assert_eq!(starts(&panes), [-30, -20, -10]);
        assert!(panes.close_first(SLIDING, -1).is_none());
        assert!(panes.close_first(SLIDING, 0).is_some());

        assert_eq!(add(&mut panes, SLIDING, -1, b"b", PLENTY), Err(MissReason::Late));
        assert_eq!(starts(&panes), [-20, -10]);
        assert_eq!(panes.group_count(), 4);
    }

    #[test]
    fn without_room_only_the_groups_that_exist_take_rows() {
        let mut panes = Panes::default();
        add(&mut panes, TUMBLING, 1, b"a", PLENTY).unwrap();
        let max_bytes = panes.size_bytes();
        assert_eq!(add(&mut panes, TUMBLING, 2, b"b", max_bytes), Err(MissReason::NoRoom));
        assert_eq!(add(&mut panes, TUMBLING, 2, b"a", max_bytes), Ok(()));
        panes.close_first(TUMBLING, 10).unwrap();
        assert_eq!(panes.size_bytes(), 0);
    }

    #[test]
    fn after_a_rewind_only_the_windows_that_closed_stay_closed() {
        let mut panes = Panes::default();
        for time in (1000..1400).step_by(10) {
            add(&mut panes, TUMBLING, time, b"a", PLENTY).unwrap();
            panes.close_first(TUMBLING, i64::MAX).unwrap();
        }
        assert_eq!(panes.closed_runs.len(), MAX_CLOSED_RUNS);
        assert_eq!(add(&mut panes, TUMBLING, 999, b"a", PLENTY), Err(MissReason::Late));

        panes.rewind();
        assert_eq!(add(&mut panes, TUMBLING, 999, b"a", PLENTY), Ok(()));
        for time in 1000..1400 {
            assert_eq!(add(&mut panes, TUMBLING, time, b"a", PLENTY), Err(MissReason::Late));
        }
    }
}
