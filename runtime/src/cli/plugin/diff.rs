//! `edgehost plugin diff`: the current and a changed version of each stream, over recorded bronze.
//! Both start with no state. It writes to neither the lake nor the journal.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use serde_json::Value;

use super::fate::{self, Fate, Verdict};
use super::pair;
use crate::cli::replay::Dates;
use crate::cli::{print, runtime};
use crate::config::{At, ConfigError, CoreConfig, find_stream};
use crate::gateway::{self, Config};
use crate::lake::Lake;
use crate::lake::read::Contents;
use crate::model::bronze::Bronze;
use crate::model::table::{Column, TableName};
use crate::pipeline::Stream;
use crate::support::clock::Clock;
use crate::support::text::{clip, printable, suggestion};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    /// By default, every stream
    stream: Option<String>,
    /// The changed config, in place of --config; it can be repeated in the same way
    #[arg(long, value_name = "FILE", group = "change")]
    new: Vec<PathBuf>,
    /// Another build for the steps of this name
    #[arg(long, value_name = "STEP=FILE.wasm", value_parser = pair, group = "change")]
    plugin: Vec<(String, String)>,
    #[command(flatten)]
    dates: Dates,
    /// How many changed events to print for each stream; 0 is all. All are counted
    #[arg(long, value_name = "N", default_value_t = 10)]
    limit: u64,
}

/// Points the steps that `--plugin` names at their new builds.
fn swap_plugins(config: &mut CoreConfig, swaps: &[(String, String)]) -> Result<()> {
    for (wanted, path) in swaps {
        let mut names = Vec::new();
        for stream in config.streams.values_mut() {
            let step_names = stream.plugin_names(&config.files)?;
            for (step, name) in stream.decoder.iter_mut().chain(&mut stream.steps).map(At::get_mut).zip(&step_names) {
                step.name = Some(At::new(step.plugin.span(), name.clone()));
                if name == wanted {
                    (*step.plugin.get_mut(), step.sha256) = (std::path::absolute(path)?.to_string_lossy().into(), None);
                }
            }
            names.extend(step_names);
        }
        if !names.contains(wanted) {
            return Err(ConfigError(format!("no step is named {wanted:?}; {}", suggestion(wanted, names))).into());
        }
    }
    Ok(())
}

fn summary(verdict: &Verdict) -> (&'static str, String) {
    match verdict {
        Verdict::Row(_) => ("written", "written".into()),
        Verdict::Filtered(_) => ("filtered", "filtered".into()),
        Verdict::Rejected(why) => ("rejected", format!("rejected ({why})")),
    }
}

/// Each difference: its kind, to be counted, and the details. A column that comes or goes is told once.
fn differences(old: &Fate, new: &Fate) -> Vec<(String, String)> {
    let mut found = Vec::new();
    match (&old.verdict, &new.verdict) {
        (Verdict::Row(old), Verdict::Row(new)) => {
            let extra = |row: &serde_json::Map<_, Value>| row.get("_extra").cloned().unwrap_or_default();
            let shared = old
                .iter()
                .filter(|(name, _)| *name != "_extra")
                .filter_map(|(name, was)| Some((name.as_str(), was.clone(), new.get(name)?.clone())));
            for (name, was, is) in shared.chain([("_extra", extra(old), extra(new))]).filter(|(_, was, is)| was != is) {
                found.push((format!("rows with another {name}"), format!("{name}: {was} -> {is}")));
            }
        }
        (was, is) if was != is => {
            let ((was, old_detail), (is, new_detail)) = (summary(was), summary(is));
            let kind = if was == is { "rejected for another reason".into() } else { format!("{was} -> {is}") };
            found.push((kind, format!("{old_detail} -> {new_detail}")));
        }
        _ => {}
    }
    for (from, other, kind, sign) in [(old, new, "alerts no longer raised", '-'), (new, old, "new alerts", '+')] {
        found.extend(
            from.alerts
                .iter()
                .filter(|alert| !other.alerts.contains(alert))
                .map(|alert| (kind.to_owned(), format!("{sign} alert {alert}"))),
        );
    }
    found
}

