//! The layout of the outbox's files: a JSON head, then the blobs that it points to.
//!
//! ```text
//! "EHOUTBOX" | version u32 | head length u32 | CRC-32 of the version and the head | head | blobs…
//! ```
//!
//! Every later version must begin so too, or an older edgehost would take it for damage.

use std::fs::File;
use std::io::{self, Read};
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

fn checksum(version: u32, head: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&version.to_le_bytes());
    hasher.update(head);
    hasher.finalize()
}

/// Writes the file whole and durably, and returns its size.
pub fn write(path: &Path, head: &impl Serialize, blobs: &[Bytes]) -> io::Result<u64> {
    let head = serde_json::to_vec(head)?;
    let numbers = [VERSION, head.len() as u32, checksum(VERSION, &head)].map(u32::to_le_bytes);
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

#[derive(Debug, thiserror::Error)]
#[error("it is damaged; `edgehost journal repair` sets it aside, as a start of the gateway does")]
pub struct Damaged;

impl Blobs {
    pub fn read(&self, blob: Blob) -> Result<Bytes> {
        let read = || {
            let mut bytes = vec![0; blob.size_bytes as usize];
            ensure!(self.start + blob.offset + blob.size_bytes <= self.file.metadata()?.len(), Damaged);
            disk::read_at(&self.file, &mut bytes, self.start + blob.offset)?;
            ensure!(crc32fast::hash(&bytes) == blob.crc, Damaged);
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
        ensure!(file.metadata()?.len() >= HEADER_BYTES as u64, Damaged);
        (&file).read_exact(&mut header)?;
        let [version, head_bytes, crc] = [2, 3, 4].map(|at| u32::from_le_bytes(header.as_chunks().0[at]));
        ensure!(header.starts_with(MAGIC), Damaged);
        let mut head = Vec::new();
        (&file).take(head_bytes.into()).read_to_end(&mut head)?;
        ensure!(checksum(version, &head) == crc, Damaged);
        ensure!(
            version <= VERSION,
            "it has format {version}, and this edgehost knows {VERSION}; use the newer edgehost that wrote it"
        );
        let blobs = Blobs { path: path.to_owned(), file, start: (HEADER_BYTES + head.len()) as u64 };
        Ok(Some((serde_json::from_slice(&head)?, blobs)))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
