//! A second connection that asks about topics, so that the fetches are not disturbed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset};

use super::client::{self, Client, TIMEOUT};
use super::{KafkaConfig, record};
use crate::model::external_log::{ExternalLog, Fingerprint, LogOffset};
use crate::support::health::Health;

pub struct Probe(Client);

/// How librdkafka's reports of a batch that it cannot read begin. A broken connection can give the same
/// error codes, and only the text tells the two apart.
const CORRUPT_BATCH_REPORTS: [&str; 4] = ["MessageSet at ", "Message at ", "Decompression ", "Unsupported Message"];

/// A topic as the cluster describes it now. One that does not exist has no partitions.
#[derive(Default)]
pub struct Topic {
    /// By number.
    pub partitions: Vec<ExternalLog>,
    leaderless: Vec<i32>,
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

#[derive(Clone, PartialEq)]
pub enum Found {
    Record(Fingerprint),
    /// The partition ends before a record.
    End,
    /// A batch that cannot be read comes first. librdkafka's report of it names its offset.
    CorruptBatch(String),
}

/// How far a partition was read, and the offsets that it holds now.
pub struct Comparison<'a> {
    pub partition: &'a ExternalLog,
    pub read: LogOffset,
    pub held: Range<u64>,
}

impl Probe {
    pub fn new(config: &KafkaConfig, health: &Health) -> Result<Self> {
        let mut client = config.client.clone();
        client.set("enable.partition.eof", "true").set("queued.min.messages", "1").set("fetch.wait.max.ms", "10");
        // Each answer of a corrupt batch counts as an error, and would delay the next question.
        client.set("fetch.error.backoff.ms", "50");
        client.set("max.partition.fetch.bytes", "65536").remove("group.instance.id").remove("client.rack");
        client::connect(&client, health).map(Self)
    }

    pub fn topic(&self, topic: &str, stream: &str) -> Result<Topic> {
        let metadata = self.0.fetch_metadata(Some(topic), TIMEOUT).context("Kafka does not answer")?;
        let found = metadata.topics().first().context("Kafka's answer lacks the topic")?;
        match found.error().map(Code::from) {
            Some(Code::UnknownTopicOrPartition) => return Ok(Topic::default()),
            Some(code) => bail!("topic {topic:?}: {code}"),
            None => {}
        }
        let cluster = self.0.client().fetch_cluster_id(TIMEOUT).context("Kafka does not name its cluster")?;
        let partition =
            |number| ExternalLog { cluster: cluster.clone(), topic: topic.into(), number, stream: stream.into() };
        Ok(Topic {
            partitions: (0..found.partitions().len() as i32).map(partition).collect(),
            leaderless: found.partitions().iter().filter(|it| it.leader() < 0).map(|it| it.id()).collect(),
        })
    }

