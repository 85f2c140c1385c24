//! The sources' state on disk. Each checkpoint appends only its updates, so a day of idempotency keys is
//! not written again every few seconds. The file may run ahead of `outbox/state`, which does no harm.
//!
//! The file is a series of blocks: `length u32 | CRC-32 | state updates in postcard's encoding`.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::journal::{SourceState, StateUpdate};
use crate::model::limits::MIB;
use crate::support::disk::{self, IfExists};

/// The size of a block in a rewritten file. A damaged block then costs only a small part of the state.
const UPDATES_PER_BLOCK: usize = 4096;

/// Appends to `outbox/memory`, and rewrites the file when much of it is out of date.
pub struct SourceStateLog {
    path: PathBuf,
    /// The end of the last whole block.
    size_bytes: u64,
    rewrite_at_bytes: u64,
}

impl SourceStateLog {
    /// Also returns the state that the file holds.
    pub fn open(data_dir: &Path) -> io::Result<(Self, SourceState)> {
        let path = super::folder(data_dir).join(super::SOURCE_STATE_FILE);
        let FileContents { state, valid_bytes, .. } = read(&path)?;
        let log = Self { path, size_bytes: valid_bytes, rewrite_at_bytes: rewrite_threshold(state.size_bytes()) };
        Ok((log, state))
    }

    /// The updates are durable once the folder is synced, which saving the pipeline's state does.
    ///
    /// After an error this can be called again, and then writes all of its bytes again.
    pub(super) fn append(&mut self, state_updates: &[StateUpdate]) -> io::Result<()> {
        if state_updates.is_empty() {
            return Ok(());
        }
        if self.size_bytes >= self.rewrite_at_bytes {
            self.compact()?;
        }
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(&self.path)?;
        let block = encode_block(state_updates)?;
        disk::truncate(&file, &self.path, self.size_bytes)?;
        file.write_all_at(&block, self.size_bytes)?;
        disk::sync_file(&file, &self.path)?;
        self.size_bytes += block.len() as u64;
        Ok(())
    }

    fn compact(&mut self) -> io::Result<()> {
        let rewritten = rewrite(&self.path);
        self.size_bytes = match rewritten {
            Ok(size_bytes) => size_bytes,
            // A rewrite that failed may still have replaced the file.
            Err(_) => read(&self.path)?.valid_bytes,
        };
        self.rewrite_at_bytes = rewrite_threshold(self.size_bytes);
        rewritten.map(drop)
    }
}

/// The size at which a file is rewritten, if its current state takes `live_bytes`.
fn rewrite_threshold(live_bytes: u64) -> u64 {
    2 * live_bytes + MIB as u64
}

fn encode_block(state_updates: &[StateUpdate]) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(state_updates).map_err(io::Error::other)?;
    let length = (body.len() as u32).to_le_bytes();
    let crc = crc32fast::hash(&body).to_le_bytes();
    Ok([&length[..], &crc, &body].concat())
}

struct Block {
    state_updates: Vec<StateUpdate>,
    /// The offsets in the file at which the block starts and ends.
    start: usize,
    end: usize,
}

/// The block that starts at offset `start` of a file, if a whole and undamaged one does.
fn decode_block(file: &[u8], start: usize) -> Option<Block> {
    let (length, rest) = file[start..].split_first_chunk()?;
    let (crc, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    // Decoding comes first because it fails at once on noise, where the checksum would read it all.
    let state_updates = postcard::from_bytes(body).ok()?;
    if crc32fast::hash(body) != u32::from_le_bytes(*crc) {
        return None;
    }
    Some(Block { state_updates, start, end: file.len() - rest.len() })
}

/// The first undamaged block that starts at or after offset `from`.
fn find_block(file: &[u8], from: usize) -> Option<Block> {
    (from..file.len()).find_map(|start| decode_block(file, start))
}

struct FileContents {
    state: SourceState,
    /// The end of the last whole block. Any bytes after it are from a write that was cut short.
    valid_bytes: u64,
    /// Whether unreadable bytes lie before the last whole block.
    is_damaged: bool,
}

fn read(path: &Path) -> io::Result<FileContents> {
    let file = disk::if_present(disk::read_past_bad_sectors(path))?.unwrap_or_default();
    let mut state = SourceState::default();
    let mut offset = 0;
    let mut is_damaged = false;
    while let Some(block) = find_block(&file, offset) {
        state.apply_unordered(block.state_updates);
        is_damaged |= block.start > offset;
        offset = block.end;
    }
    Ok(FileContents { state, valid_bytes: offset as u64, is_damaged })
}

pub(super) fn is_damaged(path: &Path) -> io::Result<bool> {
    Ok(read(path)?.is_damaged)
}

/// Writes the file anew, without what was replaced or forgotten, and returns its size.
pub(super) fn rewrite(path: &Path) -> io::Result<u64> {
    let mut state_updates = read(path)?.state.into_updates().peekable();
    let mut blocks = Vec::new();
    while state_updates.peek().is_some() {
        let chunk: Vec<_> = state_updates.by_ref().take(UPDATES_PER_BLOCK).collect();
        blocks.push(encode_block(&chunk)?);
    }
    disk::write_whole(path, &blocks, IfExists::Replace)?;
    Ok(blocks.iter().map(|block| block.len() as u64).sum())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::journal::Namespace;

    #[test]
    fn updates_survive_a_torn_tail_and_rewrites() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("outbox")).unwrap();
        let [old, busy] = [b"old!", b"busy"].map(|name| Namespace::Progress.key(&[name]));
        let (mut log, _) = SourceStateLog::open(dir.path()).unwrap();
        log.append(&[StateUpdate::set(old, &1_u8)]).unwrap();
        fs::write(&log.path, [fs::read(&log.path).unwrap(), vec![9; 11]].concat()).unwrap();

        let (mut log, _) = SourceStateLog::open(dir.path()).unwrap();
        for n in 0..40_u8 {
            log.append(&[StateUpdate::set(busy, &vec![n; 100_000])]).unwrap();
        }
        assert!(fs::metadata(&log.path).unwrap().len() < 2 * MIB as u64);
        let (_, state) = SourceStateLog::open(dir.path()).unwrap();
        assert_eq!(state.get(old), Some(1_u8));
        assert_eq!(state.get(busy), Some(vec![39_u8; 100_000]));
    }

    #[test]
    fn a_damaged_block_costs_only_its_own_updates() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("memory");
        let keys = [b"a", b"b", b"c"].map(|name| Namespace::Progress.key(&[name]));
        let mut blocks = keys.map(|key| encode_block(&[StateUpdate::set(key, &1_u8)]).unwrap());
        *blocks[1].last_mut().unwrap() ^= 1;
        fs::write(&path, blocks.concat()).unwrap();
        assert!(is_damaged(&path).unwrap());

        rewrite(&path).unwrap();
        let contents = read(&path).unwrap();
        assert!(!contents.is_damaged);
        assert_eq!(keys.map(|key| contents.state.get(key)), [Some(1_u8), None, Some(1_u8)]);
    }
}
