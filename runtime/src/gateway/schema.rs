//! The JSON Schema of the whole config, by which editors complete and check its keys.

/// The schema as JSON text, with a newline at the end.
pub fn config_schema() -> String {
    include_str!("../config/schema.json").to_owned()
}
