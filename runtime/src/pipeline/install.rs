//! Puts streams and windows to work with their state, at a start or a reload, and saves that state.

use std::sync::Arc;

use anyhow::{Context, Result};
use tracing::warn;

use super::firing::{self, Firing};
use super::steps::Steps;
use super::{Flow, Pipeline, Stream, Window};
use crate::support::digest;
use crate::support::disk::{self, IfExists};
use crate::support::health::Health;
use crate::support::text::printable;

/// A state that its step or window does not take.
struct Refused {
    key: String,
    /// A sentence.
    why: String,
    /// How to get past it without a restart.
    advice: &'static str,
}

fn state_key(owner: &str, step: &str) -> String {
    format!("{owner}/{step}")
}

impl Pipeline {
    fn restore_steps(&self, id: &str, owner: &str, steps: &mut Steps) -> Vec<Refused> {
        let refusals = steps.iter_mut().filter_map(|(name, step)| {
            let key = state_key(id, name);
            let why = step.restore(self.state.plugins.get(&key)?.clone()).err()?;
            Some(Refused {
                key,
                why: format!("step {name:?} of {owner} {why}"),
                advice: "give the step another `name`",
            })
        });
        refusals.collect()
    }

    fn restore(&self, flow: &mut Flow) -> Vec<Refused> {
        let mut refusals = Vec::new();
        for stream in &mut flow.streams {
            refusals.extend(self.restore_steps(&stream.name, &format!("stream {:?}", stream.name), &mut stream.steps));
        }
        for window in &mut flow.windows {
            let owner = format!("window {:?}", window.name);
            refusals.extend(self.restore_steps(&window.id, &owner, &mut window.steps));
            if let Some(Err(why)) = self.state.plugins.get(&*window.id).map(|state| window.restore(state)) {
                refusals.push(Refused {
                    key: window.id.to_string(),
                    why: format!("{owner} {why}"),
                    advice: "restart the gateway",
                });
            }
        }
        refusals
    }

    /// A state must not keep the gateway from starting, and must not be lost.
    pub(super) fn install_at_start(&mut self, mut flow: Flow) -> Result<()> {
        *self.handle.stats.firing() =
            self.state.plugins.get(firing::STATE_KEY).and_then(|it| Firing::restore(it)).unwrap_or_default();
        for Refused { key, why, .. } in self.restore(&mut flow) {
            let state = self.state.plugins.remove(&key).unwrap_or_default();
            let owner = key.split('/').next().unwrap_or_default().replace(':', "-");
            let path = self.settings.data_dir.join(format!("refused-state-{owner}-{}", &digest::sha256(&state)[..16]));
            disk::write_whole(&path, [state], IfExists::Replace)
                .with_context(|| format!("cannot write {}", path.display()))?;
            warn!("{}; it starts afresh, and the state is kept in {}", printable(&why), path.display());
        }
        self.install_all(flow);
        for window in self.windows.values() {
            self.state.windows.entry(window.name.clone()).or_default().open = window.open_rows();
        }
        self.handle.stats.set_windows(&self.state.windows);
        Ok(())
    }

    /// Switches all of the flow or none. It follows a seal, so `state` is up to date.
    pub(super) fn replace(&mut self, mut flow: Flow) -> Result<(), String> {
        if let Some(Refused { why, advice, .. }) = self.restore(&mut flow).pop() {
            return Err(format!("{why}; to start it afresh, {advice}"));
        }
        self.install_all(flow);
        Ok(())
    }

    fn install_all(&mut self, flow: Flow) {
        flow.streams.into_iter().for_each(|stream| _ = self.install(stream));
        for window in flow.windows {
            let parts = |window: &Window| -> Vec<Health> {
                window.steps.iter().map(|(_, step)| &step.plugin().health).chain([&window.health]).cloned().collect()
            };
            parts(&window).into_iter().for_each(|health| self.monitor.add(health));
            let replaced = self.windows.insert(window.id.clone(), window);
            replaced.iter().flat_map(parts).for_each(|health| self.monitor.remove(&health));
        }
        let of_streams = self.streams.iter().map(|(id, it)| (id, &it.tables.silver.name, &it.steps));
        let owners = of_streams.chain(self.windows.iter().map(|(id, it)| (id, &it.tables.gold.name, &it.steps)));
        let mut firing = self.handle.stats.firing();
        firing.running.clear();
        for (id, table, steps) in owners {
            for (name, _) in steps.iter().filter(|(_, step)| step.plan.stateful) {
                let step = (table.clone(), name.clone());
                if !self.state.plugins.contains_key(&state_key(id, name)) {
                    firing.forget(&step);
                }
                firing.running.insert(step);
            }
        }
    }

    /// The journal may hold events of a stream that has left the config.
    pub(super) fn index_of(&mut self, stream: &str) -> usize {
        self.streams.get_index_of(stream).unwrap_or_else(|| self.install(Stream::removed(stream)))
    }

    fn install(&mut self, stream: Stream) -> usize {
        stream.plugins().for_each(|(_, plugin)| self.monitor.add(plugin.health.clone()));
        let (index, replaced) = self.streams.insert_full(stream.name.clone(), stream);
        replaced.iter().flat_map(Stream::plugins).for_each(|(_, plugin)| self.monitor.remove(&plugin.health));
        index
    }

    /// Brings `state` up to date. Only the steps of what `has_run` can have changed.
    pub(super) fn save_states(&mut self, has_run: impl Fn(&Arc<str>) -> bool) {
        let states = &mut self.state.plugins;
        states.extend(self.handle.stats.firing().take_state().map(|state| (firing::STATE_KEY.into(), state)));
        states.extend(self.windows.iter_mut().filter_map(|(id, window)| Some((id.to_string(), window.take_state()?))));
        let of_windows = self.windows.iter_mut().map(|(id, window)| (id, &mut window.steps));
        for (id, steps) in self.streams.iter_mut().map(|(id, stream)| (id, &mut stream.steps)).chain(of_windows) {
            if has_run(id) {
                states.extend(steps.iter_mut().filter_map(|(name, step)| Some((state_key(id, name), step.state()?))));
            }
        }
    }
}
