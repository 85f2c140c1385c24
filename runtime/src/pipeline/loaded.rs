//! What became of the events of loaded files.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::timeline::{Batches, Lane, rows_of};
use crate::model::Counts;
use crate::model::text::{self, clip};

const KINDS_OF_REASON: usize = 200;
/// What follows one of these in a reason differs from row to row.
const DETAILS: [&str; 3] = [", got ", ", but ", " at byte "];

/// A reason without what is particular to its row, such as the end of `speed >= 0 (speed is -3)`.
pub fn kind_of_reason(reason: &str) -> &str {
    let is_value = |at: &usize| reason[at + 2..].split_once(' ').is_some_and(|(_, rest)| rest.starts_with("is "));
    let values = reason.match_indices(" (").map(|(at, _)| at).find(is_value);
    &reason[..DETAILS.iter().filter_map(|detail| reason.find(detail)).chain(values).min().unwrap_or(reason.len())]
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Loaded {
    pub counts: Counts,
    /// Of the rejected, without their values.
    pub reasons: BTreeMap<String, u64>,
    /// By window, the rows that its `memory` had no room for.
    pub left_out: BTreeMap<String, u64>,
}

impl Loaded {
    pub(super) fn count(&mut self, batches: &Batches, lane: &Lane, seqs: &Range<u64>) {
        let written = batches.silver.get(lane).map_or(0, |silver| rows_of(silver, seqs).len()) as u64;
        let mut rejected = 0;
        for (rejects, row) in
            batches.rejects.get(lane).iter().flat_map(|it| rows_of(it, seqs).map(move |row| (it, row)))
        {
            let reason = rejects.column_by_name("reason").and_then(|it| text::cell(it, row)).unwrap_or_default();
            self.add_reason(&clip(kind_of_reason(&reason), 200), 1);
            rejected += 1;
        }
        self.counts += Counts { written, rejected, filtered: seqs.end - seqs.start - written - rejected };
    }

    fn add_reason(&mut self, reason: &str, rows: u64) {
        if let Some(count) = self.reasons.get_mut(reason) {
            *count += rows;
        } else {
            let kind = if self.reasons.len() < KINDS_OF_REASON { reason } else { "other reasons" };
            *self.reasons.entry(kind.to_owned()).or_default() += rows;
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.counts += other.counts;
        other.reasons.iter().for_each(|(reason, rows)| self.add_reason(reason, *rows));
        other.left_out.into_iter().for_each(|(window, rows)| *self.left_out.entry(window).or_default() += rows);
    }

    /// The commonest first.
    pub fn ranked_reasons(&self) -> Vec<(&String, &u64)> {
        let mut reasons: Vec<_> = self.reasons.iter().collect();
        reasons.sort_by_key(|(_, rows)| std::cmp::Reverse(**rows));
        reasons
    }
}
