//! What a step says about one row.

use crate::Level;

/// The fate of a row, and the alerts that it raises.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Verdict<O = ()> {
    pub action: Action<O>,
    pub alerts: Vec<Alert>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action<O> {
    Keep(O),
    Filter,
    Reject(String),
}

impl<O> Verdict<O> {
    /// The row goes on, with the fields of `output` added. Pass `()` to add nothing.
    #[inline]
    pub fn keep(output: O) -> Self {
        Self { action: Action::Keep(output), alerts: Vec::new() }
    }

    /// The row is counted as filtered and stays in bronze only.
    #[inline]
    pub fn filter() -> Self {
        Self { action: Action::Filter, alerts: Vec::new() }
    }

    /// The row goes to `rejects` with this reason.
    pub fn reject(reason: impl Into<String>) -> Self {
        Self { action: Action::Reject(reason.into()), alerts: Vec::new() }
    }

    /// Also raises an alert, whatever happens to the row.
    pub fn alert(mut self, alert: Alert) -> Self {
        self.alerts.push(alert);
        self
    }
}

/// A row for the `alerts` table.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Alert {
    pub level: Level,
    pub rule: String,
    pub key: String,
    pub message: String,
}

impl Alert {
    pub fn new(level: Level, rule: impl Into<String>, message: impl Into<String>) -> Self {
        Self { level, rule: rule.into(), key: String::new(), message: message.into() }
    }

    /// Names what the alert is about, such as a sensor.
    pub fn key(self, key: impl Into<String>) -> Self {
        Self { key: key.into(), ..self }
    }
}
