//! Scores a linear model or a LightGBM model on each row.

mod categories;
mod lightgbm;
mod linear;
mod tree;

use std::collections::BTreeMap;

use edgehost_sdk::{Batch, Builder, Kind, Outcome, Planner, Step, Value, export_step};
use serde::Deserialize;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// The column to write the prediction to.
    #[serde(rename = "as")]
    #[cfg_attr(test, schemars(extend("default" = DEFAULT_OUTPUT)))]
    output: Option<String>,
    /// Maps a feature of the model to the column that supplies it. Default: the column with the feature's name.
    #[serde(default)]
    features: BTreeMap<String, String>,
}

const DEFAULT_OUTPUT: &str = "prediction";

trait Model {
    /// Each feature's name, and whether its values are looked up among categories.
    fn features(&self) -> Vec<(&str, bool)>;

    /// Takes a value for each feature.
    fn predict(&mut self, values: &[Value<'_>]) -> Option<f64>;
}

/// A boolean counts as 0 or 1.
fn number(value: Value<'_>) -> Option<f64> {
    match value {
        Value::Boolean(value) => Some(u8::from(value).into()),
        Value::Long(value) => Some(value as f64),
        Value::Double(value) => Some(value),
        _ => None,
    }
}

struct Predict {
    model: Box<dyn Model>,
    /// Each feature's place in the batch.
    places: Vec<usize>,
}

fn read_model() -> Result<Box<dyn Model>, String> {
    let bytes = edgehost_sdk::file("model").ok_or("needs a model, as in files = { model = \"model.txt\" }")?;
    let text = std::str::from_utf8(&bytes).unwrap_or_default().trim_start_matches('\u{feff}').trim_start();
    match text.lines().next().map(str::trim) {
        Some("tree") => Ok(Box::new(lightgbm::Booster::parse(text)?)),
        Some(line) if line.starts_with('{') => Ok(Box::new(linear::Linear::parse(text)?)),
        _ => Err("has a model that is neither linear JSON nor the text that LightGBM's save_model writes".into()),
    }
}

impl Step for Predict {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        let (model, mut places) = (read_model()?, Vec::new());
        let features = model.features();
        if let Some(stray) = settings.features.keys().find(|name| features.iter().all(|(known, _)| known != name)) {
            let names: Vec<&str> = features.iter().map(|(name, _)| *name).collect();
            return Err(format!("names the feature {stray:?}, and the model has only {}", names.join(", ")));
        }
        for (name, is_category) in features {
            let column = settings.features.get(name).map_or(name, String::as_str);
            places.push(match plan.read(column)? {
                (place, Kind::Long | Kind::Double | Kind::Boolean) => place,
                (place, Kind::String) if is_category => place,
                (_, kind) => {
                    return Err(format!("has a model that takes a number for {column:?}, which is a {}", kind.name()));
                }
            });
        }
        plan.write(settings.output.as_deref().unwrap_or(DEFAULT_OUTPUT), Kind::Double);
        Ok(Self { model, places })
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let rows = batch.rows as usize;
        let (mut predictions, mut values) = (Builder::new(Kind::Double, rows), Vec::new());
        for row in 0..rows {
            values.clear();
            values.extend(self.places.iter().map(|place| batch.columns[*place].value(row)));
            predictions.put(row, self.model.predict(&values).map_or(Value::Null, Value::Double));
        }
        Ok(Outcome { columns: vec![predictions.finish()], ..Outcome::default() })
    }
}

export_step!(Predict);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
