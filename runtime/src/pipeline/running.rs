//! The streams and windows that are running. This file gives them their saved state, at a start or a reload, and
//! saves that state again for each checkpoint.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use indexmap::IndexMap;
use tracing::warn;

use super::firing::{self, Firing, StepId};
use super::handle::{PipelineStats, Preview};
use super::steps::Steps;
use super::{Flow, Stream, Window};
use crate::journal::GATEWAY_ALERTS;
use crate::model::table::{TableDef, TableName};
use crate::outbox::PipelineState;
use crate::support::digest;
use crate::support::disk::{self, IfExists};
use crate::support::health::{Health, Monitor};
use crate::support::text::printable;

pub struct RunningFlow {
    /// By name. A stream keeps its index for as long as the process runs.
    pub streams: IndexMap<Arc<str>, Stream>,
    /// By [`Window::id`].
    pub windows: IndexMap<Arc<str>, Window>,
    /// The table that the gateway's own alerts go to.
    pub alerts: TableDef,
    monitor: Monitor,
    stats: PipelineStats,
}

/// A saved state that its step or window cannot restore.
struct UnusableState {
    /// The stream's name or the window's id.
    owner: Arc<str>,
    key: String,
    /// A whole sentence.
    why: String,
    /// How the operator can start the step or window afresh.
    advice: &'static str,
}

/// The key of a step's saved state. `owner` is the stream's name or the window's id.
fn state_key(owner: &str, step: &str) -> String {
    format!("{owner}/{step}")
}

/// `owner_text` names the stream or the window in a message.
fn restore_steps(steps: &mut Steps, owner: &Arc<str>, owner_text: &str, state: &PipelineState) -> Vec<UnusableState> {
    let mut unusable = Vec::new();
    for (name, step) in steps {
        let key = state_key(owner, name);
        if let Some(saved) = state.plugins.get(&key)
            && let Err(why) = step.restore(saved.clone())
        {
            let why = format!("step {name:?} of {owner_text} {why}");
            unusable.push(UnusableState { owner: owner.clone(), key, why, advice: "give the step another `name`" });
        }
    }
    unusable
}

/// Gives each step and window its saved state, and returns the states that could not be restored.
fn restore(flow: &mut Flow, state: &PipelineState) -> Vec<UnusableState> {
    let mut unusable = Vec::new();
    for stream in &mut flow.streams {
        unusable.extend(restore_steps(&mut stream.steps, &stream.name, &format!("stream {:?}", stream.name), state));
    }
    for window in &mut flow.windows {
        let owner_text = format!("window {:?}", window.name);
        unusable.extend(restore_steps(&mut window.steps, &window.id, &owner_text, state));
        if let Some(saved) = state.plugins.get(&*window.id)
            && let Err(why) = window.restore(saved)
        {
            unusable.push(UnusableState {
                owner: window.id.clone(),
                key: window.id.to_string(),
                why: format!("{owner_text} {why}"),
                advice: "restart the gateway",
            });
        }
    }
    unusable
}

fn save_steps(steps: &mut Steps, owner: &str, state: &mut PipelineState) {
    for (name, step) in steps {
        if let Some(saved) = step.state() {
            state.plugins.insert(state_key(owner, name), saved);
        }
    }
}

/// The parts that `status` lists for a window: its steps, and itself.
fn health_of(window: &Window) -> impl Iterator<Item = &Health> {
    window.steps.iter().map(|(_, step)| &step.plugin().health).chain([&window.health])
}

impl RunningFlow {
    pub fn new(monitor: Monitor, stats: PipelineStats) -> Self {
        Self { streams: IndexMap::new(), windows: IndexMap::new(), alerts: TableDef::alerts(), monitor, stats }
    }

    /// Puts the first flow to work.
    ///
    /// A state that cannot be restored must not keep the gateway from starting, and must not be lost. It is moved to a
    /// file in `data_dir`.
    pub fn start(&mut self, mut flow: Flow, state: &mut PipelineState, data_dir: &Path) -> Result<()> {
        let saved_firing = state.plugins.get(firing::STATE_KEY);
        *self.stats.firing() = saved_firing.and_then(|saved| Firing::restore(saved)).unwrap_or_default();
        for UnusableState { owner, key, why, .. } in restore(&mut flow, state) {
            let saved = state.plugins.remove(&key).unwrap_or_default();
            let path =
                data_dir.join(format!("refused-state-{}-{}", owner.replace(':', "-"), &digest::sha256(&saved)[..16]));
            disk::write_whole(&path, [saved], IfExists::Replace)
                .with_context(|| format!("cannot write {}", path.display()))?;
            warn!("{}; it starts afresh, and the state is kept in {}", printable(&why), path.display());
        }
        self.install(flow, state);
        for window in self.windows.values() {
            state.windows.entry(window.name.clone()).or_default().open = window.open_rows();
        }
        self.stats.set_windows(&state.windows);
        Ok(())
    }

