//! Starts reading this worker's partitions. No partition starts after a record that is not yet delivered.
//!
//! There are four steps, which follow each other down this file:
//!
//! 1. [`Planner::read_progress`] asks this worker's disk, the group and the lake how far each partition was read.
//! 2. [`Planner::compare_with_topic`] asks Kafka which offsets it holds, and whether they are still the same records.
//! 3. [`AssignmentPlan::add_partition`] picks each partition's first offset, with [`Progress::starting_point`]. That is
//!    the first record that the lake or a sink is owed and that does not already wait on this worker's disk. A start
//!    moves past that record only if Kafka has deleted it, and the gap is then journalled and reported.
//! 4. [`AssignmentPlan::carry_out`] commits the group's offsets, writes the journal, and only then starts fetching.
//!
//! If a step fails, there is no assignment, so no record is journalled. The next attempt begins again at step 1.
//!
//! Offsets belong to a *generation* of their partition, which [`super::resume`] explains.
//!
//! With `start = "latest"`, nobody is owed the records that a topic held before it was first read.

use std::ops::Range;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tracing::info;

use super::assignment::{Assignment, Membership, WAITING_FOR_PARTITIONS};
use super::client::Client;
use super::commit::{self, OffsetCommit};
use super::config::{KafkaSourceConfig, Start};
use super::probe::{Comparison, Probe, Topic};
use super::queue::{PartitionQueue, Queues, progress_key};
use super::resume::{DiskProgress, GroupOffset, Progress, StartPolicy, StartingPoint, base_generation};
use super::review::Findings;
use super::status::{Loss, SourceStatus};
use super::writer::JournalWriter;
use crate::journal::Entry;
use crate::model::MICROS_PER_SECOND;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::sources::Intake;

/// Draws up an [`AssignmentPlan`]. Planning changes nothing, except in [`Self::commit_latest`].
pub struct Planner<'a> {
    pub config: &'a KafkaSourceConfig,
    pub intake: &'a Intake,
    pub client: &'a Client,
    pub probe: &'a Probe,
    pub membership: &'a Membership,
    pub findings: &'a Findings,
}

/// All that steps 1 and 2 found out about one of this worker's partitions.
struct PartitionFacts {
    partition: ExternalLog,
    progress: Progress,
    /// The offsets that Kafka holds.
    held: Range<u64>,
    /// Whether the topic was recreated or truncated since the partition was last read.
    is_recreated: bool,
}

