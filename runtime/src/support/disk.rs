//! Files that survive a power cut.
//!
//! A file is synced before it gets its name, and its folder after.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Every sync goes through here or [`sync_dir`], where the simulation can stand in for the disk.
pub fn sync_file(file: &File, _path: &Path) -> io::Result<()> {
    #[cfg(test)]
    if let Some(outcome) = crate::simulation::disk::sync(_path) {
        return outcome;
    }
    file.sync_data()
}

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    #[cfg(test)]
    if let Some(outcome) = crate::simulation::disk::sync(dir) {
        return outcome;
    }
    File::open(dir)?.sync_all()
}

/// Syncs a file that an earlier process wrote. After a failure Linux takes its pages for written, so
/// they are written again, or the next try would succeed without them.
pub fn sync_again(path: &Path) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    sync_file(&file, path).inspect_err(|_| {
        #[cfg(test)]
        crate::simulation::disk::note_rewrite(path);
        _ = fs::read(path).and_then(|bytes| file.write_all_at(&bytes, 0));
    })
}

pub fn truncate(file: &File, _path: &Path, size_bytes: u64) -> io::Result<()> {
    #[cfg(test)]
    crate::simulation::disk::note_rewrite(_path);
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
    let (mut at, mut is_any_read) = (offset, false);
    for sector in std::iter::once(first).chain(rest.chunks_mut(SECTOR_BYTES)) {
        is_any_read |= file.read_exact_at(sector, at).inspect_err(|_| sector.fill(0)).is_ok();
        at += sector.len() as u64;
    }
    // A disk that has gone away is not damaged, and may come back.
    if is_any_read { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EIO)) }
}

pub fn read_past_bad_sectors(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    read_at(&file, &mut bytes, 0).map(|()| bytes)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Like `create_dir_all`, and syncs each folder on the way. One that exists may have been made by a
/// process that ended, or failed, before it synced.
pub fn create_dirs(dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    std::path::absolute(dir)?.ancestors().skip(1).try_for_each(|above| match sync_dir(above) {
        // Nothing of ours was made in such a folder.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EPERM | libc::EINVAL | libc::EROFS)) => {
            Ok(())
        }
        other => other,
    })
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
        parts.into_iter().try_for_each(|part| file.write_all(part.as_ref()))?;
        sync_file(&file.into_inner()?, &draft)?;
        match if_exists {
            IfExists::Replace => fs::rename(&draft, path),
            IfExists::Fail => fs::hard_link(&draft, path),
        }
    };
    let written = write();
    _ = fs::remove_file(&draft);
    written.and_then(|()| sync_dir(parent(path)))
}

/// Removes what a crash in [`write_whole`] left in a folder that this process owns.
pub fn remove_drafts(dir: &Path) -> io::Result<()> {
    fs::read_dir(dir)?.try_for_each(|entry| match entry?.path() {
        path if path.extension().is_some_and(|extension| extension == "tmp") => fs::remove_file(path),
        _ => Ok(()),
    })
}

/// Whether a process on this machine has the file open for writing, which is when Linux refuses a
/// read lease. It can tell only the file's owner and root.
#[cfg(target_os = "linux")]
pub fn is_being_written(path: &Path) -> bool {
    use std::os::fd::AsRawFd;
    const F_SETSIG: libc::c_int = 10;
    let Ok(file) = File::open(path) else { return false };
    // SAFETY: the descriptor is open, and closing it ends the lease. A writer that comes before then
    // would raise SIGIO, which kills, so a signal that is ignored is put in its place.
    let refused = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) != 0
    };
    refused && io::Error::last_os_error().kind() == ErrorKind::WouldBlock && !is_on_a_share(&file)
}

/// NFS and SMB refuse leases whoever has the file open.
#[cfg(target_os = "linux")]
fn is_on_a_share(file: &File) -> bool {
    use std::os::fd::AsRawFd;
    // SAFETY: `statfs` is plain numbers, and the descriptor is open.
    let kind = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &mut system);
        system.f_type as u32
    };
    [0x6969, 0xff53_4d42, 0xfe53_4d42].contains(&kind)
}

#[cfg(not(target_os = "linux"))]
pub fn is_being_written(_: &Path) -> bool {
    false
}

/// Waits for the lock of a file, which lasts until the file is dropped.
pub fn wait_for_lock(path: &Path) -> io::Result<File> {
    create_dirs(parent(path))?;
    let file = File::options().create(true).append(true).open(path)?;
    file.lock().map(|()| file)
}

/// Turns "not found" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// A folder's files that are named by a number and an extension.
#[derive(Clone)]
pub struct Numbered {
    pub dir: PathBuf,
    pub extension: &'static str,
}

impl Numbered {
    pub fn path(&self, number: u64) -> PathBuf {
        self.dir.join(format!("{number:012}.{}", self.extension))
    }

    /// In ascending order.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in if_present(fs::read_dir(&self.dir))?.into_iter().flatten() {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == self.extension) {
                numbers.extend(path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok()));
            }
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn size_bytes(&self) -> io::Result<u64> {
        self.list()?
            .into_iter()
            .map(|number| Ok(if_present(fs::metadata(self.path(number)))?.map_or(0, |it| it.len())))
            .sum()
    }

    /// Returns how many bytes were freed.
    pub fn remove(&self, number: u64) -> io::Result<u64> {
        #[cfg(test)]
        crate::simulation::disk::step();
        let path = self.path(number);
        let Some(metadata) = if_present(fs::metadata(&path))? else { return Ok(0) };
        fs::remove_file(path).map(|()| metadata.len())
    }
}
