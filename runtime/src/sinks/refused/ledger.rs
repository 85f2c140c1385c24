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

pub type Serials = RoaringTreemap;

/// When a destination refuses so many different rows in a row, the fault is taken to be its own.
const LONG_STREAK: u64 = 3;

/// The refused rows of one route. It is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The fault is the rows' own. They wait for the operator.
    #[serde(with = "in_base64")]
    kept: Serials,
    /// Refused since the destination last took a row.
    #[serde(with = "in_base64")]
    streak: Serials,
    /// To be sent again, because the destination has recovered.
    #[serde(with = "in_base64")]
    due: Serials,
    pub last_reason: String,
}

/// One sending of all the rows that are due.
pub struct Round {
    pub unsent: Serials,
    /// Refused since the destination last took a row of this round.
    streak: Serials,
    has_delivered: bool,
}

impl Ledger {
    pub fn is_down(&self) -> bool {
        self.streak.len() >= LONG_STREAK
    }

    /// The rows that go again by themselves.
    pub fn held(&self) -> Serials {
        if self.is_down() { &self.due | &self.streak } else { self.due.clone() }
    }

    /// The rows that go again only if the operator asks.
    pub fn listed(&self) -> Serials {
        if self.is_down() { self.kept.clone() } else { &self.kept | &self.streak }
    }

    pub fn all(&self) -> Serials {
        &self.kept | &self.streak | &self.due
    }

    pub fn has_streak(&self) -> bool {
        !self.streak.is_empty()
    }

    /// The row of the streak to try the destination with. Turn 0 gives the oldest.
    pub fn probe(&self, turn: u64) -> Option<u64> {
        self.streak.select(turn.checked_rem(self.streak.len())?)
    }

    pub fn refuse(&mut self, serial: u64) {
        self.streak.insert(serial);
    }

    /// The destination has taken a row, which ends the streak.
    pub fn end_streak(&mut self) {
        let successor = if self.is_down() { &mut self.due } else { &mut self.kept };
        *successor |= std::mem::take(&mut self.streak);
    }

    pub fn remove(&mut self, serials: &Serials) {
        for set in [&mut self.kept, &mut self.streak, &mut self.due] {
            *set -= serials;
        }
    }

    /// Leaves these rows to the operator.
    pub fn keep(&mut self, serials: &Serials) {
        self.remove(serials);
        self.kept |= serials;
    }

    /// `None` if nothing is due, or the destination is down. `has_delivered` says that a probe was just taken.
    pub fn begin_round(&self, has_delivered: bool) -> Option<Round> {
        let can_begin = !self.due.is_empty() && !self.is_down();
        can_begin.then(|| Round { unsent: self.due.clone(), streak: Serials::new(), has_delivered })
    }

    /// Takes note of the fate of a row that was sent again.
    pub fn resent(&mut self, round: &mut Round, serial: u64, is_taken: bool) {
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

    /// A round that delivers nothing leaves nothing due, so rounds come to an end.
    pub fn end_round(&mut self, round: Round) {
        let refused = round.streak & &self.due;
        self.due -= &refused;
        if round.has_delivered {
            self.streak |= refused;
        } else {
            self.kept |= refused;
        }
    }
}

/// A set as Roaring's portable format, in base64.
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

    fn after_refusing(count: u64) -> Ledger {
        let mut ledger = Ledger::default();
        for serial in 0..count {
            ledger.refuse(serial);
        }
        ledger
    }

    /// Sends rounds until none is due. Returns how many rows were sent.
    fn run_rounds(ledger: &mut Ledger, mut is_taken: impl FnMut(u64) -> bool) -> u64 {
        let mut sent = 0;
        while let Some(mut round) = ledger.begin_round(false) {
            for serial in round.unsent.clone() {
                ledger.resent(&mut round, serial, is_taken(serial));
                sent += 1;
            }
            ledger.end_round(round);
        }
        sent
    }

    fn numbers(serials: Serials) -> Vec<u64> {
        serials.into_iter().collect()
    }

    #[test]
    fn a_short_streak_is_the_rows_fault() {
        let mut ledger = after_refusing(2);
        assert!(!ledger.is_down());
        ledger.end_streak();
        assert_eq!(run_rounds(&mut ledger, |_| true), 0);
        assert_eq!(numbers(ledger.listed()), [0, 1]);
    }

    #[test]
    fn a_long_streak_goes_again_and_leaves_only_its_bad_rows() {
        let mut ledger = after_refusing(10);
        assert!(ledger.is_down() && ledger.listed().is_empty());
        ledger.end_streak();
        run_rounds(&mut ledger, |serial| ![1, 4, 5, 6].contains(&serial));
        assert_eq!(numbers(ledger.listed()), [1, 4, 5, 6]);
        assert!(ledger.held().is_empty());
    }

    #[test]
    fn bad_rows_in_a_row_get_one_more_try() {
        let mut ledger = after_refusing(5);
        ledger.end_streak();
        assert_eq!(run_rounds(&mut ledger, |_| false), 5);
        assert!(!ledger.is_down());
        assert_eq!(ledger.listed().len(), 5);
    }

    #[test]
    fn a_destination_that_fails_again_in_a_round_is_down_again() {
        let mut ledger = after_refusing(10);
        ledger.end_streak();
        run_rounds(&mut ledger, |serial| serial < 4);
        assert!(ledger.is_down() && ledger.listed().is_empty());
        assert_eq!(numbers(ledger.held()), [4, 5, 6, 7, 8, 9]);
    }

    #[test]
    fn rows_that_meet_a_passing_fault_in_a_round_get_another() {
        let mut ledger = after_refusing(10);
        ledger.end_streak();
        let mut tries = 0..;
        run_rounds(&mut ledger, |_| !(2..7).contains(&tries.next().unwrap()));
        assert!(ledger.all().is_empty());
    }
}
