//! Decides when live windows close, from the rows' times and the journal's clock alone.
//!
//! Each stream has a watermark: the latest time among its rows. A window closes when the slowest stream's watermark is
//! `lateness` past its end. While a watermark stands still, it is taken to move with the clock, and after the
//! [`idle_timeout`] the windows no longer wait for its stream. Only time in which the gateway ran counts, so a backlog
//! that built up during a stop finds its windows still open.
//!
//! All times and durations are in microseconds. These types are stored with postcard, so fields keep their order.

use serde::{Deserialize, Serialize};

use super::config::Timing;
use crate::model::{LogId, MICROS_PER_DAY, MICROS_PER_SECOND};

/// A row that is further ahead of the gateway's clock than this moves no watermark.
pub const MAX_CLOCK_SKEW: i64 = 60 * MICROS_PER_SECOND;
const MIN_IDLE_TIMEOUT: i64 = 5 * MICROS_PER_SECOND;

#[derive(Clone, Default, Serialize, Deserialize)]
struct StreamWatermark {
    /// The latest time among the stream's rows, or `None` if it has had none.
    time: Option<i64>,
    /// For how long `time` has stood still.
    idle_for: i64,
    /// The most that `time` has been behind the clock since the stream was last seen catching up.
    max_lag: i64,
}

/// The watermarks of a window's streams, and the gateway's clock as the journal has it.
#[derive(Default, Serialize, Deserialize)]
pub struct Watermarks {
    /// One for each stream, in the order of the window's `from`.
    streams: Vec<StreamWatermark>,
    /// The log of the last tick. It changes when the gateway restarts.
    log: LogId,
    now: i64,
}

/// The windows that end at or before either of these times are over.
pub struct Cutoffs {
    /// The rows have shown this, so it also holds for windows that were never opened.
    pub by_rows: i64,
    /// This closes only the windows that are open, because the silence may be an outage whose backlog is yet to come.
    pub by_clock: i64,
}

/// For how long the windows wait for a stream whose watermark stands still.
fn idle_timeout(timing: Timing) -> i64 {
    (timing.size + timing.lateness).max(MIN_IDLE_TIMEOUT)
}

impl Watermarks {
    pub fn new(streams: usize) -> Self {
        Self { streams: vec![StreamWatermark::default(); streams], ..Self::default() }
    }

    /// The gateway's clock, as of the last tick.
    pub fn now(&self) -> i64 {
        self.now
    }

    /// The watermark of the stream that is furthest ahead.
    pub fn latest(&self) -> Option<i64> {
        self.streams.iter().filter_map(|stream| stream.time).max()
    }

    /// Moves the clock. The time that has passed counts as idle time, if the gateway ran and a window was open.
    pub fn tick(&mut self, log: LogId, now: i64, has_open_windows: bool) {
        // Entries may reach the journal a little out of order. A larger step back means that the clock was set.
        let is_set_back = now <= self.now - MAX_CLOCK_SKEW;
        if log == self.log && has_open_windows && !is_set_back {
            let elapsed = (now - self.now).max(0);
            for stream in &mut self.streams {
                stream.idle_for += elapsed;
            }
            self.now += elapsed;
        } else {
            self.log = log;
            self.now = now;
        }
    }

    /// Returns whether the clock has been set back. If so, it forgets the watermarks that are now in the future.
    ///
    /// A state that version 0.1.0 saved may have a watermark that a sender's clock, in an external log, moved into
    /// the future. That is forgotten too.
    pub fn rewind_if_set_back(&mut self, now: i64) -> bool {
        let furthest = self.latest().unwrap_or(i64::MIN).max(self.now);
        if now >= furthest - MAX_CLOCK_SKEW {
            return false;
        }
        for stream in &mut self.streams {
            if stream.time.is_some_and(|time| time > now) {
                *stream = StreamWatermark::default();
            }
        }
        true
    }

    /// Makes the windows wait for every stream again.
    pub fn reset_idle_times(&mut self) {
        for stream in &mut self.streams {
            stream.idle_for = 0;
        }
    }

    /// Takes note of a row that was not late. Returns whether its stream's watermark moved.
    pub fn advance(&mut self, timing: Timing, stream_index: usize, row_time: i64, received_at: i64) -> bool {
        if row_time > received_at + MAX_CLOCK_SKEW {
            return false;
        }
        let time = row_time.min(received_at);
        if self.streams[stream_index].time.is_some_and(|watermark| time <= watermark) {
            return false;
        }
        // A stream that stays this far behind the others has a wrong clock, and counts as idle though it moves.
        let is_far_behind = self.latest().is_some_and(|latest| time + MICROS_PER_DAY < latest);
        let lag = received_at - time;
        let stream = &mut self.streams[stream_index];
        stream.time = Some(time);
        stream.max_lag = stream.max_lag.max(lag);
        let is_catching_up = stream.max_lag - lag > idle_timeout(timing);
        if is_catching_up {
            // The stream is delivering a backlog, and the other streams' backlogs may be queued behind it.
            stream.max_lag = lag;
            self.reset_idle_times();
        } else if !is_far_behind {
            stream.idle_for = 0;
        }
        true
    }

    /// The streams that the windows still wait for.
    fn active_streams(&self, timing: Timing) -> impl Iterator<Item = &StreamWatermark> {
        self.streams.iter().filter(move |stream| stream.idle_for < idle_timeout(timing))
    }

    pub fn cutoffs(&self, timing: Timing) -> Cutoffs {
        let cutoff = |watermark: Option<i64>| watermark.map_or(i64::MIN, |time| time - timing.lateness);
        // An active stream that has had no row holds every window open.
        let by_rows = self.active_streams(timing).map(|stream| cutoff(stream.time)).min();
        let by_clock =
            self.active_streams(timing).map(|stream| cutoff(stream.time.map(|time| time + stream.idle_for))).min();
        Cutoffs {
            by_rows: by_rows.unwrap_or_else(|| cutoff(self.latest())),
            by_clock: by_clock.unwrap_or(self.now - timing.lateness),
        }
    }

    /// The first time on the clock at which a window that ends at `window_end` could be over with no further row.
    pub fn due(&self, timing: Timing, window_end: i64) -> i64 {
        let needed_watermark = window_end + timing.lateness;
        let wait_for = |stream: &StreamWatermark| {
            let needed_idle_time = match stream.time {
                Some(time) => (needed_watermark - time).min(idle_timeout(timing)),
                None => idle_timeout(timing),
            };
            needed_idle_time - stream.idle_for
        };
        match self.active_streams(timing).map(wait_for).max() {
            Some(longest_wait) => self.now + longest_wait,
            None => needed_watermark,
        }
    }
}
