//! Streams and windows with their plugins started, ready to be run.

use super::{Stream, Window, WindowConfig, Windows};
use crate::config::{ConfigError, CoreConfig};
use crate::model::SingleProcessStreams;
use crate::model::table::Schemas;
use crate::plugin::Host;

#[derive(Default)]
pub struct Flow {
    pub streams: Vec<Stream>,
    pub windows: Vec<Window>,
}

impl Flow {
    /// Starts everything, and checks that the columns fit together.
    pub fn start(config: &CoreConfig, windows: &Windows, host: &Host) -> Result<Self, ConfigError> {
        Self::start_some(config, windows, host, Schemas::new(), |_| true)
    }

    /// Starts the streams and windows that are `chosen` by name, and the windows over those streams.
    /// `running` has the tables of the others.
    pub fn start_some(
        config: &CoreConfig,
        windows: &Windows,
        host: &Host,
        mut running: Schemas,
        chosen: impl Fn(&String) -> bool,
    ) -> Result<Self, ConfigError> {
        let mut flow = Self::default();
        for (name, stream) in config.streams.iter().filter(|(name, _)| chosen(name)) {
            flow.streams.push(Stream::start(name, stream, &config.files, host)?);
        }
        running.extend(flow.schemas());
        for (name, window) in windows {
            if chosen(name) || window.from.get_ref().iter().any(&chosen) {
                flow.windows.push(Window::start(name, window, config, &running, host)?);
            }
        }
        Ok(flow)
    }

    /// The streams whose rows must all pass through one process, each with the reason.
    pub fn single_process_streams(&self, windows: &Windows) -> SingleProcessStreams {
        let mut streams = SingleProcessStreams::new();
        for stream in &self.streams {
            let reads_stream = |window: &WindowConfig| window.from.get_ref().iter().any(|from| **from == *stream.name);
            let cause = if let Some((name, _)) = windows.iter().find(|(_, window)| reads_stream(window)) {
                format!("the window {name:?}")
            } else if let Some((name, _)) = stream.steps.iter().find(|(_, step)| step.plan.stateful) {
                format!("the stateful step {name:?}")
            } else {
                continue;
            };
            streams.insert(stream.name.to_string(), format!("stream {:?} has {cause}", stream.name));
        }
        streams
    }

    /// The schema of every table that the flow makes rows for.
    pub fn schemas(&self) -> Schemas {
        let stream_tables = self.streams.iter().flat_map(|stream| stream.tables.all());
        let window_tables = self.windows.iter().flat_map(|window| window.tables.all());
        stream_tables.chain(window_tables).map(|table| (table.name.clone(), table.schema.clone())).collect()
    }
}
