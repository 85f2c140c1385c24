//! Where to go on with a partition: never after a record that the lake or a sink may lack.
//!
//! The lake says how far it is, and the group's offset how far the sinks are. Records that still
//! wait on this worker's disk need not be read again: it delivers them before any later ones.

use super::config::Start;
use crate::model::partition::Place;

#[derive(Clone, Copy, Debug)]
pub enum GroupOffset {
    Ours(Place),
    /// Another program set it, or the broker does not keep an offset's metadata.
    Bare(u64),
}

/// What is the same for all of a source's partitions.
#[derive(Clone, Copy)]
pub struct Setup {
    pub has_lake: bool,
    pub has_sinks: bool,
    pub start: Start,
    /// For a partition of which nothing is known.
    pub first_generation: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Known {
    pub lake: Option<Place>,
    pub group: Option<GroupOffset>,
    /// How far this worker's journal got.
    pub own: Option<Place>,
    /// Rows up to `own` wait on its disk, or have shaped state that is kept there.
    pub own_counts: bool,
}

#[derive(Debug, PartialEq)]
pub struct Plan {
    /// The lake and the sinks have all before it.
    pub delivered: Place,
    pub resume: Place,
}

impl Known {
    pub fn is_nothing(&self) -> bool {
        self.lake.is_none() && self.group.is_none() && self.own.is_none()
    }

    pub fn group(&self) -> Option<Place> {
        self.group.map(|offset| match offset {
            GroupOffset::Ours(place) => place,
            GroupOffset::Bare(next) => {
                Place::at(self.lake.iter().chain(&self.own).map(|it| it.generation).max().unwrap_or(0), next)
            }
        })
    }

    fn own(&self) -> Option<Place> {
        self.own.filter(|_| self.own_counts)
    }

    /// The farthest that anyone has read, to be compared with what the topic holds now. An offset
    /// that someone set by hand is no evidence against the lake.
    pub fn farthest(&self) -> Option<Place> {
        let group = self.group().filter(|_| self.lake.is_none() || matches!(self.group, Some(GroupOffset::Ours(_))));
        let places = [group, self.lake, self.own()].into_iter().flatten();
        places.max_by_key(|place| (place.generation, place.next, place.last.is_some()))
    }

    /// `first` is the first offset that Kafka still holds. A plan that lies before it has met a gap.
    pub fn plan(&self, setup: Setup, first: u64, is_remade: bool) -> Plan {
        let generation = self.farthest().map_or(setup.first_generation, |it| it.generation + u64::from(is_remade));
        let [lake, group, own] =
            [self.lake, self.group(), self.own()].map(|place| place.filter(|it| it.generation == generation));
        let earliest = Place::at(generation, first);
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

    const WORKER: Setup = Setup { has_lake: true, has_sinks: false, start: Start::Earliest, first_generation: 0 };
    const WITH_SINKS: Setup = Setup { has_sinks: true, ..WORKER };

    fn known(lake: Option<u64>, group: Option<u64>) -> Known {
        let place = |next| Place::at(3, next);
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
        assert_eq!(resume(Known { own: Some(Place::at(0, 4)), own_counts: true, ..Known::default() }, WORKER), 4);
    }

    #[test]
    fn what_waits_on_disk_is_neither_read_again_nor_called_delivered() {
        let waiting = Known { own: Some(Place::at(3, 70)), own_counts: true, ..known(Some(50), Some(50)) };
        assert_eq!(waiting.plan(WORKER, 10, false), Plan { delivered: Place::at(3, 50), resume: Place::at(3, 70) });
        assert_eq!(resume(Known { own_counts: false, ..waiting }, WORKER), 50);
        assert_eq!(resume(Known { lake: Some(Place::at(3, 80)), ..waiting }, WORKER), 80);
    }

    #[test]
    fn a_topic_that_was_made_again_is_a_new_log_from_its_start() {
        let latest = Setup { start: Start::Latest, ..WITH_SINKS };
        assert_eq!(known(Some(50), Some(50)).plan(latest, 0, true).resume, Place::at(4, 0));
    }

    #[test]
    fn an_offset_set_by_hand_is_not_held_against_the_topic() {
        let moved = Known { group: Some(GroupOffset::Bare(9999)), ..known(Some(50), None) };
        assert_eq!(moved.farthest(), Some(Place::at(3, 50)));
    }
}
