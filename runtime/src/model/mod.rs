//! The nouns that every stage shares.

pub mod alert;
pub mod bronze;
pub mod external_log;
pub mod json;
pub mod limits;
pub mod load_report;
pub mod render;
pub mod table;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::support::{clock, digest};

/// Names a log: one run of the journal, one stream's events in such a run, or an [`external_log`].
///
/// A run of the journal is never continued. So a stream's log and a sequence number name one event, even
/// after a disk is cloned or restored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogId(pub Uuid);

impl LogId {
    /// The UUID version of a run in which each stream has a log of its own. RFC 9562 leaves it unused.
    const WITH_STREAM_LOGS: u8 = 15;

    /// The id of a new run of the journal.
    pub fn random() -> Self {
        let mut bytes = Uuid::new_v4().into_bytes();
        bytes[6] = (Self::WITH_STREAM_LOGS << 4) | (bytes[6] & 0x0f);
        Self(Uuid::from_bytes(bytes))
    }

    /// The `_log` of a stream's or a window's rows in this run of the journal.
    ///
    /// In a run of journal format 1, all streams share the run's id. Their rows keep it, as some may have been
    /// delivered.
    pub fn of_stream(self, name: &str) -> Self {
        if self.0.get_version_num() != usize::from(Self::WITH_STREAM_LOGS) {
            return self;
        }
        let digest = digest::of_parts(&[self.0.as_bytes(), name.as_bytes()]);
        Self(uuid::Builder::from_random_bytes(digest).into_uuid())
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

/// The streams whose rows must all pass through one process, as they have a window or a stateful step.
///
/// The key is the stream's name. The value gives the reason, for messages.
pub type SingleProcessStreams = BTreeMap<String, String>;

/// What a window has made, and the rows of silver that are missing from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WindowCounts {
    /// Rows of windows that have closed, before the steps.
    pub closed: u64,
    /// Rows that the open windows would give now.
    pub open: u64,
    /// Rows of silver that came after their window had closed.
    pub late: u64,
    /// Rows of silver whose time is far from the gateway's clock.
    pub wrong_clock: u64,
    /// Rows of silver that found the window's `memory` used up.
    pub no_room: u64,
}

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// How far a live event's time may lie from its arrival and still pick its date and its window.
pub const PLAUSIBLE: std::ops::RangeInclusive<i64> = -5 * 366 * MICROS_PER_DAY..=7 * MICROS_PER_DAY;

/// Whether a row's time of receipt came from an unset clock.
///
/// An external log's record counts as received when it was produced, which may be years before the first edgehost.
pub fn is_unset_receipt(received_at: i64, log: &str) -> bool {
    if !clock::is_unset(received_at) {
        return false;
    }
    let is_implausibly_old = clock::is_unset(received_at - PLAUSIBLE.start());
    is_implausibly_old || !external_log::is_external(log)
}

/// Whether an unset clock can have given this date, in days since 1970-01-01.
pub fn is_unset_date(day: i32) -> bool {
    clock::is_unset(i64::from(day) * MICROS_PER_DAY)
}

/// Whether a live event's own time may pick its date and its window.
///
/// A time of receipt from an unset clock says nothing. Any time in the 30 years from the first build passes then.
pub fn is_plausible(time: i64, received_at: i64, log: &str) -> bool {
    let could_be_now = (0..30 * 366 * MICROS_PER_DAY).contains(&(time - clock::EARLIEST_SET_TIME));
    PLAUSIBLE.contains(&(time - received_at)) || (could_be_now && is_unset_receipt(received_at, log))
}

/// Corrects the times that an unset clock gave. It is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeCorrection {
    /// The times that the clock can have given.
    pub stamps: std::ops::Range<i64>,
    /// The microseconds to add to each of those times.
    pub shift: i64,
}

/// The years 1 to 9999, which every reader of the lake can hold.
pub const TIME_RANGE: std::ops::Range<i64> = -719_162 * MICROS_PER_DAY..2_932_897 * MICROS_PER_DAY;

/// The UTC date of a time, in days since 1970-01-01.
pub fn day_of(micros: i64) -> i32 {
    micros.div_euclid(MICROS_PER_DAY) as i32
}
