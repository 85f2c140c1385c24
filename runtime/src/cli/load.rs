//! `edgehost load`. It always goes through the control socket: of the running gateway, or else of
//! one that it starts for the purpose, with no sources.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio_util::task::TaskTracker;

use super::print;
use crate::config::{Config, ConfigError, find_stream};
use crate::gateway::control::{self, Call, Request};
use crate::gateway::{Gateway, Lock, Status};
use crate::pipeline::decode::RowDecoder;
use crate::sources::file::{self, Survey};

/// For a gateway that owns the `data_dir` and is still starting.
const START_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Args {
    stream: String,
    /// JSON or NDJSON files, plain or gzipped
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Load content even if it was loaded before
    #[arg(long)]
    again: bool,
}

/// A file's text, read under a progress bar.
pub fn open(path: &Path, doing: &str) -> Result<impl Read + use<>> {
    ensure!(std::fs::metadata(path)?.is_file(), "it is not a regular file");
    let file = File::open(path)?;
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {eta}")?;
    let bar = ProgressBar::new(file.metadata()?.len())
        .with_style(style)
        .with_message(doing.to_owned())
        .with_finish(ProgressFinish::AndClear);
    Ok(file::text(bar.wrap_read(file))?)
}

/// Keeps a gateway there for this command. If it had to start one, also returns that one's connections.
fn reach_gateway(config: &Arc<Config>) -> Result<(Call, Option<TaskTracker>)> {
    let (started, mut own) = (Instant::now(), None);
    loop {
        if let Some(hold) = Call::open(&config.data_dir, &Request::Hold)? {
            return Ok((hold, own));
        }
        match Lock::try_take(config)? {
            Some(lock) => own = Some(control::serve(&Gateway::start(config.clone(), lock, super::runtime()?)?)?),
            None => std::thread::sleep(Duration::from_millis(100)),
        }
        ensure!(
            started.elapsed() < START_TIMEOUT,
            "another edgehost is using the data_dir {}, and does not answer",
            config.data_dir.display()
        );
    }
}

pub fn run(config: Arc<Config>, args: &Args) -> Result<()> {
    let decoder = RowDecoder::new(find_stream(&config.streams, &args.stream).map_err(ConfigError)?);
    let surveys = args.paths.iter().map(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        open(path, "reading")
            .and_then(|text| Survey::of(&name, text, &decoder))
            .with_context(|| format!("nothing was loaded, because of {}", path.display()))
    });
    let surveys = surveys.collect::<Result<Vec<_>>>()?;
    let (hold, own) = reach_gateway(&config)?;
    let outcome = load(&config, args, surveys);
    drop(hold);
    while own.as_ref().is_some_and(|connections| !connections.is_empty()) {
        std::thread::sleep(Duration::from_millis(10));
    }
    outcome
}

fn load(config: &Config, args: &Args, surveys: Vec<Survey>) -> Result<()> {
    let call = |request| Call::open(&config.data_dir, &request)?.context("the gateway has stopped");
    let counts = |status: Status| status.streams.get(&args.stream).copied().unwrap_or_default();
    let before = counts(call(Request::Status)?.finish(std::io::empty())?);
    let mut loaded = 0;
    for (path, survey) in args.paths.iter().zip(surveys) {
        let events = survey.events;
        let send = || {
            call(Request::Load { stream: args.stream.clone(), survey, again: args.again })?
                .finish(open(path, "loading")?)
        };
        let new: u64 = send().with_context(|| {
            format!("{} is not loaded in full; the same command goes on from there", path.display())
        })?;
        loaded += new;
        print::line(format_args!(
            "{}: {}",
            path.display(),
            match events - new {
                0 => format!("{events} events"),
                _ if new == 0 => "this content was loaded before, so nothing was added (--again adds it anyway)".into(),
                earlier => format!("{new} events, after the {earlier} of an earlier load"),
            }
        ))?;
    }
    let after = counts(
        call(Request::Settle)?
            .finish(std::io::empty())
            .context("the events are safe on disk, and the next run delivers them")?,
    );
    let (old, new) = (before.settled, after.settled);
    let others =
        if new.total() - old.total() == loaded { "" } else { ", counting the stream's other events of that time" };
    let (written, filtered, rejected) =
        (new.written - old.written, new.filtered - old.filtered, new.rejected - old.rejected);
    print::line(format_args!("{}: {written} written, {filtered} filtered, {rejected} rejected{others}", args.stream))?;
    if rejected > 0 {
        print::line(format_args!("`edgehost show` prints the reasons from the table rejects/{}", args.stream))?;
    }
    Ok(())
}
