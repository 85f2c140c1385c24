//! The rules for where a partition starts: never after a record that the lake or a sink may lack.
//!
//! Three parties remember how far a partition was read. The lake stores how far it has the partition. The group's
//! offset says how far the sinks have it. This worker's journal knows which records wait on its disk.
//! [`Progress::starting_point`] puts the three together. Nothing here does I/O.
//!
//! Offsets can be compared only within one *generation*, which goes up when a topic is recreated or truncated.
//! A partition's `_log` is made of its topic, number and generation, and not of its stream. So that one
//! topic gives two streams different ids, each stream numbers its generations from a base of its own.

use super::config::Start;
use crate::model::external_log::LogOffset;
use crate::support::digest;

/// The first generation of a stream's partitions, which every worker must find the same.
///
/// It lies above those of release 0.1.0, which began at 0 or at the time in seconds, and far enough
/// below 2^53 that readers of JSON keep all its digits.
pub fn base_generation(stream: &str) -> u64 {
    let hash = u128::from_le_bytes(digest::of_parts(&[stream.as_bytes()]));
    (1 << 32) + (hash % (1 << 51)) as u64
}

/// The settings that decide where a topic's partitions start.
#[derive(Clone, Copy)]
pub struct StartPolicy {
    pub has_lake: bool,
    pub has_sinks: bool,
    /// Whether this worker takes every partition itself, because windows or stateful steps need them all.
    pub is_alone: bool,
    pub start: Start,
    /// See [`base_generation`].
    pub base_generation: u64,
    /// The generation of a partition of which nothing is known. It is at least the base.
    pub first_generation: u64,
}

/// The consumer group's offset of a partition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GroupOffset {
    /// A worker committed the offset for this stream, together with its generation.
    Ours(LogOffset),
    /// The offset names no generation of this stream. An operator or another program set it, or a worker that read the
    /// topic into another stream.
    Foreign(u64),
}

/// What this worker's disk remembers of a partition.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskProgress {
    /// How far the journal got.
    pub journalled: Option<LogOffset>,
    /// How much of that the lake and every sink have received.
    pub delivered: Option<LogOffset>,
    /// How much of that no longer waits for the lake. It includes what was read while the lake was turned off.
    pub handed_to_lake: Option<LogOffset>,
}

/// How far a partition was read, according to each of the three who remember it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub lake: Option<LogOffset>,
    pub group: Option<GroupOffset>,
    /// How far this worker's journal got.
    pub journal: Option<LogOffset>,
    /// Whether reading may go on from `journal`, without reading the records before it again.
    pub can_resume_from_journal: bool,
}

/// Where a partition starts. Both offsets are in the same generation.
#[derive(Debug, PartialEq)]
pub struct StartingPoint {
    /// Neither the lake nor a sink is owed a record before this offset, so it can be committed as the group's.
    pub delivered: LogOffset,
    /// The first offset to fetch. It is `delivered`, unless this worker's journal already has the records up to here.
    pub resume: LogOffset,
}

impl Progress {
    pub fn new(lake: Option<LogOffset>, group: Option<GroupOffset>, disk: DiskProgress, policy: StartPolicy) -> Self {
        // If the lake was turned off or has been replaced, it lacks rows that no longer wait on this disk. Those rows
        // must be read again, however far the journal got. (`None` is less than any offset.)
        let lake_lacks_rows = policy.has_lake && lake.map(LogOffset::order) < disk.handed_to_lake.map(LogOffset::order);

        // Otherwise there are three reasons to go on from the journal.
        let rows_wait_on_disk = disk.journalled != disk.delivered;
        let only_disk_remembers = !policy.has_lake && group.is_none();
        let rows_have_shaped_state_on_disk = policy.is_alone;
        let has_reason = rows_wait_on_disk || only_disk_remembers || rows_have_shaped_state_on_disk;

        Self { lake, group, journal: disk.journalled, can_resume_from_journal: has_reason && !lake_lacks_rows }
    }

