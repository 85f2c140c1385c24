//! What `edgehost refused` asks of a running gateway.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::Gateway;
use crate::outbox::Consumer;
use crate::sinks::refused::{Refused, Retried};

const POLL_EVERY: Duration = Duration::from_millis(20);
/// For a sink to finish the checkpoint that holds its newest refusals.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

impl Gateway {
    /// With no name, those of every sink.
    fn refused_of(&self, sink: Option<&str>) -> Result<Vec<(&String, &Refused)>> {
        if let Some(name) = sink.filter(|name| !self.refused.contains_key(*name)) {
            bail!("the running gateway has no sink {name:?}; restart it to use the new config");
        }
        let chosen = self.refused.iter().filter(|(name, _)| sink.is_none_or(|sink| sink == *name));
        Ok(chosen.map(|(name, refused)| (name, &**refused)).collect())
    }

    /// Resolves once, for `patience`, kept rows have been on disk and no delivery could have freed any space.
    pub(super) async fn only_kept_rows_remain(&self, patience: Duration) {
        let mut hopeful_at = Instant::now();
        while hopeful_at.elapsed() < patience {
            let sealed = *self.outbox.sealed().borrow();
            let has_kept_rows = self.refused.values().any(|refused| refused.counts().kept > 0);
            if !has_kept_rows || !self.behind(sealed).is_empty() {
                hopeful_at = Instant::now();
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    /// Has the newest refusals written to disk, where `edgehost refused` reads them.
    pub fn store_refused(&self) {
        let is_unstored = || self.refused.values().any(|refused| refused.has_provisional_rows());
        if is_unstored() {
            drop(self.pipeline.commands.flush());
        }
        let started = Instant::now();
        while is_unstored() && started.elapsed() < STORE_TIMEOUT {
            std::thread::sleep(POLL_EVERY);
        }
    }

    /// Sends the kept rows again, and waits for their fate. It fails once a sink has been unreachable for `patience`.
    pub fn retry_refused(&self, sink: Option<&str>, patience: Duration) -> Result<BTreeMap<String, Retried>> {
        self.store_refused();
        self.hurry.send_replace(());
        let requests: Vec<_> = self
            .refused_of(sink)?
            .into_iter()
            .map(|(name, refused)| (name, refused, refused.ask_for_retry()))
            .collect();
        let mut outcomes = BTreeMap::new();
        for (name, refused, request) in requests {
            let mut reached_at = Instant::now();
            let outcome = loop {
                if let Some(outcome) = refused.outcome_of(&request) {
                    break outcome;
                }
                match refused.outage() {
                    Some(why) if reached_at.elapsed() >= patience => {
                        return Err(anyhow!("{}: {why}", Consumer::sink(name).name()))
                            .context("not all could be sent again, and the rest stay on disk");
                    }
                    Some(_) => {}
                    None => reached_at = Instant::now(),
                }
                std::thread::sleep(POLL_EVERY);
            };
            outcomes.insert(name.clone(), outcome);
        }
        Ok(outcomes)
    }

    /// Returns how many rows of each sink were dropped.
    pub fn drop_refused(&self, sink: Option<&str>, also_held: bool) -> Result<BTreeMap<String, u64>> {
        self.store_refused();
        let sinks = self.refused_of(sink)?.into_iter();
        sinks.map(|(name, refused)| Ok((name.clone(), refused.drop_rows(also_held)?))).collect()
    }
}
