//! The few things that need the C library.

use std::io::Write;

/// The usual soft limit of 1,024 open files is below a listener's `max_connections`.
pub fn raise_open_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`. If one fails, the limit stays as it was.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) == 0 {
            limit.rlim_cur = limit.rlim_cur.max(limit.rlim_max.min(65_536));
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
        }
    }
}

/// Fixes the size from which glibc maps a buffer on its own.
///
/// By default that size keeps growing, and the per-thread heaps then stay large. A batch must still fit in those heaps,
/// or each batch would cost hundreds of page faults.
pub fn keep_heaps_small() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set two numbers in the allocator.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 5 << 19);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

/// Gives back to the system what compiling plugins left free in the allocator.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers and may be called at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The CPU time that the process has used, in all its threads and in the kernel.
pub fn cpu_seconds() -> Option<f64> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it gets a pointer to a live `timespec`.
    let outcome = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &raw mut time) };
    (outcome == 0).then(|| time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kib.parse::<u64>().ok()? * 1024)
}

/// Ends the process without C's exit handlers: OpenSSL's would free what a C library's threads still use.
pub fn exit(code: u8) -> ! {
    _ = std::io::stdout().flush();
    // SAFETY: it takes no pointers and does not return.
    unsafe { libc::_exit(code.into()) }
}

/// Runs a library's code that panics on some bad input. `None` if it did, and nothing is printed.
pub fn survive<T>(work: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static IS_EXPECTED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !IS_EXPECTED.get() {
                report(panic);
            }
        }));
    });
    let before = IS_EXPECTED.replace(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    IS_EXPECTED.set(before);
    outcome.ok()
}
