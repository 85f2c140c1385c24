//! The guard, with a fake plugin whose calls take their time on a manual clock.

use super::*;
use crate::support::clock::{EARLIEST_SET_TIME, ManualClock};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);

/// What the fake plugin does with one row.
#[derive(Clone, Copy)]
enum Row {
    Passes,
    Panics,
    Hangs,
    Takes(Duration),
    ReturnsBytes(usize),
}

struct Fixture {
    guard: Guard,
    time: ManualClock,
    health: Health,
    /// The rows and the time limit of each call for the last batch.
    calls: Vec<(Range<usize>, Duration)>,
}

impl Fixture {
    fn new(time_limit: Duration) -> Self {
        let time = ManualClock::new(EARLIEST_SET_TIME);
        let health = Health::new("steps.s.fake", &time.clock());
        let guard = Guard::new(health.clone(), time_limit, time.clock());
        Self { guard, time, health, calls: Vec::new() }
    }

    /// Runs a batch, and returns the index and the reason of each rejected row.
    fn run(&mut self, batch: &[Row]) -> Vec<(usize, String)> {
        self.calls.clear();
        let pieces = self.guard.run(batch.len(), |rows, time_limit| {
            self.calls.push((rows.clone(), time_limit));
            let size_bytes = fake_call(&batch[rows.clone()], time_limit, &self.time)?;
            Ok::<_, &str>(Answer { value: rows, size_bytes })
        });

        let covered: Vec<usize> = pieces.iter().flat_map(|piece| piece.rows.clone()).collect();
        assert_eq!(covered, Vec::from_iter(0..batch.len()), "the pieces cover each row once, in order");
        let mut rejections = Vec::new();
        for Piece { rows, result } in pieces {
            match result {
                Ok(answered_rows) => assert_eq!(answered_rows, rows),
                Err(reason) => rejections.extend(rows.map(|row| (row, reason.clone()))),
            }
        }
        rejections
    }

    fn rows_per_call(&self) -> Vec<usize> {
        self.calls.iter().map(|(rows, _)| rows.len()).collect()
    }

    fn count(&self, counter: &str) -> u64 {
        self.health.report().counts.get(counter).copied().unwrap_or(0)
    }

    fn is_down(&self) -> bool {
        self.health.outage().is_some()
    }

    /// Lets the plugin's pause pass, and checks that the plugin was not called just before its end.
    fn wait_out_pause(&mut self, pause: Duration) {
        self.time.advance(pause - MILLISECOND);
        self.run(&[Row::Passes]);
        assert!(self.calls.is_empty(), "it is called before {pause:?} have passed");
        self.time.advance(MILLISECOND);
    }
}

/// Returns the size of the answer.
fn fake_call(rows: &[Row], time_limit: Duration, time: &ManualClock) -> Result<usize, &'static str> {
    let mut time_left = time_limit;
    let mut size_bytes = 0;
    for row in rows {
        match *row {
            Row::Passes => {}
            Row::Panics => return Err("it panicked"),
            Row::ReturnsBytes(bytes) => size_bytes += bytes,
            Row::Takes(needed) if needed <= time_left => {
                time.advance(needed);
                time_left -= needed;
            }
            Row::Takes(_) | Row::Hangs => {
                time.advance(time_left);
                return Err("it timed out");
            }
        }
    }
    Ok(size_bytes)
}

#[test]
fn a_good_batch_takes_one_call() {
    let mut fixture = Fixture::new(SECOND);
    assert_eq!(fixture.run(&[Row::Takes(MILLISECOND); 100]), []);
    assert_eq!(fixture.calls, [(0..100, SECOND)]);
    assert_eq!(fixture.count("rows"), 100);
    assert_eq!(fixture.count("nanoseconds"), 100_000_000);
}

#[test]
fn only_the_rows_at_fault_are_rejected() {
    let mut fixture = Fixture::new(SECOND);
    let mut batch = [Row::Passes; 4096];
    batch[0] = Row::Panics;
    batch[1234] = Row::Hangs;
    batch[4095] = Row::Panics;
    assert_eq!(
        fixture.run(&batch),
        [
            (0, "the plugin failed: it panicked".to_owned()),
            (1234, "the plugin failed: it timed out".to_owned()),
            (4095, "the plugin failed: it panicked".to_owned()),
        ]
    );
    // The whole batch, its 8 pieces, and 3 more cuts into 8 for each row at fault.
    assert_eq!(fixture.calls.len(), 1 + 8 + 3 * 3 * 8);
    assert_eq!(fixture.count("failed_rows"), 3);
    assert!(!fixture.is_down());

    fixture.run(&[Row::Passes; 4096]);
    assert_eq!(fixture.rows_per_call(), [4096], "rows at fault do not make the calls smaller");
}

#[test]
fn a_piece_gets_a_twentieth_of_the_time_and_a_single_row_gets_all_of_it() {
    let mut fixture = Fixture::new(SECOND);
    let mut batch = [Row::Passes; 16];
    batch[0] = Row::Takes(900 * MILLISECOND);
    batch[1] = Row::Hangs;
    assert_eq!(fixture.run(&batch), [(1, "the plugin failed: it timed out".to_owned())]);
    let probe = 50 * MILLISECOND;
    assert_eq!(fixture.calls[..5], [(0..16, SECOND), (0..2, probe), (0..1, SECOND), (1..2, SECOND), (2..4, probe)]);
}

