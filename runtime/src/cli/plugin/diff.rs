//! `edgehost plugin diff`: runs the current and a changed version of each stream over recorded bronze, and compares
//! them.
//!
//! Both versions start with no state. The command writes to neither the lake nor the journal.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use serde_json::Value;
use tokio::runtime::Handle;

use super::NameValue;
use super::outcome::{self, EventOutcome, EventVerdict, JsonObject};
use crate::cli::replay::Dates;
use crate::cli::{print, runtime};
use crate::config::{At, ConfigError, CoreConfig, find_stream};
use crate::gateway::{self, Config};
use crate::lake::Lake;
use crate::lake::read::TableSnapshot;
use crate::model::bronze::Bronze;
use crate::model::render;
use crate::model::table::{Column, TableName, TableSchema};
use crate::pipeline::Stream;
use crate::support::clock::Clock;
use crate::support::text::{clip, printable, suggestion};

/// A longer payload is cut short when it is printed.
const MAX_PAYLOAD_BYTES: usize = 200;
/// A longer description of a difference is cut short when it is printed.
const MAX_DETAIL_BYTES: usize = 300;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    /// By default, every stream
    stream: Option<String>,
    /// The changed config, in place of --config; it can be repeated in the same way
    #[arg(long, value_name = "FILE", group = "change")]
    new: Vec<PathBuf>,
    /// Another build for the steps of this name
    #[arg(long, value_name = "STEP=FILE.wasm", value_parser = NameValue::parse, group = "change")]
    plugin: Vec<NameValue>,
    #[command(flatten)]
    dates: Dates,
    /// How many changed events to print for each stream; 0 is all. All are counted
    #[arg(long, value_name = "N", default_value_t = 10)]
    limit: u64,
}

pub fn run(paths: &[PathBuf], args: &Args, clock: &Clock) -> Result<()> {
    // Wrong dates are reported before anything is loaded.
    args.dates.range()?;
    let current = Config::load(paths)?;
    let mut changed = Config::load(if args.new.is_empty() { paths } else { &args.new })?;
    let changed_core = Arc::get_mut(&mut changed.core).expect("a config that was just read is not shared");
    for swap in &args.plugin {
        swap_plugin(changed_core, &swap.name, &swap.value)?;
    }
    if let Some(name) = &args.stream {
        find_stream(&current.streams, name).map_err(ConfigError::new)?;
    }

    let lake = Lake::open(&current.lake, clock)?;
    let host = gateway::host(&current, clock)?;
    let runtime = runtime()?;
    for (name, old_config) in &current.streams {
        if args.stream.as_ref().is_some_and(|wanted| wanted != name) {
            continue;
        }
        let Some(new_config) = changed.streams.get(name) else {
            print::line(format_args!("{name}\n  the changed config no longer has this stream"))?;
            continue;
        };
        let old = Stream::start(name, old_config, &current.files, &host)?;
        let new = Stream::start(name, new_config, &changed.files, &host)?;
        StreamDiff::new(old, new, args.limit).run(&lake, &args.dates, runtime)?;
    }
    Ok(())
}

/// Makes every step or decoder that is named `step_name` use the build at `path`.
fn swap_plugin(config: &mut CoreConfig, step_name: &str, path: &str) -> Result<()> {
    let mut known_names = Vec::new();
    for stream in config.streams.values_mut() {
        let names = stream.plugin_names(&config.files)?;
        let steps = stream.decoder.iter_mut().chain(&mut stream.steps).map(At::get_mut);
        for (step, name) in steps.zip(&names) {
            // A step's default name comes from its plugin, so the name is fixed before the plugin changes.
            step.name = Some(At::new(step.plugin.span(), name.clone()));
            if name == step_name {
                *step.plugin.get_mut() = std::path::absolute(path)?.to_string_lossy().into();
                step.sha256 = None;
            }
        }
        known_names.extend(names);
    }
    if !known_names.iter().any(|name| name == step_name) {
        let hint = suggestion(step_name, known_names);
        return Err(ConfigError::new(format!("no step is named {step_name:?}; {hint}")).into());
    }
    Ok(())
}

/// The two versions of one stream, and how they have differed so far.
struct StreamDiff {
    old: Stream,
    new: Stream,
    /// How many changed events are printed. If it is 0, all are.
    print_limit: u64,
    events: usize,
    changed_events: u64,
    /// How many differences there were, by [`Difference::kind`].
    counts_by_kind: BTreeMap<String, u64>,
}

