//! Hot reload: on SIGHUP, and when a plugin or one of its files changes.
//!
//! The new streams and windows are compiled and checked aside. Only then does the pipeline switch, between two
//! batches and with the plugins' state. If anything fails, the old ones keep running.
//!
//! This file decides when to reload and reports the result. `switch.rs` does the reloading.

mod file_versions;
mod switch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use anyhow::Result;
use tracing::info;

use file_versions::{PluginFileVersions, plugin_file_versions};
use switch::{FlowSwitch, check_same_shape};

use super::{Config, Gateway};
use crate::support::health::Health;
use crate::support::{describe, process};

/// A file must look the same twice, this far apart, before it is tried.
const POLL_EVERY: Duration = Duration::from_millis(500);
/// The pause between polls when no plugin reads a file.
const IDLE_POLL_EVERY: Duration = Duration::from_secs(3600);

/// What one reload covers.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ReloadScope {
    WholeConfig,
    /// The plugins of the stream or window with this name.
    Plugins(String),
}

pub struct Reloader {
    /// The config that the running streams come from.
    config: Arc<Config>,
    /// The plugins' files as they were at the last try, whether or not it worked.
    tried_versions: PluginFileVersions,
    /// Why the last reload of each scope failed, if it did.
    failures: BTreeMap<ReloadScope, String>,
}

impl Reloader {
    /// Call this before the plugins are first read, so that no change goes unseen.
    pub fn new(config: &Arc<Config>) -> Self {
        Self { config: config.clone(), tried_versions: plugin_file_versions(config), failures: BTreeMap::new() }
    }

    /// Starts the `reload` thread. A message on the returned channel has the config files read again.
    pub fn start(self, gateway: &Gateway) -> Result<SyncSender<()>> {
        let switch = FlowSwitch {
            running: gateway.config.clone(),
            host: gateway.host.clone(),
            lake: gateway.lake.clone(),
            pipeline: gateway.pipeline.clone(),
            runtime: gateway.runtime.clone(),
        };
        let monitor = gateway.monitor.clone();
        let (request_reload, requests) = sync_channel(1);
        gateway.supervisor.spawn("reload", move || {
            self.run(&switch, &monitor.part("reload"), &requests);
            Ok(())
        })?;
        Ok(request_reload)
    }

    fn run(mut self, switch: &FlowSwitch, health: &Health, requests: &Receiver<()>) {
        health.up("");
        let mut at_last_poll = self.tried_versions.clone();
        loop {
            match requests.recv_timeout(self.poll_interval()) {
                Ok(()) => {
                    let result = self.reload_config(switch);
                    self.report(health, ReloadScope::WholeConfig, result);
                }
                Err(RecvTimeoutError::Timeout) => {
                    let now = plugin_file_versions(&self.config);
                    for name in file_versions::ready_to_try(&self.tried_versions, &at_last_poll, &now) {
                        self.tried_versions.insert(name.clone(), now[name].clone());
                        let result = self.reload_plugins(switch, name);
                        self.report(health, ReloadScope::Plugins(name.clone()), result);
                    }
                    at_last_poll = now;
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn poll_interval(&self) -> Duration {
        let has_files = self.tried_versions.values().any(|files| !files.is_empty());
        if has_files { POLL_EVERY } else { IDLE_POLL_EVERY }
    }

    /// Reloads the plugins of one stream or window, and returns a line for the log.
    fn reload_plugins(&self, switch: &FlowSwitch, name: &str) -> Result<String> {
        switch.replace_one(&self.config, name)?;
        let kind = if self.config.streams.contains_key(name) { "stream" } else { "window" };
        Ok(format!("reloaded the plugins of {kind} {name:?}"))
    }

    /// Reads the config files again, reloads every stream and window, and returns a line for the log.
    fn reload_config(&mut self, switch: &FlowSwitch) -> Result<String> {
        let config = Arc::new(Config::load(&self.config.files.paths())?);
        check_same_shape(&self.config, &config)?;
        let reloaded = Self::new(&config);
        switch.replace_all(&config)?;
        *self = reloaded;

        let mut line = "reloaded the streams and their plugins".to_owned();
        if config.fingerprint != switch.running.at_start.fingerprint {
            line += "; the changes outside [streams] and [windows] take a restart";
        }
        Ok(line)
    }

    /// The part `reload` stays down for as long as the last reload of any scope has failed.
    fn report(&mut self, health: &Health, scope: ReloadScope, result: Result<String>) {
        process::release_free_memory();
        match result {
            Ok(line) => {
                info!("{line}");
                health.count("reloads", 1);
                self.failures.remove(&scope);
                health.up(line);
            }
            Err(error) => {
                health.count("failed_reloads", 1);
                self.failures.insert(scope, describe(&error));
            }
        }
        if !self.failures.is_empty() {
            let reasons: Vec<&str> = self.failures.values().map(String::as_str).collect();
            health.down_anew(format_args!("the old version keeps running: {}", reasons.join("; ")));
        }
    }
}
