//! A librdkafka consumer, and what it reports through its callbacks. The connection and the probe each have one.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use crate::clients::kafka;
use crate::model::external_log::ExternalLog;
use crate::support::health::Health;

/// How long the source waits for the answer to each request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

pub type Client = BaseConsumer<ConsumerEvents>;

/// A partition as the consumer group names it.
pub struct TopicPartition {
    pub topic: String,
    pub number: i32,
}

/// The consumer group has changed which partitions are this worker's.
pub enum Rebalance {
    /// The group gives the worker these partitions. None of them is being fetched yet.
    Granted(Vec<TopicPartition>),
    /// The group takes all partitions back, and waits until the client's `unassign` is called.
    Revoked,
}

/// Keeps what librdkafka's callbacks report, until the source asks for it.
pub struct ConsumerEvents {
    health: Health,
    rebalance: Mutex<Option<Rebalance>>,
    last_error: Mutex<Option<String>>,
    is_closing: AtomicBool,
}

/// Makes a client. It does not wait for the brokers.
pub fn connect(config: &ClientConfig, health: &Health) -> Result<Client> {
    let events = ConsumerEvents {
        health: health.clone(),
        rebalance: Mutex::new(None),
        last_error: Mutex::new(None),
        is_closing: AtomicBool::new(false),
    };
    let client = config.create_with_context(events).map_err(|error| kafka::cannot_start(health.name(), error))?;
    Ok(client)
}

impl ConsumerEvents {
    /// The latest rebalance that the source has not yet followed.
    pub fn take_rebalance(&self) -> Option<Rebalance> {
        self.rebalance.lock().take()
    }

    /// librdkafka's words for its last error, such as why a connection failed. They say more than the timeout that
    /// follows such an error.
    pub fn last_error(&self) -> Option<String> {
        self.last_error.lock().clone()
    }

    pub fn take_last_error(&self) -> Option<String> {
        self.last_error.lock().take()
    }

    pub fn take_last_error_if(&self, is_wanted: impl FnOnce(&str) -> bool) -> Option<String> {
        self.last_error.lock().take_if(|error| is_wanted(error))
    }

    /// Notes that the source no longer follows rebalances, so the callback must give partitions back by itself.
    pub fn set_closing(&self) {
        self.is_closing.store(true, SeqCst);
    }
}

impl ClientContext for ConsumerEvents {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        kafka::report_warning(&self.health, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if !matches!(error.rdkafka_error_code(), Some(Code::AllBrokersDown | Code::PartitionEOF)) {
            *self.last_error.lock() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for ConsumerEvents {
    fn rebalance(&self, client: &Client, change: RDKafkaRespErr, partitions: &mut TopicPartitionList) {
        let rebalance = if change == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            // Nothing is fetched until the source has worked out where each partition starts.
            stop_fetching(client);
            let mut granted = Vec::new();
            for element in partitions.elements() {
                granted.push(TopicPartition { topic: element.topic().to_owned(), number: element.partition() });
            }
            Rebalance::Granted(granted)
        } else {
            if self.is_closing.load(SeqCst) {
                _ = client.unassign();
            }
            Rebalance::Revoked
        };
        *self.rebalance.lock() = Some(rebalance);
    }
}

/// Has the client fetch no partition. The worker keeps its partitions in the group.
pub fn stop_fetching(client: &Client) {
    _ = client.assign(&TopicPartitionList::new());
}

/// Whether librdkafka may have failed to read a batch of records. It may then have skipped that batch.
pub fn may_be_corrupt_batch(error: &KafkaError) -> bool {
    matches!(error, KafkaError::MessageConsumption(Code::BadMessage | Code::BadCompression | Code::NotImplemented))
}

/// Adds a partition to a list for librdkafka, with the offset from which to fetch it.
pub fn add_start(list: &mut TopicPartitionList, partition: &ExternalLog, from: u64) -> Result<()> {
    list.add_partition(&partition.topic, partition.number).set_offset(Offset::Offset(from as i64))?;
    Ok(())
}

/// Lists partitions for librdkafka, all with the same offset. [`Offset::Invalid`] stands for no offset.
pub fn partition_list<'a>(
    partitions: impl IntoIterator<Item = &'a ExternalLog>,
    offset: Offset,
) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for partition in partitions {
        list.add_partition(&partition.topic, partition.number).set_offset(offset)?;
    }
    Ok(list)
}
