//! Files of any size, each loaded once.
//!
//! A file is read twice. The first pass names its content, and refuses it whole if it cannot be
//! read. In the second, how far it has got is journalled with its events, so a load that was cut
//! short resumes and one that is repeated adds nothing.

mod config;
mod history;
mod inbox;
mod loader;
mod pruning;
mod removal;
mod routes;
mod survey;

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use config::InboxConfig;
pub use config::REGISTRATION;
pub use loader::{Job, LoadOutcome, Loader};
pub use survey::Survey;

use crate::decode::RowDecoder;
use crate::formats::{self, Hints, Take};
use crate::support::disk;

const CHANGED: &str = "it changed while it was being loaded";

/// Differs once a file has been written to.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Stamp {
    size_bytes: u64,
    modified: (i64, i64),
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self { size_bytes: file.len(), modified: (file.mtime(), file.mtime_nsec()) }
    }
}

/// A file, as it was when it was first looked at.
pub struct Input {
    pub path: PathBuf,
    stamp: Stamp,
    /// The device, and the inode's number on it.
    inode: [u64; 2],
    /// Unlike the time of modification, a sender cannot set it. A rename changes it too.
    ctime: (i64, i64),
}

impl Input {
    pub fn new(path: &Path) -> Result<Self> {
        let metadata = std::fs::metadata(path)?;
        ensure!(metadata.is_file(), "it is not a regular file");
        Ok(Self {
            path: path.to_owned(),
            stamp: Stamp::of(&metadata),
            inode: [metadata.dev(), metadata.ino()],
            ctime: (metadata.ctime(), metadata.ctime_nsec()),
        })
    }

    /// Whether it has not changed since, and no process has it open for writing.
    fn is_still(&self) -> bool {
        Self::new(&self.path).is_ok_and(|now| now.stamp == self.stamp) && !disk::is_being_written(&self.path)
    }

    fn is_same_file(&self, other: &Self) -> bool {
        self.inode == other.inode && self.stamp == other.stamp
    }

    pub fn says_csv(&self) -> bool {
        let name = self.path.to_string_lossy().to_lowercase();
        [".csv", ".tsv"].iter().any(|ending| name.trim_end_matches(".gz").ends_with(ending))
    }

    /// Hands on no event that was read after the file changed.
    pub fn read(&self, decoder: &RowDecoder, progress: &ProgressBar, take: Take<'_>) -> Result<Hints> {
        let (file, mut start) = (File::open(&self.path)?, Vec::new());
        (&file).take(4).read_to_end(&mut start)?;
        let mut take = |chunk: &_| {
            ensure!(Stamp::of(&file.metadata()?) == self.stamp, CHANGED);
            take(chunk)
        };
        let size_bytes = self.stamp.size_bytes;
        progress.set_length(size_bytes);
        // A CSV header may begin with these letters too, but goes on with text.
        let mut next = [0];
        if start == b"PAR1" && file.read_exact_at(&mut next, 4).is_ok() && next[0] < b' ' {
            let report = |share: f64| progress.set_position((share * size_bytes as f64) as u64);
            return formats::read_parquet(file.try_clone()?, report, &mut take);
        }
        formats::read_text(formats::text(progress.wrap_read(start.chain(&file)))?, self.says_csv(), decoder, &mut take)
    }
}
