//! How each part of the gateway is doing. A part is a source, a step, a sink, the lake or the like.
//!
//! The first fault of a kind is logged. Its repeats are only counted, and the count is logged now and then.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::clock::Clock;
use crate::support::text;

/// The repeats of a fault are summed up after this long. The pause doubles while they go on.
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const DOWN: &str = "down";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Starting,
    Up,
    Down,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub state: State,
    pub since: String,
    pub detail: String,
    pub counts: BTreeMap<String, u64>,
}

/// A fault that has been logged, and whose repeats are only counted.
struct LoggedFault {
    what: String,
    at: Instant,
    pause: Duration,
    repeats: u64,
}

struct PartHealth {
    clock: Clock,
    report: Report,
    /// The faults that have been logged, by their kind.
    logged: BTreeMap<&'static str, LoggedFault>,
    /// Why the part stays down, whatever else works again.
    held_down: Option<String>,
}

/// Bounds a text that may come from outside, and makes it safe for a terminal.
fn sanitized(text: impl Display) -> String {
    text::printable(&text::clip(&text.to_string(), 2000))
}

impl LoggedFault {
    fn log_repeats(&mut self, part: &str, fault: &str, now: Instant) {
        let count = std::mem::take(&mut self.repeats);
        let seconds = (now - self.at).as_secs();
        if count > 0 {
            let times = if count == 1 { "time" } else { "times" };
            warn!(part, fault, count, "{part}: {count} more {times} in {seconds} s, faults like: {}", self.what);
        }
        self.at = now;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
    }
}

impl PartHealth {
    /// Logs a fault, or counts it if one of its kind has been logged.
    fn log(&mut self, part: &str, fault: &'static str, what: impl FnOnce() -> String) {
        if let Some(logged) = self.logged.get_mut(fault) {
            logged.repeats += 1;
        } else {
            let what = what();
            warn!(part, fault, count = 1, "{part}: {what}");
            self.logged.insert(fault, LoggedFault { what, at: self.clock.instant(), pause: FIRST_PAUSE, repeats: 0 });
        }
    }

    /// Logs the repeats of a fault so far, and has the next fault of its kind logged in full.
    fn forget(&mut self, part: &str, fault: &'static str) {
        if let Some(mut logged) = self.logged.remove(fault) {
            logged.log_repeats(part, fault, self.clock.instant());
        }
    }

    /// Changes the state, and returns the one before.
    fn enter(&mut self, state: State, detail: impl Display) -> State {
        self.report.detail = sanitized(detail);
        if self.report.state != state {
            self.report.since = text::time(self.clock.now_micros());
        }
        std::mem::replace(&mut self.report.state, state)
    }
}

/// What a part reports its state and its faults to.
#[derive(Clone)]
pub struct Health {
    name: Arc<str>,
    part: Arc<Mutex<PartHealth>>,
}

