//! What the gateway remembers of the files that it has loaded.
//!
//! A watched file has three keys: its path, its inode and its content. A file from `load` has only
//! the last. [`super::pruning`] forgets them.

use std::io;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::{Input, Stamp, Survey};
use crate::journal::{Journal, Namespace, StateKey};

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
pub fn content_key(stream: &str, survey: &Survey) -> StateKey {
    Namespace::Files.key(&[stream.as_bytes(), survey.digest.as_bytes()])
}

pub fn path_key(stream: &str, input: &Input) -> io::Result<StateKey> {
    Ok(Namespace::Files.key(&[b"path", stream.as_bytes(), input.path.canonicalize()?.as_os_str().as_bytes()]))
}

/// A log that is rotated keeps its inode. Where a new file has that inode, the digests differ.
pub fn inode_key(stream: &str, input: &Input) -> StateKey {
    Namespace::Files.key(&[b"inode", stream.as_bytes(), input.inode.map(u64::to_le_bytes).as_flattened()])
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
