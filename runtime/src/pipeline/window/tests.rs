//! When windows close, on a clock that the tests move. Times are in seconds.

use super::aggregate::Scalar;
use super::config::{Function, Timing};
use super::open::OpenWindows;
use super::panes::{Argument, MissReason, Row};
use super::spec::{AggregateSpec, WindowSpec};
use crate::model::table::{Column, ColumnType};
use crate::model::{LogId, MICROS_PER_SECOND as SECOND};

const DAY: i64 = 86_400;
const TIMING: Timing = Timing { size: 60 * SECOND, every: 60 * SECOND, lateness: 60 * SECOND };

/// Minute windows with a minute of lateness, that count the rows of two streams.
struct Rig {
    open: OpenWindows,
    log: LogId,
    now: i64,
}

impl Rig {
    fn new(now: i64) -> Self {
        let spec = WindowSpec {
            streams: vec!["a".into(), "b".into()],
            keys: Vec::new(),
            aggregates: vec![AggregateSpec { function: Function::Count, column: None }],
            size: TIMING.size,
            every: TIMING.every,
        };
        Self { open: OpenWindows::new(spec, TIMING, 1 << 20), log: LogId::random(), now }
    }

    fn send(&mut self, stream: usize, time: i64) -> Result<(), MissReason> {
        self.open.tick(self.log, self.now * SECOND);
        let arguments = [Argument { function: Function::Count, value: Scalar::Boolean(true) }];
        let row = Row { time: time * SECOND, key: &[0], arguments: &arguments };
        self.open.add_live(stream, &row, self.now * SECOND)
    }

    /// Ticks only when the window asks for it, as the pipeline does.
    fn wait(&mut self, seconds: i64) {
        self.now += seconds;
        while let Some(due) = self.open.due().filter(|due| *due <= self.now * SECOND) {
            self.open.tick(self.log, due);
        }
    }

    fn restart(&mut self, after_seconds: i64) {
        let state = self.open.save();
        *self = Self::new(self.now + after_seconds);
        self.open.restore(&state).unwrap();
        self.open.tick(self.log, self.now * SECOND);
    }

    /// Takes the windows that have closed, and returns the start and the count of each.
    fn closed(&mut self) -> Vec<(i64, i64)> {
        let counts =
            self.open.closed.drain(..).map(|window| match window.groups[0][0].clone().result(Function::Count) {
                Scalar::Integer(count) => (window.start / SECOND, count),
                other => panic!("{other:?}"),
            });
        counts.collect()
    }
}

#[test]
fn a_quiet_window_closes_when_its_lateness_is_over() {
    let mut rig = Rig::new(10);
    rig.send(0, 10).unwrap();
    rig.send(1, 10).unwrap();
    rig.wait(109);
    assert_eq!(rig.closed(), []);
    rig.wait(1);
    assert_eq!(rig.closed(), [(0, 2)]);
    assert_eq!(rig.open.due(), None);
    assert_eq!(rig.send(0, 59), Err(MissReason::Late));
}

#[test]
fn slow_backlogs_one_after_the_other_fill_the_same_windows() {
    for is_stopped in [true, false] {
        let mut rig = Rig::new(0);
        rig.send(0, 0).unwrap();
        rig.send(1, 0).unwrap();
        if is_stopped {
            rig.restart(7200)
        } else {
            rig.wait(7200)
        }
        for stream in 0..2 {
            for minute in 1..120 {
                rig.send(stream, minute * 60).unwrap();
                rig.wait(5);
            }
        }
        rig.wait(120);
        assert_eq!(rig.closed(), (0..120).map(|minute| (minute * 60, 2)).collect::<Vec<_>>());
    }
}

#[test]
fn a_stream_that_is_dead_or_far_behind_holds_nothing_up_for_long() {
    for behind in [None, Some(400 * DAY)] {
        let mut rig = Rig::new(0);
        for _ in 0..60 {
            if let Some(behind) = behind {
                _ = rig.send(1, rig.now - behind);
            }
            rig.send(0, rig.now).unwrap();
            rig.wait(10);
        }
        let closed: Vec<_> = rig.closed().into_iter().filter(|(start, _)| *start >= 0).collect();
        assert_eq!(closed, (0..9).map(|minute| (minute * 60, 6)).collect::<Vec<_>>());
    }
}

#[test]
fn a_clock_that_runs_ahead_closes_nothing_early() {
    let mut rig = Rig::new(5);
    for (stream, time) in [(0, 5), (1, 5), (0, 3600), (1, 3600), (0, 1)] {
        rig.send(stream, time).unwrap();
    }
    rig.open.end_input(6 * SECOND);
    assert_eq!(rig.closed(), [(0, 3)]);
    rig.wait(3600);
    rig.send(0, 3605).unwrap();
    rig.wait(120);
    assert_eq!(rig.closed(), [(3600, 3)]);
}

/// Restores a state with one row into windows whose spec has been changed.
fn restored_with(change: impl FnOnce(&mut WindowSpec)) -> Result<OpenWindows, &'static str> {
    let mut rig = Rig::new(5);
    rig.send(0, 5).unwrap();
    let mut spec = rig.open.spec().clone();
    change(&mut spec);
    let mut open = OpenWindows::new(spec, TIMING, 1 << 20);
    open.restore(&rig.open.save())?;
    Ok(open)
}

#[test]
fn an_aggregate_that_is_added_is_null_in_the_windows_that_were_open() {
    let added = AggregateSpec { function: Function::Count, column: Some(Column::new("speed", ColumnType::Long)) };
    let mut open = restored_with(|spec| spec.aggregates.insert(0, added)).unwrap();
    open.end_input(6 * SECOND);
    let results: Vec<_> = open.closed[0].groups[0].iter().map(|state| state.clone().result(Function::Count)).collect();
    assert_eq!(results, [Scalar::Null, Scalar::Integer(1)]);
}

#[test]
fn a_state_of_other_groups_or_of_a_later_version_is_refused() {
    let with_key = restored_with(|spec| spec.keys.push(Column::new("site", ColumnType::String)));
    assert_eq!(with_key.err(), Some("has open windows of another `by`, `size` or `every`"));

    let mut open = Rig::new(0).open;
    let mut later_version = open.save().to_vec();
    later_version[0] += 1;
    assert_eq!(open.restore(&later_version), Err("has a state that this edgehost cannot read"));
}
