//! `edgehost status`: asks the running gateway for its status, or else reads that from the `data_dir`.

use std::path::PathBuf;

use anyhow::Result;

use super::print;
use super::refused::n_rows;
use crate::config::ByteSize;
use crate::gateway::control::{Call, Request};
use crate::gateway::{Backlog, Config, Status};
use crate::sinks::refused::RefusedCounts;
use crate::support::clock::Clock;
use crate::support::health::{Report, State};

#[derive(clap::Args)]
pub struct Args {
    /// Print what GET /v1/status answers
    #[arg(long)]
    json: bool,
}

pub fn run(paths: &[PathBuf], args: &Args, clock: &Clock) -> Result<()> {
    let status = match Call::open(&Config::load_data_dir(paths)?, &Request::Status)? {
        Some(mut call) => call.answer()?,
        None => Status::of_data_dir(&Config::load(paths)?, clock)?,
    };
    if args.json {
        return Ok(print::line(serde_json::to_string(&status)?)?);
    }
    print_summary(&status)?;
    print::line("")?;
    print_streams(&status)?;
    if !status.windows.is_empty() {
        print::line("")?;
        print_windows(&status)?;
    }
    if status.running {
        print::line("")?;
        print_parts(&status)?;
    }
    Ok(())
}

fn print_summary(status: &Status) -> Result<()> {
    let name = &status.gateway;
    let running = if status.running { "running" } else { "not running" };
    let used = ByteSize(status.disk.used_bytes);
    let limit = ByteSize(status.disk.limit_bytes);
    print::line(format_args!("Gateway {name} is {running}. Its journal and outbox use {used} of {limit}."))?;

    // To say that there is no backlog would mislead while a sink holds rows.
    let has_held_rows = status.refused.values().any(|counts| counts.held > 0);
    if !is_empty(&status.backlog) || !has_held_rows {
        print::line(describe_backlog(&status.backlog))?;
    }
    for (sink, RefusedCounts { kept, held }) in &status.refused {
        if *held > 0 {
            print::line(format_args!("sinks.{sink} holds {} until its destination takes rows again.", n_rows(*held)))?;
        }
        if *kept > 0 {
            print::line(format_args!("sinks.{sink} keeps {} for `edgehost refused`.", n_rows(*kept)))?;
        }
    }
    Ok(())
}

fn print_streams(status: &Status) -> Result<()> {
    let header = ["stream", "accepted", "written", "filtered", "rejected", "pending"];
    let mut lines = vec![header.map(String::from).to_vec()];
    for (name, stream) in &status.streams {
        let delivered = stream.delivered;
        let counts = [stream.accepted, delivered.written, delivered.filtered, delivered.rejected, stream.pending];
        lines.push(line_of_counts(name, &counts));
    }
    Ok(print::table("", lines)?)
}

fn print_windows(status: &Status) -> Result<()> {
    let header = ["window", "closed", "open", "late", "wrong clock", "no room"];
    let mut lines = vec![header.map(String::from).to_vec()];
    for (name, window) in &status.windows {
        let counts = [window.closed, window.open, window.late, window.wrong_clock, window.no_room];
        lines.push(line_of_counts(name, &counts));
    }
    Ok(print::table("", lines)?)
}

fn line_of_counts(name: &str, counts: &[u64]) -> Vec<String> {
    let mut cells = vec![name.to_owned()];
    cells.extend(counts.iter().map(u64::to_string));
    cells
}

fn print_parts(status: &Status) -> Result<()> {
    let mut lines = Vec::new();
    for (name, report) in &status.parts {
        let state = match report.state {
            State::Starting => "starting",
            State::Up => "up",
            State::Down => "down",
        };
        lines.push([name.clone(), state.to_owned(), describe_part(report)]);
    }
    Ok(print::table("", lines)?)
}

fn describe_part(report: &Report) -> String {
    let mut notes = Vec::new();
    if !report.detail.is_empty() {
        notes.push(report.detail.clone());
    }
    if report.state == State::Down {
        notes.push(format!("since {}", report.since));
    }
    for (name, &count) in &report.counts {
        if count == 0 {
            continue;
        }
        if name == "nanoseconds"
            && let Some(&rows) = report.counts.get("rows")
        {
            notes.push(format!("{} ns a row", count / rows.max(1)));
        } else {
            notes.push(format!("{count} {}", name.replace('_', " ")));
        }
    }
    notes.join("; ")
}

fn is_empty(backlog: &Backlog) -> bool {
    backlog.events == 0 && backlog.waits_for.is_empty()
}

fn describe_backlog(backlog: &Backlog) -> String {
    if is_empty(backlog) {
        return "There is no backlog.".into();
    }
    let Backlog { events, age_seconds, waits_for, seconds_until_full } = backlog;
    let awaited = if waits_for.is_empty() { "the next checkpoint".into() } else { waits_for.join(" and ") };
    let age = match age_seconds {
        None => String::new(),
        Some(seconds) => format!(", the oldest for {}", rough_duration(*seconds)),
    };
    let forecast = match seconds_until_full {
        None => String::new(),
        Some(0) => " The disk budget is used up, and senders are pushed back.".into(),
        Some(seconds) => format!(" At this rate, the disk budget is used up in about {}.", rough_duration(*seconds)),
    };
    format!("A backlog of {events} events waits for {awaited}{age}.{forecast}")
}

/// Writes a duration in the largest unit of which it has at least two.
fn rough_duration(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_changes_its_unit_at_two_of_the_next() {
        let durations = [119, 120, 7199, 7200, 172_799, 172_800].map(rough_duration);
        assert_eq!(durations, ["119 s", "2 min", "119 min", "2 h", "47 h", "2 days"]);
    }

    #[test]
    fn a_backlog_is_described_with_all_that_is_known_of_it() {
        let mut backlog = Backlog::default();
        assert_eq!(describe_backlog(&backlog), "There is no backlog.");
        backlog.events = 5;
        assert_eq!(describe_backlog(&backlog), "A backlog of 5 events waits for the next checkpoint.");
        backlog.waits_for = vec!["lake".into(), "sinks.bus".into()];
        backlog.age_seconds = Some(300);
        backlog.seconds_until_full = Some(10_800);
        assert_eq!(
            describe_backlog(&backlog),
            "A backlog of 5 events waits for lake and sinks.bus, the oldest for 5 min. \
             At this rate, the disk budget is used up in about 3 h."
        );
        backlog.seconds_until_full = Some(0);
        assert!(
            describe_backlog(&backlog).ends_with("5 min. The disk budget is used up, and senders are pushed back.")
        );
    }

    #[test]
    fn a_part_is_described_by_its_detail_and_its_counts_above_zero() {
        let counts = [("failed_rows", 2), ("nanoseconds", 9000), ("restarts", 0), ("rows", 30)];
        let report = Report {
            state: State::Down,
            since: "noon".into(),
            detail: "it traps".into(),
            counts: counts.into_iter().map(|(name, count)| (name.to_owned(), count)).collect(),
        };
        assert_eq!(describe_part(&report), "it traps; since noon; 2 failed rows; 300 ns a row; 30 rows");
    }
}
