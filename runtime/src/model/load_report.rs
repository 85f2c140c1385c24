//! What became of the events of loaded files.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Counts;

/// A report counts this many different reasons. It counts any further ones together.
const MAX_REASONS: usize = 200;
/// What follows one of these in a reason differs from row to row.
const DETAIL_MARKERS: [&str; 3] = [", got ", ", but ", " at byte "];

/// A reason without what is particular to its row, such as the end of `speed >= 0 (speed is -3)`.
///
/// The text has to be parsed, because reasons are read from the `rejects` table and plugins write their own. The result
/// only groups reasons for people to read.
pub fn kind_of_reason(reason: &str) -> &str {
    let detail_starts = DETAIL_MARKERS.iter().filter_map(|marker| reason.find(marker));
    let end = detail_starts.chain(start_of_quoted_values(reason)).min();
    &reason[..end.unwrap_or(reason.len())]
}

/// The offset of the first ` (NAME is ` in a reason.
fn start_of_quoted_values(reason: &str) -> Option<usize> {
    for (start, opening) in reason.match_indices(" (") {
        let in_brackets = &reason[start + opening.len()..];
        if let Some((_name, rest)) = in_brackets.split_once(' ')
            && rest.starts_with("is ")
        {
            return Some(start);
        }
    }
    None
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LoadReport {
    pub counts: Counts,
    /// How many events were rejected for each [`kind_of_reason`].
    pub reasons: BTreeMap<String, u64>,
    /// For each window, how many rows its `memory` had no room for.
    pub left_out: BTreeMap<String, u64>,
}

impl LoadReport {
    pub fn add_reason(&mut self, reason: &str, rows: u64) {
        if let Some(count) = self.reasons.get_mut(reason) {
            *count += rows;
        } else {
            let counted_as = if self.reasons.len() < MAX_REASONS { reason } else { "other reasons" };
            *self.reasons.entry(counted_as.to_owned()).or_default() += rows;
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.counts += other.counts;
        for (reason, rows) in other.reasons {
            self.add_reason(&reason, rows);
        }
        for (window, rows) in other.left_out {
            *self.left_out.entry(window).or_default() += rows;
        }
    }

    /// The reasons with their counts, the most common first.
    pub fn ranked_reasons(&self) -> Vec<(&String, &u64)> {
        let mut reasons: Vec<_> = self.reasons.iter().collect();
        reasons.sort_by_key(|(_, rows)| std::cmp::Reverse(**rows));
        reasons
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_cut_where_its_row_s_own_values_begin() {
        for (reason, expected) in [
            ("v: expected a double (a number such as 21.5), got [1]", "v: expected a double (a number such as 21.5)"),
            ("id: a long is required, but it is missing", "id: a long is required"),
            ("not valid JSON: expected a value at byte 7", "not valid JSON: expected a value"),
            ("speed >= 0 (speed is -3)", "speed >= 0"),
            ("the event is empty", "the event is empty"),
        ] {
            assert_eq!(kind_of_reason(reason), expected);
        }
    }

    #[test]
    fn reasons_past_the_limit_are_counted_together() {
        let mut report = LoadReport::default();
        for number in 0..MAX_REASONS + 5 {
            report.add_reason(&format!("reason {number}"), 1);
        }
        report.add_reason("reason 7", 2);
        let ranked: Vec<_> = report.ranked_reasons().into_iter().map(|(reason, rows)| (&**reason, *rows)).collect();
        assert_eq!(ranked[..2], [("other reasons", 5), ("reason 7", 3)]);
    }
}
