//! Polls the OpenSky Network for aircraft, no faster than its credits allow.

mod api;
mod config;
mod pace;
mod states;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing::info;

use super::{Intake, Source};
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::{MICROS_PER_DAY, now_micros};
use crate::support::backoff::Backoff;
use crate::support::describe;
use crate::support::health::Health;
use api::{Api, Reply};
use config::OpenSkyConfig;
pub use config::REGISTRATION;
use pace::{MOST_DAILY_CREDITS, Pace, Refill};

impl OpenSkyConfig {
    fn start(&self, name: &str, intake: &Intake) -> Result<Source> {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let key = Namespace::Progress.key(&[
            b"opensky",
            name.as_bytes(),
            self.stream.as_bytes(),
            self.states_url.as_str().as_bytes(),
        ]);
        let account = self.client_id.reveal().unwrap_or_default();
        let poller = Poller {
            api: Api::new(self)?,
            config: self.clone(),
            name: name.into(),
            key,
            licence_key: Namespace::Progress.key(&[b"opensky licence", name.as_bytes(), account.as_bytes()]),
            intake: intake.clone(),
            health,
            announced: self.pace.interval(None, 0),
        };
        let stop = intake.stop.clone();
        Ok(Source::new(notes, async move { stop.run_until_cancelled(poller.run()).await.unwrap_or(Ok(())) }))
    }
}

/// What outlives a restart, so that one neither stores a snapshot again nor spends credits early.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct LastPoll {
    snapshot_seconds: i64,
    polled_at: i64,
    remaining_credits: Option<u32>,
}

struct Poller {
    config: OpenSkyConfig,
    api: Api,
    name: Arc<str>,
    key: StateKey,
    /// Holds when the account last had more credits than any daily tier.
    licence_key: StateKey,
    intake: Intake,
    health: Health,
    /// The interval that the log last told of.
    announced: Duration,
}

impl Poller {
    /// A licensed account shows itself after each refill, and is taken for licensed for a day after that.
    fn pace(&self) -> Pace {
        let mut pace = self.config.pace;
        let licensed_at: Option<i64> = self.intake.journal.recall(self.licence_key);
        if !self.config.is_refill_known && licensed_at.is_some_and(|at| now_micros() - at < MICROS_PER_DAY) {
            pace.refill = Refill::Hourly;
        }
        pace
    }

    async fn run(mut self) -> Result<()> {
        let last: LastPoll = self.intake.journal.recall(self.key).unwrap_or_default();
        let since = Duration::from_micros((now_micros() - last.polled_at).clamp(0, MICROS_PER_DAY) as u64);
        let wait = self.pace().interval(last.remaining_credits, last.polled_at).saturating_sub(since);
        if !self.intake.once && !wait.is_zero() {
            self.health.up(format_args!("the next poll is due in {} s", wait.as_secs()));
            tokio::time::sleep(wait).await;
        }
        let mut backoff = Backoff::default();
        loop {
            let started = Instant::now();
            let next = match self.poll(started).await {
                outcome if self.intake.once => {
                    return outcome.map(drop).map_err(|error| error.context(self.health.name().to_owned()));
                }
                Ok(next) => {
                    backoff.reset();
                    next
                }
                Err(error) => {
                    self.health.down(describe(&error));
                    // Only a request that never left is sure to have cost no credits.
                    let was_free = error.downcast_ref::<reqwest::Error>().is_some_and(reqwest::Error::is_connect);
                    started + backoff.next_pause().max(if was_free { Duration::ZERO } else { self.announced })
                }
            };
            tokio::time::sleep_until(next).await;
        }
    }

    /// Returns when to poll next.
    async fn poll(&mut self, started: Instant) -> Result<Instant> {
        let (body, remaining_credits) = match self.api.states().await? {
            Reply::States { body, remaining_credits } => (body, remaining_credits),
            Reply::OutOfCredits { retry_after } => {
                let wait = retry_after
                    .unwrap_or(self.announced.max(Duration::from_secs(60)))
                    .clamp(Duration::from_secs(1), Duration::from_secs(86_400));
                let message = format!(
                    "OpenSky says that the credits are used up (429); the next poll can be in {} s",
                    wait.as_secs()
                );
                if self.intake.once {
                    bail!(message);
                }
                self.health.down(message);
                return Ok(Instant::now() + wait);
            }
        };
        let last: LastPoll = self.intake.journal.recall(self.key).unwrap_or_default();
        let mut entry = Entry::new(&self.name, &self.intake.clock);
        let snapshot_seconds = tokio::task::block_in_place(|| {
            let snapshot = states::Snapshot::parse(&body)?;
            // A cache may serve an older snapshot after a newer. A jump back of a day is a mended clock.
            if (0..86_400).contains(&last.snapshot_seconds.saturating_sub(snapshot.time)) {
                self.health.count("repeated_snapshots", 1);
                return anyhow::Ok(last.snapshot_seconds);
            }
            snapshot.for_each_event(|event| entry.push(&self.config.stream, Envelope::default(), event.len(), [event]));
            Ok(snapshot.time)
        })?;
        let polled_at = now_micros();
        entry.update_state(StateUpdate::set(self.key, &LastPoll { snapshot_seconds, polled_at, remaining_credits }));
        if remaining_credits.is_some_and(|credits| credits > MOST_DAILY_CREDITS) {
            entry.update_state(StateUpdate::set(self.licence_key, &polled_at));
        }
        self.intake.journal.write(entry).await?;

        let pace = self.pace();
        let interval = pace.interval(remaining_credits, polled_at);
        let explanation = pace.explain(remaining_credits, polled_at);
        if !(0.8..1.25).contains(&interval.div_duration_f64(self.announced)) {
            info!("{}: {explanation}", self.health.name());
            self.announced = interval;
        }
        self.health.up(explanation);
        self.health.count("polls", 1);
        Ok(started + interval)
    }
}
