//! The second pass: a file's events go into the journal. Small files share fsyncs, and no file forces
//! a checkpoint, so they share the lake's commits too.

use std::any::Any;
use std::sync::Arc;

use anyhow::{Result, ensure};
use futures::executor::block_on;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{CHANGED, InboxConfig, Survey, history, pruning};
use crate::formats::{Chunk, Take};
use crate::journal::{AppendError, Entry, Journal, Marker, Receipt, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::limits::KIB;
use crate::model::load_report::LoadReport;
use crate::sources::SourceConfig;
use crate::support::digest;

/// A turn waits for the fsync once it has appended this much.
const UNSYNCED_BYTES: usize = 512 * KIB;
const STATE_UPDATES_PER_ENTRY: usize = 4096;

/// Blocks until every durable event has been processed. Returns what became of the events of files since the last call.
pub type TakeReport = Box<dyn Fn() -> Result<LoadReport> + Send + Sync>;

pub struct Loader {
    journal: Journal,
    take_report: TakeReport,
    /// Every `files` source, running or not: their files must not be forgotten.
    pub(super) inboxes: Vec<InboxConfig>,
    /// Loads take turns, so each gets its own counts and no file is taken twice at once.
    turn: Mutex<()>,
}

/// Blocks until the journal has room for so many bytes.
pub type Wait<'a> = &'a dyn Fn(usize) -> Result<()>;

pub struct Job<'a> {
    pub source: Arc<str>,
    pub stream: &'a str,
    pub survey: &'a Survey,
    /// How many events at its start were taken as part of another file.
    pub skip: u64,
    /// Content that was loaded whole starts over.
    pub again: bool,
    pub wait: Wait<'a>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct LoadOutcome {
    /// The events that no earlier load had.
    pub new: u64,
    pub loaded: LoadReport,
}

impl Loader {
    /// `sources` are all that the config has, of any kind.
    pub fn new<'a>(
        journal: Journal,
        take_report: TakeReport,
        sources: impl Iterator<Item = &'a dyn SourceConfig>,
    ) -> Self {
        let inboxes = sources.filter_map(|source| (source as &dyn Any).downcast_ref::<InboxConfig>());
        Self { journal, take_report, inboxes: inboxes.cloned().collect(), turn: Mutex::new(()) }
    }

    /// `read` hands over all of the file's events. It is not called if none of them is new.
    pub fn load(&self, job: &Job<'_>, read: impl FnOnce(Take<'_>) -> Result<()>) -> Result<LoadOutcome> {
        let (new, loaded) = self.take_turn(&job.source, |turn| turn.load(job, read))?;
        Ok(LoadOutcome { new: new?, loaded })
    }

    /// Runs `work` while no other load runs. After `Ok`, all that it appended is durable, and the
    /// counts say what became of those events.
    pub(super) fn take_turn<T>(
        &self,
        source: &Arc<str>,
        work: impl FnOnce(&mut Turn<'_>) -> T,
    ) -> Result<(T, LoadReport)> {
        let _only_load = self.turn.lock();
        // These are of files that an earlier process left in the journal.
        (self.take_report)()?;
        let mut turn = Turn { journal: &self.journal, source, last: None, unsynced_bytes: 0, refusal: None };
        let result = work(&mut turn);
        let mut state_updates = pruning::prune(&self.journal, &self.inboxes).peekable();
        while state_updates.peek().is_some() {
            turn.update_state(state_updates.by_ref().take(STATE_UPDATES_PER_ENTRY))?;
        }
        turn.sync()?;
        Ok((result, (self.take_report)()?))
    }
}

/// Appends entries without waiting for each one's fsync. An entry may rest on the memos of those
/// before it, so once the journal has refused one, no later one is appended.
pub struct Turn<'a> {
    journal: &'a Journal,
    source: &'a Arc<str>,
    /// Of the newest entry. The journal refuses it if it refuses any earlier one that is still queued.
    last: Option<Receipt>,
    unsynced_bytes: usize,
    refusal: Option<AppendError>,
}

impl Turn<'_> {
    fn append(&mut self, entry: Entry) -> Result<(), AppendError> {
        self.unsynced_bytes += entry.size_bytes();
        // A write fails under the journal's lock, so it cannot fail between this check and the append.
        let receipt = self.journal.append(|_| {
            self.refusal = self.refusal.take().or_else(|| self.last.as_ref()?.refusal());
            if self.refusal.is_none() { entry } else { Entry::new(self.source, self.journal.clock()) }
        });
        self.last = Some(receipt);
        if self.refusal.is_some() || self.unsynced_bytes >= UNSYNCED_BYTES { self.sync() } else { Ok(()) }
    }

    fn sync(&mut self) -> Result<(), AppendError> {
        self.unsynced_bytes = 0;
        if let Some(Err(refusal)) = self.last.take().map(|receipt| block_on(receipt.durable())) {
            self.refusal.get_or_insert(refusal);
        }
        self.refusal.clone().map_or(Ok(()), Err)
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    pub fn update_state(&mut self, state_updates: impl IntoIterator<Item = StateUpdate>) -> Result<(), AppendError> {
        let mut entry = Entry::new(self.source, self.journal.clock());
        for memo in state_updates {
            entry.update_state(memo);
        }
        self.append(entry)
    }

    /// Returns how many events were new. `read` is as for [`Loader::load`].
    pub fn load(&mut self, job: &Job<'_>, read: impl FnOnce(Take<'_>) -> Result<()>) -> Result<u64> {
        let Job { stream, survey, .. } = *job;
        let taken = history::taken(self.journal, stream, survey);
        let first = if job.again && taken == survey.events { 0 } else { taken.max(job.skip) };
        if first == survey.events {
            return Ok(0);
        }
        let id = digest::of_parts(&[stream.as_bytes(), survey.digest.as_bytes()]);
        let mut seen = 0;
        read(&mut |chunk: &Chunk| {
            let old = first.saturating_sub(seen) as usize;
            seen += chunk.events().count() as u64;
            ensure!(seen <= survey.events, CHANGED);
            if seen <= first {
                return Ok(());
            }
            let mut entry =
                Entry::marked(&job.source, Marker::File { id, is_last: seen == survey.events }, self.journal.clock());
            let envelope = Envelope { context: survey.context.as_deref(), ..Envelope::default() };
            entry.push(stream, envelope, chunk.0.len(), chunk.events().skip(old));
            entry.update_state(StateUpdate::set(history::content_key(stream, survey), &seen));
            (job.wait)(entry.size_bytes())?;
            Ok(self.append(entry)?)
        })?;
        ensure!(seen == survey.events, CHANGED);
        Ok(seen - first)
    }
}
