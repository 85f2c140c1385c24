//! Joins a small CSV table, given as `files.table`, onto the rows.

mod table;

use std::collections::{BTreeMap, HashMap};

use edgehost_sdk::{Batch, Bits, Builder, Kind, Outcome, Planner, Step, Value, export_step};
use serde::Deserialize;
use table::Table;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// The stream's column whose value is looked up.
    on: String,
    /// The column of the CSV table in which the value is looked up. Default: the same name as `on`.
    key: Option<String>,
    /// Maps each new column to a column of the CSV table, or to `{ from, type }`. Default: all columns, as text.
    #[serde(default)]
    columns: BTreeMap<String, Source>,
    /// What happens to a row that has no match: `null` leaves its new columns null, `filter` leaves the row out, and
    /// `reject` sends it to the `rejects` table.
    #[serde(default)]
    missing: Missing,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a column name, or { from, type } with type string, long, double or boolean"
)]
enum Source {
    Text(String),
    #[cfg_attr(test, schemars(title = "lookup column"))]
    Typed {
        /// The column of the CSV table to take the value from. Default: the new column's name.
        from: Option<String>,
        /// The new column's type: `string`, `long`, `double` or `boolean`.
        r#type: Type,
    },
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
enum Type {
    String,
    Long,
    Double,
    Boolean,
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema, serde::Serialize))]
#[serde(rename_all = "lowercase")]
enum Missing {
    #[default]
    Null,
    Filter,
    Reject,
}

struct Lookup {
    on: String,
    missing: Missing,
    /// A key, as [`Value`] displays it, to its row in `columns`.
    rows: HashMap<String, usize>,
    columns: Vec<(Kind, edgehost_sdk::Column)>,
}

impl Step for Lookup {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        let file = edgehost_sdk::file("table").ok_or("needs a CSV file: files = { table = \"zones.csv\" }")?;
        let key = settings.key.as_ref().unwrap_or(&settings.on);
        let table = Table::parse(&file, key)?;
        let (_, key_kind) = plan.read(&settings.on)?;
        let keys = table.column(key, key_kind)?;
        let mut rows = HashMap::new();
        for row in (0..table.len()).filter(|row| !keys.is_null(*row)) {
            if rows.insert(keys.value(row).to_string(), row).is_some() {
                return Err(format!("has the key {} twice in its table", keys.value(row)));
            }
        }
        let mut wanted: Vec<(String, Source)> = settings.columns.into_iter().collect();
        if wanted.is_empty() {
            wanted.extend(table.names_except(key).map(|name| (name.to_owned(), Source::Text(name.to_owned()))));
        }
        let mut columns = Vec::new();
        for (name, source) in &wanted {
            let (from, kind) = match source {
                Source::Text(from) => (from, Kind::String),
                Source::Typed { from, r#type } => (
                    from.as_ref().unwrap_or(name),
                    match r#type {
                        Type::String => Kind::String,
                        Type::Long => Kind::Long,
                        Type::Double => Kind::Double,
                        Type::Boolean => Kind::Boolean,
                    },
                ),
            };
            plan.write(name, kind);
            columns.push((kind, table.column(from, kind)?));
        }
        Ok(Self { on: settings.on, missing: settings.missing, rows, columns })
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let rows = batch.rows as usize;
        let mut builders: Vec<Builder> = self.columns.iter().map(|(kind, _)| Builder::new(*kind, rows)).collect();
        let mut keep = Bits::filled(rows, true);
        let mut outcome = Outcome::default();
        for row in 0..rows {
            let key = batch.columns[0].value(row);
            let found = match key {
                Value::Null => None,
                Value::String(text) => self.rows.get(text),
                other => self.rows.get(&other.to_string()),
            };
            for (builder, (_, column)) in builders.iter_mut().zip(&self.columns) {
                builder.put(row, found.map_or(Value::Null, |at| column.value(*at)));
            }
            match (found, &self.missing) {
                (None, Missing::Filter) => keep.set(row, false),
                (None, Missing::Reject) => {
                    outcome.reject(row, format!("{} is {key}, which is not in the table", self.on))
                }
                _ => {}
            }
        }
        Ok(Outcome {
            keep: Some(keep.into_bytes()),
            columns: builders.into_iter().map(Builder::finish).collect(),
            ..outcome
        })
    }
}

export_step!(Lookup);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