    /// Decides where the partition starts.
    ///
    /// `first_held` is the first offset that Kafka still holds. The result can lie before it, which shows a gap.
    pub fn starting_point(&self, policy: StartPolicy, first_held: u64, is_recreated: bool) -> StartingPoint {
        // An offset of an older generation names other records, so it is ignored.
        let generation = self.generation_to_read(policy, is_recreated);
        let is_current = |offset: &LogOffset| offset.generation == generation;
        let lake = self.lake.filter(is_current);
        let group = self.group_offset(policy).filter(is_current);
        let journal = self.resumable_journal().filter(is_current);

        // 1. Find the first record that the lake is owed.
        let lake_needs = match (lake, group) {
            (Some(lake), _) => lake,
            // With no lake, only the sinks are owed anything.
            (None, Some(group)) if !policy.has_lake => group,
            // The config says that a new lake does not want the older records.
            (None, Some(group)) if policy.start == Start::Latest => group,
            // Kafka has deleted records that the group had not reached. This offset makes the gap show.
            (None, Some(group)) if group.next < first_held => group,
            (None, _) => LogOffset::at(generation, first_held),
        };

        // 2. Go back if the sinks are behind the lake. While the group has no offset, they start with the lake.
        let delivered = match group {
            Some(group) if policy.has_sinks && group.next < lake_needs.next => group,
            _ => lake_needs,
        };

        // 3. Go forward only over records that this worker has journalled. It delivers them before any later ones.
        let only_journal_remembers = lake.is_none() && group.is_none();
        let resume = match journal {
            Some(journal) if journal.next >= delivered.next => journal,
            // `delivered` is merely the first offset that Kafka holds. Starting there would hide a gap.
            Some(journal) if only_journal_remembers => journal,
            _ => delivered,
        };
        StartingPoint { delivered, resume }
    }

    fn generation_to_read(&self, policy: StartPolicy, is_recreated: bool) -> u64 {
        match self.farthest(policy) {
            Some(farthest) if is_recreated => farthest.generation.max(policy.base_generation) + 1,
            Some(farthest) => farthest.generation,
            None => policy.first_generation,
        }
    }

    /// The farthest that anyone has read, to be compared with what the topic holds now.
    pub fn farthest(&self, policy: StartPolicy) -> Option<LogOffset> {
        // An offset that someone set by hand is no evidence against the lake.
        let group = if self.lake.is_some() { self.committed_by_worker(policy) } else { self.group_offset(policy) };
        let offsets = [group, self.lake, self.resumable_journal()].into_iter().flatten();
        // Among equal offsets, one with a fingerprint of its last record is the better evidence.
        let farthest = offsets.max_by_key(|offset| (offset.generation, offset.next, offset.last.is_some()));
        // Where the lake and the group are both new, the journal keeps the ids that the sinks know.
        farthest.or(self.journal)
    }

    /// The offset up to which the lake or this worker has had this generation. A new log has no such offset.
    pub fn read_before(&self, generation: u64) -> Option<u64> {
        let offsets = [self.lake, self.journal].into_iter().flatten();
        offsets.filter(|offset| offset.generation == generation).map(|offset| offset.next).max()
    }

    /// Whether nobody remembers the partition.
    pub fn is_unknown(&self) -> bool {
        self.lake.is_none() && self.group.is_none() && self.journal.is_none()
    }

    /// The group's offset, if a worker committed it and its generation can be believed.
    pub fn committed_by_worker(&self, policy: StartPolicy) -> Option<LogOffset> {
        let Some(GroupOffset::Ours(offset)) = self.group else { return None };
        // A group that began on another lake must not make a lake of release 0.1.0 take its records again.
        let lake_is_older = self.lake.is_some_and(|lake| lake.generation < policy.base_generation);
        if lake_is_older && offset.generation == policy.base_generation {
            return None;
        }
        Some(offset)
    }

