//! The Kafka sink: an idempotent producer that waits for all replicas.
//!
//! Rows are given to librdkafka without waiting. The sink keeps them until it has a delivery report for each, because a
//! broker refuses whole batches, whose other rows must then be sent again. To *settle* is to wait for those reports,
//! and to turn them into the answers that the driver takes.

mod config;
mod events;
mod pending;
mod producer;
mod record;

use std::collections::BTreeMap;
use std::fmt::Display;

use anyhow::{Result, bail};
use async_trait::async_trait;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::BaseRecord;

use config::KafkaSinkConfig;
pub use config::REGISTRATION;
use events::FailedRecord;
use pending::PendingRows;
use producer::Producer;

use super::row::Row;
use super::{Answer, Refusal, Sink, Undelivered};
use crate::model::limits::MIB;
use crate::outbox::Rows;
use crate::support::clock::Clock;
use crate::support::health::Health;

/// With more rows than this pending, the sink settles them before it sends more.
const MAX_PENDING_BYTES: usize = 8 * MIB;

pub struct KafkaSink {
    config: KafkaSinkConfig,
    producer: Producer,
    pending: PendingRows,
    /// The answers that the driver has not yet taken.
    answers: Vec<Answer>,
    /// Why the rows of a route must be sent again, by the route's index.
    failed_routes: BTreeMap<usize, String>,
    health: Health,
    clock: Clock,
}

impl KafkaSink {
    pub fn open(config: &KafkaSinkConfig, health: &Health, clock: &Clock) -> Result<Self> {
        Ok(Self {
            config: config.clone(),
            producer: Producer::new(&config.client, health, clock)?,
            pending: PendingRows::default(),
            answers: Vec::new(),
            failed_routes: BTreeMap::new(),
            health: health.clone(),
            clock: clock.clone(),
        })
    }

    fn topic(&self, route: usize) -> &str {
        let (_table, topic) = &self.config.routes[route];
        topic.get_ref()
    }

    async fn enqueue_batch(&mut self, route: usize, rows: &Rows) {
        let first_row_number = self.pending.push(route, rows);
        self.producer.reset_stall_timer();
        let topic = self.topic(route).to_owned();
        for (index, row) in Row::all(rows).enumerate() {
            self.enqueue_row(route, &topic, row, first_row_number + index).await;
        }
    }

    async fn enqueue_again(&mut self, row_number: usize) {
        let batch = self.pending.batch_of(row_number).clone();
        let topic = self.topic(batch.route).to_owned();
        self.enqueue_row(batch.route, &topic, batch.row(row_number), row_number).await;
    }

    async fn enqueue_row(&mut self, route: usize, topic: &str, row: Row<'_>, row_number: usize) {
        let key = self.config.key.as_ref().and_then(|column| row.find(column.get_ref()));
        let payload = row.body();
        let headers = record::headers_of(row, &self.config.gateway);
        let mut record = BaseRecord::with_opaque_to(topic, row_number).payload(&*payload).headers(headers);
        record.key = key.as_deref().map(str::as_bytes);
        match self.producer.enqueue(record).await {
            Ok(()) => {}
            Err(error) if is_about_content(&error) => self.refuse_row(row_number, &error),
            Err(error) => self.fail_route(route, error),
        }
    }

    /// Notes that all of a route's rows must be sent again. The first reason is kept.
    fn fail_route(&mut self, route: usize, why: impl Display) {
        if !self.failed_routes.contains_key(&route) {
            let why = format!("topic {:?}: {why}", self.topic(route));
            self.failed_routes.insert(route, why);
        }
    }

    /// Notes that Kafka will not take a row as it is.
    fn refuse_row(&mut self, row_number: usize, error: &KafkaError) {
        let row = self.pending.batch_of(row_number).row(row_number);
        let has_key = self.config.key.as_ref().is_some_and(|column| row.find(column.get_ref()).is_some());
        self.pending.refuse(row_number, describe_refusal(error, has_key));
    }

    /// Waits for a report on every pending row. A route that has failed gets no answer, as its rows come again.
    async fn settle(&mut self) -> Vec<Answer> {
        self.find_refusals().await;
        self.replace_broken_producer();

        let settled = std::mem::take(&mut self.pending);
        let mut answers = Vec::new();
        for batch in settled.batches() {
            if self.failed_routes.contains_key(&batch.route) {
                continue;
            }
            let refusals = settled.refusals_in(batch);
            let delivered = batch.rows.batch.num_rows() - refusals.len();
            self.health.count("delivered", delivered as u64);
            answers.push(Answer::new(batch.route, &batch.rows, refusals));
        }
        answers
    }

    /// Settles the rows from [`Sink::send`], and keeps their answers for the driver.
    async fn settle_and_keep_answers(&mut self) {
        let answers = self.settle().await;
        self.answers.extend(answers);
    }

