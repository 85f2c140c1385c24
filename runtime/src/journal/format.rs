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

use super::packing::Unpacker;
use super::{Entry, FileId, Marker, Position, StateUpdate};
use crate::model::LogId;
use crate::model::bronze::Event;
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
    pub marker: Marker,
    pub state_updates: Cow<'a, [StateUpdate]>,
    #[serde(borrow)]
    pub runs: Vec<Run<'a>>,
    /// The size of the record's frame.
    #[serde(skip)]
    pub size_bytes: u64,
    /// Where the record's frame starts.
    #[serde(skip)]
    pub position: Position,
    /// The run of the journal that wrote the record.
    #[serde(skip)]
    pub log: LogId,
}

/// Consecutive events of one stream, from one log.
#[derive(Serialize, Deserialize)]
pub struct Run<'a> {
    pub stream: &'a str,
    /// The first of the numbers that the run took from its [`Self::counter`].
    pub first_seq: u64,
    /// How many events the run holds.
    pub count: u64,
    /// The offsets that the run covers, if its events come from an external log.
    pub offsets: Option<OffsetRange>,
    /// The records at those offsets were deleted before they were read.
    pub is_gap: bool,
    size_bytes: usize,
    #[serde(skip)]
    packed: &'a [u8],
}

/// The counter of all runs from external logs. Its name is stored, and no stream's name can begin with `@`.
const EXTERNAL_RUNS: &str = "@spans";

impl<'a> Run<'a> {
    /// The name of the counter that numbers this run within the journal.
    ///
    /// The journal's own events are numbered one by one, for each stream. An external log's events have their offsets
    /// already, so the journal numbers only their runs.
    pub fn counter(&self) -> &'a str {
        if self.offsets.is_some() { EXTERNAL_RUNS } else { self.stream }
    }

    /// Whether a checkpoint may fall inside this run. The cursor cannot point inside a run of an external log.
    pub fn is_divisible(&self) -> bool {
        self.offsets.is_none()
    }

    /// How many of the counter's numbers the first `events` of this run take.
    pub(super) fn numbers_for(&self, events: u64) -> u64 {
        match self.offsets {
            None => events,
            Some(_) => u64::from(events == self.count),
        }
    }

    /// The `_log` of the run's events. `journal_log` is the run of the journal that holds them.
    pub fn log(&self, journal_log: LogId) -> LogId {
        match &self.offsets {
            None => journal_log.of_stream(self.stream),
            Some(offsets) => offsets.log(),
        }
    }
}

impl<'a> Record<'a> {
    /// The events of one of this record's runs. They look the same whichever log they come from.
    pub fn events(&self, run: &Run<'a>) -> impl Iterator<Item = Event<'a>> + use<'a> {
        let first =
            Event { seq: run.first_seq, received_at: self.received_at, source: self.source, ..Event::default() };
        Unpacker::new(run.packed, first, run.offsets.is_some())
    }

    /// Whether a checkpoint may fall inside this record.
    pub fn is_divisible(&self) -> bool {
        self.runs.iter().all(Run::is_divisible)
    }

    /// The loaded file that the record's events come from, if any.
    pub fn file(&self) -> Option<FileId> {
        if let Marker::File { id, .. } = self.marker { Some(id) } else { None }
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

/// The log id that a header holds, even if the header is damaged.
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
        for part in body {
            hasher.update(part);
        }
        hasher.finalize()
    }

    pub fn matches(&self, log: LogId, offset: u64, body: &[u8]) -> bool {
        self.crc == self.checksum(log, offset, std::iter::once(body))
    }
}

/// Where a frame is written.
#[derive(Clone, Copy)]
pub struct FrameSite {
    pub log: LogId,
    /// The frame's offset in its segment.
    pub offset: u64,
    /// How many bytes of the segment are durable.
    pub synced: u64,
}

/// Writes an entry as one frame, and returns the frame's size.
///
/// `take_numbers` is given a counter's name and an amount. It takes so many numbers, and returns the first.
pub fn write_frame(
    out: &mut impl Write,
    site: FrameSite,
    entry: &Entry,
    mut take_numbers: impl FnMut(&str, u64) -> u64,
) -> io::Result<u64> {
    let mut runs = Vec::with_capacity(entry.runs.len());
    for packed in &entry.runs {
        let mut run = Run {
            stream: &packed.stream,
            first_seq: 0,
            count: packed.count,
            offsets: packed.offsets.clone(),
            is_gap: packed.is_gap,
            size_bytes: packed.bytes.len(),
            packed: &[],
        };
        run.first_seq = take_numbers(run.counter(), run.numbers_for(run.count));
        runs.push(run);
    }
    let record = Record {
        source: &entry.source,
        received_at: entry.received_at,
        marker: entry.marker,
        state_updates: (&entry.state_updates).into(),
        runs,
        size_bytes: 0,
        position: Position::default(),
        log: site.log,
    };
    let head = postcard::to_stdvec(&record).map_err(io::Error::other)?;
    let padding = vec![0; entry.padding_bytes];
    let body = || std::iter::once(&head[..]).chain(entry.runs.iter().map(|run| &run.bytes[..])).chain([&padding[..]]);
    let body_bytes = body().map(<[u8]>::len).sum::<usize>().try_into().map_err(io::Error::other)?;
    let header = FrameHeader { crc: 0, body_bytes, synced: site.synced.try_into().map_err(io::Error::other)? };

    out.write_all(MARK)?;
    out.write_all(&header.checksum(site.log, site.offset, body()).to_le_bytes())?;
    out.write_all(&header.body_bytes.to_le_bytes())?;
    out.write_all(&header.synced.to_le_bytes())?;
    for part in body() {
        out.write_all(part)?;
    }
    Ok(header.frame_bytes())
}

/// Reads the body of the frame at `position`.
pub fn read_record(body: &[u8], position: Position, log: LogId) -> Option<Record<'_>> {
    let (mut record, mut rest) = postcard::take_from_bytes::<Record>(body).ok()?;
    for run in &mut record.runs {
        run.packed = rest.split_off(..run.size_bytes)?;
    }
    Some(Record { size_bytes: (FRAME_HEADER_BYTES + body.len()) as u64, position, log, ..record })
}
