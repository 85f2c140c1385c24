//! Compiled code on disk, so that a warm start compiles nothing. Any entry may be deleted.
//!
//! An entry runs as machine code, outside the sandbox. So it is loaded only if no other user could
//! have written it.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Result;
use wasmtime::Engine;
use wasmtime::component::Component;

use super::trust;
use crate::support::disk;

/// Past this, the entries that were used longest ago are deleted.
const MOST_BYTES: u64 = 256 << 20;

pub struct Cache {
    dir: PathBuf,
}

impl Cache {
    /// Fails if another user could write to the folder, and then makes nothing in it.
    pub fn open(dir: &Path) -> Result<Self> {
        Ok(Self { dir: trust::private_folder(dir)? })
    }

    fn path(&self, engine: &Engine, sha256: &str) -> PathBuf {
        let mut compiler = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut compiler);
        self.dir.join(format!("{sha256}-{:016x}.compiled", compiler.finish()))
    }

    pub fn load(&self, engine: &Engine, sha256: &str) -> Option<Component> {
        let path = self.path(engine, sha256);
        let mut file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&path).ok()?;
        // The check and the read use one descriptor, so both are of the same file.
        trust::check(&path, &file.metadata().ok().filter(fs::Metadata::is_file)?).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let (code, _) =
            bytes.split_last_chunk().filter(|(code, crc)| crc32fast::hash(code) == u32::from_le_bytes(**crc))?;
        _ = file.set_modified(SystemTime::now());
        // SAFETY: wasmtime needs these to be bytes that it serialised. Only this user and root can have
        // written them, and the checksum shows that the disk kept them intact.
        unsafe { Component::deserialize(engine, code) }.ok()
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
        write().inspect_err(|_| _ = fs::remove_file(&draft))?;
        self.evict()
    }

    /// Other processes may be storing and evicting in the same folder.
    fn evict(&self) -> Result<()> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(&self.dir)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "compiled")
                && let Some(metadata) = disk::if_present(fs::symlink_metadata(&path))?
            {
                entries.push((metadata.modified()?, metadata.len(), path));
            }
        }
        entries.sort();
        let mut total_bytes = 0;
        for (_, size_bytes, path) in entries.into_iter().rev() {
            total_bytes += size_bytes;
            if total_bytes > MOST_BYTES {
                disk::if_present(fs::remove_file(path))?;
            }
        }
        Ok(())
    }
}
