//! `kind = "files"`: watches some patterns, loads each file once it has stopped changing, and then keeps, moves or
//! deletes it. The source polls: it lists the folders again and again, on a blocking thread.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use tokio::runtime::Handle;
use tracing::{info, warn};

use super::config::After;
use super::history::{self, FileRecord};
use super::loader::LoadBatch;
use super::removal::{self, Removal};
use super::routes::Route;
use super::{InboxConfig, Input, LoadJob, Survey};
use crate::decode::RowDecoder;
use crate::journal::{AppendError, StateUpdate};
use crate::model::limits::MIB;
use crate::model::load_report::LoadReport;
use crate::sources::{Intake, Source};
use crate::support::health::Health;
use crate::support::text::printable;
use crate::support::{describe, disk};

/// A file that could not be loaded or removed is tried again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// Up to so many files that are ready together each get a batch, and so their own line in the log.
const MAX_FILES_LOGGED_SINGLY: usize = 20;
/// More files than that share batches of this size. `edgehost load` can come between two batches.
const MAX_FILES_PER_BATCH: usize = 1000;
const MAX_BYTES_PER_BATCH: u64 = 16 * MIB as u64;
/// The usual pause between two listings. It is shorter if `settle` is.
const LISTING_PAUSE: Duration = Duration::from_secs(1);
/// The pause between two listings is at least this many times as long as one takes.
const PAUSE_PER_LISTING_TIME: u32 = 9;

impl InboxConfig {
    pub(super) fn start(&self, name: &str, intake: &Intake) -> Source {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let inbox = Inbox { config: self.clone(), source_name: name.into(), intake: intake.clone(), health };
        Source::new(notes, async { tokio::task::spawn_blocking(move || inbox.run()).await? })
    }
}

enum FileState {
    /// The file waits to be loaded, until it has stayed the same for long enough.
    Settling { unchanged_since: Instant },
    /// The file's events are durable.
    Loaded,
    /// The file was moved or deleted.
    Removed,
    /// The file could not be loaded or removed. `message` names it, and says why.
    Failed { at: Instant, message: String },
}

struct WatchedFile<'a> {
    input: Input,
    route: &'a Route,
    state: FileState,
}

impl WatchedFile<'_> {
    fn is_settling(&self) -> bool {
        matches!(self.state, FileState::Settling { .. })
    }

    fn is_loaded(&self) -> bool {
        matches!(self.state, FileState::Loaded)
    }

    /// Whether it is time to load the file. It must have been the same for `settle` before the listing at `listed_at`.
    fn is_ready(&self, settle: Duration, listed_at: Instant, now: Instant) -> bool {
        match &self.state {
            FileState::Settling { unchanged_since } => {
                listed_at.checked_duration_since(*unchanged_since).is_some_and(|unchanged_for| unchanged_for >= settle)
            }
            FileState::Failed { at, .. } => now - *at >= RETRY_AFTER,
            FileState::Loaded | FileState::Removed => false,
        }
    }
}

/// The files that one batch has read, for the log.
#[derive(Default)]
struct ReadFiles {
    paths: Vec<PathBuf>,
    /// How many of their events no earlier load had.
    new_events: u64,
}

struct Inbox {
    config: InboxConfig,
    source_name: Arc<str>,
    intake: Intake,
    health: Health,
}

/// Watching.
impl Inbox {
    fn run(&self) -> Result<()> {
        self.restore_claimed_files();
        let clock = &self.intake.clock;
        let mut files = Vec::new();
        let mut is_first_listing = true;
        loop {
            let listed_at = clock.instant();
            files = self.list(files);
            let listing_time = clock.since(listed_at);
            self.load_ready(&mut files, listed_at);
            if self.config.after != After::Keep {
                self.remove_loaded(&mut files);
            }
            if self.intake.once {
                // A second listing finds the files that have stayed the same.
                let needs_second_listing = is_first_listing && files.iter().any(WatchedFile::is_settling);
                if !needs_second_listing {
                    return self.finish_once(&files);
                }
            }
            match describe_failures(&files) {
                Some(failures) => self.health.down(failures),
                None => self.health.up(&self.config),
            }
            let pause = clock.sleep(self.pause_after(listing_time));
            if self.block_until_stopped(pause).is_none() {
                return Ok(());
            }
            is_first_listing = false;
        }
    }

