//! Compresses the pipeline's rows and writes checkpoints. Each has a thread, so that neither holds up an
//! alert, and compression goes on while the disk syncs.

use std::sync::Arc;

use anyhow::Result;

use super::builder::Builder;
use super::checkpoint::Manifest;
use super::container::{self, BlobList};
use super::{Outbox, Part, PipelineState, Rows, SourceStateLog};
use crate::journal::{Journal, StateUpdate};
use crate::support::backoff::Backoff;

pub enum Message {
    Rows(Vec<Rows>),
    Seal(Box<Seal>),
}

/// Ends a checkpoint: it holds the rows sent since the last seal.
pub struct Seal {
    pub state: PipelineState,
    /// Their files are still to be filled in.
    pub parts: Vec<Part>,
    pub state_updates: Vec<StateUpdate>,
    /// When its first event was received.
    pub oldest: Option<i64>,
}

/// A checkpoint that is ready to be written.
pub struct Compressed {
    state: PipelineState,
    manifest: Manifest,
    blobs: BlobList,
    state_updates: Vec<StateUpdate>,
}

impl Compressed {
    fn new(mut builder: Builder, Seal { state, mut parts, state_updates, oldest }: Seal) -> Result<Self> {
        let mut blobs = BlobList::default();
        for part in &mut parts {
            part.files = builder.finish(part, &mut blobs)?;
        }
        let manifest = Manifest { oldest, totals: state.totals.clone(), offsets: state.offsets.clone(), parts };
        Ok(Self { state, manifest, blobs, state_updates })
    }
}

/// Runs to the end of `messages`, which follow checkpoint `last`. `ask_for_seal` is told the number of a
/// checkpoint that is full.
pub fn compress(
    messages: impl IntoIterator<Item = Message>,
    mut last: u64,
    ask_for_seal: impl Fn(u64),
    mut hand_over: impl FnMut(Compressed),
) -> Result<()> {
    let mut builder = Builder::default();
    for message in messages {
        match message {
            Message::Rows(all) => {
                all.iter().try_for_each(|rows| builder.push(rows))?;
                if builder.is_full() {
                    ask_for_seal(last + 1);
                }
            }
            Message::Seal(seal) => {
                last = seal.state.checkpoint;
                hand_over(Compressed::new(std::mem::take(&mut builder), *seal)?);
            }
        }
    }
    Ok(())
}

pub struct Checkpointer {
    outbox: Arc<Outbox>,
    journal: Journal,
    memory: SourceStateLog,
}

impl Checkpointer {
    pub fn new(outbox: Arc<Outbox>, journal: Journal, memory: SourceStateLog) -> Self {
        outbox.health.up("");
        Self { outbox, journal, memory }
    }

    /// Tries until the checkpoint is on disk, and then frees the journal behind it.
    pub fn store(&mut self, Compressed { state, manifest, blobs, state_updates }: Compressed) {
        let Outbox { files, budget, sealed, health, .. } = &*self.outbox;
        // Each try writes every byte again, to new files: a failed fsync is never just repeated.
        let mut store = || {
            let size_bytes = container::write(&files.path(state.checkpoint), &manifest, &blobs.parts)?;
            self.memory.append(&state_updates)?;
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
        drop(blobs);
        health.up("");
        sealed.send_replace(state.checkpoint);
        if let Err(error) = self.journal.free_before(state.cursor.position) {
            health.fault("errors", format_args!("cannot delete a journal segment: {error}"));
        }
    }
}
