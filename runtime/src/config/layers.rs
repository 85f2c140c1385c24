//! Config files laid over each other. The reader takes the top-level tables out one at a time.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::document::{self, Value};
use super::{At, ConfigError, Files};
use crate::model::table::is_plain_name;
use crate::support::digest;

/// A config file's path and its text.
pub type ConfigText<'a> = (&'a Path, String);

pub fn read_files(paths: &[PathBuf]) -> Result<Vec<ConfigText<'_>>, ConfigError> {
    if paths.is_empty() {
        return Err(ConfigError("give a config with --config FILE; `edgehost init` writes one".into()));
    }
    paths.iter().map(|path| Ok((path.as_path(), document::read_text(path)?))).collect()
}

/// The name of a stream, window, source or sink, if it is safe in a path and a URL.
pub fn checked_name(files: &Files, name: &At<impl AsRef<str>>) -> Result<String, ConfigError> {
    match name.get_ref().as_ref() {
        text if is_plain_name(text) => Ok(text.to_owned()),
        text => Err(files.error(
            name,
            format!("the name {text:?} must be up to 100 letters, digits, _ and -, starting with a letter or digit"),
        )),
    }
}

pub struct Layers<'a> {
    pub files: Files,
    root: Value<'a>,
}

impl<'a> Layers<'a> {
    /// Lays each text over those before it.
    pub fn parse(texts: &'a [ConfigText<'_>]) -> Result<Self, ConfigError> {
        let mut files = Files::default();
        let mut table = DeTable::new();
        for (path, text) in texts {
            document::merge(&mut table, files.add(path, text)?);
        }
        Ok(Self { files, root: At::new(0..0, DeValue::Table(table)) })
    }

    /// A table with no keys. An error about it points at the start of the first file.
    pub fn empty_table() -> Value<'a> {
        At::new(0..0, DeValue::Table(DeTable::new()))
    }

    /// A digest of all but the `ignored` top-level keys, as they are written.
    pub fn fingerprint(&self, ignored: &[&str]) -> [u8; 16] {
        let mut rest = self.root.clone();
        for key in ignored {
            document::take(&mut rest, key);
        }
        let text = self.files.deserialize::<serde_json::Value>(rest, &[]).map(|mut json| {
            json.sort_all_objects();
            json.to_string()
        });
        digest::of_parts(&[text.unwrap_or_default().as_bytes()])
    }

    pub fn take_data_dir(&mut self) -> Result<PathBuf, ConfigError> {
        let mut written = self.take("data_dir").unwrap_or(At::new(0..0, DeValue::String("data".into())));
        self.files.expand(&mut written)?;
        Ok(self.files.path(&self.files.deserialize(written, &[])?))
    }

    pub fn take(&mut self, key: &str) -> Option<Value<'a>> {
        document::take(&mut self.root, key)
    }

    /// `None` for a table with `enabled = false`. Any other table is returned with its variables expanded.
    ///
    /// So a table that is turned off needs none of its variables set.
    pub fn if_enabled(&self, mut table: Value<'a>) -> Result<Option<Value<'a>>, ConfigError> {
        if let Some(enabled) = document::take(&mut table, "enabled")
            && !self.files.deserialize::<bool>(enabled, &[])?
        {
            return Ok(None);
        }
        self.files.expand(&mut table)?;
        Ok(Some(table))
    }

    /// The enabled tables under `[sources]` or `[sinks]`, with their names.
    pub fn take_named_tables(&mut self, key: &str) -> Result<Vec<(String, Value<'a>)>, ConfigError> {
        let Some(group) = self.take(key) else { return Ok(Vec::new()) };
        let not_named =
            self.files.error(&group, "give each source and sink a table with a name, such as [sources.sensors]");
        let DeValue::Table(group) = group.into_inner() else { return Err(not_named) };
        if group.values().any(|value| !value.get_ref().is_table()) {
            return Err(not_named);
        }
        let mut tables = Vec::new();
        for (name, table) in group {
            if let Some(table) = self.if_enabled(table)? {
                tables.push((checked_name(&self.files, &name)?, table));
            }
        }
        Ok(tables)
    }

    /// Reads the keys that are left. `taken` names the others, so that a misspelt one gets a suggestion.
    pub fn read_rest<T: DeserializeOwned>(mut self, taken: &[&str]) -> Result<(T, Files), ConfigError> {
        self.files.expand(&mut self.root)?;
        let rest = self.files.deserialize(self.root, taken)?;
        Ok((rest, self.files))
    }
}
