//! Compiled code on disk, so that a warm start compiles nothing. Any entry may be deleted.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use wasmtime::Engine;
use wasmtime::component::Component;

use crate::support::disk::{self, IfExists};

/// Past this, the entries that were used longest ago are deleted.
const MOST_BYTES: u64 = 256 << 20;

fn path(dir: &Path, engine: &Engine, sha256: &str) -> PathBuf {
    let mut compiler = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut compiler);
    dir.join(format!("{sha256}-{:016x}.compiled", compiler.finish()))
}

pub fn load(dir: &Path, engine: &Engine, sha256: &str) -> Option<Component> {
    let path = path(dir, engine, sha256);
    let bytes = fs::read(&path).ok()?;
    let (code, _) =
        bytes.split_last_chunk().filter(|(code, crc)| crc32fast::hash(code) == u32::from_le_bytes(**crc))?;
    _ = fs::File::open(&path).and_then(|file| file.set_modified(SystemTime::now()));
    // SAFETY: wasmtime needs these to be bytes that it serialised. Only `store` writes them, to a
    // folder as trusted as the binary itself, and the checksum shows that the disk kept them intact.
    unsafe { Component::deserialize(engine, code) }.ok()
}

pub fn store(dir: &Path, engine: &Engine, sha256: &str, component: &Component) -> anyhow::Result<()> {
    let code = component.serialize()?;
    disk::create_dirs(dir)?;
    disk::write_whole(
        &path(dir, engine, sha256),
        [&code[..], &crc32fast::hash(&code).to_le_bytes()],
        IfExists::Replace,
    )?;

    let mut entries = Vec::new();
    for path in fs::read_dir(dir)?
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|it| it == "compiled"))
    {
        let metadata = fs::metadata(&path)?;
        entries.push((metadata.modified()?, metadata.len(), path));
    }
    entries.sort();
    let mut total_bytes = 0;
    for (_, size_bytes, path) in entries.into_iter().rev() {
        total_bytes += size_bytes;
        if total_bytes > MOST_BYTES {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}
