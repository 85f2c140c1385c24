//! Decides whose fault a refusal is: the row's or the destination's.
//!
//! Each refused row has a serial number, and is in one of three sets until it is delivered or dropped.
//!
//! ```text
//!                       a later row is taken, and the streak was short
//! refused ─► streak ─────────────────────────────────────────────────► kept
//!             │  ▲ the destination takes some, and then refuses again   ▲
//!             ▼  │                                                      │
//!             due ──────────────────────────────────────────────────────┘
//!   the streak was long, and a row is taken       it is refused while others are taken
//! ```

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

/// A set of refused rows, by their serial numbers. A sink numbers its refused rows from 0, across all of its routes.
pub type Serials = RoaringTreemap;

/// When a destination refuses this many different rows in a row, the fault is taken to be its own.
const LONG_STREAK: u64 = 3;

/// The refused rows of one route, sorted by what is to become of them. This is part of the file `state`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RouteRefusals {
    /// The rows that are at fault themselves. They wait for the operator.
    #[serde(with = "in_base64")]
    kept: Serials,
    /// The rows that were refused since the destination last took a row.
    #[serde(with = "in_base64")]
    streak: Serials,
    /// The rows that are to be sent again, because the destination has recovered.
    #[serde(with = "in_base64")]
    due: Serials,
    /// The destination's reason for the latest refusal.
    pub last_reason: String,
}

/// One sending of all the rows that are due.
pub struct ResendRound {
    pub unsent: Serials,
    /// The rows that were refused since the destination last took a row of this round.
    streak: Serials,
    /// Whether the destination took a row of this round, or the probe just before it.
    has_delivered: bool,
}

impl RouteRefusals {
    /// Whether the destination seems to refuse every row.
    pub fn is_down(&self) -> bool {
        self.streak.len() >= LONG_STREAK
    }

    /// The rows that go again by themselves: those that are due, and a long streak.
    pub fn held_rows(&self) -> Serials {
        if self.is_down() { &self.due | &self.streak } else { self.due.clone() }
    }

    /// The rows that go again only if the operator asks. They include a streak while it is short.
    pub fn kept_rows(&self) -> Serials {
        if self.is_down() { self.kept.clone() } else { &self.kept | &self.streak }
    }

    pub fn all_rows(&self) -> Serials {
        &self.kept | &self.streak | &self.due
    }

    pub fn has_streak(&self) -> bool {
        !self.streak.is_empty()
    }

    /// The row of the streak with which to try a destination that is down. `None` if it is not down.
    ///
    /// Turn 0 gives the oldest row, and later turns go round the streak.
    pub fn probe(&self, turn: u64) -> Option<u64> {
        if self.is_down() { self.streak.select(turn % self.streak.len()) } else { None }
    }

    /// Notes that the destination has refused a new row.
    pub fn refuse(&mut self, serial: u64) {
        self.streak.insert(serial);
    }

    /// Notes that the destination has taken a row. A long streak was then its fault, and a short one the rows' own.
    pub fn end_streak(&mut self) {
        if self.is_down() {
            self.due |= std::mem::take(&mut self.streak);
        } else {
            self.kept |= std::mem::take(&mut self.streak);
        }
    }

    pub fn remove(&mut self, serials: &Serials) {
        self.kept -= serials;
        self.streak -= serials;
        self.due -= serials;
    }

    /// Leaves these rows to the operator.
    pub fn keep(&mut self, serials: &Serials) {
        self.remove(serials);
        self.kept |= serials;
    }

    /// `None` if nothing is due, or the destination is down. `has_delivered` says that a probe was just taken.
    pub fn begin_round(&self, has_delivered: bool) -> Option<ResendRound> {
        if self.due.is_empty() || self.is_down() {
            return None;
        }
        Some(ResendRound { unsent: self.due.clone(), streak: Serials::new(), has_delivered })
    }

