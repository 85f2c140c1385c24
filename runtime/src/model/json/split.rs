//! Cuts a body or a file into events: objects, lines of NDJSON, or the items of an array.
//!
//! Splitting never fails. What is broken becomes an event of its own, as small as can be told, and
//! the pipeline rejects it.

use std::ops::Range;

use memchr::{memchr, memchr2, memchr3};

use super::scan;

const BOM: &[u8] = b"\xef\xbb\xbf";

fn is_padding(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | 0)
}

fn trim_start(bytes: &[u8]) -> &[u8] {
    let padding = bytes.iter().take_while(|byte| is_padding(byte)).count();
    &bytes[padding..]
}

fn trim_end(bytes: &[u8]) -> &[u8] {
    let padding = bytes.iter().rev().take_while(|byte| is_padding(byte)).count();
    &bytes[..bytes.len() - padding]
}

/// The bytes without a byte-order mark, and without white space or NULs at either end.
pub fn trim(bytes: &[u8]) -> &[u8] {
    trim_end(trim_start(bytes.strip_prefix(BOM).unwrap_or(bytes)))
}

/// Finds events in input that may arrive in pieces.
#[derive(Default)]
pub struct Splitter {
    /// Whether a top-level array has been opened, and not closed yet.
    pub in_array: bool,
}

impl Splitter {
    /// Finds the next event from `offset` on, and moves `offset` past it. `None` means that the input is
    /// used up or, unless it `is_complete`, that more of it is needed.
    pub fn next(&mut self, input: &[u8], offset: &mut usize, is_complete: bool) -> Option<Range<usize>> {
        loop {
            let rest = &input[*offset..];
            // A length of zero stands for one byte that belongs to no event.
            let length = match *rest.first()? {
                byte if is_padding(&byte) || byte == b',' => 0,
                0xef if rest.starts_with(BOM) => {
                    *offset += BOM.len();
                    continue;
                }
                b']' if self.in_array => {
                    self.in_array = false;
                    0
                }
                _ if self.in_array => or_all_if_complete(bracketed_length(rest), rest, is_complete)?,
                b'[' if opens_array(rest, is_complete)? => {
                    self.in_array = true;
                    0
                }
                b'{' => object_length(rest, is_complete)?,
                _ => line_length(rest, is_complete)?,
            };
            let start = *offset;
            *offset += length.max(1);
            if length > 0 {
                return Some(start..start + trim_end(&rest[..length]).len());
            }
        }
    }
}

/// All the events in a body.
pub fn events(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut splitter = Splitter::default();
    let mut offset = 0;
    std::iter::from_fn(move || splitter.next(body, &mut offset, true).map(|range| &body[range]))
}

/// The events in a message. A message that holds a single event, or no JSON at all, stays as it came.
pub fn message_events(message: &[u8]) -> impl Iterator<Item = &[u8]> {
    let text = trim(message);
    let is_json = match text {
        [b'{', b'"', ..] | [b'[', b'{', ..] => true,
        [b'{' | b'[', ..] => str::from_utf8(text).is_ok(),
        _ => str::from_utf8(text).is_ok_and(|text| text.contains("\n{")),
    };
    let mut pieces = events(if is_json { text } else { &[] });
    let first = match pieces.next() {
        Some(piece) if piece.len() < text.len() => piece,
        _ => message,
    };
    std::iter::once(first).chain(pieces)
}

// Each function below that takes `is_complete` returns `None` if it needs more input to answer.

/// An event whose end was not found takes all of `bytes`, if no more input will come.
fn or_all_if_complete(length: Option<usize>, bytes: &[u8], is_complete: bool) -> Option<usize> {
    length.or(is_complete.then_some(bytes.len()))
}

fn line_length(bytes: &[u8], is_complete: bool) -> Option<usize> {
    or_all_if_complete(memchr(b'\n', bytes), bytes, is_complete)
}

/// Whether some bytes start with a valid JSON value.
enum FirstValue {
    Valid { length: usize },
    Broken,
}

fn first_value(bytes: &[u8], is_complete: bool) -> Option<FirstValue> {
    match scan::value_length(bytes) {
        Ok(length) => Some(FirstValue::Valid { length }),
        Err(error) if error.offset >= bytes.len() && !is_complete => None,
        Err(_) => Some(FirstValue::Broken),
    }
}

/// Whether the `[` that `bytes` starts with opens an array of events, and not a line such as `[ERROR] no sensor`.
fn opens_array(bytes: &[u8], is_complete: bool) -> Option<bool> {
    if trim_start(&bytes[1..]).first() == Some(&b'{') {
        return Some(true);
    }
    match first_value(bytes, is_complete)? {
        FirstValue::Valid { length } => ends_event(&bytes[length..], is_complete),
        FirstValue::Broken => Some(false),
    }
}

/// Whether a value ends its event, which it does if only the line's end or another object comes `after` it.
fn ends_event(after: &[u8], is_complete: bool) -> Option<bool> {
    match after.iter().find(|byte| !b" \t,".contains(byte)) {
        Some(byte) => Some(is_padding(byte) || *byte == b'{'),
        None => is_complete.then_some(true),
    }
}

