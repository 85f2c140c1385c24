//! The layout of the outbox's files: a JSON head, then the blobs that it points to.
//!
//! ```text
//! "EHOUTBOX" | version u32 | head length u32 | CRC-32 of the head | head | blobs…
//! ```

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::disk::{self, IfExists};

pub const VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"EHOUTBOX";
const HEADER_BYTES: usize = 20;

/// Where a blob lies, counted from the end of the head.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Blob {
    offset: u64,
    pub size_bytes: u64,
    crc: u32,
}

/// The blobs of a file that is to be written.
#[derive(Default)]
pub struct BlobList {
    pub parts: Vec<Bytes>,
    size_bytes: u64,
}

impl BlobList {
    pub fn add(&mut self, bytes: Bytes) -> Blob {
        let blob = Blob { offset: self.size_bytes, size_bytes: bytes.len() as u64, crc: crc32fast::hash(&bytes) };
        self.size_bytes += blob.size_bytes;
        self.parts.push(bytes);
        blob
    }
}

/// Writes the file whole and durably, and returns its size.
pub fn write(path: &Path, head: &impl Serialize, blobs: &[Bytes]) -> io::Result<u64> {
    let head = serde_json::to_vec(head)?;
    let numbers = [VERSION, head.len() as u32, crc32fast::hash(&head)].map(u32::to_le_bytes);
    let parts = || [MAGIC, numbers.as_flattened(), &head].into_iter().chain(blobs.iter().map(Bytes::as_ref));
    disk::write_whole(path, parts(), IfExists::Replace)?;
    Ok(parts().map(|part| part.len() as u64).sum())
}

/// The blobs of a file that was opened.
pub struct Blobs {
    path: PathBuf,
    file: File,
    start: u64,
}

const DAMAGED: &str = "it is damaged; restore it from a backup, or move it away to go on without it";

impl Blobs {
    pub fn read(&self, blob: Blob) -> Result<Bytes> {
        let read = || {
            let mut bytes = vec![0; blob.size_bytes as usize];
            self.file.read_exact_at(&mut bytes, self.start + blob.offset).context(DAMAGED)?;
            ensure!(crc32fast::hash(&bytes) == blob.crc, DAMAGED);
            Ok(bytes.into())
        };
        read().with_context(|| format!("cannot read {}", self.path.display()))
    }
}

/// `None` if there is no such file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<(T, Blobs)>> {
    let read = || {
        let Some(file) = disk::if_present(File::open(path))? else { return Ok(None) };
        let mut header = [0; HEADER_BYTES];
        (&file).read_exact(&mut header).context(DAMAGED)?;
        let [version, head_bytes, crc] = [2, 3, 4].map(|at| u32::from_le_bytes(header.as_chunks().0[at]));
        ensure!(header.starts_with(MAGIC), DAMAGED);
        ensure!(
            version <= VERSION,
            "it has format {version}, and this edgehost knows {VERSION}; use the newer edgehost that wrote it"
        );
        let mut head = Vec::new();
        (&file).take(head_bytes.into()).read_to_end(&mut head)?;
        ensure!(crc32fast::hash(&head) == crc, DAMAGED);
        let blobs = Blobs { path: path.to_owned(), file, start: (HEADER_BYTES + head.len()) as u64 };
        Ok(Some((serde_json::from_slice(&head)?, blobs)))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
