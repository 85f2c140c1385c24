//! When windows close, on a clock that the tests move. Times are in seconds.

use super::aggregate::Value;
use super::config::{Function, Timing};
use super::open::Open;
use super::panes::{Missed, Row};
use super::plan::Plan;
use crate::model::{LogId, MICROS_PER_SECOND as SECOND};

const DAY: i64 = 86_400;

/// Minute windows with a minute of lateness, that count the rows of two streams.
struct Rig {
    open: Open,
    log: LogId,
    now: i64,
}

impl Rig {
    fn new(now: i64) -> Self {
        let timing = Timing { size: 60 * SECOND, every: 60 * SECOND, lateness: 60 * SECOND };
        let plan = Plan {
            streams: vec!["a".into(), "b".into()],
            keys: Vec::new(),
            aggregates: vec![(Function::Count, None)],
            size: timing.size,
            every: timing.every,
        };
        Self { open: Open::new(plan, timing, 1 << 20), log: LogId::random(), now }
    }

    fn send(&mut self, stream: usize, time: i64) -> Result<(), Missed> {
        self.open.tick(self.log, self.now * SECOND);
        let row = Row { time: time * SECOND, key: &[0], values: &[(Function::Count, Value::Boolean(true))] };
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

    /// Start and count.
    fn closed(&mut self) -> Vec<(i64, i64)> {
        let counts = self.open.closed.drain(..).map(|it| match it.groups[0][0].clone().result(Function::Count) {
            Value::Integer(count) => (it.start / SECOND, count),
            other => panic!("{other:?}"),
        });
        counts.collect()
    }
}

#[test]
fn a_quiet_window_closes_when_its_lateness_is_over() {
    let mut rig = Rig::new(10);
    [0, 1].into_iter().for_each(|stream| rig.send(stream, 10).unwrap());
    rig.wait(109);
    assert_eq!(rig.closed(), []);
    rig.wait(1);
    assert_eq!((rig.closed(), rig.open.due()), (vec![(0, 2)], None));
    assert_eq!(rig.send(0, 59), Err(Missed::Late));
}

#[test]
fn slow_backlogs_one_after_the_other_fill_the_same_windows() {
    for is_stopped in [true, false] {
        let mut rig = Rig::new(0);
        [0, 1].into_iter().for_each(|stream| rig.send(stream, 0).unwrap());
        if is_stopped {
            rig.restart(7200)
        } else {
            rig.wait(7200)
        }
        for (stream, minute) in (0..2).flat_map(|stream| (1..120).map(move |minute| (stream, minute))) {
            rig.send(stream, minute * 60).unwrap();
            rig.wait(5);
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
            _ = behind.map(|behind| rig.send(1, rig.now - behind));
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
