//! The machine's clocks: whether the wall clock has been set, and how to wait.

use std::time::Duration;

/// 2026-01-01 UTC, in microseconds. No edgehost was built before it.
///
/// It is the same in every build, because it also judges times that earlier builds stored.
pub const EARLIEST_SET_TIME: i64 = 1_767_225_600_000_000;

/// Whether a time was read from a clock that had not been set, as on a board that boots in 1970.
pub fn is_unset(micros: i64) -> bool {
    micros < EARLIEST_SET_TIME
}

/// It counts on through a suspend, and does not change when the wall clock is set.
#[cfg(target_os = "linux")]
pub fn micros_since_boot() -> Option<i64> {
    // SAFETY: `timespec` is plain numbers, and the call only writes to it.
    let mut time: libc::timespec = unsafe { std::mem::zeroed() };
    let is_known = unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) } == 0;
    let since_boot = Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?);
    since_boot.as_micros().try_into().ok().filter(|_| is_known)
}

#[cfg(not(target_os = "linux"))]
pub fn micros_since_boot() -> Option<i64> {
    None
}

/// It is different after each boot.
pub fn boot_id() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}

/// A pause that the simulation can skip.
pub async fn sleep(pause: Duration) {
    #[cfg(test)]
    if crate::simulation::is_running() {
        return crate::simulation::yield_turn().await;
    }
    tokio::time::sleep(pause).await;
}
