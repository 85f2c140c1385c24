//! Raises alerts on rows that match rules, and labels rows with the rule's name.

use std::collections::BTreeMap;

use edgehost_sdk::condition::Condition;
use edgehost_sdk::settings::one_or_many;
use edgehost_sdk::{
    Alert, Batch, Bits, Builder, Kind, Level, Outcome, Planner, Step, Value, export_step, restore_state, save_state,
};
use serde::Deserialize;

/// Keys that can be firing at once. Together with the next bound, it keeps the state under 8 MiB.
const MAX_FIRING_KEYS: usize = 20_000;
const MAX_KEY_CHARS: usize = 128;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// A list of rules. The first rule that matches a row wins.
    rules: Vec<RuleSettings>,
    /// The columns that say what a row is about, such as a sensor's id. With them, an alert is raised only when a
    /// key's rule changes, and when it resolves. Default: every match raises an alert.
    #[serde(default, deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    key: Vec<String>,
    /// Writes the name of the matching rule to a column of each row.
    label: Option<Label>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(title = "threshold rule"))]
#[serde(deny_unknown_fields)]
struct RuleSettings {
    /// The rule's name, which becomes the alert's `rule` and the row's label.
    name: String,
    /// The conditions that must all hold for the rule to match.
    #[serde(deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    when: Vec<String>,
    /// The conditions that end the rule for a `key`. Until they are met, the rule stays in force.
    #[serde(default, deserialize_with = "one_or_many")]
    #[cfg_attr(test, schemars(extend("type" = ["string", "array"])))]
    clear: Vec<String>,
    /// The alert's level: `info`, `warning` or `critical`.
    #[serde(default)]
    level: Severity,
    /// The alert's text. The values that matched are added after it. Default: the conditions.
    message: Option<String>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema, serde::Serialize))]
#[serde(rename_all = "lowercase")]
enum Severity {
    Info,
    #[default]
    Warning,
    Critical,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(title = "threshold label"))]
#[serde(deny_unknown_fields)]
struct Label {
    /// The column to write the label to.
    column: String,
    /// The label of a row that no rule matches. Default: null.
    otherwise: Option<String>,
}

struct Rule {
    name: String,
    when: Vec<Condition>,
    clear: Vec<Condition>,
    level: Level,
    message: Option<String>,
}

impl Rule {
    fn saw(&self, batch: &Batch, row: usize) -> String {
        let mut values: Vec<String> = self.when.iter().map(|it| it.describe(batch, row)).collect();
        values.dedup();
        values.join(", ")
    }

    fn raise(&self, batch: &Batch, row: usize) -> Alert {
        let conditions = || self.when.iter().map(Condition::text).collect::<Vec<_>>().join(" and ");
        let message = self.message.clone().unwrap_or_else(conditions);
        Alert::new(self.level, &self.name, format!("{message} ({})", self.saw(batch, row)))
    }
}

struct Threshold {
    rules: Vec<Rule>,
    key: Vec<usize>,
    label: Option<Label>,
    /// Key to the name of its firing rule: names, so that the state outlives a reordering.
    firing: BTreeMap<String, String>,
}

impl Threshold {
    fn key_of(&self, batch: &Batch, row: usize) -> String {
        let parts: Vec<String> = self.key.iter().map(|place| batch.columns[*place].value(row).to_string()).collect();
        parts.join("/").chars().take(MAX_KEY_CHARS).collect()
    }

