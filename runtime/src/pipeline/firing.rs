//! The alerts that are firing: those that a stateful step raised for a key, and has not resolved.
//!
//! They are saved in the same checkpoint as the steps' state, so the two agree after a restart.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::alert::Level;
use crate::model::limits::KIB;
use crate::model::table::TableName;

/// The key of the saved alerts among the plugins' states. No stream's name has a colon.
pub const STATE_KEY: &str = "alerts:firing";
/// Past this size, further alerts are not kept.
const MAX_BYTES: usize = 512 * KIB;
/// Past this size, further alerts are kept without their messages.
const MAX_BYTES_WITH_MESSAGES: usize = 128 * KIB;

/// Names a step. It is stored.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StepId {
    /// The silver or gold table that the step's rows go to.
    pub table: TableName,
    pub name: String,
}

/// An alert with a key, from a stateful step. It starts or ends a time in which that key is firing. It is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct StepAlert {
    pub source_table: TableName,
    pub step: String,
    pub key: String,
    pub rule: String,
    pub level: Level,
    pub message: String,
    /// In microseconds.
    pub raised_at: i64,
}

impl StepAlert {
    fn step_id(&self) -> StepId {
        StepId { table: self.source_table.clone(), name: self.step.clone() }
    }

    /// About what the alert takes when it is saved.
    fn size_bytes(&self) -> usize {
        32 + self.key.len() + self.rule.len() + self.message.len()
    }
}

#[derive(Default)]
pub struct Firing {
    /// By step, and then by key. If a step leaves the config, its alerts wait here for its return, as its state does.
    alerts: BTreeMap<StepId, BTreeMap<String, StepAlert>>,
    /// The steps that raised an alert for which there was no room. A step stays here until all its kept alerts resolve.
    partial: BTreeSet<StepId>,
    /// The stateful steps that are in the config now.
    pub(super) running: BTreeSet<StepId>,
    size_bytes: usize,
    is_changed: bool,
}

impl Firing {
    pub fn restore(state: &[u8]) -> Option<Self> {
        let (alerts, partial): (Vec<StepAlert>, BTreeSet<StepId>) = postcard::from_bytes(state).ok()?;
        let mut firing = Self::default();
        firing.update(alerts);
        firing.partial.extend(partial);
        firing.is_changed = false;
        Some(firing)
    }

    /// The bytes to save, if anything has changed since the last call.
    pub fn take_state(&mut self) -> Option<Bytes> {
        if !std::mem::take(&mut self.is_changed) {
            return None;
        }
        let all: Vec<&StepAlert> = self.alerts.values().flat_map(BTreeMap::values).collect();
        Some(postcard::to_stdvec(&(all, &self.partial)).expect("alerts are plain data").into())
    }

    /// The firing alerts of the steps that are running.
    pub fn alerts(&self) -> impl Iterator<Item = &StepAlert> {
        self.running.iter().filter_map(|step| self.alerts.get(step)).flat_map(BTreeMap::values)
    }

    /// Whether more alerts may be firing than there was room to keep.
    pub fn is_partial(&self) -> bool {
        !self.partial.is_disjoint(&self.running)
    }

    pub fn update(&mut self, alerts: Vec<StepAlert>) {
        for alert in alerts {
            if alert.level == Level::Resolved {
                self.resolve(&alert);
            } else {
                self.raise(alert);
            }
        }
    }

    /// A key fires under one rule of a step at a time, so a new alert replaces the key's last one.
    fn raise(&mut self, mut alert: StepAlert) {
        self.is_changed = true;
        let step = alert.step_id();
        let by_key = self.alerts.entry(step.clone()).or_default();
        if let Some(earlier) = by_key.remove(&alert.key) {
            self.size_bytes -= earlier.size_bytes();
            if earlier.rule == alert.rule {
                alert.raised_at = earlier.raised_at;
            }
        }
        if self.size_bytes >= MAX_BYTES {
            self.partial.insert(step);
            return;
        }
        if self.size_bytes >= MAX_BYTES_WITH_MESSAGES {
            alert.message = String::new();
        }
        self.size_bytes += alert.size_bytes();
        by_key.insert(alert.key.clone(), alert);
    }

    /// Ends the key's alert, if it is firing under the same rule.
    fn resolve(&mut self, alert: &StepAlert) {
        let step = alert.step_id();
        let by_key = self.alerts.entry(step.clone()).or_default();
        let Some(earlier) = by_key.get(&alert.key).filter(|earlier| earlier.rule == alert.rule) else { return };
        self.is_changed = true;
        self.size_bytes -= earlier.size_bytes();
        by_key.remove(&alert.key);
        if by_key.is_empty() {
            self.partial.remove(&step);
        }
    }

    /// Drops the alerts of a step that starts afresh, and so will never resolve them.
    pub(super) fn forget(&mut self, step: &StepId) {
        if let Some(by_key) = self.alerts.remove(step) {
            self.size_bytes -= by_key.values().map(StepAlert::size_bytes).sum::<usize>();
            self.partial.remove(step);
            self.is_changed = true;
        }
    }
}
