//! A clock for tests and the simulation. It moves only when it is told to, or when someone sleeps on it.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Clock, TimeSource};

struct Time {
    since_boot: Duration,
    /// The wall clock's time at the boot, in microseconds.
    booted_at: i64,
    boots: u64,
}

/// Controls the time of the [`Clock`]s that it hands out.
#[derive(Clone)]
pub struct ManualClock {
    /// Stands for the boot. An `Instant` can be made only from another.
    origin: Instant,
    time: Arc<Mutex<Time>>,
}

impl ManualClock {
    /// A clock that says `now_micros`, on a machine that has just booted.
    pub fn new(now_micros: i64) -> Self {
        let time = Time { since_boot: Duration::ZERO, booted_at: now_micros, boots: 0 };
        Self { origin: Clock::system().instant(), time: Arc::new(time.into()) }
    }

    pub fn clock(&self) -> Clock {
        Clock(Arc::new(self.clone()))
    }

    /// Lets time pass.
    pub fn advance(&self, by: Duration) {
        self.time.lock().since_boot += by;
    }

    /// Sets the wall clock, as NTP does. The monotonic clock does not move.
    pub fn set_wall_clock(&self, now_micros: i64) {
        let mut time = self.time.lock();
        time.booted_at = now_micros - time.since_boot.as_micros() as i64;
    }

    /// Boots the machine again, with a wall clock that says `now_micros`.
    pub fn reboot(&self, now_micros: i64) {
        let mut time = self.time.lock();
        *time = Time { since_boot: Duration::ZERO, booted_at: now_micros, boots: time.boots + 1 };
    }
}

impl TimeSource for ManualClock {
    fn now_micros(&self) -> i64 {
        let time = self.time.lock();
        time.booted_at + time.since_boot.as_micros() as i64
    }

    fn instant(&self) -> Instant {
        self.origin + self.time.lock().since_boot
    }

    fn micros_since_boot(&self) -> Option<i64> {
        Some(self.time.lock().since_boot.as_micros() as i64)
    }

    fn boot_id(&self) -> Option<String> {
        Some(format!("boot {}", self.time.lock().boots))
    }

    /// The sleeper gives up one turn. At its next turn, the clock jumps to the end of the pause.
    fn sleep(&self, pause: Duration) -> BoxFuture<'static, ()> {
        let time = self.time.clone();
        let end = time.lock().since_boot + pause;
        let mut has_yielded = false;
        Box::pin(std::future::poll_fn(move |context| {
            if !has_yielded {
                has_yielded = true;
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            let mut time = time.lock();
            time.since_boot = time.since_boot.max(end);
            Poll::Ready(())
        }))
    }

    fn sleep_blocking(&self, pause: Duration) {
        self.advance(pause);
    }
}