    fn pause_after(&self, listing_time: Duration) -> Duration {
        if self.intake.once {
            return self.config.settle;
        }
        let usual_pause = self.config.settle.min(LISTING_PAUSE);
        usual_pause.max(listing_time * PAUSE_PER_LISTING_TIME)
    }

    /// Blocks on `work`. Returns `None` if the gateway stops first.
    fn block_until_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        Handle::current().block_on(self.intake.stop.run_until_cancelled(work))
    }

    fn is_stopping(&self) -> bool {
        self.intake.stop.is_cancelled()
    }

    /// Ends a run with `--once`, which fails if any file has failed.
    fn finish_once(&self, files: &[WatchedFile<'_>]) -> Result<()> {
        for file in files.iter().filter(|file| file.is_settling()) {
            info!("{} is still being written, and is left for the next run", shown(&file.input.path));
        }
        if let Some(failures) = describe_failures(files) {
            bail!("{}: {failures}", self.health.name());
        }
        Ok(())
    }

    /// Lists the files that match now. One that has not changed since the `previous` listing keeps its state.
    fn list<'a>(&'a self, previous: Vec<WatchedFile<'a>>) -> Vec<WatchedFile<'a>> {
        let mut previous: BTreeMap<PathBuf, WatchedFile<'a>> =
            previous.into_iter().map(|file| (file.input.path.clone(), file)).collect();
        let mut files = Vec::new();
        for (path, route) in self.config.routes.list() {
            let Ok(input) = Input::new(&path) else { continue };
            let unchanged = previous.remove(&path).filter(|file| file.input.version == input.version);
            let file = match unchanged {
                // A loaded file keeps the inode that was loaded, by which a removal tells that it was replaced.
                Some(file @ WatchedFile { state: FileState::Loaded, .. }) => file,
                Some(WatchedFile { state: FileState::Removed, .. }) | None => {
                    WatchedFile { input, route, state: self.settling_from_now() }
                }
                Some(WatchedFile { state, .. }) => WatchedFile { input, route, state },
            };
            files.push(file);
        }
        files
    }

    fn settling_from_now(&self) -> FileState {
        FileState::Settling { unchanged_since: self.intake.clock.instant() }
    }

    /// `why` goes on from the file's name, as in "is not loaded: …".
    fn mark_failed(&self, file: &mut WatchedFile<'_>, why: impl std::fmt::Display) {
        let message = format!("{} {why}", shown(&file.input.path));
        file.state = FileState::Failed { at: self.intake.clock.instant(), message };
    }
}

