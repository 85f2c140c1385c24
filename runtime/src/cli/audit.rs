//! `edgehost audit`

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;

use super::print;
use crate::gateway::control::{Call, Request};
use crate::gateway::{Config, Status};
use crate::lake::audit::{Audit, Problem};
use crate::support::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn describe(Problem { table, log, seqs, what }: &Problem) -> String {
    let ranges =
        seqs.iter().map(|[first, last]| if first == last { first.to_string() } else { format!("{first}..{last}") });
    let ranges =
        Some(ranges.collect::<Vec<_>>().join(", ")).filter(|it| !it.is_empty()).map(|it| format!(", _seq {it}"));
    let place = log.as_ref().map(|log| format!(" (_log {log}{})", ranges.unwrap_or_default()));
    printable(&format!("{table}: {what}{}", place.unwrap_or_default()))
}

/// What this gateway has accepted and the lake does not have yet, by stream.
fn on_this_gateway(config: &Config) -> Result<BTreeMap<String, u64>> {
    let status: Status = match Call::open(&config.data_dir, &Request::Status)? {
        Some(mut call) => call.answer()?,
        None => Status::from_disk(config)?,
    };
    Ok(status.streams.into_iter().map(|(name, it)| (name, it.pending)).filter(|(_, events)| *events > 0).collect())
}

pub fn run(config: &Config, args: &Args) -> Result<()> {
    let (lake, runtime, mut streams) = (super::open_lake(config)?, super::runtime()?, BTreeMap::new());
    for name in config.streams.keys() {
        let audit = runtime.block_on(Audit::of(&lake, name));
        streams
            .insert(name, audit.map_err(|error| anyhow!("cannot audit {}: {}", lake.name(), lake.describe(&error)))?);
    }
    let problems: Vec<_> = streams.values().flat_map(|audit| &audit.problems).collect();
    // The lake may be audited from a machine that cannot see the gateway's disk.
    let waiting = on_this_gateway(config).unwrap_or_default();
    if args.json {
        print::line(json!({"ok": problems.is_empty(), "streams": streams, "on_this_gateway": waiting}))?;
    } else {
        let header = ["stream", "accepted", "written", "filtered", "rejected", "pending"].map(String::from).to_vec();
        let rows = streams.iter().map(|(name, it)| {
            let counts = [it.accepted, it.written, it.filtered, it.rejected, it.pending];
            std::iter::once(name.to_string()).chain(counts.map(|count| count.to_string())).collect()
        });
        print::table("", std::iter::once(header).chain(rows))?;
        print::line("")?;
        for (name, events) in &waiting {
            print::line(format_args!("{events} events of {name} wait on this gateway's disk."))?;
        }
        problems.iter().try_for_each(|problem| print::line(describe(problem)))?;
        if problems.is_empty() && streams.values().all(|audit| audit.accepted == 0) {
            print::line(format_args!("{} holds no event of these streams.", lake.name()))?;
        } else if problems.is_empty() {
            print::line(format_args!("Every event in {} is accounted for, once.", lake.name()))?;
        }
    }
    ensure!(problems.is_empty(), "{} is not whole", lake.name());
    Ok(())
}
