//! What sources remember: a bounded map whose changes, [`Memo`]s, are written with the events.
//!
//! Applying a run of memos again changes nothing, so recovery may start too early.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::now_micros;
use crate::support::digest;

/// Past this many keys on a shelf, the eighth that was written first is forgotten.
const KEYS_PER_SHELF: usize = 100_000;

/// Keys are bounded by shelf, so that a flood of one kind pushes out no other. The order is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Shelf {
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
pub struct Key {
    shelf: Shelf,
    digest: [u8; 16],
}

impl Shelf {
    pub fn key(self, parts: &[&[u8]]) -> Key {
        Key { shelf: self, digest: digest::of_parts(parts) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Note {
    written_at: i64,
    value: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Memo {
    pub key: Key,
    note: Option<Note>,
}

impl Memo {
    pub fn set(key: Key, value: &impl Serialize) -> Self {
        let value = postcard::to_stdvec(value).expect("memos are plain data").into();
        Self { key, note: Some(Note { written_at: now_micros(), value }) }
    }

    pub fn forget(key: Key) -> Self {
        Self { key, note: None }
    }
}

struct Stored {
    note: Note,
    /// Counts writes. Keys are evicted by it and not by their time, as the clock can be set back.
    order: u64,
}

#[derive(Default)]
pub struct Memory {
    shelves: HashMap<Shelf, HashMap<[u8; 16], Stored>>,
    writes: u64,
}

impl Memory {
    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Option<T> {
        self.get_since(key, i64::MIN)
    }

    /// A value, unless it was written before `oldest`.
    pub fn get_since<T: DeserializeOwned>(&self, key: Key, oldest: i64) -> Option<T> {
        let note = &self.shelves.get(&key.shelf)?.get(&key.digest)?.note;
        postcard::from_bytes(&note.value).ok().filter(|_| note.written_at >= oldest)
    }

    /// The memo that writes a key's value again, which makes it the newest.
    pub fn renewal(&self, key: Key) -> Option<Memo> {
        let value = self.shelves.get(&key.shelf)?.get(&key.digest)?.note.value.clone();
        Some(Memo { key, note: Some(Note { written_at: now_micros(), value }) })
    }

    pub fn count(&self, shelf: Shelf) -> usize {
        self.shelves.get(&shelf).map_or(0, HashMap::len)
    }

    /// A shelf's keys, in the order in which they were last written.
    pub fn oldest_first(&self, shelf: Shelf) -> Vec<Key> {
        let notes = self.shelves.get(&shelf).into_iter().flatten();
        let mut keys: Vec<_> = notes.map(|(digest, stored)| (stored.order, Key { shelf, digest: *digest })).collect();
        keys.sort_unstable_by_key(|(order, _)| *order);
        keys.into_iter().map(|(_, key)| key).collect()
    }

    /// About what its memos take on disk.
    pub fn size_bytes(&self) -> u64 {
        const KEY_AND_TIME_BYTES: u64 = 28;
        let notes = self.shelves.values().flat_map(HashMap::values);
        notes.map(|stored| KEY_AND_TIME_BYTES + stored.note.value.len() as u64).sum()
    }

    /// Returns the memo that undoes this one.
    pub fn apply(&mut self, Memo { key, note }: Memo) -> Memo {
        let shelf = self.shelves.entry(key.shelf).or_default();
        if shelf.len() > KEYS_PER_SHELF && key.shelf != Shelf::Files {
            let mut orders: Vec<_> = shelf.values().map(|stored| stored.order).collect();
            let (_, oldest_kept, _) = orders.select_nth_unstable(KEYS_PER_SHELF / 8);
            shelf.retain(|_, stored| stored.order >= *oldest_kept);
        }
        self.writes += 1;
        let replaced = match note {
            Some(note) => shelf.insert(key.digest, Stored { note, order: self.writes }),
            None => shelf.remove(&key.digest),
        };
        Memo { key, note: replaced.map(|stored| stored.note) }
    }

    /// Applies memos of different keys that were stored together, in no particular order.
    pub fn apply_unordered(&mut self, mut memos: Vec<Memo>) {
        memos.sort_by_key(|memo| memo.note.as_ref().map(|note| note.written_at));
        for memo in memos {
            self.apply(memo);
        }
    }

    /// The memos that make this memory from nothing, oldest first.
    pub fn into_memos(self) -> impl Iterator<Item = Memo> {
        let mut memos = Vec::new();
        for (shelf, notes) in self.shelves {
            for (digest, Stored { note, order }) in notes {
                memos.push((order, Memo { key: Key { shelf, digest }, note: Some(note) }));
            }
        }
        memos.sort_unstable_by_key(|(order, _)| *order);
        memos.into_iter().map(|(_, memo)| memo)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(shelf: Shelf, number: usize) -> Key {
        shelf.key(&[&number.to_le_bytes()])
    }

    #[test]
    fn a_clock_that_was_set_back_does_not_evict_the_newest_keys() {
        let mut memory = Memory::default();
        for number in 0..KEYS_PER_SHELF + 10 {
            let note = Note { written_at: -(number as i64), value: [1].into() };
            memory.apply(Memo { key: key(Shelf::MqttPacketIds, number), note: Some(note) });
        }
        assert_eq!(memory.get(key(Shelf::MqttPacketIds, KEYS_PER_SHELF - 1)), Some(1_u8));
        assert_eq!(memory.get::<u8>(key(Shelf::MqttPacketIds, 0)), None);
    }

    #[test]
    fn no_key_of_a_file_is_evicted() {
        let mut memory = Memory::default();
        let keys: Vec<_> = (0..KEYS_PER_SHELF + 10).map(|number| key(Shelf::Files, number)).collect();
        for key in &keys {
            memory.apply(Memo::set(*key, &1_u8));
        }
        assert_eq!(memory.oldest_first(Shelf::Files), keys);
    }
}
