//! A step plugin: it gets columns, and returns new columns, the rows to keep or reject, and alerts.
//!
//! A failed call leaves no trace in a stateful plugin: its instance is thrown away, and the next is
//! built from the last saved state and the batches since.

mod guest;
mod output;
mod plan;

use arrow::array::ArrayRef;
use bytes::Bytes;

use guest::Guest;
pub use output::{Alert, StepOutput};
pub use plan::StepPlan;

use super::guard::Guard;
use super::{Plugin, StepOwner};
use crate::model::table::Column;

pub struct Step {
    pub plan: StepPlan,
    guest: Guest,
    guard: Guard,
}

impl Step {
    /// Starts the plugin for rows with the columns `input`. An error can follow the step's name in a sentence.
    pub fn start(plugin: Plugin, owner: StepOwner<'_>, input: &[Column]) -> Result<Self, String> {
        let (guest, plan) =
            Guest::start(plugin, input).map_err(|error| owner.name_in_guest_error(&error.to_string()))?;
        let plan = StepPlan::check(plan, owner, input)?;
        let guard = guest.plugin.new_guard();
        Ok(Self { plan, guest, guard })
    }

    pub fn plugin(&self) -> &Plugin {
        &self.guest.plugin
    }

    /// Runs the step on one batch. `reads` are the plan's columns, each with `rows` values, and `rows` is not zero.
    pub fn run(&mut self, reads: &[ArrayRef], rows: usize) -> anyhow::Result<StepOutput> {
        let pieces = self.guard.run(rows, |range, time_limit| self.guest.run(&self.plan, reads, range, time_limit));
        StepOutput::join(pieces, &self.plan)
    }

    /// The plugin's state after every row so far, if it has any.
    pub fn state(&mut self) -> Option<Bytes> {
        self.guest.current_state()
    }

    /// Gives the plugin a state that it saved earlier. After an error, the step is as it was.
    pub fn restore(&mut self, state: Bytes) -> Result<(), String> {
        if self.plan.stateful {
            self.guest.restore(state).map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}
