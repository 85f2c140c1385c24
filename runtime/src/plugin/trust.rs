//! Whether a file or a folder is one that no other user can change. Root is trusted.
//!
//! A path is checked from the top down. Once a folder has passed, nobody else can replace what it
//! holds, so the result still stands when the path is used.

use std::fs::{self, DirBuilder, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

const WRITABLE_BY_OTHERS: u32 = 0o022;
const STICKY: u32 = 0o1000;
/// As many as Linux follows.
const MOST_LINKS: u32 = 40;

fn check_owner(path: &Path, metadata: &Metadata) -> Result<()> {
    // SAFETY: it takes no arguments and cannot fail.
    let user = unsafe { libc::geteuid() };
    ensure!([0, user].contains(&metadata.uid()), "{} belongs to another user", path.display());
    Ok(())
}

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
    let folder = resolve(&std::path::absolute(path)?, &mut 0)?;
    check(&folder, &fs::symlink_metadata(&folder)?)?;
    Ok(folder)
}

fn resolve(path: &Path, links: &mut u32) -> Result<PathBuf> {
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
            *links += 1;
            ensure!(*links <= MOST_LINKS, "{} is a loop of links", resolved.display());
            let target = fs::read_link(&resolved)?;
            resolved.pop();
            resolved = resolve(&resolved.join(target), links)?;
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
        Err(error) if error.kind() == ErrorKind::NotFound => match DirBuilder::new().mode(0o755).create(folder) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => fs::symlink_metadata(folder),
        },
        found => found,
    }
}