    fn offsets(&self, partitions: &[&ExternalLog], which: Offset) -> Result<Vec<u64>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let asked = client::list(partitions.iter().map(|partition| (*partition, which)))?;
        let answer = self.0.offsets_for_times(asked, TIMEOUT).context("Kafka does not list its offsets")?;
        let offsets = partitions.iter().map(|partition| {
            let found = answer.find_partition(&partition.topic, partition.number);
            match found.map(|it| it.error().map(|()| it.offset())).transpose().with_context(|| partition.to_string())? {
                Some(Offset::Offset(offset)) => Ok(offset as u64),
                _ => bail!("Kafka lists no offset for {partition}"),
            }
        });
        offsets.collect()
    }

    pub fn ends(&self, partitions: &[&ExternalLog]) -> Result<Vec<u64>> {
        self.offsets(partitions, Offset::End)
    }

    /// The offsets that each partition still holds.
    pub fn ranges(&self, partitions: &[&ExternalLog]) -> Result<Vec<Range<u64>>> {
        let starts = self.offsets(partitions, Offset::Beginning)?;
        Ok(starts.into_iter().zip(self.ends(partitions)?).map(|(start, end)| start..end).collect())
    }

    /// One answer for each search.
    pub fn find(&self, searches: &[Search<'_>]) -> Result<Vec<Found>> {
        // The end of a partition is reported without its topic, so topics take turns.
        let mut by_topic = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (at, Search { partition, .. }) in searches.iter().enumerate() {
            by_topic.entry(&partition.topic).or_default().insert(partition.number, at);
        }
        let mut found = vec![Found::End; searches.len()];
        let outcome = by_topic.into_values().try_for_each(|open| self.find_in_topic(searches, open, &mut found));
        self.0.unassign()?;
        outcome.map(|()| found)
    }

    pub fn find_one(&self, search: Search<'_>) -> Result<Found> {
        Ok(self.find(&[search])?.remove(0))
    }

    /// `open` has, by partition number, the index of each search that is still to be answered.
    fn find_in_topic(
        &self,
        searches: &[Search<'_>],
        mut open: BTreeMap<i32, usize>,
        found: &mut [Found],
    ) -> Result<()> {
        let starts = open.values().map(|at| (searches[*at].partition, Offset::Offset(searches[*at].from as i64)));
        let starts = client::list(starts)?;
        self.0.assign(&starts)?;
        self.0.resume(&starts)?;
        let mut last_answer = Instant::now();
        while let Some((&first_open, &unanswered)) = open.first_key_value() {
            ensure!(last_answer.elapsed() < 2 * TIMEOUT, "Kafka sends nothing of {}", searches[unanswered].partition);
            let (number, answer) = match self.0.poll(Duration::from_millis(50)) {
                Some(Ok(message)) => (message.partition(), Found::Record(record::fingerprint(&message))),
                Some(Err(KafkaError::PartitionEOF(number))) => (number, Found::End),
                Some(Err(error @ KafkaError::MessageConsumption(Code::AutoOffsetReset))) => return Err(error.into()),
                Some(Err(error)) if client::may_be_corrupt_batch(&error) => {
                    let report = self.corrupt_batch_report(error)?;
                    // The report names no partition, so each is asked by itself.
                    if starts.count() > 1 {
                        for at in open.into_values() {
                            found[at] = self.find_one(searches[at])?;
                        }
                        return Ok(());
                    }
                    (first_open, Found::CorruptBatch(report))
                }
                _ => continue,
            };
            if let Some(at) = open.remove(&number) {
                found[at] = answer;
                last_answer = Instant::now();
                self.0.pause(&client::list([(searches[at].partition, Offset::Invalid)])?)?;
            }
        }
        Ok(())
    }

    /// librdkafka's words for `error`, if they are about a batch. Otherwise it fails with the error.
    fn corrupt_batch_report(&self, error: KafkaError) -> Result<String> {
        let is_about_batch = |report: &mut String| CORRUPT_BATCH_REPORTS.iter().any(|it| report.starts_with(it));
        self.0.context().cause.lock().take_if(is_about_batch).ok_or_else(|| error.into())
    }

    /// For each partition, whether it is no longer the one that was read: it ends earlier, or holds
    /// another record at the last one's offset. A record that is deleted or corrupt proves nothing.
    pub fn are_remade(&self, comparisons: &[Comparison<'_>]) -> Result<Vec<bool>> {
        let mut verdicts = Vec::new();
        let mut searches = Vec::new();
        let mut expected = Vec::new();
        for (at, Comparison { partition, read, held }) in comparisons.iter().enumerate() {
            let ends_earlier = held.end < read.next;
            verdicts.push(ends_earlier);
            if !ends_earlier && let Some(last) = read.last.filter(|last| held.contains(&last.offset)) {
                searches.push(Search { partition, from: last.offset });
                expected.push((at, last));
            }
        }
        for ((at, last), found) in expected.into_iter().zip(self.find(&searches)?) {
            verdicts[at] = matches!(found, Found::Record(it) if it.offset == last.offset && it != last);
        }
        Ok(verdicts)
    }

    /// Why a connection last failed. Its reports pile up unless this is called now and then.
    pub fn take_cause(&self) -> Option<String> {
        for _ in 0..100 {
            self.0.poll(Duration::ZERO);
        }
        self.0.context().cause.lock().take()
    }
}
