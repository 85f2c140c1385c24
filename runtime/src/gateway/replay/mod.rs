//! Rebuilds a stream's silver and rejects from bronze.
//!
//! It takes only events that silver has passed, so rows that still wait in an outbox are never made
//! twice, and it is one more writer of the lake to a gateway that runs. Nothing is changed before the
//! two commits at its end, and running it again gives the same tables.

mod recount;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Date32Type, TimestampMicrosecondType};
use chrono::NaiveDate;

use self::recount::{After, Before, Remade, recount};
use crate::lake::read::Contents;
use crate::lake::rewrite::{Census, Rewrite, Selection, entry};
use crate::lake::txn::{self, Ledger};
use crate::lake::{Lake, actions, files};
use crate::model::bronze::Bronze;
use crate::model::table::{EVENT_DATE, INGEST_DATE, RECEIVED_AT};
use crate::model::{Counts, is_unset_date, is_unset_receipt};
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
    /// For silver and for rejects, by log.
    remade: [BTreeMap<String, Remade>; 2],
    outcome: Outcome,
}

#[derive(Default)]
pub struct Outcome {
    pub counts: Counts,
    /// Events in bronze that silver had not passed.
    pub not_passed: u64,
}

/// Rows of dates that `keep` has dropped are not brought back.
fn kept(lake: &Lake, rows: &Rows, remade: &mut BTreeMap<String, Remade>) -> Result<RecordBatch> {
    let first = lake.first_kept(&rows.table).map(Date32Type::from_naive_date);
    let dates = [EVENT_DATE, INGEST_DATE]
        .into_iter()
        .find_map(|name| rows.batch.column_by_name(name))
        .context("it has no date")?;
    let dates = dates.as_primitive::<Date32Type>();
    let receipts = rows.batch.column_by_name(RECEIVED_AT).context("it has no times of receipt")?;
    let receipts = receipts.as_primitive::<TimestampMicrosecondType>();
    let is_kept = files::ids(&rows.batch)?.enumerate().map(|(row, (log, seq))| {
        let date = dates.value(row);
        let is_undated = is_unset_date(date) && is_unset_receipt(receipts.value(row), log);
        let is_kept = is_undated || Some(date) >= first;
        let Remade { added, dropped } = entry(remade, log);
        if is_kept { added } else { dropped }.insert(seq);
        Some(is_kept)
    });
    Ok(filter_record_batch(&rows.batch, &is_kept.collect::<BooleanArray>())?)
}

