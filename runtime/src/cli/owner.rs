//! Lets root run a command on the `data_dir` of a service, and leave no file there that the service
//! cannot use: the process writes as the folder's owner, and still reads as root.
//!
//! The effective user stays root, so the owner's cache of machine code is not trusted.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Every command that writes to `data_dir` calls this. The change applies to the calling thread and to those that
/// it starts later, so the call must come before any other thread exists.
pub fn write_as_owner_of(data_dir: &Path) {
    // SAFETY: `geteuid` takes no arguments and cannot fail.
    let is_root = unsafe { libc::geteuid() } == 0;
    // Where root made the lock or the last checkpoint, root is who runs the gateway, as in a container with a
    // mounted folder.
    let is_owned_by_root = |name| fs::symlink_metadata(data_dir.join(name)).is_ok_and(|file| file.uid() == 0);
    let is_run_by_root = is_owned_by_root("lock") || is_owned_by_root("outbox/state");
    let Ok(folder) = fs::metadata(data_dir) else { return };
    if !is_root || is_run_by_root || folder.uid() == 0 {
        return;
    }
    let user = folder.uid();
    let data_dir = data_dir.display();
    if write_as(user, folder.gid()) {
        tracing::info!("files are written as user {user}, who owns {data_dir}");
    } else {
        tracing::warn!("cannot write as user {user}, who owns {data_dir} and may be unable to use the new files");
    }
}

/// Makes file access happen as this user and group. Returns whether the system allowed that.
#[cfg(target_os = "linux")]
fn write_as(user: libc::uid_t, group: libc::gid_t) -> bool {
    // SAFETY: no other thread exists that could overwrite what `getpwuid` returns, and the other
    // calls take plain numbers. `setfsuid` returns the user before the call, so a second one tells
    // whether the first worked.
    unsafe {
        libc::setfsuid(user);
        if libc::setfsuid(user) as libc::uid_t != user {
            return false;
        }
        libc::setfsgid(group);
        match libc::getpwuid(user).as_ref() {
            Some(account) => libc::initgroups(account.pw_name, account.pw_gid),
            None => libc::setgroups(0, std::ptr::null()),
        };
    }
    keep_reading_as_root();
    true
}

/// `setfsuid` turns off root's capabilities for files. This turns the one for reading on again, if
/// the process has it, so that a file to load need not be readable by the owner.
#[cfg(target_os = "linux")]
fn keep_reading_as_root() {
    const VERSION_3: u32 = 0x2008_0522;
    const CAP_DAC_READ_SEARCH: u32 = 1 << 2;

    #[repr(C)]
    struct CapabilityHeader {
        version: u32,
        thread: libc::c_int,
    }

    #[repr(C)]
    #[derive(Clone, Copy, Default)]
    struct CapabilitySets {
        effective: u32,
        permitted: u32,
        inheritable: u32,
    }

    let mut header = CapabilityHeader { version: VERSION_3, thread: 0 };
    // The first element has capabilities 0 to 31, and the second has the rest.
    let mut sets = [CapabilitySets::default(); 2];
    // SAFETY: the header and the two sets are live, and laid out as capget(2) says for version 3.
    unsafe {
        if libc::syscall(libc::SYS_capget, &raw mut header, sets.as_mut_ptr()) == 0 {
            sets[0].effective |= sets[0].permitted & CAP_DAC_READ_SEARCH;
            libc::syscall(libc::SYS_capset, &raw mut header, sets.as_ptr());
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn write_as(_: libc::uid_t, _: libc::gid_t) -> bool {
    false
}