fn column_changes(old: &Stream, new: &Stream) -> Vec<String> {
    let only_in = |one: &Stream, other: &Stream, sign: char| -> Vec<String> {
        let missing = one.silver().columns.iter().filter(|column| !other.silver().columns.contains(column));
        missing.map(|Column { name, kind }| format!("{sign} column {name} ({kind})")).collect()
    };
    let refusal = old.silver().widened(new.silver()).err().map(|why| format!("! the table would refuse this: {why}"));
    [only_in(old, new, '-'), only_in(new, old, '+'), refusal.into_iter().collect()].concat()
}

fn diff_stream(
    lake: &Lake,
    args: &Args,
    mut old: Stream,
    mut new: Stream,
    runtime: &tokio::runtime::Handle,
) -> Result<()> {
    let (table, dates) = (TableName::Bronze(old.name.to_string()), args.dates.range()?);
    let unreadable = |error| anyhow!("cannot read {table} in {}: {}", lake.name(), lake.describe(&error));
    print::line(&old.name)?;
    column_changes(&old, &new).iter().try_for_each(|change| print::line(format_args!("  {change}")))?;
    let (mut events, mut changed, mut kinds) = (0, 0, BTreeMap::<String, u64>::new());
    let contents = runtime.block_on(Contents::list(lake, &table)).map_err(unreadable)?;
    for (contents, file) in contents.iter().flat_map(|contents| contents.files.iter().map(move |file| (contents, file)))
    {
        if !file.date().is_some_and(|date| dates.contains(&date)) {
            continue;
        }
        for batch in runtime.block_on(contents.read(file)).map_err(unreadable)? {
            let bronze = Bronze::from_batch(&batch?)?;
            events += bronze.rows();
            for (row, (was, is)) in fate::run(&mut old, &bronze)?.iter().zip(&fate::run(&mut new, &bronze)?).enumerate()
            {
                let found = differences(was, is);
                changed += u64::from(!found.is_empty());
                if !found.is_empty() && (args.limit == 0 || changed <= args.limit) {
                    let payload = crate::model::render::cell(&bronze.payload, row).unwrap_or_default();
                    print::line(format_args!(
                        "  {}:{} {}",
                        bronze.log.value(row),
                        bronze.seq.value(row),
                        printable(&clip(&payload, 200))
                    ))?;
                    found.iter().try_for_each(|(_, detail)| {
                        print::line(format_args!("    {}", printable(&clip(detail, 300))))
                    })?;
                }
                found.into_iter().for_each(|(kind, _)| *kinds.entry(kind).or_default() += 1);
            }
        }
    }
    print::line(format_args!("  {changed} of {events} recorded events would change"))?;
    Ok(print::table("    ", kinds.into_iter().map(|(kind, count)| [count.to_string(), kind]))?)
}

pub fn run(paths: &[PathBuf], args: &Args) -> Result<()> {
    args.dates.range()?;
    let current = Config::load(paths)?;
    let mut changed = Config::load(if args.new.is_empty() { paths } else { &args.new })?;
    swap_plugins(Arc::get_mut(&mut changed.core).expect("a config that was just read is not shared"), &args.plugin)?;
    args.stream.iter().try_for_each(|name| find_stream(&current.streams, name).map(drop)).map_err(ConfigError)?;
    let (lake, host, runtime) =
        (Lake::open(&current.lake, &Clock::system())?, gateway::host(&current, &Clock::system())?, runtime()?);
    for (name, old) in
        current.streams.iter().filter(|(name, _)| args.stream.as_ref().is_none_or(|wanted| wanted == *name))
    {
        match changed.streams.get(name) {
            Some(new) => diff_stream(
                &lake,
                args,
                Stream::start(name, old, &current.files, &host)?,
                Stream::start(name, new, &changed.files, &host)?,
                runtime,
            )?,
            None => print::line(format_args!("{name}\n  the changed config no longer has this stream"))?,
        }
    }
    Ok(())
}