    /// Moves a key to the rule that it is now under, and returns the rule to label the row with.
    fn advance(
        &mut self,
        batch: &Batch,
        row: usize,
        matched: Option<usize>,
        cleared: &[Bits],
        outcome: &mut Outcome,
    ) -> Option<usize> {
        let key = self.key_of(batch, row);
        let before = self.firing.get(&key).and_then(|name| self.rules.iter().position(|rule| rule.name == *name));
        if let Some(held) = before.filter(|held| matched.is_none_or(|matched| matched > *held)) {
            // A failed sensor is no sign that the danger has passed.
            if self.rules[held].when.iter().any(|condition| condition.is_unknown(batch, row)) {
                return matched;
            }
            if !cleared[held].get(row) {
                return before;
            }
        }
        match (before, matched) {
            (_, Some(now)) if before != matched => {
                outcome.alert(row, self.rules[now].raise(batch, row).key(&key));
                if self.firing.contains_key(&key) || self.firing.len() < MAX_FIRING_KEYS {
                    self.firing.insert(key, self.rules[now].name.clone());
                } else {
                    eprintln!(
                        "{MAX_FIRING_KEYS} keys are firing, which is the limit: further keys alert on every match"
                    );
                }
            }
            (Some(old), None) => {
                let rule = &self.rules[old];
                self.firing.remove(&key);
                let message = format!("resolved ({})", rule.saw(batch, row));
                outcome.alert(row, Alert::new(Level::Resolved, &rule.name, message).key(key));
            }
            // Its rule has left the settings, and whoever got the alert still waits for its end.
            (None, None) => {
                if let Some(rule) = self.firing.remove(&key) {
                    outcome.alert(row, Alert::new(Level::Resolved, &rule, "resolved (the rule is gone)").key(key));
                }
            }
            _ => {}
        }
        matched
    }
}

impl Step for Threshold {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        let mut rules: Vec<Rule> = Vec::new();
        for RuleSettings { name, when, clear, level, message } in settings.rules {
            if when.is_empty() || rules.iter().any(|rule| rule.name == name) {
                return Err(format!("needs a condition and a name of its own for rule {name:?}"));
            }
            if !clear.is_empty() && settings.key.is_empty() {
                return Err(format!("needs with.key, because rule {name:?} has `clear`"));
            }
            let mut parse =
                |texts: &[String]| texts.iter().map(|text| Condition::parse(text, plan)).collect::<Result<_, _>>();
            let level = match level {
                Severity::Info => Level::Info,
                Severity::Warning => Level::Warning,
                Severity::Critical => Level::Critical,
            };
            rules.push(Rule { name, when: parse(&when)?, clear: parse(&clear)?, level, message });
        }
        if rules.is_empty() {
            return Err("needs at least one rule in with.rules".into());
        }
        let key: Vec<usize> =
            settings.key.iter().map(|name| plan.read(name).map(|(place, _)| place)).collect::<Result<_, _>>()?;
        if !key.is_empty() {
            plan.stateful();
        }
        if let Some(label) = &settings.label {
            plan.write(&label.column, Kind::String);
        }
        Ok(Self { rules, key, label: settings.label, firing: BTreeMap::new() })
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let rows = batch.rows as usize;
        let matches: Vec<Bits> = self.rules.iter().map(|rule| Condition::all(&rule.when, &batch)).collect();
        let cleared: Vec<Bits> = self.rules.iter().map(|rule| Condition::all(&rule.clear, &batch)).collect();
        let mut labels = self.label.as_ref().map(|_| Builder::new(Kind::String, rows));
        let mut outcome = Outcome::default();
        for row in 0..rows {
            let mut matched = matches.iter().position(|holds| holds.get(row));
            if self.key.is_empty() {
                matched.inspect(|rule| outcome.alert(row, self.rules[*rule].raise(&batch, row)));
            } else if matched.is_some() || !self.firing.is_empty() {
                matched = self.advance(&batch, row, matched, &cleared, &mut outcome);
            }
            if let (Some(labels), Some(label)) = (&mut labels, &self.label) {
                let text = matched.map(|rule| &self.rules[rule].name).or(label.otherwise.as_ref());
                labels.put(row, text.map_or(Value::Null, |text| Value::String(text)));
            }
        }
        outcome.columns.extend(labels.map(Builder::finish));
        Ok(outcome)
    }

    fn save(&self) -> Vec<u8> {
        save_state(&self.firing)
    }

    fn restore(&mut self, state: &[u8]) -> Result<(), String> {
        self.firing = restore_state(state)?;
        Ok(())
    }
}

export_step!(Threshold);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
