//! The open windows: all that a window remembers between rows, and so all that a checkpoint stores of it.
//!
//! Times are in microseconds.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::config::Timing;
use super::panes::{Groups, MissReason, Panes, Row};
use super::spec::WindowSpec;
use super::watermark::{MAX_CLOCK_SKEW, Watermarks};
use crate::journal::FileId;
use crate::model::LogId;

/// The first byte of a saved state.
const VERSION: u8 = 1;
/// Files are loaded one at a time, so all but one of the unfinished files are loads that were cut short.
const MAX_UNFINISHED_FILES: usize = 4;

/// A window that is over.
pub struct ClosedWindow {
    pub start: i64,
    pub groups: Groups,
    /// When the window closed, by the gateway's clock.
    pub closed_at: i64,
    /// Whether its rows came from a loaded file, and were not live.
    pub is_of_file: bool,
}

/// This is stored with postcard, so fields keep their order, and a new field needs a new [`VERSION`].
#[derive(Serialize, Deserialize)]
struct WindowState {
    spec: WindowSpec,
    watermarks: Watermarks,
    live: Panes,
    /// The files that have not ended, with the oldest first.
    files: Vec<FilePanes>,
}

/// The windows of one loaded file, which are kept apart from those of the live rows.
#[derive(Serialize, Deserialize)]
struct FilePanes {
    id: FileId,
    panes: Panes,
}

pub struct OpenWindows {
    timing: Timing,
    /// The memory for the live windows, and again for the windows of each file.
    max_bytes: usize,
    state: WindowState,
    /// The windows that have closed, until the owner takes them.
    pub closed: Vec<ClosedWindow>,
}

/// Closes the windows that end at or before `cutoff`, the earliest first.
struct Closer {
    timing: Timing,
    cutoff: i64,
    closed_at: i64,
    is_of_file: bool,
}

impl Closer {
    fn close_first(&self, panes: &mut Panes) -> Option<ClosedWindow> {
        let (start, groups) = panes.close_first(self.timing, self.cutoff)?;
        Some(ClosedWindow { start, groups, closed_at: self.closed_at, is_of_file: self.is_of_file })
    }

    fn close_all(&self, panes: &mut Panes, closed: &mut Vec<ClosedWindow>) {
        while let Some(window) = self.close_first(panes) {
            closed.push(window);
        }
    }

    /// Closes only as many windows as it takes for the rest to fit in `max_bytes`.
    fn make_room(&self, panes: &mut Panes, max_bytes: usize, closed: &mut Vec<ClosedWindow>) {
        while panes.size_bytes() >= max_bytes
            && let Some(window) = self.close_first(panes)
        {
            closed.push(window);
        }
    }
}

impl OpenWindows {
    pub fn new(spec: WindowSpec, timing: Timing, max_bytes: usize) -> Self {
        let watermarks = Watermarks::new(spec.streams.len());
        let state = WindowState { spec, watermarks, live: Panes::default(), files: Vec::new() };
        Self { timing, max_bytes, state, closed: Vec::new() }
    }

    pub fn spec(&self) -> &WindowSpec {
        &self.state.spec
    }

    /// Whether any window of the live rows is open.
    pub fn has_live(&self) -> bool {
        !self.state.live.is_empty()
    }

    /// How many rows the open windows would give now.
    pub fn group_count(&self) -> usize {
        let in_files: usize = self.state.files.iter().map(|file| file.panes.group_count()).sum();
        self.state.live.group_count() + in_files
    }

    /// Copies of the live windows that will close first, with at most `max_groups` groups in all.
    pub fn preview(&self, max_groups: usize) -> Vec<ClosedWindow> {
        // Of windows that slide, those that end after the next one have seen too little to be worth showing.
        let last_end = self.state.watermarks.now() + self.timing.every;
        let mut groups_left = max_groups;
        let mut copies = Vec::new();
        for (&start, groups) in self.state.live.iter() {
            let is_worth_showing = copies.is_empty() || start + self.timing.size <= last_end;
            if !is_worth_showing || groups_left == 0 {
                break;
            }
            let groups: Groups =
                groups.iter().take(groups_left).map(|(key, group)| (key.clone(), group.clone())).collect();
            groups_left -= groups.len();
            copies.push(ClosedWindow { start, groups, closed_at: 0, is_of_file: false });
        }
        copies
    }

    /// When the clock must next be journalled, for a quiet stream's window to close.
    pub fn due(&self) -> Option<i64> {
        let first_end = self.state.live.first_start()? + self.timing.size;
        Some(self.state.watermarks.due(self.timing, first_end))
    }

    /// Moves the gateway's clock to `now`, and closes the live windows that are then over.
    pub fn tick(&mut self, log: LogId, now: i64) {
        if self.state.watermarks.rewind_if_set_back(now) {
            self.state.live.rewind();
        }
        self.state.watermarks.tick(log, now, self.has_live());
        self.close_live();
    }

    fn close_live(&mut self) {
        let WindowState { watermarks, live, .. } = &mut self.state;
        if live.is_empty() {
            return;
        }
        let cutoffs = watermarks.cutoffs(self.timing);
        let cutoff = cutoffs.by_rows.max(cutoffs.by_clock);
        let closer = Closer { timing: self.timing, cutoff, closed_at: watermarks.now(), is_of_file: false };
        closer.close_all(live, &mut self.closed);
        live.refuse_through(cutoffs.by_rows);
    }

