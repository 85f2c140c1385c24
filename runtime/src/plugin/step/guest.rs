//! The running instance of a step, and its recovery after a failed call.
//!
//! The step's state is always `saved_state` with `unsaved_batches` applied to it. A call takes the instance out, and
//! puts it back only if all went well. After a failure there is no instance, so the next call rebuilds one.

use std::ops::Range;
use std::time::Duration;

use arrow::array::{Array, ArrayRef};
use bytes::Bytes;

use super::{StepOutput, StepPlan};
use crate::model::limits::{KIB, MIB};
use crate::model::table::Column;
use crate::plugin::bindings::step::StepPlugin;
use crate::plugin::bindings::types as wit;
use crate::plugin::error::{PluginError, clip_guest_text};
use crate::plugin::guard::Answer;
use crate::plugin::limits::MAX_STATE_BYTES;
use crate::plugin::sandbox::Sandbox;
use crate::plugin::{Plugin, columns};

/// A state whose size is in this range is not saved after every call. A smaller one is cheap to save, and a
/// larger one is near the limit.
const LAZILY_SAVED_STATE_BYTES: Range<usize> = 4 * KIB..MAX_STATE_BYTES * 7 / 8;
/// A lazily saved state is saved once this much input has passed.
const MAX_UNSAVED_INPUT_BYTES: usize = 2 * MIB;

type StepSandbox = Sandbox<StepPlugin>;

/// A step's instance, and all that it takes to make the instance again.
pub struct Guest {
    pub plugin: Plugin,
    input_fields: Vec<wit::Field>,
    sandbox: Option<StepSandbox>,
    saved_state: Option<Bytes>,
    /// The batches that the instance has processed since `saved_state` was saved.
    unsaved_batches: Vec<wit::Batch>,
    unsaved_input_bytes: usize,
}

impl Guest {
    /// Starts the first instance. Also returns its plan, which is not checked yet.
    pub fn start(plugin: Plugin, input: &[Column]) -> Result<(Self, wit::Plan), PluginError> {
        let mut guest = Self {
            plugin,
            input_fields: input.iter().filter_map(columns::field_to_plugin).collect(),
            sandbox: None,
            saved_state: None,
            unsaved_batches: Vec::new(),
            unsaved_input_bytes: 0,
        };
        let (sandbox, plan) = guest.new_sandbox()?;
        guest.sandbox = Some(sandbox);
        Ok((guest, plan))
    }

    /// Processes some rows of a batch. After an error, the state is as it was before the call.
    pub fn run(
        &mut self,
        plan: &StepPlan,
        reads: &[ArrayRef],
        rows: Range<usize>,
        time_limit: Duration,
    ) -> Result<Answer<StepOutput>, PluginError> {
        let mut sandbox = self.take_sandbox()?;
        let columns = reads.iter().map(|column| columns::to_plugin(&column.slice(rows.start, rows.len()))).collect();
        let batch = wit::Batch { rows: rows.len() as u32, columns };

        let memory_before = sandbox.memory_bytes();
        let unchecked = self.process(&mut sandbox, &batch, time_limit)?;
        let output = StepOutput::check(unchecked, plan, rows.len()).map_err(PluginError::InvalidAnswer)?;

        if plan.stateful {
            let input_bytes: usize = reads.iter().map(|column| column.get_buffer_memory_size()).sum();
            self.unsaved_input_bytes += KIB + input_bytes;
            let has_memory_grown = sandbox.memory_bytes() > memory_before;
            if self.is_save_due(has_memory_grown) {
                self.save(&mut sandbox)?;
            } else {
                self.unsaved_batches.push(batch);
            }
        }
        self.sandbox = Some(sandbox);
        Ok(Answer { size_bytes: output.size_bytes(), value: output })
    }

    /// If a state cannot be saved, saving right after each call blames the rows that made it so. For a large state
    /// that costs too much, unless there is a sign that the state has grown.
    fn is_save_due(&self, has_memory_grown: bool) -> bool {
        let is_saved_lazily =
            self.saved_state.as_ref().is_some_and(|state| LAZILY_SAVED_STATE_BYTES.contains(&state.len()));
        !is_saved_lazily || has_memory_grown || self.unsaved_input_bytes > MAX_UNSAVED_INPUT_BYTES
    }

    /// The state after every batch so far, if the plugin has saved any.
    pub fn current_state(&mut self) -> Option<Bytes> {
        if !self.unsaved_batches.is_empty() {
            if let Some(mut sandbox) = self.sandbox.take()
                && self.save(&mut sandbox).is_ok()
            {
                self.sandbox = Some(sandbox);
            }
            // If there was no instance, or it could not save, then rebuilding it saves what can be saved.
            self.sandbox = self.take_sandbox().ok();
        }
        self.saved_state.clone()
    }

