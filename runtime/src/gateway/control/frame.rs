//! Frames on the control socket. A frame is a length as a little-endian `u32`, and then so many bytes.

use std::io::{self, BufRead, Write};

use anyhow::{Context, Result, ensure};
use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;

use crate::model::limits::MAX_REQUEST_BYTES;

const MAX_FRAME_BYTES: usize = 4 * MAX_REQUEST_BYTES;

pub fn write_frame(mut out: impl Write, frame: &[u8]) -> io::Result<()> {
    out.write_all(&(frame.len() as u32).to_le_bytes())?;
    out.write_all(frame)
}

/// Replaces the contents of `frame` with the next frame. Returns false if the input has ended between two frames.
pub fn read_frame(input: &mut impl BufRead, frame: &mut Vec<u8>) -> Result<bool> {
    if input.fill_buf()?.is_empty() {
        return Ok(false);
    }
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let size_bytes = u32::from_le_bytes(length) as usize;
    ensure!(size_bytes <= MAX_FRAME_BYTES, "the other end is another version of edgehost");
    frame.resize(size_bytes, 0);
    input.read_exact(frame)?;
    Ok(true)
}

/// A frame for `edgehost tail`: a count as a little-endian `u64`, and then any rows in Arrow's stream format.
pub struct TailFrame<'a> {
    /// How many rows were skipped since the last frame.
    pub skipped_rows: u64,
    arrow_stream: &'a [u8],
}

impl<'a> TailFrame<'a> {
    pub(super) fn encode(skipped_rows: u64, batch: Option<&RecordBatch>) -> Result<Vec<u8>> {
        let mut frame = skipped_rows.to_le_bytes().to_vec();
        if let Some(batch) = batch {
            let mut writer = StreamWriter::try_new(&mut frame, batch.schema_ref())?;
            writer.write(batch)?;
            writer.finish()?;
        }
        Ok(frame)
    }

    pub fn parse(frame: &'a [u8]) -> Result<Self> {
        let (count, arrow_stream) =
            frame.split_first_chunk().context("the running gateway is another version of edgehost")?;
        Ok(Self { skipped_rows: u64::from_le_bytes(*count), arrow_stream })
    }

    pub fn batches(&self) -> Result<Vec<RecordBatch>> {
        let mut batches = Vec::new();
        if !self.arrow_stream.is_empty() {
            for batch in StreamReader::try_new(self.arrow_stream, None)? {
                batches.push(batch?);
            }
        }
        Ok(batches)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::testing::{batch, longs};

    #[test]
    fn frames_are_read_as_they_were_written() {
        let mut wire = Vec::new();
        write_frame(&mut wire, b"abc").unwrap();
        write_frame(&mut wire, b"").unwrap();
        assert_eq!(wire, b"\x03\0\0\0abc\0\0\0\0");

        let mut input = wire.as_slice();
        let mut frame = Vec::new();
        assert!(read_frame(&mut input, &mut frame).unwrap());
        assert_eq!(frame, b"abc");
        assert!(read_frame(&mut input, &mut frame).unwrap());
        assert_eq!(frame, b"");
        assert!(!read_frame(&mut input, &mut frame).unwrap());
    }

    #[test]
    fn a_frame_that_is_cut_short_is_an_error() {
        for mut input in [&b"\x03\0"[..], &b"\x03\0\0\0ab"[..]] {
            let error = read_frame(&mut input, &mut Vec::new()).unwrap_err();
            assert_eq!(error.downcast::<io::Error>().unwrap().kind(), io::ErrorKind::UnexpectedEof);
        }
    }

    #[test]
    fn a_length_beyond_the_limit_is_refused_before_any_memory_is_taken() {
        let length = (MAX_FRAME_BYTES as u32 + 1).to_le_bytes();
        let mut frame = Vec::new();
        let error = read_frame(&mut length.as_slice(), &mut frame).unwrap_err();
        assert_eq!(error.to_string(), "the other end is another version of edgehost");
        assert_eq!(frame.capacity(), 0);
    }

    #[test]
    fn a_tail_frame_carries_the_count_and_the_rows() {
        let rows = batch([("n", longs(0..3))]);
        let bytes = TailFrame::encode(7, Some(&rows)).unwrap();
        let frame = TailFrame::parse(&bytes).unwrap();
        assert_eq!(frame.skipped_rows, 7);
        assert_eq!(frame.batches().unwrap(), [rows]);
    }

    #[test]
    fn a_tail_frame_may_lack_rows_but_not_the_count() {
        let bytes = TailFrame::encode(258, None).unwrap();
        assert_eq!(bytes, [2, 1, 0, 0, 0, 0, 0, 0]);
        assert!(TailFrame::parse(&bytes).unwrap().batches().unwrap().is_empty());
        let error = TailFrame::parse(&bytes[..7]).err().unwrap();
        assert_eq!(error.to_string(), "the running gateway is another version of edgehost");
    }
}