    /// The group's offset, whoever set it. One whose generation is not known is taken to be in the latest.
    fn group_offset(&self, policy: StartPolicy) -> Option<LogOffset> {
        if let Some(committed) = self.committed_by_worker(policy) {
            return Some(committed);
        }
        let next = match self.group? {
            GroupOffset::Ours(offset) => offset.next,
            GroupOffset::Foreign(next) => next,
        };
        let latest_generation = [self.lake, self.journal].into_iter().flatten().map(|offset| offset.generation).max();
        Some(LogOffset::at(latest_generation.unwrap_or(policy.first_generation), next))
    }

    fn resumable_journal(&self) -> Option<LogOffset> {
        if self.can_resume_from_journal { self.journal } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: u64 = 1000;
    const WORKER: StartPolicy = StartPolicy {
        has_lake: true,
        has_sinks: false,
        is_alone: false,
        start: Start::Earliest,
        base_generation: BASE,
        first_generation: BASE,
    };
    const WITH_SINKS: StartPolicy = StartPolicy { has_sinks: true, ..WORKER };

    fn at(next: u64) -> LogOffset {
        LogOffset::at(3, next)
    }

    fn progress(lake: Option<u64>, group: Option<u64>) -> Progress {
        Progress { lake: lake.map(at), group: group.map(at).map(GroupOffset::Ours), ..Progress::default() }
    }

    /// Where a partition starts of which Kafka holds the offsets from 10.
    fn resume(progress: Progress, policy: StartPolicy) -> u64 {
        progress.starting_point(policy, 10, false).resume.next
    }

    /// A disk whose journal got to 70, and that has delivered up to `delivered`.
    fn disk(delivered: u64) -> DiskProgress {
        DiskProgress { journalled: Some(at(70)), delivered: Some(at(delivered)), handed_to_lake: Some(at(delivered)) }
    }

    #[test]
    fn the_lake_decides_unless_a_sink_is_behind_it() {
        assert_eq!(resume(progress(Some(50), Some(20)), WORKER), 50);
        assert_eq!(resume(progress(Some(50), Some(20)), WITH_SINKS), 20);
        assert_eq!(resume(progress(Some(50), Some(90)), WITH_SINKS), 50);
        assert_eq!(resume(progress(Some(50), None), WITH_SINKS), 50);
        assert_eq!(resume(progress(None, Some(90)), StartPolicy { has_lake: false, ..WITH_SINKS }), 90);
    }

    #[test]
    fn a_new_lake_is_filled_from_the_start_that_the_config_names() {
        assert_eq!(resume(progress(None, Some(90)), WORKER), 10);
        assert_eq!(resume(progress(None, Some(90)), StartPolicy { start: Start::Latest, ..WORKER }), 90);
        assert_eq!(resume(progress(None, None), StartPolicy { start: Start::Latest, ..WORKER }), 10);
    }

    #[test]
    fn a_gap_shows_whoever_knows_of_it() {
        assert_eq!(resume(progress(Some(4), None), WORKER), 4);
        assert_eq!(resume(progress(None, Some(4)), WORKER), 4);
        let on_disk =
            Progress { journal: Some(LogOffset::at(0, 4)), can_resume_from_journal: true, ..Progress::default() };
        assert_eq!(resume(on_disk, WORKER), 4);
    }

    #[test]
    fn what_waits_on_disk_is_neither_read_again_nor_called_delivered() {
        let waiting = Progress { journal: Some(at(70)), can_resume_from_journal: true, ..progress(Some(50), Some(50)) };
        assert_eq!(waiting.starting_point(WORKER, 10, false), StartingPoint { delivered: at(50), resume: at(70) });
        assert_eq!(resume(Progress { can_resume_from_journal: false, ..waiting }, WORKER), 50);
        assert_eq!(resume(Progress { lake: Some(at(80)), ..waiting }, WORKER), 80);
    }

    #[test]
    fn the_journal_counts_while_rows_wait_or_nobody_else_can_stand_in_for_it() {
        let counts = |lake, group, disk, policy| Progress::new(lake, group, disk, policy).can_resume_from_journal;
        let no_lake = StartPolicy { has_lake: false, ..WITH_SINKS };
        assert!(counts(Some(at(50)), None, disk(50), WORKER));
        assert!(!counts(Some(at(70)), None, disk(70), WORKER));
        assert!(counts(Some(at(70)), None, disk(70), StartPolicy { is_alone: true, ..WORKER }));
        assert!(counts(None, None, disk(70), no_lake));
        assert!(!counts(None, Some(GroupOffset::Foreign(20)), disk(70), no_lake));
    }

    #[test]
    fn rows_that_left_the_disk_and_are_not_in_the_lake_are_read_again() {
        for policy in [WORKER, StartPolicy { is_alone: true, ..WORKER }] {
            assert_eq!(resume(Progress::new(Some(at(30)), None, disk(50), policy), policy), 30);
            assert_eq!(resume(Progress::new(None, None, disk(50), policy), policy), 10);
        }
    }

    #[test]
    fn no_partition_starts_after_a_record_that_is_neither_delivered_nor_journalled() {
        let offsets = [0, 10, 20, 30];
        for lake in offsets {
            for group in offsets {
                let delivered = lake.min(group);
                let without_journal = progress(Some(lake), Some(group));
                assert_eq!(resume(without_journal, WITH_SINKS), delivered);
                for journal in offsets {
                    let with_journal =
                        Progress { journal: Some(at(journal)), can_resume_from_journal: true, ..without_journal };
                    let expected = StartingPoint { delivered: at(delivered), resume: at(delivered.max(journal)) };
                    assert_eq!(with_journal.starting_point(WITH_SINKS, 10, false), expected);
                }
            }
        }
    }

    #[test]
    fn a_topic_that_was_recreated_is_a_new_log_from_its_start() {
        let latest = StartPolicy { start: Start::Latest, ..WITH_SINKS };
        assert_eq!(progress(Some(50), Some(50)).starting_point(latest, 0, true).resume, LogOffset::at(BASE + 1, 0));
    }

    #[test]
    fn an_offset_set_by_hand_is_not_held_against_the_topic() {
        let moved = Progress { group: Some(GroupOffset::Foreign(9999)), ..progress(Some(50), None) };
        assert_eq!(moved.farthest(WORKER), Some(at(50)));
    }

    #[test]
    fn a_stream_has_the_same_base_generation_in_every_release() {
        assert_eq!(base_generation("s"), 1_769_109_142_168_612);
        assert_ne!(base_generation("s"), base_generation("t"));
    }

    #[test]
    fn only_a_partition_whose_generation_nobody_knows_begins_at_the_base() {
        let generation = |progress: Progress| progress.starting_point(WORKER, 10, false).resume.generation;
        assert_eq!(generation(Progress::default()), BASE);
        assert_eq!(generation(Progress { group: Some(GroupOffset::Foreign(20)), ..Progress::default() }), BASE);
        assert_eq!(generation(progress(Some(50), None)), 3);
        assert_eq!(generation(progress(None, Some(50))), 3);
        assert_eq!(generation(Progress { journal: Some(at(50)), ..Progress::default() }), 3);
    }

    #[test]
    fn an_older_lake_outweighs_a_group_that_began_elsewhere_but_not_one_that_saw_a_new_topic() {
        let resume_with_group = |offset| {
            let progress = Progress { group: Some(GroupOffset::Ours(offset)), ..progress(Some(50), None) };
            progress.starting_point(WORKER, 0, false).resume
        };
        assert_eq!(resume_with_group(LogOffset::at(BASE, 90)), at(50));
        assert_eq!(resume_with_group(LogOffset::at(BASE + 1, 0)), LogOffset::at(BASE + 1, 0));
    }
}
