//! What the sources get of the gateway.

use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::Gateway;
use crate::lake;
use crate::model::partition::{Partition, Place};
use crate::sources::{Downstream, Intake};

impl Gateway {
    pub fn intake(self: &Arc<Self>, once: bool, simulating: bool) -> Intake {
        let gateway = self.clone();
        Intake {
            config: self.config.clone(),
            reloads: self.running_config.subscribe(),
            journal: self.journal.clone(),
            loader: self.loader.clone(),
            downstream: self.clone(),
            undivided: self.undivided.clone(),
            monitor: self.monitor.clone(),
            fail: Arc::new(move |why| gateway.fail(why.to_owned())),
            stop: self.stop.clone(),
            once,
            simulating,
        }
    }
}

impl Downstream for Gateway {
    fn in_lake(&self, stream: &str, partitions: &[Partition]) -> Result<Vec<Option<Place>>> {
        let Some(lake) = &self.lake else { return Ok(vec![None; partitions.len()]) };
        self.runtime.block_on(lake::read::places(lake, stream, partitions)).map_err(|it| anyhow!(lake.describe(&it)))
    }

    fn delivered(&self, partition: &Partition) -> Option<Place> {
        self.outbox.progress().borrow().places.get(&partition.key()).copied()
    }

    fn handed_to_lake(&self, partition: &Partition) -> Option<Place> {
        self.outbox.progress().borrow().places_of_lake.get(&partition.key()).copied()
    }

    fn hurry(&self) {
        self.hurry.send_replace(());
        drop(self.pipeline.flush());
    }
}
