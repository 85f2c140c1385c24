//! `disk_limit`, shared by the journal and the outbox, and the room that the disk itself has.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Bytes on disk, counted by the journal or the outbox.
#[derive(Default)]
pub struct Usage(AtomicU64);

impl Usage {
    pub fn add(&self, bytes: u64) {
        self.0.fetch_add(bytes, Relaxed);
    }

    pub fn subtract(&self, bytes: u64) {
        self.0.update(Relaxed, Relaxed, |used| used.saturating_sub(bytes));
    }

    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub struct Budget {
    pub limit_bytes: u64,
    pub journal: Usage,
    pub outbox: Usage,
    /// The free space on the disk, as of the last [`Self::measure_free_space`].
    free_bytes: AtomicU64,
}

impl Budget {
    /// Until its checkpoint is done, an event may be on disk in the journal, bronze and one more table.
    const COPIES: u64 = 3;

    pub fn new(limit_bytes: u64) -> Self {
        Self { limit_bytes, journal: Usage::default(), outbox: Usage::default(), free_bytes: u64::MAX.into() }
    }

    /// Notes how much the disk that holds `dir` has free. If the disk does not say, only the limit counts.
    pub fn measure_free_space(&self, dir: &Path) {
        let free_bytes = CString::new(dir.as_os_str().as_bytes()).ok().and_then(|dir| {
            // SAFETY: `statvfs` is plain numbers, and the path ends in a NUL.
            let mut disk: libc::statvfs = unsafe { std::mem::zeroed() };
            let is_known = unsafe { libc::statvfs(dir.as_ptr(), &mut disk) } == 0 && disk.f_blocks > 0;
            is_known.then(|| u128::from(disk.f_bavail) * u128::from(disk.f_frsize))
        });
        self.free_bytes.store(free_bytes.and_then(|bytes| bytes.try_into().ok()).unwrap_or(u64::MAX), Relaxed);
    }

    /// The limit, or less if the disk cannot hold that.
    pub fn usable_bytes(&self) -> u64 {
        self.limit_bytes.min(self.free_bytes.load(Relaxed).saturating_add(self.journal.bytes() + self.outbox.bytes()))
    }

    /// The space that is needed for the journal to grow by `bytes` and still leave room for its checkpoints.
    pub fn needed_bytes(&self, bytes: u64) -> u64 {
        self.outbox.bytes() + Self::COPIES * (self.journal.bytes() + bytes)
    }

    /// How much more the outbox may take before senders are pushed back.
    pub fn room_bytes(&self) -> u64 {
        self.usable_bytes().saturating_sub(self.needed_bytes(0))
    }

    /// The most that one append can hold and still fit once the backlog has gone.
    pub fn largest_append_bytes(&self) -> u64 {
        self.limit_bytes / (Self::COPIES + 1)
    }
}
