//! Replaces a consumer that has met a fatal error, after which librdkafka does nothing more with it.
//!
//! The usual cause is a second worker with the same `group.instance.id`. The two then fence each other
//! in turn, so the pauses grow, and the whole series raises one alert.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::consumer::Consumer;

use super::client;
use super::reader::Reader;
use crate::support::backoff::Backoff;

const FAILURE_RULE: &str = "kafka_consumer_failed";
/// A failure that comes this long after the last one begins a new series.
const NEW_SERIES_AFTER: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Restart {
    backoff: Backoff,
    last_failure: Option<Instant>,
    /// When to replace the consumer, while it is one that has failed.
    due: Option<Instant>,
}

impl Reader {
    /// Called in place of all other work, for as long as the consumer is one that has failed.
    pub(super) fn restart_consumer(&mut self, why: &str) -> Result<()> {
        match self.restart.due {
            None => self.note_failure(why),
            Some(due) if Instant::now() < due => Ok(()),
            Some(_) => {
                // In case no consumer can be made, as when a certificate's file is gone.
                self.restart.due = Some(Instant::now() + self.restart.backoff.next_pause());
                let client = client::connect(&self.config.client, &self.health)?;
                self.subscribe(&client)?;
                self.client = client;
                self.restart.due = None;
                Ok(())
            }
        }
    }

    /// Always returns an error, which takes the source down.
    fn note_failure(&mut self, why: &str) -> Result<()> {
        self.leave_partitions();
        self.health.count("consumer_failures", 1);
        // It only repeats `why`.
        self.client.context().cause.lock().take();

        let is_new_series = self.restart.last_failure.is_none_or(|last| last.elapsed() >= NEW_SERIES_AFTER);
        if is_new_series {
            self.restart.backoff.reset();
        }
        self.restart.last_failure = Some(Instant::now());
        self.restart.due = Some(Instant::now() + self.restart.backoff.next_pause());

        let what = format!("the consumer of group {:?} failed, and is being replaced: {why}", self.config.group);
        if is_new_series {
            let mut entry = self.entry();
            entry.push_alert(FAILURE_RULE, self.health.name(), &what);
            self.append(entry)?;
        }
        bail!(what)
    }
}
