//! The thread that compresses the pipeline's rows and writes checkpoints, so that neither holds up
//! an alert.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use anyhow::Result;

use super::builder::Builder;
use super::checkpoint::Manifest;
use super::container::{self, BlobList};
use super::{MemoryLog, Outbox, Part, Rows, State};
use crate::journal::{Journal, Memo};
use crate::support::backoff::Backoff;
use crate::support::health::Health;

pub enum Message {
    Rows(Vec<Rows>),
    Seal(Box<Seal>),
}

/// Ends a checkpoint: it holds the rows sent since the last seal.
pub struct Seal {
    pub state: State,
    /// Their files are still to be filled in.
    pub parts: Vec<Part>,
    pub memos: Vec<Memo>,
}

pub struct Checkpointer {
    pub outbox: Arc<Outbox>,
    pub journal: Journal,
    pub memory: MemoryLog,
    pub health: Health,
}

impl Checkpointer {
    /// Runs until the sender is dropped. `ask_for_seal` is told the number of a checkpoint that is full.
    pub fn run(mut self, messages: Receiver<Message>, ask_for_seal: impl Fn(u64)) -> Result<()> {
        self.health.up("");
        let mut builder = Builder::default();
        for message in messages {
            match message {
                Message::Rows(all) => {
                    all.iter().try_for_each(|rows| builder.push(rows))?;
                    if builder.is_full() {
                        ask_for_seal(*self.outbox.sealed.borrow() + 1);
                    }
                }
                Message::Seal(seal) => self.seal(std::mem::take(&mut builder), *seal)?,
            }
        }
        Ok(())
    }

    fn seal(&mut self, mut builder: Builder, Seal { state, mut parts, memos }: Seal) -> Result<()> {
        let mut blobs = BlobList::default();
        for part in &mut parts {
            part.files = builder.finish(part, &mut blobs)?;
        }
        let manifest = Manifest { totals: state.totals.clone(), places: state.places.clone(), parts };
        let Outbox { files, budget, sealed, .. } = &*self.outbox;
        // Each try writes every byte again, to new files: a failed fsync is never just repeated.
        let mut store = || {
            let size_bytes = container::write(&files.path(state.checkpoint), &manifest, &blobs.parts)?;
            self.memory.append(&memos)?;
            state.save(&files.dir).map(|()| size_bytes)
        };
        let mut backoff = Backoff::default();
        budget.outbox.add(loop {
            match store() {
                Ok(size_bytes) => break size_bytes,
                Err(error) => {
                    self.health.down(format_args!("cannot write a checkpoint to {}: {error}", files.dir.display()))
                }
            }
            std::thread::sleep(backoff.next_pause());
        });
        self.health.up("");
        sealed.send_replace(state.checkpoint);
        if let Err(error) = self.journal.free_before(state.cursor.position) {
            self.health.fault("errors", format_args!("cannot delete a journal segment: {error}"));
        }
        Ok(())
    }
}
