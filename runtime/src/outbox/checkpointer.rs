//! Compresses the pipeline's rows and writes checkpoints. Each of the two jobs has a thread, so that neither holds
//! up an alert, and compression goes on while the disk syncs.

use std::sync::Arc;

use anyhow::Result;

use super::builder::Builder;
use super::checkpoint::Manifest;
use super::container::{self, BlobList};
use super::{Outbox, PipelineState, Rows, SourceStateLog, TablePart};
use crate::journal::{Journal, StateUpdate};
use crate::support::backoff::Backoff;

/// What the pipeline sends to the outbox.
pub enum PipelineMessage {
    Rows(Vec<Rows>),
    Seal(Box<Seal>),
}

/// Ends a checkpoint, which holds the rows that were sent since the last seal.
pub struct Seal {
    pub state: PipelineState,
    /// The checkpoint's parts. Their `files` are empty, and [`compress`] fills them in.
    pub parts: Vec<TablePart>,
    pub state_updates: Vec<StateUpdate>,
    /// When the checkpoint's first event was received, in microseconds.
    pub oldest: Option<i64>,
}

/// A checkpoint that is ready to be written.
pub struct CompressedCheckpoint {
    state: PipelineState,
    manifest: Manifest,
    blobs: BlobList,
    state_updates: Vec<StateUpdate>,
}

impl CompressedCheckpoint {
    fn new(mut builder: Builder, seal: Seal) -> Result<Self> {
        let Seal { state, mut parts, state_updates, oldest } = seal;
        let mut blobs = BlobList::default();
        for part in &mut parts {
            part.files = builder.finish(part, &mut blobs)?;
        }
        let manifest = Manifest { oldest, totals: state.totals.clone(), offsets: state.offsets.clone(), parts };
        Ok(Self { state, manifest, blobs, state_updates })
    }
}

/// Compresses rows until `messages` ends, and passes each sealed checkpoint to `hand_over`.
///
/// The messages follow checkpoint `last_sealed`. When a checkpoint is full, `ask_for_seal` is called with its number.
pub fn compress(
    messages: impl IntoIterator<Item = PipelineMessage>,
    mut last_sealed: u64,
    ask_for_seal: impl Fn(u64),
    mut hand_over: impl FnMut(CompressedCheckpoint),
) -> Result<()> {
    let mut builder = Builder::default();
    for message in messages {
        match message {
            PipelineMessage::Rows(batches) => {
                for rows in &batches {
                    builder.push(rows)?;
                }
                if builder.is_full() {
                    ask_for_seal(last_sealed + 1);
                }
            }
            PipelineMessage::Seal(seal) => {
                last_sealed = seal.state.checkpoint;
                hand_over(CompressedCheckpoint::new(std::mem::take(&mut builder), *seal)?);
            }
        }
    }
    Ok(())
}

/// Writes compressed checkpoints to the outbox.
pub struct Checkpointer {
    outbox: Arc<Outbox>,
    journal: Journal,
    source_state_log: SourceStateLog,
}

impl Checkpointer {
    pub fn new(outbox: Arc<Outbox>, journal: Journal, source_state_log: SourceStateLog) -> Self {
        outbox.health.up("");
        Self { outbox, journal, source_state_log }
    }

    /// Tries until the checkpoint is on disk, and then frees the journal behind it.
    pub fn store(&mut self, checkpoint: CompressedCheckpoint) {
        let size_bytes = self.write_until_done(&checkpoint);
        let outbox = &self.outbox;
        outbox.budget.outbox.add(size_bytes);
        // The files' memory is freed before the consumers wake up and read them back.
        drop(checkpoint.blobs);
        outbox.health.up("");
        outbox.sealed.send_replace(checkpoint.state.checkpoint);
        if let Err(error) = self.journal.free_before(checkpoint.state.cursor.position) {
            outbox.health.fault("errors", format_args!("cannot delete a journal segment: {error}"));
        }
    }

    /// Each try writes every byte again, to new files: a failed fsync is never just repeated.
    fn write_until_done(&mut self, checkpoint: &CompressedCheckpoint) -> u64 {
        let mut backoff = Backoff::default();
        loop {
            match self.write(checkpoint) {
                Ok(size_bytes) => return size_bytes,
                Err(error) => {
                    let folder = self.outbox.files.dir.display();
                    self.outbox.health.down(format_args!("cannot write a checkpoint to {folder}: {error}"));
                    self.outbox.clock.sleep_blocking(backoff.next_pause());
                }
            }
        }
    }

    /// Returns the size of the checkpoint's file. The state is saved last, because that seals the checkpoint.
    fn write(&mut self, checkpoint: &CompressedCheckpoint) -> std::io::Result<u64> {
        let CompressedCheckpoint { state, manifest, blobs, state_updates } = checkpoint;
        let files = &self.outbox.files;
        let size_bytes = container::write(&files.path(state.checkpoint), manifest, &blobs.parts)?;
        self.source_state_log.append(state_updates)?;
        state.save(&files.dir)?;
        Ok(size_bytes)
    }
}
