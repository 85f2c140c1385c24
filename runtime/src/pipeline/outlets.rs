//! Where the pipeline's rows go.

use std::sync::mpsc::SyncSender;

use anyhow::{Context, Result};

use super::Settings;
use crate::outbox::{PipelineMessage, Rows, Seal};

/// Sees rows as soon as they are made, with the number of the checkpoint that will hold them. It must not block.
pub type Tap = Box<dyn Fn(u64, &Rows) + Send>;

pub struct Outlets {
    pub tap: Tap,
    pub outbox: SyncSender<PipelineMessage>,
}

impl Outlets {
    /// Shows all rows to the tap, and sends those of the wanted tables to the outbox.
    pub(super) fn send(&self, settings: &Settings, checkpoint: u64, mut tables: Vec<Rows>) -> Result<()> {
        for rows in &tables {
            (self.tap)(checkpoint, rows);
        }
        tables.retain(|rows| settings.wants(&rows.table));
        self.send_to_outbox(PipelineMessage::Rows(tables))
    }

    /// Tells the outbox that the rows since the last seal make one checkpoint.
    pub(super) fn seal(&self, seal: Seal) -> Result<()> {
        self.send_to_outbox(PipelineMessage::Seal(seal.into()))
    }

    fn send_to_outbox(&self, message: PipelineMessage) -> Result<()> {
        self.outbox.send(message).ok().context("the outbox has stopped")
    }
}
