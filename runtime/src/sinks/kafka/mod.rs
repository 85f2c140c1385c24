//! The Kafka sink: an idempotent producer that waits for all replicas.
//!
//! Rows are handed to librdkafka without waiting. The sink holds on to them until it knows their fate, because a
//! broker refuses whole batches, whose other rows must then be sent again.

mod config;
mod record;
mod reports;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use async_trait::async_trait;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer, ThreadedProducer};

use config::KafkaConfig;
pub use config::REGISTRATION;
use reports::{Reports, is_about_content};

use super::row::Row;
use super::{Answer, Refusal, Sink, Undelivered};
use crate::clients::kafka::cannot_start;
use crate::model::limits::MIB;
use crate::outbox::Rows;
use crate::support::health::Health;

/// With no delivery for this long, the sink is reported as down.
const STALLED_AFTER: Duration = Duration::from_secs(15);
/// With so many rows in hand, the sink waits for their fate before it sends more.
const UNSETTLED_BYTES: usize = 8 * MIB;

/// Rows whose fate is not known yet.
#[derive(Clone)]
struct Unsettled {
    route: usize,
    rows: Rows,
    /// Rows are numbered from 0 since the last settlement. librdkafka's reports name them by that number.
    first_number: usize,
}

pub struct KafkaSink {
    config: KafkaConfig,
    reports: Reports,
    producer: ThreadedProducer<Reports>,
    unsettled: Vec<Unsettled>,
    unsettled_bytes: usize,
    /// How many records librdkafka has accepted, and so will report on.
    handed_over: u64,
    last_progress: (u64, Instant),
    /// Why each of the unsettled rows that are at fault was refused, by its number.
    refusals: BTreeMap<usize, String>,
    answers: Vec<Answer>,
    /// The routes whose rows must be sent again, and why.
    failed: BTreeMap<usize, String>,
}

fn start_producer(config: &KafkaConfig, health: &Health) -> Result<(Reports, ThreadedProducer<Reports>)> {
    let reports = Reports { health: health.clone(), ledger: Arc::default(), outage: Arc::default() };
    let producer = config.client.create_with_context(reports.clone());
    Ok((reports, producer.map_err(|error| cannot_start(health.name(), error))?))
}

fn reason(error: &KafkaError, has_key: bool) -> String {
    let Some(code) = error.rdkafka_error_code() else { return error.to_string() };
    let is_keyless = code == Code::InvalidRecord && !has_key;
    format!("{code}{}", if is_keyless { "; it has no key, which a compacted topic needs: set `key`" } else { "" })
}

impl KafkaSink {
    pub fn open(config: &KafkaConfig, health: &Health) -> Result<Self> {
        let (reports, producer) = start_producer(config, health)?;
        Ok(Self {
            config: config.clone(),
            reports,
            producer,
            unsettled: Vec::new(),
            unsettled_bytes: 0,
            handed_over: 0,
            last_progress: (0, Instant::now()),
            refusals: BTreeMap::new(),
            answers: Vec::new(),
            failed: BTreeMap::new(),
        })
    }

    /// Waits a moment for deliveries: briefly while they come, longer during an outage.
    async fn pause(&mut self) {
        let reported = self.reports.ledger.lock().reported;
        if reported != self.last_progress.0 {
            self.last_progress = (reported, Instant::now());
        }
        let stalled = self.last_progress.1.elapsed();
        if stalled > STALLED_AFTER && self.reports.outage.lock().is_none() {
            self.reports.down(format!("no row was acknowledged for {STALLED_AFTER:?}"));
        }
        tokio::time::sleep((stalled / 4).clamp(Duration::from_millis(1), Duration::from_millis(100))).await;
    }

    /// The batch that has the row of this number.
    fn batch_of(&self, number: usize) -> &Unsettled {
        &self.unsettled[self.unsettled.partition_point(|batch| batch.first_number <= number) - 1]
    }

    fn fail(&mut self, route: usize, why: impl std::fmt::Display) {
        let topic = self.config.routes[route].1.get_ref();
        self.failed.entry(route).or_insert_with(|| format!("topic {topic:?}: {why}"));
    }

    fn refuse(&mut self, number: usize, error: &KafkaError) {
        let Unsettled { rows, first_number, .. } = self.batch_of(number);
        let row = Row { table: &rows.table, batch: &rows.batch, at: number - first_number };
        let has_key = self.config.key.as_ref().is_some_and(|key| row.find(key.get_ref()).is_some());
        self.refusals.insert(number, reason(error, has_key));
    }

    async fn hand_over(&mut self, route: usize, topic: &str, row: Row<'_>, number: usize) {
        let key = self.config.key.as_ref().and_then(|key| row.find(key.get_ref()));
        let payload = row.body();
        let headers = record::headers_of(row, &self.config.gateway);
        let mut record = BaseRecord::with_opaque_to(topic, number).payload(&*payload).headers(headers);
        record.key = key.as_deref().map(str::as_bytes);
        while let Err((error, returned)) = self.producer.send(record) {
            match error.rdkafka_error_code() {
                Some(Code::QueueFull) => self.pause().await,
                _ if is_about_content(&error) => return self.refuse(number, &error),
                _ => return self.fail(route, error),
            }
            record = returned;
        }
        self.handed_over += 1;
    }

