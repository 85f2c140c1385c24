//! What became of the events of loaded files.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Counts;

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
pub struct LoadReport {
    pub counts: Counts,
    /// Of the rejected, without their values.
    pub reasons: BTreeMap<String, u64>,
    /// By window, the rows that its `memory` had no room for.
    pub left_out: BTreeMap<String, u64>,
}

impl LoadReport {
    pub fn add_reason(&mut self, reason: &str, rows: u64) {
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
