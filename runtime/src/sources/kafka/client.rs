//! The consumer: what librdkafka reports, and the group's offsets.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context as _, Result};
use parking_lot::Mutex;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::resume::GroupOffset;
use crate::clients::kafka;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::support::health::Health;

/// For each request that the source waits for.
pub const TIMEOUT: Duration = Duration::from_secs(5);

pub type Client = BaseConsumer<Events>;

pub enum Rebalance {
    /// Topics and partitions. None of them is being fetched yet.
    Given(Vec<(String, i32)>),
    /// The group waits until `unassign` is called.
    Taken,
}

pub struct Events {
    health: Health,
    pub rebalance: Mutex<Option<Rebalance>>,
    /// Why a connection last failed, which says more than the timeout that follows.
    pub cause: Mutex<Option<String>>,
    /// Nobody is left to answer a rebalance.
    pub is_closing: AtomicBool,
}

pub fn connect(config: &ClientConfig, health: &Health) -> Result<Client> {
    let events =
        Events { health: health.clone(), rebalance: None.into(), cause: None.into(), is_closing: false.into() };
    Ok(config.create_with_context(events).map_err(|error| kafka::cannot_start(health.name(), error))?)
}

impl ClientContext for Events {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        // Connection failures also come through `error`.
        if facility != "FAIL" {
            self.health.fault("warnings", message);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if !matches!(error.rdkafka_error_code(), Some(Code::AllBrokersDown | Code::PartitionEOF)) {
            *self.cause.lock() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for Events {
    fn rebalance(&self, client: &Client, change: RDKafkaRespErr, partitions: &mut TopicPartitionList) {
        let rebalance = if change == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            _ = client.assign(&TopicPartitionList::new());
            Rebalance::Given(partitions.elements().iter().map(|it| (it.topic().to_owned(), it.partition())).collect())
        } else {
            if self.is_closing.load(SeqCst) {
                _ = client.unassign();
            }
            Rebalance::Taken
        };
        *self.rebalance.lock() = Some(rebalance);
    }
}

/// Whether librdkafka may have failed to read a batch of records. It may then have skipped that batch.
pub fn may_be_corrupt_batch(error: &KafkaError) -> bool {
    matches!(error, KafkaError::MessageConsumption(Code::BadMessage | Code::BadCompression | Code::NotImplemented))
}

/// The JSON that is committed with each offset, for a worker that has no lake to ask.
#[derive(Serialize, Deserialize)]
struct OffsetMetadata {
    #[serde(flatten)]
    place: LogOffset,
    /// The stream that the partition was read into. Release 0.1.0 did not write it.
    #[serde(default)]
    stream: Option<String>,
}

fn group_offset(partition: &ExternalLog, next: u64, metadata: &str) -> GroupOffset {
    match serde_json::from_str::<OffsetMetadata>(metadata) {
        Ok(it) if it.place.next == next && it.stream.as_ref().is_none_or(|stream| *stream == partition.stream) => {
            GroupOffset::Ours(it.place)
        }
        _ => GroupOffset::Bare(next),
    }
}

pub fn list<'a>(offsets: impl IntoIterator<Item = (&'a ExternalLog, Offset)>) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in offsets {
        list.add_partition(&partition.topic, partition.number).set_offset(offset)?;
    }
    Ok(list)
}

/// In the order of `partitions`.
pub fn group_offsets(client: &Client, partitions: &[ExternalLog]) -> Result<Vec<Option<GroupOffset>>> {
    let asked = list(partitions.iter().map(|partition| (partition, Offset::Invalid)))?;
    let answer = client.committed_offsets(asked, TIMEOUT).context("cannot read the group's offsets")?;
    let offsets = partitions.iter().map(|partition| {
        let found = answer.find_partition(&partition.topic, partition.number).context("the answer lacks it")?;
        found.error().with_context(|| format!("cannot read the group's offset of {partition}"))?;
        let Offset::Offset(next) = found.offset() else { return Ok(None) };
        Ok(Some(group_offset(partition, next as u64, found.metadata())))
    });
    offsets.collect()
}

pub fn commit<'a>(client: &Client, places: impl IntoIterator<Item = (&'a ExternalLog, LogOffset)>) -> Result<()> {
    let mut offsets = TopicPartitionList::new();
    for (partition, place) in places {
        let mut offset = offsets.add_partition(&partition.topic, partition.number);
        offset.set_offset(Offset::Offset(place.next as i64))?;
        let metadata = OffsetMetadata { place, stream: Some(partition.stream.clone()) };
        offset.set_metadata(serde_json::to_string(&metadata)?);
    }
    if offsets.count() > 0 {
        client.commit(&offsets, CommitMode::Sync).context("cannot commit the group's offsets")?;
    }
    Ok(())
}
