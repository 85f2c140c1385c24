//! Finds the rows that make a plugin fail, and sets aside a plugin that keeps failing.
//!
//! A failed range is cut into pieces and tried again, in order, down to single rows. Only a row that
//! fails by itself, with the full time limit, is at fault.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Plugin;
use super::sandbox::RESULT_BYTES;
use crate::config::ByteSize;
use crate::support::health::Health;

const PIECES: usize = 8;
/// A piece gets this fraction of the time limit: running out only cuts it further.
const PROBE_DIVISOR: u32 = 20;
/// A plugin is set aside after this many rows at fault in a row,
const STREAK_ROWS: u32 = 1000;
/// or when such a streak has cost this many time limits,
const STREAK_LIMITS: u32 = 4;
/// or when its recent failures have cost this many. A quarter of the time that passes is forgiven.
const WASTE_LIMITS: u32 = 10;
/// So is a plugin that fails on no row, but holds up the other streams for this many with one batch.
const BATCH_LIMITS: u32 = 20;
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Rows of a batch, and the plugin's answer for them or why they are rejected.
pub type Piece<T> = (Range<usize>, Result<T, String>);

pub struct Guard {
    health: Health,
    time_limit: Duration,
    /// The most rows to send in one call. It shrinks for a plugin that is merely slow.
    call_rows: usize,
    streak_rows: u32,
    streak_time: Duration,
    wasted: Duration,
    last_failure: Instant,
    /// Until when, and why. It stays set until a call succeeds.
    set_aside: Option<(Instant, String)>,
    pause: Duration,
}

impl Guard {
    pub fn new(plugin: &Plugin) -> Self {
        let guard = Self {
            health: plugin.health.clone(),
            time_limit: plugin.limits.time.0,
            call_rows: usize::MAX,
            streak_rows: 0,
            streak_time: Duration::ZERO,
            wasted: Duration::ZERO,
            last_failure: Instant::now(),
            set_aside: None,
            pause: FIRST_PAUSE,
        };
        guard.health.up("");
        guard
    }

    /// Covers `0..rows` with pieces. `call` gets rows and a time limit, and returns an answer and its
    /// size in bytes. When it fails, it must leave the plugin as if it had not been called.
    pub fn run<T>(
        &mut self,
        rows: usize,
        mut call: impl FnMut(Range<usize>, Duration) -> Result<(T, usize), String>,
    ) -> Vec<Piece<T>> {
        let started = Instant::now();
        let mut to_do: Vec<_> = cut(0..rows, self.call_rows).map(|range| (range, self.time_limit)).collect();
        let (mut pieces, mut result_bytes, mut was_cut): (Vec<Piece<T>>, _, _) = (Vec::new(), 0, false);
        while let Some((range, limit)) = to_do.pop() {
            if self.set_aside.is_none() && started.elapsed() > self.unit() * BATCH_LIMITS {
                self.set_aside_for(&format!(
                    "one batch took over {:?}; make it faster, or raise limits.time",
                    self.unit() * BATCH_LIMITS
                ));
            }
            if let Some(reason) = self.refusal(result_bytes) {
                self.health.count("rows_not_tried", (rows - range.start) as u64);
                pieces.push((range.start..rows, Err(reason)));
                break;
            }
            let call_started = Instant::now();
            match call(range.clone(), if range.len() == 1 { self.time_limit } else { limit }) {
                Ok((answer, size_bytes)) => {
                    result_bytes += size_bytes;
                    self.succeeded();
                    pieces.push((range, Ok(answer)));
                }
                Err(why) => {
                    self.waste(call_started.elapsed());
                    if range.len() == 1 {
                        self.row_failed(&why);
                        pieces.push((range, Err(format!("the plugin failed: {why}"))));
                    } else {
                        was_cut = true;
                        to_do.extend(
                            cut(range.clone(), range.len().div_ceil(PIECES))
                                .map(|piece| (piece, self.time_limit / PROBE_DIVISOR)),
                        );
                    }
                }
            }
        }
        if was_cut && pieces.iter().all(|(_, answer)| answer.is_ok()) {
            self.call_rows = (rows.min(self.call_rows) / 2).max(1);
        } else if rows > self.call_rows && started.elapsed() < self.time_limit / 4 {
            // One slow moment must not keep its calls small for good.
            self.call_rows = rows;
        }
        self.health.count("rows", rows as u64);
        self.health.count("nanoseconds", started.elapsed().as_nanos() as u64);
        pieces
    }

    fn refusal(&self, result_bytes: usize) -> Option<String> {
        match &self.set_aside {
            Some((until, why)) if Instant::now() < *until => {
                Some(format!("the plugin is set aside because it keeps failing: {why}"))
            }
            _ if result_bytes > 2 * RESULT_BYTES => {
                Some(format!("the plugin returned more than {} for one batch", ByteSize(2 * RESULT_BYTES as u64)))
            }
            _ => None,
        }
    }

    fn succeeded(&mut self) {
        (self.streak_rows, self.streak_time) = (0, Duration::ZERO);
        if self.set_aside.take().is_some() {
            self.health.up("it works on new rows");
        }
    }

    fn waste(&mut self, time: Duration) {
        let since = self.last_failure.elapsed();
        if since > 2 * LONGEST_PAUSE {
            self.pause = FIRST_PAUSE;
        }
        self.wasted = (self.wasted + time).saturating_sub(since / 4);
        self.streak_time += time;
        self.last_failure = Instant::now();
    }

    fn row_failed(&mut self, why: &str) {
        self.health.fault("failed_rows", format_args!("failed on a row, which goes to rejects: {why}"));
        self.streak_rows = self.streak_rows.saturating_add(1);
        let unit = self.unit();
        if self.streak_rows >= STREAK_ROWS
            || (self.streak_rows >= 3 && self.streak_time >= unit * STREAK_LIMITS)
            || self.wasted >= unit * WASTE_LIMITS
        {
            self.set_aside_for(why);
        }
    }

    /// The time limit, as it counts toward setting the plugin aside.
    fn unit(&self) -> Duration {
        self.time_limit.max(Duration::from_millis(500))
    }

    fn set_aside_for(&mut self, why: &str) {
        self.health.down(format_args!(
            "set aside for {:?} because it keeps failing, and its rows go to rejects: {why}",
            self.pause
        ));
        self.set_aside = Some((Instant::now() + self.pause, why.to_owned()));
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        self.wasted = Duration::ZERO;
    }
}

/// Pieces of at most `size` rows, last first.
fn cut(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(size).rev().map(move |start| start..range.end.min(start.saturating_add(size)))
}
