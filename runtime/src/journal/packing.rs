//! How the events of a run are packed into bytes.
//!
//! ```text
//! event     [header] | tag | [topic | headers | context] | payload
//! header    offset u64 | time of receipt i64 | gateway | origin
//! ```
//!
//! Only an external log's events have the header. The tag is 1 if an envelope follows, and 0 if the event repeats the
//! envelope before it. The payload follows its length as a LEB128 number. Each optional text follows its length plus
//! one, or is a zero if it is absent.

use crate::model::bronze::{Envelope, Event};

const SAME_ENVELOPE: u8 = 0;
const NEW_ENVELOPE: u8 = 1;

fn put_length(mut length: usize, out: &mut Vec<u8>) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

fn put_text(text: Option<&str>, out: &mut Vec<u8>) {
    put_length(text.map_or(0, |text| text.len() + 1), out);
    out.extend_from_slice(text.unwrap_or_default().as_bytes());
}

/// Appends an event. Without an `envelope`, it has that of the event before it.
pub(super) fn put_event(envelope: Option<Envelope<'_>>, payload: &[u8], out: &mut Vec<u8>) {
    match envelope {
        None => out.push(SAME_ENVELOPE),
        Some(envelope) => {
            out.push(NEW_ENVELOPE);
            for text in envelope.parts() {
                put_text(text, out);
            }
        }
    }
    put_length(payload.len(), out);
    out.extend_from_slice(payload);
}

/// What an external log's record brings along, and what the journal's own events get from their entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RecordHeader<'a> {
    pub offset: u64,
    pub received_at: i64,
    /// The gateway that forwarded the event, if one did.
    pub gateway: Option<&'a str>,
    /// The event's id on that gateway.
    pub origin: Option<&'a str>,
}

impl RecordHeader<'_> {
    /// Packs one record, for [`super::Entry::push_range`].
    pub fn pack(&self, envelope: Envelope<'_>, payload: &[u8]) -> Vec<u8> {
        let texts = [self.gateway, self.origin].into_iter().chain(envelope.parts());
        let text_bytes: usize = texts.flatten().map(str::len).sum();
        let mut out = Vec::with_capacity(40 + text_bytes + payload.len());
        out.extend(self.offset.to_le_bytes());
        out.extend(self.received_at.to_le_bytes());
        put_text(self.gateway, &mut out);
        put_text(self.origin, &mut out);
        put_event(Some(envelope), payload, &mut out);
        out
    }
}

/// Unpacks a run's events. It ends early at bytes that are no event.
pub(super) struct Unpacker<'a> {
    rest: &'a [u8],
    /// What the next event has, unless its bytes say otherwise.
    next: Event<'a>,
    has_headers: bool,
}

impl<'a> Unpacker<'a> {
    pub fn new(packed: &'a [u8], first: Event<'a>, has_headers: bool) -> Self {
        Self { rest: packed, next: first, has_headers }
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

    fn eight_bytes(&mut self) -> Option<[u8; 8]> {
        self.rest.split_off(..8)?.try_into().ok()
    }

    /// The outer `None` means that the bytes are no text, and the inner one that the text is absent.
    fn optional_text(&mut self) -> Option<Option<&'a str>> {
        let Some(length) = self.length()?.checked_sub(1) else { return Some(None) };
        str::from_utf8(self.rest.split_off(..length)?).ok().map(Some)
    }
}

impl<'a> Iterator for Unpacker<'a> {
    type Item = Event<'a>;

    fn next(&mut self) -> Option<Event<'a>> {
        if self.has_headers {
            self.next.seq = u64::from_le_bytes(self.eight_bytes()?);
            self.next.received_at = i64::from_le_bytes(self.eight_bytes()?);
            self.next.gateway = self.optional_text()?;
            self.next.origin = self.optional_text()?;
        }
        if *self.rest.split_off_first()? == NEW_ENVELOPE {
            self.next.envelope.topic = self.optional_text()?;
            self.next.envelope.headers = self.optional_text()?;
            self.next.envelope.context = self.optional_text()?;
        }
        let length = self.length()?;
        let event = Event { payload: self.rest.split_off(..length)?, ..self.next };
        self.next.seq = event.seq.wrapping_add(1);
        Some(event)
    }
}
