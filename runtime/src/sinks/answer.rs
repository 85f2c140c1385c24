//! What a destination said to a batch of rows.

use arrow::array::UInt64Array;
use arrow::compute::take_record_batch;

use crate::outbox::Rows;

/// The destination will not take a row as it is. An outage is no refusal.
pub struct Refusal {
    /// The row's index in the batch that was sent.
    pub row: usize,
    /// The destination's reason. It is stored and shown, so it must hold no secret.
    pub why: String,
}

/// The result of sending a batch of rows: the destination took each row that it did not refuse.
pub struct Answer {
    pub(super) route: usize,
    /// How many rows the batch had.
    pub(super) sent: usize,
    /// The refusals, in the order of their rows.
    pub(super) refusals: Vec<Refusal>,
    /// A copy of the refused rows, so that the answer does not keep the whole batch in memory.
    pub(super) refused: Rows,
}

impl Answer {
    /// `rows` is the whole batch that was sent. `refusals` names each of its rows at most once, in any order.
    pub fn new(route: usize, rows: &Rows, mut refusals: Vec<Refusal>) -> Self {
        refusals.sort_by_key(|refusal| refusal.row);
        let indices = UInt64Array::from_iter_values(refusals.iter().map(|refusal| refusal.row as u64));
        let batch = take_record_batch(&rows.batch, &indices).expect("a refusal names a row of its batch");
        Self { route, sent: rows.batch.num_rows(), refusals, refused: Rows { batch, ..rows.clone() } }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::StringArray;

    use super::*;
    use crate::sinks::row::Row;
    use crate::sinks::testing::rows;

    #[test]
    fn an_answer_keeps_only_the_refused_rows_in_their_order() {
        let batch = rows("alerts", vec![("id", Arc::new(StringArray::from(vec!["a", "b", "c"])))]);
        let refusals = vec![Refusal { row: 2, why: "too large".into() }, Refusal { row: 0, why: "no key".into() }];
        let answer = Answer::new(0, &batch, refusals);
        assert_eq!(answer.sent, 3);
        assert_eq!(Row::all(&answer.refused).map(|row| row.id()).collect::<Vec<_>>(), ["a", "c"]);
        assert_eq!(answer.refusals.iter().map(|refusal| &refusal.why).collect::<Vec<_>>(), ["no key", "too large"]);
    }
}
