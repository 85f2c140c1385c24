//! The journal on disk. Numbers are little-endian.
//!
//! ```text
//! segment  "EHJOURNL" | version u32 | log id, 16 bytes | CRC-32 of those | frames…
//! frame    mark, 4 bytes | CRC-32 | body length u32 | synced u32 | body
//! body     a Record in postcard's encoding | the packed events of each run
//! ```
//!
//! A frame's CRC covers the log id and the frame's offset too, so bytes inside a payload, or left
//! over from another file, never pass for a frame. `synced` is how much of the segment was durable
//! when the frame was written, which tells a torn tail from damage in the middle.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::external_log::SPANS;
use super::{Entry, Events, Marker, StateUpdate};
use crate::model::LogId;
use crate::model::external_log::OffsetRange;

/// Version 2 has the layout of version 1. It adds the gateway's own alerts, and logs that give each stream
/// a `_log` of its own.
pub const VERSION: u32 = 2;
const MAGIC: &[u8; 8] = b"EHJOURNL";
pub const SEGMENT_HEADER_BYTES: usize = 32;
pub const MARK: &[u8; 4] = b"\xe7EHf";
pub const FRAME_HEADER_BYTES: usize = 16;

/// An entry as it is read back.
#[derive(Serialize, Deserialize)]
pub struct Record<'a> {
    pub source: &'a str,
    pub received_at: i64,
    pub mark: Marker,
    pub state_updates: Cow<'a, [StateUpdate]>,
    #[serde(borrow)]
    pub runs: Vec<Run<'a>>,
    /// Of its frame.
    #[serde(skip)]
    pub size_bytes: u64,
}

/// Consecutive events of one stream.
#[derive(Serialize, Deserialize)]
pub struct Run<'a> {
    pub stream: &'a str,
    pub first_seq: u64,
    pub count: u64,
    /// If they are records of a partition. `first_seq` then numbers the span, and not its records.
    pub span: Option<OffsetRange>,
    /// The span's records were deleted before they were read.
    pub is_gap: bool,
    size_bytes: usize,
    #[serde(skip)]
    packed: &'a [u8],
}

impl<'a> Run<'a> {
    pub fn events(&self) -> Events<'a> {
        Events::new(self.packed)
    }
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

pub fn segment_header(log: LogId) -> Vec<u8> {
    let mut header = [MAGIC, &VERSION.to_le_bytes()[..], log.0.as_bytes()].concat();
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header
}

/// The format version and the log, if the header is whole.
pub fn read_segment_header(header: &[u8; SEGMENT_HEADER_BYTES]) -> Option<(u32, LogId)> {
    let whole = header.starts_with(MAGIC) && crc32fast::hash(&header[..28]) == u32_at(header, 28);
    whole.then_some((u32_at(header, 8), log_in(header)?))
}

/// What stands in the log's place in a header, whole or not.
pub fn log_in(header: &[u8]) -> Option<LogId> {
    uuid::Uuid::from_slice(header.get(12..28)?).ok().map(LogId)
}

#[derive(Clone, Copy)]
pub struct FrameHeader {
    crc: u32,
    pub body_bytes: u32,
    pub synced: u32,
}

impl FrameHeader {
    pub fn read(bytes: &[u8; FRAME_HEADER_BYTES]) -> Option<Self> {
        bytes.starts_with(MARK).then(|| Self {
            crc: u32_at(bytes, 4),
            body_bytes: u32_at(bytes, 8),
            synced: u32_at(bytes, 12),
        })
    }

    pub fn frame_bytes(&self) -> u64 {
        FRAME_HEADER_BYTES as u64 + u64::from(self.body_bytes)
    }

    fn checksum<'a>(&self, log: LogId, offset: u64, body: impl Iterator<Item = &'a [u8]>) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(log.0.as_bytes());
        hasher.update(&offset.to_le_bytes());
        hasher.update(&self.body_bytes.to_le_bytes());
        hasher.update(&self.synced.to_le_bytes());
        body.for_each(|part| hasher.update(part));
        hasher.finalize()
    }

    pub fn matches(&self, log: LogId, offset: u64, body: &[u8]) -> bool {
        self.crc == self.checksum(log, offset, std::iter::once(body))
    }
}

/// Writes an entry as the frame at `offset`, and returns the frame's size. `number` gives the first
/// sequence number for so many events of a stream.
pub fn write_frame(
    out: &mut impl Write,
    (log, offset, synced): (LogId, u64, u64),
    entry: &Entry,
    mut number: impl FnMut(&str, u64) -> u64,
) -> io::Result<u64> {
    let runs = entry.runs.iter().map(|run| Run {
        stream: &run.stream,
        first_seq: if run.span.is_some() { number(SPANS, 1) } else { number(&run.stream, run.count) },
        count: run.count,
        span: run.span.clone(),
        is_gap: run.is_gap,
        size_bytes: run.bytes.len(),
        packed: &[],
    });
    let record = Record {
        source: &entry.source,
        received_at: entry.received_at,
        mark: entry.mark,
        state_updates: (&entry.state_updates).into(),
        runs: runs.collect(),
        size_bytes: 0,
    };
    let head = postcard::to_stdvec(&record).map_err(io::Error::other)?;
    let padding = vec![0; entry.padding_bytes];
    let body = || std::iter::once(&head[..]).chain(entry.runs.iter().map(|run| &run.bytes[..])).chain([&padding[..]]);
    let body_bytes = body().map(<[u8]>::len).sum::<usize>().try_into().map_err(io::Error::other)?;
    let header = FrameHeader { crc: 0, body_bytes, synced: synced.try_into().map_err(io::Error::other)? };
    out.write_all(MARK)?;
    [header.checksum(log, offset, body()), header.body_bytes, header.synced]
        .iter()
        .try_for_each(|it| out.write_all(&it.to_le_bytes()))?;
    body().try_for_each(|part| out.write_all(part))?;
    Ok(header.frame_bytes())
}

pub fn read_record(body: &[u8]) -> Option<Record<'_>> {
    let (mut record, mut rest) = postcard::take_from_bytes::<Record>(body).ok()?;
    for run in &mut record.runs {
        run.packed = rest.split_off(..run.size_bytes)?;
    }
    Some(Record { size_bytes: (FRAME_HEADER_BYTES + body.len()) as u64, ..record })
}
