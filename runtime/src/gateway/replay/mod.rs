//! Rebuilds a stream's silver and rejects from its bronze, with the current config and plugins.
//!
//! 1. [`Replay::open`] reads silver's position in each log. Silver has *passed* the events below that position.
//! 2. [`Replay::build`] reads bronze, and selects each event that silver has passed. It runs the selected events
//!    through the stream, and uploads the rows that result. No reader sees those rows yet.
//! 3. [`Replay::commit`] makes one commit to silver and then one to rejects. Each removes every old row of the
//!    selected events, adds the new rows, and corrects the counts that `audit` checks. [`crate::lake::rewrite`] swaps
//!    the rows, and [`recount`] works out the counts.
//!
//! Each event still ends up in the tables exactly once:
//!
//! - **Beside a running gateway.** A gateway only adds the rows of events that silver has not passed, and a replay
//!   only touches those that it has passed. So a row that still waits in an outbox is never made twice.
//! - **If bronze has an event twice.** The selection is a set of ids, and an event runs only when it enters the set.
//! - **If the replay is killed.** Nothing changes before step 3. Between the two commits, an event may be in both
//!   tables or in neither, and `audit` fails until the replay is run again.
//! - **If the replay is run again.** Old rows are removed by their events' ids, whoever wrote them. So a second run
//!   gives the same tables.

mod commit;
mod recount;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Date32Type, TimestampMicrosecondType};
use chrono::NaiveDate;

use recount::NewRows;

use crate::lake::read::TableSnapshot;
use crate::lake::rewrite::{Rewrite, Selection, value_for_log};
use crate::lake::{Lake, files};
use crate::model::bronze::Bronze;
use crate::model::table::{EVENT_DATE, INGEST_DATE, RECEIVED_AT, TableDef, TableName};
use crate::model::{Counts, is_unset_date, is_unset_receipt};
use crate::outbox::Rows;
use crate::pipeline::Stream;

/// A replay of one stream that has not been committed yet.
pub struct Replay {
    lake: Lake,
    stream: Stream,
    /// The events that have been replayed so far.
    selection: Selection,
    silver: TableRebuild,
    rejects: TableRebuild,
    report: ReplayReport,
}

/// What a replay has done, for the operator.
#[derive(Default)]
pub struct ReplayReport {
    /// What became of the events that were replayed.
    pub counts: Counts,
    /// How many events in bronze were left alone, because silver had not passed them.
    pub not_passed: u64,
}

/// How much of the bronze of the chosen dates has been replayed.
pub struct ReplayProgress {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

impl Replay {
    /// Begins a replay. Returns `None` if the stream has no silver table yet.
    pub async fn open(lake: &Lake, stream: Stream) -> Result<Option<Self>> {
        let tables = &stream.tables;
        let Some(silver) = TableRebuild::open(lake, &tables.silver).await? else { return Ok(None) };
        let rejects = TableRebuild::open(lake, &tables.rejects).await?.with_context(|| {
            format!("{} does not exist; it is made again when the gateway next commits", tables.rejects.name)
        })?;
        let selection = Selection::below(silver.rewrite.positions(&stream.name));
        Ok(Some(Self { lake: lake.clone(), stream, selection, silver, rejects, report: ReplayReport::default() }))
    }

    /// Runs the stream over the bronze of these ingest dates, and uploads the rows that it makes.
    ///
    /// `on_progress` is called after each file of bronze.
    pub async fn build(
        &mut self,
        dates: RangeInclusive<NaiveDate>,
        on_progress: impl Fn(ReplayProgress),
    ) -> Result<()> {
        let bronze_name = self.stream.tables.bronze.name.clone();
        let Some(mut bronze) = TableSnapshot::list(&self.lake, &bronze_name).await? else { return Ok(()) };
        bronze.files.retain(|file| file.date().is_some_and(|date| dates.contains(&date)));
        bronze.files.sort_by_key(|file| file.date());

        let total_bytes = bronze.files.iter().map(|file| file.size_bytes).sum();
        let mut done_bytes = 0;
        for file in &bronze.files {
            for batch in bronze.read(file).await.with_context(|| bronze_name.to_string())? {
                self.replay_batch(&batch?, file.written_at).await?;
            }
            done_bytes += file.size_bytes;
            on_progress(ReplayProgress { done_bytes, total_bytes });
        }

        let written_at = bronze.files.last().map_or(0, |file| file.written_at);
        self.silver.rewrite.flush(written_at).await?;
        self.rejects.rewrite.flush(written_at).await
    }

