//! Reads a part's rows in the order of their `_seq`, whichever of its files they are in.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use anyhow::{Context, Result};
use arrow::array::{AsArray, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::Int64Type;

use super::{Checkpoint, TablePart, parquet};
use crate::model::table::SEQ;

const ROWS_PER_BATCH: usize = 1024;

/// Reads through one of the part's files.
struct FileCursor {
    later_batches: Box<dyn Iterator<Item = Result<RecordBatch>>>,
    batch: RecordBatch,
    /// The index in `batch` of the next row.
    row: usize,
}

/// The next row of one file. The order of the fields sorts these by `_seq`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NextRow {
    seq: i64,
    file_index: usize,
}

/// Merges the files of a part, each of which is sorted by `_seq`.
pub struct PartReader {
    files: Vec<FileCursor>,
    seq_column: usize,
    /// The next row of each file that has rows left, with the lowest `_seq` on top.
    next_rows: BinaryHeap<Reverse<NextRow>>,
}

impl PartReader {
    pub fn new(checkpoint: &Checkpoint, part: &TablePart) -> Result<Self> {
        let seq_column = part.schema.position(SEQ).context("the table has no _seq")?;
        let mut merged = Self { files: Vec::new(), seq_column, next_rows: BinaryHeap::new() };
        for (file_index, file) in part.files.iter().enumerate() {
            let batches = parquet::read(checkpoint.read(file)?, &part.schema, &file.partition)?;
            let empty = RecordBatch::new_empty(part.schema.arrow());
            merged.files.push(FileCursor { later_batches: Box::new(batches), batch: empty, row: 0 });
            merged.queue_next_row(file_index)?;
        }
        Ok(merged)
    }

    /// Puts a file's next row in the heap, if it has one. Reads the file's next batch if need be.
    fn queue_next_row(&mut self, file_index: usize) -> Result<()> {
        let file = &mut self.files[file_index];
        while file.row == file.batch.num_rows() {
            let Some(batch) = file.later_batches.next() else { return Ok(()) };
            file.batch = batch?;
            file.row = 0;
        }
        let seq = file.batch.column(self.seq_column).as_primitive::<Int64Type>().value(file.row);
        self.next_rows.push(Reverse(NextRow { seq, file_index }));
        Ok(())
    }

    /// Returns the next rows, or `None` once all have been read.
    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        // A file's batch may be used up and replaced on the way, so each batch that gives a row is kept in `inputs`.
        let mut inputs = Vec::new();
        let mut input_of_file: Vec<Option<usize>> = vec![None; self.files.len()];
        let mut picked_rows = Vec::new();
        while picked_rows.len() < ROWS_PER_BATCH
            && let Some(Reverse(NextRow { file_index, .. })) = self.next_rows.pop()
        {
            let file = &mut self.files[file_index];
            let is_new_batch = file.row == 0;
            let input_index = match input_of_file[file_index] {
                Some(input_index) if !is_new_batch => input_index,
                _ => {
                    inputs.push(file.batch.clone());
                    inputs.len() - 1
                }
            };
            input_of_file[file_index] = Some(input_index);
            picked_rows.push((input_index, file.row));
            file.row += 1;
            self.queue_next_row(file_index)?;
        }
        if picked_rows.is_empty() {
            return Ok(None);
        }
        let inputs: Vec<&RecordBatch> = inputs.iter().collect();
        Ok(Some(interleave_record_batch(&inputs, &picked_rows)?))
    }
}
