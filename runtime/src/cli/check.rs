//! `edgehost check`

use anyhow::Result;

use super::print;
use crate::config::Config;
use crate::gateway;
use crate::lake::Lake;

pub fn run(config: &Config) -> Result<()> {
    let streams = gateway::prepare(config, &gateway::host(config)?)?;
    if config.lake.enabled {
        super::runtime()?.block_on(gateway::schemas::check(&Lake::open(&config.lake)?, &streams))?;
    }

    let mut parts = vec![
        ["gateway".into(), config.gateway.clone()],
        ["data_dir".into(), format!("{}, up to {}", config.data_dir.display(), config.disk_limit)],
    ];
    parts.push(["lake".into(), if config.lake.enabled { config.lake.to_string() } else { "off".into() }]);
    parts.extend(config.http.iter().map(|http| ["http".into(), http.endpoint.address.to_string()]));
    parts.extend(config.sources.iter().map(|(name, source)| [format!("sources.{name}"), source.to_string()]));
    parts.extend(config.sinks.iter().map(|(name, sink)| {
        let routes: Vec<String> =
            sink.routes().iter().map(|(table, target)| format!("{table} to {}", target.get_ref())).collect();
        [format!("sinks.{name}"), routes.join(", ")]
    }));
    print::table("", parts)?;

    for stream in &streams {
        print::line(format_args!(
            "\nsilver/{}, partitioned by {}",
            stream.name,
            stream.silver().partition_by.join(", ")
        ))?;
        print::table(
            "  ",
            stream.plugins().map(|(name, plugin)| [format!("step {name}"), format!("sha256 {}", plugin.sha256)]),
        )?;
        print::table("  ", stream.silver().columns.iter().map(|column| [&column.name, column.kind.name()]))?;
    }
    Ok(print::line("\nThe config is valid.")?)
}
