//! Applies `keep`: drops whole dates, and notes how many rows went, so that `audit` still adds up.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::{DateTime, NaiveDate};
use serde_json::Value;
use tracing::info;

use super::TablePass;
use crate::lake::files::{self, File};
use crate::lake::log::Head;
use crate::lake::txn::{self, TxnDraft};
use crate::lake::{Lake, actions};
use crate::model::MICROS_PER_DAY;
use crate::model::table::TableName;
use crate::support::clock::Clock;
use crate::support::health::Health;

const FILES_PER_COMMIT: usize = 2000;
/// For how long nothing is dropped after the wall clock has leapt ahead.
const PAUSE_AFTER_LEAP: Duration = Duration::from_secs(86_400);

/// Notices when the wall clock leaps ahead, which would make every date look old.
pub struct LeapDetector {
    clock: Clock,
    /// When the clocks were last compared, by the monotonic clock and by the wall clock.
    checked_at: Instant,
    checked_at_micros: i64,
    leapt_at: Option<Instant>,
}

impl LeapDetector {
    pub fn new(clock: &Clock) -> Self {
        Self {
            clock: clock.clone(),
            checked_at: clock.instant(),
            checked_at_micros: clock.now_micros(),
            leapt_at: None,
        }
    }

    /// Whether the wall clock has not leapt ahead lately. A leap since the last call is reported to `health`.
    pub fn is_clock_trusted(&mut self, health: &Health) -> bool {
        let now = self.clock.instant();
        let now_micros = self.clock.now_micros();
        let elapsed_micros = now.saturating_duration_since(self.checked_at).as_micros() as i64;
        let leap_micros = now_micros - self.checked_at_micros - elapsed_micros;
        self.checked_at = now;
        self.checked_at_micros = now_micros;
        if leap_micros > MICROS_PER_DAY {
            health.fault("clock_leaps", "the clock has leapt ahead by over a day, so `keep` drops nothing for a day");
            self.leapt_at = Some(now);
        }
        self.leapt_at.is_none_or(|leapt_at| self.clock.since(leapt_at) >= PAUSE_AFTER_LEAP)
    }
}

/// Returns `None` if `keep` reaches back further than any date.
fn first_kept_date(keep: Duration, now_millis: i64) -> Option<NaiveDate> {
    let keep_millis = i64::try_from(keep.as_millis()).ok()?;
    let horizon = DateTime::from_timestamp_millis(now_millis.saturating_sub(keep_millis))?;
    Some(horizon.date_naive())
}

fn is_expired(file: &File, keep: Duration, now_millis: i64) -> bool {
    match (file.date(), first_kept_date(keep, now_millis)) {
        (Some(date), Some(first_kept)) => date < first_kept && !file.is_undated(),
        _ => false,
    }
}

impl Lake {
    /// The first date that `keep` leaves in a table, by this machine's clock. It is `None` if every date is kept.
    pub fn first_kept(&self, table: &TableName) -> Option<NaiveDate> {
        first_kept_date(self.upkeep.keep.of(table)?, actions::epoch_millis(&self.clock))
    }
}

/// The rows of one log in a file.
struct LogRows {
    rows: u64,
    highest_seq: u64,
}

struct ExpiredFile<'a> {
    file: &'a File,
    /// This is empty in gold and alerts, which `audit` does not count.
    rows_by_log: HashMap<String, LogRows>,
}

impl TablePass<'_> {
    /// Drops the files whose date is older than `keep`.
    pub(super) async fn expire(&mut self, keep: Duration) -> Result<()> {
        let table = self.log.name.clone();
        let clock = self.clock;
        for files in self.find_expired(keep).await?.chunks(FILES_PER_COMMIT) {
            let mut expired = Vec::new();
            for file in files {
                let rows_by_log = if table.stream().is_some() { self.count_rows(file).await? } else { HashMap::new() };
                expired.push(ExpiredFile { file, rows_by_log });
            }
            let stream = table.stream().unwrap_or_default();
            if self.commit("DELETE", |head| Ok(expiry_actions(head, &expired, stream, clock))).await? {
                self.health.count("expired_files", files.len() as u64);
                info!("dropped {} files of {table} that are older than `keep`", files.len());
            }
        }
        Ok(())
    }

    /// The files that have expired both by this machine's clock and by the store's.
    async fn find_expired(&self, keep: Duration) -> Result<Vec<File>> {
        let local_millis = actions::epoch_millis(self.clock);
        let live = self.head.files.live.values();
        let mut expired: Vec<File> = live.filter(|file| is_expired(file, keep, local_millis)).cloned().collect();
        if !expired.is_empty() {
            let store_millis = self.log.lake.now_millis().await?;
            expired.retain(|file| is_expired(file, keep, store_millis));
        }
        Ok(expired)
    }

    /// Counts a file's rows by log. The file is downloaded only if its statistics do not tell.
    async fn count_rows(&self, file: &File) -> Result<HashMap<String, LogRows>> {
        let mut by_log = HashMap::new();
        if let Some(extent) = &file.extent {
            by_log.insert(extent.log.clone(), LogRows { rows: extent.rows, highest_seq: *extent.seqs.end() });
        } else if let Some(bytes) = file.fetch(&self.log).await? {
            files::each_id(bytes, |log, seq| {
                if let Some(counted) = by_log.get_mut(log) {
                    counted.rows += 1;
                    counted.highest_seq = counted.highest_seq.max(seq);
                } else {
                    by_log.insert(log.to_owned(), LogRows { rows: 1, highest_seq: seq });
                }
            })?;
        }
        Ok(by_log)
    }
}

