//! Writes the time into the journal, so that a window can close while its streams are silent.
//!
//! Windows learn the time from the journal alone. Reading the journal again therefore gives the same rows.

use std::time::{Duration, Instant};

use crate::journal::{Entry, Journal, Marker};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

pub struct Ticks {
    journal: Journal,
    last_tick: Option<Instant>,
}

impl Ticks {
    pub fn new(journal: Journal) -> Self {
        Self { journal, last_tick: None }
    }

    /// Appends a tick if the wall clock has reached `due_at`. Returns how soon to call this again.
    ///
    /// The first call always ticks, because each log needs a first tick to count silence from.
    pub fn tick_if_due(&mut self, due_at: i64) -> Duration {
        let clock = self.journal.clock();
        if let Some(last_tick) = self.last_tick {
            let until_due = Duration::from_micros((due_at - clock.now_micros()).max(0) as u64);
            let until_allowed = SHORTEST_INTERVAL.saturating_sub(clock.since(last_tick));
            let pause = until_due.max(until_allowed);
            if !pause.is_zero() {
                return pause;
            }
        }
        self.last_tick = Some(clock.instant());
        // Nobody waits for a tick. If it is lost, the window stays due and gets another.
        drop(self.journal.append(|_| Entry::marked(&"clock".into(), Marker::Tick, clock)));
        SHORTEST_INTERVAL
    }
}