    async fn hand_over_batch(&mut self, route: usize, rows: &Rows) {
        let first_number = self.unsettled.last().map_or(0, |last| last.first_number + last.rows.batch.num_rows());
        self.unsettled.push(Unsettled { route, rows: rows.clone(), first_number });
        self.unsettled_bytes += rows.memory_bytes();
        self.last_progress.1 = Instant::now();
        let topic = self.config.routes[route].1.clone();
        for row in Row::all(rows) {
            self.hand_over(route, topic.get_ref(), row, first_number + row.at).await;
        }
    }

    async fn hand_over_again(&mut self, number: usize) {
        let Unsettled { route, rows, first_number } = self.batch_of(number).clone();
        let topic = self.config.routes[route].1.clone();
        let row = Row { table: &rows.table, batch: &rows.batch, at: number - first_number };
        self.hand_over(route, topic.get_ref(), row, number).await;
    }

    /// Waits for a report on every record. Returns the rows of the batches that were refused for their content.
    async fn drain(&mut self) -> Vec<(usize, KafkaError)> {
        self.last_progress.1 = Instant::now();
        while self.reports.ledger.lock().reported < self.handed_over && self.producer.client().fatal_error().is_none() {
            self.pause().await;
        }
        let errors = std::mem::take(&mut self.reports.ledger.lock().errors);
        let (suspects, failures): (Vec<_>, Vec<_>) = errors.into_iter().partition(|(_, error)| is_about_content(error));
        for (number, error) in failures {
            self.fail(self.batch_of(number).route, error);
        }
        suspects
    }

    /// A broker refuses a whole batch, for its size or for one row. Such rows are sent again in ever
    /// smaller groups, and only a row that is refused by itself is at fault.
    async fn find_refusals(&mut self) {
        let mut groups = vec![self.drain().await];
        while let Some(mut group) = groups.pop() {
            let later = group.split_off(group.len().div_ceil(2));
            let mut refused_halves = Vec::new();
            for half in [group, later].into_iter().filter(|half| !half.is_empty()) {
                for (number, _) in &half {
                    self.hand_over_again(*number).await;
                }
                match (half.len(), self.drain().await) {
                    (1, refused) => refused.iter().for_each(|(number, error)| self.refuse(*number, error)),
                    (_, refused) => refused_halves.push(refused),
                }
            }
            groups.extend(refused_halves.into_iter().rev());
        }
    }

    /// After a fatal error an idempotent producer can never send again, and may never report on what it has.
    fn replace_broken_producer(&mut self) {
        let Some((_, why)) = self.producer.client().fatal_error() else { return };
        let routes: BTreeSet<usize> = self.unsettled.iter().map(|batch| batch.route).collect();
        for route in routes {
            self.fail(route, &why);
        }
        if let Ok((reports, producer)) = start_producer(&self.config, &self.reports.health) {
            self.reports = reports;
            self.producer = producer;
            self.handed_over = 0;
        }
    }

    /// Waits for the fate of every unsettled row. A route that has failed gets no answer, as its rows come again.
    async fn settle(&mut self) -> Vec<Answer> {
        self.find_refusals().await;
        self.replace_broken_producer();
        self.unsettled_bytes = 0;
        let mut answers = Vec::new();
        let refusals = std::mem::take(&mut self.refusals);
        for Unsettled { route, rows, first_number } in std::mem::take(&mut self.unsettled) {
            if self.failed.contains_key(&route) {
                continue;
            }
            let count = rows.batch.num_rows();
            let refused = refusals.range(first_number..first_number + count);
            let refused: Vec<_> =
                refused.map(|(number, why)| Refusal { row: number - first_number, why: why.clone() }).collect();
            self.reports.health.count("delivered", (count - refused.len()) as u64);
            answers.push(Answer::new(route, &rows, refused));
        }
        answers
    }

    async fn settle_new_rows(&mut self) {
        let answers = self.settle().await;
        self.answers.extend(answers);
    }
}

#[async_trait(?Send)]
impl Sink for KafkaSink {
    async fn send(&mut self, route: usize, rows: &Rows) {
        let is_worth_settling = {
            let ledger = self.reports.ledger.lock();
            ledger.reported >= self.handed_over || !ledger.errors.is_empty()
        };
        if is_worth_settling || self.unsettled_bytes > UNSETTLED_BYTES {
            self.settle_new_rows().await;
        }
        // The whole route is sent again after `confirm`, so more of it now would only arrive twice.
        if !self.failed.contains_key(&route) {
            self.hand_over_batch(route, rows).await;
        }
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        self.settle_new_rows().await;
        let failed_before = std::mem::take(&mut self.failed);
        self.hand_over_batch(route, rows).await;
        let answers = self.settle().await;
        if let Some(why) = std::mem::replace(&mut self.failed, failed_before).remove(&route) {
            bail!(why);
        }
        Ok(answers.into_iter().flat_map(|answer| answer.refusals).collect())
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        self.settle_new_rows().await;
        self.reports.ledger.lock().has_delivered = false;
        let failed = std::mem::take(&mut self.failed);
        match failed.values().next().cloned() {
            Some(why) => Err(Undelivered { routes: Some(failed.into_keys().collect()), why }),
            None => Ok(()),
        }
    }
}
