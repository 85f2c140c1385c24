//! The journal: where an event becomes durable.
//!
//! - A [`Receipt`] resolves only after the fsync of the entry and, for a new segment, its folder.
//!   Entries that arrive during one fsync share the next.
//! - Within a log, each stream's events are numbered without gaps. Each start of the process begins
//!   a new log, and so does each failed write: nothing is retried as if it had not happened.
//! - What a source must remember is written in the same frame as its events.

mod alert;
mod cursor;
mod entry;
pub(crate) mod format;
pub mod inspect;
mod packing;
mod reader;
mod receipt;
mod recovery;
mod source_state;
mod unset_clock;
mod writer;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

pub use alert::{GATEWAY_ALERTS, GatewayAlert};
pub use cursor::{Cursor, Position};
pub use entry::{Entry, FileId, Marker};
pub use format::{Record, Run};
pub use packing::RecordHeader;
pub use reader::{Finding, Flaw, Reader};
use receipt::WriteResult;
pub use receipt::{AppendError, Receipt};
pub use recovery::Recovered;
pub use source_state::{Namespace, SourceState, StateKey, StateUpdate};
pub use unset_clock::UnsetClock;
pub use writer::Writer;

use crate::config::ByteSize;
use crate::model::limits::{MAX_BATCH_BYTES, MAX_IN_FLIGHT_BYTES};
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::disk::Numbered;
use crate::support::health::{Health, Report, State};

/// The entries that will share an fsync.
#[derive(Default)]
struct Group {
    entries: Vec<Entry>,
    size_bytes: u64,
    /// The updates that restore the sources' state if the write fails.
    undo: Vec<StateUpdate>,
    result: watch::Sender<WriteResult>,
}

struct Queue {
    group: Group,
    /// It already has the updates of `group`, so that the next append sees them.
    source_state: SourceState,
    closed: bool,
}

/// Counts of events, by source and then by stream.
pub type Taken = BTreeMap<Arc<str>, BTreeMap<String, u64>>;

/// What is on disk.
struct Durable {
    end: Position,
    /// Events by stream, in all logs.
    accepted: BTreeMap<String, u64>,
    /// Events by source and stream, in this process.
    taken: Taken,
    /// Someone has work for the pipeline, though the journal may have nothing new.
    is_woken: bool,
}

struct Shared {
    segments: Numbered,
    budget: Arc<Budget>,
    health: Health,
    clock: Clock,
    unset_clock: UnsetClock,
    queue: Mutex<Queue>,
    /// Wakes the writer when `queue` changes.
    queued: Condvar,
    durable: Mutex<Durable>,
    /// Wakes the pipeline when `durable` changes.
    advanced: Condvar,
}

#[derive(Clone)]
pub struct Journal(Arc<Shared>);

pub fn segments(data_dir: &Path) -> Numbered {
    Numbered { dir: data_dir.join("journal"), extension: "segment" }
}

impl Journal {
    /// Starts a new log after those on disk. The thread ends after [`Self::close`].
    pub fn open(
        data_dir: &Path,
        cursor: &Cursor,
        recovered: Recovered,
        budget: Arc<Budget>,
        health: Health,
        clock: &Clock,
    ) -> Result<(Self, JoinHandle<()>)> {
        let (journal, mut writer) = Self::recover(data_dir, cursor, recovered, budget, health, clock)?;
        let thread =
            std::thread::Builder::new().name("journal".into()).spawn(move || while writer.write_next_group() {})?;
        Ok((journal, thread))
    }

    /// As [`Self::open`], for a caller that runs the writer itself.
    pub fn recover(
        data_dir: &Path,
        cursor: &Cursor,
        mut recovered: Recovered,
        budget: Arc<Budget>,
        health: Health,
        clock: &Clock,
    ) -> Result<(Self, Writer)> {
        let segments = segments(data_dir);
        let cannot_open = || format!("cannot open the journal in {}", segments.dir.display());
        let last_segment = recovery::sync_segments(&segments).with_context(cannot_open)?;
        budget.journal.add(segments.size_bytes().with_context(cannot_open)?);
        recovered.catch_up(data_dir, cursor)?;

        // The new log starts in a segment that neither the disk nor the cursor has seen.
        let after_disk = last_segment.map_or(0, |last| last + 1);
        let after_cursor = cursor.position.segment + u64::from(cursor.position.offset > 0);
        let end = Position { segment: after_disk.max(after_cursor), offset: 0 };
        let journal = Self(Arc::new(Shared {
            segments,
            budget,
            health,
            clock: clock.clone(),
            unset_clock: UnsetClock::load(data_dir, clock),
            queue: Mutex::new(Queue { group: Group::default(), source_state: recovered.source_state, closed: false }),
            queued: Condvar::new(),
            durable: Mutex::new(Durable { end, accepted: recovered.accepted, taken: Taken::new(), is_woken: false }),
            advanced: Condvar::new(),
        }));
        journal.free_before(cursor.position)?;
        Ok((journal.clone(), Writer::new(journal.0, end.segment)))
    }

