//! Turns what `schemars` derives from a struct of keys into the JSON Schema that an editor needs.
//!
//! A key is a field of a struct that derives `JsonSchema` and has a `title`. The field's doc comment describes the key
//! to users, and its `#[serde(default)]` gives the default. A default that is no plain value goes in the comment's
//! last sentence, as in `Default: the host name.` `gateway::config_schema` puts the tables together.

use schemars::transform::{RemoveRefSiblings, Transform, transform_subschemas};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

/// The name under which the gateway defines a step, with the settings of every standard plugin.
pub const STEP: &str = "Step";

/// Matches the name of a stream, window, source or sink.
pub const NAME_PATTERN: &str = "^[A-Za-z0-9][A-Za-z0-9_-]{0,99}$";
/// Matches the name of a column.
pub const COLUMN_PATTERN: &str = r"^[^_\s,;{}()=][^\s,;{}()=]*$";
/// Matches the name of a table, such as `silver/traffic`.
pub const TABLE_PATTERN: &str = "^(alerts|(bronze|silver|rejects|gold)/[A-Za-z0-9][A-Za-z0-9_-]*)$";
/// Matches text that holds a variable, whose value an editor cannot know.
const VARIABLE_PATTERN: &str = r"\$\{";

/// Refers to one of the schema's definitions.
pub fn reference(name: &str) -> Schema {
    Schema::new_ref(format!("#/definitions/{name}"))
}

/// Matches a plugin that is a file, and so is not a standard one.
pub fn wasm_path() -> Schema {
    json_schema!({ "type": "string", "pattern": r"\.wasm$" })
}

/// A pattern for any one of `words` in upper or lower case. JSON Schema's patterns have no flag for that.
pub fn any_word_in_any_case<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    let both_cases = |letter: char| format!("[{}{}]", letter.to_lowercase(), letter.to_uppercase());
    let patterns: Vec<String> = words.into_iter().map(|word| word.chars().map(both_cases).collect()).collect();
    format!("({})", patterns.join("|"))
}

/// The keys of a table's schema, in the order of its struct's fields.
pub fn keys_of(table: &mut Schema) -> &mut Map<String, Value> {
    let keys = table.ensure_object().entry("properties").or_insert_with(|| json!({}));
    keys.as_object_mut().expect("properties is an object")
}

/// The keys of `K`, after the key `enabled`, which [`Layers::if_enabled`](super::Layers::if_enabled) takes out.
pub fn with_enabled_key<K: JsonSchema>(generator: &mut SchemaGenerator, description: &str) -> Schema {
    let mut table = K::json_schema(generator);
    let enabled = json!({ "description": description, "type": "boolean", "default": true });
    keys_of(&mut table).shift_insert(0, "enabled".into(), enabled);
    table
}

/// Fits a derived schema to TOML with variables, and to draft 7. Call it once for each schema.
pub fn finish(schema: &mut Schema) {
    for change in [remove_null, allow_variable, remove_noise, describe_keys] {
        change_every_node(schema, change);
    }
    RemoveRefSiblings::default().transform(schema);
}

/// Lets every table lack any key, because a file that is laid under or over this one may give it.
pub fn demand_no_keys(schema: &mut Schema) {
    change_every_node(schema, |node| {
        if is_table_of_keys(node) {
            node.remove("required");
        }
    });
}

/// Changes the innermost nodes first, so that `change` never sees a node that it added itself.
fn change_every_node(schema: &mut Schema, change: fn(&mut Schema)) {
    transform_subschemas(&mut |inner: &mut Schema| change_every_node(inner, change), schema);
    change(schema);
}

fn is_table_of_keys(node: &Schema) -> bool {
    node.get("additionalProperties") == Some(&Value::Bool(false))
}

/// `schemars` lets an `Option` be null, but TOML has no null.
fn remove_null(node: &mut Schema) {
    if let Some(Value::Array(values)) = node.get_mut("enum") {
        values.retain(|value| !value.is_null());
    }
    if let Some(Value::Array(types)) = node.get_mut("type") {
        types.retain(|name| name != "null");
        if let [only] = types.as_slice() {
            let only = only.clone();
            node.insert("type".into(), only);
        }
    }
    if let Some(Value::Array(choices)) = node.get_mut("anyOf") {
        choices.retain(|choice| choice["type"] != "null");
        if choices.len() == 1 {
            let only = node.remove("anyOf").unwrap_or_default();
            node.insert("allOf".into(), only);
        }
    }
}

