//! Reading a config: files laid over each other, variables expanded, and every error with its file and line.
//!
//! This module knows no stage. Each stage defines its own keys beside its code, and reads them from a [`Section`].
//! `gateway::Config` puts the whole config together.

mod core;
mod document;
mod layers;
mod registration;
mod section;
mod stream;
mod values;
mod variables;

pub use core::{CoreConfig, Streams, find_stream};
pub use document::Files;
pub use layers::{ConfigText, Layers, checked_name, read_files};
pub use registration::{Configured, Registration};
pub use section::Section;
pub use stream::{ColumnConfig, Limits, StepConfig, StreamConfig, TimeUnit};
/// A value that knows where in the config it was written.
pub use toml::Spanned as At;
pub use values::{ByteSize, OptionValue, Period, Secret};

/// The user must change the config or the command line. The process exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);
