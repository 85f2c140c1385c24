//! Why rows were rejected: a count and the newest example for each kind of reason.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use serde::Serialize;

use super::Age;
use crate::model::load_report::kind_of_reason;
use crate::model::render;
use crate::model::table::RECEIVED_AT;
use crate::support::text::clip;

const KINDS: usize = 50;
const REASON_BYTES: usize = 300;
const PAYLOAD_BYTES: usize = 1000;

#[derive(Default, Serialize)]
pub struct Reason {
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

/// By step and kind of reason.
#[derive(Default)]
pub struct Reasons(BTreeMap<(String, String), Reason>);

impl Reasons {
    pub(super) fn take(&mut self, batch: &RecordBatch, rows: Range<usize>, age: Age) {
        let cell = |name, row| batch.column_by_name(name).and_then(|it| render::cell(it, row)).unwrap_or_default();
        let (Some(steps), Some(reasons)) = (batch.column_by_name("step"), batch.column_by_name("reason")) else {
            return;
        };
        // How many of each kind, and the last.
        let mut kinds = BTreeMap::<(&str, &str), (u64, usize)>::new();
        for row in rows {
            let [step, reason] = [steps, reasons].map(|it| it.as_string_opt::<i32>().map_or("", |it| it.value(row)));
            let (count, last) = kinds.entry((step, kind_of_reason(reason))).or_default();
            (*count, *last) = (*count + 1, row);
        }
        for ((step, kind), (count, row)) in kinds {
            let mut id = (step.to_owned(), clip(kind, REASON_BYTES).into_owned());
            if self.0.len() >= KINDS && !self.0.contains_key(&id) {
                id = (String::new(), "other reasons".into());
            }
            let known = self.0.entry(id).or_insert_with_key(|(step, reason)| Reason {
                step: step.clone(),
                reason: reason.clone(),
                ..Reason::default()
            });
            known.count += count;
            if age == Age::Live || known.example.is_none() {
                known.example = Some(Example {
                    reason: clip(&cell("reason", row), REASON_BYTES).into(),
                    payload: clip(&cell("payload", row), PAYLOAD_BYTES).into(),
                    received_at: cell(RECEIVED_AT, row).into(),
                });
            }
        }
    }

    /// The commonest first.
    pub fn view(&self) -> Vec<&Reason> {
        let mut reasons: Vec<_> = self.0.values().collect();
        reasons.sort_by_key(|reason| std::cmp::Reverse(reason.count));
        reasons
    }
}
