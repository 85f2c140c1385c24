//! The one retry schedule: doubling pauses with jitter, so that a fleet does not retry in step.

use std::time::Duration;

use super::clock::Clock;

const FIRST: Duration = Duration::from_millis(if cfg!(test) { 1 } else { 200 });
const LONGEST: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        let pause = (FIRST * (1 << self.failures.min(16))).min(LONGEST);
        self.failures = self.failures.saturating_add(1);
        pause.mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    pub async fn wait(&mut self, clock: &Clock) {
        clock.sleep(self.next_pause()).await;
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}
