//! A second connection that asks about topics, so that the fetches are not disturbed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::client::{self, Client, REQUEST_TIMEOUT};
use super::{KafkaSourceConfig, record};
use crate::model::external_log::{ExternalLog, Fingerprint, LogOffset};
use crate::support::clock::Clock;
use crate::support::health::Health;

/// A search fails when Kafka has sent nothing for this long.
const SEARCH_TIMEOUT: Duration = REQUEST_TIMEOUT.saturating_mul(2);
const POLL_TIMEOUT: Duration = Duration::from_millis(50);
/// How many of librdkafka's queued reports [`Probe::take_last_error`] works off.
const MAX_REPORTS_DRAINED: usize = 100;

/// A topic as the cluster describes it now. One that does not exist has no partitions.
#[derive(Default)]
pub struct Topic {
    /// All partitions, indexed by their number.
    pub partitions: Vec<ExternalLog>,
    /// The numbers of the partitions that have no leader.
    pub leaderless: Vec<i32>,
}

impl Topic {
    pub fn contains(&self, partition: &ExternalLog) -> bool {
        self.partitions.get(partition.number as usize) == Some(partition)
    }

    pub fn has_leader_for(&self, partition: &ExternalLog) -> bool {
        self.contains(partition) && !self.leaderless.contains(&partition.number)
    }
}

/// Asks for the first record at or after an offset.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub partition: &'a ExternalLog,
    pub from: u64,
}

/// The answer to a [`Search`].
#[derive(Clone, PartialEq)]
pub enum Found {
    Record(Fingerprint),
    /// The partition ends before a record.
    End,
    /// A batch that cannot be read comes first. This is librdkafka's report, which names the batch's offset.
    CorruptBatch(String),
}

/// The unanswered searches in one topic: for each partition's number, the index of its search.
type OpenSearches = BTreeMap<i32, usize>;

/// How far a partition was read, and the offsets that it holds now.
pub struct Comparison<'a> {
    pub partition: &'a ExternalLog,
    pub read: LogOffset,
    pub held: Range<u64>,
}

impl Comparison<'_> {
    /// Whether the partition now ends before the offset that it was read to.
    fn ends_earlier(&self) -> bool {
        self.held.end < self.read.next
    }

    /// The last record that was read, if the partition should still hold it.
    fn record_to_check(&self) -> Option<Fingerprint> {
        if self.ends_earlier() {
            return None;
        }
        self.read.last.filter(|last| self.held.contains(&last.offset))
    }

    /// Whether a search for the last record that was read has found another record at its offset.
    fn is_contradicted_by(&self, found: &Found) -> bool {
        let Some(expected) = self.read.last else { return false };
        match found {
            Found::Record(actual) => actual.offset == expected.offset && *actual != expected,
            Found::End | Found::CorruptBatch(_) => false,
        }
    }
}

pub struct Probe {
    client: Client,
    clock: Clock,
}

impl Probe {
    pub fn new(config: &KafkaSourceConfig, health: &Health, clock: &Clock) -> Result<Self> {
        let mut settings = config.client.clone();
        // A search wants one record, or word that there is none, and wants it soon.
        settings.set("enable.partition.eof", "true");
        settings.set("queued.min.messages", "1");
        settings.set("fetch.wait.max.ms", "10");
        settings.set("max.partition.fetch.bytes", "65536");
        // Each answer of a corrupt batch counts as an error, and would delay the next question.
        settings.set("fetch.error.backoff.ms", "50");
        // The probe is no member of the group, and asks leaders rather than the nearest replicas.
        settings.remove("group.instance.id");
        settings.remove("client.rack");
        Ok(Self { client: client::connect(&settings, health)?, clock: clock.clone() })
    }

