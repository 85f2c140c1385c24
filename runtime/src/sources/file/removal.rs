//! Moves or deletes a loaded file, unless it has changed. No other file is ever overwritten.
//!
//! Between a check of a path and its deletion, a sender could put a new file there. So the file is
//! first claimed, by renaming it to a hidden name, and is checked under that name. A claim that a
//! crash left behind is restored at the next start.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use chrono::DateTime;

use super::Input;
use crate::support::clock::Clock;
use crate::support::disk;

/// A claimed file has this before its own name.
pub const CLAIM_PREFIX: &str = ".edgehost-claim.";

#[derive(Debug, PartialEq)]
pub enum Removal {
    Done,
    /// The file is no longer the one that was loaded, or is open for writing. It stays.
    Changed,
}

/// Moves a file to `destination`, or deletes it if there is none.
pub fn remove(loaded: &Input, destination: Option<&Path>, clock: &Clock) -> io::Result<Removal> {
    let is_untouched = Input::new(&loaded.path).is_ok_and(|now| now.is_same_file(loaded) && now.ctime == loaded.ctime);
    if !is_untouched || disk::is_being_written(&loaded.path) {
        return Ok(Removal::Changed);
    }
    if let Some(folder) = destination.and_then(Path::parent)
        && !folder.is_dir()
    {
        disk::create_dirs(folder)?;
    }
    let claim = with_prefix(&loaded.path, CLAIM_PREFIX);
    rename_new(&loaded.path, &claim)?;
    let removal = remove_claimed(&claim, loaded, destination, clock);
    if !matches!(removal, Ok(Removal::Done)) {
        restore(&claim, clock)?;
    }
    removal
}

fn remove_claimed(claim: &Path, loaded: &Input, destination: Option<&Path>, clock: &Clock) -> io::Result<Removal> {
    if disk::is_being_written(claim) || !Input::new(claim).is_ok_and(|now| now.is_same_file(loaded)) {
        return Ok(Removal::Changed);
    }
    match destination {
        Some(destination) => move_to_free_name(claim, destination, clock)?,
        None => fs::remove_file(claim)?,
    }
    Ok(Removal::Done)
}

/// Gives a claimed file its name again, or a similar one if that is taken. Returns its path.
pub fn restore(claim: &Path, clock: &Clock) -> io::Result<PathBuf> {
    let claim_name = claim.file_name().unwrap_or_default().as_bytes();
    let original_name = claim_name.get(CLAIM_PREFIX.len()..).unwrap_or_default();
    rename_to_free_name(claim, &claim.with_file_name(OsStr::from_bytes(original_name)), clock)
}

fn with_prefix(path: &Path, prefix: &str) -> PathBuf {
    let mut name = OsString::from(prefix);
    name.push(path.file_name().unwrap_or_default());
    path.with_file_name(name)
}

/// Renames a file, or copies and deletes it if `wanted` is on another file system.
fn move_to_free_name(from: &Path, wanted: &Path, clock: &Clock) -> io::Result<()> {
    match rename_to_free_name(from, wanted, clock) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::CrossesDevices => {
            copy_to_free_name(from, wanted, clock)?;
            fs::remove_file(from)
        }
        Err(error) => Err(error),
    }
}

/// The copy is durable before this returns, so the original can go.
fn copy_to_free_name(from: &Path, wanted: &Path, clock: &Clock) -> io::Result<()> {
    let draft = wanted.with_file_name(format!(".{}.tmp", uuid::Uuid::new_v4().simple()));
    let copied = copy_and_sync(from, &draft).and_then(|()| rename_to_free_name(&draft, wanted, clock));
    match copied {
        Ok(copy) => disk::sync_dir(copy.parent().unwrap_or(&copy)),
        Err(error) => {
            _ = fs::remove_file(&draft);
            Err(error)
        }
    }
}

/// Makes a new file with the content, permissions and time of modification of another.
fn copy_and_sync(from: &Path, to: &Path) -> io::Result<()> {
    let mut original = File::open(from)?;
    let mut copy = File::create_new(to)?;
    let metadata = original.metadata()?;
    // Some file systems, such as FAT, cannot keep the permissions or the time.
    _ = copy.set_permissions(metadata.permissions());
    io::copy(&mut original, &mut copy)?;
    _ = metadata.modified().and_then(|time| copy.set_modified(time));
    disk::sync_file(&copy, to)
}

