//! The machine's clock. No other file reads the time from the system.
#![allow(clippy::disallowed_methods, reason = "this is the clock that all other code is handed")]

use std::time::{Duration, Instant};

use futures::future::BoxFuture;

use super::TimeSource;

pub struct SystemClock;

impl TimeSource for SystemClock {
    fn now_micros(&self) -> i64 {
        chrono::Utc::now().timestamp_micros()
    }

    fn instant(&self) -> Instant {
        Instant::now()
    }

    #[cfg(target_os = "linux")]
    fn micros_since_boot(&self) -> Option<i64> {
        // SAFETY: `timespec` is plain numbers, and the call only writes to it.
        let mut time: libc::timespec = unsafe { std::mem::zeroed() };
        if unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) } != 0 {
            return None;
        }
        let since_boot = Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?);
        since_boot.as_micros().try_into().ok()
    }

    #[cfg(not(target_os = "linux"))]
    fn micros_since_boot(&self) -> Option<i64> {
        None
    }

    fn boot_id(&self) -> Option<String> {
        let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        Some(id.trim().to_owned())
    }

    fn sleep(&self, pause: Duration) -> BoxFuture<'static, ()> {
        Box::pin(async move { tokio::time::sleep(pause).await })
    }

    fn sleep_blocking(&self, pause: Duration) {
        std::thread::sleep(pause);
    }
}
