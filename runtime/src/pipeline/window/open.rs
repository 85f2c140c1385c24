//! All that a window remembers between rows, and so in a checkpoint.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::config::Timing;
use super::panes::{Groups, Missed, Panes, Row};
use super::plan::Plan;
use super::watermark::{CLOCK_SKEW, Watermark};
use crate::journal::FileId;
use crate::model::LogId;

const VERSION: u8 = 1;
/// Files are loaded one at a time, so all but one of these are loads that were cut short.
const UNFINISHED_FILES: usize = 4;

/// A window that is over.
pub struct Closed {
    pub start: i64,
    pub groups: Groups,
    /// By the gateway's clock.
    pub closed_at: i64,
    pub is_of_file: bool,
}

#[derive(Serialize, Deserialize)]
struct Remembered {
    plan: Plan,
    watermark: Watermark,
    live: Panes,
    files: Vec<(FileId, Panes)>,
}

pub struct Open {
    timing: Timing,
    most_bytes: usize,
    kept: Remembered,
    /// For the owner to take.
    pub closed: Vec<Closed>,
}

fn close(
    panes: &mut Panes,
    timing: Timing,
    end: i64,
    closed_at: i64,
    is_of_file: bool,
) -> impl Iterator<Item = Closed> {
    std::iter::from_fn(move || panes.close_first(timing, end)).map(move |(start, groups)| Closed {
        start,
        groups,
        closed_at,
        is_of_file,
    })
}

impl Open {
    pub fn new(plan: Plan, timing: Timing, most_bytes: usize) -> Self {
        let watermark = Watermark::new(plan.streams.len());
        Self {
            timing,
            most_bytes,
            kept: Remembered { plan, watermark, live: Panes::default(), files: Vec::new() },
            closed: Vec::new(),
        }
    }

    pub fn plan(&self) -> &Plan {
        &self.kept.plan
    }

    pub fn has_live(&self) -> bool {
        self.kept.live.first_start().is_some()
    }

    /// How many rows the open windows would give now.
    pub fn groups(&self) -> usize {
        self.kept.live.groups() + self.kept.files.iter().map(|(_, panes)| panes.groups()).sum::<usize>()
    }

    /// Copies of the live windows that will close first, with at most `groups` groups in all. Of windows
    /// that slide, those that end after the next one have seen too little to be worth showing.
    pub fn preview(&self, mut groups: usize) -> Vec<Closed> {
        let last_end = self.kept.watermark.now() + self.timing.every;
        let panes = self.kept.live.iter().enumerate();
        let panes = panes.take_while(|(at, (start, _))| *at == 0 || **start + self.timing.size <= last_end);
        let copies = panes.map_while(|(_, (start, all))| {
            let some: Groups = all.iter().take(groups).map(|(key, group)| (key.clone(), group.clone())).collect();
            groups -= some.len();
            (!some.is_empty()).then_some(Closed { start: *start, groups: some, closed_at: 0, is_of_file: false })
        });
        copies.collect()
    }

    /// When the clock must next be journalled, for a quiet stream's window to close.
    pub fn due(&self) -> Option<i64> {
        Some(self.kept.watermark.due(self.timing, self.kept.live.first_start()? + self.timing.size))
    }

    pub fn tick(&mut self, log: LogId, now: i64) {
        if self.kept.watermark.rewind(now) {
            self.kept.live.rewind();
        }
        self.kept.watermark.tick(log, now, self.has_live());
        self.close_live();
    }

    fn close_live(&mut self) {
        let Remembered { watermark, live, .. } = &mut self.kept;
        if live.first_start().is_some() {
            let over = watermark.over(self.timing);
            self.closed.extend(close(live, self.timing, over.by_rows.max(over.by_clock), watermark.now(), false));
            live.refuse_through(over.by_rows);
        }
    }

