//! The second pass: a file's events go into the journal. Small files share fsyncs, and no file forces
//! a checkpoint, so they share the lake's commits too.

use std::any::Any;
use std::sync::Arc;

use anyhow::{Result, ensure};
use futures::executor::block_on;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::input::CHANGED;
use super::{InboxConfig, Survey, history, pruning};
use crate::formats::{Chunk, ChunkConsumer};
use crate::journal::{AppendError, Entry, Journal, Marker, Receipt, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::limits::KIB;
use crate::model::load_report::LoadReport;
use crate::sources::SourceConfig;
use crate::support::digest;

/// A batch waits for the fsync once it has appended this much.
const MAX_UNSYNCED_BYTES: usize = 512 * KIB;
const STATE_UPDATES_PER_ENTRY: usize = 4096;

/// Blocks until every durable event has been processed. Returns what became of the events of files since the last call.
pub type TakeReport = Box<dyn Fn() -> Result<LoadReport> + Send + Sync>;

/// Loads the files of every `files` source and of `edgehost load`, one batch at a time.
pub struct Loader {
    journal: Journal,
    take_report: TakeReport,
    /// Every `files` source, running or not: their files must not be forgotten.
    pub(super) inboxes: Vec<InboxConfig>,
    /// It is held for a whole batch, so that each batch gets its own report and no file is loaded twice at once.
    batch_lock: Mutex<()>,
}

/// Blocks until the journal has room for so many bytes.
pub type WaitForRoom<'a> = &'a dyn Fn(usize) -> Result<()>;

/// One file to load.
pub struct LoadJob<'a> {
    /// The name of the source that the events are counted under.
    pub source: Arc<str>,
    pub stream: &'a str,
    pub survey: &'a Survey,
    /// How many events at the file's start were loaded as part of another file.
    pub skipped_events: u64,
    /// Whether content that was loaded whole before is loaded once more.
    pub again: bool,
    pub wait_for_room: WaitForRoom<'a>,
}

/// The answer to `edgehost load` for one file.
#[derive(Default, Serialize, Deserialize)]
pub struct LoadOutcome {
    /// How many events no earlier load had.
    pub new: u64,
    /// What the pipeline made of those events.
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
        Self { journal, take_report, inboxes: inboxes.cloned().collect(), batch_lock: Mutex::new(()) }
    }

    /// Loads one file. `read` hands over all of the file's events. It is not called if none of them is new.
    pub fn load(&self, job: &LoadJob<'_>, read: impl FnOnce(ChunkConsumer<'_>) -> Result<()>) -> Result<LoadOutcome> {
        let (new_events, report) = self.run_batch(&job.source, |batch| batch.load(job, read))?;
        Ok(LoadOutcome { new: new_events?, loaded: report })
    }

    /// Runs `work` while no other batch runs. After `Ok`, all that it appended is durable, and the
    /// report says what became of those events.
    pub(super) fn run_batch<T>(
        &self,
        source_name: &Arc<str>,
        work: impl FnOnce(&mut LoadBatch<'_>) -> T,
    ) -> Result<(T, LoadReport)> {
        let _only_batch = self.batch_lock.lock();
        // This report is dropped, because it is about files that an earlier process left in the journal.
        (self.take_report)()?;
        let mut batch = LoadBatch::new(&self.journal, source_name);
        let result = work(&mut batch);
        let mut state_updates = pruning::prune(&self.journal, &self.inboxes).peekable();
        while state_updates.peek().is_some() {
            batch.update_state(state_updates.by_ref().take(STATE_UPDATES_PER_ENTRY))?;
        }
        batch.sync()?;
        let report = (self.take_report)()?;
        Ok((result, report))
    }
}

/// Appends entries without waiting for each one's fsync. An entry may rest on the state updates of those
/// before it, so once the journal has refused one, no later one is appended.
pub struct LoadBatch<'a> {
    journal: &'a Journal,
    source_name: &'a Arc<str>,
    /// The receipt of the newest entry. The journal refuses that entry if it refuses an earlier one still queued.
    last_receipt: Option<Receipt>,
    unsynced_bytes: usize,
    /// Why the journal refused an entry of this batch, if it did.
    error: Option<AppendError>,
}

impl<'a> LoadBatch<'a> {
    fn new(journal: &'a Journal, source_name: &'a Arc<str>) -> Self {
        Self { journal, source_name, last_receipt: None, unsynced_bytes: 0, error: None }
    }

    fn append(&mut self, entry: Entry) -> Result<(), AppendError> {
        self.unsynced_bytes += entry.size_bytes();
        // A write fails under the journal's lock, so it cannot fail between this check and the append.
        let receipt = self.journal.append(|_| {
            if self.error.is_none()
                && let Some(last_receipt) = &self.last_receipt
            {
                self.error = last_receipt.refusal();
            }
            if self.error.is_none() { entry } else { Entry::new(self.source_name, self.journal.clock()) }
        });
        self.last_receipt = Some(receipt);
        if self.has_failed() || self.unsynced_bytes >= MAX_UNSYNCED_BYTES {
            self.sync()?;
        }
        Ok(())
    }

    /// Waits until all that was appended is durable. Returns the batch's first error, if it had one.
    fn sync(&mut self) -> Result<(), AppendError> {
        self.unsynced_bytes = 0;
        if let Some(receipt) = self.last_receipt.take()
            && let Err(error) = block_on(receipt.durable())
        {
            self.error.get_or_insert(error);
        }
        match &self.error {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Whether the journal has refused an entry, so that nothing more can be appended.
    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    pub fn update_state(&mut self, state_updates: impl IntoIterator<Item = StateUpdate>) -> Result<(), AppendError> {
        let mut entry = Entry::new(self.source_name, self.journal.clock());
        for update in state_updates {
            entry.update_state(update);
        }
        self.append(entry)
    }

    /// Appends the events that the stream lacks, and returns how many those were. `read` is as for [`Loader::load`].
    ///
    /// Each chunk is one entry, which also records how many of the file's events the stream then has.
    pub fn load(&mut self, job: &LoadJob<'_>, read: impl FnOnce(ChunkConsumer<'_>) -> Result<()>) -> Result<u64> {
        let LoadJob { stream, survey, .. } = *job;
        let loaded_events = history::loaded_events(self.journal, stream, survey);
        let starts_over = job.again && loaded_events == survey.events;
        let first_new_index = if starts_over { 0 } else { loaded_events.max(job.skipped_events) };
        if first_new_index == survey.events {
            return Ok(0);
        }
        let file_id = digest::of_parts(&[stream.as_bytes(), survey.digest.as_bytes()]);
        let mut read_events = 0;
        read(&mut |chunk: &Chunk| {
            let old_events_in_chunk = first_new_index.saturating_sub(read_events) as usize;
            read_events += chunk.events().count() as u64;
            ensure!(read_events <= survey.events, CHANGED);
            if read_events <= first_new_index {
                return Ok(());
            }
            let marker = Marker::File { id: file_id, is_last: read_events == survey.events };
            let mut entry = Entry::marked(&job.source, marker, self.journal.clock());
            let envelope = Envelope { context: survey.context.as_deref(), ..Envelope::default() };
            entry.push(stream, envelope, chunk.0.len(), chunk.events().skip(old_events_in_chunk));
            entry.update_state(StateUpdate::set(history::content_key(stream, survey), &read_events));
            (job.wait_for_room)(entry.size_bytes())?;
            Ok(self.append(entry)?)
        })?;
        ensure!(read_events == survey.events, CHANGED);
        Ok(read_events - first_new_index)
    }
}
