//! What sources remember: a bounded map whose changes, [`StateUpdate`]s, are written with the events.
//!
//! Applying a run of memos again changes nothing, so recovery may start too early.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::digest;

/// Past this many keys on a shelf, the eighth that was written first is forgotten.
const KEYS_PER_NAMESPACE: usize = 100_000;

/// Keys are bounded by shelf, so that a flood of one kind pushes out no other. The order is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Namespace {
    /// How far a source has got: a poll, a list of subscriptions.
    Progress,
    /// Only the file source can tell which of these are still needed, so it bounds them itself.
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
struct Note {
    written_at: i64,
    value: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateUpdate {
    pub key: StateKey,
    note: Option<Note>,
}

impl StateUpdate {
    pub fn set(key: StateKey, value: &impl Serialize) -> Self {
        let value = postcard::to_stdvec(value).expect("memos are plain data").into();
        Self { key, note: Some(Note { written_at: 0, value }) }
    }

    /// The journal gives an update its time when it is appended.
    pub(super) fn set_time(&mut self, now: i64) {
        if let Some(note) = &mut self.note {
            note.written_at = now;
        }
    }

    pub fn forget(key: StateKey) -> Self {
        Self { key, note: None }
    }
}

struct Stored {
    note: Note,
    /// Counts writes. Keys are evicted by it and not by their time, as the clock can be set back.
    order: u64,
}

#[derive(Default)]
pub struct SourceState {
    namespaces: HashMap<Namespace, HashMap<[u8; 16], Stored>>,
    writes: u64,
}

impl SourceState {
    pub fn get<T: DeserializeOwned>(&self, key: StateKey) -> Option<T> {
        self.get_since(key, i64::MIN)
    }

    /// A value, unless it was written before `oldest`.
    pub fn get_since<T: DeserializeOwned>(&self, key: StateKey, oldest: i64) -> Option<T> {
        let note = &self.namespaces.get(&key.namespace)?.get(&key.digest)?.note;
        postcard::from_bytes(&note.value).ok().filter(|_| note.written_at >= oldest)
    }

    /// The memo that writes a key's value again, which makes it the newest.
    pub fn renewal(&self, key: StateKey) -> Option<StateUpdate> {
        let value = self.namespaces.get(&key.namespace)?.get(&key.digest)?.note.value.clone();
        Some(StateUpdate { key, note: Some(Note { written_at: 0, value }) })
    }

    pub fn count(&self, namespace: Namespace) -> usize {
        self.namespaces.get(&namespace).map_or(0, HashMap::len)
    }

    /// A shelf's keys, in the order in which they were last written.
    pub fn oldest_first(&self, namespace: Namespace) -> Vec<StateKey> {
        let notes = self.namespaces.get(&namespace).into_iter().flatten();
        let mut keys: Vec<_> =
            notes.map(|(digest, stored)| (stored.order, StateKey { namespace, digest: *digest })).collect();
        keys.sort_unstable_by_key(|(order, _)| *order);
        keys.into_iter().map(|(_, key)| key).collect()
    }

    /// About what its memos take on disk.
    pub fn size_bytes(&self) -> u64 {
        const KEY_AND_TIME_BYTES: u64 = 28;
        let notes = self.namespaces.values().flat_map(HashMap::values);
        notes.map(|stored| KEY_AND_TIME_BYTES + stored.note.value.len() as u64).sum()
    }

    /// Returns the memo that undoes this one.
    pub fn apply(&mut self, StateUpdate { key, note }: StateUpdate) -> StateUpdate {
        let namespace = self.namespaces.entry(key.namespace).or_default();
        if namespace.len() > KEYS_PER_NAMESPACE && key.namespace != Namespace::Files {
            let mut orders: Vec<_> = namespace.values().map(|stored| stored.order).collect();
            let (_, oldest_kept, _) = orders.select_nth_unstable(KEYS_PER_NAMESPACE / 8);
            namespace.retain(|_, stored| stored.order >= *oldest_kept);
        }
        self.writes += 1;
        let replaced = match note {
            Some(note) => namespace.insert(key.digest, Stored { note, order: self.writes }),
            None => namespace.remove(&key.digest),
        };
        StateUpdate { key, note: replaced.map(|stored| stored.note) }
    }

    /// Applies memos of different keys that were stored together, in no particular order.
    pub fn apply_unordered(&mut self, mut state_updates: Vec<StateUpdate>) {
        state_updates.sort_by_key(|memo| memo.note.as_ref().map(|note| note.written_at));
        for memo in state_updates {
            self.apply(memo);
        }
    }

    /// The memos that make this memory from nothing, oldest first.
    pub fn into_updates(self) -> impl Iterator<Item = StateUpdate> {
        let mut state_updates = Vec::new();
        for (namespace, notes) in self.namespaces {
            for (digest, Stored { note, order }) in notes {
                state_updates.push((order, StateUpdate { key: StateKey { namespace, digest }, note: Some(note) }));
            }
        }
        state_updates.sort_unstable_by_key(|(order, _)| *order);
        state_updates.into_iter().map(|(_, memo)| memo)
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
        let mut memory = SourceState::default();
        for number in 0..KEYS_PER_NAMESPACE + 10 {
            let note = Note { written_at: -(number as i64), value: [1].into() };
            memory.apply(StateUpdate { key: key(Namespace::MqttPacketIds, number), note: Some(note) });
        }
        assert_eq!(memory.get(key(Namespace::MqttPacketIds, KEYS_PER_NAMESPACE - 1)), Some(1_u8));
        assert_eq!(memory.get::<u8>(key(Namespace::MqttPacketIds, 0)), None);
    }

    #[test]
    fn no_key_of_a_file_is_evicted() {
        let mut memory = SourceState::default();
        let keys: Vec<_> = (0..KEYS_PER_NAMESPACE + 10).map(|number| key(Namespace::Files, number)).collect();
        for key in &keys {
            memory.apply(StateUpdate::set(*key, &1_u8));
        }
        assert_eq!(memory.oldest_first(Namespace::Files), keys);
    }
}
