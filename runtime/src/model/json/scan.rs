//! Checks JSON and finds its parts, without copying. It takes RFC 8259, plus the bare words that
//! `printf` makes of a failed reading, such as `NaN` and `-inf`.

use std::borrow::Cow;
use std::fmt;

use crate::model::limits::MAX_NESTING;

/// The type of a JSON value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JsonType {
    Null,
    Boolean,
    Number,
    /// A bare word such as `NaN` or `-inf`.
    NotFinite,
    String {
        /// Whether the string holds a backslash.
        escaped: bool,
    },
    Object,
    Array,
    /// Text without quotes that needs no escapes. It is not JSON, and [`parse`] never returns it.
    Word,
}

/// A checked value, as it was written.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    pub kind: JsonType,
    pub raw: &'a str,
}

#[derive(Debug, PartialEq)]
pub struct SyntaxError {
    /// The offset of the byte at which the text stops being JSON.
    pub offset: usize,
    expected: Expected,
}

#[derive(Debug, PartialEq)]
enum Expected {
    Token(&'static str),
    LessNesting,
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.expected {
            Expected::Token(token) => write!(f, "not valid JSON: expected {token} at byte {}", self.offset + 1),
            Expected::LessNesting => write!(f, "the JSON is nested deeper than the limit of {MAX_NESTING}"),
        }
    }
}

/// A value's type, and where in the text the value lies.
#[derive(Clone, Copy)]
struct Span {
    kind: JsonType,
    start: usize,
    end: usize,
}

/// Each method that is named for a part of JSON reads one such part, from its first byte, and moves past it.
struct Scanner<'a> {
    bytes: &'a [u8],
    /// The offset of the next byte to read.
    offset: usize,
}

/// Looks for a quote, a backslash or a control character in eight bytes at once. The result is zero if there is none,
/// and otherwise its lowest set bit lies in the first such byte.
#[inline]
fn special_bytes(word: u64) -> u64 {
    const ONE_IN_EACH_BYTE: u64 = u64::MAX / 255;
    let repeated = |byte: u8| ONE_IN_EACH_BYTE * u64::from(byte);
    // Subtracting `limit` from a smaller byte borrows, which sets that byte's top bit.
    let bytes_below = |word: u64, limit: u8| word.wrapping_sub(repeated(limit)) & !word;
    let quotes = bytes_below(word ^ repeated(b'"'), 1);
    let backslashes = bytes_below(word ^ repeated(b'\\'), 1);
    let controls = bytes_below(word, 0x20);
    (quotes | backslashes | controls) & repeated(0x80)
}

