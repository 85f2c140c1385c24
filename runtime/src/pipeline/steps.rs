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

/// By name.
pub type Steps = Vec<(String, Step)>;

pub fn keeps_state(steps: &Steps, name: &str) -> bool {
    steps.iter().any(|(other, step)| other == name && step.plan.stateful)
}

/// Starts the plugins of one stream or window.
pub struct Starter<'a> {
    /// `stream` or `window`.
    pub noun: &'static str,
    pub owner: &'a str,
    pub timezone: &'static str,
    pub files: &'a Files,
    pub host: &'a Host,
    /// One for each plugin that will be started, in that order.
    pub names: std::vec::IntoIter<String>,
}

impl Starter<'_> {
    pub fn plugin<T>(
        &mut self,
        config: &At<StepConfig>,
        role: Role,
        start: impl FnOnce(Plugin, StepOwner<'_>) -> Result<T, String>,
    ) -> Result<(String, T), ConfigError> {
        let (name, owner) = (self.names.next().unwrap_or_default(), self.owner);
        let health = Health::new(&format!("steps.{owner}.{name}"), &self.host.clock);
        let plugin = self.host.load(self.files, config.get_ref(), role, self.timezone, health)?;
        match start(plugin, StepOwner { noun: self.noun, name: owner }) {
            Ok(started) => Ok((name, started)),
            Err(why) => Err(self.files.error(config, format!("step {name:?} {}", printable(&why)))),
        }
    }

    /// Also returns the columns after the last step.
    pub fn steps(&mut self, configs: &[At<StepConfig>], input: &[Column]) -> Result<(Steps, Vec<Column>), ConfigError> {
        let (mut frame, mut steps) = (RowSet::empty(input), Steps::new());
        for config in configs {
            let input = [frame.columns(), vec![Column::new(RECEIVED_AT, ColumnType::Timestamp)]].concat();
            let (name, step) = self.plugin(config, Role::Step, |plugin, owner| Step::start(plugin, owner, &input))?;
            frame.apply(&step.plan, RowSet::empty(&step.plan.writes).into_arrays());
            steps.push((name, step));
        }
        Ok((steps, frame.columns()))
    }
}

/// `time` is the column that dates an alert.
pub fn run(
    steps: &mut Steps,
    frame: &mut RowSet,
    time: Option<&str>,
    bronze: &Bronze,
    rejects: &mut Rejects,
) -> Result<Alerts> {
    let mut alerts = Alerts::default();
    for (name, step) in steps {
        let reads = step.plan.reads.iter().map(|name| frame.read(name, bronze)).collect::<Result<Vec<_>>>()?;
        let outcome = match frame.rows() {
            0 => StepOutput { columns: RowSet::empty(&step.plan.writes).into_arrays(), ..StepOutput::default() },
            rows => step.run(&reads, rows)?,
        };
        frame.apply(&step.plan, outcome.columns);
        alerts.extend(outcome.alerts, name, frame, time, bronze);
        frame.retain(outcome.keep, outcome.rejections, name, rejects)?;
    }
    Ok(alerts)
}
