//! Remembers when events were stamped by an unset clock, so that their times of receipt can be corrected.
//!
//! The time since boot runs on whatever is done to the wall clock. So once the wall clock is set in the same boot,
//! the error of the earlier stamps is known exactly. After a reboot it can no longer be known.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::model::{LogId, MICROS_PER_SECOND, TimeCorrection};
use crate::support::clock::{self, Clock};
use crate::support::disk::{self, IfExists};

const FILE: &str = "unset-clock.json";
/// A wall clock that differs by more than this from the time since boot has been stepped.
const TOLERANCE: i64 = 2 * MICROS_PER_SECOND;
/// Beyond so many periods, the oldest are forgotten, and their rows keep their times.
const MAX_PERIODS: usize = 2000;

/// A time in which one run of the journal read an unset clock that was not stepped.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct UnsetPeriod {
    log: LogId,
    boot_id: String,
    /// When the machine booted, by the unset clock.
    booted_at: i64,
    correction: Option<TimeCorrection>,
}

pub struct UnsetClock {
    clock: Clock,
    path: PathBuf,
    periods: Mutex<Vec<UnsetPeriod>>,
    /// It is notified when a period begins.
    pub noted: Notify,
}

impl UnsetClock {
    /// Reads the stored periods. A file that cannot be read costs only the corrections.
    pub fn load(data_dir: &Path, clock: &Clock) -> Self {
        let path = data_dir.join(FILE);
        let stored = std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let mut periods: Vec<UnsetPeriod> = stored.unwrap_or_default();
        periods.retain(|period| period.correction.is_some() || Some(&period.boot_id) == clock.boot_id().as_ref());
        Self { clock: clock.clone(), path, periods: periods.into(), noted: Notify::new() }
    }

    fn save(&self, periods: &[UnsetPeriod]) -> io::Result<()> {
        if periods.is_empty() {
            return disk::if_present(std::fs::remove_file(&self.path)).map(drop);
        }
        disk::write_whole(&self.path, [serde_json::to_vec(periods)?], IfExists::Replace)
    }

    /// Starts a period, if need be, for a log that is about to get an event with an unset time.
    pub(super) fn note(&self, log: LogId) -> io::Result<()> {
        let now = self.clock.now_micros();
        let Some(uptime) = self.clock.micros_since_boot().filter(|_| clock::is_unset(now)) else { return Ok(()) };
        let booted_at = now - uptime;
        let mut periods = self.periods.lock();
        let is_same = |last: &UnsetPeriod| {
            last.log == log && last.correction.is_none() && (last.booted_at - booted_at).abs() <= TOLERANCE
        };
        if periods.last().is_some_and(is_same) {
            return Ok(());
        }
        let Some(boot_id) = self.clock.boot_id() else { return Ok(()) };
        if periods.len() >= MAX_PERIODS {
            periods.remove(0);
        }
        periods.push(UnsetPeriod { log, boot_id, booted_at, correction: None });
        self.noted.notify_one();
        self.save(&periods)
    }

    /// Whether any rows still have times that can be corrected.
    pub fn is_pending(&self) -> bool {
        !self.periods.lock().is_empty()
    }

    /// The corrections that are known, by run of the journal. Once the clock is set, every period has one.
    pub fn corrections(&self) -> io::Result<Vec<(LogId, TimeCorrection)>> {
        let now = self.clock.now_micros();
        let mut periods = self.periods.lock();
        if let Some(uptime) = self.clock.micros_since_boot().filter(|_| !clock::is_unset(now))
            && periods.iter().any(|period| period.correction.is_none())
        {
            for UnsetPeriod { booted_at, correction, .. } in periods.iter_mut() {
                let wrong_now = *booted_at + uptime;
                let stamps = *booted_at - TOLERANCE..(wrong_now + TOLERANCE).min(clock::EARLIEST_SET_TIME);
                correction.get_or_insert(TimeCorrection { stamps, shift: now - wrong_now });
            }
            self.save(&periods)?;
        }
        Ok(periods.iter().filter_map(|period| Some((period.log, period.correction.clone()?))).collect())
    }

    /// Forgets the periods whose corrections the lake now has.
    pub fn forget(&self, done: &[(LogId, TimeCorrection)]) -> io::Result<()> {
        let mut periods = self.periods.lock();
        periods.retain(|period| {
            !done.iter().any(|(log, it)| *log == period.log && Some(it) == period.correction.as_ref())
        });
        self.save(&periods)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::MICROS_PER_DAY;
    use crate::support::clock::ManualClock;

    const TRUE_TIME: i64 = clock::EARLIEST_SET_TIME + MICROS_PER_DAY;

    /// A gateway that booted in 1970, and has had an event in `log` for a minute.
    fn unset_for_a_minute(dir: &Path, log: LogId) -> ManualClock {
        let time = ManualClock::new(0);
        let unset = UnsetClock::load(dir, &time.clock());
        unset.note(log).unwrap();
        time.advance(Duration::from_secs(60));
        assert_eq!(unset.corrections().unwrap(), []);
        time
    }

    #[test]
    fn the_error_is_known_once_the_clock_is_set_in_the_same_boot() {
        let dir = tempfile::tempdir().unwrap();
        let log = LogId::random();
        let time = unset_for_a_minute(dir.path(), log);
        time.set_wall_clock(TRUE_TIME);

        let after_restart = UnsetClock::load(dir.path(), &time.clock());
        let minute = 60 * MICROS_PER_SECOND;
        let expected = [(log, TimeCorrection { stamps: -TOLERANCE..minute + TOLERANCE, shift: TRUE_TIME - minute })];
        assert_eq!(after_restart.corrections().unwrap(), expected);
        after_restart.forget(&expected).unwrap();
        assert!(!dir.path().join(FILE).exists());
    }

    #[test]
    fn after_a_reboot_the_error_can_no_longer_be_known() {
        let dir = tempfile::tempdir().unwrap();
        let time = unset_for_a_minute(dir.path(), LogId::random());
        time.reboot(TRUE_TIME);
        assert!(!UnsetClock::load(dir.path(), &time.clock()).is_pending());
    }
}
