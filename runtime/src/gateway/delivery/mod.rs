//! How far the lake and the sinks have come, and waiting for them.
//!
//! A wait has no time limit while a consumer is at work. It fails only when the gateway does, or when parts that are
//! down have blocked it for `max_outage` without a break.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::sync::{oneshot, watch};

use super::Config;
use super::supervisor::Supervisor;
use crate::journal::Journal;
use crate::outbox::{Consumer, Outbox};
use crate::pipeline::PipelineHandle;
use crate::sinks::refused::Refused;
use crate::support::clock::Clock;
use crate::support::health::{Monitor, State};

/// How long a command such as `load` or `--once` waits for a lake or sink that is down.
pub const MAX_OUTAGE: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(20);
/// Checkpoints start at 1, so no consumer lacks this one.
pub(super) const NO_CHECKPOINT: u64 = 0;

/// The lake, if it is on, and the sinks. Each must have a checkpoint before the outbox deletes it.
pub fn consumers(config: &Config) -> Vec<Consumer> {
    let mut consumers = Vec::new();
    if config.lake.enabled {
        consumers.push(Consumer::lake());
    }
    consumers.extend(config.sinks.keys().map(|name| Consumer::sink(name)));
    consumers
}

pub struct Delivery {
    pub(super) outbox: Arc<Outbox>,
    /// Each sink's refused rows, by the sink's name.
    pub(super) refused: BTreeMap<String, Arc<Refused>>,
    /// A message on this channel ends the consumers' pauses between tries.
    pub(super) retry_signal: watch::Sender<()>,
    pub(super) pipeline: PipelineHandle,
    pub(super) monitor: Monitor,
    pub(super) supervisor: Supervisor,
    pub(super) clock: Clock,
}

impl Delivery {
    /// Makes the consumers that are backing off try again at once.
    pub(super) fn retry_now(&self) {
        self.retry_signal.send_replace(());
    }

    /// Starts to deliver all that is in the journal, without waiting for the next commit's time. The answer is the
    /// number of the checkpoint that completes those events.
    pub(super) fn flush(&self) -> oneshot::Receiver<u64> {
        self.retry_now();
        self.pipeline.commands.flush()
    }

    /// Waits until the lake and every sink have all that is in the journal now.
    pub async fn deliver_all(&self, max_outage: Duration) -> Result<()> {
        self.wait_for_flush(self.flush(), max_outage).await
    }

    async fn wait_for_flush(&self, mut flushed: oneshot::Receiver<u64>, max_outage: Duration) -> Result<()> {
        let mut wait = self.begin_wait(max_outage);
        let checkpoint = loop {
            match flushed.try_recv() {
                Ok(checkpoint) => break checkpoint,
                Err(_) => wait.pause(NO_CHECKPOINT).await?,
            }
        };
        while !self.consumers_behind(checkpoint).is_empty() {
            wait.pause(checkpoint).await?;
        }
        Ok(())
    }

    /// Waits for room in the journal, for a sender that would rather fail than wait out an outage.
    pub(super) async fn wait_for_room(&self, journal: &Journal, size_bytes: usize, max_outage: Duration) -> Result<()> {
        tokio::select! {
            () = journal.room(size_bytes) => Ok(()),
            blocked = self.fail_when_blocked(max_outage) => blocked.context("the backlog has used up disk_limit"),
            () = self.only_kept_rows_remain(max_outage) => {
                bail!("refused rows have used up disk_limit; `edgehost refused` sends them again or lets them go")
            }
        }
    }

    /// Returns only with an error, once delivery of the newest checkpoint has been blocked for `max_outage`.
    async fn fail_when_blocked(&self, max_outage: Duration) -> Result<()> {
        let mut wait = self.begin_wait(max_outage);
        loop {
            wait.pause(self.last_checkpoint()).await?;
        }
    }

    /// Returns once, for `duration` without a break, kept rows have been on disk and no delivery could have freed
    /// any space.
    async fn only_kept_rows_remain(&self, duration: Duration) {
        let mut stuck_since = self.clock.instant();
        while self.clock.since(stuck_since) < duration {
            let checkpoint = self.last_checkpoint();
            let has_kept_rows = self.refused.values().any(|refused| refused.counts().kept > 0);
            let is_stuck = has_kept_rows && self.consumers_behind(checkpoint).is_empty();
            if !is_stuck {
                stuck_since = self.clock.instant();
            }
            self.clock.sleep(POLL_EVERY).await;
        }
    }

    pub(super) fn begin_wait(&self, max_outage: Duration) -> DeliveryWait<'_> {
        DeliveryWait { delivery: self, max_outage, last_unblocked_at: self.clock.instant() }
    }

    /// The number of the newest checkpoint in the outbox.
    pub(super) fn last_checkpoint(&self) -> u64 {
        *self.outbox.sealed().borrow()
    }

    /// The consumers that lack `checkpoint`, and the sinks that hold refused rows to send again.
    fn consumers_behind(&self, checkpoint: u64) -> BTreeSet<Consumer> {
        // A sink takes note of its refusals before it is done with their checkpoint, so progress is read first.
        let delivered = self.outbox.progress().borrow().delivered.clone();
        let mut behind = BTreeSet::new();
        for (consumer, last_delivered) in delivered {
            if last_delivered < checkpoint {
                behind.insert(consumer);
            }
        }
        for (sink, refused) in &self.refused {
            if refused.counts().held > 0 {
                behind.insert(Consumer::sink(sink));
            }
        }
        behind
    }

    /// Says why `checkpoint` cannot be delivered now: the outbox is down, or every consumer that is behind is down.
    fn why_blocked(&self, checkpoint: u64) -> Option<String> {
        let reports = self.monitor.reports();
        let why_down = |part: &str| {
            let report = reports.get(part)?;
            (report.state == State::Down).then(|| format!("{part}: {}", report.detail))
        };
        if let Some(why) = why_down("outbox") {
            return Some(why);
        }
        let mut reasons = Vec::new();
        for consumer in self.consumers_behind(checkpoint) {
            // A consumer that is behind and not down is still at work, so the checkpoint is not blocked yet.
            reasons.push(why_down(consumer.name())?);
        }
        if reasons.is_empty() { None } else { Some(reasons.join("; ")) }
    }
}

/// Paces a loop that polls for something which depends on delivery, and tells the loop when to give up.
pub(super) struct DeliveryWait<'a> {
    delivery: &'a Delivery,
    max_outage: Duration,
    last_unblocked_at: Instant,
}

impl DeliveryWait<'_> {
    /// Pauses until the next poll. It fails if the gateway does, or if `checkpoint` has been blocked for too long.
    pub async fn pause(&mut self, checkpoint: u64) -> Result<()> {
        let clock = &self.delivery.clock;
        match self.delivery.why_blocked(checkpoint) {
            Some(why) if clock.since(self.last_unblocked_at) >= self.max_outage => bail!(why),
            Some(_) => {}
            None => self.last_unblocked_at = clock.instant(),
        }
        tokio::select! {
            biased;
            failure = self.delivery.supervisor.failed() => Err(failure),
            () = clock.sleep(POLL_EVERY) => Ok(()),
        }
    }
}
