//! The test that keeps a standard plugin's `settings.schema.json` equal to its `Settings` struct.
//!
//! Every standard plugin includes this file as a test module, so the derive adds nothing to its WebAssembly build.
//! The gateway embeds the JSON files in the config's schema, where a field's doc comment describes the key.

use std::path::Path;

use schemars::generate::SchemaSettings;

#[test]
fn the_committed_schema_is_current() {
    let mut options = SchemaSettings::draft07();
    options.inline_subschemas = true;
    options.meta_schema = None;
    let mut schema = options.into_generator().into_root_schema_for::<crate::Settings>();
    schema.insert("title".into(), env!("CARGO_PKG_NAME").into());
    let current = serde_json::to_string_pretty(&schema).unwrap() + "\n";

    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("settings.schema.json");
    if std::fs::read_to_string(&path).unwrap_or_default() != current {
        std::fs::write(&path, current).unwrap();
        panic!("{} was out of date and has been rewritten: commit it", path.display());
    }
}