#[test]
fn a_slow_plugin_loses_no_row_and_gets_smaller_calls_until_it_is_fast_again() {
    let mut fixture = Fixture::new(SECOND);
    let slow = [Row::Takes(15 * MILLISECOND); 100];
    assert_eq!(fixture.run(&slow), []);
    assert_eq!(fixture.run(&slow), []);
    assert_eq!(fixture.rows_per_call(), [50, 50]);

    fixture.run(&[Row::Passes; 100]);
    assert_eq!(fixture.rows_per_call(), [50, 50]);
    fixture.run(&[Row::Passes; 100]);
    assert_eq!(fixture.rows_per_call(), [100]);
}

#[test]
fn a_streak_of_1000_rows_at_fault_sets_the_plugin_aside() {
    let mut fixture = Fixture::new(SECOND);
    let rejections = fixture.run(&[Row::Panics; 1500]);
    assert_eq!(rejections[999].1, "the plugin failed: it panicked");
    assert_eq!(rejections[1000].1, "the plugin is set aside because it keeps failing: it panicked");
    assert_eq!(fixture.count("failed_rows"), 1000);
    assert_eq!(fixture.count("rows_not_tried"), 500);
    assert_eq!(
        fixture.health.outage().unwrap(),
        "set aside for 10s because it keeps failing, and its rows go to rejects: it panicked"
    );
}

#[test]
fn a_successful_call_ends_a_streak() {
    let mut fixture = Fixture::new(SECOND);
    let mut batch = [Row::Panics; 1999];
    batch[999] = Row::Passes;
    fixture.run(&batch);
    assert_eq!(fixture.count("failed_rows"), 1998);
    assert!(!fixture.is_down());
}

#[test]
fn a_streak_that_costs_four_time_limits_sets_the_plugin_aside() {
    let mut fixture = Fixture::new(SECOND);
    fixture.run(&[Row::Hangs; 8]);
    // The call for the whole batch cost the first time limit.
    assert_eq!(fixture.count("failed_rows"), 3);
    assert_eq!(fixture.count("rows_not_tried"), 5);
    assert!(fixture.is_down());
}

#[test]
fn a_short_time_limit_counts_as_half_a_second_in_the_budgets() {
    let mut fixture = Fixture::new(100 * MILLISECOND);
    for _ in 0..19 {
        fixture.run(&[Row::Hangs]);
    }
    assert!(!fixture.is_down());
    fixture.run(&[Row::Hangs]);
    assert!(fixture.is_down());
}

#[test]
fn frequent_failures_set_the_plugin_aside_without_a_streak() {
    let mut fixture = Fixture::new(SECOND);
    // Each failure costs 1 s, of which a quarter is forgiven. The 14th brings the waste past 10 s.
    for _ in 0..13 {
        fixture.run(&[Row::Hangs]);
        assert!(!fixture.is_down());
        fixture.run(&[Row::Passes]);
    }
    fixture.run(&[Row::Hangs]);
    assert!(fixture.is_down());
}

#[test]
fn rare_failures_are_forgiven() {
    let mut fixture = Fixture::new(SECOND);
    for _ in 0..100 {
        fixture.run(&[Row::Hangs]);
        assert_eq!(fixture.run(&[Row::Passes]), []);
        fixture.time.advance(3 * SECOND);
    }
}

#[test]
fn a_batch_that_takes_twenty_time_limits_sets_the_plugin_aside() {
    let mut fixture = Fixture::new(SECOND);
    let rejections = fixture.run(&[Row::Takes(900 * MILLISECOND); 64]);
    let reason = "the plugin is set aside because it keeps failing: \
                  one batch took over 20s; make it faster, or raise limits.time";
    assert_eq!(rejections[0], (21, reason.to_owned()));
    assert_eq!(fixture.count("failed_rows"), 0);
    assert_eq!(fixture.count("rows_not_tried"), 43);
}

#[test]
fn a_plugin_is_up_again_when_it_works_after_its_pause() {
    let mut fixture = Fixture::new(SECOND);
    fixture.run(&[Row::Panics; 1000]);
    fixture.wait_out_pause(10 * SECOND);
    assert!(fixture.is_down());
    assert_eq!(fixture.run(&[Row::Passes]), []);
    assert!(!fixture.is_down());
    assert_eq!(fixture.health.report().detail, "it works on new rows");
}

#[test]
fn the_pause_doubles_up_to_five_minutes_and_starts_over_after_ten_without_a_failure() {
    let mut fixture = Fixture::new(SECOND);
    fixture.run(&[Row::Panics; 1000]);
    for seconds in [10, 20, 40, 80, 160, 300, 300] {
        fixture.wait_out_pause(seconds * SECOND);
        fixture.run(&[Row::Panics]);
        assert_eq!(fixture.calls.len(), 1, "it is not called after {seconds} s");
    }

    fixture.time.advance(601 * SECOND);
    fixture.run(&[Row::Panics]);
    fixture.wait_out_pause(10 * SECOND);
    assert_eq!(fixture.run(&[Row::Passes]), []);
}

#[test]
fn the_answers_for_one_batch_are_limited_in_all() {
    let mut fixture = Fixture::new(SECOND);
    let mut batch = [Row::ReturnsBytes(MAX_RESULT_BYTES); 5];
    batch[0] = Row::Panics;
    let rejections = fixture.run(&batch);
    assert_eq!(rejections[1..], [(4, "the plugin returned more than 32 MiB for one batch".to_owned())]);
    assert!(!fixture.is_down());
}
