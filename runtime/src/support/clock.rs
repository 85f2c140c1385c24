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

/// A pause that the simulation can skip.
pub async fn sleep(pause: Duration) {
    #[cfg(test)]
    if crate::simulation::is_running() {
        return crate::simulation::yield_turn().await;
    }
    tokio::time::sleep(pause).await;
}