    /// Replaces the instance with one that has `state`. After an error, nothing has changed.
    pub fn restore(&mut self, state: Bytes) -> Result<(), PluginError> {
        self.sandbox = Some(self.sandbox_with_state(Some(&state))?);
        self.set_saved_state(state);
        Ok(())
    }

    /// Takes the instance, in the state after the last call that succeeded. The caller puts it back.
    fn take_sandbox(&mut self) -> Result<StepSandbox, PluginError> {
        match self.sandbox.take() {
            Some(sandbox) => Ok(sandbox),
            None => self.rebuild_sandbox(),
        }
    }

    /// Makes a new instance from the saved state and the batches since.
    fn rebuild_sandbox(&mut self) -> Result<StepSandbox, PluginError> {
        let mut sandbox = self.sandbox_with_state(self.saved_state.as_ref())?;
        let batches = std::mem::take(&mut self.unsaved_batches);
        if batches.is_empty() || self.replay_and_save(&mut sandbox, &batches).is_ok() {
            return Ok(sandbox);
        }

        // The rows of these batches have already moved on, so none can be rejected now. All that can be done is
        // to keep the state of the batches that are not at fault.
        sandbox = self.sandbox_with_state(self.saved_state.as_ref())?;
        for batch in &batches {
            if let Err(error) = self.replay_and_save(&mut sandbox, std::slice::from_ref(batch)) {
                self.plugin.health.fault(
                    "batches_left_out_of_state",
                    format_args!("its state goes on without a batch, because {error}"),
                );
                sandbox = self.sandbox_with_state(self.saved_state.as_ref())?;
            }
        }
        Ok(sandbox)
    }

    /// Processes batches again, only for their effect on the state.
    fn replay_and_save(&mut self, sandbox: &mut StepSandbox, batches: &[wit::Batch]) -> Result<(), PluginError> {
        for batch in batches {
            self.process(sandbox, batch, self.plugin.start_time_limit())?;
        }
        self.save(sandbox)
    }

    /// Starts and configures an instance. Also returns the plan that the instance answered with.
    fn new_sandbox(&self) -> Result<(StepSandbox, wit::Plan), PluginError> {
        let plugin = &self.plugin;
        let mut sandbox =
            Sandbox::start(plugin, |store, instance| StepPlugin::new(store, instance)).map_err(PluginError::Start)?;
        let returned = sandbox.call(plugin, plugin.start_time_limit(), |guest, store| {
            guest.edgehost_plugin_step().call_configure(store, &plugin.settings, &self.input_fields)
        });
        let answer = returned.map_err(PluginError::Start)?;
        let plan = answer.map_err(PluginError::from_guest)?;
        Ok((sandbox, plan))
    }

    fn sandbox_with_state(&self, state: Option<&Bytes>) -> Result<StepSandbox, PluginError> {
        let (mut sandbox, _plan) = self.new_sandbox()?;
        let Some(state) = state else { return Ok(sandbox) };
        let returned = sandbox.call(&self.plugin, self.plugin.start_time_limit(), |guest, store| {
            guest.edgehost_plugin_step().call_restore(store, state)
        });
        let why = match returned {
            Ok(Ok(())) => return Ok(sandbox),
            Ok(Err(guest_text)) => guest_text,
            Err(call_error) => call_error.to_string(),
        };
        Err(PluginError::Restore(clip_guest_text(&why)))
    }

    fn process(
        &self,
        sandbox: &mut StepSandbox,
        batch: &wit::Batch,
        time_limit: Duration,
    ) -> Result<wit::Outcome, PluginError> {
        let answer = sandbox
            .call(&self.plugin, time_limit, |guest, store| guest.edgehost_plugin_step().call_process(store, batch))?;
        answer.map_err(PluginError::from_guest)
    }

    fn save(&mut self, sandbox: &mut StepSandbox) -> Result<(), PluginError> {
        let returned = sandbox
            .call(&self.plugin, self.plugin.time_limit(), |guest, store| guest.edgehost_plugin_step().call_save(store));
        let state = returned.map_err(PluginError::Save)?;
        if state.len() > MAX_STATE_BYTES {
            return Err(PluginError::StateTooLarge);
        }
        self.set_saved_state(state.into());
        Ok(())
    }

    fn set_saved_state(&mut self, state: Bytes) {
        self.saved_state = Some(state);
        self.unsaved_batches.clear();
        self.unsaved_input_bytes = 0;
    }
}
