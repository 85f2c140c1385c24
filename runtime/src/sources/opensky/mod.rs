//! Polls the OpenSky Network for aircraft, no faster than its credits allow.
//!
//! Each request costs credits, which OpenSky refills daily or hourly. [`pace`] spreads them over that time, [`api`]
//! makes the requests, and [`states`] turns a reply into events.

mod api;
mod config;
mod pace;
mod states;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::{Intake, Source};
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::model::MICROS_PER_DAY;
use crate::model::bronze::Envelope;
use crate::support::backoff::Backoff;
use crate::support::describe;
use crate::support::health::Health;
use api::{Api, Reply};
use config::OpenSkyConfig;
pub use config::REGISTRATION;
use pace::{MAX_DAILY_CREDITS, Pace, Refill};
use states::Snapshot;

const SECONDS_PER_DAY: u32 = 86_400;

impl OpenSkyConfig {
    fn start(&self, name: &str, intake: &Intake) -> Result<Source> {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let last_poll_key = Namespace::Progress.key(&[
            b"opensky",
            name.as_bytes(),
            self.stream.as_bytes(),
            self.states_url.as_str().as_bytes(),
        ]);
        let account = self.client_id.reveal().unwrap_or_default();
        let licence_key = Namespace::Progress.key(&[b"opensky licence", name.as_bytes(), account.as_bytes()]);
        let poller = Poller {
            api: Api::new(self, &intake.clock)?,
            config: self.clone(),
            source_name: name.into(),
            last_poll_key,
            licence_key,
            intake: intake.clone(),
            health,
            logged_interval: self.pace.interval(None, 0),
        };
        let stop = intake.stop.clone();
        Ok(Source::new(notes, async move { stop.run_until_cancelled(poller.run()).await.unwrap_or(Ok(())) }))
    }
}

/// What outlives a restart, so that one neither stores a snapshot again nor spends credits early. The order of the
/// fields is stored.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct LastPoll {
    /// The time of the last snapshot that was stored, in seconds since 1970.
    snapshot_seconds: i64,
    polled_at_micros: i64,
    remaining_credits: Option<u32>,
}

impl LastPoll {
    /// Whether a snapshot is no newer than the last that was stored. A cache may serve an older snapshot after a
    /// newer one. A jump back of a day or more is taken for a clock that was mended.
    fn covers(&self, snapshot_seconds: i64) -> bool {
        let older_by_seconds = self.snapshot_seconds.saturating_sub(snapshot_seconds);
        (0..i64::from(SECONDS_PER_DAY)).contains(&older_by_seconds)
    }
}

struct Poller {
    config: OpenSkyConfig,
    api: Api,
    source_name: Arc<str>,
    /// The key of the [`LastPoll`].
    last_poll_key: StateKey,
    /// The key of the time at which the account last had more credits than any daily tier.
    licence_key: StateKey,
    intake: Intake,
    health: Health,
    /// The interval between polls that the log last told of.
    logged_interval: Duration,
}

impl Poller {
    async fn run(mut self) -> Result<()> {
        let clock = self.intake.clock.clone();
        if self.intake.once {
            let polled = self.poll(clock.instant()).await;
            return polled.map(drop).map_err(|error| error.context(self.health.name().to_owned()));
        }
        let wait = self.time_until_first_poll();
        if !wait.is_zero() {
            self.health.up(format_args!("the next poll is due in {} s", wait.as_secs()));
            clock.sleep(wait).await;
        }
        let mut backoff = Backoff::default();
        loop {
            let started_at = clock.instant();
            let next_poll_at = match self.poll(started_at).await {
                Ok(next_poll_at) => {
                    backoff.reset();
                    next_poll_at
                }
                Err(error) => {
                    self.health.down(describe(&error));
                    // Only a request that never left is sure to have cost no credits.
                    let was_free = error.downcast_ref::<reqwest::Error>().is_some_and(reqwest::Error::is_connect);
                    let min_pause = if was_free { Duration::ZERO } else { self.logged_interval };
                    started_at + backoff.next_pause().max(min_pause)
                }
            };
            clock.sleep(next_poll_at.saturating_duration_since(clock.instant())).await;
        }
    }

    fn last_poll(&self) -> LastPoll {
        self.intake.journal.stored_value(self.last_poll_key).unwrap_or_default()
    }

