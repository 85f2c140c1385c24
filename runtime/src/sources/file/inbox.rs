//! `kind = "files"`: watches some patterns, loads each file once it is still, and then keeps, moves or deletes it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use tokio::runtime::Handle;
use tracing::{info, warn};

use super::config::After;
use super::history::{self, Seen};
use super::loader::Turn;
use super::removal::{self, Removal};
use super::routes::Route;
use super::{InboxConfig, Input, Job, Survey};
use crate::decode::RowDecoder;
use crate::journal::{AppendError, StateUpdate};
use crate::model::limits::MIB;
use crate::model::load_report::LoadReport;
use crate::sources::{Intake, Source};
use crate::support::health::Health;
use crate::support::text::printable;
use crate::support::{describe, disk};

const RETRY_AFTER: Duration = Duration::from_secs(60);
/// Up to so many files that are ready together each get a turn, and so their own line in the log.
const FILES_LOGGED_SINGLY: usize = 20;
/// More files than that share turns of this size. `edgehost load` can come between two turns.
const FILES_PER_TURN: usize = 1000;
const BYTES_PER_TURN: u64 = 16 * MIB as u64;
/// The pause between two listings is at least this many times as long as one takes.
const REST_PER_LISTING: u32 = 9;

impl InboxConfig {
    pub(super) fn start(&self, name: &str, intake: &Intake) -> Source {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let inbox = Inbox { config: self.clone(), name: name.into(), intake: intake.clone(), health };
        Source::new(notes, async { tokio::task::spawn_blocking(move || inbox.run()).await? })
    }
}

enum Stage {
    /// It has not changed since then.
    Settling(Instant),
    /// Its events are durable.
    LoadReport,
    /// It was moved or deleted.
    Removed,
    Refused(Instant, String),
}

struct Watched<'a> {
    input: Input,
    route: &'a Route,
    stage: Stage,
}

impl Watched<'_> {
    fn is_settling(&self) -> bool {
        matches!(self.stage, Stage::Settling(_))
    }

    fn is_ready(&self, settle: Duration) -> bool {
        match &self.stage {
            Stage::Settling(since) => since.elapsed() >= settle,
            Stage::Refused(at, _) => at.elapsed() >= RETRY_AFTER,
            Stage::LoadReport | Stage::Removed => false,
        }
    }

    fn refuse(&mut self, why: impl std::fmt::Display) {
        self.stage = Stage::Refused(Instant::now(), format!("{} {why}", shown(&self.input.path)));
    }
}

struct Inbox {
    config: InboxConfig,
    name: Arc<str>,
    intake: Intake,
    health: Health,
}

impl Inbox {
    fn run(&self) -> Result<()> {
        self.put_back_claims();
        let settle = self.config.settle;
        let mut files = Vec::new();
        // With `--once`, the second look finds the files that have stayed the same.
        for look in 0.. {
            let started = Instant::now();
            files = self.list(files);
            let rest = started.elapsed() * REST_PER_LISTING;
            self.load_ready(&mut files, started);
            if self.config.after != After::Keep {
                self.remove_loaded(&mut files);
            }
            let refusals = files.iter().filter_map(|file| match &file.stage {
                Stage::Refused(_, why) => Some(why.as_str()),
                _ => None,
            });
            let refusals = refusals.collect::<Vec<_>>().join("; ");
            if self.intake.once && (look > 0 || !files.iter().any(Watched::is_settling)) {
                for file in files.iter().filter(|file| file.is_settling()) {
                    info!("{} is still being written, and is left for the next run", shown(&file.input.path));
                }
                if !refusals.is_empty() {
                    bail!("{}: {refusals}", self.health.name());
                }
                break;
            }
            if refusals.is_empty() {
                self.health.up(&self.config)
            } else {
                self.health.down(refusals)
            }
            let pause = if self.intake.once { settle } else { settle.min(Duration::from_secs(1)).max(rest) };
            let sleep = async { tokio::time::sleep(pause).await };
            if Handle::current().block_on(self.intake.stop.run_until_cancelled(sleep)).is_none() {
                break;
            }
        }
        Ok(())
    }

