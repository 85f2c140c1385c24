//! The config: files laid over each other, variables expanded, and every error with file and line.
//!
//! A source's, a sink's and the lake's own keys are defined beside their code.

mod document;
mod stream;
mod values;
mod variables;
mod window;

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

pub use document::Files;
use document::Value;
pub use stream::{ColumnConfig, Limits, StepConfig, StreamConfig, TimeUnit};
/// A value that knows where in the config it was written.
pub use toml::Spanned as At;
pub use values::{ByteSize, OptionValue, Period, Secret};
pub use window::{Function, Timing, WindowConfig};

use crate::lake::LakeConfig;
use crate::model::table::{TableName, is_plain_name};
use crate::model::text::suggestion;
use crate::sinks::SinkConfig;
use crate::sources::SourceConfig;
use crate::sources::http::HttpConfig;

/// A JSON Schema of the config. A test holds its keys equal to those that are read.
pub const SCHEMA: &str = include_str!("schema.json");
const SMALLEST_DISK_LIMIT: ByteSize = ByteSize(1 << 20);

/// The user must change the config or the command line. The process exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

pub type Streams = IndexMap<String, StreamConfig>;
pub type Windows = IndexMap<String, WindowConfig>;

pub struct Config {
    pub files: Files,
    pub gateway: String,
    pub data_dir: PathBuf,
    pub disk_limit: ByteSize,
    pub lake: LakeConfig,
    pub http: Option<HttpConfig>,
    pub sources: IndexMap<String, SourceConfig>,
    pub streams: Streams,
    pub windows: Windows,
    pub sinks: IndexMap<String, SinkConfig>,
    /// Equal in two configs that differ in their streams and windows at most.
    pub fingerprint: [u8; 16],
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Root {
    gateway: Option<String>,
    disk_limit: Option<At<ByteSize>>,
    #[serde(default)]
    streams: IndexMap<At<String>, StreamConfig>,
    #[serde(default)]
    windows: IndexMap<At<String>, WindowConfig>,
}

/// One table of the config, for the module that owns its keys to read.
pub struct Section<'a> {
    pub files: &'a Files,
    pub streams: &'a Streams,
    pub windows: &'a Windows,
    pub gateway: &'a str,
    pub name: &'a str,
    value: Value<'a>,
}

impl Section<'_> {
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.files.deserialize(self.value.clone(), &["enabled"])
    }

    /// Takes `kind` out of the table.
    pub fn kind<T: DeserializeOwned>(&mut self) -> Result<T, ConfigError> {
        let kind = document::take(&mut self.value, "kind").ok_or_else(|| self.error("the key \"kind\" is missing"))?;
        self.files.deserialize(kind, &[])
    }

    pub fn error(&self, message: impl std::fmt::Display) -> ConfigError {
        self.files.error(&self.value, message)
    }

    /// For a `kind` that this build was made without.
    pub fn needs_feature(&self, feature: &str) -> ConfigError {
        self.error(format!("this edgehost was built without {feature}; install a build with the feature {feature:?}"))
    }

    pub fn stream(&self, name: &At<String>) -> Result<&StreamConfig, ConfigError> {
        find_stream(self.streams, name.get_ref()).map_err(|why| self.files.error(name, why))
    }
}

pub fn find_stream<'a>(streams: &'a Streams, name: &str) -> Result<&'a StreamConfig, String> {
    streams.get(name).ok_or_else(|| format!("unknown stream {name:?}; {}", suggestion(name, streams.keys())))
}

pub fn find_table(streams: &Streams, windows: &Windows, name: &str) -> Result<TableName, String> {
    let tables = || {
        let of_windows = windows.keys().flat_map(|window| TableName::of_window(window));
        streams
            .keys()
            .flat_map(|stream| TableName::of_stream(stream))
            .chain(of_windows)
            .collect::<indexmap::IndexSet<_>>()
    };
    let table = tables().into_iter().find(|table| table.to_string() == name);
    table.ok_or_else(|| {
        format!("unknown table {name:?}; {}", suggestion(name, tables().iter().map(TableName::to_string)))
    })
}

/// Takes `enabled` out of a table and, if it is on, expands its variables. So what is turned off
/// needs none of its variables set.
fn if_enabled<'a>(files: &Files, mut value: Value<'a>) -> Result<Option<Value<'a>>, ConfigError> {
    if let Some(enabled) = document::take(&mut value, "enabled")
        && !files.deserialize::<bool>(enabled, &[])?
    {
        return Ok(None);
    }
    files.expand(&mut value)?;
    Ok(Some(value))
}

fn checked_name(files: &Files, name: &At<impl AsRef<str>>) -> Result<String, ConfigError> {
    match name.get_ref().as_ref() {
        text if is_plain_name(text) => Ok(text.to_owned()),
        text => Err(files.error(
            name,
            format!("the name {text:?} must be up to 100 letters, digits, _ and -, starting with a letter or digit"),
        )),
    }
}

