//! Wires journal, pipeline, outbox, lake and sinks into one running gateway.
//!
//! A [`Gateway`] is a set of parts that each have one job, and no part holds the gateway. `start.rs` opens the parts
//! in order, and `threads.rs` starts their threads.

mod clock_corrector;
mod config;
pub mod control;
mod delivery;
mod downstream;
mod ingest;
mod lock;
mod maintenance;
pub mod metrics;
mod prepare;
mod recent;
mod refused;
mod reload;
pub mod replay;
mod running_config;
mod schema;
mod start;
mod status;
mod supervisor;
pub mod table_schemas;
mod tail;
mod taps;
#[cfg(test)]
mod testing;
mod threads;

use std::sync::Arc;

use tokio::runtime::Handle;

pub use config::Config;
pub use delivery::{MAX_OUTAGE, consumers};
pub use lock::Lock;
pub use prepare::{host, prepare};
pub use recent::row_json;
pub use reload::Reloader;
pub use schema::config_schema;
pub use status::{Backlog, Status, StreamStatus};

use delivery::Delivery;
use downstream::DownstreamProgress;
use ingest::Ingest;
use maintenance::LakeMaintenance;
use running_config::RunningConfig;
use supervisor::Supervisor;
use taps::Taps;

use crate::lake::Lake;
use crate::pipeline::PipelineHandle;
use crate::plugin::Host;
use crate::sources::Intake;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::health::{Monitor, State};

/// A running gateway. [`Gateway::start`] makes one.
pub struct Gateway {
    // The parts that an event passes through.
    pub ingest: Ingest,
    pub pipeline: PipelineHandle,
    pub taps: Arc<Taps>,
    pub delivery: Arc<Delivery>,

    // The parts that keep the gateway and its lake in order.
    pub config: Arc<RunningConfig>,
    pub supervisor: Supervisor,
    pub maintenance: LakeMaintenance,

    // What the parts share.
    pub clock: Clock,
    pub monitor: Monitor,
    pub runtime: Handle,
    host: Arc<Host>,
    lake: Option<Lake>,
    budget: Arc<Budget>,

    pub started_at_micros: i64,
}

impl Gateway {
    /// Gathers what a source works with.
    pub fn intake(&self, once: bool, simulating: bool) -> Intake {
        let downstream = DownstreamProgress {
            lake: self.lake.clone(),
            has_sinks: !self.config.at_start.sinks.is_empty(),
            delivery: self.delivery.clone(),
            runtime: self.runtime.clone(),
        };
        let supervisor = self.supervisor.clone();
        Intake {
            config: self.config.at_start.core.clone(),
            clock: self.clock.clone(),
            reloads: self.config.subscribe_to_core(),
            journal: self.ingest.journal.clone(),
            loader: self.ingest.loader.clone(),
            downstream: Arc::new(downstream),
            single_process_streams: self.config.single_process_streams_at_start.clone(),
            monitor: self.monitor.clone(),
            fail: Arc::new(move |why| supervisor.fail(why.to_owned())),
            stop: self.ingest.stop_sources.clone(),
            once,
            simulating,
        }
    }

    /// A number for a watchdog, which differs at the next call unless the pipeline is stuck. A plugin that runs
    /// counts as life, since its time is capped.
    ///
    /// It is `None` while the pipeline waits for a disk that fails or is full, which a restart would not mend.
    pub fn heartbeat(&self) -> Option<u64> {
        if self.delivery.outbox.health.report().state == State::Down {
            return None;
        }
        Some(self.pipeline.heartbeat.count() + self.host.ticks())
    }
}
