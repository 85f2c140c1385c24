//! `kind = "files"`: loads the files that appear under some patterns, and leaves them where they are.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use glob::{MatchOptions, Pattern};
use indexmap::IndexMap;
use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tracing::info;

use super::{Input, Job, Stamp, Survey};
use crate::config::{At, ConfigError, Period, Section};
use crate::journal::{Entry, Memo, Refusal, Shelf};
use crate::model::text::printable;
use crate::pipeline::decode::RowDecoder;
use crate::sources::{Intake, Source};
use crate::support::health::Health;
use crate::support::{describe, disk};

/// What programs call a file until it is whole. So does a leading dot.
const UNFINISHED_ENDINGS: [&str; 6] = [".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    routes: IndexMap<At<String>, At<String>>,
    settle: Option<Period>,
}

#[derive(Clone)]
pub struct InboxConfig {
    /// Patterns and their streams, the most specific first.
    routes: Vec<(String, String)>,
    /// For how long a file must stay the same.
    settle: Duration,
}

impl InboxConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (keys, files): (Keys, _) = (section.read()?, section.files);
        let mut routes = Vec::new();
        for (written, stream) in &keys.routes {
            if section.stream(stream)?.decoder.is_some() {
                return Err(files.error(stream, "this stream has a decoder, which takes messages and not files"));
            }
            // The config's own folder is a name, whatever characters it has.
            let text = written.get_ref();
            let plain =
                text[..text.find(['*', '?', '[']).unwrap_or(text.len())].rfind('/').map_or(0, |slash| slash + 1);
            let folder = files.path(&At::new(written.span(), text[..plain].to_owned()));
            let pattern = Path::new(&Pattern::escape(&folder.to_string_lossy())).join(&text[plain..]);
            let pattern = pattern.to_string_lossy().into_owned();
            if let Some(why) =
                Pattern::new(&pattern).err().map(|it| it.msg).or((plain == text.len()).then_some("it names a folder"))
            {
                return Err(files.error(written, format!("{text:?} is no pattern like \"inbox/*.csv\": {why}")));
            }
            routes.push((pattern, stream.get_ref().clone()));
        }
        if routes.is_empty() {
            return Err(section.error("the source needs routes, such as { \"inbox/*.csv\" = \"counts\" }"));
        }
        routes.sort_by_key(|(pattern, _)| std::cmp::Reverse(pattern.chars().filter(|c| !"*?".contains(*c)).count()));
        Ok(Self { routes, settle: keys.settle.map_or(Duration::from_secs(2), |period| period.0) })
    }

    pub fn streams(&self) -> Vec<&str> {
        self.routes.iter().map(|(_, stream)| stream.as_str()).collect()
    }

    pub fn open(&self, name: &str, intake: &Intake) -> Source {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let inbox =
            Inbox { config: self.clone(), name: name.into(), intake: intake.clone(), health, files: HashMap::new() };
        Source::new(notes, async { tokio::task::spawn_blocking(|| inbox.run()).await? })
    }

    /// Each file, and its stream.
    fn matches(&self) -> BTreeMap<PathBuf, String> {
        let options = MatchOptions { case_sensitive: false, ..MatchOptions::new() };
        let mut found = BTreeMap::new();
        for (pattern, stream) in &self.routes {
            for path in glob::glob_with(pattern, options).into_iter().flatten().flatten() {
                let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
                if !name.starts_with(['.', '~']) && !UNFINISHED_ENDINGS.iter().any(|ending| name.ends_with(ending)) {
                    found.entry(path).or_insert_with(|| stream.clone());
                }
            }
        }
        found
    }
}

impl std::fmt::Display for InboxConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let routes: Vec<String> =
            self.routes.iter().map(|(pattern, stream)| format!("{pattern} to {stream}")).collect();
        write!(f, "files {}", routes.join(", "))
    }
}

/// What is remembered of a path, from before its load begins.
#[derive(Serialize, Deserialize)]
struct Seen {
    stamp: Stamp,
    survey: Survey,
    skip: u64,
}

enum Stage {
    /// It has not changed since then.
    Settling(Instant),
    Loaded,
    Refused(Instant, String),
}

struct Inbox {
    config: InboxConfig,
    name: Arc<str>,
    intake: Intake,
    health: Health,
    files: HashMap<PathBuf, (Stamp, Stage)>,
}

