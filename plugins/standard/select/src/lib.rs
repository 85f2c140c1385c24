//! Renames and drops columns.

use std::collections::BTreeMap;

use edgehost_sdk::settings::one_or_many;
use edgehost_sdk::{Batch, Outcome, Planner, Step, export_step};
use serde::Deserialize;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// Maps a column's old name to its new name.
    #[serde(default)]
    rename: BTreeMap<String, String>,
    /// The columns to leave out.
    #[serde(default, deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    drop: Vec<String>,
    /// The columns to keep. Every other column that is not renamed is left out.
    #[serde(default, deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    keep: Vec<String>,
}

struct Select;

impl Step for Select {
    type Settings = Settings;

    fn configure(Settings { rename, mut drop, keep }: Settings, plan: &mut Planner) -> Result<Self, String> {
        if rename.is_empty() && drop.is_empty() && keep.is_empty() {
            return Err("needs with.rename, with.drop or with.keep".into());
        }
        let names: Vec<String> = plan.input().iter().map(|field| field.name.clone()).collect();
        let is_new_name = |name: &String| rename.values().any(|new| new == name);
        if !keep.is_empty() {
            for name in keep.iter().filter(|name| !is_new_name(name)) {
                plan.kind_of(name)?;
            }
            drop.extend(names.iter().filter(|name| !keep.contains(name) && !name.starts_with('_')).cloned());
        }
        drop.extend(rename.keys().filter(|old| !old.starts_with('_')).cloned());
        for (old, new) in &rename {
            if names.contains(new) && !drop.contains(new) {
                return Err(format!("renames {old:?} to {new:?}, which exists; drop that column to replace it"));
            }
            let (_, kind) = plan.read(old)?;
            plan.write(new, kind);
        }
        drop.iter().filter(|name| !is_new_name(name)).try_for_each(|name| plan.remove(name))?;
        Ok(Self)
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        Ok(Outcome { columns: batch.columns, ..Outcome::default() })
    }
}

export_step!(Select);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
