//! The keys of `[streams.NAME]`.

use chrono_tz::Tz;
use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{At, ColumnConfig, ConfigError, Files, StepConfig, schema, yes};
use crate::model::table::Column;
use crate::support::text::nearest;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Stream")]
pub struct StreamConfig {
    /// The timestamp column that says when an event happened. Default: the time at which the gateway received the
    /// event.
    pub time: Option<At<String>>,
    /// The time zone of times that name none, such as `Europe/Paris`.
    #[serde(default, deserialize_with = "deserialize_time_zone")]
    #[schemars(with = "String", extend("default" = Tz::default().name()))]
    pub timezone: Tz,
    /// The `string`, `long` or `boolean` columns by which the stream's table of clean rows (silver) is partitioned,
    /// after the date.
    #[serde(default)]
    pub partition_by: Vec<At<String>>,
    /// Whether the fields of an event that no column reads are kept, in the column `_extra`.
    #[serde(default = "yes")]
    extra: bool,
    /// A plugin that turns each payload into JSON. It takes the same keys as a step.
    #[schemars(extend("properties" = { "plugin": schema::wasm_path() }))]
    pub decoder: Option<At<StepConfig>>,
    /// Maps the name of each column to its type, or to a table with the key `type`.
    #[serde(default)]
    #[schemars(schema_with = "columns_schema")]
    pub columns: IndexMap<At<String>, ColumnConfig>,
    /// The events that `--simulate` makes up. It maps each field to a value, a list of choices, or `{ min, max }`.
    #[serde(default)]
    #[schemars(schema_with = "simulate_schema")]
    pub simulate: IndexMap<String, At<serde_json::Value>>,
    /// The plugins that run on the stream's rows, in order.
    #[serde(default)]
    #[schemars(extend("items" = schema::reference(schema::STEP)))]
    pub steps: Vec<At<StepConfig>>,
}

/// The stream of a table that has no keys.
impl Default for StreamConfig {
    fn default() -> Self {
        toml::from_str("").expect("a stream has no required key")
    }
}

fn deserialize_time_zone<'de, D: Deserializer<'de>>(from: D) -> Result<Tz, D::Error> {
    let name = String::deserialize(from)?;
    name.parse().map_err(|_| {
        let hint = match nearest(&name, chrono_tz::TZ_VARIANTS.map(Tz::name)) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => "write one like \"Europe/Paris\"".into(),
        };
        Error::custom(format!("unknown time zone {name:?}; {hint}"))
    })
}

fn columns_schema(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "propertyNames": { "pattern": schema::COLUMN_PATTERN },
        "additionalProperties": ColumnConfig::type_or_table_schema(generator),
    })
}

#[derive(JsonSchema)]
#[schemars(title = "Simulated range", deny_unknown_fields)]
#[expect(dead_code, reason = "only its schema is used: the simulator reads the keys from JSON")]
struct SimulatedRange {
    /// The lowest value.
    min: f64,
    /// The highest value.
    max: f64,
}

fn simulate_schema(generator: &mut SchemaGenerator) -> Schema {
    let constant = json_schema!({ "type": ["string", "number", "boolean"] });
    let choices = json_schema!({ "type": "array", "minItems": 1 });
    let range = generator.subschema_for::<SimulatedRange>();
    json_schema!({ "type": "object", "additionalProperties": { "anyOf": [constant, choices, range] } })
}

impl StreamConfig {
    pub fn keeps_extra(&self) -> bool {
        self.extra
    }

    /// The columns that the config declares, before any step has changed them.
    pub fn declared(&self) -> Vec<Column> {
        self.columns.iter().map(|(name, column)| Column::new(name.get_ref(), column.kind)).collect()
    }

    /// The decoder, then the steps.
    pub fn plugins(&self) -> impl Iterator<Item = &At<StepConfig>> {
        self.decoder.iter().chain(&self.steps)
    }

    /// The name of each of [`Self::plugins`].
    pub fn plugin_names(&self, files: &Files) -> Result<Vec<String>, ConfigError> {
        StepConfig::names(self.plugins(), files)
    }

    /// Checks what needs no plugin. The pipeline checks the rest, since steps change the columns.
    pub fn check(&self, files: &Files) -> Result<(), ConfigError> {
        let declared = self.declared();
        for (index, (name, column)) in self.columns.iter().enumerate() {
            let earlier = &declared[..index];
            Column::check_name(name.get_ref(), earlier).map_err(|why| files.error(name, why))?;
            column.check().map_err(|why| files.error(name, why))?;
        }
        Ok(())
    }
}
