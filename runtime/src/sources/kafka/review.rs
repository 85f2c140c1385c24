//! The periodic review. It looks for what a broker need not tell a consumer: new partitions, lost and new leaders,
//! deleted offsets, and a topic that was recreated.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;

use super::assignment::Assignment;
use super::probe::{Comparison, Probe, Topic};
use super::queue::{Queues, Sighting};
use crate::model::external_log::ExternalLog;

/// What reviews have seen, and the next assignment could not find out for itself.
#[derive(Default)]
pub struct Findings {
    /// The generations that were seen to end while they were being read.
    ended_generations: Vec<EndedGeneration>,
    /// The topics that were once seen not to exist.
    missing_topics: BTreeSet<String>,
}

/// A partition whose topic was recreated or truncated, and the generation in which it was being read.
struct EndedGeneration {
    partition: ExternalLog,
    generation: u64,
}

impl Findings {
    pub fn has_ended(&self, partition: &ExternalLog, generation: u64) -> bool {
        self.ended_generations.iter().any(|ended| ended.partition == *partition && ended.generation == generation)
    }

    /// To be called once an assignment has stored the new generations.
    pub fn forget_ended_generations(&mut self) {
        self.ended_generations.clear();
    }

    pub fn was_missing(&self, topic_name: &str) -> bool {
        self.missing_topics.contains(topic_name)
    }
}

pub struct Reviewer {
    /// The stream that each topic is read into, by the topic's name.
    routes: IndexMap<String, String>,
    pub findings: Findings,
}

impl Reviewer {
    pub fn new(routes: &IndexMap<String, String>) -> Self {
        Self { routes: routes.clone(), findings: Findings::default() }
    }

    /// Asks Kafka to describe the routed topics, in the order of the routes.
    pub fn describe_topics(&self, probe: &Probe) -> Result<Vec<Topic>> {
        // An earlier error must not be given as the reason if this review fails.
        probe.take_last_error();
        self.routes.iter().map(|(topic_name, stream)| probe.topic(topic_name, stream)).collect()
    }

    /// Updates what the queues know of leaders and ends. Returns false if the partitions must be assigned afresh.
    pub fn can_keep(&mut self, assignment: &mut Assignment, topics: &[Topic], probe: &Probe) -> Result<bool> {
        for queue in assignment.queues.iter_mut() {
            queue.has_leader = topics.iter().any(|topic| topic.has_leader_for(&queue.partition));
        }
        if assignment.have_partitions_changed(topics) {
            return Ok(false);
        }
        self.verify_offsets(&mut assignment.queues, probe)
    }

    /// Returns whether each partition can go on where it is: its topic is the same, and its next record is not deleted.
    fn verify_offsets(&mut self, queues: &mut Queues, probe: &Probe) -> Result<bool> {
        let readable: Vec<_> = queues.iter_mut().filter(|queue| queue.has_leader).collect();
        let partitions: Vec<&ExternalLog> = readable.iter().map(|queue| &queue.partition).collect();
        let held_ranges = probe.held_offsets(&partitions)?;

        let mut comparisons = Vec::new();
        for (queue, held) in readable.iter().zip(&held_ranges) {
            let has_moved = queue.journalled != queue.verified.read || held.end != queue.verified.end;
            if has_moved {
                // The offset to compare is the one of the last review. A later one may already lie in a new topic.
                let read = queue.verified.read;
                comparisons.push(Comparison { partition: &queue.partition, read, held: held.clone() });
            }
        }
        let are_recreated = probe.are_recreated(&comparisons).context("cannot look at the topics")?;
        for (Comparison { partition, read, .. }, is_recreated) in comparisons.into_iter().zip(are_recreated) {
            if is_recreated {
                let ended = EndedGeneration { partition: partition.clone(), generation: read.generation };
                self.findings.ended_generations.push(ended);
            }
        }

        let mut has_gap = false;
        for (queue, held) in readable.into_iter().zip(held_ranges) {
            has_gap |= queue.next_to_fetch() < held.start;
            queue.verified = Sighting { read: queue.journalled, end: held.end };
            queue.end = held.end;
        }
        Ok(self.findings.ended_generations.is_empty() && !has_gap)
    }

    /// Fails while a routed topic does not exist, and remembers each such topic.
    pub fn check_topics_exist(&mut self, topics: &[Topic]) -> Result<()> {
        let mut missing = Vec::new();
        for (topic_name, topic) in self.routes.keys().zip(topics) {
            if topic.partitions.is_empty() {
                self.findings.missing_topics.insert(topic_name.clone());
                missing.push(topic_name);
            }
        }
        if let Some(topic_name) = missing.first() {
            bail!("topic {topic_name:?} does not exist, and is read once it does");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::partition;

    fn existing(name: &str) -> Topic {
        Topic { partitions: vec![partition(name, 0)], leaderless: Vec::new() }
    }

    #[test]
    fn the_first_missing_topic_is_named_and_all_are_remembered() {
        let routes = ["t", "u", "v"].into_iter().map(|topic| (topic.to_owned(), "s".to_owned())).collect();
        let mut reviewer = Reviewer::new(&routes);
        let error = reviewer.check_topics_exist(&[existing("t"), Topic::default(), Topic::default()]).unwrap_err();
        assert_eq!(error.to_string(), "topic \"u\" does not exist, and is read once it does");

        reviewer.check_topics_exist(&[existing("t"), existing("u"), existing("v")]).unwrap();
        assert!(!reviewer.findings.was_missing("t"));
        assert!(reviewer.findings.was_missing("u"));
        assert!(reviewer.findings.was_missing("v"));
    }
}
