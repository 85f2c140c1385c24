//! Hot reload: on SIGHUP, and when a plugin or one of its files changes.
//!
//! The new streams and windows are compiled and checked aside. Only then does the pipeline switch, between two
//! batches and with the plugins' state. If anything fails, the old ones keep running.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tracing::info;

use super::{Gateway, schemas};
use crate::gateway::Config;
use crate::pipeline::Flow;
use crate::support::health::Health;
use crate::support::{describe, process};

/// A file must look the same twice, this far apart, before it is tried.
const POLL_EVERY: Duration = Duration::from_millis(500);

/// By stream and window, the inode, size and time of change of each file that its plugins read.
type Stamps = BTreeMap<String, Vec<Option<(u64, u64, i64, i64)>>>;

pub struct Reloader {
    /// The config that the running streams come from.
    config: Arc<Config>,
    /// As of the last try, whether or not it worked.
    tried: Stamps,
    /// Why a stream, or under "" the config, was not reloaded.
    failures: BTreeMap<String, String>,
}

fn stamps(config: &Config) -> Stamps {
    let stamp = |path| {
        std::fs::metadata(config.files.path(path)).ok().map(|it| (it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
    };
    let streams = config.streams.iter().map(|(name, stream)| (name, stream.plugins().collect::<Vec<_>>()));
    let windows = config.windows.iter().map(|(name, window)| (name, window.steps.iter().collect()));
    let all = streams.chain(windows).map(|(name, steps)| {
        (name.clone(), steps.into_iter().flat_map(|step| step.get_ref().paths()).map(stamp).collect())
    });
    all.collect()
}

impl Reloader {
    /// StreamOutput before the plugins are first read, so that no change goes unseen.
    pub fn new(config: &Arc<Config>) -> Self {
        Self { tried: stamps(config), config: config.clone(), failures: BTreeMap::new() }
    }

    /// A message on the channel has the config files read again.
    pub fn start(self, gateway: &Arc<Gateway>) -> Result<SyncSender<()>> {
        let (ask, asked) = std::sync::mpsc::sync_channel(1);
        gateway.spawn("reload", move |gateway| self.run(gateway, &asked))?;
        Ok(ask)
    }

    fn run(mut self, gateway: &Gateway, asked: &Receiver<()>) -> Result<()> {
        let health = gateway.monitor.part("reload");
        health.up("");
        let mut seen = self.tried.clone();
        loop {
            let has_files = self.tried.values().any(|files| !files.is_empty());
            match asked.recv_timeout(if has_files { POLL_EVERY } else { Duration::from_secs(3600) }) {
                Ok(()) => {
                    let outcome = self.reload_config(gateway);
                    self.report(&health, "", outcome);
                }
                Err(RecvTimeoutError::Timeout) => {
                    let before = std::mem::replace(&mut seen, stamps(&self.config));
                    for (name, files) in seen.iter().filter(|(name, files)| before.get(*name) == Some(files)) {
                        if self.tried.insert(name.clone(), files.clone()).as_ref() != Some(files) {
                            let outcome = self.reload_plugins(gateway, name);
                            self.report(&health, name, outcome);
                        }
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    fn report(&mut self, health: &Health, subject: &str, outcome: Result<String>) {
        process::release_free_memory();
        match outcome {
            Ok(done) => {
                info!("{done}");
                health.count("reloads", 1);
                self.failures.remove(subject);
                health.up(done);
            }
            Err(error) => {
                health.count("failed_reloads", 1);
                self.failures.insert(subject.to_owned(), describe(&error));
            }
        }
        if !self.failures.is_empty() {
            health.down_anew(format_args!(
                "the old version keeps running: {}",
                self.failures.values().cloned().collect::<Vec<_>>().join("; ")
            ));
        }
    }

    fn switch(gateway: &Gateway, config: &Config, flow: Flow) -> Result<()> {
        let single_process_streams = flow.single_process_streams(&config.windows);
        for source in gateway.config.sources.values() {
            source
                .check_reload(&gateway.single_process_streams, &single_process_streams)
                .map_err(|why| anyhow!(why))?;
        }
        let schemas = flow.schemas();
        let mut all_schemas = gateway.schemas.lock().clone();
        all_schemas.extend(schemas.clone());
        // The sinks that run are those of the start, whatever the files say now.
        for sink in gateway.config.sinks.values() {
            sink.check(&gateway.config.files, &all_schemas)
                .map_err(|why| anyhow!("{why} (as the sink was at the start; changing it takes a restart)"))?;
        }
        gateway.runtime.block_on(async {
            schemas::admit(&gateway.config, gateway.lake.as_ref(), &flow, true).await?;
            gateway.pipeline.commands.replace(flow).await?.map_err(|why| anyhow!(why))
        })?;
        gateway.schemas.lock().extend(schemas);
        Ok(())
    }

    fn reload_plugins(&self, gateway: &Gateway, name: &str) -> Result<String> {
        let running = gateway.schemas.lock().clone();
        Self::switch(
            gateway,
            &self.config,
            Flow::start_some(&self.config, &self.config.windows, &gateway.host, running, |other| other == name)?,
        )?;
        let noun = if self.config.streams.contains_key(name) { "stream" } else { "window" };
        Ok(format!("reloaded the plugins of {noun} {name:?}"))
    }

    fn reload_config(&mut self, gateway: &Gateway) -> Result<String> {
        let config = Arc::new(Config::load(&self.config.files.paths())?);
        // Sources and sinks were set up for these.
        let shape = |config: &Config| {
            let streams = config.streams.iter().map(|(name, stream)| (name.clone(), Some(stream.decoder.is_some())));
            streams.chain(config.windows.keys().map(|name| (name.clone(), None))).collect::<BTreeMap<_, _>>()
        };
        ensure!(
            shape(&config) == shape(&self.config),
            "adding or removing a stream, a window or a decoder takes a restart"
        );
        let tried = stamps(&config);
        Self::switch(gateway, &config, super::prepare(&config, &gateway.host)?)?;
        let rest = if config.fingerprint == gateway.config.fingerprint {
            ""
        } else {
            "; the changes outside [streams] and [windows] take a restart"
        };
        gateway.running_core.send_replace(config.core.clone());
        gateway.running_config.send_replace(config.clone());
        *self = Self { config, tried, failures: BTreeMap::new() };
        Ok(format!("reloaded the streams and their plugins{rest}"))
    }
}
