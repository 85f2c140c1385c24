//! The part of the config that every stage may read.

use std::path::PathBuf;

use indexmap::{IndexMap, IndexSet};

use super::{ByteSize, Files, StreamConfig};
use crate::model::table::TableName;
use crate::support::text::suggestion;

pub type Streams = IndexMap<String, StreamConfig>;

pub struct CoreConfig {
    pub files: Files,
    /// This gateway's name.
    pub gateway: String,
    pub data_dir: PathBuf,
    pub disk_limit: ByteSize,
    pub streams: Streams,
    /// The windows' other keys belong to the pipeline.
    pub window_names: Vec<String>,
}

pub fn find_stream<'a>(streams: &'a Streams, name: &str) -> Result<&'a StreamConfig, String> {
    streams.get(name).ok_or_else(|| format!("unknown stream {name:?}; {}", suggestion(name, streams.keys())))
}

impl CoreConfig {
    /// The table of this name, if any stream or window makes it.
    pub fn find_table(&self, name: &str) -> Result<TableName, String> {
        let of_streams = self.streams.keys().flat_map(|stream| TableName::of_stream(stream));
        let of_windows = self.window_names.iter().flat_map(|window| TableName::of_window(window));
        let tables: IndexSet<TableName> = of_streams.chain(of_windows).collect();
        match tables.iter().find(|table| table.to_string() == name) {
            Some(table) => Ok(table.clone()),
            None => {
                Err(format!("unknown table {name:?}; {}", suggestion(name, tables.iter().map(TableName::to_string))))
            }
        }
    }
}
