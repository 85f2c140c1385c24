//! `edgehost refused`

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
use crate::sinks::refused::{self, ListedRow, RefusedCounts, Retried};
use crate::support::text;

const ROWS_SHOWN: usize = 100;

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

pub fn run(config: &Arc<Config>, args: &Args) -> Result<()> {
    if let Some(name) = args.sink.as_ref().filter(|name| !config.sinks.contains_key(*name)) {
        let advice = match config.sinks.len() {
            0 => "the config has no sinks".into(),
            _ => text::suggestion(name, config.sinks.keys()),
        };
        return Err(ConfigError(format!("unknown sink {name:?}; {advice}")).into());
    }
    if args.retry || args.drop {
        super::owner::write_as_owner_of(&config.data_dir);
    }
    if args.retry {
        return reach::with_gateway(config, || retry(config, args));
    }
    if args.drop {
        return reach::with_gateway(config, || drop_rows(config, args));
    }
    if let Some(mut call) = Call::open(&config.data_dir, &Request::StoreRefused)? {
        call.answer::<()>()?;
    }
    refused::warn_of_removed_sinks(&config.data_dir, |name| config.sinks.contains_key(name))?;
    let sinks = config.sinks.keys().filter(|name| args.sink.as_ref().is_none_or(|chosen| chosen == *name));
    let mut is_any = false;
    for sink in sinks {
        if args.json {
            refused::list(&config.data_dir, sink, args.all, |listed| print_json(sink, &listed).map(|()| true))?;
        } else {
            is_any |= print_table(config, sink, args.all)?;
        }
    }
    if !is_any && !args.json {
        print::line("No sink of this config has refused rows.")?;
    }
    Ok(())
}

pub fn rows(count: u64) -> String {
    format!("{count} {}", if count == 1 { "row" } else { "rows" })
}

fn print_json(sink: &str, ListedRow { row, reason, refused_at, is_held }: &ListedRow<'_>) -> Result<()> {
    let mut columns = Vec::new();
    render::json_row(row.batch, row.at, &mut columns);
    let line = json!({
        "sink": sink,
        "table": row.table,
        "id": row.id(),
        "refused_at": text::time(*refused_at),
        "reason": reason,
        "held": is_held,
        "row": serde_json::from_slice::<&RawValue>(&columns)?,
    });
    Ok(print::line(line)?)
}

/// Returns whether the sink has any refused rows.
fn print_table(config: &Config, sink: &str, also_held: bool) -> Result<bool> {
    let RefusedCounts { kept, held } = RefusedCounts::from_disk(&config.data_dir, sink)?;
    if held > 0 {
        print::line(format_args!(
            "sinks.{sink}: {} held, to be sent again when the destination takes rows; --all lists them",
            rows(held)
        ))?;
    }
    if kept > 0 {
        print::line(format_args!("sinks.{sink}: {} kept; --retry sends them again, --drop lets them go", rows(kept)))?;
    }
    let mut lines = vec![["refused at", "table", "id", "reason"].map(String::from)];
    refused::list(&config.data_dir, sink, also_held, |ListedRow { row, reason, refused_at, .. }| {
        lines.push([text::time(refused_at), row.table.to_string(), row.id(), reason.to_owned()]);
        Ok(lines.len() <= ROWS_SHOWN)
    })?;
    let shown = lines.len() as u64 - 1;
    if shown > 0 {
        print::table("  ", lines)?;
    }
    let unshown = (kept + if also_held { held } else { 0 }).saturating_sub(shown);
    if unshown > 0 {
        print::line(format_args!("  and {unshown} more; --json prints all"))?;
    }
    Ok(kept + held > 0)
}

fn retry(config: &Config, args: &Args) -> Result<()> {
    let request = Request::RetryRefused { sink: args.sink.clone() };
    let outcomes: BTreeMap<String, Retried> = reach::call(config, &request)?.answer()?;
    for (sink, Retried { delivered, refused, reason, .. }) in &outcomes {
        let reason = reason.as_ref().map(|reason| format!(": {}", text::printable(reason))).unwrap_or_default();
        print::line(format_args!("sinks.{sink}: {} delivered, {refused} refused again{reason}", rows(*delivered)))?;
    }
    let lost: u64 = outcomes.values().map(|outcome| outcome.lost).sum();
    ensure!(lost == 0, "{} could not be read from the disk; the gateway's log says more", rows(lost));
    let refused: u64 = outcomes.values().map(|outcome| outcome.refused).sum();
    ensure!(refused == 0, "{} refused again, and still kept on disk", rows(refused));
    Ok(())
}

fn drop_rows(config: &Config, args: &Args) -> Result<()> {
    let request = Request::DropRefused { sink: args.sink.clone(), also_held: args.all };
    let dropped: BTreeMap<String, u64> = reach::call(config, &request)?.answer()?;
    for (sink, count) in dropped {
        let held = RefusedCounts::from_disk(&config.data_dir, &sink)?.held;
        let rest = if held > 0 { format!("; {} still held, which --all drops too", rows(held)) } else { String::new() };
        print::line(format_args!("sinks.{sink}: {} dropped{rest}", rows(count)))?;
    }
    Ok(())
}
