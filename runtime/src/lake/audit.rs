//! Proves from the lake alone that every event of a stream is accounted for once.
//!
//! Silver is read first. It is committed after bronze and rejects, so they then hold all that it has
//! passed, however busy the writers are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use anyhow::{Context, Result};
use roaring::RoaringTreemap as Seqs;
use serde::Serialize;

use super::log::{Head, Log};
use super::rewrite::entry;
use super::txn::Ledger;
use super::{Lake, files, txn};
use crate::model::external_log::is_external;
use crate::model::table::TableName;
use crate::support::describe;

const RANGES_NAMED: usize = 20;

/// Events that `keep` has dropped from a table still count.
#[derive(Default, Serialize)]
pub struct Audit {
    pub accepted: u64,
    pub written: u64,
    pub filtered: u64,
    pub rejected: u64,
    /// In bronze, and not yet passed by silver.
    pub pending: u64,
    pub problems: Vec<Problem>,
}

#[derive(Serialize)]
pub struct Problem {
    pub table: TableName,
    pub log: Option<String>,
    /// The first few ranges of `_seq`, each as its first and last.
    pub seqs: Vec<[u64; 2]>,
    pub what: String,
}

#[derive(Default)]
struct Held {
    seqs: Seqs,
    repeated: Seqs,
}

struct Table<'a> {
    name: TableName,
    stream: &'a str,
    /// `None` if it does not exist.
    head: Option<Head>,
    logs: BTreeMap<String, Held>,
}

fn ranges(seqs: &Seqs) -> Vec<[u64; 2]> {
    let (mut ranges, mut seqs) = (Vec::new(), seqs.iter().peekable());
    while ranges.len() < RANGES_NAMED
        && let Some(first) = seqs.next()
    {
        let mut last = first;
        while seqs.next_if_eq(&(last + 1)).is_some() {
            last += 1;
        }
        ranges.push([first, last]);
    }
    ranges
}

fn all(range: impl RangeBounds<u64>) -> Seqs {
    let mut seqs = Seqs::new();
    seqs.insert_range(range);
    seqs
}

fn within(seqs: &Seqs, from: u64, below: u64) -> Seqs {
    let mut seqs = seqs.clone();
    seqs.remove_range(below..);
    seqs.remove_range(..from);
    seqs
}

impl<'a> Table<'a> {
    async fn read(lake: &Lake, name: TableName, stream: &'a str, problems: &mut Vec<Problem>) -> Result<Self> {
        let log = Log::with_files(lake, &name)?;
        let head = log.head().await.with_context(|| format!("cannot read {name}"))?;
        let mut logs = BTreeMap::<String, Held>::new();
        for file in head.iter().flat_map(|head| head.files.live.values()) {
            let see = |log: &str, seq| {
                let held = entry(&mut logs, log);
                if !held.seqs.insert(seq) {
                    held.repeated.insert(seq);
                }
            };
            let what = match file.fetch(&log).await?.map(|bytes| files::each_id(bytes, see)) {
                Some(Ok(())) => continue,
                Some(Err(error)) => format!("the file {} is damaged ({})", file.path(), describe(&error)),
                None => format!("the file {} is missing", file.path()),
            };
            let seqs = file.extent.iter().map(|it| [*it.seqs.start(), *it.seqs.end()]).collect();
            problems.push(Problem { table: name.clone(), log: file.extent.clone().map(|it| it.log), seqs, what });
        }
        Ok(Self { name, stream, head, logs })
    }

    fn position(&self, log: &str) -> u64 {
        Ledger::new(self.head.as_ref()).get(&txn::app_id(log, self.stream)).unwrap_or(0) as u64
    }

    fn note(&self, log: &str, name: &str) -> i64 {
        Ledger::new(self.head.as_ref()).note(log, self.stream, name)
    }
}

impl Audit {
    pub async fn of(lake: &Lake, stream: &str) -> Result<Self> {
        let ([bronze, silver, rejects, _], mut audit) = (TableName::of_stream(stream), Self::default());
        let mut silver = Table::read(lake, silver, stream, &mut audit.problems).await?;
        let mut rejects = Table::read(lake, rejects, stream, &mut audit.problems).await?;
        let mut bronze = Table::read(lake, bronze, stream, &mut audit.problems).await?;
        // Bronze's first commit comes a moment before silver's.
        if silver.head.is_none() && bronze.head.as_ref().is_some_and(|head| head.version > 0) {
            audit.problems.push(Problem {
                table: silver.name.clone(),
                log: None,
                seqs: Vec::new(),
                what: "the table is missing".into(),
            });
        }
        let logs = [&bronze, &silver, &rejects].into_iter().flat_map(|table| {
            table.logs.keys().cloned().chain(
                table.head.iter().flat_map(|head| txn::logs(&head.positions, stream)).map(|(log, _)| log.to_owned()),
            )
        });
        for log in logs.collect::<BTreeSet<String>>() {
            let held =
                [&mut bronze, &mut silver, &mut rejects].map(|table| table.logs.remove(&log).unwrap_or_default());
            audit.check(&log, [&bronze, &silver, &rejects], &held);
        }
        Ok(audit)
    }

