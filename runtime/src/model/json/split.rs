//! Cuts a body or a file into events: objects, lines of NDJSON, or the items of an array.
//!
//! Splitting never fails. What is broken becomes an event of its own, as small as can be told, and
//! the pipeline rejects it.

use std::ops::Range;

use memchr::{memchr, memchr2};

use super::scan;

const BOM: &[u8] = b"\xef\xbb\xbf";

fn is_padding(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | 0)
}

fn skip_padding(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.iter().take_while(|byte| is_padding(byte)).count()..]
}

fn trim_end(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len() - bytes.iter().rev().take_while(|byte| is_padding(byte)).count()]
}

/// Without a byte-order mark, and without white space or NULs at either end.
pub fn trim(bytes: &[u8]) -> &[u8] {
    trim_end(skip_padding(bytes.strip_prefix(BOM).unwrap_or(bytes)))
}

/// Finds events in input that may arrive in pieces.
#[derive(Default)]
pub struct Splitter {
    pub in_array: bool,
}

impl Splitter {
    /// The next event from `at` on, which it moves past the event. `None` means that the input is
    /// used up or, unless it is `complete`, that more of it is needed.
    pub fn next(&mut self, input: &[u8], at: &mut usize, complete: bool) -> Option<Range<usize>> {
        loop {
            let rest = &input[*at..];
            let length = match *rest.first()? {
                byte if is_padding(&byte) || byte == b',' => 0,
                0xef if rest.starts_with(BOM) => {
                    *at += BOM.len();
                    continue;
                }
                b']' if self.in_array => {
                    self.in_array = false;
                    0
                }
                _ if self.in_array => bracketed_length(rest).or(complete.then_some(rest.len()))?,
                b'[' if opens_array(rest, complete)? => {
                    self.in_array = true;
                    0
                }
                b'{' => object_length(rest, complete)?,
                _ => line_length(rest, complete)?,
            };
            let start = *at;
            *at += length.max(1);
            if length > 0 {
                return Some(start..start + trim_end(&rest[..length]).len());
            }
        }
    }
}

/// All the events in a body.
pub fn events(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut splitter, mut at) = (Splitter::default(), 0);
    std::iter::from_fn(move || splitter.next(body, &mut at, true).map(|range| &body[range]))
}

/// The events in a message. One that holds a single event, or no JSON at all, stays as it came.
pub fn message_events(message: &[u8]) -> impl Iterator<Item = &[u8]> {
    let text = trim(message);
    let is_json = match text {
        [b'{', b'"', ..] | [b'[', b'{', ..] => true,
        [b'{' | b'[', ..] => str::from_utf8(text).is_ok(),
        _ => str::from_utf8(text).is_ok_and(|text| text.contains("\n{")),
    };
    let mut pieces = events(if is_json { text } else { &[] });
    let first = pieces.next().filter(|first| first.len() < text.len()).unwrap_or(message);
    std::iter::once(first).chain(pieces)
}

fn line_length(bytes: &[u8], complete: bool) -> Option<usize> {
    memchr(b'\n', bytes).or(complete.then_some(bytes.len()))
}

/// The length of a valid value at the start of `bytes`, if there is one. `None` if it is too early to say.
fn valid_length(bytes: &[u8], complete: bool) -> Option<Option<usize>> {
    match scan::value_length(bytes) {
        Err(error) if error.at >= bytes.len() && !complete => None,
        length => Some(length.ok()),
    }
}

/// Tells `[{…` from a line such as `[ERROR] no sensor`.
fn opens_array(bytes: &[u8], complete: bool) -> Option<bool> {
    match skip_padding(&bytes[1..]).first() {
        Some(b'{') => Some(true),
        _ => match valid_length(bytes, complete)? {
            Some(length) => ends_record(&bytes[length..], complete),
            None => Some(false),
        },
    }
}

/// Whether what follows a value leaves it standing by itself.
fn ends_record(after: &[u8], complete: bool) -> Option<bool> {
    match after.iter().find(|byte| !b" \t,".contains(byte)) {
        Some(byte) => Some(is_padding(byte) || *byte == b'{'),
        None => complete.then_some(true),
    }
}

fn object_length(bytes: &[u8], complete: bool) -> Option<usize> {
    // Most events are flat objects on a line of their own, and need not be read twice.
    if let Some(close) = memchr2(b'}', b'\n', bytes).filter(|at| bytes[*at] == b'}') {
        match &bytes[close + 1..] {
            [b'\n', b'{', ..] | [b'\r', b'\n', b'{', ..] => return Some(close + 1),
            [] if complete => return Some(close + 1),
            _ => {}
        }
    }
    if let Some(length) = valid_length(bytes, complete)?
        && ends_record(&bytes[length..], complete)?
    {
        return Some(length);
    }
    let line = line_length(bytes, complete)?;
    let pretty_printed = trim_end(&bytes[..line]).len() == 1;
    if pretty_printed { bracketed_length(bytes).or(complete.then_some(bytes.len())) } else { Some(line) }
}

/// The length of an array's item, by its brackets and quotes alone, so that a broken item ends too.
fn bracketed_length(bytes: &[u8]) -> Option<usize> {
    // One bit for each open bracket, set for an object; the innermost is the lowest.
    let (mut open, mut depth) = (0_u64, 0_usize);
    let (mut at, mut previous) = (0, 0);
    loop {
        let byte = *bytes.get(at)?;
        match byte {
            b'"' => loop {
                at += 1 + memchr::memchr3(b'"', b'\\', b'\n', bytes.get(at + 1..)?)?;
                if bytes[at] != b'\\' {
                    break;
                }
                at += 1;
            },
            // An object where a key belongs: the item before it was cut short.
            b'{' if open & 1 == 1 && previous != b':' => return Some(at),
            b'{' | b'[' => (open, depth) = (open << 1 | u64::from(byte == b'{'), depth + 1),
            b',' | b']' if depth == 0 => return Some(at),
            b'}' | b']' if depth <= 1 => return Some(at + 1),
            b'}' | b']' => (open, depth) = (open >> 1, depth - 1),
            _ => {}
        }
        if !is_padding(&byte) {
            previous = byte;
        }
        at += 1;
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
        let (a, b) = (r#"{"a":"},{"}"#, r#"{"b":{"c":[1,{}]}}"#);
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
            let (body, mut splitter, mut at) = (body.as_bytes(), Splitter::default(), 0);
            let mut found = Vec::new();
            for (input, complete) in [(&body[..cut.min(body.len())], false), (body, true)] {
                found.extend(std::iter::from_fn(|| splitter.next(input, &mut at, complete)).map(|range| &body[range]));
            }
            prop_assert_eq!(found, events(body).collect::<Vec<_>>());
        }
    }
}
