//! The alerts that are firing: those that a step with state raised for a key, and has not resolved.
//!
//! They are saved with that state, so the two agree after a restart.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::limits::KIB;
use crate::model::table::TableName;

/// Names the saved set among the plugins' states. No stream's name has a colon.
pub const STATE_KEY: &str = "alerts:firing";
const MOST_BYTES: usize = 256 * KIB;

#[derive(Clone, Serialize, Deserialize)]
pub struct Alarm {
    pub source_table: TableName,
    pub step: String,
    pub key: String,
    pub rule: String,
    pub level: String,
    pub message: String,
    /// In microseconds.
    pub raised_at: i64,
}

#[derive(Default)]
pub struct Firing {
    alarms: BTreeMap<(TableName, String, String), Alarm>,
    size_bytes: usize,
    /// Some found no room, and may be firing unseen. It holds until all that are known have resolved.
    pub is_partial: bool,
    is_changed: bool,
}

impl Alarm {
    fn size_bytes(&self) -> usize {
        size_of::<Self>() / 2 + self.key.len() + self.rule.len() + self.message.len()
    }
}

impl Firing {
    /// A state that cannot be read gives an empty set, which says that it is partial.
    pub fn restore(state: &[u8]) -> Self {
        let (alarms, is_partial) = serde_json::from_slice(state).unwrap_or((Vec::new(), true));
        let mut firing = Self::default();
        firing.follow(alarms);
        Self { is_partial, is_changed: false, ..firing }
    }

    pub fn take_state(&mut self) -> Option<Bytes> {
        let save = |it: &Self| serde_json::json!((it.alarms().collect::<Vec<_>>(), it.is_partial)).to_string().into();
        std::mem::take(&mut self.is_changed).then(|| save(self))
    }

    pub fn alarms(&self) -> impl Iterator<Item = &Alarm> {
        self.alarms.values()
    }

    /// A key is under one rule of a step at a time.
    pub fn follow(&mut self, alarms: Vec<Alarm>) {
        for mut alarm in alarms {
            let (id, is_resolved) =
                ((alarm.source_table.clone(), alarm.step.clone(), alarm.key.clone()), alarm.level == "resolved");
            if is_resolved && self.alarms.get(&id).is_none_or(|firing| firing.rule != alarm.rule) {
                continue;
            }
            self.is_changed = true;
            if let Some(before) = self.alarms.remove(&id) {
                self.size_bytes -= before.size_bytes();
                alarm.raised_at = if before.rule == alarm.rule { before.raised_at } else { alarm.raised_at };
            }
            if is_resolved {
                self.is_partial &= !self.alarms.is_empty();
            } else if self.size_bytes < MOST_BYTES {
                self.size_bytes += alarm.size_bytes();
                self.alarms.insert(id, alarm);
            } else {
                self.is_partial = true;
            }
        }
    }

    /// Drops what no step is left to resolve.
    pub fn retain(&mut self, can_resolve: impl Fn(&Alarm) -> bool) {
        for (_, alarm) in self.alarms.extract_if(.., |_, alarm| !can_resolve(alarm)) {
            self.size_bytes -= alarm.size_bytes();
            self.is_changed = true;
        }
    }
}
