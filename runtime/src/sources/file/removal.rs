//! Moves or deletes a loaded file, unless it has changed. No other file is ever overwritten.
//!
//! Between a check of a path and its deletion, a sender could put a new file there. So the file is
//! first claimed, by renaming it to a hidden name, and is checked under that name. A claim that a
//! crash left behind is put back at the next start.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Input;
use crate::support::disk;

pub const CLAIM_PREFIX: &str = ".edgehost-claim.";

#[derive(Debug, PartialEq)]
pub enum Removal {
    Done,
    /// The file is no longer the one that was loaded, or is open for writing. It stays.
    Changed,
}

/// Moves a file to `destination`, or deletes it if there is none.
pub fn remove(loaded: &Input, destination: Option<&Path>) -> io::Result<Removal> {
    let is_untouched = Input::new(&loaded.path).is_ok_and(|now| now.is_same_file(loaded) && now.ctime == loaded.ctime);
    if !is_untouched || disk::is_being_written(&loaded.path) {
        return Ok(Removal::Changed);
    }
    if let Some(folder) = destination.and_then(Path::parent).filter(|folder| !folder.is_dir()) {
        disk::create_dirs(folder)?;
    }
    let claim = with_prefix(&loaded.path, CLAIM_PREFIX);
    rename_new(&loaded.path, &claim)?;
    let removal = remove_claimed(&claim, loaded, destination);
    if !matches!(removal, Ok(Removal::Done)) {
        put_back(&claim)?;
    }
    removal
}

fn remove_claimed(claim: &Path, loaded: &Input, destination: Option<&Path>) -> io::Result<Removal> {
    if disk::is_being_written(claim) || !Input::new(claim).is_ok_and(|now| now.is_same_file(loaded)) {
        return Ok(Removal::Changed);
    }
    match destination {
        None => fs::remove_file(claim)?,
        Some(destination) => match rename_to_free_name(claim, destination) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                copy_to_free_name(claim, destination)?;
                fs::remove_file(claim)?;
            }
            renamed => drop(renamed?),
        },
    }
    Ok(Removal::Done)
}

/// Gives a claimed file its name again, or a similar one if that is taken. Returns its path.
pub fn put_back(claim: &Path) -> io::Result<PathBuf> {
    let name = claim.file_name().unwrap_or_default().as_bytes();
    let original = name.get(CLAIM_PREFIX.len()..).unwrap_or_default();
    rename_to_free_name(claim, &claim.with_file_name(OsStr::from_bytes(original)))
}

fn with_prefix(path: &Path, prefix: &str) -> PathBuf {
    let mut name = OsString::from(prefix);
    name.push(path.file_name().unwrap_or_default());
    path.with_file_name(name)
}

/// The copy is durable before this returns, so the original can go.
fn copy_to_free_name(from: &Path, wanted: &Path) -> io::Result<()> {
    let draft = wanted.with_file_name(format!(".{}.tmp", uuid::Uuid::new_v4().simple()));
    let copy = || {
        let mut original = File::open(from)?;
        let mut copy = File::create_new(&draft)?;
        let metadata = original.metadata()?;
        // Some file systems, such as FAT, cannot keep these.
        _ = copy.set_permissions(metadata.permissions());
        io::copy(&mut original, &mut copy)?;
        _ = metadata.modified().and_then(|time| copy.set_modified(time));
        disk::sync_file(&copy, &draft)?;
        rename_to_free_name(&draft, wanted)
    };
    let copied = copy().inspect_err(|_| _ = fs::remove_file(&draft))?;
    disk::sync_dir(copied.parent().unwrap_or(&copied))
}

/// If `wanted` exists, the time goes before the name's endings: `a.20260301T100000.123456Z.csv.gz`.
fn rename_to_free_name(from: &Path, wanted: &Path) -> io::Result<PathBuf> {
    let free = match rename_new(from, wanted) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let name = wanted.file_name().unwrap_or_default().as_bytes();
            let (stem, endings) = name.split_at(name.iter().position(|byte| *byte == b'.').unwrap_or(name.len()));
            let time = chrono::Utc::now().format(".%Y%m%dT%H%M%S%.6fZ").to_string();
            wanted.with_file_name(OsStr::from_bytes(&[stem, time.as_bytes(), endings].concat()))
        }
        renamed => return renamed.map(|()| wanted.to_owned()),
    };
    rename_new(from, &free).map(|()| free)
}

/// Renames a file, and fails with `AlreadyExists` if the new name is taken.
fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        let c_from = std::ffi::CString::new(from.as_os_str().as_bytes())?;
        let c_to = std::ffi::CString::new(to.as_os_str().as_bytes())?;
        // SAFETY: both paths end in a NUL, and outlive the call.
        let outcome = unsafe {
            libc::renameat2(libc::AT_FDCWD, c_from.as_ptr(), libc::AT_FDCWD, c_to.as_ptr(), libc::RENAME_NOREPLACE)
        };
        if outcome == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        if !matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOSYS)) {
            return Err(error);
        }
    }
    rename_over_placeholder(from, to)
}

/// For file systems that lack `RENAME_NOREPLACE`, such as NFS: an empty file reserves the name.
fn rename_over_placeholder(from: &Path, to: &Path) -> io::Result<()> {
    File::create_new(to)?;
    fs::rename(from, to).inspect_err(|_| _ = fs::remove_file(to))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loaded_file(path: &Path) -> Input {
        fs::write(path, "old").unwrap();
        Input::new(path).unwrap()
    }

    #[test]
    fn a_file_that_grew_or_was_replaced_after_its_load_stays() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.csv");
        let loaded = loaded_file(&path);
        fs::write(&path, "old and new").unwrap();
        assert_eq!(remove(&loaded, None).unwrap(), Removal::Changed);

        // The replacement has the same size and time, and arrives just before the claim.
        let loaded = loaded_file(&path);
        let claim = with_prefix(&path, CLAIM_PREFIX);
        fs::write(&claim, "new").unwrap();
        File::open(&claim).unwrap().set_modified(path.metadata().unwrap().modified().unwrap()).unwrap();
        fs::remove_file(&path).unwrap();
        assert_eq!(remove_claimed(&claim, &loaded, None).unwrap(), Removal::Changed);
        assert_eq!(put_back(&claim).unwrap(), path);
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }

    #[test]
    fn no_way_of_renaming_overwrites() {
        let dir = tempfile::tempdir().unwrap();
        let [from, taken, free] = ["from", "taken", "free"].map(|name| dir.path().join(name));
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
