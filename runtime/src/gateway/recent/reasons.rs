//! Why rows were rejected: a count and the newest example for each kind of reason.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use serde::Serialize;

use super::Origin;
use crate::model::load_report::kind_of_reason;
use crate::model::render;
use crate::model::table::RECEIVED_AT;
use crate::support::text::clip;

/// Kinds beyond this number are counted together, as "other reasons".
const MAX_KINDS: usize = 50;
const MAX_REASON_BYTES: usize = 300;
const MAX_PAYLOAD_BYTES: usize = 1000;

/// A step, and a reason of that step without what is particular to one row. `Text` is `&str` or `String`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ReasonKind<Text> {
    step: Text,
    reason: Text,
}

#[derive(Serialize)]
pub struct ReasonSummary {
    step: String,
    reason: String,
    count: u64,
    example: Option<Example>,
}

#[derive(Serialize)]
struct Example {
    reason: String,
    payload: String,
    received_at: String,
}

impl Example {
    fn of(batch: &RecordBatch, row: usize) -> Self {
        let cell = |name| batch.column_by_name(name).and_then(|column| render::cell(column, row)).unwrap_or_default();
        Self {
            reason: clip(&cell("reason"), MAX_REASON_BYTES).into(),
            payload: clip(&cell("payload"), MAX_PAYLOAD_BYTES).into(),
            received_at: cell(RECEIVED_AT).into(),
        }
    }
}

/// The rows of one batch that have the same kind of reason.
#[derive(Default)]
struct RowGroup {
    count: u64,
    last_row: usize,
}

/// Groups a batch's rows first, so that texts are copied once for each kind and not for each row.
fn group_by_kind(batch: &RecordBatch, rows: Range<usize>) -> BTreeMap<ReasonKind<&str>, RowGroup> {
    let mut groups = BTreeMap::new();
    let Some(steps) = batch.column_by_name("step") else { return groups };
    let Some(reasons) = batch.column_by_name("reason") else { return groups };
    for row in rows {
        let kind = ReasonKind { step: text_at(steps, row), reason: kind_of_reason(text_at(reasons, row)) };
        let group: &mut RowGroup = groups.entry(kind).or_default();
        group.count += 1;
        group.last_row = row;
    }
    groups
}

fn text_at(column: &ArrayRef, row: usize) -> &str {
    column.as_string_opt::<i32>().map_or("", |texts| texts.value(row))
}

#[derive(Default)]
pub struct RejectReasons(BTreeMap<ReasonKind<String>, ReasonSummary>);

impl RejectReasons {
    pub(super) fn add(&mut self, batch: &RecordBatch, rows: Range<usize>, origin: Origin) {
        for (kind, group) in group_by_kind(batch, rows) {
            let summary = self.summary_for(&kind);
            summary.count += group.count;
            if origin == Origin::Pipeline || summary.example.is_none() {
                summary.example = Some(Example::of(batch, group.last_row));
            }
        }
    }

    fn summary_for(&mut self, kind: &ReasonKind<&str>) -> &mut ReasonSummary {
        let mut kind =
            ReasonKind { step: kind.step.to_owned(), reason: clip(kind.reason, MAX_REASON_BYTES).into_owned() };
        if self.0.len() >= MAX_KINDS && !self.0.contains_key(&kind) {
            kind = ReasonKind { step: String::new(), reason: "other reasons".into() };
        }
        self.0.entry(kind).or_insert_with_key(|kind| ReasonSummary {
            step: kind.step.clone(),
            reason: kind.reason.clone(),
            count: 0,
            example: None,
        })
    }

    /// Lists the kinds of reason, the commonest first.
    pub fn view(&self) -> Vec<&ReasonSummary> {
        let mut summaries: Vec<_> = self.0.values().collect();
        summaries.sort_by_key(|summary| std::cmp::Reverse(summary.count));
        summaries
    }
}
