//! Corrects the times of receipt that an unset clock gave, and moves the rows that were partitioned by them.
//!
//! No correction applies to a time that is already corrected, so correcting a table twice changes nothing.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow::array::{ArrayRef, AsArray, Date32Array, RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::{Date32Type, TimestampMicrosecondType};
use serde_json::Value;

use super::pass::{TablePass, UploadPrecondition};
use crate::lake::actions;
use crate::lake::files::{self, File};
use crate::lake::log::Head;
use crate::model::table::{EVENT_DATE, EVENT_TIME, INGEST_DATE, RAISED_AT, RECEIVED_AT, TableName, TableSchema};
use crate::model::{TimeCorrection, day_of};
use crate::outbox::{Builder, Rows};

const FILES_PER_COMMIT: usize = 200;

/// The corrections for the rows of each log, by its `_log`.
pub type Corrections = HashMap<String, Vec<TimeCorrection>>;

/// The error of a correction that another writer has overtaken, and that must start again.
#[derive(Debug, thiserror::Error)]
#[error("another writer has changed its files")]
pub struct FilesChanged;

/// The uploaded files that replace one file.
struct Replacement {
    add_actions: Vec<Value>,
    corrected_rows: u64,
}

impl TablePass<'_> {
    /// Returns how many rows it corrected. It fails with [`FilesChanged`] if another writer got in the way.
    pub(super) async fn correct_times(&mut self, corrections: &Corrections) -> Result<u64> {
        let schema = Arc::new(self.head.metadata.schema()?);
        let all_files = self.head.files.oldest_first().into_iter();
        let suspects: Vec<File> = all_files.filter(|file| may_need_correction(file, corrections)).cloned().collect();
        let mut corrected_rows = 0;
        for files in suspects.chunks(FILES_PER_COMMIT) {
            let precondition = UploadPrecondition::new(&self.head, &schema);
            let mut actions = Vec::new();
            for file in files {
                if let Some(replacement) = self.correct_file(file, &schema, corrections).await? {
                    actions.push(actions::remove(file, true, self.clock));
                    actions.extend(replacement.add_actions);
                    corrected_rows += replacement.corrected_rows;
                }
            }
            let draft = |head: &Head| {
                ensure!(precondition.holds_for(head) && head.files.has_all(files), FilesChanged);
                Ok(actions.clone())
            };
            self.commit("UPDATE", draft).await?;
        }
        Ok(corrected_rows)
    }

    /// Uploads a file's rows with their times corrected. Returns `None` if no row needs a correction.
    async fn correct_file(
        &self,
        file: &File,
        schema: &Arc<TableSchema>,
        corrections: &Corrections,
    ) -> Result<Option<Replacement>> {
        let table = &self.log.name;
        let mut builder = Builder::default();
        let mut corrected_rows = 0;
        for batch in file.rows(&self.log, schema).await? {
            let corrected = correct_batch(&batch?, table, corrections)?;
            corrected_rows += corrected.corrected_rows;
            builder.push(&Rows {
                table: table.clone(),
                stream: "".into(),
                external_log: None,
                schema: schema.clone(),
                batch: corrected.batch,
            })?;
        }
        if corrected_rows == 0 {
            return Ok(None);
        }
        let add_actions = self.log.upload(builder, schema, actions::epoch_millis(self.clock)).await?;
        Ok(Some(Replacement { add_actions, corrected_rows }))
    }
}

/// Judges a file by its statistics alone.
fn may_need_correction(file: &File, corrections: &Corrections) -> bool {
    file.has_unset_receipts && file.extent.as_ref().is_none_or(|extent| corrections.contains_key(&extent.log))
}

struct CorrectedBatch {
    /// All rows of the original batch, whether they were corrected or not.
    batch: RecordBatch,
    corrected_rows: u64,
}

