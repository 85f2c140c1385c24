//! The steps of a stream or a window, one after the other.

use anyhow::Result;

use super::outputs::{Alerts, Rejects};
use super::row_set::RowSet;
use crate::config::{At, ConfigError, Files, StepConfig};
use crate::model::bronze::Bronze;
use crate::model::table::{Column, ColumnType, RECEIVED_AT};
use crate::plugin::{Host, Plugin, Role, Step, StepOutput, StepOwner};
use crate::support::health::Health;
use crate::support::text::printable;

/// The steps of one stream or window in their order, each with its name.
pub type Steps = Vec<(String, Step)>;

pub fn keeps_state(steps: &Steps, name: &str) -> bool {
    steps.iter().any(|(other, step)| other == name && step.plan.stateful)
}

/// Starts the plugins of one stream or window.
pub struct Starter<'a> {
    /// What messages call the owner: `stream` or `window`.
    pub noun: &'static str,
    /// The stream's or the window's name.
    pub owner: &'a str,
    pub timezone: &'static str,
    pub files: &'a Files,
    pub host: &'a Host,
    /// The name of each plugin that will be started, in that order.
    pub names: std::vec::IntoIter<String>,
}

impl Starter<'_> {
    /// Loads the next plugin, and has `start` make a step or a decoder of it. Returns that with its name.
    pub fn plugin<T>(
        &mut self,
        config: &At<StepConfig>,
        role: Role,
        start: impl FnOnce(Plugin, StepOwner<'_>) -> Result<T, String>,
    ) -> Result<(String, T), ConfigError> {
        let name = self.names.next().unwrap_or_default();
        let owner = self.owner;
        let health = Health::new(&format!("steps.{owner}.{name}"), &self.host.clock);
        let plugin = self.host.load(self.files, config.get_ref(), role, self.timezone, health)?;
        match start(plugin, StepOwner { noun: self.noun, name: owner }) {
            Ok(started) => Ok((name, started)),
            Err(why) => Err(self.files.error(config, format!("step {name:?} {}", printable(&why)))),
        }
    }

    /// Starts steps whose first gets the columns `input`. Returns them, and the columns that the last one leaves.
    pub fn steps(&mut self, configs: &[At<StepConfig>], input: &[Column]) -> Result<(Steps, Vec<Column>), ConfigError> {
        // A set with no rows follows how each step changes the columns.
        let mut rows = RowSet::empty(input);
        let mut steps = Steps::new();
        for config in configs {
            let input = [rows.columns(), vec![Column::new(RECEIVED_AT, ColumnType::Timestamp)]].concat();
            let (name, step) = self.plugin(config, Role::Step, |plugin, owner| Step::start(plugin, owner, &input))?;
            rows.apply(&step.plan, RowSet::empty(&step.plan.writes).into_arrays());
            steps.push((name, step));
        }
        Ok((steps, rows.columns()))
    }
}

/// Runs `rows` through every step, and returns their alerts. `time` is the column that dates an alert.
pub fn run(
    steps: &mut Steps,
    rows: &mut RowSet,
    time: Option<&str>,
    bronze: &Bronze,
    rejects: &mut Rejects,
) -> Result<Alerts> {
    let mut alerts = Alerts::default();
    for (name, step) in steps {
        let reads = step.plan.reads.iter().map(|name| rows.read(name, bronze)).collect::<Result<Vec<_>>>()?;
        let output = match rows.rows() {
            0 => StepOutput { columns: RowSet::empty(&step.plan.writes).into_arrays(), ..StepOutput::default() },
            count => step.run(&reads, count)?,
        };
        rows.apply(&step.plan, output.columns);
        alerts.extend(output.alerts, name, rows, time, bronze);
        rows.retain(output.keep, output.rejections, name, rejects)?;
    }
    Ok(alerts)
}
