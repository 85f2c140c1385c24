//! What the gateway remembers of the files that it has loaded, and when it forgets them.
//!
//! A watched file has three keys: its path, its inode and its content. A file from `load` has only
//! the last. The keys of a file that is still in a watched folder are never forgotten. Of the other
//! keys, the newest are kept.

use std::collections::HashSet;
use std::io;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::{InboxConfig, Input, Stamp, Survey};
use crate::journal::{Journal, Key, Memo, Shelf};
use crate::model::{MICROS_PER_DAY, now_micros};

/// How many keys are kept beyond those that the watched files need.
const SPARE_KEYS: usize = 87_500;
/// A share that is not mounted looks like an empty folder. So the room that the watched files needed
/// at their peak stays reserved for this long, and newer files do not push out the missing ones.
const PEAK_LASTS_MICROS: u64 = 30 * MICROS_PER_DAY as u64;

/// What is remembered under a watched file's path and inode, from before its load begins.
#[derive(Serialize, Deserialize)]
pub struct Seen {
    pub stamp: Stamp,
    pub survey: Survey,
    /// How many events at its start were taken as part of another file.
    pub skip: u64,
}

impl Seen {
    /// How many of its events the stream has.
    pub fn taken(&self, journal: &Journal, stream: &str) -> u64 {
        taken(journal, stream, &self.survey).max(self.skip)
    }
}

/// Holds how many events of this content the stream has.
pub fn content_key(stream: &str, survey: &Survey) -> Key {
    Shelf::Files.key(&[stream.as_bytes(), survey.digest.as_bytes()])
}

pub fn path_key(stream: &str, input: &Input) -> io::Result<Key> {
    Ok(Shelf::Files.key(&[b"path", stream.as_bytes(), input.path.canonicalize()?.as_os_str().as_bytes()]))
}

/// A log that is rotated keeps its inode. Where a new file has that inode, the digests differ.
pub fn inode_key(stream: &str, input: &Input) -> Key {
    Shelf::Files.key(&[b"inode", stream.as_bytes(), input.inode.map(u64::to_le_bytes).as_flattened()])
}

/// How many events of this content the stream has.
pub fn taken(journal: &Journal, stream: &str, survey: &Survey) -> u64 {
    journal.recall(content_key(stream, survey)).unwrap_or(0)
}

/// Whether the stream has every event of a file that had this path, size and time of modification.
pub fn is_loaded(journal: &Journal, stream: &str, input: &Input) -> bool {
    let seen = path_key(stream, input).ok().and_then(|key| journal.recall::<Seen>(key));
    seen.is_some_and(|seen| seen.stamp == input.stamp && seen.taken(journal, stream) == seen.survey.events)
}

/// The outcome of the last pruning.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Pruning {
    at: i64,
    kept_keys: usize,
    /// The most keys that the watched files have needed lately, and when.
    peak_keys: usize,
    peak_at: i64,
}

impl Pruning {
    /// Pruning lists every watched folder, so it waits until the keys have grown by a share.
    fn is_due(&self, keys: usize, now: i64) -> bool {
        let has_grown = keys > self.kept_keys + self.kept_keys.max(SPARE_KEYS) / 7;
        has_grown || (keys > SPARE_KEYS && now.abs_diff(self.at) > MICROS_PER_DAY as u64)
    }

    /// Returns the keys to forget.
    fn run(&mut self, oldest_first: Vec<Key>, needed: &HashSet<Key>, now: i64) -> Vec<Key> {
        let needed_keys = oldest_first.iter().filter(|key| needed.contains(key)).count();
        if needed_keys >= self.peak_keys || now.abs_diff(self.peak_at) > PEAK_LASTS_MICROS {
            self.peak_keys = needed_keys;
            self.peak_at = now;
        }
        self.at = now;
        self.kept_keys = oldest_first.len().min(self.peak_keys + SPARE_KEYS);
        let excess = oldest_first.len() - self.kept_keys;
        oldest_first.into_iter().filter(|key| !needed.contains(key)).take(excess).collect()
    }
}

/// The keys of the files that are in the watched folders now.
fn needed_keys(journal: &Journal, inboxes: &[InboxConfig]) -> HashSet<Key> {
    let mut needed = HashSet::new();
    for (path, route) in inboxes.iter().flat_map(|inbox| inbox.routes.list()) {
        let Ok(input) = Input::new(&path) else { continue };
        for key in path_key(&route.stream, &input).into_iter().chain([inode_key(&route.stream, &input)]) {
            if let Some(seen) = journal.recall::<Seen>(key) {
                needed.extend([key, content_key(&route.stream, &seen.survey)]);
            }
        }
    }
    needed
}

/// The memos that bound the memory of files; mostly none. No file may be loaded until they are appended.
pub fn prune(journal: &Journal, inboxes: &[InboxConfig]) -> Vec<Memo> {
    let pruning_key = Shelf::Progress.key(&[b"files", b"pruning"]);
    let mut pruning: Pruning = journal.recall(pruning_key).unwrap_or_default();
    if !pruning.is_due(journal.with_memory(|memory| memory.count(Shelf::Files)), now_micros()) {
        return Vec::new();
    }
    let needed = needed_keys(journal, inboxes);
    let oldest_first = journal.with_memory(|memory| memory.oldest_first(Shelf::Files));
    let forgotten = pruning.run(oldest_first, &needed, now_micros());
    forgotten.into_iter().map(Memo::forget).chain([Memo::set(pruning_key, &pruning)]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(count: usize) -> Vec<Key> {
        (0..count).map(|number| Shelf::Files.key(&[&number.to_le_bytes()])).collect()
    }

    #[test]
    fn only_the_oldest_keys_that_no_file_needs_are_forgotten() {
        let all = keys(120_000 + SPARE_KEYS + 10);
        let needed = all[..120_000].iter().copied().collect();
        assert_eq!(Pruning::default().run(all.clone(), &needed, 0), all[120_000..120_010]);
    }

    #[test]
    fn files_that_vanish_together_are_remembered_for_a_month_and_then_bounded() {
        let all = keys(150_000);
        let mut pruning = Pruning::default();
        assert_eq!(pruning.run(all.clone(), &all.iter().copied().collect(), 0), []);
        assert!(!pruning.is_due(all.len() + 3, 1));
        assert_eq!(pruning.run(all.clone(), &HashSet::new(), 29 * MICROS_PER_DAY), []);
        assert!(pruning.is_due(all.len(), 31 * MICROS_PER_DAY));
        assert_eq!(pruning.run(all.clone(), &HashSet::new(), 31 * MICROS_PER_DAY), all[..all.len() - SPARE_KEYS]);
        assert!(pruning.is_due(100_001, 31 * MICROS_PER_DAY));
    }
}