impl StreamDiff {
    fn new(old: Stream, new: Stream, print_limit: u64) -> Self {
        Self { old, new, print_limit, events: 0, changed_events: 0, counts_by_kind: BTreeMap::new() }
    }

    /// Compares the two versions over the bronze of these ingest dates, and prints the result.
    fn run(mut self, lake: &Lake, dates: &Dates, runtime: &Handle) -> Result<()> {
        let table = TableName::Bronze(self.old.name.to_string());
        let dates = dates.range()?;
        print::line(&self.old.name)?;
        for change in column_changes(self.old.silver(), self.new.silver()) {
            print::line(format_args!("  {change}"))?;
        }

        let unreadable = |error| anyhow!("cannot read {table} in {}: {}", lake.name(), lake.describe(&error));
        if let Some(bronze) = runtime.block_on(TableSnapshot::list(lake, &table)).map_err(unreadable)? {
            for file in bronze.files.iter().filter(|file| file.date().is_some_and(|date| dates.contains(&date))) {
                for batch in runtime.block_on(bronze.read(file)).map_err(unreadable)? {
                    self.compare_batch(&Bronze::from_batch(&batch?)?)?;
                }
            }
        }

        print::line(format_args!("  {} of {} recorded events would change", self.changed_events, self.events))?;
        let rows = self.counts_by_kind.into_iter().map(|(kind, count)| [count.to_string(), kind]);
        Ok(print::table("    ", rows)?)
    }

    fn compare_batch(&mut self, bronze: &Bronze) -> Result<()> {
        self.events += bronze.rows();
        let old_outcomes = outcome::process(&mut self.old, bronze)?;
        let new_outcomes = outcome::process(&mut self.new, bronze)?;
        for row in 0..bronze.rows() {
            let differences = differences(&old_outcomes[row], &new_outcomes[row]);
            if differences.is_empty() {
                continue;
            }
            self.changed_events += 1;
            if self.print_limit == 0 || self.changed_events <= self.print_limit {
                print_event(bronze, row, &differences)?;
            }
            for difference in differences {
                *self.counts_by_kind.entry(difference.kind).or_default() += 1;
            }
        }
        Ok(())
    }
}

fn print_event(bronze: &Bronze, row: usize, differences: &[Difference]) -> Result<()> {
    let payload = render::cell(&bronze.payload, row).unwrap_or_default();
    let payload = printable(&clip(&payload, MAX_PAYLOAD_BYTES));
    print::line(format_args!("  {}:{} {payload}", bronze.log.value(row), bronze.seq.value(row)))?;
    for difference in differences {
        print::line(format_args!("    {}", printable(&clip(&difference.detail, MAX_DETAIL_BYTES))))?;
    }
    Ok(())
}

/// A line for each column of silver that goes or comes, and a warning if the table could not take the new columns.
fn column_changes(old: &TableSchema, new: &TableSchema) -> Vec<String> {
    let mut lines = Vec::new();
    for Column { name, kind } in old.columns.iter().filter(|column| !new.columns.contains(column)) {
        lines.push(format!("- column {name} ({kind})"));
    }
    for Column { name, kind } in new.columns.iter().filter(|column| !old.columns.contains(column)) {
        lines.push(format!("+ column {name} ({kind})"));
    }
    if let Err(why) = old.widened(new) {
        lines.push(format!("! the table would refuse this: {why}"));
    }
    lines
}

/// One way in which the two versions treat an event differently.
struct Difference {
    /// The heading under which the difference is counted, such as "written -> rejected".
    kind: String,
    /// What is printed under the event.
    detail: String,
}

fn differences(old: &EventOutcome, new: &EventOutcome) -> Vec<Difference> {
    let mut found = Vec::new();
    if let EventVerdict::Written(old_row) = &old.verdict
        && let EventVerdict::Written(new_row) = &new.verdict
    {
        found = row_differences(old_row, new_row);
    } else if old.verdict != new.verdict {
        found.push(verdict_difference(&old.verdict, &new.verdict));
    }
    for alert in old.alerts.iter().filter(|alert| !new.alerts.contains(alert)) {
        found.push(Difference { kind: "alerts no longer raised".into(), detail: format!("- alert {alert}") });
    }
    for alert in new.alerts.iter().filter(|alert| !old.alerts.contains(alert)) {
        found.push(Difference { kind: "new alerts".into(), detail: format!("+ alert {alert}") });
    }
    found
}

