//! What librdkafka reports from its own threads: deliveries, refusals and outages.

use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Statistics};

use crate::support::health::{Health, State};

#[derive(Default)]
pub struct Ledger {
    /// How many records have been delivered or have failed.
    pub reported: u64,
    /// The rows that were not delivered, by their number, until the sink takes them.
    pub errors: Vec<(usize, KafkaError)>,
    /// Since the last confirmation.
    pub has_delivered: bool,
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

    fn delivery(&self, result: &DeliveryResult<'_>, number: usize) {
        let mut ledger = self.ledger.lock();
        ledger.reported += 1;
        if let Err((error, _)) = result {
            ledger.errors.push((number, error.clone()));
            return;
        }
        let is_first = !std::mem::replace(&mut ledger.has_delivered, true);
        if self.outage.lock().take().is_some() || is_first {
            self.health.up("Kafka takes rows");
        }
    }
}
