//! Reading a config: files laid over each other, variables expanded, and every error with its file and line.
//!
//! This module knows no stage. Each stage defines its own keys beside its code, and reads them from a [`Section`].
//! `gateway::Config` puts the whole config together. The same structs of keys give the config's JSON [`schema`].

mod at;
mod column;
mod core;
mod document;
mod error;
mod files;
mod layers;
mod registration;
pub mod schema;
mod section;
mod step;
mod stream;
mod values;
mod variables;
mod wording;

pub use at::At;
pub use column::{ColumnConfig, TimeUnit};
pub use core::{CoreConfig, Streams, find_stream};
pub use error::ConfigError;
pub use files::Files;
pub use layers::{ConfigText, DEFAULT_DATA_DIR, Layers, NamedTable, checked_name, read_files};
pub use registration::{Configured, Registration};
pub use section::Section;
pub use step::{Limits, StepConfig};
pub use stream::StreamConfig;
pub use values::{ByteSize, OptionValue, Period, Secret, yes};