    /// A crash in the middle of a move or a deletion leaves a file under a hidden name.
    fn put_back_claims(&self) {
        for claim in self.config.routes.list_named(removal::CLAIM_PREFIX) {
            match disk::if_present(removal::put_back(&claim)) {
                Ok(Some(path)) => info!("{} was about to be moved or deleted, and is put back", shown(&path)),
                Ok(None) => {}
                Err(error) => warn!("{} cannot be given its name again: {error}", shown(&claim)),
            }
        }
    }

    /// The files that match now. One that has not changed since `before` stays at its stage.
    fn list<'a>(&'a self, before: Vec<Watched<'a>>) -> Vec<Watched<'a>> {
        let mut before: BTreeMap<PathBuf, Watched<'a>> =
            before.into_iter().map(|file| (file.input.path.clone(), file)).collect();
        let mut files = Vec::new();
        for (path, route) in self.config.routes.list() {
            let Ok(input) = Input::new(&path) else { continue };
            let unchanged = before.remove(&path).filter(|file| file.input.stamp == input.stamp);
            files.push(match unchanged {
                // It keeps the inode that was loaded, by which a removal tells that it was replaced.
                Some(file @ Watched { stage: Stage::LoadReport, .. }) => file,
                Some(Watched { stage: Stage::Removed, .. }) | None => {
                    Watched { input, route, stage: Stage::Settling(Instant::now()) }
                }
                Some(Watched { stage, .. }) => Watched { input, route, stage },
            });
        }
        files
    }

