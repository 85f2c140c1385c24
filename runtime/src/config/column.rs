//! An entry of a stream's `columns`: a type alone, or a table with a type and the way to read the value.

use chrono::format::StrftimeItems;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::model::table::ColumnType;
use crate::support::text::suggestion;

// With `remote = "Self"`, the derive makes a plain function for the table form, which the impl below calls.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(title = "Column", !remote)]
pub struct ColumnConfig {
    /// The column's type: `string`, `long`, `double`, `boolean` or `timestamp`.
    #[serde(rename = "type", deserialize_with = "deserialize_type")]
    #[schemars(schema_with = "type_schema")]
    pub kind: ColumnType,
    /// Whether an event is rejected if this column is null.
    #[serde(default)]
    pub required: bool,
    /// The field of the event to read, with dots between nested names. Default: the column's name.
    pub from: Option<String>,
    /// Whether white space around text is removed.
    #[serde(default)]
    pub trim: bool,
    /// For a timestamp that arrives as text, its strftime pattern, such as `%d/%m/%Y %H:%M`.
    pub format: Option<String>,
    /// For a timestamp that arrives as a number, its unit: `s`, `ms`, `us` or `ns`. Default: guessed from the size of
    /// the number.
    pub unit: Option<TimeUnit>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
// The derive leaves out an alias.
#[schemars(extend("enum" = ["s", "ms", "us", "µs", "ns"]))]
pub enum TimeUnit {
    S,
    Ms,
    #[serde(alias = "µs")]
    Us,
    Ns,
}

fn type_named<E: Error>(name: &str) -> Result<ColumnType, E> {
    let found = ColumnType::DECLARABLE.into_iter().find(|column_type| column_type.name() == name);
    found.ok_or_else(|| {
        let hint = suggestion(name, ColumnType::DECLARABLE.map(ColumnType::name));
        E::custom(format!("unknown type {name:?}; {hint}"))
    })
}

fn deserialize_type<'de, D: Deserializer<'de>>(from: D) -> Result<ColumnType, D::Error> {
    type_named(&String::deserialize(from)?)
}

fn type_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "enum": ColumnType::DECLARABLE.map(ColumnType::name) })
}

impl ColumnConfig {
    /// The column that a type alone stands for.
    pub fn of(kind: ColumnType) -> Self {
        Self { kind, required: false, from: None, trim: false, format: None, unit: None }
    }

    /// The schema of both forms. The derived one has only the table.
    pub(super) fn type_or_table_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [type_schema(generator), generator.subschema_for::<Self>()] })
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let has_timestamp_keys = self.format.is_some() || self.unit.is_some();
        if has_timestamp_keys && self.kind != ColumnType::Timestamp {
            return Err("format and unit are for timestamps; the `units` plugin converts numbers".into());
        }
        if let Some(format) = &self.format
            && (!format.contains('%') || StrftimeItems::new(format).parse().is_err())
        {
            return Err(format!("{format:?} is no time format; write one like \"%d/%m/%Y %H:%M\""));
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for ColumnConfig {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(TypeOrTable)
    }
}

struct TypeOrTable;

impl<'de> Visitor<'de> for TypeOrTable {
    type Value = ColumnConfig;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a type such as \"double\", or a table with `type`")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<ColumnConfig, E> {
        type_named(name).map(ColumnConfig::of)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<ColumnConfig, A::Error> {
        ColumnConfig::deserialize(MapAccessDeserializer::new(map))
    }
}
