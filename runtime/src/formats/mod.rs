//! From the bytes of a file or a body to events, in bounded memory. A row of CSV or Parquet becomes
//! a JSON object; a JSON event keeps its bytes.

mod csv;
mod header;
mod hints;
mod parquet;
mod quotes;
mod text;

use std::io::Read;

use anyhow::{Result, bail, ensure};

pub use header::is_reading;
pub use hints::Hints;
pub use parquet::read as read_parquet;
pub use text::{text, utf_16};

use crate::decode::RowDecoder;
use crate::model::json::split::{self, Splitter};
use crate::model::limits::{KIB, REQUEST_BYTES};

const CHUNK_BYTES: usize = 1024 * KIB;
/// A CSV file's header must lie this near its start.
const HEAD_BYTES: usize = 256 * KIB;

/// Some events, each after its length as a little-endian `u32`.
#[derive(Default)]
pub struct Chunk(pub Vec<u8>);

pub type Take<'a> = &'a mut dyn FnMut(&Chunk) -> Result<()>;

impl Chunk {
    pub fn events(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let length = u32::from_le_bytes(*rest.split_off(..4)?.first_chunk()?);
            rest.split_off(..length as usize)
        })
    }
}

/// Collects events, and hands on each chunk that is full.
struct Chunker<'a> {
    chunk: Chunk,
    take: Take<'a>,
}

impl<'a> Chunker<'a> {
    fn new(take: Take<'a>) -> Self {
        Self { chunk: Chunk::default(), take }
    }

    fn push(&mut self, event: &[u8]) -> Result<()> {
        ensure!(event.len() <= REQUEST_BYTES, "an event is longer than the limit of 16 MiB");
        self.chunk.0.extend((event.len() as u32).to_le_bytes());
        self.chunk.0.extend_from_slice(event);
        if self.chunk.0.len() >= CHUNK_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if !self.chunk.0.is_empty() {
            (self.take)(&self.chunk)?;
            self.chunk.0.clear();
        }
        Ok(())
    }
}

pub enum Format {
    Json,
    Csv(csv::Layout),
}

impl Format {
    /// Tells the format of a text by its start. A name or a content type `says_csv` only to settle a doubt.
    pub fn of(text: &[u8], says_csv: bool, decoder: &RowDecoder) -> Result<Self> {
        let head = split::trim(&text[..text.len().min(HEAD_BYTES)]);
        let opens_json = match head {
            [b'[', rest @ ..] => matches!(rest.trim_ascii_start().first(), Some(b'{' | b']')),
            [b'{', rest @ ..] => !says_csv || rest.trim_ascii_start().starts_with(b"\""),
            _ => head.is_empty(),
        };
        if opens_json {
            return Ok(Self::Json);
        }
        let has_objects = memchr::memmem::find(head, b"\n{").is_some();
        match head {
            [b'P', b'A', b'R', b'1', ..] => bail!("it is Parquet, which must be loaded as a file, and not gzipped"),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                bail!("it is a spreadsheet or a zip archive; save it as CSV, or unpack it")
            }
            _ if has_objects && !says_csv && decoder.has_no_columns() => Ok(Self::Json),
            // Under a broken first line, a list in an event could pass for a header.
            _ if !says_csv && memchr::memmem::find(head, b"\n{\"").is_some() => Ok(Self::Json),
            _ => match csv::Layout::find(&text[..text.len().min(HEAD_BYTES)], decoder) {
                Err(_) if has_objects && !says_csv => Ok(Self::Json),
                layout => layout.map(Self::Csv),
            },
        }
    }

    /// Reads the text from its start, and returns what its values show about how it is written.
    pub fn read(&self, text: impl Read, take: Take<'_>) -> Result<Hints> {
        let (mut chunker, mut hints) = (Chunker::new(take), Hints::default());
        match self {
            Self::Json => read_json(text, &mut chunker, &mut hints)?,
            Self::Csv(layout) => layout.read(text, &mut chunker, &mut hints)?,
        }
        chunker.flush().map(|()| hints)
    }
}

/// Reads a text of either format. See [`Format::of`].
pub fn read_text(mut text: impl Read, says_csv: bool, decoder: &RowDecoder, take: Take<'_>) -> Result<Hints> {
    let mut head = Vec::new();
    text.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head)?;
    Format::of(&head, says_csv, decoder)?.read(head.chain(text), take)
}

fn read_json(mut text: impl Read, chunker: &mut Chunker<'_>, hints: &mut Hints) -> Result<()> {
    let (mut buffer, mut splitter, mut events) = (Vec::new(), Splitter::default(), 0_u64);
    loop {
        let complete = text.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut buffer)? < CHUNK_BYTES;
        let mut at = 0;
        while let Some(range) = splitter.next(&buffer, &mut at, complete) {
            hints.see_json(&buffer[range.clone()]);
            chunker.push(&buffer[range])?;
            events += 1;
        }
        if complete {
            hints.is_cut_short = splitter.in_array;
            return Ok(());
        }
        buffer.drain(..at);
        ensure!(
            buffer.len() <= REQUEST_BYTES,
            "event {} is longer than the limit of 16 MiB; a file of many events is NDJSON, or one array",
            events + 1
        );
    }
}