fn correct_batch(batch: &RecordBatch, table: &TableName, corrections: &Corrections) -> Result<CorrectedBatch> {
    let is_alerts = *table == TableName::Alerts;
    let receipt_column = if is_alerts { RAISED_AT } else { RECEIVED_AT };
    let old_times = batch
        .column_by_name(receipt_column)
        .and_then(|column| column.as_primitive_opt::<TimestampMicrosecondType>())
        .context("it has no times of receipt")?;

    let mut receipts = Vec::with_capacity(batch.num_rows());
    let mut corrected_rows = 0;
    for ((log, _seq), &old) in files::ids(batch)?.zip(old_times.values()) {
        let mut new = old;
        if let Some(correction) = find_correction(corrections, log, old) {
            new += correction.shift;
            corrected_rows += 1;
        }
        receipts.push(ReceiptTime { old, new });
    }

    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        columns.push(match field.name().as_str() {
            name if name == receipt_column => correct_time_column(column, &receipts),
            EVENT_TIME if is_alerts => correct_time_column(column, &receipts),
            EVENT_DATE | INGEST_DATE => correct_date_column(column, &receipts),
            _ => column.clone(),
        });
    }
    Ok(CorrectedBatch { batch: RecordBatch::try_new(batch.schema(), columns)?, corrected_rows })
}

fn find_correction<'a>(corrections: &'a Corrections, log: &str, time: i64) -> Option<&'a TimeCorrection> {
    corrections.get(log)?.iter().find(|correction| correction.stamps.contains(&time))
}

/// A row's time of receipt before and after the correction, in microseconds.
struct ReceiptTime {
    old: i64,
    new: i64,
}

/// Corrects each time that was taken from its row's time of receipt.
fn correct_time_column(column: &ArrayRef, receipts: &[ReceiptTime]) -> ArrayRef {
    let times = column.as_primitive::<TimestampMicrosecondType>().iter().zip(receipts);
    let corrected = times.map(|(time, receipt)| if time == Some(receipt.old) { Some(receipt.new) } else { time });
    Arc::new(corrected.collect::<TimestampMicrosecondArray>().with_timezone("UTC"))
}

/// Corrects each date that was taken from its row's time of receipt.
fn correct_date_column(column: &ArrayRef, receipts: &[ReceiptTime]) -> ArrayRef {
    let dates = column.as_primitive::<Date32Type>().iter().zip(receipts);
    let corrected =
        dates.map(|(date, receipt)| if date == Some(day_of(receipt.old)) { Some(day_of(receipt.new)) } else { date });
    Arc::new(corrected.collect::<Date32Array>())
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, StringArray};

    use super::*;
    use crate::model::MICROS_PER_DAY;
    use crate::model::table::{LOG, SEQ};

    const SHIFT: i64 = 20_500 * MICROS_PER_DAY;

    fn corrections() -> Corrections {
        [("a".to_owned(), vec![TimeCorrection { stamps: 0..100, shift: SHIFT }])].into()
    }

    /// Four rows, of which the first three are of log `a`.
    fn batch(receipt_column: &str, receipts: [i64; 4], event_times: [i64; 4], dates: [i32; 4]) -> RecordBatch {
        let times = |micros: [i64; 4]| Arc::new(TimestampMicrosecondArray::from(micros.to_vec()).with_timezone("UTC"));
        let columns: [(&str, ArrayRef); 5] = [
            (LOG, Arc::new(StringArray::from(vec!["a", "a", "a", "b"]))),
            (SEQ, Arc::new(Int64Array::from_iter_values(0..4))),
            (receipt_column, times(receipts)),
            (EVENT_TIME, times(event_times)),
            (EVENT_DATE, Arc::new(Date32Array::from(dates.to_vec()))),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    }

    #[test]
    fn receipts_and_the_dates_taken_from_them_are_corrected_once() {
        let silver = TableName::Silver("s".into());
        let before = batch(RECEIVED_AT, [5, 6, 100, 7], [5; 4], [0, 9, 0, 0]);
        let after = batch(RECEIVED_AT, [SHIFT + 5, SHIFT + 6, 100, 7], [5; 4], [20_500, 9, 0, 0]);
        let corrected = correct_batch(&before, &silver, &corrections()).unwrap();
        assert_eq!(corrected.batch, after);
        assert_eq!(corrected.corrected_rows, 2);
        assert_eq!(correct_batch(&after, &silver, &corrections()).unwrap().corrected_rows, 0);
    }

    #[test]
    fn an_alerts_event_time_is_corrected_if_it_was_its_time_of_receipt() {
        let before = batch(RAISED_AT, [5, 6, 100, 7], [5; 4], [9; 4]);
        let after = batch(RAISED_AT, [SHIFT + 5, SHIFT + 6, 100, 7], [SHIFT + 5, 5, 5, 5], [9; 4]);
        assert_eq!(correct_batch(&before, &TableName::Alerts, &corrections()).unwrap().batch, after);
        assert!(correct_batch(&before, &TableName::Gold("w".into()), &corrections()).is_err());
    }
}
