//! Holds the consumer, and replaces one that has met a fatal error, after which librdkafka does nothing more with it.
//!
//! The usual cause is a second worker with the same `group.instance.id`. The two then fence each other
//! in turn, so the pauses grow, and the whole series of failures raises one alert.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::consumer::Consumer;

use super::KafkaSourceConfig;
use super::client::{self, Client};
use super::writer::JournalWriter;
use crate::support::backoff::Backoff;
use crate::support::clock::Clock;
use crate::support::health::Health;

const FAILURE_RULE: &str = "kafka_consumer_failed";
/// A failure that comes this long after the last one begins a new series.
const NEW_SERIES_AFTER: Duration = Duration::from_secs(600);

pub struct Connection {
    client: Client,
    config: KafkaSourceConfig,
    joins_group: bool,
    restart: RestartSchedule,
    health: Health,
    clock: Clock,
}

impl Connection {
    pub fn new(config: &KafkaSourceConfig, joins_group: bool, health: &Health, clock: &Clock) -> Result<Self> {
        Ok(Self {
            client: client::connect(&config.client, health)?,
            config: config.clone(),
            joins_group,
            restart: RestartSchedule::default(),
            health: health.clone(),
            clock: clock.clone(),
        })
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Asks the consumer group for a share of the routed topics, unless this worker joins no group.
    pub fn join_group(&self) -> Result<()> {
        self.subscribe(&self.client)
    }

    fn subscribe(&self, client: &Client) -> Result<()> {
        if self.joins_group {
            let topics: Vec<&str> = self.config.routes.keys().map(String::as_str).collect();
            client.subscribe(&topics)?;
        }
        Ok(())
    }

    /// Why the consumer has failed for good, if it has.
    pub fn fatal_error(&self) -> Option<String> {
        let (_code, why) = self.client.client().fatal_error()?;
        Some(why)
    }

    /// Whether [`Self::schedule_restart`] has been called for the present consumer.
    pub fn is_restart_scheduled(&self) -> bool {
        self.restart.due.is_some()
    }

    /// Reports a fatal error, and sets when to replace the consumer.
    ///
    /// It always returns an error, which takes the source down.
    pub fn schedule_restart(&mut self, why: &str, journal: &JournalWriter) -> Result<()> {
        self.health.count("consumer_failures", 1);
        // The client's last error only repeats `why`.
        self.client.context().take_last_error();

        let is_new_series = self.restart.note_failure(self.clock.instant());
        let message = format!("the consumer of group {:?} failed, and is being replaced: {why}", self.config.group);
        if is_new_series {
            let mut entry = journal.new_entry();
            entry.push_alert(FAILURE_RULE, self.health.name(), &message);
            journal.append(entry)?;
        }
        bail!(message)
    }

    /// Replaces the failed consumer, once the pause is over.
    pub fn restart_if_due(&mut self) -> Result<()> {
        let now = self.clock.instant();
        if !self.restart.is_due(now) {
            return Ok(());
        }
        // The next attempt is set first, in case no consumer can be made, as when a certificate's file is gone.
        self.restart.back_off(now);
        let client = client::connect(&self.config.client, &self.health)?;
        self.subscribe(&client)?;
        self.client = client;
        self.restart.due = None;
        Ok(())
    }
}

/// When to replace a failed consumer.
#[derive(Default)]
struct RestartSchedule {
    backoff: Backoff,
    last_failure: Option<Instant>,
    /// The time of the next attempt. It is `None` while the consumer works.
    due: Option<Instant>,
}

impl RestartSchedule {
    /// Schedules a restart. Returns whether this failure begins a new series.
    fn note_failure(&mut self, now: Instant) -> bool {
        let is_new_series = self.last_failure.is_none_or(|last| now - last >= NEW_SERIES_AFTER);
        if is_new_series {
            self.backoff.reset();
        }
        self.last_failure = Some(now);
        self.back_off(now);
        is_new_series
    }

    fn back_off(&mut self, now: Instant) {
        self.due = Some(now + self.backoff.next_pause());
    }

    fn is_due(&self, now: Instant) -> bool {
        self.due.is_some_and(|due| now >= due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::now;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn failures_are_one_series_until_ten_minutes_pass_without_one() {
        let start = now();
        let mut schedule = RestartSchedule::default();
        assert!(schedule.note_failure(start));
        assert!(!schedule.note_failure(start + 9 * MINUTE));
        assert!(!schedule.note_failure(start + 18 * MINUTE));
        assert!(schedule.note_failure(start + 28 * MINUTE));
    }

    #[test]
    fn a_restart_is_due_only_after_a_failure_and_a_pause() {
        let start = now();
        let mut schedule = RestartSchedule::default();
        assert!(!schedule.is_due(start));
        schedule.note_failure(start);
        assert!(!schedule.is_due(start));
        assert!(schedule.is_due(start + MINUTE));
    }
}
