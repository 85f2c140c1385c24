//! The sources' state, such as idempotency keys and MQTT sessions. It is a bounded map, whose updates are written in
//! the same frame as the events that they belong to.
//!
//! Applying a sequence of updates twice gives the same state. So recovery may start before the last checkpoint's end.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::digest;

/// Past this many keys in a namespace, the oldest eighth of them is forgotten.
const KEYS_PER_NAMESPACE: usize = 100_000;

/// Each namespace has its own bound, so that a flood of one kind of key evicts no other.
///
/// The order of the variants is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Namespace {
    /// How far a source has got: a poll, a list of subscriptions.
    Progress,
    /// Only the file source can tell which of these keys are still needed, so it bounds them itself.
    Files,
    IdempotencyKeys,
    MqttSessions,
    MqttPacketIds,
    MqttRetained,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StateKey {
    namespace: Namespace,
    digest: [u8; 16],
}

impl Namespace {
    pub fn key(self, parts: &[&[u8]]) -> StateKey {
        StateKey { namespace: self, digest: digest::of_parts(parts) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct TimedValue {
    written_at: i64,
    value: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateUpdate {
    pub key: StateKey,
    /// `None` removes the key.
    timed: Option<TimedValue>,
}

impl StateUpdate {
    /// An update that stores `value` under `key`.
    pub fn set(key: StateKey, value: &impl Serialize) -> Self {
        let value = postcard::to_stdvec(value).expect("a source's state is plain data").into();
        Self { key, timed: Some(TimedValue { written_at: 0, value }) }
    }

    /// The journal gives an update its time when it is appended.
    pub(super) fn set_time(&mut self, now: i64) {
        if let Some(timed) = &mut self.timed {
            timed.written_at = now;
        }
    }

    /// An update that removes `key`.
    pub fn forget(key: StateKey) -> Self {
        Self { key, timed: None }
    }
}

struct StoredValue {
    timed: TimedValue,
    /// The number of the write that stored it. Eviction goes by this and not by time, as the clock can be set back.
    order: u64,
}

#[derive(Default)]
pub struct SourceState {
    namespaces: HashMap<Namespace, HashMap<[u8; 16], StoredValue>>,
    writes: u64,
}

impl SourceState {
    pub fn get<T: DeserializeOwned>(&self, key: StateKey) -> Option<T> {
        self.get_since(key, i64::MIN)
    }

    /// A value, unless it was written before `oldest`.
    pub fn get_since<T: DeserializeOwned>(&self, key: StateKey, oldest: i64) -> Option<T> {
        let timed = &self.namespaces.get(&key.namespace)?.get(&key.digest)?.timed;
        postcard::from_bytes(&timed.value).ok().filter(|_| timed.written_at >= oldest)
    }

    /// The update that writes a key's value again, which makes it the newest.
    pub fn renewal(&self, key: StateKey) -> Option<StateUpdate> {
        let value = self.namespaces.get(&key.namespace)?.get(&key.digest)?.timed.value.clone();
        Some(StateUpdate { key, timed: Some(TimedValue { written_at: 0, value }) })
    }

    pub fn count(&self, namespace: Namespace) -> usize {
        self.namespaces.get(&namespace).map_or(0, HashMap::len)
    }

    /// A namespace's keys, in the order in which they were last written.
    pub fn oldest_first(&self, namespace: Namespace) -> Vec<StateKey> {
        let values = self.namespaces.get(&namespace).into_iter().flatten();
        let mut keys: Vec<_> =
            values.map(|(digest, stored)| (stored.order, StateKey { namespace, digest: *digest })).collect();
        keys.sort_unstable_by_key(|(order, _)| *order);
        keys.into_iter().map(|(_, key)| key).collect()
    }

    /// About how much the whole state takes on disk.
    pub fn size_bytes(&self) -> u64 {
        const KEY_AND_TIME_BYTES: u64 = 28;
        let values = self.namespaces.values().flat_map(HashMap::values);
        values.map(|stored| KEY_AND_TIME_BYTES + stored.timed.value.len() as u64).sum()
    }

    /// Applies an update, and returns the update that undoes it.
    pub fn apply(&mut self, StateUpdate { key, timed }: StateUpdate) -> StateUpdate {
        let namespace = self.namespaces.entry(key.namespace).or_default();
        if namespace.len() > KEYS_PER_NAMESPACE && key.namespace != Namespace::Files {
            let mut orders: Vec<_> = namespace.values().map(|stored| stored.order).collect();
            let (_, oldest_kept, _) = orders.select_nth_unstable(KEYS_PER_NAMESPACE / 8);
            namespace.retain(|_, stored| stored.order >= *oldest_kept);
        }
        self.writes += 1;
        let replaced = match timed {
            Some(timed) => namespace.insert(key.digest, StoredValue { timed, order: self.writes }),
            None => namespace.remove(&key.digest),
        };
        StateUpdate { key, timed: replaced.map(|stored| stored.timed) }
    }

    /// Applies updates of different keys that were stored together, in no particular order.
    pub fn apply_unordered(&mut self, mut state_updates: Vec<StateUpdate>) {
        state_updates.sort_by_key(|update| update.timed.as_ref().map(|timed| timed.written_at));
        for update in state_updates {
            self.apply(update);
        }
    }

    /// The updates that build this state from nothing, oldest first.
    pub fn into_updates(self) -> impl Iterator<Item = StateUpdate> {
        let mut state_updates = Vec::new();
        for (namespace, values) in self.namespaces {
            for (digest, StoredValue { timed, order }) in values {
                state_updates.push((order, StateUpdate { key: StateKey { namespace, digest }, timed: Some(timed) }));
            }
        }
        state_updates.sort_unstable_by_key(|(order, _)| *order);
        state_updates.into_iter().map(|(_, update)| update)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(namespace: Namespace, number: usize) -> StateKey {
        namespace.key(&[&number.to_le_bytes()])
    }

    #[test]
    fn a_clock_that_was_set_back_does_not_evict_the_newest_keys() {
        let mut state = SourceState::default();
        for number in 0..KEYS_PER_NAMESPACE + 10 {
            let timed = TimedValue { written_at: -(number as i64), value: [1].into() };
            state.apply(StateUpdate { key: key(Namespace::MqttPacketIds, number), timed: Some(timed) });
        }
        assert_eq!(state.get(key(Namespace::MqttPacketIds, KEYS_PER_NAMESPACE - 1)), Some(1_u8));
        assert_eq!(state.get::<u8>(key(Namespace::MqttPacketIds, 0)), None);
    }

    #[test]
    fn no_key_of_a_file_is_evicted() {
        let mut state = SourceState::default();
        let keys: Vec<_> = (0..KEYS_PER_NAMESPACE + 10).map(|number| key(Namespace::Files, number)).collect();
        for key in &keys {
            state.apply(StateUpdate::set(*key, &1_u8));
        }
        assert_eq!(state.oldest_first(Namespace::Files), keys);
    }
}
