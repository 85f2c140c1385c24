//! Which partitions are this worker's ([`Membership`]), and how far it has read them ([`Assignment`]).

use anyhow::{Result, bail};

use super::client::TopicPartition;
use super::probe::Topic;
use super::queue::Queues;
use crate::model::external_log::ExternalLog;

/// The status of a source that reads nothing, and has no assignment.
pub const WAITING_FOR_PARTITIONS: &str = "waiting for partitions";

/// The worker's standing in its consumer group.
pub enum Membership {
    /// The worker joins no group. It takes every partition, and journals their records in order of time, because
    /// windows or stateful steps depend on that.
    Alone,
    /// The group has not yet said which partitions are this worker's.
    Joining,
    /// The group has granted the worker these partitions.
    Member(Vec<TopicPartition>),
}

impl Membership {
    pub fn is_alone(&self) -> bool {
        matches!(self, Self::Alone)
    }

    pub fn is_joining(&self) -> bool {
        matches!(self, Self::Joining)
    }

    /// Whether this worker is to read the partition.
    pub fn owns(&self, partition: &ExternalLog) -> bool {
        match self {
            Self::Alone => true,
            Self::Joining => false,
            Self::Member(granted) => {
                granted.iter().any(|granted| granted.topic == partition.topic && granted.number == partition.number)
            }
        }
    }

    pub fn grant(&mut self, partitions: Vec<TopicPartition>) {
        if !self.is_alone() {
            *self = Self::Member(partitions);
        }
    }

    pub fn revoke(&mut self) {
        if !self.is_alone() {
            *self = Self::Joining;
        }
    }
}

/// The partitions that this worker is reading.
///
/// An assignment is never mended. When it no longer fits the topics or the journal, it is dropped with the records that
/// wait in it, and [`super::assign`] makes a new one from what is stored.
pub struct Assignment {
    pub queues: Queues,
    /// This worker's partitions that have no queue, because they had no leader when the assignment was made.
    leaderless: Vec<ExternalLog>,
    /// How many partitions each routed topic had when the assignment was made, in the order of the routes.
    partition_counts: Vec<usize>,
}

impl Assignment {
    pub fn new(queues: Queues, leaderless: Vec<ExternalLog>, partition_counts: Vec<usize>) -> Self {
        Self { queues, leaderless, partition_counts }
    }

    /// Whether the journal has each queue's partition as far as it went when the assignment was made.
    pub fn has_reached_initial_ends(&self) -> bool {
        self.queues.iter().all(|queue| queue.journalled.next >= queue.initial_end)
    }

    /// Whether the journal has all that the topics held for this worker when the assignment was made.
    pub fn has_read_everything(&self) -> bool {
        let is_topic_missing = self.partition_counts.contains(&0);
        !is_topic_missing && self.leaderless.is_empty() && self.has_reached_initial_ends()
    }

    /// Whether a partition has come, has gone, or has got the leader that it lacked. `topics` are the routed ones.
    pub fn have_partitions_changed(&self, topics: &[Topic]) -> bool {
        let partition_counts: Vec<usize> = topics.iter().map(|topic| topic.partitions.len()).collect();
        let exists = |partition: &ExternalLog| topics.iter().any(|topic| topic.contains(partition));
        let has_leader = |partition: &ExternalLog| topics.iter().any(|topic| topic.has_leader_for(partition));
        partition_counts != self.partition_counts
            || self.queues.iter().any(|queue| !exists(&queue.partition))
            || self.leaderless.iter().any(has_leader)
    }

    /// Fails while one of this worker's partitions has no leader.
    pub fn check_leaders(&self, is_alone: bool) -> Result<()> {
        let lost_leader = self.queues.iter().filter(|queue| !queue.has_leader).map(|queue| &queue.partition);
        let leaderless: Vec<&ExternalLog> = self.leaderless.iter().chain(lost_leader).collect();
        let problem = match leaderless.as_slice() {
            [] => return Ok(()),
            [only] => format!("{only} has no leader"),
            [first, others @ ..] => format!("{first} and {} more have no leader", others.len()),
        };
        if is_alone {
            bail!("{problem}, and the others wait for it");
        }
        bail!("{problem}; {}", self.describe())
    }

    /// Tells the operator what this worker reads.
    pub fn describe(&self) -> String {
        self.describe_reading().unwrap_or_else(|| "standing by, with no partition".into())
    }

