//! Reads records in order. A torn tail is passed over, and damage costs only the damaged frames.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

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
    /// Without it, the reader reports nothing and writes nothing.
    health: Option<Health>,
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
            self.file.read_exact_at(&mut self.buffer, offset)?;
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
    pub(super) fn new(segments: Numbered, from: Position, health: Option<Health>) -> Self {
        Self { segments, position: from, open: None, health }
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
                if was_synced || !later.is_empty() || !is_plainly_torn(&skipped) {
                    self.set_aside(offset, &skipped);
                }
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
        if file.metadata()?.len() > header.len() as u64 {
            file.read_exact_at(&mut header, 0)?;
        }
        let Some((version, log)) = format::read_segment_header(&header) else {
            // A power cut during a segment's first write leaves it empty or full of zeros.
            let content = std::fs::read(&path)?;
            if memchr::memmem::find(&content, format::MARK).is_some() {
                self.set_aside(0, &content);
            }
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

    fn set_aside(&self, offset: u64, bytes: &[u8]) {
        let Some(health) = &self.health else { return };
        let dir = self.segments.dir.join("damaged");
        let path = dir.join(format!("{:012}-{offset}", self.position.segment));
        let fate = match disk::create_dirs(&dir).and_then(|()| disk::write_whole(&path, [bytes], IfExists::Replace)) {
            Ok(()) => format!("they are kept in {}", path.display()),
            Err(error) => format!("they could not be kept: {error}"),
        };
        health.fault("damaged", format_args!("{} bytes of the journal are damaged or torn; {fate}", bytes.len()));
    }
}
