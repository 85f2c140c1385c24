//! A batch of one table's rows, as the pipeline hands it to the outbox and the sinks.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;

use crate::model::LogId;
use crate::model::table::{SEQ, TableDef, TableName, TableSchema};

/// The memory that a column costs besides its buffers. It matters for batches of a few rows.
const COLUMN_OVERHEAD_BYTES: usize = 200;

/// Rows that a stream or a window made for a table, in the order of their `_seq`.
#[derive(Clone)]
pub struct Rows {
    pub table: TableName,
    pub stream: Arc<str>,
    /// The external log that the rows were made from, or `None` for the journal's own log.
    pub external_log: Option<LogId>,
    pub schema: Arc<TableSchema>,
    pub batch: RecordBatch,
}

impl Rows {
    /// Rows that were made from the journal's own log.
    pub fn new(stream: &Arc<str>, table: &TableDef, batch: RecordBatch) -> Self {
        Self {
            table: table.name.clone(),
            stream: stream.clone(),
            external_log: None,
            schema: table.schema.clone(),
            batch,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.batch.get_array_memory_size() + self.batch.num_columns() * COLUMN_OVERHEAD_BYTES
    }
}

/// The indexes of the rows whose `_seq` is in `seqs`, in a batch that is sorted by `_seq`.
pub fn rows_with_seqs(batch: &RecordBatch, seqs: &Range<u64>) -> Range<usize> {
    let Some(column) = batch.column_by_name(SEQ) else { return 0..0 };
    let row_seqs = column.as_primitive::<Int64Type>().values();
    let first_row_from = |seq: u64| row_seqs.partition_point(|&row_seq| (row_seq as u64) < seq);
    first_row_from(seqs.start)..first_row_from(seqs.end)
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array};

    use super::*;

    #[test]
    fn rows_are_found_by_seq_despite_gaps_and_repeats() {
        let seqs: ArrayRef = Arc::new(Int64Array::from(vec![2, 3, 3, 7, 9]));
        let batch = RecordBatch::try_from_iter([(SEQ, seqs.clone())]).unwrap();
        assert_eq!(rows_with_seqs(&batch, &(3..9)), 1..4);
        assert_eq!(rows_with_seqs(&batch, &(4..7)), 3..3);
        assert_eq!(rows_with_seqs(&batch, &(0..100)), 0..5);

        let without_seq = RecordBatch::try_from_iter([("other", seqs)]).unwrap();
        assert_eq!(rows_with_seqs(&without_seq, &(0..100)), 0..0);
    }
}
