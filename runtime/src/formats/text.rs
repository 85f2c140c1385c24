//! Undoes gzip and UTF-16.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// The kind of UTF-16 that a text starts in, with or without a mark.
pub fn utf_16(text: &[u8]) -> Option<&'static Encoding> {
    match text {
        [0xff, 0xfe, ..] | [1..0x80, 0, 1..0x80, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..0x80, 0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// The text without a byte-order mark. What is not UTF-16 is passed on as it is.
pub fn text<'a>(bytes: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let mut bytes = BufReader::new(bytes);
    let is_gzip = bytes.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    let mut plain: Box<dyn Read> =
        if is_gzip { Box::new(flate2::bufread::MultiGzDecoder::new(bytes)) } else { Box::new(bytes) };
    let mut start = Vec::new();
    plain.by_ref().take(4).read_to_end(&mut start)?;
    Ok(encoding_rs_io::DecodeReaderBytesBuilder::new()
        .encoding(utf_16(&start))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::Cursor::new(start).chain(plain)))
}