/// The enabled tables under `[sources]` or `[sinks]`.
fn named_tables<'a>(files: &Files, group: Option<Value<'a>>) -> Result<Vec<(String, Value<'a>)>, ConfigError> {
    let Some(group) = group else { return Ok(Vec::new()) };
    let not_named = files.error(&group, "give each source and sink a table with a name, such as [sources.sensors]");
    let DeValue::Table(table) = group.into_inner() else { return Err(not_named) };
    if table.values().any(|value| !value.get_ref().is_table()) {
        return Err(not_named);
    }
    let mut tables = Vec::new();
    for (name, value) in table {
        if let Some(value) = if_enabled(files, value)? {
            tables.push((checked_name(files, &name)?, value));
        }
    }
    Ok(tables)
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<(&Path, String)>, ConfigError> {
    if paths.is_empty() {
        return Err(ConfigError("give a config with --config FILE; `edgehost init` writes one".into()));
    }
    paths.iter().map(|path| Ok((path.as_path(), document::read_text(path)?))).collect()
}

fn layered<'a>(texts: &'a [(&Path, String)]) -> Result<(Files, Value<'a>), ConfigError> {
    let (mut files, mut table) = (Files::default(), DeTable::new());
    for (path, text) in texts {
        document::merge(&mut table, files.add(path, text)?);
    }
    Ok((files, At::new(0..0, DeValue::Table(table))))
}

fn take_data_dir(files: &Files, root: &mut Value<'_>) -> Result<PathBuf, ConfigError> {
    let mut written = document::take(root, "data_dir").unwrap_or(At::new(0..0, DeValue::String("data".into())));
    files.expand(&mut written)?;
    Ok(files.path(&files.deserialize(written, &[])?))
}

impl Config {
    /// Reads the files, each laid over those before it.
    pub fn load(paths: &[PathBuf]) -> Result<Self, ConfigError> {
        Self::parse(&read_all(paths)?)
    }

    /// Only the `data_dir`. It finds a running gateway while the rest of the config is being edited,
    /// or names variables that this shell lacks.
    pub fn load_data_dir(paths: &[PathBuf]) -> Result<PathBuf, ConfigError> {
        let texts = read_all(paths)?;
        let (files, mut root) = layered(&texts)?;
        take_data_dir(&files, &mut root)
    }

    /// Like [`Self::load`], for at least one text that is already in memory.
    pub fn parse(texts: &[(&Path, String)]) -> Result<Self, ConfigError> {
        let (files, mut root) = layered(texts)?;
        let empty = || At::new(0..0, DeValue::Table(DeTable::new()));
        let fingerprint = {
            let mut rest = root.clone();
            document::take(&mut rest, "streams");
            document::take(&mut rest, "windows");
            let text = files.deserialize::<serde_json::Value>(rest, &[]).map(|mut it| {
                it.sort_all_objects();
                it.to_string()
            });
            crate::support::digest::of_parts(&[text.unwrap_or_default().as_bytes()])
        };
        let data_dir = take_data_dir(&files, &mut root)?;
        let lake = if_enabled(&files, document::take(&mut root, "lake").unwrap_or_else(empty))?;
        let http = document::take(&mut root, "http").map(|http| if_enabled(&files, http)).transpose()?.flatten();
        let sources = named_tables(&files, document::take(&mut root, "sources"))?;
        let sinks = named_tables(&files, document::take(&mut root, "sinks"))?;
        files.expand(&mut root)?;
        let root: Root = files.deserialize(root, &["data_dir", "lake", "http", "sources", "sinks"])?;

        let mut streams = Streams::new();
        for (name, stream) in root.streams {
            stream.check(&files)?;
            streams.insert(checked_name(&files, &name)?, stream);
        }
        if streams.is_empty() {
            return Err(
                files.error(&empty(), "the config has no stream; add a table such as [streams.readings.columns]")
            );
        }
        let mut windows = Windows::new();
        for (name, window) in root.windows {
            window.check(&files, &streams)?;
            if streams.contains_key(name.get_ref()) {
                return Err(files.error(
                    &name,
                    format!("a stream is named {:?} too; give the window another name", name.get_ref()),
                ));
            }
            windows.insert(checked_name(&files, &name)?, window);
        }
        if lake.is_none() && sinks.is_empty() {
            return Err(
                files.error(&empty(), "the lake is turned off and there is no sink, so events would go nowhere")
            );
        }
        if let Some(limit) = root.disk_limit.as_ref().filter(|limit| *limit.get_ref() < SMALLEST_DISK_LIMIT) {
            return Err(files.error(limit, format!("disk_limit must be at least {SMALLEST_DISK_LIMIT}")));
        }
        let gateway = root.gateway.filter(|name| !name.is_empty());
        let gateway = gateway.unwrap_or_else(|| gethostname::gethostname().to_string_lossy().into_owned());

        let section = |name, value| Section {
            files: &files,
            streams: &streams,
            windows: &windows,
            gateway: &gateway,
            name,
            value,
        };
        let mut read_sources = IndexMap::new();
        for (name, value) in &sources {
            let source = SourceConfig::read(section(name, value.clone()))?;
            let mut others = read_sources.values().filter_map(SourceConfig::as_kafka);
            if let Some(topic) = source.as_kafka().and_then(|it| others.find_map(|other| it.splits_topic_with(other))) {
                let why = format!("another source reads topic {topic:?} in the same group; give each its own group");
                return Err(files.error(value, why));
            }
            read_sources.insert(name.clone(), source);
        }
        let sinks =
            sinks.iter().map(|(name, value)| Ok((name.clone(), SinkConfig::read(section(name, value.clone()))?)));
        Ok(Self {
            lake: LakeConfig::read(lake.is_some(), &section("lake", lake.unwrap_or_else(empty)), &data_dir)?,
            http: http.map(|value| HttpConfig::read(&section("http", value))).transpose()?,
            sources: read_sources,
            sinks: sinks.collect::<Result<_, ConfigError>>()?,
            disk_limit: root.disk_limit.map_or(ByteSize(2 << 30), At::into_inner),
            files,
            gateway,
            data_dir,
            streams,
            windows,
            fingerprint,
        })
    }
}