    /// Adds a live row of the stream at `stream_index` in the window's `from`.
    pub fn add_live(&mut self, stream_index: usize, row: &Row<'_>, received_at: i64) -> Result<(), MissReason> {
        let WindowState { watermarks, live, .. } = &mut self.state;
        // In an external log, the time of receipt comes from the sender, whose clock must not lead this gateway's.
        let received_at = received_at.min(watermarks.now());

        // When memory is short, the windows that have ended and only wait for late rows are closed early.
        let cutoff = row.time.min(received_at);
        let closer = Closer { timing: self.timing, cutoff, closed_at: watermarks.now(), is_of_file: false };
        closer.make_room(live, self.max_bytes, &mut self.closed);

        // A clock that runs ahead fills windows that nothing can close, so its rows get half the memory.
        let is_from_future = row.time > received_at + MAX_CLOCK_SKEW;
        let max_bytes = if is_from_future { self.max_bytes / 2 } else { self.max_bytes };
        let first_start_before = live.first_start();
        let result = live.add(self.timing, row, max_bytes);

        // The row ends a silence if it opens the first window that is not in the future. No stream is more to blame
        // for the silence than another, so the windows wait for all of them again.
        if live.first_start() != first_start_before {
            let is_in_future = |start: i64| watermarks.latest().is_none_or(|latest| start > latest);
            if first_start_before.is_none_or(is_in_future) {
                watermarks.reset_idle_times();
            }
        }
        if result != Err(MissReason::Late) && watermarks.advance(self.timing, stream_index, row.time, received_at) {
            self.close_live();
        }
        result
    }

    /// Adds a row of a loaded file. A file may be in any order, so its windows stay open to its end, memory allowing.
    pub fn add_from_file(&mut self, file: FileId, row: &Row<'_>, received_at: i64) -> Result<(), MissReason> {
        let index = self.find_or_begin_file(file, received_at);
        let panes = &mut self.state.files[index].panes;
        let closer = Closer { timing: self.timing, cutoff: row.time, closed_at: received_at, is_of_file: true };
        closer.make_room(panes, self.max_bytes, &mut self.closed);
        // A file's row can be late only because its window was closed for want of memory.
        panes.add(self.timing, row, self.max_bytes).map_err(|_| MissReason::NoRoom)
    }

    /// Returns the file's index among the unfinished files. If a new file makes them too many, the oldest is ended.
    fn find_or_begin_file(&mut self, id: FileId, now: i64) -> usize {
        if let Some(index) = self.state.files.iter().position(|file| file.id == id) {
            return index;
        }
        if self.state.files.len() >= MAX_UNFINISHED_FILES {
            self.end_file(self.state.files[0].id, now);
        }
        self.state.files.push(FilePanes { id, panes: Panes::default() });
        self.state.files.len() - 1
    }

    /// Closes all windows of a file.
    pub fn end_file(&mut self, id: FileId, now: i64) {
        let closer = Closer { timing: self.timing, cutoff: i64::MAX, closed_at: now, is_of_file: true };
        for mut file in self.state.files.extract_if(.., |file| file.id == id) {
            closer.close_all(&mut file.panes, &mut self.closed);
        }
    }

    /// Closes the live windows that have begun, because the sources have nothing more.
    ///
    /// Later windows stay open. Only a clock that runs ahead has put rows in them, and to close them would make the
    /// true rows of that time late.
    pub fn end_input(&mut self, now: i64) {
        let closer = Closer { timing: self.timing, cutoff: now + self.timing.size, closed_at: now, is_of_file: false };
        closer.close_all(&mut self.state.live, &mut self.closed);
    }

    pub fn save(&self) -> Bytes {
        postcard::to_extend(&self.state, vec![VERSION]).expect("the state is plain data").into()
    }

    /// Carries on from a saved state, whose streams and aggregates may differ. After an error, nothing has changed.
    pub fn restore(&mut self, saved: &[u8]) -> Result<(), &'static str> {
        let mut saved = WindowState::decode(saved).ok_or("has a state that this edgehost cannot read")?;
        if saved.spec.has_same_groups(self.spec()) {
            saved.adapt_to(self.spec().clone());
            self.state = saved;
        } else if !saved.live.is_empty() || !saved.files.is_empty() {
            return Err("has open windows of another `by`, `size` or `every`");
        }
        Ok(())
    }
}

impl WindowState {
    fn decode(saved: &[u8]) -> Option<Self> {
        postcard::from_bytes(saved.strip_prefix(&[VERSION])?).ok()
    }

    /// Changes to a spec that has the same groups, but may have other streams and aggregates.
    fn adapt_to(&mut self, spec: WindowSpec) {
        if self.spec.streams != spec.streams {
            self.watermarks = Watermarks::new(spec.streams.len());
        }
        let old_aggregates = &self.spec.aggregates;
        let old_indexes: Vec<_> =
            spec.aggregates.iter().map(|new| old_aggregates.iter().position(|old| old == new)).collect();
        self.live.remap_aggregates(&old_indexes);
        for file in &mut self.files {
            file.panes.remap_aggregates(&old_indexes);
        }
        self.spec = spec;
    }
}
