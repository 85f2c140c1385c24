//! Keeps the rows that meet conditions.

use edgehost_sdk::condition::Condition;
use edgehost_sdk::settings::one_or_many;
use edgehost_sdk::{Batch, Outcome, Planner, Step, export_step};
use serde::Deserialize;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// Conditions that a row must meet. A row that fails one is filtered: left out, and counted.
    #[serde(default, deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    keep: Vec<String>,
    /// Conditions that a valid row meets. A row that fails one goes to the `rejects` table.
    #[serde(default, deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    require: Vec<String>,
}

struct Filter {
    keep: Vec<Condition>,
    require: Vec<Condition>,
}

impl Step for Filter {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        if settings.keep.is_empty() && settings.require.is_empty() {
            return Err("needs conditions in with.keep or with.require".into());
        }
        let mut parse =
            |texts: &[String]| texts.iter().map(|text| Condition::parse(text, plan)).collect::<Result<_, _>>();
        Ok(Self { keep: parse(&settings.keep)?, require: parse(&settings.require)? })
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let mut outcome = Outcome::default();
        // A row that is not wanted is not judged, and a row is rejected for its first fault only.
        let mut alive = Condition::all(&self.keep, &batch);
        for condition in &self.require {
            let holds = condition.evaluate(&batch);
            for row in holds.zeros().filter(|row| alive.get(*row)) {
                outcome.reject(row, format!("{} ({})", condition.text(), condition.describe(&batch, row)));
            }
            alive.and(holds.as_bytes());
        }
        outcome.keep = Some(alive.into_bytes());
        Ok(outcome)
    }
}

export_step!(Filter);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
