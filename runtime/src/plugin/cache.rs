//! Keeps compiled code on disk, so that a warm start compiles nothing. Any entry may be deleted.
//!
//! An entry runs as machine code, outside the sandbox. So it is loaded only if no other user could
//! have written it. Its file holds the code, followed by the code's CRC-32.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use wasmtime::Engine;
use wasmtime::component::Component;

use super::trust;
use crate::support::clock::Clock;
use crate::support::disk;

/// Past this total size, the entries that were used longest ago are deleted.
const MAX_BYTES: u64 = 256 << 20;

pub struct Cache {
    dir: PathBuf,
    clock: Clock,
}

/// An entry as eviction sees it. Entries are ordered by their last use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CacheEntry {
    last_used: SystemTime,
    size_bytes: u64,
    path: PathBuf,
}

impl Cache {
    /// Fails if another user could write to the folder, and then makes nothing in it.
    pub fn open(dir: &Path, clock: &Clock) -> Result<Self> {
        Ok(Self { dir: trust::private_folder(dir)?, clock: clock.clone() })
    }

    fn path(&self, engine: &Engine, sha256: &str) -> PathBuf {
        let mut compiler = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut compiler);
        self.dir.join(format!("{sha256}-{:016x}.compiled", compiler.finish()))
    }

    /// Returns `None` if the entry is missing, damaged, or one that another user could have written.
    pub fn load(&self, engine: &Engine, sha256: &str) -> Option<Component> {
        let path = self.path(engine, sha256);
        let mut file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&path).ok()?;
        // The check and the read use one descriptor, so both are of the same file.
        let metadata = file.metadata().ok()?;
        if !metadata.is_file() || trust::check(&path, &metadata).is_err() {
            return None;
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let (code, crc) = bytes.split_last_chunk()?;
        if crc32fast::hash(code) != u32::from_le_bytes(*crc) {
            return None;
        }
        self.mark_used(&file);
        // SAFETY: wasmtime needs these to be bytes that it serialised. Only this user and root can have
        // written them, and the checksum shows that the disk kept them intact.
        unsafe { Component::deserialize(engine, code) }.ok()
    }

    /// Records the time of an entry's last use as its file's time of modification.
    fn mark_used(&self, file: &File) {
        let since_epoch = Duration::from_micros(self.clock.now_micros().max(0) as u64);
        _ = file.set_modified(SystemTime::UNIX_EPOCH + since_epoch);
    }

    /// Nothing is synced: an entry that a power cut tears fails its checksum, and is made again.
    pub fn store(&self, engine: &Engine, sha256: &str, component: &Component) -> Result<()> {
        let code = component.serialize()?;
        // With this ending, a draft that a crash leaves behind is evicted as any entry is.
        let draft = self.dir.join(format!("{}.compiled", uuid::Uuid::new_v4().simple()));
        let write = || {
            let mut file = File::options().write(true).create_new(true).mode(0o644).open(&draft)?;
            file.write_all(&code)?;
            file.write_all(&crc32fast::hash(&code).to_le_bytes())?;
            fs::rename(&draft, self.path(engine, sha256))
        };
        if let Err(error) = write() {
            _ = fs::remove_file(&draft);
            return Err(error.into());
        }
        self.evict()
    }

    /// Deletes the entries past [`MAX_BYTES`]. Other processes may be storing and evicting in the same folder.
    fn evict(&self) -> Result<()> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(&self.dir)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "compiled")
                && let Some(metadata) = disk::if_present(fs::symlink_metadata(&path))?
            {
                entries.push(CacheEntry { last_used: metadata.modified()?, size_bytes: metadata.len(), path });
            }
        }
        entries.sort();
        let mut total_bytes = 0;
        for entry in entries.into_iter().rev() {
            total_bytes += entry.size_bytes;
            if total_bytes > MAX_BYTES {
                disk::if_present(fs::remove_file(entry.path))?;
            }
        }
        Ok(())
    }
}