/// The values that differ between two rows.
///
/// A column that only one version has is left out, since [`column_changes`] reports it once for the whole stream.
fn row_differences(old_row: &JsonObject, new_row: &JsonObject) -> Vec<Difference> {
    let mut found = Vec::new();
    for (column, old_value) in old_row {
        if column != "_extra"
            && let Some(new_value) = new_row.get(column)
        {
            found.extend(value_difference(column, old_value, new_value));
        }
    }
    // Both versions have `_extra`, but a row lacks it if it is null.
    let old_extra = old_row.get("_extra").unwrap_or(&Value::Null);
    let new_extra = new_row.get("_extra").unwrap_or(&Value::Null);
    found.extend(value_difference("_extra", old_extra, new_extra));
    found
}

fn value_difference(column: &str, old: &Value, new: &Value) -> Option<Difference> {
    if old == new {
        return None;
    }
    Some(Difference { kind: format!("rows with another {column}"), detail: format!("{column}: {old} -> {new}") })
}

fn verdict_difference(old: &EventVerdict, new: &EventVerdict) -> Difference {
    let kind = match (old, new) {
        (EventVerdict::Rejected(_), EventVerdict::Rejected(_)) => "rejected for another reason".into(),
        _ => format!("{} -> {}", verdict_name(old), verdict_name(new)),
    };
    Difference { kind, detail: format!("{} -> {}", describe_verdict(old), describe_verdict(new)) }
}

fn verdict_name(verdict: &EventVerdict) -> &'static str {
    match verdict {
        EventVerdict::Written(_) => "written",
        EventVerdict::Filtered(_) => "filtered",
        EventVerdict::Rejected(_) => "rejected",
    }
}

fn describe_verdict(verdict: &EventVerdict) -> String {
    match verdict {
        EventVerdict::Rejected(why) => format!("rejected ({why})"),
        EventVerdict::Written(_) | EventVerdict::Filtered(_) => verdict_name(verdict).into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::model::table::ColumnType;

    fn written(row: Value) -> EventOutcome {
        EventOutcome { verdict: EventVerdict::Written(serde_json::from_value(row).unwrap()), alerts: Vec::new() }
    }

    fn rejected(why: &str) -> EventOutcome {
        EventOutcome { verdict: EventVerdict::Rejected(why.into()), alerts: Vec::new() }
    }

    fn lines(old: &EventOutcome, new: &EventOutcome) -> Vec<String> {
        differences(old, new).iter().map(|found| format!("{} | {}", found.kind, found.detail)).collect()
    }

    #[test]
    fn rows_are_compared_in_the_columns_that_both_have() {
        let old = written(json!({"same": 1, "speed": 2, "gone": 3}));
        let new = written(json!({"same": 1, "speed": 4, "added": 5, "_extra": "x"}));
        assert_eq!(
            lines(&old, &new),
            ["rows with another speed | speed: 2 -> 4", "rows with another _extra | _extra: null -> \"x\""]
        );
    }

    #[test]
    fn another_verdict_or_reason_is_a_difference() {
        assert_eq!(lines(&written(json!({})), &rejected("a")), ["written -> rejected | written -> rejected (a)"]);
        assert_eq!(
            lines(&rejected("a"), &rejected("b")),
            ["rejected for another reason | rejected (a) -> rejected (b)"]
        );
        assert!(lines(&rejected("a"), &rejected("a")).is_empty());
    }

    #[test]
    fn alerts_that_go_or_come_are_differences() {
        let old = EventOutcome { alerts: vec![json!(1), json!(2)], ..rejected("a") };
        let new = EventOutcome { alerts: vec![json!(2), json!(3)], ..rejected("a") };
        assert_eq!(lines(&old, &new), ["alerts no longer raised | - alert 1", "new alerts | + alert 3"]);
    }

    #[test]
    fn a_new_type_for_a_column_comes_with_a_warning() {
        let silver = |kind| TableSchema::silver(&[Column::new("n", kind)], &[]);
        assert_eq!(
            column_changes(&silver(ColumnType::Long), &silver(ColumnType::Double)),
            [
                "- column n (long)",
                "+ column n (double)",
                "! the table would refuse this: its column \"n\" is a long, not a double"
            ]
        );
    }
}