/// Lets `${VAR}` stand wherever only certain text is allowed.
fn allow_variable(node: &mut Schema) {
    // An enum is derived as `oneOf` if its variants have doc comments.
    for keyword in ["enum", "oneOf"] {
        if let Some(choices) = node.remove(keyword) {
            let variable = json!({ "type": "string", "pattern": VARIABLE_PATTERN });
            node.insert("anyOf".into(), json!([{ keyword: choices }, variable]));
        }
    }
    // The patterns for the names of keys have no type. Variables are not expanded in a key's name.
    let is_text = node.get("type").is_some_and(|name| name == "string");
    if is_text && let Some(Value::String(pattern)) = node.get_mut("pattern") {
        *pattern = format!("{pattern}|{VARIABLE_PATTERN}");
    }
}

/// Removes what only a Rust programmer cares about: number formats such as `uint16`, and empty defaults.
fn remove_noise(node: &mut Schema) {
    node.remove("format");
    if node.get("default").is_some_and(|default| [json!(null), json!([]), json!({})].contains(default)) {
        node.remove("default");
    }
}

/// Joins the lines of each key's doc comment, and says which keys are required.
fn describe_keys(table: &mut Schema) {
    if !is_table_of_keys(table) {
        return;
    }
    let required = table.get("required").and_then(Value::as_array).cloned().unwrap_or_default();
    for (name, key) in keys_of(table) {
        let Some(Value::String(description)) = key.get_mut("description") else { continue };
        *description = description.split_whitespace().collect::<Vec<_>>().join(" ");
        if required.iter().any(|required_name| required_name == name) {
            description.push_str(" Required.");
        }
    }
}

#[cfg(test)]
mod tests {
    use schemars::generate::SchemaSettings;

    use super::*;
    use crate::config::{At, Period};

    #[derive(JsonSchema)]
    #[serde(rename_all = "lowercase")]
    #[schemars(inline)]
    #[expect(dead_code, reason = "only its schema is used")]
    enum Speed {
        Slow,
        Fast,
    }

    #[derive(JsonSchema)]
    #[serde(deny_unknown_fields)]
    #[expect(dead_code, reason = "only its schema is used")]
    struct ExampleKeys {
        /// Where to connect,
        /// on two lines.
        host: At<String>,
        /// How fast to go.
        speed: Option<Speed>,
        /// How long to wait.
        #[serde(default = "Period::seconds::<90>")]
        timeout: Period,
        /// The ports to try.
        #[serde(default)]
        ports: Vec<u16>,
    }

    fn finished_example() -> Schema {
        let mut table = with_enabled_key::<ExampleKeys>(&mut SchemaSettings::draft07().into_generator(), "On.");
        finish(&mut table);
        table
    }

    #[test]
    fn a_key_is_described_by_its_field() {
        let mut table = finished_example();
        let keys = keys_of(&mut table);
        assert_eq!(keys.keys().collect::<Vec<_>>(), ["enabled", "host", "speed", "timeout", "ports"]);
        assert_eq!(keys["host"], json!({"description": "Where to connect, on two lines. Required.", "type": "string"}));
        assert_eq!(
            keys["timeout"],
            json!({"description": "How long to wait.", "default": "90s", "allOf": [reference("Period")]})
        );
        assert_eq!(keys["ports"].get("default"), None);
    }

    #[test]
    fn a_choice_takes_a_variable_and_no_null() {
        let mut table = finished_example();
        let speed = &keys_of(&mut table)["speed"];
        assert_eq!(speed["type"], "string");
        assert_eq!(speed["anyOf"], json!([{"enum": ["slow", "fast"]}, {"type": "string", "pattern": r"\$\{"}]));
    }

    #[test]
    fn a_layer_may_lack_a_required_key() {
        let mut table = finished_example();
        assert_eq!(table.get("required"), Some(&json!(["host"])));
        demand_no_keys(&mut table);
        assert_eq!(table.get("required"), None);
    }

    #[test]
    fn words_match_in_any_case() {
        assert_eq!(any_word_in_any_case(["ms", "B"]), "([mM][sS]|[bB])");
    }
}
