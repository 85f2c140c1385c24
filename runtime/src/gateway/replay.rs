//! Rebuilds a stream's silver and rejects from bronze.
//!
//! It takes only events that silver has passed, so rows that still wait in an outbox are never made
//! twice, and it is one more writer of the lake to a gateway that runs. Nothing is changed before the
//! two commits at its end, and running it again gives the same tables.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Date32Type;
use chrono::NaiveDate;

use crate::lake::read::Contents;
use crate::lake::rewrite::{Rewrite, Selection, Tally};
use crate::lake::txn::{self, Ledger};
use crate::lake::{Lake, actions, files};
use crate::model::Counts;
use crate::model::bronze::Bronze;
use crate::model::table::{EVENT_DATE, INGEST_DATE};
use crate::outbox::Rows;
use crate::pipeline::Stream;

pub struct Replay {
    lake: Lake,
    stream: Stream,
    silver: Rewrite,
    rejects: Rewrite,
    /// Silver's position in each log, when the replay began.
    passed: BTreeMap<String, u64>,
    selection: Selection,
    pub outcome: Outcome,
}

#[derive(Default)]
pub struct Outcome {
    pub counts: Counts,
    /// Events in bronze that silver had not passed.
    pub not_passed: u64,
}

/// Rows of dates that `keep` has dropped are not brought back.
fn kept(lake: &Lake, rows: &Rows) -> Result<RecordBatch> {
    let dates = [EVENT_DATE, INGEST_DATE].into_iter().find_map(|name| rows.batch.column_by_name(name));
    let Some((first, dates)) = lake.first_kept(&rows.table).zip(dates) else { return Ok(rows.batch.clone()) };
    let is_kept =
        BooleanArray::from_unary(dates.as_primitive::<Date32Type>(), |day| day >= Date32Type::from_naive_date(first));
    Ok(filter_record_batch(&rows.batch, &is_kept)?)
}

impl Replay {
    /// `None` if the stream has no silver yet.
    pub async fn open(lake: &Lake, stream: Stream) -> Result<Option<Self>> {
        let [_, (silver, silver_schema), (rejects, rejects_schema), _] = &stream.tables;
        let Some(silver) = Rewrite::open(lake, silver, silver_schema).await? else { return Ok(None) };
        let rejects = Rewrite::open(lake, rejects, rejects_schema)
            .await?
            .with_context(|| format!("{rejects} does not exist; it is made again when the gateway next commits"))?;
        let (passed, lake) = (silver.positions(&stream.name), lake.clone());
        Ok(Some(Self {
            lake,
            stream,
            silver,
            rejects,
            passed,
            selection: Selection::new(),
            outcome: Outcome::default(),
        }))
    }

    /// The events of a batch that are to be replayed and have not been, which a repeat in bronze has.
    fn select(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let is_new = files::ids(batch)?.map(|(log, seq)| {
            let is_passed = self.passed.get(log).is_some_and(|position| seq < *position);
            self.outcome.not_passed += u64::from(!is_passed);
            if is_passed && !self.selection.contains_key(log) {
                self.selection.insert(log.to_owned(), Default::default());
            }
            Some(is_passed && self.selection.get_mut(log).is_some_and(|seqs| seqs.insert(seq)))
        });
        Ok(filter_record_batch(batch, &is_new.collect())?)
    }

    /// Runs the stream over these ingest dates, and uploads what it makes. `progress` is told the bytes
    /// of bronze that are done, and those in all.
    pub async fn build(&mut self, dates: RangeInclusive<NaiveDate>, progress: impl Fn(u64, u64)) -> Result<()> {
        let table = self.stream.tables[0].0.clone();
        let Some(mut bronze) = Contents::list(&self.lake, &table).await? else { return Ok(()) };
        bronze.files.retain(|file| file.date().is_some_and(|date| dates.contains(&date)));
        bronze.files.sort_by_key(|file| file.date());
        let (mut done_bytes, all_bytes) = (0, bronze.files.iter().map(|file| file.size_bytes).sum());
        for file in &bronze.files {
            for batch in bronze.read(file).await.with_context(|| table.to_string())? {
                let events = self.select(&batch?)?;
                if events.num_rows() == 0 {
                    continue;
                }
                let made = self.stream.process(&Bronze::from_batch(&events)?)?;
                self.outcome.counts += made.counts;
                for (rewrite, (table, _)) in
                    [&mut self.silver, &mut self.rejects].into_iter().zip(&self.stream.tables[1..])
                {
                    for rows in made.rows.iter().filter(|rows| rows.table == *table) {
                        rewrite.push(&kept(&self.lake, rows)?, file.written_at).await?;
                    }
                }
            }
            done_bytes += file.size_bytes;
            progress(done_bytes, all_bytes);
        }
        let written_at = bronze.files.last().map_or(0, |file| file.written_at);
        self.silver.flush(written_at).await?;
        self.rejects.flush(written_at).await
    }

    pub async fn commit(self, gateway: &str) -> Result<Outcome> {
        let Self { stream, silver, mut rejects, passed, selection, outcome, .. } = self;
        if selection.is_empty() && !silver.is_migration {
            return Ok(outcome);
        }
        let of = |tally: &Tally, log: &str| tally.get(log).copied().unwrap_or(0);
        // Counted in rejects itself, which a replay that was killed between its commits has left behind.
        let [_, rejects_left] = rejects.plan(&selection, &passed).await?;
        let changes = selection.iter().map(|(log, seqs)| {
            let [written, filtered, rejected] =
                [txn::WRITTEN, txn::FILTERED, txn::REJECTED].map(|it| silver.note(log, it));
            let now_rejected = of(&rejects_left, log) + of(&rejects.new_rows, log) + rejects.note(log, txn::EXPIRED);
            // Where all of a log is replayed, its counts start afresh, which heals them too.
            let uncounted = seqs.len() as i64 - (written + filtered + rejected);
            let before = (uncounted >= 0).then(|| written - silver.note(log, txn::EXPIRED));
            (log, of(&silver.new_rows, log), before, now_rejected - rejected, uncounted.max(0))
        });
        let changes: Vec<_> = changes.collect();
        let recount = |replaced: &Tally, ledger: &mut Ledger<'_>| {
            for (log, new_rows, before, rejected, uncounted) in &changes {
                let written = new_rows - before.unwrap_or_else(|| of(replaced, log));
                for (name, change) in [
                    (txn::WRITTEN, written),
                    (txn::REJECTED, *rejected),
                    (txn::FILTERED, uncounted - written - rejected),
                ] {
                    ledger.add(txn::note_id(log, &stream.name, name), change);
                }
            }
        };
        let catch_up = |_: &Tally, ledger: &mut Ledger<'_>| {
            selection.keys().for_each(|log| ledger.raise(txn::app_id(log, &stream.name), passed[log] as i64));
        };
        let builds = stream.builds();
        let info =
            actions::commit_info("REPLAY", gateway, &builds.iter().map(|(step, build)| (step, vec![build])).collect());
        let [_, (silver_name, _), (rejects_name, _), _] = &stream.tables;
        silver.commit((&selection, &passed), info.clone(), recount).await.with_context(|| silver_name.to_string())?;
        rejects
            .commit((&selection, &passed), info, catch_up)
            .await
            .with_context(|| format!("silver is rebuilt, but not {rejects_name}; run this again"))?;
        Ok(outcome)
    }
}
