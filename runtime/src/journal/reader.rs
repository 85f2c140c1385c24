//! Reads records in order. A torn tail is passed over, and damage costs only the damaged frames.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::format::{self, FRAME_HEADER_BYTES, FrameHeader, SEGMENT_HEADER_BYTES};
use super::{Position, Record};
use crate::model::LogId;
use crate::model::limits::{KIB, MIB};
use crate::support::disk::{self, IfExists, Numbered};
use crate::support::health::Health;

const READ_AHEAD_BYTES: u64 = 256 * KIB as u64;

pub struct Reader {
    segments: Numbered,
    position: Position,
    open: Option<Segment>,
    /// Without it, the reader writes nothing, and only collects its `findings`.
    health: Option<Health>,
    pub(super) findings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Flaw {
    /// A write that never finished.
    Torn,
    /// The segment's header, whose log could still be told.
    Header,
    Damaged,
}

#[derive(Serialize)]
pub struct Finding {
    #[serde(skip)]
    pub segment: u64,
    #[serde(skip)]
    pub log: Option<LogId>,
    pub offset: u64,
    pub size_bytes: u64,
    pub flaw: Flaw,
}

struct Segment {
    file: File,
    log: LogId,
    /// Known once the writer has moved on.
    final_bytes: Option<u64>,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

impl Segment {
    /// `length` bytes at `offset`, unless they reach beyond `end`.
    fn bytes(&mut self, offset: u64, length: u64, end: u64) -> io::Result<Option<&[u8]>> {
        if offset + length > end {
            return Ok(None);
        }
        if offset < self.buffer_offset || offset + length > self.buffer_offset + self.buffer.len() as u64 {
            self.buffer.resize(length.max(READ_AHEAD_BYTES).min(end - offset) as usize, 0);
            self.buffer.shrink_to(2 * MIB);
            self.buffer_offset = offset;
            disk::read_at(&self.file, &mut self.buffer, offset)?;
        }
        Ok(Some(&self.buffer[(offset - self.buffer_offset) as usize..][..length as usize]))
    }

    /// The header of the frame at `offset`, if a whole and undamaged frame is there.
    fn frame(&mut self, offset: u64, end: u64) -> io::Result<Option<FrameHeader>> {
        let log = self.log;
        let header =
            self.bytes(offset, FRAME_HEADER_BYTES as u64, end)?.and_then(|it| FrameHeader::read(it.first_chunk()?));
        let Some(header) = header else { return Ok(None) };
        let frame = self.bytes(offset, header.frame_bytes(), end)?;
        Ok(frame.is_some_and(|frame| header.matches(log, offset, &frame[FRAME_HEADER_BYTES..])).then_some(header))
    }

    /// The offsets and headers of the good frames after `bad`.
    fn frames_after(&mut self, bad: u64, end: u64) -> io::Result<Vec<(u64, FrameHeader)>> {
        let rest = self.bytes(bad, end - bad, end)?.unwrap_or_default();
        let marks: Vec<u64> = memchr::memmem::find_iter(rest, format::MARK).map(|at| bad + at as u64).collect();
        marks.into_iter().filter_map(|at| self.frame(at, end).map(|header| Some((at, header?))).transpose()).collect()
    }
}

/// The log of a segment, if it is there. A log's next segment is made only once the last is synced.
fn log_of(path: &Path) -> Option<LogId> {
    let mut header = [0; SEGMENT_HEADER_BYTES];
    File::open(path).ok()?.read_exact_at(&mut header, 0).ok()?;
    format::read_segment_header(&header).map(|(_, log)| log)
}

/// A write that never finished leaves zeros, or less than a frame. Any other tail may be a frame
/// that was acknowledged and has decayed since.
fn is_plainly_torn(tail: &[u8]) -> bool {
    let is_short = |header| FrameHeader::read(header).is_some_and(|header| header.frame_bytes() > tail.len() as u64);
    tail.first_chunk().is_none_or(is_short) || tail.iter().all(|byte| *byte == 0)
}

impl Reader {
    pub(crate) fn new(segments: Numbered, from: Position, health: Option<Health>) -> Self {
        Self { segments, position: from, open: None, health, findings: Vec::new() }
    }

    /// Where the next record is looked for.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The next record before `end`, with its position and its log.
    pub fn next(&mut self, end: Position) -> Result<Option<(Position, LogId, Record<'_>)>> {
        let found = self.find_frame(end);
        let context = || format!("cannot read {}", self.segments.path(self.position.segment).display());
        let (Some(header), Some(segment)) = (found.with_context(context)?, &self.open) else { return Ok(None) };
        let start = (self.position.offset - segment.buffer_offset) as usize + FRAME_HEADER_BYTES;
        let record =
            format::read_record(&segment.buffer[start..][..header.body_bytes as usize]).with_context(context)?;
        let position = self.position;
        self.position.offset += header.frame_bytes();
        Ok(Some((position, segment.log, record)))
    }

