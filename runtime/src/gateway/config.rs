//! The whole config. Each stage reads its own section, and this file checks that the sections fit together.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::schema::NAME_PATTERN;
use crate::config::{
    At, ByteSize, ConfigError, ConfigText, Configured, CoreConfig, Files, Layers, NamedTable, Section, StreamConfig,
    Streams, checked_name, read_files,
};
use crate::lake::LakeConfig;
use crate::pipeline::{WindowConfig, Windows};
use crate::sinks::{self, SinkConfig};
use crate::sources::http::HttpConfig;
use crate::sources::{self, SourceConfig};

const MIN_DISK_LIMIT: ByteSize = ByteSize(1 << 20);

type Sources = IndexMap<String, Configured<dyn SourceConfig>>;
type Sinks = IndexMap<String, Configured<dyn SinkConfig>>;

/// The fields of [`CoreConfig`] can be read as if they were this struct's own.
pub struct Config {
    pub core: Arc<CoreConfig>,
    pub lake: LakeConfig,
    pub http: Option<HttpConfig>,
    pub sources: Sources,
    pub windows: Windows,
    pub sinks: Sinks,
    /// The fingerprint is equal in two configs that differ only in their streams and windows.
    pub fingerprint: [u8; 16],
}

impl Deref for Config {
    type Target = CoreConfig;

    fn deref(&self) -> &CoreConfig {
        &self.core
    }
}

/// The top-level keys that are left once `data_dir` and the stages' sections are taken out.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(
    title = "edgehost",
    description = "The config of edgehost. A file may be laid over others, so a key that one of those could give is \
                   never demanded."
)]
pub(super) struct TopLevelKeys {
    /// This gateway's name, which appears in rows, headers and client ids. Default: the host name.
    gateway: Option<String>,
    /// The most disk space for events that wait to be delivered, which is that of the journal and the outbox
    /// together. It must be at least `1MiB`.
    #[serde(default = "default_disk_limit")]
    disk_limit: At<ByteSize>,
    /// The kinds of event that the gateway takes, by name. There must be at least one. Required.
    #[serde(default)]
    #[schemars(extend("propertyNames" = { "pattern": NAME_PATTERN }))]
    streams: IndexMap<At<String>, StreamConfig>,
    /// The summaries of rows by time interval, by name. A window may not have the name of a stream.
    #[serde(default)]
    #[schemars(extend("propertyNames" = { "pattern": NAME_PATTERN }))]
    windows: IndexMap<At<String>, WindowConfig>,
}

fn default_disk_limit() -> At<ByteSize> {
    At::unwritten(ByteSize(2 << 30))
}

impl Config {
    /// Reads the files, each laid over those before it.
    pub fn load(paths: &[PathBuf]) -> Result<Self, ConfigError> {
        Self::parse(&read_files(paths)?)
    }

    /// Reads only the `data_dir`. So a command can find a running gateway while the rest of the config is being
    /// edited, or names variables that the command's shell lacks.
    pub fn load_data_dir(paths: &[PathBuf]) -> Result<PathBuf, ConfigError> {
        let texts = read_files(paths)?;
        Layers::parse(&texts)?.take_data_dir()
    }

    /// Like [`Self::load`], for one or more texts that are already in memory.
    pub fn parse(texts: &[ConfigText<'_>]) -> Result<Self, ConfigError> {
        let mut layers = Layers::parse(texts)?;
        let fingerprint = layers.fingerprint(&["streams", "windows"]);
        let data_dir = layers.take_data_dir()?;
        let lake_table = layers.take("lake").unwrap_or_else(Layers::empty_table);
        let lake_table = layers.if_enabled(lake_table)?;
        let http_table = match layers.take("http") {
            Some(table) => layers.if_enabled(table)?,
            None => None,
        };
        let source_tables = layers.take_named_tables("sources")?;
        let sink_tables = layers.take_named_tables("sinks")?;
        let (keys, files) = layers.read_rest::<TopLevelKeys>(&["data_dir", "lake", "http", "sources", "sinks"])?;

        let streams = checked_streams(keys.streams, &files)?;
        let windows = checked_windows(keys.windows, &streams, &files)?;
        let has_lake = lake_table.is_some();
        if !has_lake && sink_tables.is_empty() {
            let why = "the lake is turned off and there is no sink, so events would go nowhere";
            return Err(files.general_error(why));
        }
        let core = CoreConfig {
            disk_limit: checked_disk_limit(keys.disk_limit, &files)?,
            gateway: keys.gateway.filter(|name| !name.is_empty()).unwrap_or_else(host_name),
            window_names: windows.keys().cloned().collect(),
            streams,
            data_dir,
            files,
        };

        let sources = read_sources(&core, source_tables)?;
        let lake_table = lake_table.unwrap_or_else(Layers::empty_table);
        let lake = LakeConfig::read(has_lake, &Section::new(&core, "lake", lake_table), &core.data_dir)?;
        let http = match http_table {
            Some(table) => Some(HttpConfig::read(&Section::new(&core, "http", table))?),
            None => None,
        };
        let sinks = read_sinks(&core, sink_tables)?;
        Ok(Self { core: Arc::new(core), lake, http, sources, windows, sinks, fingerprint })
    }
}

fn read_sources(core: &CoreConfig, tables: Vec<NamedTable<'_>>) -> Result<Sources, ConfigError> {
    let mut sources = Sources::new();
    for NamedTable { name, table } in tables {
        let source = Configured::read(Section::new(core, &name, table.clone()), sources::KINDS)?;
        for earlier in sources.values() {
            source.check_beside(&**earlier).map_err(|why| core.files.table_error(&table, why))?;
        }
        sources.insert(name, source);
    }
    Ok(sources)
}

fn read_sinks(core: &CoreConfig, tables: Vec<NamedTable<'_>>) -> Result<Sinks, ConfigError> {
    let mut sinks = Sinks::new();
    for NamedTable { name, table } in tables {
        let sink = Configured::read(Section::new(core, &name, table), sinks::KINDS)?;
        sinks.insert(name, sink);
    }
    Ok(sinks)
}

fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}

fn checked_streams(written: IndexMap<At<String>, StreamConfig>, files: &Files) -> Result<Streams, ConfigError> {
    if written.is_empty() {
        let why = "the config has no stream; add a table such as [streams.readings.columns]";
        return Err(files.general_error(why));
    }
    let mut streams = Streams::new();
    for (name, stream) in written {
        stream.check(files)?;
        streams.insert(checked_name(files, &name)?, stream);
    }
    Ok(streams)
}

fn checked_windows(
    written: IndexMap<At<String>, WindowConfig>,
    streams: &Streams,
    files: &Files,
) -> Result<Windows, ConfigError> {
    let mut windows = Windows::new();
    for (name, window) in written {
        window.check(files, streams)?;
        if streams.contains_key(name.get_ref()) {
            let why = format!("a stream is named {:?} too; give the window another name", name.get_ref());
            return Err(files.error(&name, why));
        }
        windows.insert(checked_name(files, &name)?, window);
    }
    Ok(windows)
}

fn checked_disk_limit(limit: At<ByteSize>, files: &Files) -> Result<ByteSize, ConfigError> {
    if *limit.get_ref() < MIN_DISK_LIMIT {
        return Err(files.error(&limit, format!("disk_limit must be at least {MIN_DISK_LIMIT}")));
    }
    Ok(limit.into_inner())
}

#[cfg(test)]
mod tests;
