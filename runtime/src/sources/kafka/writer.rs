//! Writes the source's entries to the journal, from a thread that may block.

use std::sync::Arc;

use anyhow::Result;

use crate::journal::{Entry, Journal};
use crate::sources::Intake;
use crate::support::clock::Clock;

#[derive(Clone)]
pub struct JournalWriter {
    source_name: Arc<str>,
    journal: Journal,
    clock: Clock,
}

impl JournalWriter {
    pub fn new(source_name: &str, intake: &Intake) -> Self {
        Self { source_name: source_name.into(), journal: intake.journal.clone(), clock: intake.clock.clone() }
    }

    /// Whether the journal can take another batch now.
    pub fn is_ready(&self) -> bool {
        self.journal.check_ready().is_ok()
    }

    /// How many bytes of records to put in one entry.
    pub fn batch_bytes(&self) -> usize {
        self.journal.batch_bytes()
    }

    pub fn new_entry(&self) -> Entry {
        Entry::new(&self.source_name, &self.clock)
    }

    /// Appends the entry, and waits for its fsync.
    pub fn append(&self, entry: Entry) -> Result<()> {
        let receipt = self.journal.append(|_| entry);
        futures::executor::block_on(receipt.durable())?;
        Ok(())
    }
}
