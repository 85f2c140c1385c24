//! The sources' memory on disk: each checkpoint appends its memos, so a day of idempotency keys is
//! not written again every few seconds. It may run ahead of `state`, which does no harm.
//!
//! The file is a series of `length u32 | CRC-32 | memos in postcard's encoding`.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::journal::{Memo, Memory};
use crate::model::limits::MIB;
use crate::support::disk::{self, IfExists};

pub struct MemoryLog {
    path: PathBuf,
    /// The end of the last whole block.
    size_bytes: u64,
    rewrite_at_bytes: u64,
}

fn block(memos: &[Memo]) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(memos).map_err(io::Error::other)?;
    Ok([&(body.len() as u32).to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat())
}

fn first_block(bytes: &[u8]) -> Option<(Vec<Memo>, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (crc, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    (crc32fast::hash(body) == u32::from_le_bytes(*crc)).then_some((postcard::from_bytes(body).ok()?, rest))
}

/// The memory in a file, and the size of its whole blocks.
fn read(path: &Path) -> io::Result<(Memory, u64)> {
    let bytes = disk::if_present(fs::read(path))?.unwrap_or_default();
    let (mut memory, mut rest) = (Memory::default(), &bytes[..]);
    while let Some((memos, after)) = first_block(rest) {
        memos.into_iter().for_each(|memo| _ = memory.apply(memo));
        rest = after;
    }
    Ok((memory, (bytes.len() - rest.len()) as u64))
}

impl MemoryLog {
    pub fn open(data_dir: &Path) -> io::Result<(Self, Memory)> {
        let path = super::folder(data_dir).join("memory");
        let (memory, size_bytes) = read(&path)?;
        Ok((Self { path, size_bytes, rewrite_at_bytes: MIB as u64 }, memory))
    }

    /// Durable once the folder is synced, which saving the state does. After an error it can be
    /// called again, and writes all of its bytes again.
    pub(super) fn append(&mut self, memos: &[Memo]) -> io::Result<()> {
        if memos.is_empty() {
            return Ok(());
        }
        if self.size_bytes >= self.rewrite_at_bytes {
            let live = block(&read(&self.path)?.0.into_memos().collect::<Vec<_>>())?;
            let written = disk::write_whole(&self.path, [&live], IfExists::Replace);
            self.size_bytes = if written.is_ok() { live.len() as u64 } else { read(&self.path)?.1 };
            self.rewrite_at_bytes = 2 * self.size_bytes + MIB as u64;
            written?;
        }
        let (file, block) =
            (OpenOptions::new().write(true).create(true).truncate(false).open(&self.path)?, block(memos)?);
        disk::truncate(&file, &self.path, self.size_bytes)?;
        file.write_all_at(&block, self.size_bytes)?;
        disk::sync_file(&file, &self.path)?;
        self.size_bytes += block.len() as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::Shelf;

    #[test]
    fn memos_survive_a_torn_tail_and_rewrites() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("outbox")).unwrap();
        let [old, busy] = [b"old!", b"busy"].map(|name| Shelf::Progress.key(&[name]));
        let (mut log, _) = MemoryLog::open(dir.path()).unwrap();
        log.append(&[Memo::set(old, &1_u8)]).unwrap();
        fs::write(&log.path, [fs::read(&log.path).unwrap(), vec![9; 11]].concat()).unwrap();

        let (mut log, _) = MemoryLog::open(dir.path()).unwrap();
        (0..40_u8).for_each(|n| log.append(&[Memo::set(busy, &vec![n; 100_000])]).unwrap());
        assert!(fs::metadata(&log.path).unwrap().len() < 2 * MIB as u64);
        let (_, memory) = MemoryLog::open(dir.path()).unwrap();
        assert_eq!((memory.get(old), memory.get(busy)), (Some(1_u8), Some(vec![39_u8; 100_000])));
    }
}
