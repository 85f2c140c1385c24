//! How each part of the gateway is doing. An occurrence is logged and counted here, once.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::model::{now_micros, text};

/// A fault that goes on is logged again after this long.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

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

struct Part {
    report: Report,
    /// When each kind of fault was last logged.
    logged: BTreeMap<&'static str, Instant>,
}

impl Part {
    fn may_log(&mut self, kind: &'static str) -> bool {
        let due = self.logged.get(kind).is_none_or(|last| last.elapsed() >= REPEAT_AFTER);
        if due {
            self.logged.insert(kind, Instant::now());
        }
        due
    }

    /// Returns the state before.
    fn enter(&mut self, state: State, detail: impl Display) -> State {
        self.report.detail = text::printable(&text::clip(&detail.to_string(), 2000));
        if self.report.state != state {
            self.report.since = text::time(now_micros());
        }
        std::mem::replace(&mut self.report.state, state)
    }
}

/// One part's handle.
#[derive(Clone)]
pub struct Health {
    name: Arc<str>,
    part: Arc<Mutex<Part>>,
}

impl Health {
    /// `name` is the part's place in the config, such as `sinks.bus`.
    pub fn new(name: &str) -> Self {
        let report = Report {
            state: State::Starting,
            since: text::time(now_micros()),
            detail: String::new(),
            counts: BTreeMap::new(),
        };
        Self { name: name.into(), part: Arc::new(Mutex::new(Part { report, logged: BTreeMap::new() })) }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Logs only a recovery.
    pub fn up(&self, detail: impl Display) {
        let mut part = self.part.lock();
        if part.enter(State::Up, detail) == State::Down {
            info!("{} is up again: {}", self.name, part.report.detail);
        }
    }

    pub fn down(&self, detail: impl Display) {
        let mut part = self.part.lock();
        if (part.enter(State::Down, detail) != State::Down) | part.may_log("down") {
            warn!("{}: {}", self.name, part.report.detail);
        }
    }

    /// For an operator's own act, whose failure is always worth a line.
    pub fn down_anew(&self, detail: impl Display) {
        self.part.lock().logged.remove("down");
        self.down(detail);
    }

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
        if self.part.lock().may_log(counter) {
            warn!("{}: {} ({counter}: {count})", self.name, text::printable(&text::clip(&what.to_string(), 2000)));
        }
    }

    pub fn report(&self) -> Report {
        self.part.lock().report.clone()
    }
}

/// The parts that `status` lists.
#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<Vec<Health>>>);

impl Monitor {
    pub fn part(&self, name: &str) -> Health {
        let health = Health::new(name);
        self.add(health.clone());
        health
    }

    pub fn add(&self, health: Health) {
        self.0.lock().push(health);
    }

    pub fn remove(&self, health: &Health) {
        self.0.lock().retain(|other| !Arc::ptr_eq(&other.part, &health.part));
    }

    pub fn reports(&self) -> BTreeMap<String, Report> {
        self.0.lock().iter().map(|health| (health.name().to_owned(), health.report())).collect()
    }
}
