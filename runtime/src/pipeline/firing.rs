//! The alerts that are firing: those that a step with state raised for a key, and has not resolved.
//!
//! They are saved with that state, so the two agree after a restart.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::alert::Level;
use crate::model::limits::KIB;
use crate::model::table::TableName;

/// Names the saved set among the plugins' states. No stream's name has a colon.
pub const STATE_KEY: &str = "alerts:firing";
const MOST_BYTES: usize = 512 * KIB;
/// Past this, an alarm is kept without its message.
const WITH_MESSAGES_BYTES: usize = 128 * KIB;

/// A step, by its table and its name.
pub type StepId = (TableName, String);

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

#[derive(Default)]
pub struct Firing {
    /// By step and key. Like its state, a step's alarms wait for it if it leaves the config.
    alarms: BTreeMap<StepId, BTreeMap<String, StepAlert>>,
    /// The steps of which some found no room, until all that are known have resolved.
    partial: BTreeSet<StepId>,
    pub(super) running: BTreeSet<StepId>,
    size_bytes: usize,
    is_changed: bool,
}

impl StepAlert {
    /// About what it takes when saved.
    fn size_bytes(&self) -> usize {
        32 + self.key.len() + self.rule.len() + self.message.len()
    }
}

impl Firing {
    pub fn restore(state: &[u8]) -> Option<Self> {
        let (alarms, partial) = postcard::from_bytes(state).ok()?;
        let mut firing = Self::default();
        firing.follow(alarms);
        firing.partial.extend::<BTreeSet<_>>(partial);
        Some(Self { is_changed: false, ..firing })
    }

    pub fn take_state(&mut self) -> Option<Bytes> {
        std::mem::take(&mut self.is_changed).then(|| {
            let all: Vec<&StepAlert> = self.alarms.values().flat_map(BTreeMap::values).collect();
            postcard::to_stdvec(&(all, &self.partial)).expect("alarms are plain data").into()
        })
    }

    /// Of the steps that are running.
    pub fn alarms(&self) -> impl Iterator<Item = &StepAlert> {
        self.running.iter().filter_map(|step| self.alarms.get(step)).flat_map(BTreeMap::values)
    }

    /// Whether others may be firing, which found no room.
    pub fn is_partial(&self) -> bool {
        !self.partial.is_disjoint(&self.running)
    }

    /// A key is under one rule of a step at a time.
    pub fn follow(&mut self, alarms: Vec<StepAlert>) {
        for mut alarm in alarms {
            let (step, is_resolved) =
                ((alarm.source_table.clone(), alarm.step.clone()), alarm.level == Level::Resolved);
            let keys = self.alarms.entry(step.clone()).or_default();
            if is_resolved && keys.get(&alarm.key).is_none_or(|firing| firing.rule != alarm.rule) {
                continue;
            }
            self.is_changed = true;
            if let Some(before) = keys.remove(&alarm.key) {
                self.size_bytes -= before.size_bytes();
                alarm.raised_at = if before.rule == alarm.rule { before.raised_at } else { alarm.raised_at };
            }
            if is_resolved {
                self.partial.retain(|other| *other != step || !keys.is_empty());
            } else if self.size_bytes < MOST_BYTES {
                alarm.message = if self.size_bytes < WITH_MESSAGES_BYTES { alarm.message } else { String::new() };
                self.size_bytes += alarm.size_bytes();
                keys.insert(alarm.key.clone(), alarm);
            } else {
                self.partial.insert(step);
            }
        }
    }

    /// For a step that starts afresh, and so will resolve none of them.
    pub(super) fn forget(&mut self, step: &StepId) {
        if let Some(keys) = self.alarms.remove(step) {
            self.size_bytes -= keys.values().map(StepAlert::size_bytes).sum::<usize>();
            self.partial.remove(step);
            self.is_changed = true;
        }
    }
}
