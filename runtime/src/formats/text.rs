//! Undoes gzip and UTF-16.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// The kind of UTF-16 that a text starts in, if any. It is known by its byte-order mark, or by two ASCII characters.
pub fn detect_utf_16(text: &[u8]) -> Option<&'static Encoding> {
    match text {
        [0xff, 0xfe, ..] | [1..0x80, 0, 1..0x80, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..0x80, 0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Unpacks gzip, turns UTF-16 into UTF-8, and drops a byte-order mark. Any other bytes are passed on as they are.
pub fn text<'a>(bytes: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let mut bytes = BufReader::new(bytes);
    let is_gzip = bytes.fill_buf()?.starts_with(GZIP_MAGIC);
    let mut unpacked: Box<dyn Read> =
        if is_gzip { Box::new(flate2::bufread::MultiGzDecoder::new(bytes)) } else { Box::new(bytes) };
    let mut start = Vec::new();
    unpacked.by_ref().take(4).read_to_end(&mut start)?;
    Ok(encoding_rs_io::DecodeReaderBytesBuilder::new()
        .encoding(detect_utf_16(&start))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::Cursor::new(start).chain(unpacked)))
}