    /// The config's pace, with hourly refills if the account seems to be licensed. A licensed account shows itself
    /// by its credits after each refill, and is taken for licensed for a day after that.
    fn pace(&self) -> Pace {
        let mut pace = self.config.pace;
        let licensed_at: Option<i64> = self.intake.journal.stored_value(self.licence_key);
        let is_licensed = licensed_at.is_some_and(|at| self.intake.clock.now_micros() - at < MICROS_PER_DAY);
        if is_licensed && !self.config.is_refill_known {
            pace.refill = Refill::Hourly;
        }
        pace
    }

    /// What remains of the interval that began with the last poll before the restart.
    fn time_until_first_poll(&self) -> Duration {
        let last = self.last_poll();
        let elapsed_micros = (self.intake.clock.now_micros() - last.polled_at_micros).clamp(0, MICROS_PER_DAY);
        let interval = self.pace().interval(last.remaining_credits, last.polled_at_micros);
        interval.saturating_sub(Duration::from_micros(elapsed_micros as u64))
    }

    /// Polls once, and returns when to poll next.
    async fn poll(&mut self, started_at: Instant) -> Result<Instant> {
        match self.api.states().await? {
            Reply::States { body, remaining_credits } => {
                let poll = self.store(&body, remaining_credits).await?;
                Ok(started_at + self.report_next_interval(&poll))
            }
            Reply::OutOfCredits { retry_after } => self.report_out_of_credits(retry_after),
        }
    }

    /// Journals a reply's events, in one entry with what must be remembered of the poll.
    async fn store(&self, body: &[u8], remaining_credits: Option<u32>) -> Result<LastPoll> {
        let last = self.last_poll();
        let mut entry = Entry::new(&self.source_name, &self.intake.clock);
        let snapshot_seconds = tokio::task::block_in_place(|| self.push_new_events(body, &last, &mut entry))?;
        let poll = LastPoll { snapshot_seconds, polled_at_micros: self.intake.clock.now_micros(), remaining_credits };
        entry.update_state(StateUpdate::set(self.last_poll_key, &poll));
        if remaining_credits.is_some_and(|credits| credits > MAX_DAILY_CREDITS) {
            entry.update_state(StateUpdate::set(self.licence_key, &poll.polled_at_micros));
        }
        self.intake.journal.write(entry).await?;
        Ok(poll)
    }

    /// Adds a reply's events to `entry`, unless its snapshot is an old one. Returns the newest snapshot's time.
    fn push_new_events(&self, body: &[u8], last: &LastPoll, entry: &mut Entry) -> Result<i64> {
        let snapshot = Snapshot::parse(body)?;
        if last.covers(snapshot.time_seconds) {
            self.health.count("repeated_snapshots", 1);
            return Ok(last.snapshot_seconds);
        }
        snapshot.for_each_event(|event| entry.push(&self.config.stream, Envelope::default(), event.len(), [event]));
        Ok(snapshot.time_seconds)
    }

    /// Reports a poll that worked, and returns the interval until the next. Only a marked change of pace is logged.
    fn report_next_interval(&mut self, poll: &LastPoll) -> Duration {
        let pace = self.pace();
        let interval = pace.interval(poll.remaining_credits, poll.polled_at_micros);
        let explanation = pace.explain(poll.remaining_credits, poll.polled_at_micros);
        let is_about_the_same = (0.8..1.25).contains(&interval.div_duration_f64(self.logged_interval));
        if !is_about_the_same {
            info!("{}: {explanation}", self.health.name());
            self.logged_interval = interval;
        }
        self.health.up(explanation);
        self.health.count("polls", 1);
        interval
    }

    /// Returns when to poll next. With `--once`, it fails instead.
    fn report_out_of_credits(&self, retry_after: Option<Duration>) -> Result<Instant> {
        let default_wait = self.logged_interval.max(Duration::from_secs(60));
        let max_wait = Duration::from_secs(SECONDS_PER_DAY.into());
        let wait = retry_after.unwrap_or(default_wait).clamp(Duration::from_secs(1), max_wait);
        let message =
            format!("OpenSky says that the credits are used up (429); the next poll can be in {} s", wait.as_secs());
        if self.intake.once {
            bail!(message);
        }
        self.health.down(message);
        Ok(self.intake.clock.instant() + wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_is_old_unless_it_is_newer_or_a_day_older() {
        let last = LastPoll { snapshot_seconds: 100_000, ..LastPoll::default() };
        assert!(!last.covers(100_001));
        assert!(last.covers(100_000));
        assert!(last.covers(100_000 - 86_399));
        assert!(!last.covers(100_000 - 86_400));
    }
}