    /// Moves to the next good frame, and leaves it in the segment's buffer.
    fn find_frame(&mut self, end: Position) -> Result<Option<FrameHeader>> {
        while self.position < end {
            let Some(segment) = &mut self.open else {
                self.open_segment(end)?;
                continue;
            };
            if self.position.segment < end.segment && segment.final_bytes.is_none() {
                segment.final_bytes = Some(segment.file.metadata()?.len());
            }
            let (offset, limit) = (self.position.offset, segment.final_bytes.unwrap_or(end.offset));
            if offset >= limit {
                self.leave_segment();
            } else if let Some(header) = segment.frame(offset, limit)? {
                return Ok(Some(header));
            } else {
                // Frames of the last, unsynced write may survive a power cut in any order. None of
                // them was acknowledged, and to keep the later ones would leave a gap.
                let later = segment.frames_after(offset, limit)?;
                let was_synced = segment.final_bytes.is_none()
                    || later.iter().any(|(_, header)| u64::from(header.synced) > offset)
                    || log_of(&self.segments.path(self.position.segment + 1)) == Some(segment.log);
                self.position.offset = later.first().filter(|_| was_synced).map_or(limit, |(at, _)| *at);
                let skipped = segment.bytes(offset, self.position.offset - offset, limit)?.unwrap_or_default().to_vec();
                let (is_torn, log) = (!was_synced && later.is_empty() && is_plainly_torn(&skipped), segment.log);
                self.report(if is_torn { Flaw::Torn } else { Flaw::Damaged }, Some(log), offset, &skipped);
            }
        }
        Ok(None)
    }

    fn leave_segment(&mut self) {
        self.open = None;
        self.position = Position { segment: self.position.segment + 1, offset: 0 };
    }

    fn open_segment(&mut self, end: Position) -> Result<()> {
        let path = self.segments.path(self.position.segment);
        let Some(file) = disk::if_present(File::open(&path))? else {
            let next = self.segments.list()?.into_iter().find(|number| *number > self.position.segment);
            self.position = next.map_or(end, |segment| Position { segment, offset: 0 }.min(end));
            return Ok(());
        };
        let mut header = [0; SEGMENT_HEADER_BYTES];
        let known = file.read_exact_at(&mut header, 0).ok().and_then(|()| format::read_segment_header(&header));
        let Some((version, log)) = known.map_or_else(|| self.without_header(&path), |known| Ok(Some(known)))? else {
            self.leave_segment();
            return Ok(());
        };
        ensure!(
            version <= format::VERSION,
            "it has format {version}, and this edgehost knows {}; use the newer edgehost that wrote it",
            format::VERSION
        );
        self.position.offset = self.position.offset.max(header.len() as u64);
        self.open = Some(Segment { file, log, final_bytes: None, buffer: Vec::new(), buffer_offset: 0 });
        Ok(())
    }

    /// Every frame's checksum covers the log, so the first frame can confirm a guess at it: a
    /// neighbour's, or the header's with a byte changed.
    fn without_header(&mut self, path: &Path) -> Result<Option<(u32, LogId)>> {
        let (content, number) = (disk::read_past_bad_sectors(path)?, self.position.segment);
        let guess = content.split_at_checked(SEGMENT_HEADER_BYTES).and_then(|(header, frames)| {
            let frame = FrameHeader::read(frames.first_chunk()?)?;
            let (body, written) =
                (frames.get(FRAME_HEADER_BYTES..frame.frame_bytes() as usize)?, format::log_in(header)?);
            let near = (0..16 * 256).filter(|_| body.len() <= MIB).map(|change| {
                let mut id = written.0.into_bytes();
                id[change / 256] ^= change as u8;
                LogId(uuid::Uuid::from_bytes(id))
            });
            let neighbours = [number.wrapping_sub(1), number + 1].map(|it| log_of(&self.segments.path(it)));
            let mut guesses = std::iter::once(written).chain(neighbours.into_iter().flatten()).chain(near);
            guesses.find(|log| frame.matches(*log, SEGMENT_HEADER_BYTES as u64, body))
        });
        match guess {
            Some(log) => self.report(Flaw::Header, Some(log), 0, &content[..SEGMENT_HEADER_BYTES]),
            None if memchr::memmem::find(&content, format::MARK).is_some() => {
                self.report(Flaw::Damaged, None, 0, &content)
            }
            // A power cut during a segment's first write leaves it empty or full of zeros.
            None => {}
        }
        Ok(guess.map(|log| (format::VERSION, log)))
    }

    fn report(&mut self, flaw: Flaw, log: Option<LogId>, offset: u64, bytes: &[u8]) {
        let (segment, size_bytes) = (self.position.segment, bytes.len() as u64);
        let Some(health) = &self.health else {
            return self.findings.push(Finding { segment, log, offset, size_bytes, flaw });
        };
        if flaw != Flaw::Torn {
            let fate = match keep_damaged(&self.segments, segment, offset, bytes) {
                Ok(path) => format!("they are kept in {}", path.display()),
                Err(error) => format!("they could not be kept: {error}"),
            };
            health.fault("damaged", format_args!("{size_bytes} bytes of the journal are damaged or torn; {fate}"));
        }
    }
}

pub(super) fn keep_damaged(segments: &Numbered, segment: u64, offset: u64, bytes: &[u8]) -> io::Result<PathBuf> {
    let dir = segments.dir.join("damaged");
    let path = dir.join(format!("{segment:012}-{offset}"));
    disk::create_dirs(&dir).and_then(|()| disk::write_whole(&path, [bytes], IfExists::Replace)).map(|()| path)
}
