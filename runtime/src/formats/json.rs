//! Reads JSON objects, NDJSON or one array of objects, a piece at a time.

use std::io::Read;

use anyhow::{Result, ensure};

use super::FileHints;
use super::chunk::{CHUNK_BYTES, Chunker};
use crate::model::json::split::Splitter;
use crate::model::limits::MAX_REQUEST_BYTES;

pub fn read(mut text: impl Read, chunker: &mut Chunker<'_>, hints: &mut FileHints) -> Result<()> {
    let mut buffer = Vec::new();
    let mut splitter = Splitter::default();
    let mut event_count = 0_u64;
    loop {
        let bytes_read = text.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut buffer)?;
        let is_complete = bytes_read < CHUNK_BYTES;
        let mut offset = 0;
        while let Some(range) = splitter.next(&buffer, &mut offset, is_complete) {
            let event = &buffer[range];
            hints.observe_json(event);
            chunker.push(event)?;
            event_count += 1;
        }
        if is_complete {
            hints.is_cut_short = splitter.in_array;
            return Ok(());
        }
        // What stays in the buffer is the start of an event whose end has not been read yet.
        buffer.drain(..offset);
        ensure!(
            buffer.len() <= MAX_REQUEST_BYTES,
            "event {} is longer than the limit of 16 MiB; a file of many events is NDJSON, or one array",
            event_count + 1
        );
    }
}
