//! A librdkafka producer that can wait until it has a delivery report for every record.

use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::config::ClientConfig;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _, ThreadedProducer};

use super::events::{FailedRecord, ProducerEvents};
use crate::clients::kafka::cannot_start;
use crate::support::clock::Clock;
use crate::support::health::Health;

/// With no delivery report for this long, the sink is reported as down.
const STALLED_AFTER: Duration = Duration::from_secs(15);
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// A record with its key, its value, and the number of its row.
pub type NumberedRecord<'a> = BaseRecord<'a, [u8], [u8], usize>;

pub struct Producer {
    events: ProducerEvents,
    client: ThreadedProducer<ProducerEvents>,
    /// How many records librdkafka has accepted, and so will report on.
    enqueued: u64,
    /// How many delivery reports there were at the last pause.
    reports_seen: u64,
    /// When the last delivery report was seen, or the present wait began.
    last_progress: Instant,
    clock: Clock,
}

impl Producer {
    /// Makes a producer. It does not wait for the brokers.
    pub fn new(config: &ClientConfig, health: &Health, clock: &Clock) -> Result<Self> {
        let events = ProducerEvents::new(health);
        let client = config.create_with_context(events.clone()).map_err(|error| cannot_start(health.name(), error))?;
        Ok(Self { events, client, enqueued: 0, reports_seen: 0, last_progress: clock.instant(), clock: clock.clone() })
    }

    /// Gives librdkafka a record to send. It waits while librdkafka's queue is full, but not for the delivery.
    pub async fn enqueue(&mut self, mut record: NumberedRecord<'_>) -> Result<(), KafkaError> {
        while let Err((error, returned)) = self.client.send(record) {
            if error.rdkafka_error_code() != Some(Code::QueueFull) {
                return Err(error);
            }
            self.pause().await;
            record = returned;
        }
        self.enqueued += 1;
        Ok(())
    }

    /// Waits for a report on every record, or for a fatal error. Returns the records that have failed.
    pub async fn wait_for_reports(&mut self) -> Vec<FailedRecord> {
        self.reset_stall_timer();
        while self.report_count() < self.enqueued && self.fatal_error().is_none() {
            self.pause().await;
        }
        std::mem::take(&mut self.events.reports.lock().failures)
    }

    /// Whether every record has its report, or some record has failed.
    pub fn is_done_or_failing(&self) -> bool {
        let reports = self.events.reports.lock();
        reports.count >= self.enqueued || !reports.failures.is_empty()
    }

    /// Why the producer can never send again, if that is so.
    pub fn fatal_error(&self) -> Option<String> {
        let (_code, why) = self.client.client().fatal_error()?;
        Some(why)
    }

    /// To be called when new work begins, so that the idle time before it does not count as a stall.
    pub fn reset_stall_timer(&mut self) {
        self.last_progress = self.clock.instant();
    }

    /// Has the next delivery report the sink as up, since the driver may have reported it as down.
    pub fn report_up_at_next_delivery(&self) {
        self.events.reports.lock().has_delivered = false;
    }

    fn report_count(&self) -> u64 {
        self.events.reports.lock().count
    }

    /// Waits a moment for deliveries: briefly while they come, longer during an outage.
    async fn pause(&mut self) {
        let report_count = self.report_count();
        if report_count != self.reports_seen {
            self.reports_seen = report_count;
            self.reset_stall_timer();
        }
        let stalled_for = self.clock.since(self.last_progress);
        if stalled_for > STALLED_AFTER && !self.events.has_outage() {
            self.events.report_outage(format!("no row was acknowledged for {STALLED_AFTER:?}"));
        }
        self.clock.sleep((stalled_for / 4).clamp(MIN_PAUSE, MAX_PAUSE)).await;
    }
}