    /// Switches to all of the flow's streams and windows, or to none. `state` must be up to date.
    pub fn replace(&mut self, mut flow: Flow, state: &PipelineState) -> Result<(), String> {
        if let Some(UnusableState { why, advice, .. }) = restore(&mut flow, state).pop() {
            return Err(format!("{why}; to start it afresh, {advice}"));
        }
        self.install(flow, state);
        Ok(())
    }

    fn install(&mut self, flow: Flow, state: &PipelineState) {
        for stream in flow.streams {
            self.install_stream(stream);
        }
        for window in flow.windows {
            self.install_window(window);
        }
        self.register_stateful_steps(state);
    }

    /// Returns the stream's index.
    fn install_stream(&mut self, stream: Stream) -> usize {
        for (_, plugin) in stream.plugins() {
            self.monitor.add(plugin.health.clone());
        }
        let (index, replaced) = self.streams.insert_full(stream.name.clone(), stream);
        for (_, plugin) in replaced.iter().flat_map(Stream::plugins) {
            self.monitor.remove(&plugin.health);
        }
        index
    }

    fn install_window(&mut self, window: Window) {
        for health in health_of(&window) {
            self.monitor.add(health.clone());
        }
        let replaced = self.windows.insert(window.id.clone(), window);
        for health in replaced.iter().flat_map(health_of) {
            self.monitor.remove(health);
        }
    }

    /// Tells the list of firing alerts which steps are running, and which of them start afresh.
    fn register_stateful_steps(&self, state: &PipelineState) {
        let mut firing = self.stats.firing();
        firing.running.clear();
        let mut register = |owner: &str, table: &TableName, steps: &Steps| {
            for (name, _) in steps.iter().filter(|(_, step)| step.plan.stateful) {
                let step = StepId { table: table.clone(), name: name.clone() };
                if !state.plugins.contains_key(&state_key(owner, name)) {
                    firing.forget(&step);
                }
                firing.running.insert(step);
            }
        };
        for stream in self.streams.values() {
            register(&stream.name, &stream.tables.silver.name, &stream.steps);
        }
        for window in self.windows.values() {
            register(&window.id, &window.tables.gold.name, &window.steps);
        }
    }

    /// The journal may hold events of a stream that has left the config. Such a stream gets a stand-in.
    pub fn stream_index(&mut self, name: &str) -> usize {
        self.streams.get_index_of(name).unwrap_or_else(|| self.install_stream(Stream::removed(name)))
    }

    /// The tables of a stream, of a window by its id, or of the gateway's own alerts.
    pub fn tables_of(&self, name: &str) -> Vec<&TableDef> {
        if name == GATEWAY_ALERTS {
            return vec![&self.alerts];
        }
        match self.streams.get(name) {
            Some(stream) => stream.tables.all(),
            None => self.windows[name].tables.all(),
        }
    }

    pub fn preview(&self) -> Preview {
        self.windows.values().filter_map(|window| Some((window.name.clone(), window.preview()?))).collect()
    }

    /// Brings the saved states up to date. A step's state can have changed only if its stream or window `has_run`.
    pub fn save_states(&mut self, state: &mut PipelineState, has_run: &BTreeSet<&str>) {
        if let Some(saved) = self.stats.firing().take_state() {
            state.plugins.insert(firing::STATE_KEY.into(), saved);
        }
        for (name, stream) in &mut self.streams {
            if has_run.contains(&**name) {
                save_steps(&mut stream.steps, name, state);
            }
        }
        for (id, window) in &mut self.windows {
            if let Some(saved) = window.take_state() {
                state.plugins.insert(id.to_string(), saved);
            }
            if has_run.contains(&**id) {
                save_steps(&mut window.steps, id, state);
            }
        }
    }
}