impl Planner<'_> {
    /// Plans each partition that is this worker's and has a leader.
    pub fn plan(&self, journal: &JournalWriter) -> Result<AssignmentPlan> {
        let mut plan = AssignmentPlan::new(journal.new_entry());
        for (topic_name, stream) in &self.config.routes {
            self.plan_topic(topic_name, stream, &mut plan)?;
        }
        Ok(plan)
    }

    fn plan_topic(&self, topic_name: &str, stream: &str, plan: &mut AssignmentPlan) -> Result<()> {
        let topic = self.probe.topic(topic_name, stream)?;
        plan.partition_counts.push(topic.partitions.len());

        let mut readable = Vec::new();
        for partition in topic.partitions.iter().filter(|partition| self.membership.owns(partition)) {
            if topic.has_leader_for(partition) {
                readable.push(partition);
            } else {
                // Windows and state take all partitions in order of time, so none may run ahead.
                ensure!(!self.membership.is_alone(), "{partition} has no leader, and the others wait for it");
                plan.leaderless.push(partition.clone());
            }
        }
        if readable.is_empty() {
            return Ok(());
        }

        let policy = self.start_policy(stream);
        let mut progress = self.read_progress(stream, &topic.partitions, policy)?;
        if policy.start == Start::Latest && progress.iter().all(Progress::is_unknown) {
            self.commit_latest(topic_name, &topic, policy, &mut progress)?;
        }
        for facts in self.compare_with_topic(&readable, &progress, policy)? {
            plan.add_partition(facts, policy, self.intake.clock.instant());
        }
        Ok(())
    }

    fn start_policy(&self, stream: &str) -> StartPolicy {
        let has_lake = self.intake.downstream.has_lake();
        let base_generation = base_generation(stream);
        let first_generation = if has_lake {
            base_generation
        } else {
            // Only a lake remembers a topic that was deleted. Without one, the clock keeps ids from repeating.
            let now_seconds = self.intake.clock.now_micros() / MICROS_PER_SECOND;
            base_generation + now_seconds as u64
        };
        StartPolicy {
            has_lake,
            has_sinks: self.intake.downstream.has_sinks(),
            is_alone: self.membership.is_alone(),
            start: self.config.start,
            base_generation,
            first_generation,
        }
    }

    /// Step 1: reads how far all of a topic's partitions were read. The result is indexed by partition number.
    fn read_progress(&self, stream: &str, partitions: &[ExternalLog], policy: StartPolicy) -> Result<Vec<Progress>> {
        // The disk is read before the lake, so rows that are delivered in between still count as waiting on disk.
        let disk: Vec<DiskProgress> = partitions.iter().map(|partition| self.read_disk(partition)).collect();
        let group = commit::read_group_offsets(self.client, partitions)?;
        let lake = self.read_lake(stream, partitions, &disk)?;

        let mut progress = Vec::new();
        for number in 0..partitions.len() {
            progress.push(Progress::new(lake[number], group[number], disk[number], policy));
        }
        Ok(progress)
    }

    fn read_disk(&self, partition: &ExternalLog) -> DiskProgress {
        DiskProgress {
            journalled: self.intake.journal.stored_value(progress_key(partition)),
            delivered: self.intake.downstream.delivered(partition),
            handed_to_lake: self.intake.downstream.handed_to_lake(partition),
        }
    }

    /// Reads how far the lake has each partition. A worker in a group cannot start without the lake's answer.
    fn read_lake(
        &self,
        stream: &str,
        partitions: &[ExternalLog],
        disk: &[DiskProgress],
    ) -> Result<Vec<Option<LogOffset>>> {
        let in_lake = self.intake.downstream.in_lake(stream, partitions);
        // A worker that has read every partition alone was the only one to write them, so its disk knows as much.
        let is_only_writer = self.membership.is_alone() && disk.iter().all(|disk| disk.journalled.is_some());
        if in_lake.is_err() && is_only_writer {
            return Ok(disk.iter().map(|disk| disk.handed_to_lake).collect());
        }
        in_lake.context("the lake must say where to go on")
    }

    /// For `start = "latest"`, commits where a topic that nobody has read ends now, and notes that in `progress`.
    ///
    /// It commits for other workers' partitions too. A partition that has no offset later is then known to be new,
    /// and is read whole.
    fn commit_latest(
        &self,
        topic_name: &str,
        topic: &Topic,
        policy: StartPolicy,
        progress: &mut [Progress],
    ) -> Result<()> {
        let partitions: Vec<&ExternalLog> =
            topic.partitions.iter().filter(|partition| topic.has_leader_for(partition)).collect();
        let held_ranges = self.probe.held_offsets(&partitions)?;
        // If the topic was created while this worker waited for it, none of its records is old.
        let is_new_topic = self.findings.was_missing(topic_name);

        let mut commits = Vec::new();
        for (partition, held) in partitions.into_iter().zip(held_ranges) {
            let next = if is_new_topic { held.start } else { held.end };
            let offset = LogOffset::at(policy.first_generation, next);
            progress[partition.number as usize].group = Some(GroupOffset::Ours(offset));
            commits.push(OffsetCommit { partition: partition.clone(), offset });
        }
        commit::commit_offsets(self.client, &commits)
    }

    /// Step 2: compares what was read of some partitions with what Kafka holds of them now.
    fn compare_with_topic(
        &self,
        partitions: &[&ExternalLog],
        progress_by_number: &[Progress],
        policy: StartPolicy,
    ) -> Result<Vec<PartitionFacts>> {
        let held_ranges = self.probe.held_offsets(partitions)?;
        let mut comparisons = Vec::new();
        for (partition, held) in partitions.iter().zip(held_ranges) {
            let read = progress_by_number[partition.number as usize].farthest(policy).unwrap_or_default();
            comparisons.push(Comparison { partition, read, held });
        }
        let are_recreated = self.probe.are_recreated(&comparisons)?;

        let mut facts = Vec::new();
        for (Comparison { partition, read, held }, looks_recreated) in comparisons.into_iter().zip(are_recreated) {
            facts.push(PartitionFacts {
                partition: partition.clone(),
                progress: progress_by_number[partition.number as usize],
                held,
                is_recreated: looks_recreated || self.findings.has_ended(partition, read.generation),
            });
        }
        Ok(facts)
    }
}

