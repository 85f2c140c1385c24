//! Reads a part's rows in the order of their `_seq`, whichever of its files they are in.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use anyhow::{Context, Result};
use arrow::array::{AsArray, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::Int64Type;

use super::{Checkpoint, Part, parquet};
use crate::model::table::SEQ;

const ROWS_PER_BATCH: usize = 1024;

struct File {
    rest: Box<dyn Iterator<Item = Result<RecordBatch>>>,
    batch: RecordBatch,
    row: usize,
}

pub struct Merged {
    files: Vec<File>,
    seq_column: usize,
    /// The next `_seq` of each file that has rows left.
    heads: BinaryHeap<Reverse<(i64, usize)>>,
}

impl Merged {
    pub fn new(checkpoint: &Checkpoint, part: &Part) -> Result<Self> {
        let seq_column = part.schema.position(SEQ).context("the table has no _seq")?;
        let mut merged = Self { files: Vec::new(), seq_column, heads: BinaryHeap::new() };
        for (at, file) in part.files.iter().enumerate() {
            let rest = Box::new(parquet::read(checkpoint.read(file)?, &part.schema, &file.partition)?);
            merged.files.push(File { rest, batch: RecordBatch::new_empty(part.schema.arrow()), row: 0 });
            merged.queue(at)?;
        }
        Ok(merged)
    }

    fn queue(&mut self, at: usize) -> Result<()> {
        let file = &mut self.files[at];
        while file.row == file.batch.num_rows() {
            let Some(batch) = file.rest.next() else { return Ok(()) };
            (file.batch, file.row) = (batch?, 0);
        }
        self.heads.push(Reverse((file.batch.column(self.seq_column).as_primitive::<Int64Type>().value(file.row), at)));
        Ok(())
    }

    /// `None` at the end.
    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        // A file's batch may be used up and replaced on the way.
        let (mut batches, mut slots, mut rows) = (Vec::new(), vec![None; self.files.len()], Vec::new());
        while rows.len() < ROWS_PER_BATCH
            && let Some(Reverse((_, at))) = self.heads.pop()
        {
            let file = &mut self.files[at];
            let slot = slots[at].filter(|_| file.row > 0).unwrap_or_else(|| {
                batches.push(file.batch.clone());
                batches.len() - 1
            });
            rows.push((slot, file.row));
            (slots[at], file.row) = (Some(slot), file.row + 1);
            self.queue(at)?;
        }
        let batches: Vec<_> = batches.iter().collect();
        Ok((!rows.is_empty()).then(|| interleave_record_batch(&batches, &rows)).transpose()?)
    }
}
