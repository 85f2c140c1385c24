//! Finds the rows that make a plugin fail, and sets aside a plugin that keeps failing.
//!
//! A failed range of rows is cut into pieces, which are tried in order, down to single rows. Only a row that
//! fails by itself, with the full time limit, is at fault.
//!
//! While a plugin is set aside it is not called, and its rows are rejected. The budgets after which that happens are
//! counted in units of the plugin's time limit: see [`Guard::budget_unit`].

#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::limits::MAX_RESULT_BYTES;
use crate::config::ByteSize;
use crate::support::clock::Clock;
use crate::support::health::Health;

/// A range that fails is cut into at most this many pieces.
const PIECES_PER_CUT: usize = 8;
/// A piece of several rows gets the time limit divided by this. If it runs out of time, it is only cut further.
const PROBE_TIME_DIVISOR: u32 = 20;
/// Once the answers for one batch add up to more than this, the rest of its rows are rejected.
const MAX_BATCH_RESULT_BYTES: usize = 2 * MAX_RESULT_BYTES;

/// A plugin is set aside when this many rows are at fault with no successful call between them, which is a streak.
const MAX_STREAK_ROWS: u32 = 1000;
/// A plugin is set aside when a streak of at least [`MIN_SLOW_STREAK_ROWS`] has cost this many budget units.
const STREAK_BUDGET_UNITS: u32 = 4;
const MIN_SLOW_STREAK_ROWS: u32 = 3;
/// A plugin is set aside when its recent failures have cost this many budget units, in a streak or not.
const WASTE_BUDGET_UNITS: u32 = 10;
/// A plugin is set aside when one batch holds up the other streams for this many budget units, even if no row fails.
const BATCH_BUDGET_UNITS: u32 = 20;
const MIN_BUDGET_UNIT: Duration = Duration::from_millis(500);

/// How long a plugin is set aside at first. The pause doubles each time, up to [`MAX_PAUSE`].
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const MAX_PAUSE: Duration = Duration::from_secs(300);

/// What a successful call returned, and how much memory that takes.
pub struct Answer<T> {
    pub value: T,
    pub size_bytes: usize,
}

/// Some consecutive rows of a batch, with the plugin's answer for them or the reason why they are rejected.
pub struct Piece<T> {
    pub rows: Range<usize>,
    pub result: Result<T, String>,
}

/// A call that is still to be made.
struct PendingCall {
    rows: Range<usize>,
    time_limit: Duration,
}

struct SetAside {
    until: Instant,
    reason: String,
}

pub struct Guard {
    health: Health,
    clock: Clock,
    time_limit: Duration,
    /// The most rows to send in one call. It shrinks for a plugin that is merely slow.
    max_rows_per_call: usize,
    /// The rows at fault since the last successful call.
    streak_rows: u32,
    /// The time spent in failed calls since the last successful call.
    streak_time: Duration,
    /// The time spent in failed calls, less a quarter of the time that has passed meanwhile.
    wasted_time: Duration,
    last_failure: Instant,
    /// This stays set after the pause has ended, until a call succeeds.
    set_aside: Option<SetAside>,
    next_pause: Duration,
}

impl Guard {
    /// Reports the plugin as up. `time_limit` is what one call may take.
    pub fn new(health: Health, time_limit: Duration, clock: Clock) -> Self {
        health.up("");
        Self {
            health,
            time_limit,
            max_rows_per_call: usize::MAX,
            streak_rows: 0,
            streak_time: Duration::ZERO,
            wasted_time: Duration::ZERO,
            last_failure: clock.instant(),
            set_aside: None,
            next_pause: FIRST_PAUSE,
            clock,
        }
    }

    /// Runs the plugin on a batch, and returns pieces that cover the rows `0..row_count` in order.
    ///
    /// `call` gets a range of rows and a time limit. When it fails, it must leave the plugin as if it had not been
    /// called.
    pub fn run<T, E: Display>(
        &mut self,
        row_count: usize,
        mut call: impl FnMut(Range<usize>, Duration) -> Result<Answer<T>, E>,
    ) -> Vec<Piece<T>> {
        let batch_started = self.clock.instant();
        let mut pending = Vec::new();
        push_calls(&mut pending, 0..row_count, self.max_rows_per_call, self.time_limit);
        let mut pieces = Vec::new();
        let mut result_bytes = 0;
        let mut was_cut = false;

        while let Some(PendingCall { rows, time_limit }) = pending.pop() {
            self.check_batch_budget(batch_started);
            if let Some(reason) = self.reason_not_to_call(result_bytes) {
                let untried = rows.start..row_count;
                self.health.count("rows_not_tried", untried.len() as u64);
                pieces.push(Piece { rows: untried, result: Err(reason) });
                break;
            }

            let is_single_row = rows.len() == 1;
            let time_limit = if is_single_row { self.time_limit } else { time_limit };
            let call_started = self.clock.instant();
            match call(rows.clone(), time_limit) {
                Ok(answer) => {
                    result_bytes += answer.size_bytes;
                    self.record_success();
                    pieces.push(Piece { rows, result: Ok(answer.value) });
                }
                Err(error) => {
                    self.record_failed_call(self.clock.since(call_started));
                    if is_single_row {
                        self.record_row_at_fault(&error.to_string());
                        pieces.push(Piece { rows, result: Err(format!("the plugin failed: {error}")) });
                    } else {
                        was_cut = true;
                        let piece_rows = rows.len().div_ceil(PIECES_PER_CUT);
                        push_calls(&mut pending, rows, piece_rows, self.time_limit / PROBE_TIME_DIVISOR);
                    }
                }
            }
        }

        let batch_time = self.clock.since(batch_started);
        let was_call_too_large = was_cut && pieces.iter().all(|piece| piece.result.is_ok());
        self.adapt_call_size(row_count, was_call_too_large, batch_time);
        self.health.count("rows", row_count as u64);
        self.health.count("nanoseconds", batch_time.as_nanos() as u64);
        pieces
    }

