//! The nouns that every stage shares.

pub mod bronze;
pub mod limits;
pub mod partition;
pub mod table;
pub mod text;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Names one run of the journal. A log is never continued, so with a sequence number it names one
/// event of a stream even after a disk is cloned or restored. A [`partition`] is a log too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogId(pub Uuid);

impl LogId {
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }
}

impl fmt::Display for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.simple().fmt(f)
    }
}

/// What became of a stream's events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub written: u64,
    pub filtered: u64,
    pub rejected: u64,
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.written + self.filtered + self.rejected
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} written, {} filtered, {} rejected", self.written, self.filtered, self.rejected)
    }
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.written += other.written;
        self.filtered += other.filtered;
        self.rejected += other.rejected;
    }
}

/// Counts by stream.
pub type Totals = BTreeMap<String, Counts>;

/// What a window has made, and the rows of silver that are missing from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WindowCounts {
    /// Rows of windows that have closed, before the steps.
    pub closed: u64,
    /// Rows that the open windows would give now.
    pub open: u64,
    pub late: u64,
    pub wrong_clock: u64,
    pub no_room: u64,
}

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// How far a live event's time may lie from its arrival and still pick its date and its window.
pub const PLAUSIBLE: std::ops::RangeInclusive<i64> = -5 * 366 * MICROS_PER_DAY..=7 * MICROS_PER_DAY;

/// The years 1 to 9999, which every reader of the lake can hold.
pub const TIME_RANGE: std::ops::Range<i64> = -719_162 * MICROS_PER_DAY..2_932_897 * MICROS_PER_DAY;

/// Microseconds since 1970-01-01 UTC.
pub fn now_micros() -> i64 {
    chrono::Utc::now().timestamp_micros()
}

/// The UTC date of a time, in days since 1970-01-01.
pub fn day_of(micros: i64) -> i32 {
    micros.div_euclid(MICROS_PER_DAY) as i32
}
