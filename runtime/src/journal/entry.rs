//! What a source appends to the journal.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::packing::put_event;
use super::{GATEWAY_ALERTS, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::external_log::OffsetRange;
use crate::support::clock::Clock;

/// A digest of a file's content and of the stream that it is loaded into.
pub type FileId = [u8; 16];

/// What an entry means to windows. The order of the variants is stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Marker {
    /// The entry's time of receipt moves the windows' clock.
    Live,
    /// Like `Live`, but the entry is written even though it holds nothing.
    Tick,
    /// The entry's events are windowed with the rest of their file, and with nothing else.
    File { id: FileId, is_last: bool },
    /// The sources have nothing more.
    End,
    /// The entry fills the room of damaged bytes, and has no time.
    Nothing,
}

impl Marker {
    /// Whether the entry's time of receipt tells windows what the time is.
    pub fn moves_clock(self) -> bool {
        match self {
            Self::Live | Self::Tick | Self::End => true,
            Self::File { .. } | Self::Nothing => false,
        }
    }
}

/// Events and state updates that are stored together or not at all.
pub struct Entry {
    pub(super) source: Arc<str>,
    pub(super) received_at: i64,
    pub(super) runs: Vec<PackedRun>,
    pub(super) state_updates: Vec<StateUpdate>,
    pub(super) marker: Marker,
    /// How many zeros end the entry's frame.
    pub(super) padding_bytes: usize,
}

/// A [`super::Run`] that is not written yet.
#[derive(Default)]
pub(super) struct PackedRun {
    pub stream: String,
    pub count: u64,
    pub bytes: Vec<u8>,
    pub offsets: Option<OffsetRange>,
    pub is_gap: bool,
}

impl Entry {
    /// An empty entry, whose time of receipt is now.
    pub fn new(source: &Arc<str>, clock: &Clock) -> Self {
        Self::received_at(source, clock.now_micros())
    }

    pub(super) fn received_at(source: &Arc<str>, received_at: i64) -> Self {
        Self {
            source: source.clone(),
            received_at,
            runs: Vec::new(),
            state_updates: Vec::new(),
            marker: Marker::Live,
            padding_bytes: 0,
        }
    }

    pub fn marked(source: &Arc<str>, marker: Marker, clock: &Clock) -> Self {
        Self { marker, ..Self::new(source, clock) }
    }

    /// Adds events that share an envelope. `size_hint_bytes` is about what they add up to.
    pub fn push<'a>(
        &mut self,
        stream: &str,
        envelope: Envelope<'_>,
        size_hint_bytes: usize,
        payloads: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let index = self.runs.iter().position(|run| run.stream == stream).unwrap_or_else(|| {
            self.runs.push(PackedRun { stream: stream.to_owned(), ..PackedRun::default() });
            self.runs.len() - 1
        });
        let run = &mut self.runs[index];
        run.bytes.reserve(size_hint_bytes + size_hint_bytes / 32 + 64);
        // Only the first event spells the envelope out.
        let mut envelope = Some(envelope);
        for payload in payloads {
            put_event(envelope.take(), payload, &mut run.bytes);
            run.count += 1;
        }
        if run.count == 0 {
            self.runs.remove(index);
        }
    }

    /// Adds the `count` records that an external log has at `offsets`, each packed by [`super::RecordHeader::pack`].
    ///
    /// An entry has at most one range of each external log. Besides such ranges, it may hold only alerts.
    pub fn push_range(&mut self, offsets: OffsetRange, count: u64, bytes: Vec<u8>) {
        let stream = offsets.external_log.stream.clone();
        self.runs.push(PackedRun { stream, count, bytes, offsets: Some(offsets), is_gap: false });
    }

    /// Adds offsets of an external log whose records were deleted before they were read.
    pub fn push_gap(&mut self, offsets: OffsetRange) {
        let stream = offsets.external_log.stream.clone();
        self.runs.push(PackedRun { stream, offsets: Some(offsets), is_gap: true, ..PackedRun::default() });
    }

    /// Changes the sources' state, if and when the entry is durable.
    pub fn update_state(&mut self, update: StateUpdate) {
        self.state_updates.push(update);
    }

    pub fn events(&self) -> u64 {
        self.event_runs().map(|run| run.count).sum()
    }

    /// The runs of streams, without the gateway's own alerts.
    pub(super) fn event_runs(&self) -> impl Iterator<Item = &PackedRun> {
        self.runs.iter().filter(|run| run.stream != GATEWAY_ALERTS)
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.state_updates.is_empty() && self.marker == Marker::Live
    }

    /// About what the entry takes in the journal.
    pub fn size_bytes(&self) -> usize {
        self.runs.iter().map(|run| run.bytes.len()).sum::<usize>() + self.state_updates.len() * 48
    }
}
