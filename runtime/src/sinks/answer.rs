//! What a destination said to some rows.

use arrow::array::UInt64Array;
use arrow::compute::take_record_batch;

use crate::outbox::Rows;

/// The destination will not take a row as it is. An outage is no refusal.
pub struct Refusal {
    /// The row's index in the batch that was sent.
    pub row: usize,
    /// It is stored and shown, so it holds no secret.
    pub why: String,
}

/// The fate of a batch of rows: the destination took each one that it did not refuse.
pub struct Answer {
    pub(super) route: usize,
    /// How many rows the batch had.
    pub(super) sent: usize,
    /// In the order of the rows.
    pub(super) refusals: Vec<Refusal>,
    /// A copy of the refused rows, so that the answer does not keep the whole batch in memory.
    pub(super) refused: Rows,
}

impl Answer {
    /// `refusals` names each row at most once, in any order.
    pub fn new(route: usize, rows: &Rows, mut refusals: Vec<Refusal>) -> Self {
        refusals.sort_by_key(|refusal| refusal.row);
        let indices = UInt64Array::from_iter_values(refusals.iter().map(|refusal| refusal.row as u64));
        let batch = take_record_batch(&rows.batch, &indices).expect("a refusal names a row of its batch");
        Self { route, sent: rows.batch.num_rows(), refusals, refused: Rows { batch, ..rows.clone() } }
    }
}
