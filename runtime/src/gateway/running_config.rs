//! The config and the table schemas that are in force.
//!
//! A reload changes the streams and windows, and with them the schemas. All else stays as it was at the start.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Config;
use crate::config::CoreConfig;
use crate::model::SingleProcessStreams;
use crate::model::table::{Schemas, TableName, TableSchema};
use crate::pipeline::Flow;

pub struct RunningConfig {
    /// The config that the sources, the sinks and the lake run with.
    pub at_start: Arc<Config>,
    /// The sources of external logs chose by these streams how to share their work with other processes.
    pub(super) single_process_streams_at_start: Arc<SingleProcessStreams>,
    current: Mutex<Arc<Config>>,
    /// The part of `current` that sources see.
    current_core: watch::Sender<Arc<CoreConfig>>,
    schemas: Mutex<Schemas>,
}

impl RunningConfig {
    /// `flow` is the one that was started from `config`.
    pub(super) fn new(config: &Arc<Config>, flow: &Flow) -> Self {
        Self {
            at_start: config.clone(),
            single_process_streams_at_start: Arc::new(flow.single_process_streams(&config.windows)),
            current: Mutex::new(config.clone()),
            current_core: watch::Sender::new(config.core.clone()),
            schemas: Mutex::new(flow.schemas()),
        }
    }

    /// The config that the running streams and windows come from.
    pub fn current(&self) -> Arc<Config> {
        self.current.lock().clone()
    }

    pub(super) fn subscribe_to_core(&self) -> watch::Receiver<Arc<CoreConfig>> {
        self.current_core.subscribe()
    }

    /// Records that the pipeline now runs the streams and windows of `config`.
    pub(super) fn set_current(&self, config: &Arc<Config>) {
        self.current_core.send_replace(config.core.clone());
        *self.current.lock() = config.clone();
    }

    /// The names of all tables that the pipeline makes rows for.
    pub fn tables(&self) -> Vec<TableName> {
        self.schemas.lock().keys().cloned().collect()
    }

    pub fn schema(&self, table: &TableName) -> Option<Arc<TableSchema>> {
        self.schemas.lock().get(table).cloned()
    }

    pub(super) fn schemas(&self) -> Schemas {
        self.schemas.lock().clone()
    }

    /// Replaces the schemas of some tables, and leaves those of the others.
    pub(super) fn update_schemas(&self, changed: Schemas) {
        self.schemas.lock().extend(changed);
    }
}
