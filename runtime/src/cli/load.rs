//! `edgehost load`: reads files, and sends their events to a gateway through its control socket.

use std::path::{Path, PathBuf};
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
use crate::support::clock::Clock;
use crate::support::text::printable;

const MAX_REASONS_SHOWN: usize = 10;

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

/// A file that has been read through once, to check it and to count its events.
struct SurveyedFile {
    input: Input,
    survey: Survey,
}

pub fn run(config: Arc<Config>, args: &Args, clock: &Clock) -> Result<()> {
    super::owner::write_as_owner_of(&config.data_dir);
    let stream = find_stream(&config.streams, &args.stream).map_err(ConfigError::new)?;
    let decoder = RowDecoder::new(stream);
    // Every file is checked before any is loaded.
    let mut files = Vec::new();
    for path in &args.paths {
        let file = survey_file(path, &decoder)
            .with_context(|| format!("nothing was loaded, because of {}", printable(&path.to_string_lossy())))?;
        files.push(file);
    }
    reach::with_gateway(&config, clock, || load_files(&config, args, &decoder, files))
}

fn survey_file(path: &Path, decoder: &RowDecoder) -> Result<SurveyedFile> {
    let input = Input::new(path)?;
    let survey = Survey::of(&input, decoder, &progress_bar("reading", &input))?;
    Ok(SurveyedFile { input, survey })
}

fn progress_bar(verb: &str, input: &Input) -> ProgressBar {
    let file_name = input.path.file_name().unwrap_or_default().to_string_lossy();
    print::progress_bar(format!("{verb} {}", printable(&file_name)))
}

fn load_files(config: &Config, args: &Args, decoder: &RowDecoder, files: Vec<SurveyedFile>) -> Result<()> {
    let mut report = LoadReport::default();
    for file in files {
        let events = file.survey.events;
        let path = printable(&file.input.path.to_string_lossy());
        let outcome = send_file(config, args, decoder, file)
            .with_context(|| format!("{path} is not loaded in full; the same command goes on from there"))?;
        print::line(format_args!("{path}: {}", describe_load(events, outcome.new)))?;
        report.merge(outcome.loaded);
    }
    let mut call = reach::call(config, &Request::DeliverAll)?;
    call.answer::<Status>().context("the events are safe on disk, and the next run delivers them")?;
    print_report(&args.stream, &report)
}

fn send_file(config: &Config, args: &Args, decoder: &RowDecoder, file: SurveyedFile) -> Result<LoadOutcome> {
    let SurveyedFile { input, survey } = file;
    let mut call = reach::call(config, &Request::Load { stream: args.stream.clone(), survey, again: args.again })?;
    let progress = progress_bar("loading", &input);
    let mut has_gateway_hung_up = false;
    let read_result = input.read(decoder, &progress, &mut |chunk| {
        if let Err(error) = control::write_frame(call.socket.get_ref(), &chunk.0) {
            has_gateway_hung_up = true;
            return Err(error.into());
        }
        Ok(())
    });
    let answer = call.answer();
    // If the gateway stopped reading, its answer says why. Otherwise an error in reading the file comes first.
    if !has_gateway_hung_up {
        read_result?;
    }
    answer
}

/// Says what was added of a file with so many `events`, of which no earlier load had `new_events`.
fn describe_load(events: u64, new_events: u64) -> String {
    let loaded_earlier = events - new_events;
    if loaded_earlier == 0 {
        format!("{events} events")
    } else if new_events == 0 {
        "this content was loaded before, so nothing was added (--again adds it anyway)".into()
    } else {
        format!("{new_events} events, after the {loaded_earlier} of an earlier load")
    }
}

fn print_report(stream: &str, report: &LoadReport) -> Result<()> {
    print::line(format_args!("{stream}: {}", report.counts))?;
    if report.counts.rejected > 0 {
        print::line(format_args!(
            "The commonest reasons (`edgehost show` prints each from the table rejects/{stream}):"
        ))?;
        let reasons = report.ranked_reasons();
        let width = report.counts.rejected.to_string().len();
        let lines =
            reasons.iter().take(MAX_REASONS_SHOWN).map(|(why, rows)| [format!("{rows:width$}"), why.to_string()]);
        print::table("  ", lines)?;
    }
    for (window, rows) in &report.left_out {
        print::line(format_args!("{rows} rows are in silver but not in gold/{window}, whose `memory` was used up"))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_says_how_much_of_the_file_was_new() {
        assert_eq!(describe_load(10, 10), "10 events");
        assert_eq!(describe_load(0, 0), "0 events");
        assert_eq!(describe_load(10, 3), "3 events, after the 7 of an earlier load");
        assert_eq!(
            describe_load(10, 0),
            "this content was loaded before, so nothing was added (--again adds it anyway)"
        );
    }
}
