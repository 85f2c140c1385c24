//! Checks that no other user can change a file or a folder. Root is trusted.
//!
//! A path is checked from the top down. Once a folder has passed, nobody else can replace what it
//! holds, so the result still stands when the path is used.

use std::fs::{self, DirBuilder, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

const WRITABLE_BY_OTHERS: u32 = 0o022;
const ROOT_UID: u32 = 0;
const STICKY: u32 = 0o1000;
/// The most symbolic links to follow in one path. Linux has the same limit.
const MAX_LINKS: u32 = 40;

fn check_owner(path: &Path, metadata: &Metadata) -> Result<()> {
    // SAFETY: `geteuid` takes no arguments and cannot fail.
    let user = unsafe { libc::geteuid() };
    let owner = metadata.uid();
    ensure!(owner == ROOT_UID || owner == user, "{} belongs to another user", path.display());
    Ok(())
}

/// Checks that only this user and root can write to one file or folder.
///
/// With an access control list, the group's bits show the most that any entry of the list grants.
pub fn check(path: &Path, metadata: &Metadata) -> Result<()> {
    check_owner(path, metadata)?;
    let is_private = metadata.mode() & WRITABLE_BY_OTHERS == 0;
    ensure!(is_private, "other users can write to {} (chmod go-w ends that)", path.display());
    Ok(())
}

/// Checks a folder, and all folders and links on the way to it, and makes the folders that are
/// missing. Returns its path without links.
pub fn private_folder(path: &Path) -> Result<PathBuf> {
    let mut links_followed = 0;
    let folder = resolve(&std::path::absolute(path)?, &mut links_followed)?;
    check(&folder, &fs::symlink_metadata(&folder)?)?;
    Ok(folder)
}

/// Walks down an absolute path, checks each part, and follows the links in it.
fn resolve(path: &Path, links_followed: &mut u32) -> Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        let metadata = find_or_make(&resolved).with_context(|| format!("cannot use {}", resolved.display()))?;
        if metadata.is_symlink() {
            check_owner(&resolved, &metadata)?;
            *links_followed += 1;
            ensure!(*links_followed <= MAX_LINKS, "{} is a loop of links", resolved.display());
            let target = fs::read_link(&resolved)?;
            resolved.pop();
            resolved = resolve(&resolved.join(target), links_followed)?;
        } else if metadata.mode() & STICKY != 0 {
            // In a sticky folder, such as /tmp, others can add entries but cannot replace ours.
            check_owner(&resolved, &metadata)?;
        } else {
            check(&resolved, &metadata)?;
        }
    }
    Ok(resolved)
}

fn find_or_make(folder: &Path) -> std::io::Result<Metadata> {
    match fs::symlink_metadata(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        found => return found,
    }
    // Another process may make the folder first.
    if let Err(error) = DirBuilder::new().mode(0o755).create(folder)
        && error.kind() != ErrorKind::AlreadyExists
    {
        return Err(error);
    }
    fs::symlink_metadata(folder)
}
