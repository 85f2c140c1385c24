//! `edgehost check`: starts the config's plugins, and prints the parts and the tables that a gateway would have.

use anyhow::Result;

use super::print;
use crate::gateway::{self, Config};
use crate::lake::Lake;
use crate::model::table::TableDef;
use crate::pipeline::Flow;
use crate::plugin::Plugin;
use crate::support::clock::Clock;

pub fn run(config: &Config, clock: &Clock) -> Result<()> {
    let flow = gateway::prepare(config, &gateway::host(config, clock)?)?;
    if config.lake.enabled {
        let runtime = super::runtime()?;
        let lake = Lake::open(&config.lake, clock)?;
        runtime.block_on(gateway::table_schemas::check(config, &lake, &flow))?;
    }
    print_parts(config, &flow)?;
    for stream in &flow.streams {
        print_table(&stream.tables.silver, stream.plugins())?;
    }
    for window in &flow.windows {
        let plugins = window.steps.iter().map(|(name, step)| (name, step.plugin()));
        print_table(&window.tables.gold, plugins)?;
    }
    Ok(print::line("\nThe config is valid.")?)
}

fn print_parts(config: &Config, flow: &Flow) -> Result<()> {
    let lake = if config.lake.enabled { config.lake.to_string() } else { "off".into() };
    let mut lines = vec![
        ["gateway".into(), config.gateway.clone()],
        ["data_dir".into(), format!("{}, up to {}", config.data_dir.display(), config.disk_limit)],
        ["lake".into(), lake],
    ];
    if let Some(http) = &config.http {
        lines.push(["http".into(), http.endpoint.address.to_string()]);
    }
    let single_process_streams = flow.single_process_streams(&config.windows);
    for (name, source) in &config.sources {
        lines.push([format!("sources.{name}"), source.to_string()]);
        if let Some(sharing) = source.sharing(&single_process_streams) {
            lines.push([String::new(), sharing]);
        }
    }
    for (name, sink) in &config.sinks {
        lines.push([format!("sinks.{name}"), sink.to_string()]);
    }
    Ok(print::table("", lines)?)
}

/// Prints a table's partitioning, the build of each plugin that its rows pass through, and its columns.
fn print_table<'a>(table: &TableDef, plugins: impl Iterator<Item = (&'a String, &'a Plugin)>) -> Result<()> {
    print::line(format_args!("\n{}, partitioned by {}", table.name, table.schema.partition_by.join(", ")))?;
    print::table("  ", plugins.map(|(step, plugin)| [format!("step {step}"), format!("sha256 {}", plugin.sha256)]))?;
    print::table("  ", table.schema.columns.iter().map(|column| [&column.name, column.kind.name()]))?;
    Ok(())
}
