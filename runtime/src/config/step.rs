//! The keys of a step or a decoder: which plugin runs, and with what settings.

use std::path::Path;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{At, ByteSize, ConfigError, Files, Period};

/// A step or a decoder.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Step")]
pub struct StepConfig {
    /// The name of a standard plugin, or the path of a file that ends in `.wasm`.
    pub plugin: At<String>,
    /// The step's name, under which its state is saved. Default: the plugin's name, with `-2`, `-3` and so on added
    /// if that is taken.
    pub name: Option<At<String>>,
    /// The plugin's own settings.
    #[serde(default)]
    pub with: serde_json::Map<String, serde_json::Value>,
    /// The files that the plugin may read. It maps the name that the plugin asks for to a path.
    #[serde(default)]
    pub files: IndexMap<String, At<String>>,
    /// How much time and memory the plugin may use.
    #[serde(default)]
    pub limits: Limits,
    /// The SHA-256 of the plugin, as `edgehost check` prints it. Any other build is then refused.
    #[schemars(pattern("^[0-9a-fA-F]{64}$"))]
    pub sha256: Option<At<String>>,
}

impl StepConfig {
    /// Each step's `name`, or else its plugin's name. The second `filter` is named `filter-2`.
    pub fn names<'a>(steps: impl Iterator<Item = &'a At<Self>>, files: &Files) -> Result<Vec<String>, ConfigError> {
        let mut names: Vec<String> = Vec::new();
        for step in steps.map(At::get_ref) {
            let name = match &step.name {
                Some(name) if names.contains(name.get_ref()) => {
                    return Err(files.error(name, format!("another step is named {:?}", name.get_ref())));
                }
                Some(name) => name.get_ref().clone(),
                None => step.default_name(&names),
            };
            names.push(name);
        }
        Ok(names)
    }

    fn default_name(&self, taken: &[String]) -> String {
        let stem = Path::new(self.plugin.get_ref()).file_stem().unwrap_or_default().to_string_lossy();
        let mut name = stem.to_string();
        let mut number = 1;
        while taken.contains(&name) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        name
    }

    /// Whether the plugin is a file, and so not a standard plugin.
    pub fn is_file(&self) -> bool {
        self.plugin.get_ref().ends_with(".wasm")
    }

    /// The paths that the step reads, as the config writes them.
    pub fn paths(&self) -> impl Iterator<Item = &At<String>> {
        let plugin_path = self.is_file().then_some(&self.plugin);
        plugin_path.into_iter().chain(self.files.values())
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(title = "Limits")]
pub struct Limits {
    /// The longest that one call of the plugin may take.
    pub time: Period,
    /// The most memory that the plugin's instance may use.
    pub memory: ByteSize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { time: Period::seconds::<1>(), memory: ByteSize(64 << 20) }
    }
}