    /// Notes whether the destination took a row of a round.
    pub fn note_resent(&mut self, round: &mut ResendRound, serial: u64, is_taken: bool) {
        if !is_taken {
            round.streak.insert(serial);
            return;
        }
        self.due.remove(serial);
        round.has_delivered = true;
        let streak = std::mem::take(&mut round.streak);
        // A long streak stays due, for another round.
        if !streak.is_empty() && streak.len() < LONG_STREAK {
            self.keep(&(streak & &self.due));
        }
    }

    /// Settles the rows that were refused at the end of a round.
    ///
    /// A round that delivers nothing leaves nothing due, so rounds come to an end.
    pub fn end_round(&mut self, round: ResendRound) {
        let refused = round.streak & &self.due;
        self.due -= &refused;
        if round.has_delivered {
            self.streak |= refused;
        } else {
            self.kept |= refused;
        }
    }
}

/// Stores a set in Roaring's portable format, in base64.
mod in_base64 {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    use super::Serials;

    pub fn serialize<S: Serializer>(serials: &Serials, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        serials.serialize_into(&mut bytes).map_err(ser::Error::custom)?;
        serializer.serialize_str(&STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Serials, D::Error> {
        let bytes = STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)?;
        Serials::deserialize_from(&bytes[..]).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_refusing(count: u64) -> RouteRefusals {
        let mut route = RouteRefusals::default();
        for serial in 0..count {
            route.refuse(serial);
        }
        route
    }

    /// Sends rounds until none is due. Returns how many rows were sent.
    fn run_rounds(route: &mut RouteRefusals, mut is_taken: impl FnMut(u64) -> bool) -> u64 {
        let mut sent = 0;
        while let Some(mut round) = route.begin_round(false) {
            for serial in round.unsent.clone() {
                route.note_resent(&mut round, serial, is_taken(serial));
                sent += 1;
            }
            route.end_round(round);
        }
        sent
    }

    fn numbers(serials: Serials) -> Vec<u64> {
        serials.into_iter().collect()
    }

    #[test]
    fn a_short_streak_is_the_rows_fault() {
        let mut route = after_refusing(2);
        assert!(!route.is_down());
        route.end_streak();
        assert_eq!(run_rounds(&mut route, |_| true), 0);
        assert_eq!(numbers(route.kept_rows()), [0, 1]);
    }

    #[test]
    fn a_long_streak_goes_again_and_leaves_only_its_bad_rows() {
        let mut route = after_refusing(10);
        assert!(route.is_down() && route.kept_rows().is_empty());
        route.end_streak();
        run_rounds(&mut route, |serial| ![1, 4, 5, 6].contains(&serial));
        assert_eq!(numbers(route.kept_rows()), [1, 4, 5, 6]);
        assert!(route.held_rows().is_empty());
    }

    #[test]
    fn only_a_destination_that_is_down_is_probed_and_with_each_row_in_turn() {
        assert_eq!(after_refusing(0).probe(0), None);
        assert_eq!(after_refusing(2).probe(0), None);
        let route = after_refusing(3);
        assert_eq!([0, 1, 2, 3].map(|turn| route.probe(turn)), [Some(0), Some(1), Some(2), Some(0)]);
    }

    #[test]
    fn bad_rows_in_a_row_get_one_more_try() {
        let mut route = after_refusing(5);
        route.end_streak();
        assert_eq!(run_rounds(&mut route, |_| false), 5);
        assert!(!route.is_down());
        assert_eq!(route.kept_rows().len(), 5);
    }

    #[test]
    fn a_destination_that_fails_again_in_a_round_is_down_again() {
        let mut route = after_refusing(10);
        route.end_streak();
        run_rounds(&mut route, |serial| serial < 4);
        assert!(route.is_down() && route.kept_rows().is_empty());
        assert_eq!(numbers(route.held_rows()), [4, 5, 6, 7, 8, 9]);
    }

    #[test]
    fn rows_that_meet_a_passing_fault_in_a_round_get_another() {
        let mut route = after_refusing(10);
        route.end_streak();
        let mut tries = 0..;
        run_rounds(&mut route, |_| !(2..7).contains(&tries.next().unwrap()));
        assert!(route.all_rows().is_empty());
    }
}
