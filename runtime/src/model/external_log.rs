//! A Kafka partition as a log that any worker can continue. These types are stored.
//!
//! Its records are numbered by their offsets, so the same record has the same `_log` and `_seq`
//! whoever reads it, and a table's `txn` can tell what the table already has.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::LogId;
use crate::support::digest;

/// A partition, and the stream that it is read into.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExternalLog {
    pub cluster: String,
    pub topic: String,
    pub number: i32,
    pub stream: String,
}

/// How far a partition has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogOffset {
    /// Goes up when the topic is made again, since its offsets then name other records.
    pub generation: u64,
    /// The first offset that has not been read.
    pub next: u64,
    pub last: Option<Fingerprint>,
}

/// Tells a record from one that a later topic of the same name has at its offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub offset: u64,
    pub checksum: u32,
}

/// By [`ExternalLog::key`].
pub type LogOffsets = BTreeMap<String, LogOffset>;

/// The offsets from `from` up to `to`. Not all of them need hold a record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OffsetRange {
    pub partition: ExternalLog,
    pub from: u64,
    pub to: LogOffset,
    /// Records below this are being read again, and windows have had them.
    pub windowed_below: u64,
}

/// Whether a `_log` is a partition's, and not a journal's.
pub fn is_external(log: &str) -> bool {
    Uuid::try_parse(log).is_ok_and(|id| id.get_version_num() == 8)
}

impl ExternalLog {
    pub fn key(&self) -> String {
        format!("kafka/{}/{}/{}/{}", self.cluster, self.topic, self.number, self.stream)
    }

    /// It is a UUID of version 8, and ends in the partition's number.
    pub fn log(&self, generation: u64) -> LogId {
        let mut id = digest::of_parts(&[self.cluster.as_bytes(), self.topic.as_bytes(), &generation.to_le_bytes()]);
        id[12..].copy_from_slice(&self.number.to_be_bytes());
        LogId(uuid::Builder::from_custom_bytes(id).into_uuid())
    }
}

impl fmt::Display for ExternalLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "partition {} of topic {:?}", self.number, self.topic)
    }
}

impl LogOffset {
    pub fn at(generation: u64, next: u64) -> Self {
        Self { generation, next, last: None }
    }

    pub fn order(self) -> (u64, u64) {
        (self.generation, self.next)
    }
}

impl OffsetRange {
    pub fn log(&self) -> LogId {
        self.partition.log(self.to.generation)
    }

    /// What to tell the operator if Kafka deleted these offsets before they were read.
    pub fn as_gap(&self) -> String {
        let Self { partition, from, to, .. } = self;
        format!("gap: Kafka deleted offsets {from} to {} of {partition} before they were delivered", to.next - 1)
    }
}
