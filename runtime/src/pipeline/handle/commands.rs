//! Commands to the pipeline. It carries them out once it has processed all that was durable when they were sent.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::journal::Journal;
use crate::pipeline::Flow;

/// Each variant holds the channel for its answer. The methods of [`Commands`] say what they do.
pub enum Command {
    CatchUp(oneshot::Sender<()>),
    Flush(oneshot::Sender<u64>),
    Replace(Flow, oneshot::Sender<Result<(), String>>),
}

#[derive(Clone)]
pub struct Commands {
    queue: Arc<Mutex<Vec<Command>>>,
    journal: Journal,
}

impl Commands {
    pub(super) fn new(journal: Journal) -> Self {
        Self { queue: Arc::default(), journal }
    }

    fn send<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> oneshot::Receiver<T> {
        let (done, answer) = oneshot::channel();
        self.queue.lock().push(command(done));
        self.journal.wake_reader();
        answer
    }

    /// Answers once every durable event has been through its stream. It cuts no checkpoint.
    pub fn catch_up(&self) -> oneshot::Receiver<()> {
        self.send(Command::CatchUp)
    }

    /// Puts every durable event into a checkpoint, and answers with that checkpoint's number.
    pub fn flush(&self) -> oneshot::Receiver<u64> {
        self.send(Command::Flush)
    }

    /// Switches to new builds of some streams and windows between two batches, and carries their state over.
    pub fn replace(&self, flow: Flow) -> oneshot::Receiver<Result<(), String>> {
        self.send(|done| Command::Replace(flow, done))
    }

    pub(in crate::pipeline) fn take_all(&self) -> Vec<Command> {
        std::mem::take(&mut self.queue.lock())
    }
}
