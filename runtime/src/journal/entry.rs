//! What a source appends, and how its events are packed.
//!
//! An event is a tag byte, then for tag 1 its topic, headers and context, then its payload. Tag 0
//! repeats the envelope before it. Each part follows its length as a LEB128 number; for the optional
//! parts that is the length plus one, with zero for none.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{GATEWAY_ALERTS, StateUpdate};
use crate::model::bronze::Envelope;
use crate::model::external_log::OffsetRange;
use crate::support::clock::Clock;

/// Stands for a file's content in one stream.
pub type FileId = [u8; 16];

/// What an entry means to windows. The order is stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Marker {
    /// Its time of receipt moves their clock.
    Live,
    /// The same, and it is written though it holds nothing.
    Tick,
    /// Its events are windowed with the rest of their file, and with nothing else.
    File { id: FileId, is_last: bool },
    /// The sources have nothing more.
    End,
    /// It stands where damage was, and has no time.
    Nothing,
}

/// Events and memos that are stored together or not at all.
pub struct Entry {
    pub(super) source: Arc<str>,
    pub(super) received_at: i64,
    pub(super) runs: Vec<PackedRun>,
    pub(super) state_updates: Vec<StateUpdate>,
    pub(super) mark: Marker,
    /// Zeros at the end of its frame.
    pub(super) padding_bytes: usize,
}

pub(super) struct PackedRun {
    pub stream: String,
    pub count: u64,
    pub bytes: Vec<u8>,
    pub span: Option<OffsetRange>,
    pub is_gap: bool,
}

pub(super) fn put_length(mut length: usize, out: &mut Vec<u8>) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

pub(super) fn put_text(text: Option<&str>, out: &mut Vec<u8>) {
    put_length(text.map_or(0, |text| text.len() + 1), out);
    out.extend_from_slice(text.unwrap_or_default().as_bytes());
}

impl Entry {
    pub fn new(source: &Arc<str>, clock: &Clock) -> Self {
        Self {
            source: source.clone(),
            received_at: clock.now_micros(),
            runs: Vec::new(),
            state_updates: Vec::new(),
            mark: Marker::Live,
            padding_bytes: 0,
        }
    }

    pub fn marked(source: &Arc<str>, mark: Marker, clock: &Clock) -> Self {
        Self { mark, ..Self::new(source, clock) }
    }

    /// Adds events that share an envelope. `size_hint_bytes` is about what they add up to.
    pub fn push<'a>(
        &mut self,
        stream: &str,
        envelope: Envelope<'_>,
        size_hint_bytes: usize,
        payloads: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let at = self.runs.iter().position(|run| run.stream == stream).unwrap_or_else(|| {
            self.runs.push(PackedRun {
                stream: stream.to_owned(),
                count: 0,
                bytes: Vec::new(),
                span: None,
                is_gap: false,
            });
            self.runs.len() - 1
        });
        let run = &mut self.runs[at];
        run.bytes.reserve(size_hint_bytes + size_hint_bytes / 32 + 64);
        let mut envelope = Some(envelope);
        for payload in payloads {
            run.bytes.push(envelope.is_some().into());
            envelope.take().iter().flat_map(Envelope::parts).for_each(|part| put_text(part, &mut run.bytes));
            put_length(payload.len(), &mut run.bytes);
            run.bytes.extend_from_slice(payload);
            run.count += 1;
        }
        if run.count == 0 {
            self.runs.remove(at);
        }
    }

    pub fn update_state(&mut self, memo: StateUpdate) {
        self.state_updates.push(memo);
    }

    pub fn events(&self) -> u64 {
        self.event_runs().map(|run| run.count).sum()
    }

    /// The runs of streams, without the gateway's own alerts.
    pub(super) fn event_runs(&self) -> impl Iterator<Item = &PackedRun> {
        self.runs.iter().filter(|run| run.stream != GATEWAY_ALERTS)
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.state_updates.is_empty() && self.mark == Marker::Live
    }

    /// About what the entry takes in the journal.
    pub fn size_bytes(&self) -> usize {
        self.runs.iter().map(|run| run.bytes.len()).sum::<usize>() + self.state_updates.len() * 48
    }
}

/// Unpacks a run's events.
pub struct Events<'a> {
    rest: &'a [u8],
    envelope: Envelope<'a>,
}

impl<'a> Events<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, envelope: Envelope::default() }
    }

    fn length(&mut self) -> Option<usize> {
        let mut length = 0;
        for shift in (0..32).step_by(7) {
            let byte = *self.rest.split_off_first()?;
            length |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(length);
            }
        }
        None
    }

    pub(super) fn word(&mut self) -> Option<[u8; 8]> {
        self.rest.split_off(..8)?.try_into().ok()
    }

    pub(super) fn optional_text(&mut self) -> Option<Option<&'a str>> {
        let Some(length) = self.length()?.checked_sub(1) else { return Some(None) };
        str::from_utf8(self.rest.split_off(..length)?).ok().map(Some)
    }
}

impl<'a> Iterator for Events<'a> {
    type Item = (Envelope<'a>, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        if *self.rest.split_off_first()? == 1 {
            self.envelope = Envelope {
                topic: self.optional_text()?,
                headers: self.optional_text()?,
                context: self.optional_text()?,
            };
        }
        let length = self.length()?;
        Some((self.envelope, self.rest.split_off(..length)?))
    }
}
