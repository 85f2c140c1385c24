//! One table of the config, as it is handed to the module that owns its keys.

use std::fmt::Display;

use serde::de::DeserializeOwned;

use super::document::{self, Value};
use super::{At, ConfigError, CoreConfig, Files, StreamConfig, find_stream};

pub struct Section<'a> {
    pub core: &'a CoreConfig,
    pub files: &'a Files,
    /// The table's name, such as `sensors` for `[sources.sensors]`.
    pub name: &'a str,
    value: Value<'a>,
}

impl<'a> Section<'a> {
    pub fn new(core: &'a CoreConfig, name: &'a str, value: Value<'a>) -> Self {
        Self { core, files: &core.files, name, value }
    }

    /// Reads the table's keys into a struct, which should have `deny_unknown_fields`.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.files.deserialize(self.value.clone(), &["enabled"])
    }

    /// Takes the key `kind` out of the table.
    pub(super) fn take_kind(&mut self) -> Result<At<String>, ConfigError> {
        let kind = document::take(&mut self.value, "kind").ok_or_else(|| self.error("the key \"kind\" is missing"))?;
        self.files.deserialize(kind, &[])
    }

    /// An error that points at the table as a whole.
    pub fn error(&self, message: impl Display) -> ConfigError {
        self.files.table_error(&self.value, message)
    }

    /// The stream that a value of this table names.
    pub fn stream(&self, name: &At<String>) -> Result<&StreamConfig, ConfigError> {
        find_stream(&self.core.streams, name.get_ref()).map_err(|why| self.files.error(name, why))
    }
}
