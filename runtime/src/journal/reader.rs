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
    /// Where damage is reported. With `None`, the reader writes nothing, and only collects its `findings`.
    health: Option<Health>,
    pub(super) findings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Flaw {
    /// A write that never finished.
    Torn,
    /// The segment's header is damaged, but its log could still be told.
    Header,
    /// Frames are damaged, and their records are lost.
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
    /// The segment's size, which is known once the writer has moved on to the next.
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
        let mut frames = Vec::new();
        for offset in marks {
            if let Some(header) = self.frame(offset, end)? {
                frames.push((offset, header));
            }
        }
        Ok(frames)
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

    /// The next record before `end`.
    pub fn next(&mut self, end: Position) -> Result<Option<Record<'_>>> {
        let found = self.find_frame(end);
        let context = || format!("cannot read {}", self.segments.path(self.position.segment).display());
        let Some(header) = found.with_context(context)? else { return Ok(None) };
        let Some(segment) = &self.open else { return Ok(None) };
        let body_start = (self.position.offset - segment.buffer_offset) as usize + FRAME_HEADER_BYTES;
        let body = &segment.buffer[body_start..][..header.body_bytes as usize];
        let record = format::read_record(body, self.position, segment.log).with_context(context)?;
        self.position.offset += header.frame_bytes();
        Ok(Some(record))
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
            let offset = self.position.offset;
            let limit = segment.final_bytes.unwrap_or(end.offset);
            if offset >= limit {
                self.leave_segment();
            } else if let Some(header) = segment.frame(offset, limit)? {
                return Ok(Some(header));
            } else {
                self.skip_bad_bytes(limit)?;
            }
        }
        Ok(None)
    }

    /// Moves past bytes that are no frame, and reports them. `limit` is the end of what may be read of the segment.
    ///
    /// If the bytes had been synced, they are damage, and reading goes on at the next good frame. Otherwise they belong
    /// to the last write before a power cut, whose frames may survive in any order. None of those frames was
    /// acknowledged, and to keep the later ones would leave a gap in the numbers. So the rest of the segment is
    /// skipped.
    fn skip_bad_bytes(&mut self, limit: u64) -> Result<()> {
        let Some(segment) = &mut self.open else { return Ok(()) };
        let start = self.position.offset;
        let log = segment.log;
        let later_frames = segment.frames_after(start, limit)?;
        let is_still_written = segment.final_bytes.is_none();
        let was_synced = is_still_written
            || later_frames.iter().any(|(_, header)| u64::from(header.synced) > start)
            || log_of(&self.segments.path(self.position.segment + 1)) == Some(log);
        self.position.offset = match later_frames.first() {
            Some((next_offset, _)) if was_synced => *next_offset,
            _ => limit,
        };
        let skipped = segment.bytes(start, self.position.offset - start, limit)?.unwrap_or_default().to_vec();
        let is_torn = !was_synced && later_frames.is_empty() && is_plainly_torn(&skipped);
        self.report(if is_torn { Flaw::Torn } else { Flaw::Damaged }, Some(log), start, &skipped);
        Ok(())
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
        let known = match known {
            Some(known) => Some(known),
            None => self.without_header(&path)?,
        };
        let Some((version, log)) = known else {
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

    /// Guesses the log of a segment whose header is damaged.
    ///
    /// Every frame's checksum covers the log, so the first frame can confirm a guess. The guesses are the id in the
    /// header, the ids of the neighbouring segments, and the header's id with any one byte changed.
    fn guess_log(&self, content: &[u8]) -> Option<LogId> {
        let (header, frames) = content.split_at_checked(SEGMENT_HEADER_BYTES)?;
        let frame = FrameHeader::read(frames.first_chunk()?)?;
        let body = frames.get(FRAME_HEADER_BYTES..frame.frame_bytes() as usize)?;
        let written = format::log_in(header)?;

        let number = self.position.segment;
        let neighbours = [number.wrapping_sub(1), number + 1].map(|other| log_of(&self.segments.path(other)));
        // Each guess costs a checksum of the body, so a large one gets no such search.
        let changes = if body.len() <= MIB { 0..16 * 256 } else { 0..0 };
        let with_one_byte_changed = changes.map(|change| {
            let mut id = written.0.into_bytes();
            id[change / 256] ^= change as u8;
            LogId(uuid::Uuid::from_bytes(id))
        });
        let mut guesses = std::iter::once(written).chain(neighbours.into_iter().flatten()).chain(with_one_byte_changed);
        guesses.find(|log| frame.matches(*log, SEGMENT_HEADER_BYTES as u64, body))
    }

    /// Reports a damaged header, and returns the segment's format version and log if they can be told.
    fn without_header(&mut self, path: &Path) -> Result<Option<(u32, LogId)>> {
        let content = disk::read_past_bad_sectors(path)?;
        let guess = self.guess_log(&content);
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
        let segment = self.position.segment;
        let size_bytes = bytes.len() as u64;
        let Some(health) = &self.health else {
            return self.findings.push(Finding { segment, log, offset, size_bytes, flaw });
        };
        if flaw != Flaw::Torn {
            let whereabouts = match keep_damaged(&self.segments, segment, offset, bytes) {
                Ok(path) => format!("they are kept in {}", path.display()),
                Err(error) => format!("they could not be kept: {error}"),
            };
            health
                .fault("damaged", format_args!("{size_bytes} bytes of the journal are damaged or torn; {whereabouts}"));
        }
    }
}

pub(super) fn keep_damaged(segments: &Numbered, segment: u64, offset: u64, bytes: &[u8]) -> io::Result<PathBuf> {
    let dir = segments.dir.join("damaged");
    let path = dir.join(format!("{segment:012}-{offset}"));
    disk::create_dirs(&dir)?;
    disk::write_whole(&path, [bytes], IfExists::Replace)?;
    Ok(path)
}
