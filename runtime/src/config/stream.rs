//! `[streams.NAME]`

use std::time::Duration;

use chrono_tz::Tz;
use indexmap::IndexMap;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{At, ByteSize, ConfigError, Files, Period};
use crate::model::table::{Column, ColumnType};
use crate::support::text::suggestion;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StreamConfig {
    pub time: Option<At<String>>,
    #[serde(default, deserialize_with = "time_zone")]
    pub timezone: Tz,
    #[serde(default)]
    pub partition_by: Vec<At<String>>,
    extra: Option<bool>,
    pub decoder: Option<At<StepConfig>>,
    #[serde(default)]
    pub columns: IndexMap<At<String>, ColumnConfig>,
    #[serde(default)]
    pub simulate: IndexMap<String, At<serde_json::Value>>,
    #[serde(default)]
    pub steps: Vec<At<StepConfig>>,
}

fn time_zone<'de, D: Deserializer<'de>>(from: D) -> Result<Tz, D::Error> {
    let name = String::deserialize(from)?;
    name.parse().map_err(|_| {
        let hint = suggestion(&name, chrono_tz::TZ_VARIANTS.map(Tz::name));
        let hint = if hint.ends_with('?') { &hint } else { "write one like \"Europe/Paris\"" };
        Error::custom(format!("unknown time zone {name:?}; {hint}"))
    })
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub struct ColumnConfig {
    #[serde(rename = "type", deserialize_with = "declared_kind")]
    pub kind: ColumnType,
    #[serde(default)]
    pub required: bool,
    /// The event's field, with dots between nested names. By default, the column's own name.
    pub from: Option<String>,
    #[serde(default)]
    pub trim: bool,
    /// A strftime pattern.
    pub format: Option<String>,
    pub unit: Option<TimeUnit>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TimeUnit {
    S,
    Ms,
    #[serde(alias = "µs")]
    Us,
    Ns,
}

fn kind_named<E: Error>(name: &str) -> Result<ColumnType, E> {
    let kind = ColumnType::DECLARABLE.into_iter().find(|kind| kind.name() == name);
    kind.ok_or_else(|| {
        E::custom(format!("unknown type {name:?}; {}", suggestion(name, ColumnType::DECLARABLE.map(ColumnType::name))))
    })
}

fn declared_kind<'de, D: Deserializer<'de>>(from: D) -> Result<ColumnType, D::Error> {
    kind_named(&String::deserialize(from)?)
}

impl ColumnConfig {
    pub fn of(kind: ColumnType) -> Self {
        Self { kind, required: false, from: None, trim: false, format: None, unit: None }
    }
}

impl<'de> Deserialize<'de> for ColumnConfig {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct TypeOrTable;

        impl<'de> Visitor<'de> for TypeOrTable {
            type Value = ColumnConfig;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a type such as \"double\", or a table with `type`")
            }

            fn visit_str<E: Error>(self, name: &str) -> Result<ColumnConfig, E> {
                kind_named(name).map(ColumnConfig::of)
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<ColumnConfig, A::Error> {
                ColumnConfig::deserialize(MapAccessDeserializer::new(map))
            }
        }

        from.deserialize_any(TypeOrTable)
    }
}

/// A step or a decoder.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StepConfig {
    /// A standard plugin's name, or a path that ends in `.wasm`.
    pub plugin: At<String>,
    pub name: Option<At<String>>,
    #[serde(default)]
    pub with: serde_json::Map<String, serde_json::Value>,
    #[serde(default)]
    pub files: IndexMap<String, At<String>>,
    #[serde(default)]
    pub limits: Limits,
    pub sha256: Option<At<String>>,
}

impl StepConfig {
    /// Each step's `name` or else its plugin's: the second `filter` is `filter-2`.
    pub fn names<'a>(steps: impl Iterator<Item = &'a At<Self>>, files: &Files) -> Result<Vec<String>, ConfigError> {
        let mut names: Vec<String> = Vec::new();
        for step in steps.map(At::get_ref) {
            names.push(match &step.name {
                Some(name) if names.contains(name.get_ref()) => {
                    return Err(files.error(name, format!("another step is named {:?}", name.get_ref())));
                }
                Some(name) => name.get_ref().clone(),
                None => {
                    let stem =
                        std::path::Path::new(step.plugin.get_ref()).file_stem().unwrap_or_default().to_string_lossy();
                    let mut candidates =
                        std::iter::once(stem.to_string()).chain((2..).map(|number| format!("{stem}-{number}")));
                    candidates.find(|name| !names.contains(name)).unwrap_or_default()
                }
            });
        }
        Ok(names)
    }

    pub fn is_file(&self) -> bool {
        self.plugin.get_ref().ends_with(".wasm")
    }

    /// The paths that the step reads, as the config writes them.
    pub fn paths(&self) -> impl Iterator<Item = &At<String>> {
        self.is_file().then_some(&self.plugin).into_iter().chain(self.files.values())
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    pub time: Period,
    pub memory: ByteSize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { time: Period(Duration::from_secs(1)), memory: ByteSize(64 << 20) }
    }
}

impl StreamConfig {
    pub fn keeps_extra(&self) -> bool {
        self.extra.unwrap_or(true)
    }

    pub fn declared(&self) -> Vec<Column> {
        self.columns.iter().map(|(name, column)| Column::new(name.get_ref(), column.kind)).collect()
    }

    /// The decoder, then the steps.
    pub fn plugins(&self) -> impl Iterator<Item = &At<StepConfig>> {
        self.decoder.iter().chain(&self.steps)
    }

    /// For each of [`Self::plugins`].
    pub fn plugin_names(&self, files: &Files) -> Result<Vec<String>, ConfigError> {
        StepConfig::names(self.plugins(), files)
    }

    /// Checks what needs no plugin. The pipeline checks the rest, since steps change the columns.
    pub fn check(&self, files: &Files) -> Result<(), ConfigError> {
        let declared = self.declared();
        for (at, (name, column)) in self.columns.iter().enumerate() {
            Column::check_name(name.get_ref(), &declared[..at]).map_err(|why| files.error(name, why))?;
            if column.kind != ColumnType::Timestamp && (column.format.is_some() || column.unit.is_some()) {
                return Err(
                    files.error(name, "format and unit are for timestamps; the `units` plugin converts numbers")
                );
            }
            if let Some(format) = &column.format
                && (!format.contains('%') || chrono::format::StrftimeItems::new(format).parse().is_err())
            {
                return Err(
                    files.error(name, format!("{format:?} is no time format; write one like \"%d/%m/%Y %H:%M\""))
                );
            }
        }
        Ok(())
    }
}