/// What must be done to start reading. The plan is drawn up whole before any of it is done.
pub struct AssignmentPlan {
    /// A queue for each partition that will be fetched, set to the partition's first offset.
    queues: Vec<PartitionQueue>,
    /// This worker's partitions that cannot be fetched, because they have no leader.
    leaderless: Vec<ExternalLog>,
    /// How many partitions each routed topic has.
    partition_counts: Vec<usize>,
    /// The offsets to commit as the group's.
    commits: Vec<OffsetCommit>,
    /// The journal entry that records each gap, and the start of each new log.
    entry: Entry,
    /// The losses to report to the operator.
    losses: Vec<Loss>,
}

impl AssignmentPlan {
    fn new(entry: Entry) -> Self {
        Self {
            queues: Vec::new(),
            leaderless: Vec::new(),
            partition_counts: Vec::new(),
            commits: Vec::new(),
            entry,
            losses: Vec::new(),
        }
    }

    /// Step 3: picks the partition's first offset.
    fn add_partition(&mut self, facts: PartitionFacts, policy: StartPolicy, now: Instant) {
        let PartitionFacts { partition, progress, held, is_recreated } = facts;
        let StartingPoint { delivered, resume } = progress.starting_point(policy, held.start, is_recreated);

        // The group gets `delivered` and never `resume`, since no other worker has the rows that wait on this disk.
        let committed = progress.committed_by_worker(policy);
        let is_committed = committed.is_some_and(|committed| committed.order() == delivered.order());
        if !is_committed {
            self.commits.push(OffsetCommit { partition: partition.clone(), offset: delivered });
        }
        if is_recreated {
            self.losses.push(Loss::TopicRecreated(format!(
                "{partition} no longer holds the records that were read from it, so its topic was made again or \
                 cut back; it is read from its start, as a new log"
            )));
        }

        let read_before = progress.read_before(resume.generation);
        let mut queue = PartitionQueue::new(partition, resume, delivered, held.end, now);
        queue.windowed_below = read_before.unwrap_or(0);

        if resume.next < held.start {
            // Kafka has deleted records that were never delivered. Only here does a start move past `resume`.
            let first_held = LogOffset::at(resume.generation, held.start);
            let gap = queue.advance_to(first_held, &mut self.entry);
            self.losses.push(Loss::Gap(gap.gap_message()));
            self.entry.push_gap(gap);
        } else if read_before.is_none() {
            // An empty range tells the lake where a new log starts, even if no record follows.
            let empty_range = queue.advance_to(resume, &mut self.entry);
            self.entry.push_range(empty_range, 0, Vec::new());
        }
        self.queues.push(queue);
    }

