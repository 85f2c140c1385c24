//! The layout of the outbox's files: a JSON head, then the blobs that it points to.
//!
//! ```text
//! "EHOUTBOX" | version u32 | head length u32 | CRC-32 of the version and the head | head | blobs…
//! ```
//!
//! Every later version must begin with the same header, or an older edgehost would take its files for damaged.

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

/// Where a blob lies in its file, and its checksum.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Blob {
    /// Counted in bytes from the end of the head.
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
    /// Appends a blob, and returns the reference to it that the head must store.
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

/// The fixed-size start of a file.
struct Header {
    version: u32,
    head_bytes: u32,
    /// The [`checksum`] of the version and the head.
    crc: u32,
}

impl Header {
    fn encode(&self) -> Vec<u8> {
        [&MAGIC[..], &self.version.to_le_bytes(), &self.head_bytes.to_le_bytes(), &self.crc.to_le_bytes()].concat()
    }

    /// Returns `None` if the bytes do not start with the magic.
    fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let rest = bytes.strip_prefix(MAGIC)?;
        let (version, rest) = rest.split_first_chunk()?;
        let (head_bytes, rest) = rest.split_first_chunk()?;
        let crc = rest.first_chunk()?;
        Some(Self {
            version: u32::from_le_bytes(*version),
            head_bytes: u32::from_le_bytes(*head_bytes),
            crc: u32::from_le_bytes(*crc),
        })
    }
}

/// Writes the file whole and durably, and returns its size in bytes.
pub fn write(path: &Path, head: &impl Serialize, blobs: &[Bytes]) -> io::Result<u64> {
    let head = serde_json::to_vec(head)?;
    let header = Header { version: VERSION, head_bytes: head.len() as u32, crc: checksum(VERSION, &head) }.encode();
    let mut parts: Vec<&[u8]> = vec![&header, &head];
    parts.extend(blobs.iter().map(Bytes::as_ref));
    disk::write_whole(path, &parts, IfExists::Replace)?;
    Ok(parts.iter().map(|part| part.len() as u64).sum())
}

/// The blobs of a file that was opened.
pub struct Blobs {
    path: PathBuf,
    file: File,
    /// The offset in the file of the first blob.
    start: u64,
}

/// The error for a file that is cut short, or whose bytes do not match their checksum.
#[derive(Debug, thiserror::Error)]
#[error("it is damaged; `edgehost journal repair` sets it aside, as a start of the gateway does")]
pub struct Damaged;

impl Blobs {
    pub fn read(&self, blob: Blob) -> Result<Bytes> {
        self.read_and_verify(blob).with_context(|| format!("cannot read {}", self.path.display()))
    }

    fn read_and_verify(&self, blob: Blob) -> Result<Bytes> {
        let offset = self.start + blob.offset;
        ensure!(offset + blob.size_bytes <= self.file.metadata()?.len(), Damaged);
        let mut bytes = vec![0; blob.size_bytes as usize];
        disk::read_at(&self.file, &mut bytes, offset)?;
        ensure!(crc32fast::hash(&bytes) == blob.crc, Damaged);
        Ok(bytes.into())
    }
}

/// Reads a file's head, and keeps the file open for its blobs. Returns `None` if there is no such file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<(T, Blobs)>> {
    open_and_verify(path).with_context(|| format!("cannot read {}", path.display()))
}

fn open_and_verify<T: DeserializeOwned>(path: &Path) -> Result<Option<(T, Blobs)>> {
    let Some(file) = disk::if_present(File::open(path))? else { return Ok(None) };
    ensure!(file.metadata()?.len() >= HEADER_BYTES as u64, Damaged);
    let mut header = [0; HEADER_BYTES];
    (&file).read_exact(&mut header)?;
    let Header { version, head_bytes, crc } = Header::decode(&header).ok_or(Damaged)?;
    let mut head = Vec::new();
    (&file).take(head_bytes.into()).read_to_end(&mut head)?;
    ensure!(checksum(version, &head) == crc, Damaged);
    ensure!(
        version <= VERSION,
        "it has format {version}, and this edgehost knows {VERSION}; use the newer edgehost that wrote it"
    );
    let blobs = Blobs { path: path.to_owned(), file, start: (HEADER_BYTES + head.len()) as u64 };
    Ok(Some((serde_json::from_slice(&head)?, blobs)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a file with these bytes, whose head points to one blob, and returns that blob.
    fn read_blob(file: &[u8]) -> Result<Bytes> {
        let dir = tempfile::tempdir()?;
        let path = dir.path().join("file");
        std::fs::write(&path, file)?;
        let (blob, blobs) = read::<Blob>(&path)?.unwrap();
        blobs.read(blob)
    }

    fn file_with_blob(contents: &'static [u8]) -> Vec<u8> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let mut blobs = BlobList::default();
        let blob = blobs.add(Bytes::from_static(contents));
        let size_bytes = write(&path, &blob, &blobs.parts).unwrap();
        let file = std::fs::read(&path).unwrap();
        assert_eq!(size_bytes, file.len() as u64);
        file
    }

    #[test]
    fn the_layout_is_the_documented_one() {
        let head = br#"{"offset":0,"size_bytes":3,"crc":891568578}"#;
        let crc = crc32fast::hash(&[&[1, 0, 0, 0][..], head].concat()).to_le_bytes();
        let expected = [&b"EHOUTBOX"[..], &[1, 0, 0, 0], &[43, 0, 0, 0], &crc, head, b"abc"].concat();
        assert_eq!(file_with_blob(b"abc"), expected);
        assert_eq!(read_blob(&expected).unwrap(), "abc");
    }

    #[test]
    fn any_changed_or_missing_byte_is_damage() {
        let file = file_with_blob(b"abc");
        for offset in 0..file.len() {
            let mut changed = file.clone();
            changed[offset] ^= 1;
            assert!(read_blob(&changed).unwrap_err().is::<Damaged>(), "byte {offset} is changed");
            assert!(read_blob(&file[..offset]).unwrap_err().is::<Damaged>(), "the file ends at {offset}");
        }
    }

    #[test]
    fn a_newer_format_is_refused_but_is_not_damage() {
        let header = Header { version: 2, head_bytes: 2, crc: checksum(2, b"{}") };
        let error = read_blob(&[header.encode(), b"{}".to_vec()].concat()).unwrap_err();
        assert!(!error.is::<Damaged>());
        assert!(error.root_cause().to_string().starts_with("it has format 2, and this edgehost knows 1"));
    }
}
