//! `edgehost audit`: audits each stream of the config, and prints the result. [`crate::lake::audit`] has the checks.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;

use super::print;
use crate::gateway::control::{Call, Request};
use crate::gateway::{Config, Status};
use crate::lake::Lake;
use crate::lake::audit::{Audit, Problem, SeqRange};
use crate::support::clock::Clock;
use crate::support::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(config: &Config, args: &Args, clock: &Clock) -> Result<()> {
    let lake = super::open_lake(config, clock)?;
    let runtime = super::runtime()?;
    let mut audits = BTreeMap::new();
    for stream in config.streams.keys() {
        let audit = runtime
            .block_on(Audit::of(&lake, stream))
            .map_err(|error| anyhow!("cannot audit {}: {}", lake.name(), lake.describe(&error)))?;
        audits.insert(stream.as_str(), audit);
    }
    let is_whole = audits.values().all(|audit| audit.problems.is_empty());
    // The lake may be audited from a machine that cannot see the gateway's disk.
    let backlog = backlog_on_this_gateway(config, clock).unwrap_or_default();

    if args.json {
        print::line(json!({"ok": is_whole, "streams": audits, "on_this_gateway": backlog}))?;
    } else {
        print_counts(&audits)?;
        print::line("")?;
        for (stream, events) in &backlog {
            print::line(format_args!("{events} events of {stream} wait on this gateway's disk."))?;
        }
        for problem in audits.values().flat_map(|audit| &audit.problems) {
            print::line(describe(problem))?;
        }
        if is_whole {
            print_success(&lake, &audits)?;
        }
    }
    ensure!(is_whole, "{} is not whole", lake.name());
    Ok(())
}

/// How many events this gateway has accepted that the lake does not have yet, for each stream that has any.
fn backlog_on_this_gateway(config: &Config, clock: &Clock) -> Result<BTreeMap<String, u64>> {
    let status: Status = match Call::open(&config.data_dir, &Request::Status)? {
        Some(mut call) => call.answer()?,
        None => Status::of_data_dir(config, clock)?,
    };
    let mut backlog = BTreeMap::new();
    for (name, stream) in status.streams {
        if stream.pending > 0 {
            backlog.insert(name, stream.pending);
        }
    }
    Ok(backlog)
}

fn print_counts(audits: &BTreeMap<&str, Audit>) -> Result<()> {
    let mut rows = vec![["stream", "accepted", "written", "filtered", "rejected", "pending"].map(String::from)];
    for (stream, audit) in audits {
        rows.push([
            stream.to_string(),
            audit.accepted.to_string(),
            audit.written.to_string(),
            audit.filtered.to_string(),
            audit.rejected.to_string(),
            audit.pending.to_string(),
        ]);
    }
    Ok(print::table("", rows)?)
}

fn print_success(lake: &Lake, audits: &BTreeMap<&str, Audit>) -> Result<()> {
    if audits.values().all(|audit| audit.accepted == 0) {
        print::line(format_args!("{} holds no event of these streams.", lake.name()))?;
    } else {
        print::line(format_args!("Every event in {} is accounted for, once.", lake.name()))?;
    }
    Ok(())
}

/// A problem as one line of text.
fn describe(problem: &Problem) -> String {
    let Problem { table, log, seqs, what } = problem;
    let ranges: Vec<String> = seqs.iter().map(SeqRange::to_string).collect();
    let line = match log {
        None => format!("{table}: {what}"),
        Some(log) if ranges.is_empty() => format!("{table}: {what} (_log {log})"),
        Some(log) => format!("{table}: {what} (_log {log}, _seq {})", ranges.join(", ")),
    };
    printable(&line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problem_names_as_much_as_is_known_of_its_events() {
        let mut problem =
            Problem { table: "silver/s".parse().unwrap(), log: None, seqs: Vec::new(), what: "bad".into() };
        assert_eq!(describe(&problem), "silver/s: bad");
        problem.log = Some("a1".into());
        assert_eq!(describe(&problem), "silver/s: bad (_log a1)");
        problem.seqs = vec![SeqRange { first: 1, last: 3 }, SeqRange { first: 7, last: 7 }];
        assert_eq!(describe(&problem), "silver/s: bad (_log a1, _seq 1..3, 7)");
    }
}
