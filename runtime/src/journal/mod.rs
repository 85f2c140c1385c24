//! The journal: where an event becomes durable.
//!
//! - A [`Receipt`] resolves only after the fsync of the entry and, for a new segment, its folder.
//!   Entries that arrive during one fsync share the next.
//! - Within a log, each stream's events are numbered without gaps. Each start of the process begins
//!   a new log, and so does each failed write: nothing is retried as if it had not happened.
//! - What a source must remember is written in the same frame as its events.

mod alert;
mod entry;
mod external_log;
pub(crate) mod format;
pub mod inspect;
mod reader;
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
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub use alert::{GATEWAY_ALERTS, GatewayAlert};
pub use entry::{Entry, Events, FileId, Marker};
pub use external_log::RecordHeader;
pub use format::{Record, Run};
pub use reader::{Finding, Flaw, Reader};
pub use source_state::{Namespace, SourceState, StateKey, StateUpdate};
pub use unset_clock::UnsetClock;
pub use writer::Writer;

use crate::config::ByteSize;
use crate::model::limits::{BATCH_BYTES, IN_FLIGHT_BYTES};
use crate::model::{LogId, Totals};
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::disk::{self, Numbered};
use crate::support::health::{Health, Report, State};

/// The start of a frame, or of a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub segment: u64,
    pub offset: u64,
}

impl Position {
    pub const END: Self = Self { segment: u64::MAX, offset: 0 };
}

/// How far the journal has been worked through. It may lie inside the frame at `position`: of
/// `log`, the events below `next_seq` are done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub position: Position,
    pub log: LogId,
    pub next_seq: BTreeMap<String, u64>,
}

impl Cursor {
    /// How many events at the start of a run are done.
    pub fn done_of(&self, log: LogId, run: &Run<'_>) -> u64 {
        if run.span.is_some() {
            return if self.has_span(log, run) { run.count } else { 0 };
        }
        let next = self.next_seq.get(run.stream).filter(|_| log == self.log);
        next.map_or(0, |next| next.saturating_sub(run.first_seq).min(run.count))
    }
}

/// Why an entry was not taken. Nothing of it is kept.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AppendError {
    #[error(
        "the backlog has used up disk_limit ({0}); events are taken again when the lake and the sinks catch up, or refused rows are dealt with"
    )]
    Full(ByteSize),
    #[error("No space left on the disk of data_dir, beside what the next checkpoint needs")]
    DiskFull,
    #[error("the disk is not keeping up")]
    Busy,
    #[error("this is more than a quarter of disk_limit ({0}), so it can never be taken")]
    NeverFits(ByteSize),
    #[error("the journal cannot be written: {0}")]
    Failed(Arc<str>),
    #[error("the gateway is stopping")]
    Closed,
}

type Outcome = Option<Result<(), AppendError>>;

#[must_use = "nothing may be acknowledged before the receipt resolves"]
pub struct Receipt(watch::Receiver<Outcome>);

impl Receipt {
    /// Why the entry was not taken, if that is known by now.
    pub fn refusal(&self) -> Option<AppendError> {
        self.0.borrow().clone()?.err()
    }

    /// Resolves when the entry, and all that came before it, is on disk.
    pub async fn durable(mut self) -> Result<(), AppendError> {
        let outcome = self.0.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or(Err(AppendError::Closed))
    }
}

/// The entries that will share an fsync.
#[derive(Default)]
struct Group {
    entries: Vec<Entry>,
    size_bytes: u64,
    /// What the entries' memos replaced, to be put back if the write fails.
    undo: Vec<StateUpdate>,
    outcome: watch::Sender<Outcome>,
}

struct Queue {
    group: Group,
    memory: SourceState,
    closed: bool,
}

pub type Taken = BTreeMap<Arc<str>, BTreeMap<String, u64>>;

/// What is on disk.
struct Durable {
    end: Position,
    /// Events by stream, in all logs.
    accepted: BTreeMap<String, u64>,
    /// Events by source and stream, in this process.
    taken: Taken,
    nudged: bool,
}

struct Shared {
    segments: Numbered,
    budget: Arc<Budget>,
    health: Health,
    clock: Clock,
    unset_clock: UnsetClock,
    queue: Mutex<Queue>,
    queued: Condvar,
    durable: Mutex<Durable>,
    advanced: Condvar,
}

#[derive(Clone)]
pub struct Journal(Arc<Shared>);

/// What the last checkpoint knew, and after [`Self::catch_up`] what the journal adds to it.
#[derive(Default)]
pub struct Recovered {
    pub memory: SourceState,
    pub accepted: BTreeMap<String, u64>,
    /// When the oldest event that no checkpoint has was received.
    pub oldest: Option<i64>,
}

pub fn segments(data_dir: &Path) -> Numbered {
    Numbered { dir: data_dir.join("journal"), extension: "segment" }
}

impl Recovered {
    pub fn new(memory: SourceState, totals: &Totals) -> Self {
        Self {
            memory,
            oldest: None,
            accepted: totals.iter().map(|(stream, counts)| (stream.clone(), counts.total())).collect(),
        }
    }

