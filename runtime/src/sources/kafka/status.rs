//! Tells the operator what the source is reading, why it is down, and which records Kafka has lost.

use std::time::{Duration, Instant};

use tracing::error;

use super::assignment::{Assignment, WAITING_FOR_PARTITIONS};
use crate::support::clock::Clock;
use crate::support::health::Health;

/// Records that Kafka no longer has. Each kind holds a message for the operator.
#[derive(Debug, PartialEq)]
pub enum Loss {
    /// Some offsets were deleted before they were delivered, or are corrupt.
    Gap(String),
    /// A topic was recreated or truncated.
    TopicRecreated(String),
}

pub struct SourceStatus {
    health: Health,
    clock: Clock,
    /// The message of the latest loss. It stays in `edgehost status` for as long as the process runs.
    last_loss: Option<String>,
    /// When the present outage began.
    down_since: Option<Instant>,
}

impl SourceStatus {
    pub fn new(health: &Health, clock: &Clock) -> Self {
        Self { health: health.clone(), clock: clock.clone(), last_loss: None, down_since: None }
    }

    /// The source's name in messages, such as `sources.bus`.
    pub fn name(&self) -> &str {
        self.health.name()
    }

    pub fn last_loss(&self) -> Option<&str> {
        self.last_loss.as_deref()
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    /// Reports that the source works, and what it reads.
    pub fn report_up(&mut self, assignment: Option<&Assignment>) {
        self.down_since = None;
        let partitions = match assignment {
            Some(assignment) => assignment.describe(),
            None => WAITING_FOR_PARTITIONS.into(),
        };
        match &self.last_loss {
            Some(loss) => self.health.up(format!("{partitions}; {loss}")),
            None => self.health.up(partitions),
        }
    }

    /// Reports that the source is down. Returns how long it has been down.
    pub fn report_down(&mut self, why: &str) -> Duration {
        self.health.down(why);
        let now = self.clock.instant();
        let down_since = *self.down_since.get_or_insert(now);
        now - down_since
    }

    /// Counts and logs a loss.
    pub fn report_loss(&mut self, loss: Loss) {
        let (counter, message) = match loss {
            Loss::Gap(message) => ("gaps", message),
            Loss::TopicRecreated(message) => ("topics_made_again", message),
        };
        self.health.count(counter, 1);
        error!("{}: {message}", self.health.name());
        self.last_loss = Some(message);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::clock::ManualClock;

    #[test]
    fn an_outage_is_timed_from_its_first_failure() {
        let time = ManualClock::new(0);
        let clock = time.clock();
        let mut status = SourceStatus::new(&Health::new("sources.bus", &clock), &clock);
        assert_eq!(status.report_down("no broker"), Duration::ZERO);
        time.advance(Duration::from_secs(7));
        assert_eq!(status.report_down("no broker"), Duration::from_secs(7));
        status.report_up(None);
        assert!(!status.is_down());
        assert_eq!(status.report_down("no broker"), Duration::ZERO);
    }

    #[test]
    fn every_loss_is_counted_and_the_last_stays_in_the_status() {
        let clock = Clock::system();
        let health = Health::new("sources.bus", &clock);
        let mut status = SourceStatus::new(&health, &clock);
        status.report_loss(Loss::TopicRecreated("a new topic".into()));
        status.report_loss(Loss::Gap("a gap".into()));
        status.report_up(None);

        let report = health.report();
        assert_eq!(report.detail, "waiting for partitions; a gap");
        assert_eq!(report.counts["gaps"], 1);
        assert_eq!(report.counts["topics_made_again"], 1);
    }
}