    fn check(&mut self, log: &str, tables: [&Table<'_>; 3], held: &[Held; 3]) {
        let ([bronze, silver, rejects], [in_bronze, in_silver, in_rejects]) =
            (tables, held.each_ref().map(|it| &it.seqs));
        let mut report = |table: &Table<'_>, seqs: &Seqs, what: String| {
            self.problems.push(Problem { table: table.name.clone(), log: Some(log.into()), seqs: ranges(seqs), what });
        };
        let mut expect_none = |table: &Table<'_>, seqs: &Seqs, what: &str| {
            if !seqs.is_empty() {
                report(table, seqs, format!("{} events {what}", seqs.len()));
            }
        };
        for (table, held) in tables.into_iter().zip(held) {
            expect_none(table, &held.repeated, "are in it more than once");
            expect_none(
                table,
                &within(&held.seqs, table.position(log), u64::MAX),
                "are in it that no commit of edgehost brought",
            );
        }
        expect_none(silver, &(in_silver & in_rejects), "are in rejects too");

        let (end, passed) = (bronze.position(log).max(silver.position(log)), silver.position(log));
        let [written, filtered, rejected] = [txn::WRITTEN, txn::FILTERED, txn::REJECTED].map(|it| silver.note(log, it));
        let (expired, first_kept) = (bronze.note(log, txn::EXPIRED), bronze.note(log, txn::EXPIRED_BELOW) as u64);
        // Not every offset of a partition holds a record, so there only the counts tell of a gap.
        let (first, expected, found) = match is_external(log) {
            true => (in_bronze.min().unwrap_or(end), written + filtered + rejected, within(in_bronze, 0, passed).len()),
            false => (0, end as i64, within(in_bronze, 0, end).len()),
        };
        let missing = expected - expired - found as i64;
        if missing > 0 {
            let first = first.min((in_silver | in_rejects).min().unwrap_or(first));
            let gaps = all(first..end) - in_bronze;
            let unexpired = within(&gaps, first_kept, end);
            report(
                bronze,
                if unexpired.is_empty() { &gaps } else { &unexpired },
                format!("{missing} events are missing"),
            );
        }
        let skipped = silver.note(log, txn::SKIPPED);
        if skipped > 0 {
            report(
                bronze,
                &(all(first..end) - in_bronze),
                format!("{skipped} offsets were never brought to this lake"),
            );
        }

        let unplaced = within(in_bronze, 0, passed) - in_silver - in_rejects;
        let mut is_whole = missing <= 0;
        for (table, seqs, count) in [(silver, in_silver, written), (rejects, in_rejects, rejected)] {
            let surplus = within(seqs, 0, passed).len() as i64 + table.note(log, txn::EXPIRED) - count;
            let among = if filtered > 0 { ", among these that it lacks or that were filtered" } else { "" };
            is_whole &= surplus == 0;
            match surplus {
                0 => {}
                ..0 => {
                    let unexpired = within(&unplaced, table.note(log, txn::EXPIRED_BELOW) as u64, passed);
                    report(table, &unexpired, format!("{} events are missing{among}", -surplus));
                }
                1.. => report(table, &Seqs::new(), format!("it has {surplus} more events than its commits brought")),
            }
        }
        let unaccounted = expected.min(passed as i64).min(found as i64 + expired) - written - filtered - rejected;
        if is_whole && filtered < 0 {
            report(silver, &Seqs::new(), format!("{} events are counted twice", -filtered));
        }
        if is_whole && unaccounted > 0 {
            report(silver, &unplaced, format!("{unaccounted} events are neither written, filtered nor rejected"));
        }

        self.accepted += in_bronze.len() + expired as u64;
        self.written += written as u64;
        self.filtered += filtered.max(0) as u64;
        self.rejected += rejected as u64;
        self.pending += within(in_bronze, passed, u64::MAX).len();
    }
}
