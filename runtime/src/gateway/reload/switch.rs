//! Starts new builds of streams and windows, checks them against the parts that keep running, and has the pipeline
//! switch to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use tokio::runtime::Handle;

use crate::gateway::running_config::RunningConfig;
use crate::gateway::{Config, prepare, table_schemas};
use crate::lake::Lake;
use crate::model::table::Schemas;
use crate::pipeline::{Flow, PipelineHandle};
use crate::plugin::Host;

pub struct FlowSwitch {
    pub running: Arc<RunningConfig>,
    pub host: Arc<Host>,
    pub lake: Option<Lake>,
    pub pipeline: PipelineHandle,
    pub runtime: Handle,
}

impl FlowSwitch {
    /// Replaces every stream and window with that of a new config.
    pub fn replace_all(&self, config: &Arc<Config>) -> Result<()> {
        let flow = prepare(config, &self.host)?;
        self.switch_to(config, flow)?;
        self.running.set_current(config);
        Ok(())
    }

    /// Starts one stream or window of the running config anew. The windows over a stream are started anew with it.
    pub fn replace_one(&self, config: &Config, name: &str) -> Result<()> {
        let flow =
            Flow::start_some(config, &config.windows, &self.host, self.running.schemas(), |other| other == name)?;
        self.switch_to(config, flow)
    }

    fn switch_to(&self, config: &Config, flow: Flow) -> Result<()> {
        self.check_sources(config, &flow)?;
        let new_schemas = flow.schemas();
        self.check_sinks(&new_schemas)?;
        if let Some(lake) = &self.lake {
            // The old flow makes rows until the switch, so there may always be a backlog.
            let has_backlog = true;
            self.runtime.block_on(table_schemas::check_and_record(&self.running.at_start, lake, &flow, has_backlog))?;
        }
        let answer = self.runtime.block_on(self.pipeline.commands.replace(flow))?;
        answer.map_err(|why| anyhow!(why))?;
        self.running.update_schemas(new_schemas);
        Ok(())
    }

    fn check_sources(&self, config: &Config, flow: &Flow) -> Result<()> {
        let at_start = &self.running.single_process_streams_at_start;
        let now = flow.single_process_streams(&config.windows);
        for source in self.running.at_start.sources.values() {
            source.check_reload(at_start, &now).map_err(|why| anyhow!(why))?;
        }
        Ok(())
    }

    /// The sinks that run are those of the start, whatever the config files say now.
    fn check_sinks(&self, new_schemas: &Schemas) -> Result<()> {
        let mut all_schemas = self.running.schemas();
        all_schemas.extend(new_schemas.clone());
        let config = &self.running.at_start;
        for sink in config.sinks.values() {
            sink.check(&config.files, &all_schemas)
                .map_err(|why| anyhow!("{why} (as the sink was at the start; changing it takes a restart)"))?;
        }
        Ok(())
    }
}

/// What the sources and sinks rely on about a stream or window, and a reload therefore cannot change.
#[derive(PartialEq)]
enum Shape {
    Stream { has_decoder: bool },
    Window,
}

fn shapes(config: &Config) -> BTreeMap<&str, Shape> {
    let mut shapes = BTreeMap::new();
    for (name, stream) in &config.streams {
        shapes.insert(name.as_str(), Shape::Stream { has_decoder: stream.decoder.is_some() });
    }
    for name in config.windows.keys() {
        shapes.insert(name.as_str(), Shape::Window);
    }
    shapes
}

pub fn check_same_shape(running: &Config, new: &Config) -> Result<()> {
    ensure!(shapes(new) == shapes(running), "adding or removing a stream, a window or a decoder takes a restart");
    Ok(())
}
