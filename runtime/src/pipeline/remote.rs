//! How other threads ask things of the pipeline, and hear from it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use arrow::array::RecordBatch;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{oneshot, watch};

use super::{Firing, Flow, Loaded};
use crate::journal::Journal;
use crate::model::WindowCounts;

pub(super) enum Request {
    CatchUp(oneshot::Sender<()>),
    Flush(oneshot::Sender<u64>),
    Replace(Flow, oneshot::Sender<Result<(), String>>),
}

/// By window, the rows that its open windows would give now, before the steps.
pub type Preview = BTreeMap<String, RecordBatch>;

#[derive(Default)]
struct Asked {
    requests: Mutex<Vec<Request>>,
    checkpoint: AtomicU64,
    oldest: Mutex<Option<i64>>,
    loaded: Mutex<Loaded>,
    windows: Mutex<BTreeMap<String, WindowCounts>>,
    firing: Mutex<Firing>,
    wants_preview: AtomicBool,
    preview: watch::Sender<Preview>,
    beats: AtomicU64,
}

#[derive(Clone)]
pub struct Remote {
    journal: Journal,
    asked: Arc<Asked>,
}

impl Remote {
    pub fn new(journal: Journal) -> Self {
        Self { journal, asked: Arc::default() }
    }

    fn send<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> oneshot::Receiver<T> {
        let (done, answer) = oneshot::channel();
        self.asked.requests.lock().push(request(done));
        self.journal.nudge();
        answer
    }

    /// Answers once all that is durable has been through its stream. It cuts no checkpoint.
    pub fn catch_up(&self) -> oneshot::Receiver<()> {
        self.send(Request::CatchUp)
    }

    /// Has all that is durable put into a checkpoint, and answers with that checkpoint's number.
    pub fn flush(&self) -> oneshot::Receiver<u64> {
        self.send(Request::Flush)
    }

    /// Switches to new builds of some streams and windows between two batches, carrying their state over.
    pub fn replace(&self, flow: Flow) -> oneshot::Receiver<Result<(), String>> {
        self.send(|done| Request::Replace(flow, done))
    }

    /// Has a checkpoint cut soon, if it is still open.
    pub fn ask_for_checkpoint(&self, number: u64) {
        if self.asked.checkpoint.fetch_max(number, SeqCst) < number {
            self.journal.nudge();
        }
    }

    /// What has become of the events of files, since it was last taken.
    pub fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.asked.loaded.lock()
    }

    /// When the first event of the newest checkpoint, open or sealed, was received.
    pub fn oldest(&self) -> MutexGuard<'_, Option<i64>> {
        self.asked.oldest.lock()
    }

    pub fn windows(&self) -> MutexGuard<'_, BTreeMap<String, WindowCounts>> {
        self.asked.windows.lock()
    }

    pub fn firing(&self) -> MutexGuard<'_, Firing> {
        self.asked.firing.lock()
    }

    /// A pipeline that is too busy to answer within `patience` has its last answer taken.
    pub async fn preview(&self, patience: Duration) -> Preview {
        let mut preview = self.asked.preview.subscribe();
        self.asked.wants_preview.store(true, SeqCst);
        self.journal.nudge();
        _ = tokio::time::timeout(patience, preview.changed()).await;
        preview.borrow().clone()
    }

    /// A number that is higher at the next call, unless the pipeline is stuck.
    pub fn pulse(&self) -> u64 {
        let beats = self.asked.beats.load(SeqCst);
        self.journal.nudge();
        beats
    }

    /// Between two batches: shows a sign of life, and gives a preview if one was asked for.
    pub(super) fn beat(&self, preview: impl FnOnce() -> Preview) {
        self.asked.beats.fetch_add(1, SeqCst);
        if self.asked.wants_preview.swap(false, SeqCst) {
            self.asked.preview.send_replace(preview());
        }
    }

    pub(super) fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.asked.requests.lock())
    }

    pub(super) fn wants_checkpoint(&self, number: u64) -> bool {
        self.asked.checkpoint.load(SeqCst) >= number
    }
}