impl Replay {
    /// `None` if the stream has no silver yet.
    pub async fn open(lake: &Lake, stream: Stream) -> Result<Option<Self>> {
        let (silver, silver_schema) = (&stream.tables.silver.name, &stream.tables.silver.schema);
        let (rejects, rejects_schema) = (&stream.tables.rejects.name, &stream.tables.rejects.schema);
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
            remade: Default::default(),
            outcome: Outcome::default(),
        }))
    }

    /// The events of a batch that are to be replayed and have not been, which a repeat in bronze has.
    fn select(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let is_new = files::ids(batch)?.map(|(log, seq)| {
            let is_passed = self.passed.get(log).is_some_and(|position| seq < *position);
            self.outcome.not_passed += u64::from(!is_passed);
            Some(is_passed && entry(&mut self.selection, log).insert(seq))
        });
        Ok(filter_record_batch(batch, &is_new.collect())?)
    }

    /// Runs the stream over these ingest dates, and uploads what it makes. `progress` is told the bytes
    /// of bronze that are done, and those in all.
    pub async fn build(&mut self, dates: RangeInclusive<NaiveDate>, progress: impl Fn(u64, u64)) -> Result<()> {
        let table = self.stream.tables.bronze.name.clone();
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
                let tables = [&mut self.silver, &mut self.rejects].into_iter().zip(&mut self.remade);
                for ((rewrite, remade), table) in
                    tables.zip([&self.stream.tables.silver.name, &self.stream.tables.rejects.name])
                {
                    for rows in made.rows.iter().filter(|rows| rows.table == *table) {
                        rewrite.push(&kept(&self.lake, rows, remade)?, file.written_at).await?;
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
        let Self { stream, mut silver, mut rejects, passed, selection, remade, outcome, .. } = self;
        if selection.is_empty() && !silver.is_migration {
            return Ok(outcome);
        }
        let (name, replays) = (&*stream.name, silver.replays.unwrap_or(0) + 1);
        // After a replay that was killed between its commits, silver's count is not that of rejects.
        let is_in_step = silver.replays == rejects.replays;
        let counts = selection.keys().map(|log| {
            (log, [txn::WRITTEN, txn::FILTERED, txn::REJECTED].map(|it| silver.ledger().note(log, name, it)))
        });
        let counts: BTreeMap<_, _> = counts.collect();
        let uncounted = |log: &String| selection[log].len() as i64 - counts[log].iter().sum::<i64>();
        let (nothing, none) = (Remade::default(), Default::default());
        let after = |table: usize, log: &String, [own, other]: [&Census; 2], ledger: &Ledger<'_>| {
            let before = Before {
                counted: [Some(counts[log][0]), is_in_step.then_some(counts[log][2])][table],
                expired: ledger.note(log, name, txn::EXPIRED),
                expired_below: ledger.note(log, name, txn::EXPIRED_BELOW) as u64,
                left: own.left.get(log).copied().unwrap_or(0),
                own: own.replaced.get(log).unwrap_or(&none),
                other: other.replaced.get(log).unwrap_or(&none),
            };
            recount(&before, remade[table].get(log).unwrap_or(&nothing), uncounted(log) >= 0)
        };
        let note_expired = |table: usize, log: &String, after: &After, ledger: &mut Ledger<'_>| {
            let change = after.expired - ledger.note(log, name, txn::EXPIRED);
            if change != 0 {
                ledger.add(txn::note_id(log, name, txn::EXPIRED), change);
                let last = remade[table].get(log).and_then(|it| it.dropped.max());
                last.into_iter()
                    .for_each(|last| ledger.raise(txn::note_id(log, name, txn::EXPIRED_BELOW), last as i64 + 1));
            }
        };

        let (in_silver, in_rejects) =
            (silver.plan(&selection, &passed).await?, rejects.plan(&selection, &passed).await?);
        let for_silver = |census: &Census, ledger: &mut Ledger<'_>| {
            for (log, [written, _, rejected]) in &counts {
                let now = after(0, log, [census, &in_rejects], ledger);
                let rejected = after(1, log, [&in_rejects, census], &rejects.ledger()).counted - rejected;
                let (written, filtered) =
                    (now.counted - written, uncounted(log).max(0) - (now.counted - written) - rejected);
                for (note, change) in [(txn::WRITTEN, written), (txn::FILTERED, filtered), (txn::REJECTED, rejected)] {
                    ledger.add(txn::note_id(log, name, note), change);
                }
                note_expired(0, log, &now, ledger);
            }
            ledger.raise(txn::REPLAYS.into(), replays);
        };
        let for_rejects = |census: &Census, ledger: &mut Ledger<'_>| {
            for log in selection.keys() {
                note_expired(1, log, &after(1, log, [census, &in_silver], ledger), ledger);
                ledger.raise(txn::app_id(log, name), passed[log] as i64);
            }
            ledger.raise(txn::REPLAYS.into(), replays);
        };
        let builds = stream.builds();
        let info = actions::commit_info(
            "REPLAY",
            gateway,
            &builds.iter().map(|(step, build)| (step, vec![build])).collect(),
            &self.lake.clock,
        );
        let (silver_name, rejects_name) = (&stream.tables.silver.name, &stream.tables.rejects.name);
        silver
            .commit((&selection, &passed), info.clone(), for_silver)
            .await
            .with_context(|| silver_name.to_string())?;
        let unfinished = || format!("silver is rebuilt, but not {rejects_name}; run this again");
        rejects.commit((&selection, &passed), info, for_rejects).await.with_context(unfinished)?;
        Ok(outcome)
    }
}
