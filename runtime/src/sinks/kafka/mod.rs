//! The Kafka sink: an idempotent producer that waits for all replicas.

mod config;
mod record;
mod reports;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_trait::async_trait;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Headers, Message, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer, ThreadedProducer};

pub use config::KafkaConfig;
use reports::{Reports, Suspect, is_about_content};

use super::row::{ID_HEADER, Row};
use super::{Sink, Undelivered};
use crate::kafka::cannot_start;
use crate::outbox::Rows;
use crate::support::health::Health;

/// With no delivery for this long, the sink is reported as down.
const STALLED_AFTER: Duration = Duration::from_secs(15);

pub struct KafkaSink {
    config: KafkaConfig,
    reports: Reports,
    producer: ThreadedProducer<Reports>,
    handed_over: u64,
    last_progress: (u64, Instant),
}

impl KafkaSink {
    pub fn open(config: &KafkaConfig, health: &Health) -> Result<Self> {
        let reports = Reports { health: health.clone(), ledger: Arc::default(), outage: Arc::default() };
        let producer =
            config.client.create_with_context(reports.clone()).map_err(|error| cannot_start(health.name(), error))?;
        Ok(Self { config: config.clone(), reports, producer, handed_over: 0, last_progress: (0, Instant::now()) })
    }

    /// Waits a moment for deliveries: briefly while they come, longer during an outage.
    async fn pause(&mut self) {
        let settled = self.reports.ledger.lock().settled;
        if settled != self.last_progress.0 {
            self.last_progress = (settled, Instant::now());
        }
        let stalled = self.last_progress.1.elapsed();
        if stalled > STALLED_AFTER && self.reports.outage.lock().is_none() {
            self.reports.down(format!("no row was acknowledged for {STALLED_AFTER:?}"));
        }
        tokio::time::sleep((stalled / 4).clamp(Duration::from_millis(1), Duration::from_millis(100))).await;
    }

    async fn hand_over(&mut self, mut record: BaseRecord<'_, [u8], [u8], usize>) {
        while let Err((error, returned)) = self.producer.send(record) {
            match error.rdkafka_error_code() {
                Some(Code::QueueFull) => self.pause().await,
                _ if is_about_content(&error) => {
                    return self.give_up(returned.topic, returned.headers.as_ref(), &error);
                }
                _ => return self.reports.failed(returned.delivery_opaque, returned.topic, &error),
            }
            record = returned;
        }
        self.handed_over += 1;
    }

    fn give_up(&self, topic: &str, headers: Option<&OwnedHeaders>, error: &KafkaError) {
        let id = headers.and_then(|headers| headers.iter().find(|header| header.key == ID_HEADER)?.value);
        let id = String::from_utf8_lossy(id.unwrap_or_default());
        self.reports.health.fault(
            "refused",
            format_args!("topic {topic:?} refuses the row {id} for good, so it is not forwarded: {error}"),
        );
    }

    /// Waits for the fate of all that was handed over, and returns the rows of refused batches.
    async fn drain(&mut self) -> Vec<Suspect> {
        self.last_progress.1 = Instant::now();
        while self.reports.ledger.lock().settled < self.handed_over && self.producer.client().fatal_error().is_none() {
            self.pause().await;
        }
        std::mem::take(&mut self.reports.ledger.lock().suspects)
    }

    /// A broker refuses a whole batch, for its size or for one row. Such rows are sent again in ever
    /// smaller groups, and only a row that is refused by itself is given up.
    async fn settle(&mut self) {
        let mut groups = vec![self.drain().await];
        while let Some(mut group) = groups.pop() {
            let later = group.split_off(group.len().div_ceil(2));
            for half in [group, later].into_iter().filter(|half| !half.is_empty()) {
                for Suspect { route, message, .. } in &half {
                    let mut record = BaseRecord::with_opaque_to(message.topic(), *route)
                        .payload(message.payload().unwrap_or_default());
                    (record.key, record.headers) = (message.key(), message.headers().cloned());
                    self.hand_over(record).await;
                }
                match (&half[..], self.drain().await) {
                    ([_], refused) => {
                        refused.iter().for_each(|it| self.give_up(it.message.topic(), it.message.headers(), &it.error))
                    }
                    (_, refused) => groups.push(refused),
                }
            }
        }
    }
}

#[async_trait(?Send)]
impl Sink for KafkaSink {
    async fn send(&mut self, route: usize, rows: &Rows) {
        if !self.reports.ledger.lock().suspects.is_empty() {
            self.settle().await;
        }
        let topic = self.config.routes[route].1.clone();
        self.last_progress.1 = Instant::now();
        for row in Row::all(rows) {
            let (key, payload) = (self.config.key.as_ref().and_then(|key| row.find(key.get_ref())), row.body());
            let headers = record::headers_of(row, &self.config.gateway);
            let mut record = BaseRecord::with_opaque_to(topic.get_ref(), route).payload(&*payload).headers(headers);
            record.key = key.as_deref().map(str::as_bytes);
            self.hand_over(record).await;
        }
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        self.settle().await;
        // After a fatal error an idempotent producer can never send again.
        if let Some((_, why)) = self.producer.client().fatal_error() {
            if let Ok(fresh) = Self::open(&self.config, &self.reports.health) {
                *self = fresh;
            }
            return Err(Undelivered { routes: None, why });
        }
        let ledger = std::mem::take(&mut *self.reports.ledger.lock());
        self.handed_over = 0;
        self.reports.health.count("delivered", ledger.delivered);
        if ledger.failed_routes.is_empty() {
            Ok(())
        } else {
            Err(Undelivered { routes: Some(ledger.failed_routes.into_iter().collect()), why: ledger.why })
        }
    }
}
