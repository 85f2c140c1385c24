//! `edgehost refused`: lists the rows that destinations refused, sends them again, or drops them.
//!
//! The list is read from the `data_dir`. A change goes through a gateway.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde_json::json;
use serde_json::value::RawValue;

use super::{print, reach};
use crate::config::ConfigError;
use crate::gateway::Config;
use crate::gateway::control::{Call, Request};
use crate::model::render;
use crate::sinks::refused::{self, ListedRow, RefusedCounts, RetryOutcome};
use crate::support::clock::Clock;
use crate::support::text;

const MAX_ROWS_SHOWN: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// A name under [sinks]; without it, every sink
    sink: Option<String>,
    /// Send the rows again
    #[arg(long, conflicts_with_all = ["drop", "json", "all"])]
    retry: bool,
    /// Let the rows go for good
    #[arg(long, conflicts_with = "json")]
    drop: bool,
    /// Also list or drop the rows that are held for a sink that is down
    #[arg(long)]
    all: bool,
    /// Print every row whole, as a line of JSON
    #[arg(long)]
    json: bool,
}

pub fn run(config: &Arc<Config>, args: &Args, clock: &Clock) -> Result<()> {
    if let Some(sink) = &args.sink {
        check_sink_exists(config, sink)?;
    }
    if args.retry || args.drop {
        super::owner::write_as_owner_of(&config.data_dir);
    }
    if args.retry {
        reach::with_gateway(config, clock, || retry(config, args))
    } else if args.drop {
        reach::with_gateway(config, clock, || drop_rows(config, args))
    } else {
        list(config, args)
    }
}

fn check_sink_exists(config: &Config, name: &str) -> Result<(), ConfigError> {
    if config.sinks.contains_key(name) {
        return Ok(());
    }
    let advice = if config.sinks.is_empty() {
        "the config has no sinks".into()
    } else {
        text::suggestion(name, config.sinks.keys())
    };
    Err(ConfigError::new(format!("unknown sink {name:?}; {advice}")))
}

/// Writes a count as "1 row" or "2 rows".
pub fn n_rows(count: u64) -> String {
    format!("{count} {}", if count == 1 { "row" } else { "rows" })
}

fn list(config: &Config, args: &Args) -> Result<()> {
    // A running gateway may have refusals that are not on disk yet.
    if let Some(mut call) = Call::open(&config.data_dir, &Request::StoreRefused)? {
        call.answer::<()>()?;
    }
    refused::warn_of_removed_sinks(&config.data_dir, |name| config.sinks.contains_key(name))?;
    let sinks = config.sinks.keys().filter(|name| args.sink.as_ref().is_none_or(|chosen| chosen == *name));
    if args.json {
        for sink in sinks {
            refused::list(&config.data_dir, sink, args.all, |listed| {
                print_json(sink, &listed)?;
                Ok(true)
            })?;
        }
        return Ok(());
    }
    let mut has_refused_rows = false;
    for sink in sinks {
        let counts = RefusedCounts::from_disk(&config.data_dir, sink)?;
        has_refused_rows |= counts.kept + counts.held > 0;
        print_counts(sink, counts)?;
        print_table(config, sink, counts, args.all)?;
    }
    if !has_refused_rows {
        print::line("No sink of this config has refused rows.")?;
    }
    Ok(())
}

fn print_json(sink: &str, listed: &ListedRow<'_>) -> Result<()> {
    let row = &listed.row;
    let mut columns = Vec::new();
    render::json_row(row.batch, row.index, &mut columns);
    let line = json!({
        "sink": sink,
        "table": row.table,
        "id": row.id(),
        "refused_at": text::time(listed.refused_at),
        "reason": listed.reason,
        "held": listed.is_held,
        "row": serde_json::from_slice::<&RawValue>(&columns)?,
    });
    Ok(print::line(line)?)
}

fn print_counts(sink: &str, counts: RefusedCounts) -> Result<()> {
    if counts.held > 0 {
        let held = n_rows(counts.held);
        print::line(format_args!(
            "sinks.{sink}: {held} held, to be sent again when the destination takes rows; --all lists them"
        ))?;
    }
    if counts.kept > 0 {
        let kept = n_rows(counts.kept);
        print::line(format_args!("sinks.{sink}: {kept} kept; --retry sends them again, --drop lets them go"))?;
    }
    Ok(())
}

/// Prints a sink's first refused rows, and says how many more there are.
fn print_table(config: &Config, sink: &str, counts: RefusedCounts, also_held: bool) -> Result<()> {
    let mut lines = Vec::new();
    refused::list(&config.data_dir, sink, also_held, |ListedRow { row, reason, refused_at, .. }| {
        lines.push([text::time(refused_at), row.table.to_string(), row.id(), reason.to_owned()]);
        Ok(lines.len() < MAX_ROWS_SHOWN)
    })?;
    let shown = lines.len() as u64;
    if shown > 0 {
        let header = ["refused at", "table", "id", "reason"].map(String::from);
        print::table("  ", std::iter::once(header).chain(lines))?;
    }
    let total = if also_held { counts.kept + counts.held } else { counts.kept };
    if total > shown {
        print::line(format_args!("  and {} more; --json prints all", total - shown))?;
    }
    Ok(())
}

fn retry(config: &Config, args: &Args) -> Result<()> {
    let request = Request::RetryRefused { sink: args.sink.clone() };
    let by_sink: BTreeMap<String, RetryOutcome> = reach::call(config, &request)?.answer()?;
    for (sink, RetryOutcome { delivered, refused, reason, .. }) in &by_sink {
        let reason = match reason {
            Some(reason) => format!(": {}", text::printable(reason)),
            None => String::new(),
        };
        print::line(format_args!("sinks.{sink}: {} delivered, {refused} refused again{reason}", n_rows(*delivered)))?;
    }
    let lost: u64 = by_sink.values().map(|retried| retried.lost).sum();
    ensure!(lost == 0, "{} could not be read from the disk; the gateway's log says more", n_rows(lost));
    let refused: u64 = by_sink.values().map(|retried| retried.refused).sum();
    ensure!(refused == 0, "{} refused again, and still kept on disk", n_rows(refused));
    Ok(())
}

fn drop_rows(config: &Config, args: &Args) -> Result<()> {
    let request = Request::DropRefused { sink: args.sink.clone(), also_held: args.all };
    let dropped: BTreeMap<String, u64> = reach::call(config, &request)?.answer()?;
    for (sink, count) in dropped {
        let mut line = format!("sinks.{sink}: {} dropped", n_rows(count));
        let held = RefusedCounts::from_disk(&config.data_dir, &sink)?.held;
        if held > 0 {
            line += &format!("; {} still held, which --all drops too", n_rows(held));
        }
        print::line(line)?;
    }
    Ok(())
}
