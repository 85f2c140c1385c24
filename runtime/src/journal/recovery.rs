//! Finds out, at a start, what the journal holds beyond the last checkpoint.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;

use super::{Cursor, GATEWAY_ALERTS, Position, Reader, SourceState, segments};
use crate::model::Totals;
use crate::support::disk::{self, Numbered};

/// What the last checkpoint knew. [`Self::catch_up`] adds what the journal holds after that checkpoint.
#[derive(Default)]
pub struct Recovered {
    pub source_state: SourceState,
    /// How many events each stream has accepted.
    pub accepted: BTreeMap<String, u64>,
    /// When the oldest event that no checkpoint has was received.
    pub oldest: Option<i64>,
}

impl Recovered {
    pub fn new(source_state: SourceState, totals: &Totals) -> Self {
        let accepted = totals.iter().map(|(stream, counts)| (stream.clone(), counts.total())).collect();
        Self { source_state, accepted, oldest: None }
    }

    /// Reads the journal from `cursor` on, and changes nothing on disk.
    pub fn catch_up(&mut self, data_dir: &Path, cursor: &Cursor) -> Result<()> {
        let mut reader = Reader::new(segments(data_dir), cursor.position, None);
        while let Some(record) = reader.next(Position::END)? {
            for run in record.runs.iter().filter(|run| run.stream != GATEWAY_ALERTS) {
                let new_events = run.count - cursor.events_done(record.log, run);
                *self.accepted.entry(run.stream.to_owned()).or_default() += new_events;
                if new_events > 0 {
                    self.oldest.get_or_insert(record.received_at);
                }
            }
            for update in record.state_updates.into_owned() {
                self.source_state.apply(update);
            }
        }
        Ok(())
    }
}

/// Syncs every segment, and returns the number of the last.
///
/// After a kill, the end of the journal may be in the page cache only. Recovery is about to rely on it.
pub(super) fn sync_segments(segments: &Numbered) -> std::io::Result<Option<u64>> {
    disk::create_dirs(&segments.dir)?;
    let numbers = segments.list()?;
    for number in &numbers {
        disk::sync_again(&segments.path(*number))?;
    }
    disk::sync_dir(&segments.dir)?;
    Ok(numbers.last().copied())
}
