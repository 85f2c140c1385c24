//! What librdkafka reports from its own threads: deliveries, failed records and outages.

use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Statistics};

use crate::clients::kafka;
use crate::support::health::{Health, State};

/// A record that was not delivered.
pub struct FailedRecord {
    /// The number of its row among the [`super::pending::PendingRows`].
    pub row_number: usize,
    pub error: KafkaError,
}

/// The sum of librdkafka's delivery reports. Each record that librdkafka accepts gets one report.
#[derive(Default)]
pub struct DeliveryReports {
    /// How many records have been delivered or have failed.
    pub count: u64,
    /// The records that have failed, until the sink takes them.
    pub failures: Vec<FailedRecord>,
    /// Whether a record has been delivered since the sink last confirmed its rows.
    pub has_delivered: bool,
}

/// Receives librdkafka's callbacks. Its clones share their state.
#[derive(Clone)]
pub struct ProducerEvents {
    health: Health,
    pub reports: Arc<Mutex<DeliveryReports>>,
    /// The connection error that the sink is down for, until a row is delivered.
    outage: Arc<Mutex<Option<String>>>,
}

impl ProducerEvents {
    pub fn new(health: &Health) -> Self {
        Self { health: health.clone(), reports: Arc::default(), outage: Arc::default() }
    }

    pub fn has_outage(&self) -> bool {
        self.outage.lock().is_some()
    }

    pub fn report_outage(&self, why: String) {
        self.health.down(format_args!("rows wait on disk until Kafka takes them: {why}"));
        *self.outage.lock() = Some(why);
    }

    /// Forgets the outage. Returns whether there was one.
    fn end_outage(&self) -> bool {
        self.outage.lock().take().is_some()
    }
}

impl ClientContext for ProducerEvents {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        kafka::report_warning(&self.health, facility, message);
    }

    /// While there is nothing to send, the statistics are the only sign of a working connection.
    fn stats(&self, statistics: Statistics) {
        let is_idle = statistics.msg_cnt == 0;
        let is_connected = statistics.brokers.values().any(|broker| broker.state == "UP");
        if !(is_idle && is_connected) {
            return;
        }
        let had_outage = self.end_outage();
        if had_outage || self.health.report().state == State::Starting {
            self.health.up("connected");
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // "All brokers are down" follows the error that says why, so the earlier reason is kept.
        let is_all_down = error.rdkafka_error_code() == Some(Code::AllBrokersDown);
        let earlier_reason = self.outage.lock().clone();
        match earlier_reason {
            Some(earlier_reason) if is_all_down => self.report_outage(earlier_reason),
            _ => self.report_outage(reason.to_owned()),
        }
    }
}

impl ProducerContext for ProducerEvents {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, row_number: usize) {
        let mut reports = self.reports.lock();
        reports.count += 1;
        if let Err((error, _message)) = result {
            reports.failures.push(FailedRecord { row_number, error: error.clone() });
            return;
        }
        let is_first_delivery = !reports.has_delivered;
        reports.has_delivered = true;
        let had_outage = self.end_outage();
        if had_outage || is_first_delivery {
            self.health.up("Kafka takes rows");
        }
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::statistics::Broker;

    use super::*;
    use crate::support::clock::Clock;

    fn events() -> ProducerEvents {
        ProducerEvents::new(&Health::new("sinks.bus", &Clock::system()))
    }

    fn statistics(queued_records: u64, broker_state: &str) -> Statistics {
        let broker = Broker { state: broker_state.into(), ..Broker::default() };
        Statistics { msg_cnt: queued_records, brokers: [("1".into(), broker)].into(), ..Statistics::default() }
    }

    #[test]
    fn the_error_that_says_why_outlasts_all_brokers_down() {
        let events = events();
        events.error(KafkaError::Global(Code::Authentication), "wrong password");
        events.error(KafkaError::Global(Code::AllBrokersDown), "1/1 brokers are down");
        assert_eq!(events.health.report().detail, "rows wait on disk until Kafka takes them: wrong password");
    }

    #[test]
    fn a_connection_ends_an_outage_only_if_no_record_waits() {
        let events = events();
        events.report_outage("no route".into());
        events.stats(statistics(0, "DOWN"));
        events.stats(statistics(1, "UP"));
        assert!(events.has_outage());

        events.stats(statistics(0, "UP"));
        assert!(!events.has_outage());
        assert_eq!(events.health.report().detail, "connected");
    }
}