    /// Finds the rows that are at fault, among those that a broker has refused.
    ///
    /// A broker refuses a whole batch, for its size or for one row. Such rows are sent again in ever
    /// smaller groups, and only a row that is refused by itself is at fault.
    async fn find_refusals(&mut self) {
        // The group with the earliest rows is on top of this stack.
        let mut suspect_groups = vec![self.wait_for_suspects().await];
        while let Some(group) = suspect_groups.pop() {
            let (first_half, second_half) = group.split_at(group.len().div_ceil(2));
            let first_suspects = self.retry_suspects(first_half).await;
            let second_suspects = self.retry_suspects(second_half).await;
            for suspects in [second_suspects, first_suspects] {
                if !suspects.is_empty() {
                    suspect_groups.push(suspects);
                }
            }
        }
    }

    /// Sends a group of rows again, with no others. Returns those that are still under suspicion.
    async fn retry_suspects(&mut self, group: &[FailedRecord]) -> Vec<FailedRecord> {
        if group.is_empty() {
            return Vec::new();
        }
        for suspect in group {
            self.enqueue_again(suspect.row_number).await;
        }
        let refused = self.wait_for_suspects().await;
        if group.len() > 1 {
            return refused;
        }
        for record in refused {
            self.refuse_row(record.row_number, &record.error);
        }
        Vec::new()
    }

    /// Waits for a report on every record. Returns the rows of the batches that were refused for their content.
    ///
    /// Any other error fails the row's route.
    async fn wait_for_suspects(&mut self) -> Vec<FailedRecord> {
        let mut suspects = Vec::new();
        for failed in self.producer.wait_for_reports().await {
            if is_about_content(&failed.error) {
                suspects.push(failed);
            } else {
                let route = self.pending.batch_of(failed.row_number).route;
                self.fail_route(route, failed.error);
            }
        }
        suspects
    }

    /// After a fatal error an idempotent producer can never send again, and may never report on what it has.
    fn replace_broken_producer(&mut self) {
        let Some(why) = self.producer.fatal_error() else { return };
        for route in self.pending.routes() {
            self.fail_route(route, &why);
        }
        // If no producer can be made now, the broken one stays, and the next settlement tries again.
        if let Ok(producer) = Producer::new(&self.config.client, &self.health, &self.clock) {
            self.producer = producer;
        }
    }
}

#[async_trait(?Send)]
impl Sink for KafkaSink {
    async fn send(&mut self, route: usize, rows: &Rows) {
        if self.producer.is_done_or_failing() || self.pending.memory_bytes() > MAX_PENDING_BYTES {
            self.settle_and_keep_answers().await;
        }
        // A failed route is sent again whole after `confirm`, so more of it now would only arrive twice.
        if !self.failed_routes.contains_key(&route) {
            self.enqueue_batch(route, rows).await;
        }
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        self.settle_and_keep_answers().await;
        // These rows have no bearing on `confirm`, so their failures are kept apart from the others.
        let failed_before = std::mem::take(&mut self.failed_routes);
        self.enqueue_batch(route, rows).await;
        let answers = self.settle().await;
        let failure = self.failed_routes.remove(&route);
        self.failed_routes = failed_before;
        if let Some(why) = failure {
            bail!(why);
        }
        Ok(answers.into_iter().flat_map(|answer| answer.refusals).collect())
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    fn has_failed(&self) -> bool {
        !self.failed_routes.is_empty()
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        self.settle_and_keep_answers().await;
        self.producer.report_up_at_next_delivery();
        let failed_routes = std::mem::take(&mut self.failed_routes);
        let Some(why) = failed_routes.values().next().cloned() else { return Ok(()) };
        Err(Undelivered { routes: Some(failed_routes.into_keys().collect()), why })
    }
}

/// Whether sending the same bytes again is sure to fail again.
fn is_about_content(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord | Code::InvalidDifferentRecord
        )
    )
}

/// Tells the operator why a row was refused.
fn describe_refusal(error: &KafkaError, has_key: bool) -> String {
    match error.rdkafka_error_code() {
        Some(code @ Code::InvalidRecord) if !has_key => {
            format!("{code}; it has no key, which a compacted topic needs: set `key`")
        }
        Some(code) => code.to_string(),
        None => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_refused_for_its_content_and_never_for_an_outage() {
        assert!(is_about_content(&KafkaError::MessageProduction(Code::MessageSizeTooLarge)));
        assert!(is_about_content(&KafkaError::MessageProduction(Code::InvalidRecord)));
        assert!(!is_about_content(&KafkaError::MessageProduction(Code::UnknownTopicOrPartition)));
        assert!(!is_about_content(&KafkaError::MessageProduction(Code::TopicAuthorizationFailed)));
    }

    #[test]
    fn an_invalid_record_without_a_key_gets_a_hint() {
        let invalid = KafkaError::MessageProduction(Code::InvalidRecord);
        let reason = "InvalidRecord (Broker: Broker failed to validate record)";
        assert_eq!(describe_refusal(&invalid, true), reason);
        assert_eq!(
            describe_refusal(&invalid, false),
            format!("{reason}; it has no key, which a compacted topic needs: set `key`")
        );
    }
}
