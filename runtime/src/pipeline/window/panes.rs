//! The open windows of the live rows, or of one file. A pane is one window's groups, by key.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::aggregate::{Running, Value};
use super::config::{Function, Timing};

/// What a group costs besides its key and its aggregates, and a pane besides its groups.
const GROUP_OVERHEAD_BYTES: usize = 96;
const PANE_OVERHEAD_BYTES: usize = 256;
const CLOSED_RUNS: usize = 16;

/// By the key's values in postcard's encoding, in the order in which they came.
pub type Groups = IndexMap<Box<[u8]>, Box<[Running]>>;

pub struct Row<'a> {
    pub time: i64,
    pub key: &'a [u8],
    /// For each aggregate.
    pub values: &'a [(Function, Value)],
}

/// Why a row is missing from at least one of its windows.
#[derive(Debug, PartialEq)]
pub enum Missed {
    Late,
    NoRoom,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Panes {
    /// By their start.
    open: BTreeMap<i64, Groups>,
    /// A window that ends at or before this is closed.
    closed_through: Option<i64>,
    /// In order, the first and last starts of runs of windows that were closed. Runs may have been joined.
    closed: Vec<[i64; 2]>,
    size_bytes: usize,
}

fn group_bytes(key: &[u8], group: &[Running]) -> usize {
    GROUP_OVERHEAD_BYTES + key.len() + size_of_val(group) + group.iter().map(Running::text_bytes).sum::<usize>()
}

fn pane_bytes(groups: &Groups) -> usize {
    PANE_OVERHEAD_BYTES + groups.iter().map(|(key, group)| group_bytes(key, group)).sum::<usize>()
}

impl Panes {
    pub fn first_start(&self) -> Option<i64> {
        self.open.keys().next().copied()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn groups(&self) -> usize {
        self.open.values().map(Groups::len).sum()
    }

    /// With their starts, the earliest first.
    pub fn iter(&self) -> impl Iterator<Item = (&i64, &Groups)> {
        self.open.iter()
    }

    /// Adds a row to those of its windows that are open. Past `most_bytes`, nothing may grow.
    pub fn add(&mut self, timing: Timing, row: &Row<'_>, most_bytes: usize) -> Result<(), Missed> {
        let (mut start, mut outcome) = (row.time - row.time.rem_euclid(timing.every), Ok(()));
        let has_room = self.size_bytes < most_bytes;
        while start + timing.size > row.time {
            if Some(start + timing.size) <= self.closed_through {
                return Err(Missed::Late);
            }
            match self.open.get_mut(&start).and_then(|groups| groups.get_mut(row.key)) {
                // Texts may replace each other, but must not grow without end.
                Some(group) if self.size_bytes < 2 * most_bytes || !row.has_text() => {
                    self.size_bytes -= group_bytes(row.key, group);
                    row.add_to(group);
                    self.size_bytes += group_bytes(row.key, group);
                }
                None if self.closed.iter().any(|[first, last]| (*first..=*last).contains(&start)) => {
                    outcome = Err(Missed::Late)
                }
                None if has_room && self.size_bytes < 2 * most_bytes => {
                    let mut group = vec![Running::Empty; row.values.len()].into_boxed_slice();
                    row.add_to(&mut group);
                    let groups = self.open.entry(start).or_default();
                    self.size_bytes +=
                        group_bytes(row.key, &group) + if groups.is_empty() { PANE_OVERHEAD_BYTES } else { 0 };
                    groups.insert(row.key.into(), group);
                }
                _ => outcome = Err(Missed::NoRoom),
            }
            start -= timing.every;
        }
        outcome
    }

    /// Closes the first window, if it ends at or before `end`.
    pub fn close_first(&mut self, timing: Timing, end: i64) -> Option<(i64, Groups)> {
        let (start, groups) = self.open.first_entry().filter(|first| first.key() + timing.size <= end)?.remove_entry();
        self.size_bytes -= pane_bytes(&groups);
        self.refuse_through(start + timing.size);
        self.note_closed(start);
        Some((start, groups))
    }

    fn note_closed(&mut self, start: i64) {
        let runs = &mut self.closed;
        runs.insert(runs.partition_point(|[first, _]| *first < start), [start; 2]);
        if runs.len() > CLOSED_RUNS
            && let Some(nearest) = (1..runs.len()).min_by_key(|at| runs[*at][0] - runs[at - 1][1])
        {
            let [_, last] = runs.remove(nearest);
            runs[nearest - 1][1] = runs[nearest - 1][1].max(last);
        }
    }

    /// For a clock that was set back: of the windows that it had passed, only those that closed stay closed.
    pub fn rewind(&mut self) {
        self.closed_through = None;
    }

    /// From now on, a row for a window that ends at or before `end` is late.
    pub fn refuse_through(&mut self, end: i64) {
        self.closed_through = self.closed_through.max(Some(end));
    }

    /// Gives each group other aggregates: for each, its place among the old ones, if it had one.
    pub fn rearrange(&mut self, places: &[Option<usize>]) {
        for group in self.open.values_mut().flat_map(Groups::values_mut) {
            *group = places.iter().map(|place| place.map_or(Running::Unknown, |at| group[at].clone())).collect();
        }
        self.size_bytes = self.open.values().map(pane_bytes).sum();
    }
}

impl Row<'_> {
    fn has_text(&self) -> bool {
        self.values.iter().any(|(_, value)| matches!(value, Value::Text(_)))
    }

    fn add_to(&self, group: &mut [Running]) {
        for (running, (function, value)) in group.iter_mut().zip(self.values) {
            running.add(*function, self.time, value);
        }
    }
}