    /// Halves the rows per call if a call failed although none of its rows is at fault.
    fn adapt_call_size(&mut self, batch_rows: usize, was_call_too_large: bool, batch_time: Duration) {
        if was_call_too_large {
            let call_rows = batch_rows.min(self.max_rows_per_call);
            self.max_rows_per_call = (call_rows / 2).max(1);
        } else if batch_rows > self.max_rows_per_call && batch_time < self.time_limit / 4 {
            // One slow moment must not keep the calls small for good.
            self.max_rows_per_call = batch_rows;
        }
    }

    /// Sets the plugin aside if the current batch has taken too long.
    fn check_batch_budget(&mut self, batch_started: Instant) {
        let budget = self.budget_unit() * BATCH_BUDGET_UNITS;
        if self.set_aside.is_none() && self.clock.since(batch_started) > budget {
            self.set_plugin_aside(&format!("one batch took over {budget:?}; make it faster, or raise limits.time"));
        }
    }

    /// Why the rest of the batch must be rejected untried, if it must. `result_bytes` is what it has returned so far.
    fn reason_not_to_call(&self, result_bytes: usize) -> Option<String> {
        if let Some(SetAside { until, reason }) = &self.set_aside
            && self.clock.instant() < *until
        {
            return Some(format!("the plugin is set aside because it keeps failing: {reason}"));
        }
        if result_bytes > MAX_BATCH_RESULT_BYTES {
            let limit = ByteSize(MAX_BATCH_RESULT_BYTES as u64);
            return Some(format!("the plugin returned more than {limit} for one batch"));
        }
        None
    }

    fn record_success(&mut self) {
        self.streak_rows = 0;
        self.streak_time = Duration::ZERO;
        if self.set_aside.take().is_some() {
            self.health.up("it works on new rows");
        }
    }

    fn record_failed_call(&mut self, call_time: Duration) {
        let since_last_failure = self.clock.since(self.last_failure);
        if since_last_failure > 2 * MAX_PAUSE {
            self.next_pause = FIRST_PAUSE;
        }
        let forgiven = since_last_failure / 4;
        self.wasted_time = (self.wasted_time + call_time).saturating_sub(forgiven);
        self.streak_time += call_time;
        self.last_failure = self.clock.instant();
    }

    fn record_row_at_fault(&mut self, reason: &str) {
        self.health.fault("failed_rows", format_args!("failed on a row, which goes to rejects: {reason}"));
        self.streak_rows = self.streak_rows.saturating_add(1);

        let unit = self.budget_unit();
        let is_long_streak = self.streak_rows >= MAX_STREAK_ROWS;
        let is_slow_streak = self.streak_rows >= MIN_SLOW_STREAK_ROWS && self.streak_time >= unit * STREAK_BUDGET_UNITS;
        let has_wasted_too_much = self.wasted_time >= unit * WASTE_BUDGET_UNITS;
        if is_long_streak || is_slow_streak || has_wasted_too_much {
            self.set_plugin_aside(reason);
        }
    }

    /// The unit in which the budgets are counted: the time limit, or [`MIN_BUDGET_UNIT`] if that is longer.
    fn budget_unit(&self) -> Duration {
        self.time_limit.max(MIN_BUDGET_UNIT)
    }

    fn set_plugin_aside(&mut self, reason: &str) {
        let pause = self.next_pause;
        self.health.down(format_args!(
            "set aside for {pause:?} because it keeps failing, and its rows go to rejects: {reason}"
        ));
        self.set_aside = Some(SetAside { until: self.clock.instant() + pause, reason: reason.to_owned() });
        self.next_pause = (pause * 2).min(MAX_PAUSE);
        self.wasted_time = Duration::ZERO;
    }
}

/// Cuts `rows` into calls of at most `max_rows` rows, and pushes them on the stack with the first rows on top.
fn push_calls(stack: &mut Vec<PendingCall>, rows: Range<usize>, max_rows: usize, time_limit: Duration) {
    for start in rows.clone().step_by(max_rows).rev() {
        let end = rows.end.min(start.saturating_add(max_rows));
        stack.push(PendingCall { rows: start..end, time_limit });
    }
}
