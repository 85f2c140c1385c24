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
    /// Only the windows' names are here. Their keys belong to the pipeline.
    pub window_names: Vec<String>,
}

pub fn find_stream<'a>(streams: &'a Streams, name: &str) -> Result<&'a StreamConfig, String> {
    streams.get(name).ok_or_else(|| format!("unknown stream {name:?}; {}", suggestion(name, streams.keys())))
}

impl CoreConfig {
    /// The table of this name, if any stream or window makes it.
    pub fn find_table(&self, name: &str) -> Result<TableName, String> {
        let stream_tables = self.streams.keys().flat_map(|stream| TableName::of_stream(stream));
        let window_tables = self.window_names.iter().flat_map(|window| TableName::of_window(window));
        let tables: IndexSet<TableName> = stream_tables.chain(window_tables).collect();
        if let Some(table) = tables.iter().find(|table| table.to_string() == name) {
            return Ok(table.clone());
        }
        let hint = suggestion(name, tables.iter().map(TableName::to_string));
        Err(format!("unknown table {name:?}; {hint}"))
    }
}