impl Inbox {
    fn run(mut self) -> Result<()> {
        let (runtime, settle) = (Handle::current(), self.config.settle);
        // With `--once`, the second look finds the files that have stayed the same.
        for look in 0.. {
            self.look();
            let refusals = self
                .files
                .values()
                .filter_map(|(_, stage)| if let Stage::Refused(_, why) = stage { Some(why.as_str()) } else { None });
            let mut refusals: Vec<&str> = refusals.collect();
            refusals.sort_unstable();
            let waiting: Vec<_> =
                self.files.iter().filter(|(_, (_, stage))| matches!(stage, Stage::Settling(_))).collect();
            if self.intake.once && (look > 0 || waiting.is_empty()) {
                waiting.iter().for_each(|(path, _)| {
                    info!("{} is still being written, and is left for the next run", shown(path))
                });
                if !refusals.is_empty() {
                    bail!("{}: {}", self.health.name(), refusals.join("; "));
                }
                break;
            }
            if refusals.is_empty() {
                self.health.up(&self.config)
            } else {
                self.health.down(refusals.join("; "))
            }
            let pause = if self.intake.once { settle } else { settle.min(Duration::from_secs(1)) };
            if runtime
                .block_on(self.intake.stop.run_until_cancelled(async { tokio::time::sleep(pause).await }))
                .is_none()
            {
                break;
            }
        }
        Ok(())
    }

    fn look(&mut self) {
        let mut before = std::mem::take(&mut self.files);
        for (path, stream) in self.config.matches() {
            let Ok(input) = Input::new(&path) else { continue };
            let stage = match before.remove(&path).filter(|(stamp, _)| *stamp == input.stamp) {
                None => Stage::Settling(Instant::now()),
                Some((_, stage)) if self.intake.stop.is_cancelled() => stage,
                Some((_, Stage::Settling(since)))
                    if since.elapsed() >= self.config.settle && !disk::is_being_written(&path) =>
                {
                    self.attempt(&input, &stream)
                }
                Some((_, Stage::Refused(at, _))) if at.elapsed() >= RETRY_AFTER => self.attempt(&input, &stream),
                Some((_, stage)) => stage,
            };
            self.files.insert(path, (input.stamp, stage));
        }
    }

    fn attempt(&self, input: &Input, stream: &str) -> Stage {
        match self.load(input, stream) {
            Ok(()) => Stage::Loaded,
            Err(_) if self.intake.stop.is_cancelled() => Stage::Settling(Instant::now()),
            Err(error) => {
                Stage::Refused(Instant::now(), format!("{} is not loaded: {}", shown(&input.path), describe(&error)))
            }
        }
    }

    /// Of a file that has grown, only the new events are taken.
    fn load(&self, input: &Input, stream: &str) -> Result<()> {
        let Intake { config, journal, loader, stop, .. } = &self.intake;
        let path = input.path.canonicalize()?;
        let key = Shelf::Files.key(&[b"path", stream.as_bytes(), path.as_os_str().as_bytes()]);
        // A log that is rotated keeps its inode. Where a new file has it, the digests differ.
        let inode = path.metadata().map(|it| [it.dev(), it.ino()].map(u64::to_le_bytes))?;
        let inode_key = Shelf::Files.key(&[b"inode", stream.as_bytes(), inode.as_flattened()]);
        let (at_path, at_inode): (Option<Seen>, Option<Seen>) = (journal.recall(key), journal.recall(inode_key));
        let is_unchanged = at_path.as_ref().is_some_and(|seen| seen.stamp == input.stamp);
        let (decoder, progress) = (RowDecoder::new(&config.streams[stream]), ProgressBar::hidden());
        let taken = |seen: &Seen| loader.taken(stream, &seen.survey).max(seen.skip);
        if is_unchanged && at_path.as_ref().is_some_and(|seen| seen.survey.events == taken(seen)) {
            return Ok(());
        }
        let earlier: Vec<Seen> = at_path.into_iter().chain(at_inode).collect();
        let (survey, shared) =
            Survey::beside(input, &decoder, &earlier.iter().map(|it| &it.survey).collect::<Vec<_>>(), &progress)?;
        let skip = earlier.iter().zip(shared).map(|(seen, shared)| shared.min(taken(seen))).max().unwrap_or(0);
        let seen = Seen { stamp: input.stamp, skip, survey };
        let (runtime, mut entry) = (Handle::current(), Entry::new(&self.name));
        [key, inode_key].into_iter().for_each(|key| entry.remember(Memo::set(key, &seen)));
        runtime.block_on(journal.append(|_| entry).durable())?;

        let wait =
            |size_bytes| runtime.block_on(stop.run_until_cancelled(journal.room(size_bytes))).context(Refusal::Closed);
        let job =
            Job { source: self.name.clone(), stream, survey: &seen.survey, skip: seen.skip, again: false, wait: &wait };
        let outcome = loader.load(&job, |take| input.read(&decoder, &progress, take).map(drop))?;
        let (counts, reasons) = (outcome.loaded.counts, outcome.loaded.ranked_reasons());
        self.health.count("files", 1);
        if outcome.new == 0 {
            info!("{} holds nothing that was not loaded before", shown(&input.path));
        } else {
            let commonest =
                reasons.first().map(|(why, _)| format!(", mostly for: {}", printable(why))).unwrap_or_default();
            info!("loaded {} into {stream}: {counts}{commonest}", shown(&input.path));
        }
        Ok(())
    }
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}
