//! Corrects the times of receipt that an unset clock gave, and moves the rows that were filed by them.
//!
//! A corrected time is a set one, so correcting a table twice changes nothing.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow::array::{ArrayRef, AsArray, Date32Array, RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::{Date32Type, TimestampMicrosecondType};
use serde_json::Value;

use super::Turn;
use crate::lake::files::{self, File};
use crate::lake::log::Head;
use crate::lake::{actions, txn};
use crate::model::table::{EVENT_DATE, EVENT_TIME, INGEST_DATE, RAISED_AT, RECEIVED_AT, TableName, TableSchema};
use crate::model::{TimeCorrection, day_of};
use crate::outbox::{Builder, Rows};

const FILES_PER_COMMIT: usize = 200;

/// By `_log`.
pub type Corrections = HashMap<String, Vec<TimeCorrection>>;

/// The batch with its times corrected, and how many of its rows that changed.
fn corrected(batch: &RecordBatch, table: &TableName, corrections: &Corrections) -> Result<(RecordBatch, u64)> {
    let times = |name| batch.column_by_name(name)?.as_primitive_opt::<TimestampMicrosecondType>();
    let is_alerts = *table == TableName::Alerts;
    let receipt_column = if is_alerts { RAISED_AT } else { RECEIVED_AT };
    let old = times(receipt_column).context("it has no times of receipt")?;
    let mut changed = 0;
    let new: Vec<i64> = files::ids(batch)?
        .zip(old.values())
        .map(|((log, _), time)| {
            let correction = corrections.get(log).into_iter().flatten().find(|it| it.stamps.contains(time));
            changed += u64::from(correction.is_some());
            time + correction.map_or(0, |it| it.shift)
        })
        .collect();

    // A time or a date that was taken from the time of receipt follows it.
    let follow_time = |column: &ArrayRef| -> ArrayRef {
        let values = column.as_primitive::<TimestampMicrosecondType>().iter().enumerate();
        let values = values.map(|(row, time)| time.map(|time| if time == old.value(row) { new[row] } else { time }));
        Arc::new(values.collect::<TimestampMicrosecondArray>().with_timezone("UTC"))
    };
    let follow_date = |column: &ArrayRef| -> ArrayRef {
        let values = column.as_primitive::<Date32Type>().iter().enumerate();
        let follow = |row, date| if date == day_of(old.value(row)) { day_of(new[row]) } else { date };
        Arc::new(values.map(|(row, date)| date.map(|date| follow(row, date))).collect::<Date32Array>())
    };
    let columns =
        batch.schema_ref().fields().iter().zip(batch.columns()).map(|(field, column)| match field.name().as_str() {
            name if name == receipt_column => follow_time(column),
            EVENT_TIME if is_alerts => follow_time(column),
            EVENT_DATE | INGEST_DATE => follow_date(column),
            _ => column.clone(),
        });
    Ok((RecordBatch::try_new(batch.schema(), columns.collect())?, changed))
}

impl Turn<'_> {
    /// Uploads a file's corrected rows. Returns their `add` actions and how many rows changed, if any did.
    async fn correct_file(
        &self,
        file: &File,
        schema: &Arc<TableSchema>,
        corrections: &Corrections,
    ) -> Result<Option<(Vec<Value>, u64)>> {
        let table = &self.log.name;
        let mut builder = Builder::default();
        let mut changed = 0;
        for batch in file.rows(&self.log, schema).await? {
            let (batch, rows) = corrected(&batch?, table, corrections)?;
            changed += rows;
            builder.push(&Rows {
                table: table.clone(),
                stream: "".into(),
                external_log: None,
                schema: schema.clone(),
                batch,
            })?;
        }
        if changed == 0 {
            return Ok(None);
        }
        Ok(Some((self.log.upload(builder, schema, actions::epoch_millis(&self.log.lake.clock)).await?, changed)))
    }

    /// Returns how many rows it corrected. It fails if another writer changed the files meanwhile.
    pub(super) async fn correct_times(&mut self, corrections: &Corrections) -> Result<u64> {
        let schema = Arc::new(self.head.metadata.schema()?);
        let clock = &self.log.lake.clock.clone();
        let gateway = self.gateway;
        let may_need_it = |file: &&File| {
            file.has_unset_receipts && file.extent.as_ref().is_none_or(|extent| corrections.contains_key(&extent.log))
        };
        let suspects: Vec<File> = self.head.files.oldest_first().into_iter().filter(may_need_it).cloned().collect();
        let mut corrected_rows = 0;
        for files in suspects.chunks(FILES_PER_COMMIT) {
            let vacuum = self.head.positions.get(txn::VACUUM).copied();
            let mut swaps = Vec::new();
            for file in files {
                if let Some((added, rows)) = self.correct_file(file, &schema, corrections).await? {
                    swaps.push(actions::remove(file, true, clock));
                    swaps.extend(added);
                    corrected_rows += rows;
                }
            }
            let draft = |head: &Head| {
                let is_unchanged = head.positions.get(txn::VACUUM).copied() == vacuum
                    && head.metadata.schema().is_ok_and(|now| schema.widened(&now).is_ok())
                    && files.iter().all(|file| head.files.live.contains_key(&file.url));
                ensure!(is_unchanged, Overtaken);
                let info = actions::commit_info("UPDATE", gateway, &BTreeMap::new(), clock);
                Ok((!swaps.is_empty()).then(|| [vec![info], swaps.clone()].concat()))
            };
            self.commit(draft).await?;
        }
        Ok(corrected_rows)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("another writer has changed its files")]
pub struct Overtaken;
