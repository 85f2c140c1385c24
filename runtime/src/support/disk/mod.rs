//! Files that survive a power cut.
//!
//! A file is synced before it gets its name, and its folder after.

#[cfg(test)]
pub mod hook;
mod lease;
mod numbered;

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

pub use lease::is_being_written;
pub use numbered::Numbered;

/// Every sync goes through here or [`sync_dir`], where the simulation can stand in for the disk.
pub fn sync_file(file: &File, _path: &Path) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = hook::with(|hook| hook.sync(_path)) {
        return result;
    }
    file.sync_data()
}

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = hook::with(|hook| hook.sync(dir)) {
        return result;
    }
    File::open(dir)?.sync_all()
}

/// Syncs a file that an earlier process wrote.
///
/// After a failed sync, Linux marks the file's pages as written, and the next sync would succeed without them. So on
/// a failure, the bytes are written again.
pub fn sync_again(path: &Path) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    sync_file(&file, path).inspect_err(|_| {
        #[cfg(test)]
        hook::with(|hook| hook.before_rewrite(path));
        _ = fs::read(path).and_then(|bytes| file.write_all_at(&bytes, 0));
    })
}

pub fn truncate(file: &File, _path: &Path, size_bytes: u64) -> io::Result<()> {
    #[cfg(test)]
    hook::with(|hook| hook.before_rewrite(_path));
    file.set_len(size_bytes)
}

/// Like `read_exact_at`, but a sector that the disk cannot read comes back as zeros, for a checksum to find.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    const SECTOR_BYTES: usize = 4096;
    match file.read_exact_at(buffer, offset) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {}
        other => return other,
    }
    let (first, rest) = buffer.split_at_mut((SECTOR_BYTES - offset as usize % SECTOR_BYTES).min(buffer.len()));
    let mut sector_offset = offset;
    let mut is_any_read = false;
    for sector in std::iter::once(first).chain(rest.chunks_mut(SECTOR_BYTES)) {
        match file.read_exact_at(sector, sector_offset) {
            Ok(()) => is_any_read = true,
            Err(_) => sector.fill(0),
        }
        sector_offset += sector.len() as u64;
    }
    // A disk that has gone away is not damaged, and may come back.
    if is_any_read { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EIO)) }
}

pub fn read_past_bad_sectors(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    read_at(&file, &mut bytes, 0)?;
    Ok(bytes)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Like `create_dir_all`, and syncs each folder on the way. A folder that exists may have been made by a
/// process that ended, or failed, before it synced.
pub fn create_dirs(dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    for above in std::path::absolute(dir)?.ancestors().skip(1) {
        match sync_dir(above) {
            // Nothing of ours was made in a folder that we may not sync.
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EPERM | libc::EINVAL | libc::EROFS)) => {}
            other => other?,
        }
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
pub enum IfExists {
    Replace,
    Fail,
}

/// Writes a whole file or none of it.
pub fn write_whole<B: AsRef<[u8]>>(
    path: &Path,
    parts: impl IntoIterator<Item = B>,
    if_exists: IfExists,
) -> io::Result<()> {
    // Readers of Parquet folders pass over names with a leading dot.
    let draft = parent(path).join(format!(".{}.tmp", uuid::Uuid::new_v4().simple()));
    let write = || {
        let mut file = BufWriter::new(File::create(&draft)?);
        for part in parts {
            file.write_all(part.as_ref())?;
        }
        sync_file(&file.into_inner()?, &draft)?;
        match if_exists {
            IfExists::Replace => fs::rename(&draft, path),
            IfExists::Fail => fs::hard_link(&draft, path),
        }
    };
    let written = write();
    _ = fs::remove_file(&draft);
    written?;
    sync_dir(parent(path))
}

/// Removes what a crash in [`write_whole`] left in a folder that this process owns.
pub fn remove_drafts(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "tmp") {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

/// Waits for the lock of a file, which lasts until the file is dropped.
pub fn wait_for_lock(path: &Path) -> io::Result<File> {
    create_dirs(parent(path))?;
    let file = File::options().create(true).append(true).open(path)?;
    file.lock()?;
    Ok(file)
}

/// Turns "not found" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
