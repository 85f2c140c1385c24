//! What librdkafka reports from its own threads: deliveries, refusals and outages.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Message, OwnedMessage};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Statistics};

use crate::support::health::{Health, State};

/// All since the last confirmation.
#[derive(Default)]
pub struct Ledger {
    pub settled: u64,
    pub delivered: u64,
    pub failed_routes: BTreeSet<usize>,
    pub why: String,
    /// Rows of batches that the broker refused for their content. Any one of them may be to blame.
    pub suspects: Vec<Suspect>,
}

pub struct Suspect {
    pub route: usize,
    pub message: OwnedMessage,
    pub error: KafkaError,
}

#[derive(Clone)]
pub struct Reports {
    pub health: Health,
    pub ledger: Arc<Mutex<Ledger>>,
    /// The connection error that the sink is down for, until a row is delivered.
    pub outage: Arc<Mutex<Option<String>>>,
}

/// Whether sending the same bytes again is sure to fail again.
pub fn is_about_content(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord | Code::InvalidDifferentRecord
        )
    )
}

impl Reports {
    pub fn down(&self, why: String) {
        self.health.down(format_args!("rows wait on disk until Kafka takes them: {why}"));
        *self.outage.lock() = Some(why);
    }

    pub fn failed(&self, route: usize, topic: &str, error: &KafkaError) {
        let mut ledger = self.ledger.lock();
        ledger.failed_routes.insert(route);
        ledger.why = format!("topic {topic:?}: {error}");
    }
}

impl ClientContext for Reports {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        // Connection failures also come through `error`.
        if facility != "FAIL" {
            self.health.fault("warnings", message);
        }
    }

    /// The only word of a working connection while there is nothing to send.
    fn stats(&self, statistics: Statistics) {
        let is_idle = statistics.msg_cnt == 0 && statistics.brokers.values().any(|broker| broker.state == "UP");
        if is_idle && (self.outage.lock().take().is_some() || self.health.report().state == State::Starting) {
            self.health.up("connected");
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // "All brokers are down" follows the error that says why.
        let says_less = error.rdkafka_error_code() == Some(Code::AllBrokersDown);
        let earlier = self.outage.lock().clone().filter(|_| says_less);
        self.down(earlier.unwrap_or_else(|| reason.to_owned()));
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, route: usize) {
        match result {
            Err((error, message)) if is_about_content(error) => {
                self.ledger.lock().suspects.push(Suspect { route, message: message.detach(), error: error.clone() });
            }
            Err((error, message)) => self.failed(route, message.topic(), error),
            Ok(_) => {}
        }
        let mut ledger = self.ledger.lock();
        ledger.settled += 1;
        ledger.delivered += u64::from(result.is_ok());
        if result.is_ok() && (self.outage.lock().take().is_some() || ledger.delivered == 1) {
            self.health.up("Kafka takes rows");
        }
    }
}
