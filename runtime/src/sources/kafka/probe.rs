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
use crate::model::partition::{Fingerprint, Partition, Place};
use crate::support::health::Health;

pub struct Probe(Client);

/// Asks for the first record at or after `wanted`, reading from `from`.
pub struct Search<'a> {
    pub partition: &'a Partition,
    pub from: u64,
    pub wanted: u64,
}

impl Probe {
    pub fn new(config: &KafkaConfig, health: &Health) -> Result<Self> {
        let mut client = config.client.clone();
        client.set("enable.partition.eof", "true").set("queued.min.messages", "1").set("fetch.wait.max.ms", "10");
        client.set("max.partition.fetch.bytes", "65536").remove("group.instance.id").remove("client.rack");
        client::connect(&client, health).map(Self)
    }

    /// All of a topic's partitions: none if it does not exist.
    pub fn partitions(&self, topic: &str, stream: &str) -> Result<Vec<Partition>> {
        let metadata = self.0.fetch_metadata(Some(topic), TIMEOUT).context("Kafka does not answer")?;
        let found = metadata.topics().first().context("Kafka's answer lacks the topic")?;
        match found.error().map(Code::from) {
            Some(Code::UnknownTopicOrPartition) => return Ok(Vec::new()),
            Some(code) => bail!("topic {topic:?}: {code}"),
            None => {}
        }
        let cluster = self.0.client().fetch_cluster_id(TIMEOUT).context("Kafka does not name its cluster")?;
        let partition =
            |number| Partition { cluster: cluster.clone(), topic: topic.into(), number, stream: stream.into() };
        Ok((0..found.partitions().len() as i32).map(partition).collect())
    }

    fn offsets(&self, partitions: &[&Partition], which: Offset) -> Result<Vec<u64>> {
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

    pub fn ends(&self, partitions: &[&Partition]) -> Result<Vec<u64>> {
        self.offsets(partitions, Offset::End)
    }

    /// The offsets that each partition still holds.
    pub fn ranges(&self, partitions: &[&Partition]) -> Result<Vec<Range<u64>>> {
        let starts = self.offsets(partitions, Offset::Beginning)?;
        Ok(starts.into_iter().zip(self.ends(partitions)?).map(|(start, end)| start..end).collect())
    }

    /// For each search, the record, or `None` if the partition ends before one.
    pub fn find(&self, searches: &[Search<'_>]) -> Result<Vec<Option<Fingerprint>>> {
        // The end of a partition is reported without its topic, so topics take turns.
        let mut by_topic = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (at, Search { partition, .. }) in searches.iter().enumerate() {
            by_topic.entry(&partition.topic).or_default().insert(partition.number, at);
        }
        let mut found = vec![None; searches.len()];
        let outcome = by_topic.into_values().try_for_each(|open| self.find_in_topic(searches, open, &mut found));
        self.0.unassign()?;
        outcome.map(|()| found)
    }

    fn find_in_topic(
        &self,
        searches: &[Search<'_>],
        mut open: BTreeMap<i32, usize>,
        found: &mut [Option<Fingerprint>],
    ) -> Result<()> {
        let starts = open.values().map(|at| (searches[*at].partition, Offset::Offset(searches[*at].from as i64)));
        let starts = client::list(starts)?;
        self.0.assign(&starts)?;
        self.0.resume(&starts)?;
        let mut last_answer = Instant::now();
        while let Some((_, unanswered)) = open.first_key_value() {
            ensure!(last_answer.elapsed() < 2 * TIMEOUT, "Kafka sends nothing of {}", searches[*unanswered].partition);
            let (number, record) = match self.0.poll(Duration::from_millis(50)) {
                Some(Ok(it))
                    if open.get(&it.partition()).is_some_and(|at| it.offset() as u64 >= searches[*at].wanted) =>
                {
                    (it.partition(), Some(record::fingerprint(&it)))
                }
                Some(Err(KafkaError::PartitionEOF(number))) => (number, None),
                Some(Err(error @ KafkaError::MessageConsumption(Code::AutoOffsetReset))) => return Err(error.into()),
                _ => continue,
            };
            if let Some(at) = open.remove(&number) {
                (found[at], last_answer) = (record, Instant::now());
                self.0.pause(&client::list([(searches[at].partition, Offset::Invalid)])?)?;
            }
        }
        Ok(())
    }

    /// For each place, whether the partition is no longer the one in which it was reached: it ends
    /// earlier, or holds another record there. A record that Kafka has since deleted proves nothing.
    pub fn are_remade(&self, places: &[(&Partition, Place, Range<u64>)]) -> Result<Vec<bool>> {
        let searches = places.iter().enumerate().filter_map(|(at, (partition, place, held))| {
            let wanted =
                place.last.map(|last| last.offset).or(place.next.checked_sub(1).filter(|it| *it >= held.end))?;
            // Some brokers report an end that is too low, so the records themselves are asked.
            let from = wanted.min(held.end.saturating_sub(1)).max(held.start);
            (wanted >= held.start).then_some((at, Search { partition, from, wanted }))
        });
        let (which, searches): (Vec<_>, Vec<_>) = searches.unzip();
        let mut verdicts = vec![false; places.len()];
        for ((at, search), found) in which.into_iter().zip(&searches).zip(self.find(&searches)?) {
            let (_, place, held) = &places[at];
            verdicts[at] = match found {
                Some(found) => place.last.is_some_and(|last| last.offset == found.offset && last != found),
                None => held.end <= search.wanted,
            };
        }
        Ok(verdicts)
    }

    /// Why a connection last failed. Its reports pile up unless this is called now and then.
    pub fn take_cause(&self) -> Option<String> {
        (0..100).for_each(|_| drop(self.0.poll(Duration::ZERO)));
        self.0.context().cause.lock().take()
    }
}
