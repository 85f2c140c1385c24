//! The sources' memory on disk: each checkpoint appends its memos, so a day of idempotency keys is
//! not written again every few seconds. It may run ahead of `state`, which does no harm.
//!
//! The file is a series of `length u32 | CRC-32 | memos in postcard's encoding`.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::journal::{SourceState, StateUpdate};
use crate::model::limits::MIB;
use crate::support::disk::{self, IfExists};

/// When the file is written anew. A damaged block then costs only a small part of the memory.
const MEMOS_PER_BLOCK: usize = 4096;

pub struct SourceStateLog {
    path: PathBuf,
    /// The end of the last whole block.
    size_bytes: u64,
    rewrite_at_bytes: u64,
}

fn block(state_updates: &[StateUpdate]) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(state_updates).map_err(io::Error::other)?;
    Ok([&(body.len() as u32).to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat())
}

fn first_block(bytes: &[u8]) -> Option<(Vec<StateUpdate>, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (crc, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    // Decoding fails at once on noise, where the checksum would read it all.
    let state_updates = postcard::from_bytes(body).ok()?;
    (crc32fast::hash(body) == u32::from_le_bytes(*crc)).then_some((state_updates, rest))
}

/// The memory in a file, where its last whole block ends, and whether there is damage before that.
fn read(path: &Path) -> io::Result<(SourceState, u64, bool)> {
    let bytes = disk::if_present(disk::read_past_bad_sectors(path))?.unwrap_or_default();
    let (mut memory, mut rest, mut is_damaged) = (SourceState::default(), &bytes[..], false);
    while let Some((skipped, (state_updates, after))) =
        (0..rest.len()).find_map(|at| Some((at, first_block(&rest[at..])?)))
    {
        memory.apply_unordered(state_updates);
        (rest, is_damaged) = (after, is_damaged || skipped > 0);
    }
    Ok((memory, (bytes.len() - rest.len()) as u64, is_damaged))
}

pub(super) fn is_damaged(path: &Path) -> io::Result<bool> {
    Ok(read(path)?.2)
}

/// Writes the file anew, without what was replaced or forgotten, and returns its size.
pub(super) fn rewrite(path: &Path) -> io::Result<u64> {
    let mut state_updates = read(path)?.0.into_updates().peekable();
    let mut blocks = Vec::new();
    while state_updates.peek().is_some() {
        blocks.push(block(&state_updates.by_ref().take(MEMOS_PER_BLOCK).collect::<Vec<_>>())?);
    }
    disk::write_whole(path, &blocks, IfExists::Replace)?;
    Ok(blocks.iter().map(|block| block.len() as u64).sum())
}

impl SourceStateLog {
    pub fn open(data_dir: &Path) -> io::Result<(Self, SourceState)> {
        let path = super::folder(data_dir).join("memory");
        let (memory, size_bytes, _) = read(&path)?;
        Ok((Self { path, size_bytes, rewrite_at_bytes: 2 * memory.size_bytes() + MIB as u64 }, memory))
    }

    /// Durable once the folder is synced, which saving the state does. After an error it can be
    /// called again, and writes all of its bytes again.
    pub(super) fn append(&mut self, state_updates: &[StateUpdate]) -> io::Result<()> {
        if state_updates.is_empty() {
            return Ok(());
        }
        if self.size_bytes >= self.rewrite_at_bytes {
            let written = rewrite(&self.path);
            self.size_bytes = if let Ok(size_bytes) = written { size_bytes } else { read(&self.path)?.1 };
            self.rewrite_at_bytes = 2 * self.size_bytes + MIB as u64;
            written?;
        }
        let (file, block) =
            (OpenOptions::new().write(true).create(true).truncate(false).open(&self.path)?, block(state_updates)?);
        disk::truncate(&file, &self.path, self.size_bytes)?;
        file.write_all_at(&block, self.size_bytes)?;
        disk::sync_file(&file, &self.path)?;
        self.size_bytes += block.len() as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::journal::Namespace;

    #[test]
    fn memos_survive_a_torn_tail_and_rewrites() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("outbox")).unwrap();
        let [old, busy] = [b"old!", b"busy"].map(|name| Namespace::Progress.key(&[name]));
        let (mut log, _) = SourceStateLog::open(dir.path()).unwrap();
        log.append(&[StateUpdate::set(old, &1_u8)]).unwrap();
        fs::write(&log.path, [fs::read(&log.path).unwrap(), vec![9; 11]].concat()).unwrap();

        let (mut log, _) = SourceStateLog::open(dir.path()).unwrap();
        (0..40_u8).for_each(|n| log.append(&[StateUpdate::set(busy, &vec![n; 100_000])]).unwrap());
        assert!(fs::metadata(&log.path).unwrap().len() < 2 * MIB as u64);
        let (_, memory) = SourceStateLog::open(dir.path()).unwrap();
        assert_eq!((memory.get(old), memory.get(busy)), (Some(1_u8), Some(vec![39_u8; 100_000])));
    }
}