impl Scanner<'_> {
    fn fail<T>(&self, token: &'static str) -> Result<T, SyntaxError> {
        Err(SyntaxError { offset: self.offset, expected: Expected::Token(token) })
    }

    #[inline]
    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.offset).copied()
    }

    /// Moves past the next byte if it is wanted, and returns whether it was.
    #[inline]
    fn eat(&mut self, wanted: impl Fn(u8) -> bool) -> bool {
        let found = self.peek().is_some_and(wanted);
        self.offset += usize::from(found);
        found
    }

    #[inline]
    fn skip_space(&mut self) {
        while let Some(b' ' | b'\n' | b'\r' | b'\t') = self.peek() {
            self.offset += 1;
        }
    }

    #[inline(always)]
    fn digits(&mut self) -> Result<(), SyntaxError> {
        let start = self.offset;
        while let Some(b'0'..=b'9') = self.peek() {
            self.offset += 1;
        }
        if self.offset > start { Ok(()) } else { self.fail("a digit") }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<JsonType, SyntaxError> {
        let mut escaped = false;
        self.offset += 1;
        loop {
            // Skip plain bytes eight at a time.
            while let Some(word) = self.bytes[self.offset..].first_chunk() {
                let plain_bytes = special_bytes(u64::from_le_bytes(*word)).trailing_zeros() as usize / 8;
                self.offset += plain_bytes;
                if plain_bytes < 8 {
                    break;
                }
            }
            match self.peek() {
                Some(b'"') => {
                    self.offset += 1;
                    return Ok(JsonType::String { escaped });
                }
                Some(b'\\') => {
                    escaped = true;
                    self.escape()?;
                }
                None | Some(..0x20) => return self.fail("a closing quote"),
                Some(_) => self.offset += 1,
            }
        }
    }

    fn escape(&mut self) -> Result<(), SyntaxError> {
        self.offset += 1;
        let valid = if self.eat(|byte| byte == b'u') {
            (0..4).all(|_| self.eat(|byte| byte.is_ascii_hexdigit()))
        } else {
            self.eat(|byte| b"\"\\/bfnrt".contains(&byte))
        };
        if valid { Ok(()) } else { self.fail("an escape such as \\n or \\u00e9") }
    }

    #[inline(always)]
    fn number_or_word(&mut self) -> Result<JsonType, SyntaxError> {
        let start = self.offset;
        self.eat(|byte| byte == b'-');
        if !self.peek().is_some_and(|byte| byte.is_ascii_digit()) {
            return self.word(start);
        }
        if !self.eat(|byte| byte == b'0') {
            self.digits()?;
        }
        if self.eat(|byte| byte == b'.') {
            self.digits()?;
        }
        // Setting the bit 0x20 puts a letter in lower case.
        if self.eat(|byte| byte | 0x20 == b'e') {
            self.eat(|byte| byte == b'+' || byte == b'-');
            self.digits()?;
        }
        Ok(JsonType::Number)
    }

    /// Reads a bare word. It begins at `start`, and its minus sign, if any, has been read.
    fn word(&mut self, start: usize) -> Result<JsonType, SyntaxError> {
        self.eat(|byte| byte == b'+');
        while self.eat(|byte| byte.is_ascii_alphabetic()) {}
        match &self.bytes[start..self.offset] {
            b"null" => Ok(JsonType::Null),
            b"true" | b"false" => Ok(JsonType::Boolean),
            word if is_not_finite(word) => Ok(JsonType::NotFinite),
            _ => {
                // A word that the input's end cuts short is reported there: more input may mend it.
                if self.offset < self.bytes.len() {
                    self.offset = start;
                }
                self.fail("a value")
            }
        }
    }

    #[inline(always)]
    fn value(&mut self, depth: usize) -> Result<JsonType, SyntaxError> {
        match self.peek() {
            Some(b'"') => self.string(),
            Some(b'{') => self.skip_container(depth, b'}').map(|()| JsonType::Object),
            Some(b'[') => self.skip_container(depth, b']').map(|()| JsonType::Array),
            _ => self.number_or_word(),
        }
    }

    #[inline(never)]
    fn skip_container(&mut self, depth: usize, close: u8) -> Result<(), SyntaxError> {
        self.container(depth, close, &mut |_, _| {})
    }

    /// Reads an object or an array, which ends with the byte `close`, and reports each key and value. An item's key is
    /// an empty null.
    ///
    /// All that a flat object needs is inlined into one loop, in which the offset stays in a register.
    #[inline(always)]
    fn container(&mut self, depth: usize, close: u8, found: &mut impl FnMut(Span, Span)) -> Result<(), SyntaxError> {
        if depth >= MAX_NESTING {
            return Err(SyntaxError { offset: self.offset, expected: Expected::LessNesting });
        }
        self.offset += 1;
        self.skip_space();
        if self.eat(|byte| byte == close) {
            return Ok(());
        }
        loop {
            let mut key = Span { kind: JsonType::Null, start: self.offset, end: self.offset };
            if close == b'}' {
                if self.peek() != Some(b'"') {
                    return self.fail("a key in double quotes");
                }
                key.kind = self.string()?;
                key.end = self.offset;
                self.skip_space();
                if !self.eat(|byte| byte == b':') {
                    return self.fail("a colon");
                }
                self.skip_space();
            }
            let start = self.offset;
            let kind = self.value(depth + 1)?;
            found(key, Span { kind, start, end: self.offset });
            self.skip_space();
            if self.eat(|byte| byte == close) {
                return Ok(());
            }
            if !self.eat(|byte| byte == b',') {
                return self.fail(if close == b'}' { "a comma or }" } else { "a comma or ]" });
            }
            self.skip_space();
        }
    }
}

/// Whether a word is `NaN`, `inf` or `Infinity`, in any case and with any sign.
pub fn is_not_finite(word: &[u8]) -> bool {
    let word = word.strip_prefix(b"-").or(word.strip_prefix(b"+")).unwrap_or(word);
    ["nan", "inf", "infinity"].iter().any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
}

/// The length of the value that `bytes` starts with.
pub fn value_length(bytes: &[u8]) -> Result<usize, SyntaxError> {
    let mut scanner = Scanner { bytes, offset: 0 };
    scanner.value(0)?;
    Ok(scanner.offset)
}

/// Checks that `text` is exactly one value, and reports the members of an object or the items of
/// an array. An item's key is a null.
pub fn parse<'a>(text: &'a str, mut found: impl FnMut(Value<'a>, Value<'a>)) -> Result<Value<'a>, SyntaxError> {
    let value_at = |span: Span| Value { kind: span.kind, raw: &text[span.start..span.end] };
    let mut scanner = Scanner { bytes: text.as_bytes(), offset: 0 };
    let kind = match scanner.peek() {
        Some(open @ (b'{' | b'[')) => {
            // Objects and arrays share this call, so that the loop is inlined only once.
            let is_object = open == b'{';
            let close = if is_object { b'}' } else { b']' };
            scanner.container(0, close, &mut |key, value| found(value_at(key), value_at(value)))?;
            if is_object { JsonType::Object } else { JsonType::Array }
        }
        _ => scanner.value(0)?,
    };
    if scanner.offset < text.len() { scanner.fail("the end of the event") } else { Ok(Value { kind, raw: text }) }
}