    /// Replays one batch of a bronze file that was written at `written_at`.
    async fn replay_batch(&mut self, batch: &RecordBatch, written_at: i64) -> Result<()> {
        let events = self.select_events(batch)?;
        if events.num_rows() == 0 {
            return Ok(());
        }
        let output = self.stream.process(&Bronze::from_batch(&events)?)?;
        self.report.counts += output.counts;
        // The output's other rows are dropped: a replay writes no bronze and raises no alerts.
        self.silver.add_rows(&self.lake, &output.rows, written_at).await?;
        self.rejects.add_rows(&self.lake, &output.rows, written_at).await
    }

    /// Adds to the selection the events of a batch that silver has passed, and returns those that were not in it yet.
    fn select_events(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut to_replay = BooleanArray::builder(batch.num_rows());
        for (log, seq) in files::ids(batch)? {
            if self.selection.is_passed(log, seq) {
                let is_first_copy = self.selection.insert(log, seq);
                to_replay.append_value(is_first_copy);
            } else {
                self.report.not_passed += 1;
                to_replay.append_value(false);
            }
        }
        Ok(filter_record_batch(batch, &to_replay.finish())?)
    }
}

/// Silver or rejects, while the replay makes its new rows.
struct TableRebuild {
    name: TableName,
    rewrite: Rewrite,
    /// The events that have got a new row so far, by log.
    new_rows: BTreeMap<String, NewRows>,
}

impl TableRebuild {
    /// Returns `None` if the table does not exist.
    async fn open(lake: &Lake, table: &TableDef) -> Result<Option<Self>> {
        let Some(rewrite) = Rewrite::open(lake, &table.name, &table.schema).await? else { return Ok(None) };
        Ok(Some(Self { name: table.name.clone(), rewrite, new_rows: BTreeMap::new() }))
    }

    /// Takes the rows of the stream's output that belong in this table.
    async fn add_rows(&mut self, lake: &Lake, output: &[Rows], written_at: i64) -> Result<()> {
        for rows in output {
            if rows.table == self.name {
                let kept = self.drop_too_old(&rows.batch, lake.first_kept(&self.name))?;
                self.rewrite.push(&kept, written_at).await?;
            }
        }
        Ok(())
    }

    /// Returns the rows that `lake.keep` allows, so that a replay does not bring back dates that upkeep has dropped.
    ///
    /// Each row is entered in `new_rows`, as added or as too old. `first_kept` is `None` if the table keeps all dates.
    fn drop_too_old(&mut self, batch: &RecordBatch, first_kept: Option<NaiveDate>) -> Result<RecordBatch> {
        let first_kept = first_kept.map(Date32Type::from_naive_date);
        // Silver is partitioned by event date, and rejects by ingest date.
        let dates = batch.column_by_name(EVENT_DATE).or_else(|| batch.column_by_name(INGEST_DATE));
        let dates = dates.context("it has no date")?.as_primitive::<Date32Type>();
        let receipts = batch.column_by_name(RECEIVED_AT).context("it has no times of receipt")?;
        let receipts = receipts.as_primitive::<TimestampMicrosecondType>();

        let mut kept = BooleanArray::builder(batch.num_rows());
        for (row, (log, seq)) in files::ids(batch)?.enumerate() {
            let date = dates.value(row);
            // A date from a clock that was not set says nothing about the row's age.
            let is_undated = is_unset_date(date) && is_unset_receipt(receipts.value(row), log);
            let is_kept = is_undated || first_kept.is_none_or(|first_kept| date >= first_kept);
            let new_rows = value_for_log(&mut self.new_rows, log);
            if is_kept {
                new_rows.added.insert(seq);
            } else {
                new_rows.too_old.insert(seq);
            }
            kept.append_value(is_kept);
        }
        Ok(filter_record_batch(batch, &kept.finish())?)
    }
}
