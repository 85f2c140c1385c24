//! Tells the source of an external log how far the lake and the sinks have come.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use tokio::runtime::Handle;

use super::delivery::Delivery;
use crate::lake::{self, Lake};
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::sources::Downstream;

pub struct DownstreamProgress {
    pub lake: Option<Lake>,
    pub has_sinks: bool,
    pub delivery: Arc<Delivery>,
    pub runtime: Handle,
}

impl Downstream for DownstreamProgress {
    fn has_lake(&self) -> bool {
        self.lake.is_some()
    }

    fn has_sinks(&self) -> bool {
        self.has_sinks
    }

    fn in_lake(&self, stream: &str, logs: &[ExternalLog]) -> Result<Vec<Option<LogOffset>>> {
        let Some(lake) = &self.lake else { return Ok(vec![None; logs.len()]) };
        let offsets = self.runtime.block_on(lake::read::external_log_offsets(lake, stream, logs));
        offsets.map_err(|error| anyhow!(lake.describe(&error)))
    }

    fn delivered(&self, log: &ExternalLog) -> Option<LogOffset> {
        self.delivery.outbox.progress().borrow().offsets.get(&log.key()).copied()
    }

    fn handed_to_lake(&self, log: &ExternalLog) -> Option<LogOffset> {
        self.delivery.outbox.progress().borrow().offsets_of_lake.get(&log.key()).copied()
    }

    fn flush(&self) {
        drop(self.delivery.flush());
    }
}
