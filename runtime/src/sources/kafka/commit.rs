//! The consumer group's offsets. They are committed last, once the lake and every sink have the rows.
//!
//! The next worker relies on that: the group's offset is all that it knows of how far the sinks are.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::client::{self, Client, REQUEST_TIMEOUT};
use super::queue::{PartitionQueue, Queues};
use super::resume::GroupOffset;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::sources::{Downstream, Intake};
use crate::support::clock::Clock;
use crate::support::describe;
use crate::support::health::Health;

const COMMIT_EVERY: Duration = Duration::from_millis(100);
const RETRY_COMMIT_AFTER: Duration = Duration::from_secs(1);
/// How long a rebalance is kept waiting for this worker's rows to be delivered.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(3);
/// How often the source looks at the deliveries while it waits for nothing else.
pub const CHECK_DELIVERY_EVERY: Duration = Duration::from_millis(10);

/// Moves the group's offsets up to what has been delivered.
pub struct Committer {
    downstream: Arc<dyn Downstream>,
    health: Health,
    clock: Clock,
    due: Instant,
}

impl Committer {
    pub fn new(intake: &Intake, health: &Health) -> Self {
        Self {
            downstream: Arc::clone(&intake.downstream),
            health: health.clone(),
            clock: intake.clock.clone(),
            due: intake.clock.instant(),
        }
    }

    pub fn is_due(&self) -> bool {
        self.clock.instant() >= self.due
    }

    /// Commits each partition of which more has been delivered. A failure is counted, and the next call tries again.
    pub fn commit_delivered(&mut self, client: &Client, queues: &mut Queues) {
        let mut commits = Vec::new();
        let mut advanced_queues = Vec::new();
        for queue in queues.iter_mut() {
            if let Some(delivered) = self.downstream.delivered(&queue.partition)
                && is_newly_delivered(queue, delivered)
            {
                commits.push(OffsetCommit { partition: queue.partition.clone(), offset: delivered });
                advanced_queues.push(queue);
            }
        }

        match commit_offsets(client, &commits) {
            Ok(()) => {
                for (queue, commit) in advanced_queues.into_iter().zip(commits) {
                    queue.committed = commit.offset;
                }
                self.due = self.clock.instant() + COMMIT_EVERY;
            }
            Err(error) => {
                self.health.fault("failed_commits", describe(&error));
                self.due = self.clock.instant() + RETRY_COMMIT_AFTER;
            }
        }
    }

    /// Has all that is journalled delivered now, and waits up to [`DELIVERY_TIMEOUT`] for that.
    pub fn wait_for_delivery(&self, queues: &Queues) {
        let deadline = self.clock.instant() + DELIVERY_TIMEOUT;
        if !self.is_all_delivered(queues) {
            self.downstream.flush();
        }
        while !self.is_all_delivered(queues) && self.clock.instant() < deadline {
            self.clock.sleep_blocking(CHECK_DELIVERY_EVERY);
        }
    }

    fn is_all_delivered(&self, queues: &Queues) -> bool {
        queues.iter().all(|queue| {
            queue.journalled == queue.committed || self.downstream.delivered(&queue.partition) == Some(queue.journalled)
        })
    }
}

/// Whether `delivered` lies after the group's offset, and within what this assignment has journalled.
///
/// An offset outside that range may be left from an earlier assignment, or from an earlier topic of the same name.
fn is_newly_delivered(queue: &PartitionQueue, delivered: LogOffset) -> bool {
    delivered.generation == queue.journalled.generation
        && delivered.next > queue.committed.next
        && delivered.next <= queue.journalled.next
}

/// An offset to commit as the group's.
#[derive(Debug, PartialEq)]
pub struct OffsetCommit {
    pub partition: ExternalLog,
    pub offset: LogOffset,
}

/// The JSON that is committed with each offset, for a worker that has no lake to ask.
#[derive(Serialize, Deserialize)]
struct OffsetMetadata {
    #[serde(flatten)]
    offset: LogOffset,
    /// The stream that the partition was read into. Release 0.1.0 did not write it.
    #[serde(default)]
    stream: Option<String>,
}

