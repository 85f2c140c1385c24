//! Where to go on with a partition: never after a record that the lake or a sink may lack.
//!
//! The lake says how far it is, and the group's offset how far the sinks are. Records that still
//! wait on this worker's disk need not be read again: it delivers them before any later ones.
//!
//! A partition's `_log` is made of its topic, number and generation, and not of its stream. So that one
//! topic gives two streams different ids, each stream numbers its generations from a start of its own.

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

#[derive(Clone, Copy, Debug)]
pub enum GroupOffset {
    /// A worker committed it for this stream.
    Ours(LogOffset),
    /// An operator or another program set it, or a worker that read the topic into another stream.
    Bare(u64),
}

/// What is the same for all of a topic's partitions.
#[derive(Clone, Copy)]
pub struct Setup {
    pub has_lake: bool,
    pub has_sinks: bool,
    pub start: Start,
    /// See [`base_generation`].
    pub base_generation: u64,
    /// For a partition of which nothing is known. It is at least the base.
    pub first_generation: u64,
}

/// How far each of those who remember a partition has it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Known {
    pub lake: Option<LogOffset>,
    pub group: Option<GroupOffset>,
    /// How far this worker's journal got.
    pub own: Option<LogOffset>,
    /// Rows up to `own` wait on its disk, or have shaped state that is kept there.
    pub own_counts: bool,
}

#[derive(Debug, PartialEq)]
pub struct Plan {
    /// The lake and the sinks have all before it.
    pub delivered: LogOffset,
    pub resume: LogOffset,
}

impl Known {
    pub fn is_nothing(&self) -> bool {
        self.lake.is_none() && self.group.is_none() && self.own.is_none()
    }

    /// The group's offset, if it also names the partition's generation.
    pub fn committed(&self, setup: Setup) -> Option<LogOffset> {
        let Some(GroupOffset::Ours(place)) = self.group else { return None };
        // A group that began on another lake must not make a lake of 0.1.0 take its records again.
        let lake_is_older = self.lake.is_some_and(|lake| lake.generation < setup.base_generation);
        let began_elsewhere = lake_is_older && place.generation == setup.base_generation;
        (!began_elsewhere).then_some(place)
    }

    /// The group's offset. One that names no generation is taken to be of the latest.
    fn group(&self, setup: Setup) -> Option<LogOffset> {
        let (GroupOffset::Ours(LogOffset { next, .. }) | GroupOffset::Bare(next)) = self.group?;
        let latest = self.lake.iter().chain(&self.own).map(|place| place.generation).max();
        self.committed(setup).or(Some(LogOffset::at(latest.unwrap_or(setup.first_generation), next)))
    }

    fn own(&self) -> Option<LogOffset> {
        self.own.filter(|_| self.own_counts)
    }

    /// The farthest that anyone has read, to be compared with what the topic holds now. An offset
    /// that someone set by hand is no evidence against the lake.
    pub fn farthest(&self, setup: Setup) -> Option<LogOffset> {
        let group = if self.lake.is_some() { self.committed(setup) } else { self.group(setup) };
        let places = [group, self.lake, self.own()].into_iter().flatten();
        let farthest = places.max_by_key(|place| (place.generation, place.next, place.last.is_some()));
        // Where the lake and the group are both new, the disk keeps the ids that the sinks know.
        farthest.or(self.own)
    }

