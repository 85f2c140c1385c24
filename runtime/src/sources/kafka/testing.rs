//! Values that the source's unit tests share.

use std::time::Instant;

use super::queue::PartitionQueue;
use super::record::Record;
use crate::journal::Entry;
use crate::model::external_log::{ExternalLog, Fingerprint, LogOffset};
use crate::support::clock::Clock;

pub fn now() -> Instant {
    Clock::system().instant()
}

pub fn new_entry() -> Entry {
    Entry::new(&"bus".into(), &Clock::system())
}

/// A partition that is read into the stream `s`.
pub fn partition(topic: &str, number: i32) -> ExternalLog {
    ExternalLog { cluster: "c".into(), topic: topic.into(), number, stream: "s".into() }
}

/// An empty queue at offset 0 of a partition that ends at `end`.
pub fn queue(topic: &str, number: i32, end: u64) -> PartitionQueue {
    PartitionQueue::new(partition(topic, number), LogOffset::default(), LogOffset::default(), end, now())
}

pub fn record(offset: u64, received_at: i64, size_bytes: usize) -> Record {
    Record { fingerprint: Fingerprint { offset, checksum: 0 }, received_at, packed: vec![0; size_bytes] }
}
