//! Carries out what `edgehost refused` asks of a running gateway. Each call blocks until it is done.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::delivery::Delivery;
use crate::outbox::Consumer;
use crate::sinks::refused::{Refused, RetryOutcome, RetryRequest};

const POLL_EVERY: Duration = Duration::from_millis(20);
/// How long a sink is given to finish the checkpoint that holds its newest refusals.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct RefusedCommands<'a> {
    delivery: &'a Delivery,
}

/// A sink that has been asked to send its kept rows again.
struct PendingRetry<'a> {
    sink: &'a str,
    refused: &'a Refused,
    request: RetryRequest,
}

impl<'a> RefusedCommands<'a> {
    pub fn new(delivery: &'a Delivery) -> Self {
        Self { delivery }
    }

    /// Has the newest refusals written to disk, where `edgehost refused` reads them.
    pub fn store(&self) {
        let clock = &self.delivery.clock;
        let has_unstored_rows = || self.delivery.refused.values().any(|refused| refused.has_provisional_rows());
        if has_unstored_rows() {
            drop(self.delivery.pipeline.commands.flush());
        }
        let started = clock.instant();
        while has_unstored_rows() && clock.since(started) < STORE_TIMEOUT {
            clock.sleep_blocking(POLL_EVERY);
        }
    }

    /// Sends the kept rows again, and returns what came of that for each sink. It fails once a sink has been
    /// unreachable for `max_outage`.
    pub fn retry(&self, only_sink: Option<&str>, max_outage: Duration) -> Result<BTreeMap<String, RetryOutcome>> {
        self.store();
        self.delivery.retry_now();
        // Every sink is asked before any is waited for, so that they work side by side.
        let mut pending = Vec::new();
        for (sink, refused) in self.select(only_sink)? {
            pending.push(PendingRetry { sink, refused, request: refused.ask_for_retry() });
        }
        let mut retried = BTreeMap::new();
        for retry in pending {
            retried.insert(retry.sink.to_owned(), self.wait_for_retry(&retry, max_outage)?);
        }
        Ok(retried)
    }

    fn wait_for_retry(&self, retry: &PendingRetry<'_>, max_outage: Duration) -> Result<RetryOutcome> {
        let clock = &self.delivery.clock;
        let mut last_reachable_at = clock.instant();
        loop {
            if let Some(retried) = retry.refused.outcome_of(&retry.request) {
                return Ok(retried);
            }
            match retry.refused.outage() {
                Some(why) if clock.since(last_reachable_at) >= max_outage => {
                    return Err(anyhow!("{}: {why}", Consumer::sink(retry.sink).name()))
                        .context("not all could be sent again, and the rest stay on disk");
                }
                Some(_) => {}
                None => last_reachable_at = clock.instant(),
            }
            clock.sleep_blocking(POLL_EVERY);
        }
    }

    /// Drops the kept rows, and with `also_held` the held ones too. Returns how many rows of each sink were dropped.
    pub fn drop_rows(&self, only_sink: Option<&str>, also_held: bool) -> Result<BTreeMap<String, u64>> {
        self.store();
        let mut dropped = BTreeMap::new();
        for (sink, refused) in self.select(only_sink)? {
            dropped.insert(sink.to_owned(), refused.drop_rows(also_held)?);
        }
        Ok(dropped)
    }

    /// The refused rows of `only_sink`, or without it those of every sink, by the sink's name.
    fn select(&self, only_sink: Option<&str>) -> Result<BTreeMap<&'a str, &'a Refused>> {
        let mut selected = BTreeMap::new();
        for (sink, refused) in &self.delivery.refused {
            if only_sink.is_none_or(|only| only == sink) {
                selected.insert(sink.as_str(), &**refused);
            }
        }
        if let Some(sink) = only_sink
            && selected.is_empty()
        {
            bail!("the running gateway has no sink {sink:?}; restart it to use the new config");
        }
        Ok(selected)
    }
}
