//! What the pipeline publishes about its work, for `status`, the metrics, the console and `load`.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::model::WindowCounts;
use crate::model::load_report::LoadReport;
use crate::pipeline::Firing;

#[derive(Clone, Default)]
pub struct PipelineStats {
    first_receipt: Arc<Mutex<Option<i64>>>,
    windows: Arc<Mutex<BTreeMap<String, WindowCounts>>>,
    firing: Arc<Mutex<Firing>>,
    load_report: Arc<Mutex<LoadReport>>,
}

impl PipelineStats {
    /// When the first event of the newest checkpoint, open or sealed, was received.
    pub fn first_receipt(&self) -> Option<i64> {
        *self.first_receipt.lock()
    }

    pub(in crate::pipeline) fn set_first_receipt(&self, received_at: i64) {
        *self.first_receipt.lock() = Some(received_at);
    }

    /// The counts of each window, by its name.
    pub fn windows(&self) -> BTreeMap<String, WindowCounts> {
        self.windows.lock().clone()
    }

    pub(in crate::pipeline) fn set_windows(&self, counts: &BTreeMap<String, WindowCounts>) {
        self.windows.lock().clone_from(counts);
    }

    /// The alerts that are firing. The pipeline waits while the guard is held.
    pub fn firing(&self) -> MutexGuard<'_, Firing> {
        self.firing.lock()
    }

    /// What has become of the events of loaded files, since the last call.
    pub fn take_load_report(&self) -> LoadReport {
        std::mem::take(&mut self.load_report.lock())
    }

    pub(in crate::pipeline) fn load_report(&self) -> MutexGuard<'_, LoadReport> {
        self.load_report.lock()
    }
}
