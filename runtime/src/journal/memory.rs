//! What sources remember: a bounded map whose changes, [`Memo`]s, are written with the events.
//!
//! Applying a run of memos again changes nothing, so recovery may start too early.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::now_micros;
use crate::support::digest;

/// Past this many keys on a shelf, its oldest eighth is forgotten.
const KEYS_PER_SHELF: usize = 100_000;

/// Keys are bounded by shelf, so that a flood of one kind pushes out no other. The order is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Shelf {
    /// How far a source has got: a poll, a list of subscriptions.
    Progress,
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

#[derive(Default)]
pub struct Memory(HashMap<Shelf, HashMap<[u8; 16], Note>>);

impl Memory {
    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Option<T> {
        self.get_since(key, i64::MIN)
    }

    /// A value, unless it was written before `oldest`.
    pub fn get_since<T: DeserializeOwned>(&self, key: Key, oldest: i64) -> Option<T> {
        let note = self.0.get(&key.shelf)?.get(&key.digest).filter(|note| note.written_at >= oldest)?;
        postcard::from_bytes(&note.value).ok()
    }

    /// Returns the memo that undoes this one.
    pub fn apply(&mut self, Memo { key, note }: Memo) -> Memo {
        let shelf = self.0.entry(key.shelf).or_default();
        if shelf.len() > KEYS_PER_SHELF {
            let mut ages: Vec<_> = shelf.iter().map(|(digest, note)| (note.written_at, *digest)).collect();
            let (oldest, ..) = ages.select_nth_unstable(KEYS_PER_SHELF / 8);
            oldest.iter().for_each(|(_, digest)| _ = shelf.remove(digest));
        }
        Memo {
            key,
            note: match note {
                Some(note) => shelf.insert(key.digest, note),
                None => shelf.remove(&key.digest),
            },
        }
    }

    /// The memos that make this memory from nothing.
    pub fn into_memos(self) -> impl Iterator<Item = Memo> {
        self.0.into_iter().flat_map(|(shelf, notes)| {
            notes.into_iter().map(move |(digest, note)| Memo { key: Key { shelf, digest }, note: Some(note) })
        })
    }
}
