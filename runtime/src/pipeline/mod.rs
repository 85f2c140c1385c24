//! The pipeline: one thread that reads the journal, runs streams and windows, and decides when to cut a checkpoint.
//!
//! ```text
//! journal record ─► pending batches ─► streams ─► windows
//!                                         └──────────┴─► outlets: the outbox, and the tap
//! ```
//!
//! [`records`] has that path, which is the same for the journal's own logs and for external ones. A checkpoint is cut
//! only when no event is left in a batch. So its rows, the plugins' state and the cursor always agree.
//!
//! The pipeline uses no network.

mod batches;
mod checkpoint;
mod firing;
mod flow;
mod handle;
mod outlets;
mod outputs;
mod records;
mod row_set;
mod running;
mod steps;
mod stream;
#[cfg(test)]
mod tests;
mod ticks;
mod timeline;
mod window;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use batches::PendingBatches;
use checkpoint::OpenCheckpoint;
pub use firing::{Firing, StepAlert};
pub use flow::Flow;
use handle::Command;
pub use handle::PipelineHandle;
pub use outlets::{Outlets, Tap};
use running::RunningFlow;
pub use stream::Stream;
use ticks::Ticks;
use timeline::TimelineEvent;
pub use window::{Window, WindowConfig, Windows};

use crate::journal::{Journal, Position, Reader};
use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::{PipelineState, Seal};
use crate::support::health::Monitor;

/// A checkpoint is cut early once it covers this much of the journal, or a 32nd of the disk's budget.
const JOURNAL_BYTES_PER_CHECKPOINT: u64 = 128 * MIB as u64;
const LONGEST_IDLE: Duration = Duration::from_secs(3600);

pub struct Settings {
    pub gateway: String,
    pub data_dir: PathBuf,
    pub checkpoint_every: Duration,
    /// The tables that the lake or a sink reads. `None` means all. Only their rows go to the outbox.
    pub wanted: Option<Vec<TableName>>,
    /// Whether sources are running. If not, a silent stream is merely unheard, so the clock closes no window.
    pub has_sources: bool,
}

impl Settings {
    fn wants(&self, table: &TableName) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted.contains(table))
    }
}

pub struct Pipeline {
    settings: Settings,
    journal: Journal,
    handle: PipelineHandle,
    outlets: Outlets,
    flow: RunningFlow,
    /// Events that were read, and have not been through their streams.
    batches: PendingBatches,
    /// The order in which those events stood in the journal, for the windows.
    timeline: Vec<TimelineEvent>,
    ticks: Ticks,
    /// What the next checkpoint will store. `checkpoint` is the number of the last one that was cut.
    state: PipelineState,
    /// What has happened since the last checkpoint was cut.
    open_checkpoint: OpenCheckpoint,
}

impl Pipeline {
    /// Goes on from `state`, which is that of the last checkpoint.
    pub fn new(
        settings: Settings,
        flow: Flow,
        mut state: PipelineState,
        journal: Journal,
        monitor: Monitor,
        handle: PipelineHandle,
        outlets: Outlets,
    ) -> Result<Self> {
        let mut running = RunningFlow::new(monitor, handle.stats.clone());
        running.start(flow, &mut state, &settings.data_dir)?;
        Ok(Self {
            batches: PendingBatches::new(&settings.gateway),
            ticks: Ticks::new(journal.clone()),
            flow: running,
            timeline: Vec::new(),
            open_checkpoint: OpenCheckpoint::default(),
            settings,
            journal,
            handle,
            outlets,
            state,
        })
    }

    /// Returns only with an error. The process may end at any moment, as the journal has all that no checkpoint has.
    pub fn run(mut self, mut reader: Reader) -> Result<()> {
        loop {
            let end = self.catch_up(&mut reader)?;
            let pauses = [self.time_to_checkpoint(), self.tick_if_due()];
            let pause = pauses.into_iter().flatten().fold(LONGEST_IDLE, Duration::min);
            self.journal.wait_beyond(end, pause);
        }
    }

    /// Processes every durable record, and then carries out the commands that wait. Returns the journal's end.
    pub fn catch_up(&mut self, reader: &mut Reader) -> Result<Position> {
        // The commands are taken first, so that a flush covers all that was durable when it was asked for.
        let commands = self.handle.commands.take_all();
        let end = self.journal.end();
        while let Some(record) = reader.next(end)? {
            self.take_record(&record)?;
        }
        self.process_batches()?;
        self.move_cursor(reader.position());
        self.cut_checkpoint_if_due()?;
        for command in commands {
            self.carry_out(command)?;
        }
        Ok(end)
    }

    /// An answer is dropped if its caller has stopped waiting.
    fn carry_out(&mut self, command: Command) -> Result<()> {
        match command {
            Command::CatchUp(answer) => _ = answer.send(()),
            Command::Flush(answer) => {
                self.cut_checkpoint()?;
                _ = answer.send(self.state.checkpoint);
            }
            Command::Replace(flow, answer) => {
                // The checkpoint brings the saved states up to date, and the new plugins start from those.
                self.cut_checkpoint()?;
                _ = answer.send(self.flow.replace(flow, &self.state));
            }
        }
        Ok(())
    }

    /// Journals the clock if a window is waiting for it. Returns how soon to call this again.
    fn tick_if_due(&mut self) -> Option<Duration> {
        if !self.settings.has_sources {
            return None;
        }
        let due_at = self.flow.windows.values().filter_map(Window::due).min()?;
        Some(self.ticks.tick_if_due(due_at))
    }

    /// The number that the open checkpoint will have.
    fn open_checkpoint_number(&self) -> u64 {
        self.state.checkpoint + 1
    }

    /// `None` while there is nothing to put into a checkpoint.
    fn time_to_checkpoint(&self) -> Option<Duration> {
        let age = self.journal.clock().since(self.open_checkpoint.opened_at?);
        Some(self.settings.checkpoint_every.saturating_sub(age))
    }

    fn cut_checkpoint_if_due(&mut self) -> Result<()> {
        let max_journal_bytes = JOURNAL_BYTES_PER_CHECKPOINT.min(self.journal.usable_bytes() / 32);
        let is_due = self.handle.checkpoints.is_requested(self.open_checkpoint_number())
            || self.open_checkpoint.journal_bytes > max_journal_bytes
            || self.time_to_checkpoint() == Some(Duration::ZERO);
        if is_due { self.cut_checkpoint() } else { Ok(()) }
    }

    /// Ends the open checkpoint, if anything has happened in it. The outbox then *seals* it, which makes it durable.
    fn cut_checkpoint(&mut self) -> Result<()> {
        self.process_batches()?;
        let open = std::mem::take(&mut self.open_checkpoint);
        if open.opened_at.is_none() {
            return Ok(());
        }
        self.flow.save_states(&mut self.state, &open.streams_and_windows());
        self.state.checkpoint += 1;
        self.outlets.seal(Seal {
            state: self.state.clone(),
            parts: open.parts(&self.flow, &self.settings),
            oldest: open.first_receipt,
            state_updates: open.state_updates.into_values().collect(),
        })
    }
}
