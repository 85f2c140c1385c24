//! `edgehost status`

use std::path::PathBuf;

use anyhow::Result;

use super::print;
use crate::config::{ByteSize, Config};
use crate::gateway::Status;
use crate::gateway::control::{Call, Request};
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
        "Gateway {} is {running}. Its journal and outbox use {used} of {limit}.\n",
        status.gateway
    ))?;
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
