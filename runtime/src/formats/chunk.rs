//! Events are handed on in chunks, so that a file of any size is read in bounded memory.

use anyhow::{Result, ensure};

use crate::model::limits::{MAX_REQUEST_BYTES, MIB};

/// A chunk is full when it has this many bytes.
pub const CHUNK_BYTES: usize = MIB;

/// Some events, each after its length as a little-endian `u32`.
#[derive(Default)]
pub struct Chunk(pub Vec<u8>);

/// Receives each chunk that is read. If it returns an error, the reading stops.
pub type ChunkConsumer<'a> = &'a mut dyn FnMut(&Chunk) -> Result<()>;

impl Chunk {
    pub fn events(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (length, after_length) = rest.split_first_chunk()?;
            rest = after_length;
            rest.split_off(..u32::from_le_bytes(*length) as usize)
        })
    }
}

/// Collects events, and hands on each chunk that is full.
pub struct Chunker<'a> {
    chunk: Chunk,
    consumer: ChunkConsumer<'a>,
}

impl<'a> Chunker<'a> {
    pub fn new(consumer: ChunkConsumer<'a>) -> Self {
        Self { chunk: Chunk::default(), consumer }
    }

    pub fn push(&mut self, event: &[u8]) -> Result<()> {
        ensure!(event.len() <= MAX_REQUEST_BYTES, "an event is longer than the limit of 16 MiB");
        let Chunk(bytes) = &mut self.chunk;
        bytes.extend((event.len() as u32).to_le_bytes());
        bytes.extend_from_slice(event);
        if bytes.len() >= CHUNK_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Hands on the events that have been collected, if there are any.
    pub fn flush(&mut self) -> Result<()> {
        if !self.chunk.0.is_empty() {
            (self.consumer)(&self.chunk)?;
            self.chunk.0.clear();
        }
        Ok(())
    }
}