    /// Step 4: stores where each partition starts, and then starts fetching.
    pub fn carry_out(
        self,
        client: &Client,
        journal: &JournalWriter,
        status: &mut SourceStatus,
        findings: &mut Findings,
    ) -> Result<Assignment> {
        // The group's offsets go first, because only they tell another worker how far the sinks have the rows. If they
        // were missing, that worker would start where the lake is, which may be ahead of the sinks.
        commit::commit_offsets(client, &self.commits)?;
        journal.append(self.entry)?;
        for loss in self.losses {
            status.report_loss(loss);
        }
        findings.forget_ended_generations();

        let mut queues = Queues::new(self.queues);
        queues.start_fetching(client)?;
        let assignment = Assignment::new(queues, self.leaderless, self.partition_counts);
        let reading = assignment.describe_reading();
        info!("{}: {}", status.name(), reading.as_deref().unwrap_or(WAITING_FOR_PARTITIONS));
        Ok(assignment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::kafka::testing::{new_entry, now, partition};

    const GENERATION: u64 = 1000;
    const POLICY: StartPolicy = StartPolicy {
        has_lake: true,
        has_sinks: true,
        is_alone: false,
        start: Start::Earliest,
        base_generation: GENERATION,
        first_generation: GENERATION,
    };

    fn at(next: u64) -> LogOffset {
        LogOffset::at(GENERATION, next)
    }

    fn progress(lake: u64, group: u64) -> Progress {
        Progress { lake: Some(at(lake)), group: Some(GroupOffset::Ours(at(group))), ..Progress::default() }
    }

    /// Plans one partition, of which Kafka holds the offsets from 10 up to 100.
    fn plan(progress: Progress, is_recreated: bool) -> AssignmentPlan {
        let facts = PartitionFacts { partition: partition("t", 0), progress, held: 10..100, is_recreated };
        let mut plan = AssignmentPlan::new(new_entry());
        plan.add_partition(facts, POLICY, now());
        plan
    }

    fn commits(plan: &AssignmentPlan) -> Vec<LogOffset> {
        plan.commits.iter().map(|commit| commit.offset).collect()
    }

    #[test]
    fn records_that_a_sink_lacks_are_read_again_but_not_windowed_again() {
        let plan = plan(progress(50, 20), false);
        assert_eq!(plan.queues[0].next_to_fetch(), 20);
        assert_eq!(plan.queues[0].windowed_below, 50);
        assert!(plan.commits.is_empty());
        assert!(plan.entry.is_empty());
        assert!(plan.losses.is_empty());
    }

    #[test]
    fn the_group_is_told_what_is_delivered_and_not_what_waits_on_disk() {
        let waiting = Progress { journal: Some(at(70)), can_resume_from_journal: true, ..progress(50, 90) };
        let plan = plan(waiting, false);
        assert_eq!(plan.queues[0].next_to_fetch(), 70);
        assert_eq!(commits(&plan), [at(50)]);
    }

    #[test]
    fn the_start_of_a_new_log_is_committed_and_journalled() {
        let plan = plan(Progress::default(), false);
        assert_eq!(plan.queues[0].next_to_fetch(), 10);
        assert_eq!(commits(&plan), [at(10)]);
        assert!(!plan.entry.is_empty());
        assert!(plan.losses.is_empty());
    }

    #[test]
    fn deleted_offsets_are_skipped_only_with_a_gap_in_the_journal() {
        let plan = plan(progress(4, 4), false);
        assert_eq!(plan.queues[0].next_to_fetch(), 10);
        assert_eq!(plan.queues[0].committed, at(4));
        assert!(!plan.entry.is_empty());
        let message = "gap: Kafka deleted offsets 4 to 9 of partition 0 of topic \"t\" before they were delivered";
        assert_eq!(plan.losses, [Loss::Gap(message.into())]);
    }

    #[test]
    fn a_recreated_topic_is_read_from_its_start_in_the_next_generation() {
        let plan = plan(progress(50, 50), true);
        let start = LogOffset::at(GENERATION + 1, 10);
        assert_eq!(plan.queues[0].journalled, start);
        assert_eq!(plan.queues[0].windowed_below, 0);
        assert_eq!(commits(&plan), [start]);
        assert!(matches!(plan.losses[..], [Loss::TopicRecreated(_)]));
    }
}