/// The length of an event that starts with `{`, outside an array.
fn object_length(bytes: &[u8], is_complete: bool) -> Option<usize> {
    // Most events are flat objects on a line of their own, and need not be read twice.
    if let Some(close) = memchr2(b'}', b'\n', bytes)
        && bytes[close] == b'}'
    {
        match &bytes[close + 1..] {
            [b'\n', b'{', ..] | [b'\r', b'\n', b'{', ..] => return Some(close + 1),
            [] if is_complete => return Some(close + 1),
            _ => {}
        }
    }
    if let FirstValue::Valid { length } = first_value(bytes, is_complete)?
        && ends_event(&bytes[length..], is_complete)?
    {
        return Some(length);
    }
    // The object is broken. It ends with its line, unless that line holds only the `{`.
    let first_line = line_length(bytes, is_complete)?;
    let is_pretty_printed = trim_end(&bytes[..first_line]).len() == 1;
    if is_pretty_printed { or_all_if_complete(bracketed_length(bytes), bytes, is_complete) } else { Some(first_line) }
}

/// The length of an array's item, by its brackets and quotes alone, so that a broken item ends too.
/// Returns `None` if the bytes end first.
fn bracketed_length(bytes: &[u8]) -> Option<usize> {
    // One bit for each open bracket, set for an object. The innermost is the lowest.
    let mut open_brackets = 0_u64;
    let mut depth = 0_usize;
    let mut offset = 0;
    // The last byte that was not padding.
    let mut previous = 0;
    loop {
        let byte = *bytes.get(offset)?;
        match byte {
            b'"' => offset = string_end(bytes, offset)?,
            // An object where a key belongs means that the item before it was cut short.
            b'{' if open_brackets & 1 == 1 && previous != b':' => return Some(offset),
            b'{' | b'[' => {
                open_brackets = open_brackets << 1 | u64::from(byte == b'{');
                depth += 1;
            }
            b',' | b']' if depth == 0 => return Some(offset),
            b'}' | b']' if depth <= 1 => return Some(offset + 1),
            b'}' | b']' => {
                open_brackets >>= 1;
                depth -= 1;
            }
            _ => {}
        }
        if !is_padding(&byte) {
            previous = byte;
        }
        offset += 1;
    }
}

/// The offset of the quote that closes a string, or of the line's end if the string is left open.
#[inline]
fn string_end(bytes: &[u8], opening_quote: usize) -> Option<usize> {
    let mut offset = opening_quote;
    loop {
        offset += 1 + memchr3(b'"', b'\\', b'\n', bytes.get(offset + 1..)?)?;
        if bytes[offset] != b'\\' {
            return Some(offset);
        }
        // The byte after a backslash cannot close the string.
        offset += 1;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn split(body: &str) -> Vec<&str> {
        events(body.as_bytes()).map(|event| str::from_utf8(event).unwrap()).collect()
    }

    #[test]
    fn every_framing_gives_the_same_events() {
        let a = r#"{"a":"},{"}"#;
        let b = r#"{"b":{"c":[1,{}]}}"#;
        for body in [
            format!("{a}\n{b}"),
            format!("\u{feff}{a}\r\n\r\n  {b}\r\n\0"),
            format!("[{a},{b}]"),
            format!("[\n  {a},\n  {b}\n]\n"),
            format!("{a}{b}"),
            format!("{a},\n{b},\n"),
        ] {
            assert_eq!(split(&body), [a, b], "{body}");
        }
        assert_eq!(split("{\n \"a\": [\n{}\n]\n}\n{\n}"), ["{\n \"a\": [\n{}\n]\n}", "{\n}"]);
        assert_eq!(split("[]").len(), 0);
    }

    #[test]
    fn a_broken_event_takes_no_other_with_it() {
        let good = r#"{"a":1}"#;
        for broken in [
            r#"{"a":"#,
            r#"{"a":"x"#,
            r#"{"a":1,"#,
            r#"{"a":[1,"#,
            "{oops}",
            "[ERROR] boot",
            r#"{"a":1} x"#,
            "{",
            "{\n \"a\": oops\n}",
        ] {
            assert_eq!(split(&format!("{good}\n{broken}\n{good}\n{good}")), [good, broken, good, good]);
        }
        for broken in ["{oops}", "7", r#"{"a":1,}"#] {
            assert_eq!(split(&format!("[{good},{broken},{good}]")), [good, broken, good]);
        }
        assert_eq!(split(&format!("[{good},{{\"a\":")), [good, "{\"a\":"]);
    }

    #[test]
    fn a_message_of_one_event_keeps_its_bytes() {
        for message in [&b"\xef\xbb\xbf{\"a\":1}\n\0"[..], b"", b"21.5\n", b"\xff\n{\x00\n\xfe", b"[]"] {
            assert_eq!(message_events(message).collect::<Vec<_>>(), [message]);
        }
    }

    proptest! {
        #[test]
        fn where_the_input_is_cut_makes_no_difference(body in r#"([\[\]{}:,"\\\n 1x]|\{"a":1\}|true){0,16}"#, cut in 0..60_usize) {
            let body = body.as_bytes();
            let mut splitter = Splitter::default();
            let mut offset = 0;
            let mut found = Vec::new();
            for (input, complete) in [(&body[..cut.min(body.len())], false), (body, true)] {
                found.extend(std::iter::from_fn(|| splitter.next(input, &mut offset, complete)).map(|range| &body[range]));
            }
            prop_assert_eq!(found, events(body).collect::<Vec<_>>());
        }
    }
}