    /// `first` is the first offset that Kafka still holds. A plan that lies before it has met a gap.
    pub fn plan(&self, setup: Setup, first: u64, is_remade: bool) -> Plan {
        let generation = match self.farthest(setup) {
            Some(place) if is_remade => place.generation.max(setup.base_generation) + 1,
            Some(place) => place.generation,
            None => setup.first_generation,
        };
        let is_current = |place: &LogOffset| place.generation == generation;
        let lake = self.lake.filter(is_current);
        let group = self.group(setup).filter(is_current);
        let own = self.own().filter(is_current);

        let earliest = LogOffset::at(generation, first);
        let for_lake = match (lake, group) {
            (Some(lake), _) => lake,
            (None, Some(group)) if !setup.has_lake || setup.start == Start::Latest || group.next < first => group,
            (None, _) => earliest,
        };
        let for_sinks = group.filter(|group| setup.has_sinks && group.next < for_lake.next);
        let delivered = for_sinks.unwrap_or(for_lake);
        // With no other word of the partition, `earliest` is a guess that would hide a gap.
        let is_guess = lake.is_none() && group.is_none();
        Plan { delivered, resume: own.filter(|own| is_guess || own.next >= delivered.next).unwrap_or(delivered) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: u64 = 1000;
    const WORKER: Setup = Setup {
        has_lake: true,
        has_sinks: false,
        start: Start::Earliest,
        base_generation: BASE,
        first_generation: BASE,
    };
    const WITH_SINKS: Setup = Setup { has_sinks: true, ..WORKER };

    fn known(lake: Option<u64>, group: Option<u64>) -> Known {
        let place = |next| LogOffset::at(3, next);
        Known { lake: lake.map(place), group: group.map(place).map(GroupOffset::Ours), ..Known::default() }
    }

    fn resume(known: Known, setup: Setup) -> u64 {
        known.plan(setup, 10, false).resume.next
    }

    #[test]
    fn the_lake_decides_unless_a_sink_is_behind_it() {
        assert_eq!(resume(known(Some(50), Some(20)), WORKER), 50);
        assert_eq!(resume(known(Some(50), Some(20)), WITH_SINKS), 20);
        assert_eq!(resume(known(Some(50), Some(90)), WITH_SINKS), 50);
        assert_eq!(resume(known(Some(50), None), WITH_SINKS), 50);
        assert_eq!(resume(known(None, Some(90)), Setup { has_lake: false, ..WITH_SINKS }), 90);
    }

    #[test]
    fn a_new_lake_is_filled_from_the_start_that_the_config_names() {
        assert_eq!(resume(known(None, Some(90)), WORKER), 10);
        assert_eq!(resume(known(None, Some(90)), Setup { start: Start::Latest, ..WORKER }), 90);
        assert_eq!(resume(known(None, None), Setup { start: Start::Latest, ..WORKER }), 10);
    }

    #[test]
    fn a_gap_shows_whoever_knows_of_it() {
        assert_eq!(resume(known(Some(4), None), WORKER), 4);
        assert_eq!(resume(known(None, Some(4)), WORKER), 4);
        assert_eq!(resume(Known { own: Some(LogOffset::at(0, 4)), own_counts: true, ..Known::default() }, WORKER), 4);
    }

    #[test]
    fn what_waits_on_disk_is_neither_read_again_nor_called_delivered() {
        let waiting = Known { own: Some(LogOffset::at(3, 70)), own_counts: true, ..known(Some(50), Some(50)) };
        assert_eq!(
            waiting.plan(WORKER, 10, false),
            Plan { delivered: LogOffset::at(3, 50), resume: LogOffset::at(3, 70) }
        );
        assert_eq!(resume(Known { own_counts: false, ..waiting }, WORKER), 50);
        assert_eq!(resume(Known { lake: Some(LogOffset::at(3, 80)), ..waiting }, WORKER), 80);
    }

    #[test]
    fn a_topic_that_was_made_again_is_a_new_log_from_its_start() {
        let latest = Setup { start: Start::Latest, ..WITH_SINKS };
        assert_eq!(known(Some(50), Some(50)).plan(latest, 0, true).resume, LogOffset::at(BASE + 1, 0));
    }

    #[test]
    fn an_offset_set_by_hand_is_not_held_against_the_topic() {
        let moved = Known { group: Some(GroupOffset::Bare(9999)), ..known(Some(50), None) };
        assert_eq!(moved.farthest(WORKER), Some(LogOffset::at(3, 50)));
    }

    #[test]
    fn a_stream_has_the_same_base_generation_in_every_release() {
        assert_eq!(base_generation("s"), 1_769_109_142_168_612);
        assert_ne!(base_generation("s"), base_generation("t"));
    }

    #[test]
    fn only_a_partition_whose_generation_nobody_knows_begins_at_the_base() {
        let generation = |known: Known| known.plan(WORKER, 10, false).resume.generation;
        assert_eq!(generation(Known::default()), BASE);
        assert_eq!(generation(Known { group: Some(GroupOffset::Bare(20)), ..Known::default() }), BASE);
        assert_eq!(generation(known(Some(50), None)), 3);
        assert_eq!(generation(known(None, Some(50))), 3);
        assert_eq!(generation(Known { own: Some(LogOffset::at(3, 50)), ..Known::default() }), 3);
    }

    #[test]
    fn an_older_lake_outweighs_a_group_that_began_elsewhere_but_not_one_that_saw_a_new_topic() {
        let with_group = |place| Known { group: Some(GroupOffset::Ours(place)), ..known(Some(50), None) };
        assert_eq!(with_group(LogOffset::at(BASE, 90)).plan(WORKER, 0, false).resume, LogOffset::at(3, 50));
        assert_eq!(with_group(LogOffset::at(BASE + 1, 0)).plan(WORKER, 0, false).resume, LogOffset::at(BASE + 1, 0));
    }
}
