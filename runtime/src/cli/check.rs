//! `edgehost check`

use anyhow::Result;

use super::print;
use crate::gateway::{self, Config};
use crate::lake::Lake;
use crate::model::table::TableDef;
use crate::support::clock::Clock;

pub fn run(config: &Config) -> Result<()> {
    let flow = gateway::prepare(config, &gateway::host(config, &Clock::system())?)?;
    if config.lake.enabled {
        super::runtime()?.block_on(gateway::schemas::check(
            config,
            &Lake::open(&config.lake, &Clock::system())?,
            &flow,
        ))?;
    }

    let mut parts = vec![
        ["gateway".into(), config.gateway.clone()],
        ["data_dir".into(), format!("{}, up to {}", config.data_dir.display(), config.disk_limit)],
    ];
    parts.push(["lake".into(), if config.lake.enabled { config.lake.to_string() } else { "off".into() }]);
    parts.extend(config.http.iter().map(|http| ["http".into(), http.endpoint.address.to_string()]));
    for (name, source) in &config.sources {
        parts.push([format!("sources.{name}"), source.to_string()]);
        parts.extend(
            source.sharing(&flow.single_process_streams(&config.windows)).map(|sharing| [String::new(), sharing]),
        );
    }
    parts.extend(config.sinks.iter().map(|(name, sink)| [format!("sinks.{name}"), sink.to_string()]));
    print::table("", parts)?;

    let streams = flow.streams.iter().map(|it| (&it.tables.silver, it.plugins().collect::<Vec<_>>()));
    let windows = flow
        .windows
        .iter()
        .map(|it| (&it.tables.gold, it.steps.iter().map(|(name, step)| (name, step.plugin())).collect()));
    for (TableDef { name: table, schema }, plugins) in streams.chain(windows) {
        print::line(format_args!("\n{table}, partitioned by {}", schema.partition_by.join(", ")))?;
        print::table("  ", plugins.iter().map(|(name, it)| [format!("step {name}"), format!("sha256 {}", it.sha256)]))?;
        print::table("  ", schema.columns.iter().map(|column| [&column.name, column.kind.name()]))?;
    }
    Ok(print::line("\nThe config is valid.")?)
}