/// Renames a file to `wanted`, or to that name with the time in it if it is taken. Returns the new path.
fn rename_to_free_name(from: &Path, wanted: &Path, clock: &Clock) -> io::Result<PathBuf> {
    match rename_new(from, wanted) {
        Ok(()) => Ok(wanted.to_owned()),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let free = with_time(wanted, clock.now_micros());
            rename_new(from, &free)?;
            Ok(free)
        }
        Err(error) => Err(error),
    }
}

/// Puts the time before a name's endings: `a.20260301T100000.123456Z.csv.gz`.
fn with_time(path: &Path, micros: i64) -> PathBuf {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let first_dot = name.iter().position(|byte| *byte == b'.').unwrap_or(name.len());
    let (stem, endings) = name.split_at(first_dot);
    let time = DateTime::from_timestamp_micros(micros).unwrap_or_default().format(".%Y%m%dT%H%M%S%.6fZ").to_string();
    path.with_file_name(OsStr::from_bytes(&[stem, time.as_bytes(), endings].concat()))
}

/// Renames a file, and fails with `AlreadyExists` if the new name is taken.
fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        let c_from = std::ffi::CString::new(from.as_os_str().as_bytes())?;
        let c_to = std::ffi::CString::new(to.as_os_str().as_bytes())?;
        // SAFETY: both paths end in a NUL, and outlive the call.
        let status = unsafe {
            libc::renameat2(libc::AT_FDCWD, c_from.as_ptr(), libc::AT_FDCWD, c_to.as_ptr(), libc::RENAME_NOREPLACE)
        };
        if status == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        let is_unsupported = matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOSYS));
        if !is_unsupported {
            return Err(error);
        }
    }
    rename_over_placeholder(from, to)
}

/// Renames on a file system that lacks `RENAME_NOREPLACE`, such as NFS. An empty file first reserves the name.
fn rename_over_placeholder(from: &Path, to: &Path) -> io::Result<()> {
    File::create_new(to)?;
    let renamed = fs::rename(from, to);
    if renamed.is_err() {
        _ = fs::remove_file(to);
    }
    renamed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::clock::ManualClock;

    fn loaded_file(path: &Path) -> Input {
        fs::write(path, "old").unwrap();
        Input::new(path).unwrap()
    }

    #[test]
    fn a_file_that_grew_or_was_replaced_after_its_load_stays() {
        let dir = tempfile::tempdir().unwrap();
        let clock = ManualClock::new(0).clock();
        let path = dir.path().join("a.csv");
        let loaded = loaded_file(&path);
        fs::write(&path, "old and new").unwrap();
        assert_eq!(remove(&loaded, None, &clock).unwrap(), Removal::Changed);

        // The replacement has the same size and time, and arrives just before the claim.
        let loaded = loaded_file(&path);
        let claim = with_prefix(&path, CLAIM_PREFIX);
        fs::write(&claim, "new").unwrap();
        File::open(&claim).unwrap().set_modified(path.metadata().unwrap().modified().unwrap()).unwrap();
        fs::remove_file(&path).unwrap();
        assert_eq!(remove_claimed(&claim, &loaded, None, &clock).unwrap(), Removal::Changed);
        assert_eq!(restore(&claim, &clock).unwrap(), path);
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }

    #[test]
    fn a_file_moves_under_a_name_with_the_time_if_its_own_is_taken() {
        let dir = tempfile::tempdir().unwrap();
        let clock = ManualClock::new(1_772_359_200_123_456).clock();
        let path = dir.path().join("a.csv.gz");
        let destination = dir.path().join("done/a.csv.gz");
        for _ in 0..2 {
            assert_eq!(remove(&loaded_file(&path), Some(&destination), &clock).unwrap(), Removal::Done);
            assert!(!path.exists());
        }
        assert!(destination.exists());
        assert!(dir.path().join("done/a.20260301T100000.123456Z.csv.gz").exists());
    }

    #[test]
    fn no_way_of_renaming_overwrites() {
        let dir = tempfile::tempdir().unwrap();
        let from = dir.path().join("from");
        let taken = dir.path().join("taken");
        let free = dir.path().join("free");
        fs::write(&taken, "taken").unwrap();
        for rename in [rename_new, rename_over_placeholder] {
            fs::write(&from, "from").unwrap();
            assert_eq!(rename(&from, &taken).unwrap_err().kind(), ErrorKind::AlreadyExists);
            rename(&from, &free).unwrap();
            assert_eq!(fs::read(&taken).unwrap(), b"taken");
            assert_eq!(fs::read(&free).unwrap(), b"from");
            fs::remove_file(&free).unwrap();
        }
    }
}
