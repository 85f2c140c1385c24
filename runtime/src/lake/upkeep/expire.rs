//! `keep`: drops whole dates, and notes how many rows went so that `audit` still adds up.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::{DateTime, NaiveDate};
use tracing::info;

use super::Turn;
use crate::lake::files::{self, File};
use crate::lake::log::Head;
use crate::lake::txn::{self, Ledger};
use crate::lake::{Lake, actions};
use crate::model::table::TableName;
use crate::model::{MICROS_PER_DAY, now_micros};
use crate::support::health::Health;

const FILES_PER_COMMIT: usize = 2000;
const DISTRUST: Duration = Duration::from_secs(86_400);

/// Notices when the wall clock leaps ahead, which would make every date look old.
pub struct Clock {
    last: (Instant, i64),
    leapt: Option<Instant>,
}

impl Default for Clock {
    fn default() -> Self {
        Self { last: (Instant::now(), now_micros()), leapt: None }
    }
}

impl Clock {
    pub fn is_steady(&mut self, health: &Health) -> bool {
        let (then, wall) = std::mem::replace(&mut self.last, (Instant::now(), now_micros()));
        if self.last.1 - wall - then.elapsed().as_micros() as i64 > MICROS_PER_DAY {
            health.fault("clock_leaps", "the clock has leapt ahead by over a day, so `keep` drops nothing for a day");
            self.leapt = Some(Instant::now());
        }
        self.leapt.is_none_or(|leapt| leapt.elapsed() >= DISTRUST)
    }
}

fn first_kept(keep: Duration, now_millis: i64) -> Option<NaiveDate> {
    DateTime::from_timestamp_millis(now_millis.saturating_sub(keep.as_millis().try_into().ok()?))
        .map(|it| it.date_naive())
}

impl Lake {
    /// The first date that `keep` leaves in a table, by this machine's clock.
    pub fn first_kept(&self, table: &TableName) -> Option<NaiveDate> {
        first_kept(self.upkeep.keep.of(table)?, actions::epoch_millis(&self.clock))
    }
}

/// By log: how many rows, and the highest `_seq`.
type Contents = HashMap<String, (u64, u64)>;

impl Turn<'_> {
    async fn contents(&self, file: &File) -> Result<Contents> {
        let mut contents = Contents::new();
        if let Some(extent) = &file.extent {
            contents.insert(extent.log.clone(), (extent.rows, *extent.seqs.end()));
        } else if let Some(bytes) = file.fetch(&self.log).await? {
            files::each_id(bytes, |log, seq| match contents.get_mut(log) {
                Some((rows, last)) => (*rows, *last) = (*rows + 1, seq.max(*last)),
                None => _ = contents.insert(log.to_owned(), (1, seq)),
            })?;
        }
        Ok(contents)
    }

    pub(super) async fn expire(&mut self, keep: Duration) -> Result<()> {
        let clock = &self.log.lake.clock.clone();
        let is_old = |file: &File, now| {
            !file.is_undated() && file.date().zip(first_kept(keep, now)).is_some_and(|(date, first)| date < first)
        };
        let mut old: Vec<File> =
            self.head.files.live.values().filter(|it| is_old(it, actions::epoch_millis(clock))).cloned().collect();
        if !old.is_empty() {
            let now = self.log.lake.now_millis().await?;
            old.retain(|file| is_old(file, now));
        }
        let (table, gateway) = (self.log.name.clone(), self.gateway);
        for files in old.chunks(FILES_PER_COMMIT) {
            let mut counted = Vec::new();
            for file in files {
                let contents = if table.stream().is_some() { self.contents(file).await? } else { Contents::new() };
                counted.push((file, contents));
            }
            let draft = |head: &Head| {
                let (mut ledger, mut all) = (Ledger::new(Some(head)), Vec::new());
                for (file, contents) in counted.iter().filter(|(file, _)| head.files.live.contains_key(&file.url)) {
                    all.push(actions::remove(file, true, clock));
                    for (log, (rows, last)) in contents {
                        let note = |name| txn::note_id(log, table.stream().unwrap_or_default(), name);
                        ledger.add(note(txn::EXPIRED), *rows as i64);
                        ledger.raise(note(txn::EXPIRED_BELOW), *last as i64 + 1);
                    }
                }
                let info = actions::commit_info("DELETE", gateway, &BTreeMap::new(), clock);
                Ok((!all.is_empty()).then_some([vec![info], all, ledger.actions(clock)].concat()))
            };
            if self.commit(draft).await? {
                self.health.count("expired_files", files.len() as u64);
                info!("dropped {} files of {table} that are older than `keep`", files.len());
            }
        }
        Ok(())
    }
}