/// The value of an object's member. If the key is given twice, the last value counts.
pub fn member<'a>(object: &'a str, name: &str) -> Option<Value<'a>> {
    let mut last = None;
    let parsed = parse(object, |key, value| {
        if key.text() == name {
            last = Some(value);
        }
    });
    parsed.ok()?;
    last
}

impl<'a> Value<'a> {
    /// A string's content, or any other value as compact JSON.
    #[inline(always)]
    pub fn text(&self) -> Cow<'a, str> {
        match self.kind {
            JsonType::String { escaped: false } => self.raw[1..self.raw.len() - 1].into(),
            JsonType::String { escaped: true } => unescape(&self.raw[1..self.raw.len() - 1]).into(),
            JsonType::Object | JsonType::Array => self.compact().into(),
            JsonType::Null | JsonType::Boolean | JsonType::Number | JsonType::NotFinite | JsonType::Word => {
                self.raw.into()
            }
        }
    }

    #[inline(never)]
    fn compact(&self) -> String {
        let mut compact = String::with_capacity(self.raw.len());
        self.write(&mut compact);
        compact
    }

    /// Appends the value as strict, compact JSON: what is not finite becomes null.
    pub fn write(&self, out: &mut String) {
        match self.kind {
            JsonType::NotFinite => out.push_str("null"),
            JsonType::Word => out.extend(["\"", self.raw, "\""]),
            JsonType::Object | JsonType::Array => self.write_container(out),
            JsonType::Null | JsonType::Boolean | JsonType::Number | JsonType::String { .. } => out.push_str(self.raw),
        }
    }

    fn write_container(&self, out: &mut String) {
        let mut scanner = Scanner { bytes: self.raw.as_bytes(), offset: 0 };
        while let Some(byte) = scanner.peek() {
            let start = scanner.offset;
            match byte {
                b' ' | b'\n' | b'\r' | b'\t' => scanner.offset += 1,
                b'{' | b'}' | b'[' | b']' | b':' | b',' => {
                    scanner.offset += 1;
                    out.push(byte.into());
                }
                _ => match scanner.value(0) {
                    Ok(JsonType::NotFinite) => out.push_str("null"),
                    Ok(_) => out.push_str(&self.raw[start..scanner.offset]),
                    Err(_) => unreachable!("a Value was checked when it was made"),
                },
            }
        }
    }
}

/// Replaces the escapes in a string's content. Half of a surrogate pair becomes U+FFFD.
#[inline(never)]
fn unescape(mut rest: &str) -> String {
    let mut text = String::with_capacity(rest.len());
    while let Some(backslash) = rest.find('\\') {
        text.push_str(&rest[..backslash]);
        rest = &rest[backslash..];
        // A run of `\uXXXX` is decoded together, because two of them may form one character.
        let utf16_units = std::iter::from_fn(|| {
            let unit = u16::from_str_radix(rest.strip_prefix("\\u")?.get(..4)?, 16).ok()?;
            rest = &rest[6..];
            Some(unit)
        });
        text.extend(char::decode_utf16(utf16_units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)));
        if let [b'\\', letter, ..] = rest.as_bytes() {
            text.push(match letter {
                b'b' => '\u{8}',
                b'f' => '\u{c}',
                b'n' => '\n',
                b'r' => '\r',
                b't' => '\t',
                same => char::from(*same),
            });
            rest = &rest[2..];
        }
    }
    text + rest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn failed_readings_become_null_and_other_text_stays() {
        let value = parse(r#"{ "a": [NaN, -inf, 1e2], "b": "NaN \" x" }"#, |_, _| {}).unwrap();
        assert_eq!(value.text(), r#"{"a":[null,null,1e2],"b":"NaN \" x"}"#);
    }

    #[test]
    fn nesting_is_allowed_up_to_the_limit() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(parse(&nested(64), |_, _| {}).is_ok());
        assert!(parse(&nested(65), |_, _| {}).unwrap_err().to_string().contains("limit of 64"));
    }

    #[test]
    fn escapes_are_read() {
        assert_eq!(parse(r#""\u00e9\ud83d\ude00\n\\u0041\ud800""#, |_, _| {}).unwrap().text(), "é😀\n\\u0041\u{fffd}");
    }

    proptest! {
        #[test]
        fn it_accepts_what_serde_json_accepts(text in r#"([\[\]{}:,"\\0-1.e\-é]|true|null|"k":){1,10}"#) {
            let theirs = serde_json::from_str::<serde::de::IgnoredAny>(&text);
            prop_assert_eq!(parse(&text, |_, _| {}).is_ok(), theirs.is_ok());
        }

        #[test]
        fn any_string_reads_back(text in any::<String>()) {
            let json = serde_json::to_string(&text).unwrap();
            prop_assert_eq!(parse(&json, |_, _| {}).unwrap().text(), text);
        }
    }
}