    pub fn add_live(&mut self, stream: usize, row: &Row<'_>, received_at: i64) -> Result<(), Missed> {
        let Remembered { watermark, live, .. } = &mut self.kept;
        // A Kafka record's time of receipt comes from its sender, whose clock must not lead this gateway's.
        let received_at = received_at.min(watermark.now());
        // A clock that runs ahead fills windows that nothing can close, so it gets half the memory.
        let most_bytes = if row.time > received_at + CLOCK_SKEW { self.most_bytes / 2 } else { self.most_bytes };
        // When memory is short, windows that only wait for stragglers go first.
        let ended = row.time.min(received_at);
        while live.size_bytes() >= self.most_bytes
            && let Some(closed) = close(live, self.timing, ended, watermark.now(), false).next()
        {
            self.closed.push(closed);
        }
        let (first, lead) = (live.first_start(), watermark.lead());
        let outcome = live.add(self.timing, row, most_bytes);
        // After a silence, no stream is more to blame for it than another.
        if live.first_start() != first && (first.is_none() || first > lead) {
            watermark.wake();
        }
        if outcome != Err(Missed::Late) && watermark.see(self.timing, stream, row.time, received_at) {
            self.close_live();
        }
        outcome
    }

    /// A file may be in any order, so its windows stay open until its end, memory allowing.
    pub fn add_of_file(&mut self, file: FileId, row: &Row<'_>, received_at: i64) -> Result<(), Missed> {
        let at = self.kept.files.iter().position(|(id, _)| *id == file).unwrap_or_else(|| {
            if self.kept.files.len() >= UNFINISHED_FILES {
                self.end_file(self.kept.files[0].0, received_at);
            }
            self.kept.files.push((file, Panes::default()));
            self.kept.files.len() - 1
        });
        let (_, panes) = &mut self.kept.files[at];
        while panes.size_bytes() >= self.most_bytes
            && let Some(closed) = close(panes, self.timing, row.time, received_at, true).next()
        {
            self.closed.push(closed);
        }
        panes.add(self.timing, row, self.most_bytes).map_err(|_| Missed::NoRoom)
    }

    pub fn end_file(&mut self, file: FileId, now: i64) {
        for (_, mut panes) in self.kept.files.extract_if(.., |(id, _)| *id == file) {
            self.closed.extend(close(&mut panes, self.timing, i64::MAX, now, true));
        }
    }

    /// Windows that have not begun stay open. Only a clock that runs ahead has rows in them, and
    /// to close them would make the true rows of that time late.
    pub fn end_input(&mut self, now: i64) {
        self.closed.extend(close(&mut self.kept.live, self.timing, now + self.timing.size, now, false));
    }

    pub fn save(&self) -> Bytes {
        postcard::to_extend(&self.kept, vec![VERSION]).expect("the state is plain data").into()
    }

    /// Carries on from a saved state, whose aggregates may differ. After an error, nothing has changed.
    pub fn restore(&mut self, state: &[u8]) -> Result<(), &'static str> {
        let saved = state.strip_prefix(&[VERSION]).and_then(|state| postcard::from_bytes::<Remembered>(state).ok());
        let (mut saved, plan) = (saved.ok_or("has a state that this edgehost cannot read")?, self.plan().clone());
        if (&saved.plan.keys, saved.plan.size, saved.plan.every) != (&plan.keys, plan.size, plan.every) {
            let is_empty = saved.live.first_start().is_none() && saved.files.is_empty();
            return if is_empty { Ok(()) } else { Err("has open windows of another `by`, `size` or `every`") };
        }
        if saved.plan.streams != plan.streams {
            saved.watermark = Watermark::new(plan.streams.len());
        }
        let places: Vec<_> =
            plan.aggregates.iter().map(|new| saved.plan.aggregates.iter().position(|old| old == new)).collect();
        saved
            .files
            .iter_mut()
            .map(|(_, panes)| panes)
            .chain([&mut saved.live])
            .for_each(|panes| panes.rearrange(&places));
        self.kept = Remembered { plan, ..saved };
        Ok(())
    }
}
