//! The pauses of a sink between tries.

use std::fmt::Display;
use std::time::Duration;

use tokio::sync::watch;

use crate::support::backoff::Backoff;
use crate::support::clock::Clock;
use crate::support::health::Health;

pub struct Retry {
    pub health: Health,
    pub clock: Clock,
    /// A change ends a pause.
    hurry: watch::Receiver<()>,
    backoff: Backoff,
}

impl Retry {
    pub fn new(health: &Health, hurry: &watch::Sender<()>, clock: &Clock) -> Self {
        Self { health: health.clone(), clock: clock.clone(), hurry: hurry.subscribe(), backoff: Backoff::default() }
    }

    pub fn reset(&mut self) {
        self.backoff.reset();
    }

    /// Reports the sink as down, and waits. No hurry shortens what the other end has `asked` for.
    pub async fn pause(&mut self, why: impl Display, asked: Duration) {
        self.health.down(format_args!("rows wait on disk: {why}"));
        let pause = self.backoff.next_pause().saturating_sub(asked);
        self.clock.sleep(asked).await;
        tokio::select! {
            biased;
            () = self.clock.sleep(pause) => {}
            Ok(()) = self.hurry.changed() => self.backoff.reset(),
        }
    }
}