impl OffsetCommit {
    fn metadata(&self) -> Result<String> {
        let metadata = OffsetMetadata { offset: self.offset, stream: Some(self.partition.stream.clone()) };
        Ok(serde_json::to_string(&metadata)?)
    }
}

/// Commits the offsets, and waits for the broker's answer.
pub fn commit_offsets(client: &Client, commits: &[OffsetCommit]) -> Result<()> {
    if commits.is_empty() {
        return Ok(());
    }
    let mut list = TopicPartitionList::new();
    for commit in commits {
        let mut element = list.add_partition(&commit.partition.topic, commit.partition.number);
        element.set_offset(Offset::Offset(commit.offset.next as i64))?;
        element.set_metadata(commit.metadata()?);
    }
    client.commit(&list, CommitMode::Sync).context("cannot commit the group's offsets")
}

/// Reads the group's offset of each partition, in the order of `partitions`.
pub fn read_group_offsets(client: &Client, partitions: &[ExternalLog]) -> Result<Vec<Option<GroupOffset>>> {
    let request = client::partition_list(partitions, Offset::Invalid)?;
    let response = client.committed_offsets(request, REQUEST_TIMEOUT).context("cannot read the group's offsets")?;
    let mut offsets = Vec::new();
    for partition in partitions {
        let element = response.find_partition(&partition.topic, partition.number).context("the answer lacks it")?;
        element.error().with_context(|| format!("cannot read the group's offset of {partition}"))?;
        let offset = match element.offset() {
            Offset::Offset(next) => Some(parse_group_offset(partition, next as u64, element.metadata())),
            _ => None,
        };
        offsets.push(offset);
    }
    Ok(offsets)
}

/// The metadata counts only if it was written with this very offset, and not for another stream.
fn parse_group_offset(partition: &ExternalLog, next: u64, metadata: &str) -> GroupOffset {
    let Ok(OffsetMetadata { offset, stream }) = serde_json::from_str(metadata) else {
        return GroupOffset::Foreign(next);
    };
    let is_for_other_stream = stream.is_some_and(|stream| stream != partition.stream);
    if offset.next != next || is_for_other_stream {
        return GroupOffset::Foreign(next);
    }
    GroupOffset::Ours(offset)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::{now, partition};

    const METADATA: &str = r#"{"generation":3,"next":50,"last":null,"stream":"s"}"#;

    #[test]
    fn the_metadata_keeps_its_stored_form() {
        let commit = OffsetCommit { partition: partition("t", 0), offset: LogOffset::at(3, 50) };
        assert_eq!(commit.metadata().unwrap(), METADATA);
    }

    #[test]
    fn an_offset_is_ours_if_its_metadata_fits_it() {
        let parse = |metadata| parse_group_offset(&partition("t", 0), 50, metadata);
        let from_first_release = r#"{"generation":3,"next":50,"last":null}"#;
        assert_eq!(parse(METADATA), GroupOffset::Ours(LogOffset::at(3, 50)));
        assert_eq!(parse(from_first_release), GroupOffset::Ours(LogOffset::at(3, 50)));
    }

    #[test]
    fn an_offset_is_foreign_if_it_was_moved_or_is_for_another_stream() {
        let other_stream = ExternalLog { stream: "other".into(), ..partition("t", 0) };
        assert_eq!(parse_group_offset(&partition("t", 0), 50, ""), GroupOffset::Foreign(50));
        assert_eq!(parse_group_offset(&partition("t", 0), 70, METADATA), GroupOffset::Foreign(70));
        assert_eq!(parse_group_offset(&other_stream, 50, METADATA), GroupOffset::Foreign(50));
    }

    #[test]
    fn only_an_offset_between_the_last_commit_and_the_journal_is_committed() {
        let journalled = LogOffset::at(3, 70);
        let committed = LogOffset::at(3, 50);
        let queue = PartitionQueue::new(partition("t", 0), journalled, committed, 90, now());
        assert!(!is_newly_delivered(&queue, LogOffset::at(3, 50)));
        assert!(is_newly_delivered(&queue, LogOffset::at(3, 51)));
        assert!(is_newly_delivered(&queue, LogOffset::at(3, 70)));
        assert!(!is_newly_delivered(&queue, LogOffset::at(3, 71)));
        assert!(!is_newly_delivered(&queue, LogOffset::at(2, 60)));
    }
}
