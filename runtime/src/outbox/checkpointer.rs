//! The thread that compresses the pipeline's rows and writes checkpoints, so that neither holds up
//! an alert.

use std::sync::Arc;

use anyhow::Result;

use super::builder::Builder;
use super::checkpoint::Manifest;
use super::container::{self, BlobList};
use super::{MemoryLog, Outbox, Part, Rows, State};
use crate::journal::{Journal, Memo};
use crate::support::backoff::Backoff;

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
    /// When its first event was received.
    pub oldest: Option<i64>,
}

pub struct Checkpointer {
    pub outbox: Arc<Outbox>,
    pub journal: Journal,
    pub memory: MemoryLog,
}

impl Checkpointer {
    /// Runs to the end of `messages`. `ask_for_seal` is told the number of a checkpoint that is full.
    pub fn run(&mut self, messages: impl IntoIterator<Item = Message>, ask_for_seal: impl Fn(u64)) -> Result<()> {
        self.outbox.health.up("");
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

    fn seal(&mut self, mut builder: Builder, Seal { state, mut parts, memos, oldest }: Seal) -> Result<()> {
        let mut blobs = BlobList::default();
        for part in &mut parts {
            part.files = builder.finish(part, &mut blobs)?;
        }
        let manifest = Manifest { oldest, totals: state.totals.clone(), places: state.places.clone(), parts };
        let Outbox { files, budget, sealed, health, .. } = &*self.outbox;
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
                    health.down(format_args!("cannot write a checkpoint to {}: {error}", files.dir.display()))
                }
            }
            std::thread::sleep(backoff.next_pause());
        });
        health.up("");
        sealed.send_replace(state.checkpoint);
        if let Err(error) = self.journal.free_before(state.cursor.position) {
            health.fault("errors", format_args!("cannot delete a journal segment: {error}"));
        }
        Ok(())
    }
}
