//! What the sources get of the gateway.

use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::Gateway;
use crate::lake;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::sources::{Downstream, Intake};

impl Gateway {
    pub fn intake(self: &Arc<Self>, once: bool, simulating: bool) -> Intake {
        let gateway = self.clone();
        Intake {
            config: self.config.core.clone(),
            clock: self.clock.clone(),
            reloads: self.running_core.subscribe(),
            journal: self.journal.clone(),
            loader: self.loader.clone(),
            downstream: self.clone(),
            single_process_streams: self.single_process_streams.clone(),
            monitor: self.monitor.clone(),
            fail: Arc::new(move |why| gateway.fail(why.to_owned())),
            stop: self.stop.clone(),
            once,
            simulating,
        }
    }
}

impl Downstream for Gateway {
    fn has_lake(&self) -> bool {
        self.lake.is_some()
    }

    fn has_sinks(&self) -> bool {
        !self.config.sinks.is_empty()
    }

    fn in_lake(&self, stream: &str, partitions: &[ExternalLog]) -> Result<Vec<Option<LogOffset>>> {
        let Some(lake) = &self.lake else { return Ok(vec![None; partitions.len()]) };
        self.runtime.block_on(lake::read::places(lake, stream, partitions)).map_err(|it| anyhow!(lake.describe(&it)))
    }

    fn delivered(&self, partition: &ExternalLog) -> Option<LogOffset> {
        self.outbox.progress().borrow().offsets.get(&partition.key()).copied()
    }

    fn handed_to_lake(&self, partition: &ExternalLog) -> Option<LogOffset> {
        self.outbox.progress().borrow().offsets_of_lake.get(&partition.key()).copied()
    }

    fn flush(&self) {
        self.hurry.send_replace(());
        drop(self.pipeline.commands.flush());
    }
}
