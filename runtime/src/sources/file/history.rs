//! What the gateway remembers of the files that it has loaded.
//!
//! A watched file has three keys: its path, its inode and its content. A file from `edgehost load` has only
//! the last. [`super::pruning`] forgets them.

use std::io;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::input::FileVersion;
use super::{Input, Survey};
use crate::journal::{Journal, Namespace, StateKey};

/// What is remembered under a watched file's path and inode, from before its load begins. The order of the fields is
/// stored.
#[derive(Serialize, Deserialize)]
pub struct FileRecord {
    pub(super) version: FileVersion,
    pub survey: Survey,
    /// How many events at the file's start were loaded as part of another file.
    pub skipped_events: u64,
}

impl FileRecord {
    /// How many of the file's events the stream has.
    pub fn loaded_events(&self, journal: &Journal, stream: &str) -> u64 {
        loaded_events(journal, stream, &self.survey).max(self.skipped_events)
    }
}

/// The key that holds how many events of this content the stream has.
pub fn content_key(stream: &str, survey: &Survey) -> StateKey {
    Namespace::Files.key(&[stream.as_bytes(), survey.digest.as_bytes()])
}

/// The key that holds the [`FileRecord`] of the last file at this path.
pub fn path_key(stream: &str, input: &Input) -> io::Result<StateKey> {
    let path = input.path.canonicalize()?;
    Ok(Namespace::Files.key(&[b"path", stream.as_bytes(), path.as_os_str().as_bytes()]))
}

/// The key that holds the [`FileRecord`] of the last file with this inode.
///
/// A log file that is rotated keeps its inode. Where a new file has that inode, the digests differ.
pub fn inode_key(stream: &str, input: &Input) -> StateKey {
    let inode = [input.inode.device.to_le_bytes(), input.inode.number.to_le_bytes()];
    Namespace::Files.key(&[b"inode", stream.as_bytes(), inode.as_flattened()])
}

/// The keys that hold a file's [`FileRecord`]. The path's key is left out if the path can no longer be resolved.
pub fn record_keys(stream: &str, input: &Input) -> Vec<StateKey> {
    let inode_key = inode_key(stream, input);
    match path_key(stream, input) {
        Ok(path_key) => vec![path_key, inode_key],
        Err(_) => vec![inode_key],
    }
}

/// How many events of this content the stream has.
pub fn loaded_events(journal: &Journal, stream: &str, survey: &Survey) -> u64 {
    journal.stored_value(content_key(stream, survey)).unwrap_or(0)
}

/// Whether the stream has every event of a file that had this path, size and time of modification.
pub fn is_loaded(journal: &Journal, stream: &str, input: &Input) -> bool {
    let Ok(key) = path_key(stream, input) else { return false };
    let Some(record) = journal.stored_value::<FileRecord>(key) else { return false };
    record.version == input.version && record.loaded_events(journal, stream) == record.survey.events
}