    /// Whether an entry of about `size_bytes` may be appended now.
    pub fn check_room(&self, size_bytes: usize) -> Result<(), AppendError> {
        let Shared { budget, queue, segments, .. } = &*self.0;
        budget.measure_free_space(&segments.dir);
        let size_bytes = size_bytes as u64;
        let queued_bytes = queue.lock().group.size_bytes;
        if size_bytes > budget.largest_append_bytes() {
            Err(AppendError::NeverFits(ByteSize(budget.limit_bytes)))
        } else if budget.needed_bytes(queued_bytes + size_bytes) > budget.limit_bytes {
            Err(AppendError::Full(ByteSize(budget.limit_bytes)))
        } else if budget.needed_bytes(queued_bytes + size_bytes) > budget.usable_bytes() {
            Err(AppendError::DiskFull)
        } else if queued_bytes > MAX_IN_FLIGHT_BYTES as u64 {
            Err(AppendError::Busy)
        } else {
            Ok(())
        }
    }

    /// The largest batch that a ready journal has room for. A small `disk_limit` makes it smaller.
    pub fn batch_bytes(&self) -> usize {
        MAX_BATCH_BYTES.min(self.0.budget.usable_bytes() as usize / 64)
    }

    /// Whether senders can expect their events to be taken.
    pub fn check_ready(&self) -> Result<(), AppendError> {
        self.check_room(self.batch_bytes())?;
        match self.0.health.report() {
            Report { state: State::Down, detail, .. } => Err(AppendError::Failed(detail.into())),
            _ => Ok(()),
        }
    }

    /// Waits for room. An entry that could never fit waits for the most room that there can be.
    pub async fn room(&self, size_bytes: usize) {
        while self.check_room(size_bytes.min(self.0.budget.largest_append_bytes() as usize)).is_err() {
            self.0.clock.sleep(Duration::from_millis(50)).await;
        }
    }

    /// Appends the entry that `decide` returns. The caller checks for room first.
    ///
    /// No other append comes between `decide`'s look at the sources' state and its entry. An empty entry writes
    /// nothing, but its receipt still tells when the state that `decide` saw is durable.
    pub fn append(&self, decide: impl FnOnce(&SourceState) -> Entry) -> Receipt {
        let Queue { group, source_state, closed } = &mut *self.0.queue.lock();
        if *closed {
            let (_, refused) = watch::channel(Some(Err(AppendError::Closed)));
            return Receipt(refused);
        }
        let mut entry = decide(source_state);
        for update in &mut entry.state_updates {
            update.set_time(self.0.clock.now_micros());
            let undo = source_state.apply(update.clone());
            group.undo.push(undo);
        }
        group.size_bytes += entry.size_bytes() as u64;
        group.entries.push(entry);
        self.0.queued.notify_one();
        Receipt(group.result.subscribe())
    }

    /// Waits for room, appends, and waits for the fsync.
    pub async fn write(&self, entry: Entry) -> Result<(), AppendError> {
        self.room(entry.size_bytes()).await;
        self.append(|_| entry).durable().await
    }

    /// The clock that gives entries their times of receipt.
    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    pub fn unset_clock(&self) -> &UnsetClock {
        &self.0.unset_clock
    }

    pub fn usable_bytes(&self) -> u64 {
        self.0.budget.usable_bytes()
    }

    /// The value that a source has stored under `key`.
    pub fn stored_value<T: serde::de::DeserializeOwned>(&self, key: StateKey) -> Option<T> {
        self.0.queue.lock().source_state.get(key)
    }

    /// Lets `look` read the sources' state. Appends wait while it runs.
    pub fn with_source_state<T>(&self, look: impl FnOnce(&SourceState) -> T) -> T {
        look(&self.0.queue.lock().source_state)
    }

    /// How many durable events each stream has, in all logs.
    pub fn accepted(&self) -> BTreeMap<String, u64> {
        self.0.durable.lock().accepted.clone()
    }

    /// Events by source and stream, since the start.
    pub fn taken(&self) -> Taken {
        self.0.durable.lock().taken.clone()
    }

    /// A reader that reports damage and sets it aside.
    pub fn reader(&self, from: Position) -> Reader {
        Reader::new(self.0.segments.clone(), from, Some(self.0.health.clone()))
    }

    /// The end of what is durable.
    pub fn end(&self) -> Position {
        self.0.durable.lock().end
    }

    /// Blocks until the journal ends after `seen`, a [`Self::wake_reader`] comes, or `timeout` has passed.
    pub fn wait_beyond(&self, seen: Position, timeout: Duration) {
        let mut durable = self.0.durable.lock();
        self.0.advanced.wait_while_for(&mut durable, |durable| durable.end <= seen && !durable.is_woken, timeout);
        durable.is_woken = false;
    }

    /// Ends a [`Self::wait_beyond`] early.
    pub fn wake_reader(&self) {
        self.0.durable.lock().is_woken = true;
        self.0.advanced.notify_all();
    }

    /// Deletes the segments that lie wholly before `position`.
    pub fn free_before(&self, position: Position) -> std::io::Result<()> {
        for number in self.0.segments.list()?.into_iter().take_while(|number| *number < position.segment) {
            self.0.budget.journal.subtract(self.0.segments.remove(number)?);
        }
        Ok(())
    }

    /// Refuses further entries. Those already queued are still written.
    pub fn close(&self) {
        self.0.queue.lock().closed = true;
        self.0.queued.notify_one();
    }
}

#[cfg(test)]
mod tests;