    /// Lists the partitions that can be read, as in `reading traffic [0, 2]`. Returns `None` if there is none.
    pub fn describe_reading(&self) -> Option<String> {
        let readable: Vec<&ExternalLog> =
            self.queues.iter().filter(|queue| queue.has_leader).map(|queue| &queue.partition).collect();
        if readable.is_empty() {
            return None;
        }
        let mut topics = Vec::new();
        for partitions in readable.chunk_by(|a, b| a.topic == b.topic) {
            let numbers: Vec<i32> = partitions.iter().map(|partition| partition.number).collect();
            topics.push(format!("{} {numbers:?}", partitions[0].topic));
        }
        Some(format!("reading {}", topics.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::{partition, queue};

    fn topic(partition_count: i32, leaderless: &[i32]) -> Topic {
        let partitions = (0..partition_count).map(|number| partition("t", number)).collect();
        Topic { partitions, leaderless: leaderless.to_vec() }
    }

    /// Partition 0 is read, and ends at `end`. Partition 1 has no leader.
    fn with_one_leaderless(end: u64) -> Assignment {
        Assignment::new(Queues::new(vec![queue("t", 0, end)]), vec![partition("t", 1)], vec![2])
    }

    #[test]
    fn a_member_owns_only_what_the_group_has_granted() {
        let mut membership = Membership::Joining;
        membership.grant(vec![TopicPartition { topic: "t".into(), number: 1 }]);
        assert!(membership.owns(&partition("t", 1)));
        assert!(!membership.owns(&partition("t", 0)));
        assert!(!membership.owns(&partition("u", 1)));
        membership.revoke();
        assert!(!membership.owns(&partition("t", 1)));
    }

    #[test]
    fn a_worker_that_is_alone_keeps_every_partition() {
        let mut membership = Membership::Alone;
        membership.revoke();
        assert!(membership.owns(&partition("t", 7)));
    }

    #[test]
    fn the_description_lists_the_partitions_that_have_a_leader_by_topic() {
        let queues = Queues::new(vec![queue("u", 1, 0), queue("t", 2, 0), queue("t", 0, 0)]);
        let mut assignment = Assignment::new(queues, Vec::new(), vec![3, 2]);
        assert_eq!(assignment.describe(), "reading t [0, 2], u [1]");
        for queue in assignment.queues.iter_mut() {
            queue.has_leader = false;
        }
        assert_eq!(assignment.describe(), "standing by, with no partition");
    }

    #[test]
    fn partitions_with_no_leader_are_an_error() {
        let mut assignment = with_one_leaderless(0);
        let in_group = assignment.check_leaders(false).unwrap_err();
        assert_eq!(in_group.to_string(), "partition 1 of topic \"t\" has no leader; reading t [0]");

        assignment.queues.find("t", 0).unwrap().has_leader = false;
        let alone = assignment.check_leaders(true).unwrap_err();
        assert_eq!(
            alone.to_string(),
            "partition 1 of topic \"t\" and 1 more have no leader, and the others wait for it"
        );
    }

    #[test]
    fn a_new_partition_a_new_leader_and_a_new_cluster_are_changes() {
        let assignment = with_one_leaderless(0);
        assert!(!assignment.have_partitions_changed(&[topic(2, &[1])]));
        assert!(!assignment.have_partitions_changed(&[topic(2, &[0, 1])]));
        assert!(assignment.have_partitions_changed(&[topic(3, &[1])]));
        assert!(assignment.have_partitions_changed(&[topic(2, &[])]));

        let mut elsewhere = topic(2, &[1]);
        elsewhere.partitions[0].cluster = "other".into();
        assert!(assignment.have_partitions_changed(&[elsewhere]));
    }

    #[test]
    fn a_missing_record_leader_or_topic_leaves_something_to_read() {
        let ending_at = |end| Queues::new(vec![queue("t", 0, end)]);
        assert!(Assignment::new(ending_at(0), Vec::new(), vec![1]).has_read_everything());
        assert!(!Assignment::new(ending_at(1), Vec::new(), vec![1]).has_read_everything());
        assert!(!Assignment::new(ending_at(0), Vec::new(), vec![1, 0]).has_read_everything());
        assert!(!with_one_leaderless(0).has_read_everything());
    }
}