impl Health {
    /// `name` is the part's key in the config, such as `sinks.bus`.
    pub fn new(name: &str, clock: &Clock) -> Self {
        let report = Report {
            state: State::Starting,
            since: text::time(clock.now_micros()),
            detail: String::new(),
            counts: BTreeMap::new(),
        };
        Self {
            name: name.into(),
            part: Arc::new(Mutex::new(PartHealth {
                clock: clock.clone(),
                report,
                logged: BTreeMap::new(),
                held_down: None,
            })),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Reports that the part works. This is logged only if it was down.
    pub fn up(&self, detail: impl Display) {
        let mut part = self.part.lock();
        if let Some(why) = part.held_down.clone() {
            part.enter(State::Down, why);
        } else if part.enter(State::Up, detail) == State::Down {
            part.forget(&self.name, DOWN);
            info!(part = &*self.name, "{} is up again: {}", self.name, part.report.detail);
        }
    }

    pub fn down(&self, detail: impl Display) {
        let mut part = self.part.lock();
        part.enter(State::Down, detail);
        let detail = part.report.detail.clone();
        part.log(&self.name, DOWN, || detail.clone());
        part.logged.entry(DOWN).and_modify(|logged| logged.what = detail);
    }

    /// Keeps the part down for a reason that outlasts [`Self::up`]. `None` takes that reason away, and the
    /// part is then up with `detail`.
    pub fn hold_down(&self, why: Option<String>, detail: &str) {
        let why = why.map(sanitized);
        let mut part = self.part.lock();
        let before = std::mem::replace(&mut part.held_down, why.clone());
        let is_shown = before.as_ref() == Some(&part.report.detail);
        match why {
            Some(why) if is_shown => part.report.detail = why,
            Some(why) if before.is_none() => {
                drop(part);
                self.down(why);
            }
            None if is_shown => {
                drop(part);
                self.up(detail);
            }
            // Another reason is shown, and stays until the part says that it is up.
            _ => {}
        }
    }

    /// Why the part is down, unless that is only the reason that holds it down.
    pub fn outage(&self) -> Option<String> {
        let part = self.part.lock();
        let is_held = part.held_down.as_ref() == Some(&part.report.detail);
        (part.report.state == State::Down && !is_held).then(|| part.report.detail.clone())
    }

    /// Like [`Self::down`], but always logged. It is for the failure of something that an operator asked for.
    pub fn down_anew(&self, detail: impl Display) {
        self.part.lock().forget(&self.name, DOWN);
        self.down(detail);
    }

    /// Adds to one of the part's counters, and returns its new value.
    pub fn count(&self, counter: &str, amount: u64) -> u64 {
        let counts = &mut self.part.lock().report.counts;
        match counts.get_mut(counter) {
            Some(count) => {
                *count += amount;
                *count
            }
            None => *counts.entry(counter.to_owned()).or_insert(amount),
        }
    }

    /// Counts a fault that the part outlives.
    pub fn fault(&self, counter: &'static str, what: impl Display) {
        let count = self.count(counter, 1);
        self.part.lock().log(&self.name, counter, || format!("{} ({counter}: {count})", sanitized(what)));
    }

    /// Sums up the repeats that are due, or with `is_last` all. A fault that has ceased is forgotten.
    fn log_repeats(&self, is_last: bool) {
        let mut part = self.part.lock();
        let now = part.clock.instant();
        part.logged.retain(|fault, logged| {
            let is_due = is_last || now - logged.at >= logged.pause;
            let goes_on = logged.repeats > 0;
            if is_due {
                logged.log_repeats(&self.name, fault, now);
            }
            !is_due || goes_on
        });
    }

    pub fn report(&self) -> Report {
        self.part.lock().report.clone()
    }
}

/// The parts that `status` lists.
#[derive(Clone)]
pub struct Monitor {
    clock: Clock,
    parts: Arc<Mutex<Vec<Health>>>,
}

impl Monitor {
    pub fn new(clock: &Clock) -> Self {
        Self { clock: clock.clone(), parts: Arc::default() }
    }

    /// Makes the health of a new part, and lists it.
    pub fn part(&self, name: &str) -> Health {
        let health = Health::new(name, &self.clock);
        self.add(health.clone());
        health
    }

    pub fn add(&self, health: Health) {
        self.parts.lock().push(health);
    }

    pub fn remove(&self, health: &Health) {
        health.log_repeats(true);
        self.parts.lock().retain(|other| !Arc::ptr_eq(&other.part, &health.part));
    }

    pub fn log_repeats(&self, is_last: bool) {
        for health in self.parts.lock().iter() {
            health.log_repeats(is_last);
        }
    }

    pub async fn keep_logging_repeats(self) {
        loop {
            self.clock.sleep(FIRST_PAUSE / 6).await;
            self.log_repeats(false);
        }
    }

    pub fn reports(&self) -> BTreeMap<String, Report> {
        self.parts.lock().iter().map(|health| (health.name().to_owned(), health.report())).collect()
    }
}
