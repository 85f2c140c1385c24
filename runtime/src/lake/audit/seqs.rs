//! Sets and ranges of the `_seq` values of one log.

use std::fmt;
use std::ops::Range;

pub use roaring::RoaringTreemap as Seqs;
use serde::Serialize;

/// A problem names at most this many ranges.
const MAX_NAMED_RANGES: usize = 20;

/// The `_seq` values that were found in a table's files.
#[derive(Default)]
pub struct SeqsFound {
    pub all: Seqs,
    /// The values that were found more than once.
    pub repeated: Seqs,
}

impl SeqsFound {
    pub fn insert(&mut self, seq: u64) {
        let is_new = self.all.insert(seq);
        if !is_new {
            self.repeated.insert(seq);
        }
    }
}

/// Consecutive values of `_seq`, with both ends included. In JSON it is `[first, last]`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(into = "[u64; 2]")]
pub struct SeqRange {
    pub first: u64,
    pub last: u64,
}

impl From<SeqRange> for [u64; 2] {
    fn from(range: SeqRange) -> Self {
        [range.first, range.last]
    }
}

impl fmt::Display for SeqRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { write!(f, "{}", self.first) } else { write!(f, "{}..{}", self.first, self.last) }
    }
}

/// The first few ranges of consecutive values in a set.
pub fn first_ranges(seqs: &Seqs) -> Vec<SeqRange> {
    let mut ranges = Vec::new();
    let mut seqs = seqs.iter().peekable();
    while ranges.len() < MAX_NAMED_RANGES
        && let Some(first) = seqs.next()
    {
        let mut last = first;
        while seqs.next_if_eq(&(last + 1)).is_some() {
            last += 1;
        }
        ranges.push(SeqRange { first, last });
    }
    ranges
}

/// The values of a set that lie in a range.
pub fn within(seqs: &Seqs, range: Range<u64>) -> Seqs {
    let mut seqs = seqs.clone();
    seqs.remove_range(range.end..);
    seqs.remove_range(..range.start);
    seqs
}

/// The values of a range that a set lacks.
pub fn gaps(seqs: &Seqs, range: Range<u64>) -> Seqs {
    let mut whole_range = Seqs::new();
    whole_range.insert_range(range);
    whole_range - seqs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consecutive_values_are_named_as_one_range() {
        let ranges = first_ranges(&Seqs::from_iter([1, 2, 3, 7]));
        assert_eq!(serde_json::to_string(&ranges).unwrap(), "[[1,3],[7,7]]");
        assert_eq!(ranges.iter().map(SeqRange::to_string).collect::<Vec<_>>(), ["1..3", "7"]);
    }

    #[test]
    fn only_the_first_twenty_ranges_are_named() {
        let ranges = first_ranges(&(0..100).step_by(2).collect());
        assert_eq!(ranges.len(), 20);
        assert_eq!(ranges.last(), Some(&SeqRange { first: 38, last: 38 }));
    }

    #[test]
    fn a_range_includes_its_start_and_not_its_end() {
        let seqs = Seqs::from_iter([1, 2, 4, 6]);
        assert_eq!(within(&seqs, 2..6), Seqs::from_iter([2, 4]));
        assert_eq!(gaps(&seqs, 0..5), Seqs::from_iter([0, 3]));
    }
}
