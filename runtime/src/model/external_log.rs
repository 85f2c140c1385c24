//! An external log is an ordered log that another system keeps, and that any worker can go on reading.
//!
//! Its records keep their offsets as `_seq`. So a record has the same `_log` and `_seq` whichever worker reads it, and
//! a table's `txn` can tell which records the table already has.
//!
//! The types here are stored. So are the texts: [`ExternalLog::key`] names a `txn`, and the gap's rule and message go
//! into the table `alerts`. Those texts name Kafka, which is the only system whose logs are read today.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::LogId;
use crate::support::digest;

/// The rule of the alert for records that were lost before they were read.
pub const GAP_RULE: &str = "kafka_gap";

/// An external log, and the stream that it is read into.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExternalLog {
    pub cluster: String,
    pub topic: String,
    /// Which of the topic's logs it is.
    pub number: i32,
    pub stream: String,
}

/// How far an external log has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogOffset {
    /// It goes up when the log is deleted and made again, since its offsets then name other records.
    pub generation: u64,
    /// The first offset that has not been read.
    pub next: u64,
    /// The last record that was read, if it is known.
    pub last: Option<Fingerprint>,
}

/// Tells a record from one that a later log of the same name has at the same offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub offset: u64,
    pub checksum: u32,
}

/// How far each external log has been read, by [`ExternalLog::key`].
pub type LogOffsets = BTreeMap<String, LogOffset>;

/// The offsets from `from` up to `to`. Not all of them need hold a record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OffsetRange {
    #[serde(rename = "partition")]
    pub external_log: ExternalLog,
    pub from: u64,
    pub to: LogOffset,
    /// Records below this offset are being read a second time, so the windows must not count them again.
    pub windowed_below: u64,
}

/// Whether a `_log` names an external log, and not one of the journal's.
pub fn is_external(log: &str) -> bool {
    Uuid::try_parse(log).is_ok_and(|id| id.get_version_num() == 8)
}

impl ExternalLog {
    pub fn key(&self) -> String {
        format!("kafka/{}/{}/{}/{}", self.cluster, self.topic, self.number, self.stream)
    }

    /// The `_log` of one generation's records. It is a UUID of version 8, which ends in `number`.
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

    /// A value that sorts offsets from the oldest to the newest.
    pub fn order(self) -> (u64, u64) {
        (self.generation, self.next)
    }
}

impl OffsetRange {
    pub fn log(&self) -> LogId {
        self.external_log.log(self.to.generation)
    }

    /// The key of the alert for a gap.
    pub fn gap_key(&self) -> String {
        format!("{}/{}", self.external_log.topic, self.external_log.number)
    }

    /// What to tell the operator if these offsets were deleted before they were read.
    pub fn gap_message(&self) -> String {
        let Self { external_log, from, to, .. } = self;
        format!("gap: Kafka deleted offsets {from} to {} of {external_log} before they were delivered", to.next - 1)
    }
}
