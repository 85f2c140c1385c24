//! A file that is to be loaded, and how to tell that it has changed since it was first looked at.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use crate::decode::RowDecoder;
use crate::formats::{self, Chunk, ChunkConsumer, FileHints};
use crate::support::disk;

/// The error for a file that was written to during its load.
pub(super) const CHANGED: &str = "it changed while it was being loaded";

const PARQUET_MAGIC: &[u8] = b"PAR1";

/// A time as the file system states it. The order of the fields is stored.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct FileTime {
    seconds: i64,
    nanos: i64,
}

/// A file's size and time of modification, which differ once it has been written to. The order of the fields is stored.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct FileVersion {
    pub size_bytes: u64,
    modified: FileTime,
}

impl FileVersion {
    fn of(metadata: &Metadata) -> Self {
        let modified = FileTime { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() };
        Self { size_bytes: metadata.len(), modified }
    }
}

/// Identifies a file whatever its name is.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Inode {
    pub device: u64,
    pub number: u64,
}

/// A file, as it was when it was first looked at.
pub struct Input {
    pub path: PathBuf,
    pub(super) version: FileVersion,
    pub(super) inode: Inode,
    /// When the inode last changed. Unlike the time of modification, a sender cannot set it. A rename changes it too.
    pub(super) ctime: FileTime,
}

impl Input {
    pub fn new(path: &Path) -> Result<Self> {
        let metadata = std::fs::metadata(path)?;
        ensure!(metadata.is_file(), "it is not a regular file");
        Ok(Self {
            path: path.to_owned(),
            version: FileVersion::of(&metadata),
            inode: Inode { device: metadata.dev(), number: metadata.ino() },
            ctime: FileTime { seconds: metadata.ctime(), nanos: metadata.ctime_nsec() },
        })
    }

    /// Whether the file has not changed since it was looked at, and no process has it open for writing.
    pub(super) fn is_at_rest(&self) -> bool {
        let is_unchanged = Self::new(&self.path).is_ok_and(|now| now.version == self.version);
        is_unchanged && !disk::is_being_written(&self.path)
    }

    /// Whether both are the same version of the same file, under any name.
    pub(super) fn is_same_file(&self, other: &Self) -> bool {
        self.inode == other.inode && self.version == other.version
    }

    /// Whether the file's name ends in `.csv` or `.tsv`, before any `.gz`.
    pub fn says_csv(&self) -> bool {
        let name = self.path.to_string_lossy().to_lowercase();
        let name = name.trim_end_matches(".gz");
        name.ends_with(".csv") || name.ends_with(".tsv")
    }

    /// Hands the file's events to `take`, in chunks. It hands on no event that was read after the file changed.
    pub fn read(&self, decoder: &RowDecoder, progress: &ProgressBar, take: ChunkConsumer<'_>) -> Result<FileHints> {
        let file = File::open(&self.path)?;
        let mut start = Vec::new();
        (&file).take(PARQUET_MAGIC.len() as u64).read_to_end(&mut start)?;
        let mut take_if_unchanged = |chunk: &Chunk| {
            ensure!(FileVersion::of(&file.metadata()?) == self.version, CHANGED);
            take(chunk)
        };
        let size_bytes = self.version.size_bytes;
        progress.set_length(size_bytes);
        if is_parquet(&file, &start) {
            let report = |share: f64| progress.set_position((share * size_bytes as f64) as u64);
            return formats::read_parquet(file.try_clone()?, report, &mut take_if_unchanged);
        }
        let text = formats::text(progress.wrap_read(start.chain(&file)))?;
        formats::read_text(text, self.says_csv(), decoder, &mut take_if_unchanged)
    }
}

/// `start` is the file's first bytes. A CSV header may begin with Parquet's letters too, but goes on with text.
fn is_parquet(file: &File, start: &[u8]) -> bool {
    if start != PARQUET_MAGIC {
        return false;
    }
    let mut next_byte = [0];
    file.read_exact_at(&mut next_byte, PARQUET_MAGIC.len() as u64).is_ok() && next_byte[0] < b' '
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_stored_as_three_numbers() {
        let version = FileVersion { size_bytes: 5, modified: FileTime { seconds: 2, nanos: 3 } };
        assert_eq!(postcard::to_stdvec(&version).unwrap(), [5, 4, 6]);
    }

    #[test]
    fn a_header_that_begins_like_parquet_is_text() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a");
        let contents: [(&[u8], bool); 3] = [(b"PAR1\x15\x04", true), (b"PAR1,PAR2\n", false), (b"PAR1", false)];
        for (content, expected) in contents {
            std::fs::write(&path, content).unwrap();
            assert_eq!(is_parquet(&File::open(&path).unwrap(), &content[..4]), expected, "{content:?}");
        }
    }
}