    /// Describes a topic that is read into `stream`.
    pub fn topic(&self, name: &str, stream: &str) -> Result<Topic> {
        let metadata = self.client.fetch_metadata(Some(name), REQUEST_TIMEOUT).context("Kafka does not answer")?;
        let described = metadata.topics().first().context("Kafka's answer lacks the topic")?;
        match described.error().map(Code::from) {
            Some(Code::UnknownTopicOrPartition) => return Ok(Topic::default()),
            Some(code) => bail!("topic {name:?}: {code}"),
            None => {}
        }
        let cluster =
            self.client.client().fetch_cluster_id(REQUEST_TIMEOUT).context("Kafka does not name its cluster")?;

        let mut topic = Topic::default();
        for number in 0..described.partitions().len() as i32 {
            let partition = ExternalLog { cluster: cluster.clone(), topic: name.into(), number, stream: stream.into() };
            topic.partitions.push(partition);
        }
        for partition in described.partitions() {
            if partition.leader() < 0 {
                topic.leaderless.push(partition.id());
            }
        }
        Ok(topic)
    }

    /// The offset at which each partition ends.
    pub fn ends(&self, partitions: &[&ExternalLog]) -> Result<Vec<u64>> {
        self.list_offsets(partitions, Offset::End)
    }

    /// The offsets that each partition still holds.
    pub fn held_offsets(&self, partitions: &[&ExternalLog]) -> Result<Vec<Range<u64>>> {
        let starts = self.list_offsets(partitions, Offset::Beginning)?;
        let ends = self.ends(partitions)?;
        Ok(starts.into_iter().zip(ends).map(|(start, end)| start..end).collect())
    }

