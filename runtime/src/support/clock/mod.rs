//! The clock. Code that needs the time is handed a [`Clock`], so that a test or the simulation can control it.

#[cfg(test)]
mod manual;
mod system;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;

#[cfg(test)]
pub use manual::ManualClock;

/// 2026-01-01 UTC, in microseconds. No edgehost was built before it.
///
/// It is the same in every build, because it also judges times that earlier builds stored.
pub const EARLIEST_SET_TIME: i64 = 1_767_225_600_000_000;

/// Whether a time was read from a clock that had not been set, as on a board that boots in 1970.
pub fn is_unset(micros: i64) -> bool {
    micros < EARLIEST_SET_TIME
}

/// Where a [`Clock`] gets the time. [`Clock`] documents the methods.
trait TimeSource: Send + Sync {
    fn now_micros(&self) -> i64;
    fn instant(&self) -> Instant;
    fn micros_since_boot(&self) -> Option<i64>;
    fn boot_id(&self) -> Option<String>;
    fn sleep(&self, pause: Duration) -> BoxFuture<'static, ()>;
    fn sleep_blocking(&self, pause: Duration);
}

/// Tells the time, and waits. Its clones tell the same time.
#[derive(Clone)]
pub struct Clock(Arc<dyn TimeSource>);

impl Clock {
    /// The machine's clock. Only `cli` and tests call this; all other code is handed its clock.
    pub fn system() -> Self {
        Self(Arc::new(system::SystemClock))
    }

    /// The wall clock, in microseconds since 1970-01-01 UTC. It can be set forwards or back.
    pub fn now_micros(&self) -> i64 {
        self.0.now_micros()
    }

    /// The monotonic clock, for measuring how long something takes.
    pub fn instant(&self) -> Instant {
        self.0.instant()
    }

    /// The time that has passed since an [`Self::instant`].
    pub fn since(&self, earlier: Instant) -> Duration {
        self.instant().saturating_duration_since(earlier)
    }

    /// The time since the machine booted. It counts on through a suspend, and setting the wall clock does not move it.
    pub fn micros_since_boot(&self) -> Option<i64> {
        self.0.micros_since_boot()
    }

    /// An id that is different after each boot.
    pub fn boot_id(&self) -> Option<String> {
        self.0.boot_id()
    }

    /// Pauses the calling task.
    pub fn sleep(&self, pause: Duration) -> BoxFuture<'static, ()> {
        self.0.sleep(pause)
    }

    /// Pauses the calling thread.
    pub fn sleep_blocking(&self, pause: Duration) {
        self.0.sleep_blocking(pause);
    }
}
