//! Starts a config's plugins, for a start, a reload or `edgehost check`.

use anyhow::Result;

use super::Config;
use crate::config::ConfigError;
use crate::pipeline::Flow;
use crate::plugin::Host;
use crate::sources::simulate::Generator;
use crate::support::clock::Clock;
use crate::support::process;

/// Makes a plugin host, which caches compiled code in the `data_dir` if that exists.
pub fn host(config: &Config, clock: &Clock) -> Result<Host> {
    let cache_dir = config.data_dir.is_dir().then(|| config.data_dir.join("cache"));
    Host::new(cache_dir, clock)
}

/// Starts every plugin, and makes the checks that reading the config alone could not.
pub fn prepare(config: &Config, host: &Host) -> Result<Flow, ConfigError> {
    let flow = Flow::start(config, &config.windows, host)?;
    for stream in config.streams.values() {
        // Making a generator checks the stream's `simulate` table.
        Generator::new(stream, &config.files)?;
    }
    let schemas = flow.schemas();
    for sink in config.sinks.values() {
        sink.check(&config.files, &schemas)?;
    }
    check_sources_can_share(config, &flow)?;
    process::release_free_memory();
    Ok(flow)
}

fn check_sources_can_share(config: &Config, flow: &Flow) -> Result<(), ConfigError> {
    let single_process_streams = flow.single_process_streams(&config.windows);
    for (name, source) in &config.sources {
        for other in config.sources.values() {
            source
                .check_sharing(&**other, &single_process_streams)
                .map_err(|why| ConfigError::new(format!("source {name:?} {why}")))?;
        }
    }
    Ok(())
}
