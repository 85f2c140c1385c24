//! The lock that lets only one process at a time write to a `data_dir`.

use std::fs::{File, TryLockError};
use std::path::Path;

use anyhow::{Context, Result};

use crate::support::disk;

/// Proof that this process owns the `data_dir`. The system releases the lock however the process ends.
pub struct Lock(#[expect(dead_code, reason = "it is held, not read")] File);

impl Lock {
    /// Makes the `data_dir` if need be, and locks it. Returns `None` if another process has the lock.
    pub fn try_take(data_dir: &Path) -> Result<Option<Self>> {
        Self::lock_file_in(data_dir).with_context(|| format!("cannot use {} as data_dir", data_dir.display()))
    }

    fn lock_file_in(data_dir: &Path) -> Result<Option<Self>> {
        disk::create_dirs(data_dir)?;
        let file = File::options().create(true).append(true).open(data_dir.join("lock"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_data_dir_has_one_owner_at_a_time() {
        let folder = tempfile::tempdir().unwrap();
        let data_dir = folder.path().join("not/made/yet");
        let first = Lock::try_take(&data_dir).unwrap();
        assert!(first.is_some());
        assert!(Lock::try_take(&data_dir).unwrap().is_none());
        drop(first);
        assert!(Lock::try_take(&data_dir).unwrap().is_some());
    }

    #[test]
    fn a_file_cannot_be_a_data_dir() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let error = Lock::try_take(file.path()).err().unwrap();
        assert_eq!(error.to_string(), format!("cannot use {} as data_dir", file.path().display()));
    }
}
