//! Lets the simulation stand in for the disk, on the thread that it runs on.

use std::cell::Cell;
use std::io;
use std::path::Path;

pub trait DiskHook {
    /// Takes the place of the sync of a file or a folder.
    fn sync(&self, path: &Path) -> io::Result<()>;

    /// The file's bytes are about to be written again.
    fn before_rewrite(&self, path: &Path);

    /// A file is about to be removed.
    fn before_remove(&self);
}

thread_local!(static HOOK: Cell<Option<&'static dyn DiskHook>> = const { Cell::new(None) });

/// Sets this thread's hook. `None` gives it the real disk again.
pub fn set(hook: Option<&'static dyn DiskHook>) {
    HOOK.set(hook);
}

/// `None` on a thread that has no hook.
pub(super) fn with<T>(call: impl FnOnce(&dyn DiskHook) -> T) -> Option<T> {
    HOOK.get().map(call)
}
