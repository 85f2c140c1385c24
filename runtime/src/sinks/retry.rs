//! The pauses of a sink between tries.

use std::fmt::Display;
use std::time::Duration;

use tokio::sync::watch;

use crate::support::backoff::Backoff;
use crate::support::clock::Clock;
use crate::support::health::Health;

/// What a sink needs to get through an outage: a way to report it, a clock, and pauses that grow.
pub struct Retry {
    pub health: Health,
    pub clock: Clock,
    /// The gateway changes this to end a pause early, when someone is waiting for delivery.
    retry_now: watch::Receiver<()>,
    backoff: Backoff,
}

impl Retry {
    pub fn new(health: &Health, retry_now: &watch::Sender<()>, clock: &Clock) -> Self {
        Self {
            health: health.clone(),
            clock: clock.clone(),
            retry_now: retry_now.subscribe(),
            backoff: Backoff::default(),
        }
    }

    /// Makes the next pause short again. Call it when a try has worked.
    pub fn reset(&mut self) {
        self.backoff.reset();
    }

    /// Reports the sink as down, and waits until it is time for the next try.
    ///
    /// `retry_after` is the pause that the destination has asked for, or zero. Nothing shortens that part of the wait.
    pub async fn pause(&mut self, why: impl Display, retry_after: Duration) {
        self.health.down(format_args!("rows wait on disk: {why}"));
        let rest_of_backoff = self.backoff.next_pause().saturating_sub(retry_after);
        self.clock.sleep(retry_after).await;
        tokio::select! {
            biased;
            () = self.clock.sleep(rest_of_backoff) => {}
            Ok(()) = self.retry_now.changed() => self.backoff.reset(),
        }
    }
}