    /// Reads the journal from `cursor` on, and changes nothing on disk.
    pub fn catch_up(&mut self, data_dir: &Path, cursor: &Cursor) -> Result<()> {
        let mut reader = Reader::new(segments(data_dir), cursor.position, None);
        while let Some((_, log, record)) = reader.next(Position::END)? {
            for run in record.runs.iter().filter(|run| run.stream != GATEWAY_ALERTS) {
                let events = run.count - cursor.done_of(log, run);
                *self.accepted.entry(run.stream.to_owned()).or_default() += events;
                self.oldest = self.oldest.or((events > 0).then_some(record.received_at));
            }
            for memo in record.state_updates.into_owned() {
                self.memory.apply(memo);
            }
        }
        Ok(())
    }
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
        Ok((journal, std::thread::Builder::new().name("journal".into()).spawn(move || while writer.turn() {})?))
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
        let settle = || {
            disk::create_dirs(&segments.dir)?;
            // After a kill, the tail may be in the page cache only, and it is about to be relied on.
            let numbers = segments.list()?;
            numbers.iter().try_for_each(|number| disk::sync_again(&segments.path(*number)))?;
            disk::sync_dir(&segments.dir)?;
            budget.journal.add(segments.size_bytes()?);
            anyhow::Ok(numbers.last().copied())
        };
        let last = settle().with_context(|| format!("cannot open the journal in {}", segments.dir.display()))?;
        recovered.catch_up(data_dir, cursor)?;
        let unused = cursor.position.segment + u64::from(cursor.position.offset > 0);
        let end = Position { segment: last.map_or(0, |last| last + 1).max(unused), offset: 0 };
        let journal = Self(Arc::new(Shared {
            segments,
            budget,
            health,
            clock: clock.clone(),
            unset_clock: UnsetClock::load(data_dir, clock),
            queue: Mutex::new(Queue { group: Group::default(), memory: recovered.memory, closed: false }),
            queued: Condvar::new(),
            durable: Mutex::new(Durable { end, accepted: recovered.accepted, taken: Taken::new(), nudged: false }),
            advanced: Condvar::new(),
        }));
        journal.free_before(cursor.position)?;
        Ok((journal.clone(), Writer::new(journal.0, end.segment)))
    }

    /// Whether an entry of about `size_bytes` may be appended now.
    pub fn check_room(&self, size_bytes: usize) -> Result<(), AppendError> {
        let Shared { budget, queue, segments, .. } = &*self.0;
        budget.look_at(&segments.dir);
        let (size_bytes, queued_bytes) = (size_bytes as u64, queue.lock().group.size_bytes);
        if size_bytes > budget.largest_append_bytes() {
            Err(AppendError::NeverFits(ByteSize(budget.limit_bytes)))
        } else if budget.needed_bytes(queued_bytes + size_bytes) > budget.limit_bytes {
            Err(AppendError::Full(ByteSize(budget.limit_bytes)))
        } else if budget.needed_bytes(queued_bytes + size_bytes) > budget.usable_bytes() {
            Err(AppendError::DiskFull)
        } else if queued_bytes > IN_FLIGHT_BYTES as u64 {
            Err(AppendError::Busy)
        } else {
            Ok(())
        }
    }

    /// The size of batch that there is room for when it is ready: less than the usual under a small `disk_limit`.
    pub fn batch_bytes(&self) -> usize {
        BATCH_BYTES.min(self.0.budget.usable_bytes() as usize / 64)
    }

    /// Whether senders can expect to be taken.
    pub fn check_ready(&self) -> Result<(), AppendError> {
        self.check_room(self.batch_bytes())?;
        match self.0.health.report() {
            Report { state: State::Down, detail, .. } => Err(AppendError::Failed(detail.into())),
            _ => Ok(()),
        }
    }

    /// Waits for room. What could never fit waits for the most room that there can be.
    pub async fn room(&self, size_bytes: usize) {
        while self.check_room(size_bytes.min(self.0.budget.largest_append_bytes() as usize)).is_err() {
            self.0.clock.sleep(Duration::from_millis(50)).await;
        }
    }

    /// Appends what `decide` returns; callers look for room first. No other append comes between
    /// its look at the memory and its entry. An empty entry writes nothing, and its receipt tells
    /// when what `decide` saw is durable.
    pub fn append(&self, decide: impl FnOnce(&SourceState) -> Entry) -> Receipt {
        let Queue { group, memory, closed } = &mut *self.0.queue.lock();
        if *closed {
            return Receipt(watch::channel(Some(Err(AppendError::Closed))).1);
        }
        let mut entry = decide(memory);
        for update in &mut entry.state_updates {
            update.set_time(self.0.clock.now_micros());
        }
        group.undo.extend(entry.state_updates.iter().map(|memo| memory.apply(memo.clone())));
        group.size_bytes += entry.size_bytes() as u64;
        group.entries.push(entry);
        self.0.queued.notify_one();
        Receipt(group.outcome.subscribe())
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

    pub fn recall<T: serde::de::DeserializeOwned>(&self, key: StateKey) -> Option<T> {
        self.0.queue.lock().memory.get(key)
    }

    /// Appends wait while `look` runs.
    pub fn with_source_state<T>(&self, look: impl FnOnce(&SourceState) -> T) -> T {
        look(&self.0.queue.lock().memory)
    }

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

    /// Blocks until the journal ends after `seen`, a [`Self::nudge`] comes, or `timeout` has passed.
    pub fn wait_beyond(&self, seen: Position, timeout: Duration) {
        let mut durable = self.0.durable.lock();
        self.0.advanced.wait_while_for(&mut durable, |durable| durable.end <= seen && !durable.nudged, timeout);
        durable.nudged = false;
    }

    pub fn nudge(&self) {
        self.0.durable.lock().nudged = true;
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
