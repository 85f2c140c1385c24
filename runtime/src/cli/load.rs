//! `edgehost load`

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use indicatif::ProgressBar;

use super::{print, reach};
use crate::config::{ConfigError, find_stream};
use crate::decode::RowDecoder;
use crate::gateway::control::{self, Request};
use crate::gateway::{Config, Status};
use crate::model::load_report::LoadReport;
use crate::sources::file::{Input, LoadOutcome, Survey};
use crate::support::text::printable;

const REASONS_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    stream: String,
    /// CSV, JSON or NDJSON files, plain or gzipped, or Parquet files
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Load content even if it was loaded before
    #[arg(long)]
    again: bool,
}

fn progress_bar(doing: &str, input: &Input) -> ProgressBar {
    print::progress_bar(format!("{doing} {}", printable(&input.path.file_name().unwrap_or_default().to_string_lossy())))
}

pub fn run(config: Arc<Config>, args: &Args) -> Result<()> {
    super::owner::write_as_owner_of(&config.data_dir);
    let decoder = RowDecoder::new(find_stream(&config.streams, &args.stream).map_err(ConfigError)?);
    let surveys = args.paths.iter().map(|path| {
        let survey = |input| Survey::of(&input, &decoder, &progress_bar("reading", &input)).map(|it| (input, it));
        Input::new(path)
            .and_then(survey)
            .with_context(|| format!("nothing was loaded, because of {}", printable(&path.to_string_lossy())))
    });
    let surveys = surveys.collect::<Result<Vec<_>>>()?;
    reach::with_gateway(&config, || load(&config, args, &decoder, surveys))
}

fn load(config: &Config, args: &Args, decoder: &RowDecoder, surveys: Vec<(Input, Survey)>) -> Result<()> {
    let call = |request| reach::call(config, &request);
    let mut all = LoadReport::default();
    for (input, survey) in surveys {
        let (events, path) = (survey.events, printable(&input.path.to_string_lossy()));
        let send = || -> Result<LoadOutcome> {
            let mut call = call(Request::Load { stream: args.stream.clone(), survey, again: args.again })?;
            let (progress, mut is_heard) = (progress_bar("loading", &input), true);
            let sent = input.read(decoder, &progress, &mut |chunk| {
                Ok(control::write_frame(call.socket.get_ref(), &chunk.0).inspect_err(|_| is_heard = false)?)
            });
            // If the gateway stops reading, its answer says why.
            let answer = call.answer();
            if is_heard { sent.and(answer) } else { answer }
        };
        let outcome =
            send().with_context(|| format!("{path} is not loaded in full; the same command goes on from there"))?;
        let what = match events - outcome.new {
            0 => format!("{events} events"),
            _ if outcome.new == 0 => {
                "this content was loaded before, so nothing was added (--again adds it anyway)".into()
            }
            earlier => format!("{} events, after the {earlier} of an earlier load", outcome.new),
        };
        print::line(format_args!("{path}: {what}"))?;
        all.merge(outcome.loaded);
    }
    call(Request::Settle)?.answer::<Status>().context("the events are safe on disk, and the next run delivers them")?;
    summarise(&args.stream, &all)
}

fn summarise(stream: &str, loaded: &LoadReport) -> Result<()> {
    print::line(format_args!("{stream}: {}", loaded.counts))?;
    if loaded.counts.rejected > 0 {
        print::line(format_args!(
            "The commonest reasons (`edgehost show` prints each from the table rejects/{stream}):"
        ))?;
        let (reasons, width) = (loaded.ranked_reasons(), loaded.counts.rejected.to_string().len());
        print::table(
            "  ",
            reasons.iter().take(REASONS_SHOWN).map(|(why, rows)| [format!("{rows:width$}"), why.to_string()]),
        )?;
    }
    for (window, rows) in &loaded.left_out {
        print::line(format_args!("{rows} rows are in silver but not in gold/{window}, whose `memory` was used up"))?;
    }
    Ok(())
}
