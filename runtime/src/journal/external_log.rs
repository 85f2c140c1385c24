//! Records of a Kafka partition in an entry.
//!
//! Each is its offset and its time of receipt as 8 bytes each, its gateway and origin as optional
//! parts, and then an event with its envelope.

use super::entry::{PackedRun, put_length, put_text};
use super::{Cursor, Entry, Run};
use crate::model::LogId;
use crate::model::bronze::Envelope;
use crate::model::external_log::OffsetRange;

/// Spans are numbered under this name in a log, as a stream's events are under the stream's.
pub(super) const SPANS: &str = "@spans";

/// What a record has that other events get from the journal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RecordHeader<'a> {
    pub offset: u64,
    pub received_at: i64,
    /// Of a forwarded event.
    pub gateway: Option<&'a str>,
    pub origin: Option<&'a str>,
}

impl RecordHeader<'_> {
    /// One record, for [`Entry::push_span`].
    pub fn pack(&self, envelope: Envelope<'_>, payload: &[u8]) -> Vec<u8> {
        let texts = [self.gateway, self.origin].into_iter().chain(envelope.parts());
        let mut out = Vec::with_capacity(payload.len() + 40 + texts.flatten().map(str::len).sum::<usize>());
        out.extend(self.offset.to_le_bytes());
        out.extend(self.received_at.to_le_bytes());
        put_text(self.gateway, &mut out);
        put_text(self.origin, &mut out);
        out.push(1);
        for text in envelope.parts() {
            put_text(text, &mut out);
        }
        put_length(payload.len(), &mut out);
        out.extend_from_slice(payload);
        out
    }
}

impl Entry {
    /// Adds all `count` records of a span. An entry has one span of a partition at most, and beside spans only alerts.
    pub fn push_span(&mut self, span: OffsetRange, count: u64, bytes: Vec<u8>) {
        let stream = span.partition.stream.clone();
        self.runs.push(PackedRun { stream, count, bytes, span: Some(span), is_gap: false });
    }

    /// Adds a span whose records were deleted before they were read.
    pub fn push_gap(&mut self, span: OffsetRange) {
        let stream = span.partition.stream.clone();
        self.runs.push(PackedRun { stream, count: 0, bytes: Vec::new(), span: Some(span), is_gap: true });
    }
}

impl<'a> Run<'a> {
    /// In place of [`Self::events`], for a run with a span.
    pub fn records(&self) -> impl Iterator<Item = (RecordHeader<'a>, Envelope<'a>, &'a [u8])> + use<'a> {
        let mut events = self.events();
        std::iter::from_fn(move || {
            let offset = u64::from_le_bytes(events.word()?);
            let received_at = i64::from_le_bytes(events.word()?);
            let stamp =
                RecordHeader { offset, received_at, gateway: events.optional_text()?, origin: events.optional_text()? };
            events.next().map(|(envelope, payload)| (stamp, envelope, payload))
        })
    }
}

impl Cursor {
    /// Whether a run with a span is done.
    pub fn has_span(&self, log: LogId, run: &Run<'_>) -> bool {
        log == self.log && self.next_seq.get(SPANS).is_some_and(|next| *next > run.first_seq)
    }

    pub fn pass_span(&mut self, run: &Run<'_>) {
        self.next_seq.insert(SPANS.to_owned(), run.first_seq + 1);
    }
}
