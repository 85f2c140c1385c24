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

    /// Why one process must see all of a stream's rows, by stream.
    pub fn single_process_streams(&self, windows: &Windows) -> SingleProcessStreams {
        let reasons = self.streams.iter().filter_map(|stream| {
            let is_read = |window: &WindowConfig| window.from.get_ref().iter().any(|it| **it == *stream.name);
            let window =
                windows.iter().find(|(_, window)| is_read(window)).map(|(name, _)| format!("the window {name:?}"));
            let step = stream
                .steps
                .iter()
                .find(|(_, step)| step.plan.stateful)
                .map(|(name, _)| format!("the stateful step {name:?}"));
            Some((stream.name.to_string(), format!("stream {:?} has {}", stream.name, window.or(step)?)))
        });
        reasons.collect()
    }

    pub fn schemas(&self) -> Schemas {
        let of_windows = self.windows.iter().flat_map(|window| window.tables.all());
        self.streams
            .iter()
            .flat_map(|stream| stream.tables.all())
            .chain(of_windows)
            .map(|table| (table.name.clone(), table.schema.clone()))
            .collect()
    }
}
