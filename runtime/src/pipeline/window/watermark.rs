//! Decides when live windows close, from the rows' times and the journal's clock alone.
//!
//! Each stream has a front: the latest time among its rows. Windows close when the slowest front
//! is `lateness` past their end. While a front stands still, it is taken to move with the clock,
//! and after [`patience`] the others no longer wait for it. Only time in which the gateway ran
//! counts, so a backlog that built up during a stop finds its windows still open.

use serde::{Deserialize, Serialize};

use super::config::Timing;
use crate::model::{LogId, MICROS_PER_DAY, MICROS_PER_SECOND};

/// A row that is further ahead of the gateway's clock than this moves no front.
pub const CLOCK_SKEW: i64 = 60 * MICROS_PER_SECOND;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Front {
    time: Option<i64>,
    /// For how long it has stood still.
    quiet: i64,
    /// The most that it has been behind the clock since it was last seen catching up.
    lag: i64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Watermark {
    /// In the order of the window's `from`.
    fronts: Vec<Front>,
    log: LogId,
    now: i64,
}

/// Windows that end at or before these times are over.
pub struct Over {
    /// Rows have shown it, so it holds for windows that were never opened too.
    pub by_rows: i64,
    /// This closes only what is open: the silence may be an outage, whose backlog is yet to come.
    pub by_clock: i64,
}

fn patience(timing: Timing) -> i64 {
    (timing.size + timing.lateness).max(5 * MICROS_PER_SECOND)
}

impl Watermark {
    pub fn new(streams: usize) -> Self {
        Self { fronts: vec![Front::default(); streams], ..Self::default() }
    }

    pub fn now(&self) -> i64 {
        self.now
    }

    pub fn lead(&self) -> Option<i64> {
        self.fronts.iter().filter_map(|front| front.time).max()
    }

    /// Entries may reach the journal a little out of order; a larger step back is the clock being set.
    pub fn tick(&mut self, log: LogId, now: i64, has_open: bool) {
        let is_running = log == self.log && has_open && now > self.now - CLOCK_SKEW;
        if is_running {
            self.fronts.iter_mut().for_each(|front| front.quiet += (now - self.now).max(0));
        }
        (self.log, self.now) = (log, if is_running { now.max(self.now) } else { now });
    }

    /// If the clock has been set back, forgets the fronts that it had led ahead. Returns whether it had.
    ///
    /// A state that version 0.1.0 saved may have a front that a Kafka sender's clock led ahead. It goes too.
    pub fn rewind(&mut self, now: i64) -> bool {
        let is_set_back = now < self.lead().unwrap_or(i64::MIN).max(self.now) - CLOCK_SKEW;
        self.fronts
            .iter_mut()
            .filter(|front| is_set_back && front.time > Some(now))
            .for_each(|it| *it = Front::default());
        is_set_back
    }

    /// Has the windows wait for every stream again.
    pub fn wake(&mut self) {
        self.fronts.iter_mut().for_each(|front| front.quiet = 0);
    }

    /// Takes note of a row that was not late. Returns whether its stream's front moved.
    pub fn see(&mut self, timing: Timing, stream: usize, time: i64, received_at: i64) -> bool {
        if time > received_at + CLOCK_SKEW || Some(time.min(received_at)) <= self.fronts[stream].time {
            return false;
        }
        let (time, lead) = (time.min(received_at), self.lead());
        let (front, lag) = (&mut self.fronts[stream], received_at - time);
        (front.time, front.lag) = (Some(time), front.lag.max(lag));
        if front.lag - lag > patience(timing) {
            // This is a backlog, and the other streams' may be queued behind it.
            front.lag = lag;
            self.wake();
        } else if Some(time + MICROS_PER_DAY) >= lead {
            // A front that stays further behind than that comes from a wrong clock.
            front.quiet = 0;
        }
        true
    }

    fn awaited(&self, timing: Timing) -> impl Iterator<Item = &Front> {
        self.fronts.iter().filter(move |front| front.quiet < patience(timing))
    }

    pub fn over(&self, timing: Timing) -> Over {
        let by_rows = self.awaited(timing).map(|front| front.time).min().unwrap_or_else(|| self.lead());
        let by_clock =
            self.awaited(timing).map(|front| Some(front.time? + front.quiet)).min().unwrap_or(Some(self.now));
        let [by_rows, by_clock] = [by_rows, by_clock].map(|time| time.map_or(i64::MIN, |it| it - timing.lateness));
        Over { by_rows, by_clock }
    }

    /// The first time on the clock at which a window that ends at `end` could be over with no further row.
    pub fn due(&self, timing: Timing, end: i64) -> i64 {
        let needed = end + timing.lateness;
        let waits = self
            .awaited(timing)
            .map(|front| front.time.map_or(i64::MAX, |time| needed - time).min(patience(timing)) - front.quiet);
        waits.max().map_or(needed, |wait| self.now + wait)
    }
}
