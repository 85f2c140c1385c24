//! The JSON Schema of the whole config, by which editors complete and check its keys.
//!
//! Each table's part is derived from its struct of keys, as [`crate::config::schema`] describes. This file adds the
//! choices that no struct shows: the `kind` of a source or sink, and the `plugin` of a step.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::config::TopLevelKeys;
use crate::config::schema::{self, NAME_PATTERN, reference};
use crate::config::{DEFAULT_DATA_DIR, Registration, StepConfig};
use crate::lake::LakeConfig;
use crate::plugin::standard;
use crate::sources::http::HttpConfig;
use crate::{sinks, sources};

/// The names under which the schema defines a source and a sink of any kind.
const SOURCE: &str = "Source";
const SINK: &str = "Sink";

/// The top-level keys that `Config::parse` takes out and reads one by one. The struct exists only for its schema.
#[derive(Default, JsonSchema)]
#[schemars(default)]
struct SectionKeys {
    /// The gateway's own folder, which holds the journal and the outbox. Only one process can use it at a time.
    #[schemars(extend("default" = DEFAULT_DATA_DIR))]
    data_dir: String,
    /// Where the gateway stores its Delta tables. Default: a lake on the local disk.
    #[schemars(schema_with = "LakeConfig::schema")]
    lake: (),
    /// The HTTP listener, which takes events and serves the console. Default: no listener.
    #[schemars(schema_with = "HttpConfig::schema")]
    http: (),
    /// Where events come from, by name.
    #[schemars(schema_with = "sources_schema")]
    sources: (),
    /// Where rows are sent besides the lake, by name.
    #[schemars(schema_with = "sinks_schema")]
    sinks: (),
}

fn sources_schema(_: &mut SchemaGenerator) -> Schema {
    named_tables_schema(SOURCE)
}

fn sinks_schema(_: &mut SchemaGenerator) -> Schema {
    named_tables_schema(SINK)
}

fn named_tables_schema(definition: &str) -> Schema {
    json_schema!({
        "type": "object",
        "propertyNames": { "pattern": NAME_PATTERN },
        "additionalProperties": reference(definition),
    })
}

/// The schema as JSON text, with a newline at the end.
pub fn config_schema() -> String {
    let settings = SchemaSettings::draft07();
    let mut generator = settings.clone().into_generator();
    let mut root = TopLevelKeys::json_schema(&mut generator);
    let mut sections = SectionKeys::json_schema(&mut generator);
    schema::keys_of(&mut root).append(schema::keys_of(&mut sections));
    define_kinds(&mut generator, SOURCE, sources::KINDS);
    define_kinds(&mut generator, SINK, sinks::KINDS);
    define_step(&mut generator);

    root.insert("$schema".into(), json!(settings.meta_schema));
    root.insert("definitions".into(), generator.take_definitions(false).into());
    schema::finish(&mut root);
    schema::demand_no_keys(&mut root);

    // A list of steps replaces the one in an earlier file. So a step is whole, and its settings can demand keys.
    for plugin in standard::ALL {
        let mut settings: Schema = serde_json::from_str(plugin.settings_schema).expect("schemars wrote it");
        schema::finish(&mut settings);
        root.ensure_object()["definitions"][plugin.name] = settings.to_value();
    }
    serde_json::to_string_pretty(&root).expect("a schema is JSON") + "\n"
}

/// Defines the table of each kind, and then `name` as the choice between those tables.
///
/// The choice is stated twice. Editors complete keys from `anyOf`, which also takes a layer that has no `kind`.
/// The conditions in `allOf` make a validator name the key that is at fault.
fn define_kinds<T: ?Sized>(generator: &mut SchemaGenerator, name: &str, registrations: &[Registration<T>]) {
    let mut choices = Vec::new();
    let mut conditions = Vec::new();
    for registration in registrations {
        let Some(table) = registration.schema(generator) else { continue };
        let table_name = format!("{name}-{}", registration.kind);
        choices.push(reference(&table_name));
        conditions.push(json!({ "if": has_value("kind", registration.kind), "then": reference(&table_name) }));
        generator.definitions_mut().insert(table_name, table.to_value());
    }
    generator.definitions_mut().insert(name.into(), json!({ "anyOf": choices, "allOf": conditions }));
}

/// Defines a step as a `.wasm` file with any settings, or a standard plugin with its own. As in [`define_kinds`], the
/// choice is stated twice.
fn define_step(generator: &mut SchemaGenerator) {
    let mut choices = Vec::new();
    let mut conditions = vec![generator.subschema_for::<StepConfig>()];
    for plugin in standard::ALL {
        let settings = reference(plugin.name);
        choices.push(json!({ "properties": { "plugin": { "const": plugin.name }, "with": settings } }));
        conditions.push(json_schema!({
            "if": has_value("plugin", plugin.name),
            "then": { "properties": { "with": settings } },
        }));
    }
    choices.push(json!({ "properties": { "plugin": schema::wasm_path() } }));
    let step = json!({ "required": ["plugin"], "anyOf": choices, "allOf": conditions });
    generator.definitions_mut().insert(schema::STEP.into(), step);
}

/// Matches a table in which `key` is `value`.
fn has_value(key: &str, value: &str) -> Value {
    json!({ "required": [key], "properties": { key: { "const": value } } })
}