    /// Loads the files that had been still for long enough before the listing at `listed_at`.
    fn load_ready(&self, files: &mut [Watched<'_>], listed_at: Instant) {
        let settle = self.config.settle + listed_at.elapsed();
        let mut by_stream = BTreeMap::<&str, Vec<&mut Watched<'_>>>::new();
        for file in files.iter_mut().filter(|file| file.is_ready(settle)) {
            let route = file.route;
            by_stream.entry(&route.stream).or_default().push(file);
        }
        for (stream, mut ready) in by_stream {
            let files_per_turn = if ready.len() <= FILES_LOGGED_SINGLY { 1 } else { FILES_PER_TURN };
            let mut rest = &mut ready[..];
            while !rest.is_empty() && !self.intake.stop.is_cancelled() {
                let mut size_bytes = 0;
                let fitting = rest.iter().take(files_per_turn).take_while(|file| {
                    size_bytes += file.input.stamp.size_bytes;
                    size_bytes <= BYTES_PER_TURN
                });
                let count = fitting.count().max(1);
                let (now, later) = rest.split_at_mut(count);
                self.load_in_one_turn(stream, now);
                rest = later;
            }
        }
    }

    fn load_in_one_turn(&self, stream: &str, files: &mut [&mut Watched<'_>]) {
        let decoder = RowDecoder::new(&self.intake.running_config().streams[stream]);
        // The files that were read, and how many new events they had.
        let mut read = Vec::new();
        let mut new_events = 0;
        let outcome = self.intake.loader.take_turn(&self.name, |turn| {
            for file in files.iter_mut() {
                if self.intake.stop.is_cancelled() || turn.is_refused() {
                    break;
                }
                // What is about to be removed is always read: size and time do not prove its content.
                if self.config.after == After::Keep && history::is_loaded(&self.intake.journal, stream, &file.input) {
                    file.stage = Stage::LoadReport;
                } else if file.input.is_still() {
                    match self.load(turn, &file.input, stream, &decoder) {
                        Ok(events) => {
                            file.stage = Stage::LoadReport;
                            read.push(file.input.path.clone());
                            new_events += events;
                        }
                        Err(_) if self.intake.stop.is_cancelled() => {}
                        Err(error) => file.refuse(format_args!("is not loaded: {}", describe(&error))),
                    }
                }
            }
        });
        match outcome {
            Ok(((), loaded)) => self.log_turn(stream, &read, new_events, &loaded),
            Err(error) => {
                for file in files {
                    if self.intake.stop.is_cancelled() {
                        file.stage = Stage::Settling(Instant::now());
                    } else {
                        file.refuse(format_args!("is not loaded: {}", describe(&error)));
                    }
                }
            }
        }
    }

    /// Returns how many events were new. Of a file that has grown, only those are taken.
    fn load(&self, turn: &mut Turn<'_>, input: &Input, stream: &str, decoder: &RowDecoder) -> Result<u64> {
        let Intake { journal, stop, .. } = &self.intake;
        let wait = |size_bytes| {
            Handle::current().block_on(stop.run_until_cancelled(journal.room(size_bytes))).context(AppendError::Closed)
        };
        let keys = [history::path_key(stream, input)?, history::inode_key(stream, input)];
        let earlier: Vec<Seen> = keys.iter().filter_map(|key| journal.recall(*key)).collect();
        let earlier_surveys: Vec<_> = earlier.iter().map(|seen| &seen.survey).collect();
        let progress = ProgressBar::hidden();
        let (survey, shared) = Survey::beside(input, decoder, &earlier_surveys, &progress)?;
        if let Some(doubt) = survey.doubt.filter(|_| self.config.after == After::Delete) {
            bail!("{doubt}, and then deleted with it; mend the file, or set after = \"move\"");
        }
        let skips = earlier.iter().zip(shared).map(|(seen, shared)| shared.min(seen.taken(journal, stream)));
        let seen = Seen { stamp: input.stamp, skip: skips.max().unwrap_or(0), survey };
        wait(0)?;
        turn.update_state(keys.map(|key| StateUpdate::set(key, &seen)))?;
        let job =
            Job { source: self.name.clone(), stream, survey: &seen.survey, skip: seen.skip, again: false, wait: &wait };
        turn.load(&job, |take| input.read(decoder, &progress, take).map(drop))
    }

    fn log_turn(&self, stream: &str, read: &[PathBuf], new_events: u64, loaded: &LoadReport) {
        let (files, hold) = match read {
            [] => return,
            [only] => (shown(only), "holds"),
            [first, .., last] => (format!("{} files, from {} to {},", read.len(), shown(first), shown(last)), "hold"),
        };
        self.health.count("files", read.len() as u64);
        if new_events == 0 {
            info!("{files} {hold} nothing that was not loaded before");
        } else {
            let reasons = loaded.ranked_reasons();
            let commonest = reasons.first().map(|(why, _)| format!(", mostly for: {}", printable(why)));
            info!("loaded {files} into {stream}: {}{}", loaded.counts, commonest.unwrap_or_default());
        }
    }

    fn remove_loaded(&self, files: &mut [Watched<'_>]) {
        let mut loaded: Vec<_> = files.iter_mut().filter(|file| matches!(file.stage, Stage::LoadReport)).collect();
        for files in loaded.chunks_mut(FILES_PER_TURN) {
            // Inside a turn, whatever is remembered of other sources' loads is durable.
            // If the turn fails, only the forgetting of inodes is lost, and the journal reports why.
            _ = self.intake.loader.take_turn(&self.name, |turn| {
                for file in files.iter_mut().take_while(|_| !self.intake.stop.is_cancelled()) {
                    if !self.is_awaited_elsewhere(&file.input) {
                        self.remove(turn, file);
                    }
                }
            });
        }
    }

    /// Whether another source watches the file too, and has yet to load it.
    fn is_awaited_elsewhere(&self, input: &Input) -> bool {
        let others = self.intake.loader.inboxes.iter().filter(|other| other.routes != self.config.routes);
        let mut streams = others.filter_map(|other| other.routes.stream_of(&input.path));
        streams.any(|stream| !history::is_loaded(&self.intake.journal, stream, input))
    }

    fn remove(&self, turn: &mut Turn<'_>, file: &mut Watched<'_>) {
        let destination = file.route.destination(&file.input.path);
        let path_key = history::path_key(&file.route.stream, &file.input).ok();
        match (removal::remove(&file.input, destination.as_deref()), destination) {
            (Ok(Removal::Done), _) => {
                file.stage = Stage::Removed;
                // The next file may get this name or inode, and must not pass for a longer version of this one.
                let keys = path_key.into_iter().chain([history::inode_key(&file.route.stream, &file.input)]);
                _ = turn.update_state(keys.map(StateUpdate::forget));
            }
            (Ok(Removal::Changed), _) => file.stage = Stage::Settling(Instant::now()),
            (Err(error), None) => file.refuse(format_args!("is loaded, but cannot be deleted: {error}")),
            (Err(error), Some(destination)) => {
                file.refuse(format_args!("is loaded, but cannot be moved to {}: {error}", shown(&destination)));
            }
        }
    }
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}
