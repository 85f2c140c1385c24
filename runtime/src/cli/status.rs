//! `edgehost status`

use std::path::PathBuf;

use anyhow::Result;

use super::print;
use super::refused::rows;
use crate::config::ByteSize;
use crate::gateway::control::{Call, Request};
use crate::gateway::{Backlog, Config, Status};
use crate::sinks::refused::RefusedCounts;
use crate::support::health::{Report, State};

#[derive(clap::Args)]
pub struct Args {
    /// Print what GET /v1/status answers
    #[arg(long)]
    json: bool,
}

fn describe(report: &Report) -> String {
    let counts = report.counts.iter().filter(|(_, count)| **count > 0).map(|(name, count)| {
        match (name.as_str(), report.counts.get("rows")) {
            ("nanoseconds", Some(rows)) => format!("{} ns a row", count / rows.max(&1)),
            _ => format!("{count} {}", name.replace('_', " ")),
        }
    });
    let since = (report.state == State::Down).then(|| format!("since {}", report.since));
    let notes: Vec<String> =
        Some(report.detail.clone()).filter(|it| !it.is_empty()).into_iter().chain(since).chain(counts).collect();
    notes.join("; ")
}

fn roughly(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

fn describe_backlog(Backlog { events, age_seconds, waits_for, seconds_until_full }: &Backlog) -> String {
    if *events == 0 && waits_for.is_empty() {
        return "There is no backlog.".into();
    }
    let whom = if waits_for.is_empty() { "the next checkpoint".into() } else { waits_for.join(" and ") };
    let age = age_seconds.map(|age| format!(", the oldest for {}", roughly(age))).unwrap_or_default();
    let full = match seconds_until_full {
        None => String::new(),
        Some(0) => " The disk budget is used up, and senders are pushed back.".into(),
        Some(seconds) => format!(" At this rate, the disk budget is used up in about {}.", roughly(*seconds)),
    };
    format!("A backlog of {events} events waits for {whom}{age}.{full}")
}

pub fn run(paths: &[PathBuf], args: &Args) -> Result<()> {
    let status = match Call::open(&Config::load_data_dir(paths)?, &Request::Status)? {
        Some(mut call) => call.answer()?,
        None => Status::from_disk(&Config::load(paths)?)?,
    };
    if args.json {
        return Ok(print::line(serde_json::to_string(&status)?)?);
    }
    let (used, limit) = (ByteSize(status.disk.used_bytes), ByteSize(status.disk.limit_bytes));
    let running = if status.running { "running" } else { "not running" };
    print::line(format_args!(
        "Gateway {} is {running}. Its journal and outbox use {used} of {limit}.",
        status.gateway
    ))?;
    let is_any_held = status.refused.values().any(|counts| counts.held > 0);
    if status.backlog.events > 0 || !status.backlog.waits_for.is_empty() || !is_any_held {
        print::line(describe_backlog(&status.backlog))?;
    }
    for (sink, RefusedCounts { kept, held }) in &status.refused {
        if *held > 0 {
            print::line(format_args!("sinks.{sink} holds {} until its destination takes rows again.", rows(*held)))?;
        }
        if *kept > 0 {
            print::line(format_args!("sinks.{sink} keeps {} for `edgehost refused`.", rows(*kept)))?;
        }
    }
    print::line("")?;
    let header = ["stream", "accepted", "written", "filtered", "rejected", "pending"].map(String::from).to_vec();
    let streams = status.streams.iter().map(|(name, it)| {
        let counts = [it.accepted, it.settled.written, it.settled.filtered, it.settled.rejected, it.pending];
        std::iter::once(name.clone()).chain(counts.map(|count| count.to_string())).collect()
    });
    print::table("", std::iter::once(header).chain(streams))?;
    if !status.windows.is_empty() {
        let header = ["window", "closed", "open", "late", "wrong clock", "no room"].map(String::from).to_vec();
        let windows = status.windows.iter().map(|(name, it)| {
            let counts = [it.closed, it.open, it.late, it.wrong_clock, it.no_room];
            std::iter::once(name.clone()).chain(counts.map(|count| count.to_string())).collect()
        });
        print::line("")?;
        print::table("", std::iter::once(header).chain(windows))?;
    }
    if status.running {
        print::line("")?;
        print::table(
            "",
            status
                .parts
                .iter()
                .map(|(name, report)| [name.clone(), format!("{:?}", report.state).to_lowercase(), describe(report)]),
        )?;
    }
    Ok(())
}