/// Loading.
impl Inbox {
    fn load_ready(&self, files: &mut [WatchedFile<'_>], listed_at: Instant) {
        let now = self.intake.clock.instant();
        let mut ready_by_stream = BTreeMap::<&str, Vec<&mut WatchedFile<'_>>>::new();
        for file in files {
            if file.is_ready(self.config.settle, listed_at, now) {
                let route = file.route;
                ready_by_stream.entry(&route.stream).or_default().push(file);
            }
        }
        for (stream, mut ready) in ready_by_stream {
            let max_files = if ready.len() <= MAX_FILES_LOGGED_SINGLY { 1 } else { MAX_FILES_PER_BATCH };
            let mut remaining = &mut ready[..];
            while !remaining.is_empty() && !self.is_stopping() {
                let sizes = remaining.iter().take(max_files).map(|file| file.input.version.size_bytes);
                let file_count = files_in_next_batch(sizes);
                let (batch, later) = remaining.split_at_mut(file_count);
                self.load_batch(stream, batch);
                remaining = later;
            }
        }
    }

    fn load_batch(&self, stream: &str, files: &mut [&mut WatchedFile<'_>]) {
        let decoder = RowDecoder::new(&self.intake.running_config().streams[stream]);
        let loaded = self.intake.loader.run_batch(&self.source_name, |batch| self.load_each(batch, files, &decoder));
        match loaded {
            Ok((read_files, report)) => self.log_batch(stream, &read_files, &report),
            // No file of the batch is known to be durable.
            Err(error) => {
                for file in files {
                    if self.is_stopping() {
                        file.state = self.settling_from_now();
                    } else {
                        self.mark_failed(file, format_args!("is not loaded: {}", describe(&error)));
                    }
                }
            }
        }
    }

    fn load_each(
        &self,
        batch: &mut LoadBatch<'_>,
        files: &mut [&mut WatchedFile<'_>],
        decoder: &RowDecoder,
    ) -> ReadFiles {
        let mut read_files = ReadFiles::default();
        for file in files {
            if self.is_stopping() || batch.has_failed() {
                break;
            }
            let route = file.route;
            // A file that is about to be removed is always read: size and time do not prove its content.
            if self.config.after == After::Keep && history::is_loaded(&self.intake.journal, &route.stream, &file.input)
            {
                file.state = FileState::Loaded;
                continue;
            }
            if !file.input.is_at_rest() {
                continue;
            }
            match self.load_file(batch, &file.input, &route.stream, decoder) {
                Ok(new_events) => {
                    file.state = FileState::Loaded;
                    read_files.paths.push(file.input.path.clone());
                    read_files.new_events += new_events;
                }
                Err(_) if self.is_stopping() => {}
                Err(error) => self.mark_failed(file, format_args!("is not loaded: {}", describe(&error))),
            }
        }
        read_files
    }

    /// Returns how many events were new. Of a file that has grown, only those are loaded.
    fn load_file(&self, batch: &mut LoadBatch<'_>, input: &Input, stream: &str, decoder: &RowDecoder) -> Result<u64> {
        let journal = &self.intake.journal;
        let keys = [history::path_key(stream, input)?, history::inode_key(stream, input)];
        let earlier_records: Vec<FileRecord> = keys.iter().filter_map(|key| journal.stored_value(*key)).collect();
        let earlier_surveys: Vec<&Survey> = earlier_records.iter().map(|record| &record.survey).collect();
        let progress = ProgressBar::hidden();
        let (survey, shared_events) = Survey::compared_with(input, decoder, &earlier_surveys, &progress)?;
        if self.config.after == After::Delete
            && let Some(why) = survey.possible_data_loss
        {
            bail!("{why}, and then deleted with it; mend the file, or set after = \"move\"");
        }

        // An event is skipped if an earlier version of the file had it too, and that version's load got past it.
        let mut skipped_events = 0;
        for (earlier, shared_events) in earlier_records.iter().zip(shared_events) {
            let shared_and_loaded = shared_events.min(earlier.loaded_events(journal, stream));
            skipped_events = shared_and_loaded.max(skipped_events);
        }
        let record = FileRecord { version: input.version, survey, skipped_events };
        self.wait_for_room(0)?;
        batch.update_state(keys.map(|key| StateUpdate::set(key, &record)))?;

        let job = LoadJob {
            source: self.source_name.clone(),
            stream,
            survey: &record.survey,
            skipped_events,
            again: false,
            wait_for_room: &|size_bytes| self.wait_for_room(size_bytes),
        };
        batch.load(&job, |take| input.read(decoder, &progress, take).map(drop))
    }

    fn wait_for_room(&self, size_bytes: usize) -> Result<()> {
        self.block_until_stopped(self.intake.journal.room(size_bytes)).context(AppendError::Closed)
    }

    fn log_batch(&self, stream: &str, read_files: &ReadFiles, report: &LoadReport) {
        let ReadFiles { paths, new_events } = read_files;
        let files = match &paths[..] {
            [] => return,
            [only] => shown(only),
            [first, .., last] => format!("{} files, from {} to {},", paths.len(), shown(first), shown(last)),
        };
        self.health.count("files", paths.len() as u64);
        if *new_events == 0 {
            let hold = if paths.len() == 1 { "holds" } else { "hold" };
            info!("{files} {hold} nothing that was not loaded before");
            return;
        }
        let commonest_reason = match report.ranked_reasons().first() {
            Some((why, _rows)) => format!(", mostly for: {}", printable(why)),
            None => String::new(),
        };
        info!("loaded {files} into {stream}: {}{commonest_reason}", report.counts);
    }
}

/// Moving and deleting.
impl Inbox {
    /// A crash in the middle of a move or a deletion leaves a file under a hidden name.
    fn restore_claimed_files(&self) {
        for claim in self.config.routes.list_with_prefix(removal::CLAIM_PREFIX) {
            match disk::if_present(removal::restore(&claim, &self.intake.clock)) {
                Ok(Some(path)) => info!("{} was about to be moved or deleted, and is put back", shown(&path)),
                Ok(None) => {}
                Err(error) => warn!("{} cannot be given its name again: {error}", shown(&claim)),
            }
        }
    }

    fn remove_loaded(&self, files: &mut [WatchedFile<'_>]) {
        let mut loaded: Vec<_> = files.iter_mut().filter(|file| file.is_loaded()).collect();
        for files in loaded.chunks_mut(MAX_FILES_PER_BATCH) {
            // Inside a batch, whatever is remembered of other sources' loads is durable.
            // If the batch fails, only the forgetting of inodes is lost, and the journal reports why.
            _ = self.intake.loader.run_batch(&self.source_name, |batch| {
                for file in files {
                    if self.is_stopping() {
                        break;
                    }
                    if !self.is_awaited_by_another_source(&file.input) {
                        self.remove(batch, file);
                    }
                }
            });
        }
    }

    /// Whether another source watches the file too, and has yet to load it.
    fn is_awaited_by_another_source(&self, input: &Input) -> bool {
        for other in &self.intake.loader.inboxes {
            if other.routes != self.config.routes
                && let Some(stream) = other.routes.stream_of(&input.path)
                && !history::is_loaded(&self.intake.journal, stream, input)
            {
                return true;
            }
        }
        false
    }

    fn remove(&self, batch: &mut LoadBatch<'_>, file: &mut WatchedFile<'_>) {
        let destination = file.route.destination(&file.input.path);
        // The key of the path can be made only while the file is there.
        let record_keys = history::record_keys(&file.route.stream, &file.input);
        match removal::remove(&file.input, destination.as_deref(), &self.intake.clock) {
            Ok(Removal::Done) => {
                file.state = FileState::Removed;
                // The next file may get this name or inode, and must not pass for a longer version of this one.
                _ = batch.update_state(record_keys.into_iter().map(StateUpdate::forget));
            }
            Ok(Removal::Changed) => file.state = self.settling_from_now(),
            Err(error) => {
                let action = match destination {
                    Some(destination) => format!("moved to {}", shown(&destination)),
                    None => "deleted".to_owned(),
                };
                self.mark_failed(file, format_args!("is loaded, but cannot be {action}: {error}"));
            }
        }
    }
}

/// How many of the files of these sizes fit into one batch. The first always does.
fn files_in_next_batch(sizes_bytes: impl Iterator<Item = u64>) -> usize {
    let mut file_count = 0;
    let mut total_bytes = 0;
    for size_bytes in sizes_bytes {
        total_bytes += size_bytes;
        if total_bytes > MAX_BYTES_PER_BATCH {
            break;
        }
        file_count += 1;
    }
    file_count.max(1)
}

/// The messages of all the files that have failed, on one line. Returns `None` if no file has.
fn describe_failures(files: &[WatchedFile<'_>]) -> Option<String> {
    let mut messages = Vec::new();
    for file in files {
        if let FileState::Failed { message, .. } = &file.state {
            messages.push(message.as_str());
        }
    }
    if messages.is_empty() { None } else { Some(messages.join("; ")) }
}

/// A path as it may go into the log.
fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_has_the_files_that_fit_and_at_least_one() {
        let count = |sizes_mib: &[u64]| files_in_next_batch(sizes_mib.iter().map(|size| size * MIB as u64));
        assert_eq!(count(&[8, 8, 1]), 2);
        assert_eq!(count(&[1, 16, 1]), 1);
        assert_eq!(count(&[100, 1]), 1);
    }
}