/// The actions that remove those of the files that `head` still has, and that count their rows as expired.
fn expiry_actions(head: &Head, expired: &[ExpiredFile<'_>], stream: &str, clock: &Clock) -> Vec<Value> {
    let mut txn_draft = TxnDraft::new(Some(head));
    let mut actions = Vec::new();
    for ExpiredFile { file, rows_by_log } in expired {
        if !head.files.live.contains_key(&file.url) {
            continue;
        }
        actions.push(actions::remove(file, true, clock));
        for (log, counted) in rows_by_log {
            txn_draft.add(txn::note_id(log, stream, txn::EXPIRED), counted.rows as i64);
            txn_draft.raise(txn::note_id(log, stream, txn::EXPIRED_BELOW), counted.highest_seq as i64 + 1);
        }
    }
    actions.extend(txn_draft.actions(clock));
    actions
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::table::INGEST_DATE;
    use crate::support::clock::{EARLIEST_SET_TIME, ManualClock};

    const DAY: Duration = Duration::from_secs(86_400);

    fn file(date: &str) -> File {
        File {
            url: date.to_owned(),
            partition: [(INGEST_DATE.to_owned(), date.to_owned())].into(),
            size_bytes: 1,
            written_at: 0,
            extent: None,
            has_unset_receipts: false,
        }
    }

    #[test]
    fn a_date_expires_once_all_of_it_is_older_than_keep() {
        let now_millis = DateTime::parse_from_rfc3339("2026-05-10T12:00:00Z").unwrap().timestamp_millis();
        assert!(is_expired(&file("2026-05-07"), 2 * DAY, now_millis));
        assert!(!is_expired(&file("2026-05-08"), 2 * DAY, now_millis));
        assert!(!is_expired(&file("2026-05-07"), Duration::MAX, now_millis));
        assert!(!is_expired(&file("no date"), DAY, now_millis));
        assert!(!is_expired(&File { has_unset_receipts: true, ..file("1970-01-01") }, DAY, now_millis));
    }

    #[test]
    fn the_clock_is_not_trusted_for_a_day_after_it_leaps_ahead() {
        let time = ManualClock::new(EARLIEST_SET_TIME);
        let health = Health::new("upkeep", &time.clock());
        let mut detector = LeapDetector::new(&time.clock());
        time.advance(3 * DAY);
        assert!(detector.is_clock_trusted(&health));

        time.set_wall_clock(EARLIEST_SET_TIME + 5 * MICROS_PER_DAY);
        assert!(!detector.is_clock_trusted(&health));
        time.advance(DAY / 2);
        assert!(!detector.is_clock_trusted(&health));
        time.advance(DAY / 2);
        assert!(detector.is_clock_trusted(&health));
        assert_eq!(health.report().counts["clock_leaps"], 1);
    }

    #[test]
    fn rows_that_another_writer_has_dropped_are_not_counted_again() {
        let clock = ManualClock::new(0).clock();
        let files = [file("2026-05-01"), file("2026-05-02")];
        let expired = files.each_ref().map(|file| ExpiredFile {
            file,
            rows_by_log: [("log".to_owned(), LogRows { rows: 3, highest_seq: 9 })].into(),
        });
        let mut head = Head::default();
        assert!(expiry_actions(&head, &expired, "s", &clock).is_empty());

        head.files.live.insert(files[1].url.clone(), files[1].clone());
        head.txns.insert("edgehost/log/s/expired".into(), 4);
        let expected = [
            actions::remove(&files[1], true, &clock),
            actions::txn("edgehost/log/s/expired", 7, &clock),
            actions::txn("edgehost/log/s/expired-below", 10, &clock),
        ];
        assert_eq!(expiry_actions(&head, &expired, "s", &clock), expected);
    }
}