    /// Asks for each partition's [`Offset::Beginning`] or [`Offset::End`].
    fn list_offsets(&self, partitions: &[&ExternalLog], which: Offset) -> Result<Vec<u64>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let request = client::partition_list(partitions.iter().copied(), which)?;
        let response =
            self.client.offsets_for_times(request, REQUEST_TIMEOUT).context("Kafka does not list its offsets")?;
        let mut offsets = Vec::new();
        for partition in partitions {
            let no_offset = || format!("Kafka lists no offset for {partition}");
            let element = response.find_partition(&partition.topic, partition.number).with_context(no_offset)?;
            element.error().with_context(|| partition.to_string())?;
            let Offset::Offset(offset) = element.offset() else { bail!(no_offset()) };
            offsets.push(offset as u64);
        }
        Ok(offsets)
    }

    /// Returns, for each partition, whether it is no longer the one that was read.
    ///
    /// That is so if it ends earlier, or holds another record at the offset of the last record that was read. A record
    /// that is deleted or corrupt proves nothing.
    pub fn are_recreated(&self, comparisons: &[Comparison<'_>]) -> Result<Vec<bool>> {
        let mut are_recreated: Vec<bool> = comparisons.iter().map(Comparison::ends_earlier).collect();

        let mut searches = Vec::new();
        let mut searched_indices = Vec::new();
        for (index, comparison) in comparisons.iter().enumerate() {
            if let Some(last) = comparison.record_to_check() {
                searches.push(Search { partition: comparison.partition, from: last.offset });
                searched_indices.push(index);
            }
        }
        let answers = self.find(&searches)?;
        for (index, found) in searched_indices.into_iter().zip(answers) {
            are_recreated[index] = comparisons[index].is_contradicted_by(&found);
        }
        Ok(are_recreated)
    }

    /// Returns one answer for each search.
    pub fn find(&self, searches: &[Search<'_>]) -> Result<Vec<Found>> {
        let answers = self.find_topic_by_topic(searches);
        self.client.unassign()?;
        answers
    }

    pub fn find_one(&self, search: Search<'_>) -> Result<Found> {
        Ok(self.find(&[search])?.remove(0))
    }

    /// librdkafka reports the end of a partition without its topic, so the topics take turns.
    fn find_topic_by_topic(&self, searches: &[Search<'_>]) -> Result<Vec<Found>> {
        let mut by_topic = BTreeMap::<&str, OpenSearches>::new();
        for (index, Search { partition, .. }) in searches.iter().enumerate() {
            by_topic.entry(&partition.topic).or_default().insert(partition.number, index);
        }
        let mut answers = vec![Found::End; searches.len()];
        for open in by_topic.into_values() {
            self.find_in_topic(searches, open, &mut answers)?;
        }
        Ok(answers)
    }

    /// Fetches the partitions of the `open` searches, and writes the first thing that each gives into `answers`.
    fn find_in_topic(&self, searches: &[Search<'_>], mut open: OpenSearches, answers: &mut [Found]) -> Result<()> {
        let mut starts = TopicPartitionList::new();
        for &index in open.values() {
            client::add_start(&mut starts, searches[index].partition, searches[index].from)?;
        }
        self.client.assign(&starts)?;
        self.client.resume(&starts)?;

        let mut last_answer = self.clock.instant();
        while let Some(&first_open) = open.values().next() {
            let awaited = searches[first_open].partition;
            ensure!(self.clock.since(last_answer) < SEARCH_TIMEOUT, "Kafka sends nothing of {awaited}");
            let (number, found) = match self.client.poll(POLL_TIMEOUT) {
                Some(Ok(message)) => (message.partition(), Found::Record(record::fingerprint(&message))),
                Some(Err(KafkaError::PartitionEOF(number))) => (number, Found::End),
                Some(Err(error @ KafkaError::MessageConsumption(Code::AutoOffsetReset))) => return Err(error.into()),
                Some(Err(error)) if client::may_be_corrupt_batch(&error) => {
                    let Some(report) = self.client.context().take_last_error_if(is_corrupt_batch_report) else {
                        return Err(error.into());
                    };
                    if starts.count() > 1 {
                        // The report names no partition, so each partition is asked by itself.
                        return self.find_one_by_one(searches, open, answers);
                    }
                    (awaited.number, Found::CorruptBatch(report))
                }
                Some(Err(_)) | None => continue,
            };
            if let Some(index) = open.remove(&number) {
                answers[index] = found;
                last_answer = self.clock.instant();
                let answered = client::partition_list([searches[index].partition], Offset::Invalid)?;
                self.client.pause(&answered)?;
            }
        }
        Ok(())
    }

    fn find_one_by_one(&self, searches: &[Search<'_>], open: OpenSearches, answers: &mut [Found]) -> Result<()> {
        for index in open.into_values() {
            answers[index] = self.find_one(searches[index])?;
        }
        Ok(())
    }

    /// Why the probe's connection last failed. librdkafka's reports pile up unless this is called now and then.
    pub fn take_last_error(&self) -> Option<String> {
        for _ in 0..MAX_REPORTS_DRAINED {
            self.client.poll(Duration::ZERO);
        }
        self.client.context().take_last_error()
    }
}

/// Whether librdkafka's text is about a batch that it cannot read.
///
/// This parses a library's message. A broken connection can give the same error codes as a corrupt batch, and only the
/// text tells the two apart.
fn is_corrupt_batch_report(report: &str) -> bool {
    let beginnings = ["MessageSet at ", "Message at ", "Decompression ", "Unsupported Message"];
    beginnings.iter().any(|beginning| report.starts_with(beginning))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::partition;

    const LAST: Fingerprint = Fingerprint { offset: 49, checksum: 7 };
    const READ: LogOffset = LogOffset { generation: 3, next: 50, last: Some(LAST) };

    #[test]
    fn the_last_record_is_checked_only_while_the_partition_should_hold_it() {
        let partition = partition("t", 0);
        let holding = |held| Comparison { partition: &partition, read: READ, held };
        assert!(holding(0..49).ends_earlier());
        assert!(!holding(0..50).ends_earlier());
        assert_eq!(holding(0..49).record_to_check(), None);
        assert_eq!(holding(49..50).record_to_check(), Some(LAST));
        assert_eq!(holding(50..90).record_to_check(), None);
    }

    #[test]
    fn only_another_record_at_the_same_offset_shows_a_new_topic() {
        let comparison = Comparison { partition: &partition("t", 0), read: READ, held: 0..90 };
        assert!(comparison.is_contradicted_by(&Found::Record(Fingerprint { offset: 49, checksum: 8 })));
        assert!(!comparison.is_contradicted_by(&Found::Record(LAST)));
        assert!(!comparison.is_contradicted_by(&Found::Record(Fingerprint { offset: 60, checksum: 8 })));
        assert!(!comparison.is_contradicted_by(&Found::End));
        assert!(!comparison.is_contradicted_by(&Found::CorruptBatch("bad CRC".into())));
    }

    #[test]
    fn a_broken_connection_is_not_taken_for_a_corrupt_batch() {
        assert!(is_corrupt_batch_report("MessageSet at offset 5 (80 bytes) failed CRC32C check"));
        assert!(!is_corrupt_batch_report("Receive failed: Invalid response size"));
    }
}
