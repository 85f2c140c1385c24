//! Finds out whether a file is still being written.

#[cfg(target_os = "linux")]
use std::fs::File;
#[cfg(target_os = "linux")]
use std::io::{self, ErrorKind};
use std::path::Path;

/// Whether a process on this machine has the file open for writing. Linux then refuses a read lease.
///
/// Only the file's owner and root may ask for a lease. Anyone else gets `false`.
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
    const NFS: u32 = 0x6969;
    const CIFS: u32 = 0xff53_4d42;
    const SMB2: u32 = 0xfe53_4d42;
    [NFS, CIFS, SMB2].contains(&kind)
}

#[cfg(not(target_os = "linux"))]
pub fn is_being_written(_: &Path) -> bool {
    false
}
