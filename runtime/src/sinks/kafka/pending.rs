//! The rows that librdkafka has been given, and that the sink has not yet answered for.

use std::collections::{BTreeMap, BTreeSet};

use crate::outbox::Rows;
use crate::sinks::Refusal;
use crate::sinks::row::Row;

/// The rows of one call to the sink.
#[derive(Clone)]
pub struct PendingBatch {
    pub route: usize,
    pub rows: Rows,
    /// The number of the batch's first row.
    first_row_number: usize,
}

impl PendingBatch {
    pub fn row(&self, row_number: usize) -> Row<'_> {
        Row { table: &self.rows.table, batch: &self.rows.batch, index: row_number - self.first_row_number }
    }

    /// The number after that of the batch's last row.
    fn end_row_number(&self) -> usize {
        self.first_row_number + self.rows.batch.num_rows()
    }
}

/// The pending rows are numbered from 0, through all batches. librdkafka's reports name a row by that number.
#[derive(Default)]
pub struct PendingRows {
    batches: Vec<PendingBatch>,
    memory_bytes: usize,
    /// Why each row that Kafka refuses by itself was refused, by the row's number.
    refusals: BTreeMap<usize, String>,
}

impl PendingRows {
    /// Adds a batch. Returns the number of its first row.
    pub fn push(&mut self, route: usize, rows: &Rows) -> usize {
        let first_row_number = self.batches.last().map_or(0, PendingBatch::end_row_number);
        self.batches.push(PendingBatch { route, rows: rows.clone(), first_row_number });
        self.memory_bytes += rows.memory_bytes();
        first_row_number
    }

    pub fn batches(&self) -> &[PendingBatch] {
        &self.batches
    }

    /// The batch that has the row with this number.
    pub fn batch_of(&self, row_number: usize) -> &PendingBatch {
        let batches_begun = self.batches.partition_point(|batch| batch.first_row_number <= row_number);
        &self.batches[batches_begun - 1]
    }

    /// The routes that have pending rows.
    pub fn routes(&self) -> BTreeSet<usize> {
        self.batches.iter().map(|batch| batch.route).collect()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn refuse(&mut self, row_number: usize, why: String) {
        self.refusals.insert(row_number, why);
    }

    /// The refused rows of one batch, each named by its index in that batch.
    pub fn refusals_in(&self, batch: &PendingBatch) -> Vec<Refusal> {
        let mut refusals = Vec::new();
        for (row_number, why) in self.refusals.range(batch.first_row_number..batch.end_row_number()) {
            refusals.push(Refusal { row: row_number - batch.first_row_number, why: why.clone() });
        }
        refusals
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array, RecordBatch};

    use super::*;
    use crate::model::table::{TableDef, TableName, TableSchema};

    /// Rows whose column `n` has these values.
    fn rows(values: &[i64]) -> Rows {
        let column: ArrayRef = Arc::new(Int64Array::from(values.to_vec()));
        let batch = RecordBatch::try_from_iter([("n", column)]).unwrap();
        let table = TableDef { name: TableName::Bronze("s".into()), schema: Arc::new(TableSchema::bronze()) };
        Rows::new(&"s".into(), &table, batch)
    }

    #[test]
    fn rows_are_numbered_through_all_batches() {
        let mut pending = PendingRows::default();
        assert_eq!(pending.push(0, &rows(&[10, 11])), 0);
        assert_eq!(pending.push(1, &rows(&[])), 2);
        assert_eq!(pending.push(2, &rows(&[12, 13])), 2);

        assert_eq!(pending.batch_of(1).route, 0);
        assert_eq!(pending.batch_of(2).route, 2);
        assert_eq!(pending.batch_of(3).row(3).cell("n").as_deref(), Some("13"));
    }

    #[test]
    fn a_refusal_names_its_row_by_the_index_in_its_own_batch() {
        let mut pending = PendingRows::default();
        pending.push(0, &rows(&[10, 11]));
        pending.push(0, &rows(&[12, 13]));
        pending.refuse(2, "too large".into());

        assert!(pending.refusals_in(&pending.batches()[0]).is_empty());
        let refusals = pending.refusals_in(&pending.batches()[1]);
        assert_eq!(refusals.len(), 1);
        assert_eq!(refusals[0].row, 0);
        assert_eq!(refusals[0].why, "too large");
    }
}
