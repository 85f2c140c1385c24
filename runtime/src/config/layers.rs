//! Config files laid over each other. The reader takes the top-level tables out one at a time.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::{self, Value};
use super::files::read_text;
use super::{At, ConfigError, Files};
use crate::model::table::is_plain_name;
use crate::support::digest;

/// The `data_dir` of a config that names none. It lies beside the first file.
pub const DEFAULT_DATA_DIR: &str = "data";

/// A config file's path and its text.
pub type ConfigText<'a> = (&'a Path, String);

pub fn read_files(paths: &[PathBuf]) -> Result<Vec<ConfigText<'_>>, ConfigError> {
    if paths.is_empty() {
        return Err(ConfigError::new("give a config with --config FILE; `edgehost init` writes one"));
    }
    paths.iter().map(|path| Ok((path.as_path(), read_text(path)?))).collect()
}

/// The name of a stream, window, source or sink, if it is safe in a path and a URL.
pub fn checked_name(files: &Files, name: &At<impl AsRef<str>>) -> Result<String, ConfigError> {
    let text = name.get_ref().as_ref();
    if !is_plain_name(text) {
        let why =
            format!("the name {text:?} must be up to 100 letters, digits, _ and -, starting with a letter or digit");
        return Err(files.error(name, why));
    }
    Ok(text.to_owned())
}

/// A table under `[sources]` or `[sinks]`.
pub struct NamedTable<'a> {
    pub name: String,
    pub table: Value<'a>,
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
        Ok(Self { files, root: Spanned::new(0..0, DeValue::Table(table)) })
    }

    /// A table with no keys. An error about it points at the start of the first file.
    pub fn empty_table() -> Value<'a> {
        Spanned::new(0..0, DeValue::Table(DeTable::new()))
    }

    /// A digest of all but the `ignored` top-level keys, as they are written.
    pub fn fingerprint(&self, ignored: &[&str]) -> [u8; 16] {
        let mut rest = self.root.clone();
        for key in ignored {
            document::take(&mut rest, key);
        }
        let text = match self.files.deserialize::<serde_json::Value>(rest, &[]) {
            Ok(mut json) => {
                json.sort_all_objects();
                json.to_string()
            }
            Err(_) => String::new(),
        };
        digest::of_parts(&[text.as_bytes()])
    }

    pub fn take_data_dir(&mut self) -> Result<PathBuf, ConfigError> {
        let written = match self.take("data_dir") {
            Some(mut value) => {
                self.files.expand(&mut value)?;
                self.files.deserialize(value, &[])?
            }
            None => At::unwritten(DEFAULT_DATA_DIR.to_owned()),
        };
        Ok(self.files.path(&written))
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

    /// The enabled tables under `[sources]` or `[sinks]`.
    pub fn take_named_tables(&mut self, key: &str) -> Result<Vec<NamedTable<'a>>, ConfigError> {
        let Some(group) = self.take(key) else { return Ok(Vec::new()) };
        let not_named =
            self.files.table_error(&group, "give each source and sink a table with a name, such as [sources.sensors]");
        let DeValue::Table(group) = group.into_inner() else { return Err(not_named) };
        if group.values().any(|value| !value.get_ref().is_table()) {
            return Err(not_named);
        }
        let mut tables = Vec::new();
        for (name, table) in group {
            if let Some(table) = self.if_enabled(table)? {
                let name = checked_name(&self.files, &At::new(name.span(), name.get_ref()))?;
                tables.push(NamedTable { name, table });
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
