//! Reading and building columns.

use std::fmt;

use crate::{Column, Kind, Strings, Values};

/// One bit per row, least significant bit first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bits {
    bytes: Vec<u8>,
    len: usize,
}

#[inline]
pub(crate) fn bit(bytes: &[u8], row: usize) -> bool {
    bytes[row / 8] >> (row % 8) & 1 == 1
}

impl Bits {
    /// `len` bits, all equal to `value`.
    pub fn filled(len: usize, value: bool) -> Self {
        Self { bytes: vec![if value { 0xff } else { 0 }; len.div_ceil(8)], len }
    }

    #[inline]
    pub fn from_fn(len: usize, mut holds: impl FnMut(usize) -> bool) -> Self {
        let byte =
            |start: usize| (start..len.min(start + 8)).fold(0, |byte, row| byte | u8::from(holds(row)) << (row % 8));
        Self { bytes: (0..len).step_by(8).map(byte).collect(), len }
    }

    #[inline]
    pub fn get(&self, row: usize) -> bool {
        bit(&self.bytes, row)
    }

    #[inline]
    pub fn set(&mut self, row: usize, value: bool) {
        let byte = &mut self.bytes[row / 8];
        *byte = *byte & !(1 << (row % 8)) | u8::from(value) << (row % 8);
    }

    /// Clears every bit that is clear in `other`.
    pub fn and(&mut self, other: &[u8]) {
        self.bytes.iter_mut().zip(other).for_each(|(mine, theirs)| *mine &= theirs);
    }

    /// The rows whose bit is clear.
    pub fn zeros(&self) -> impl Iterator<Item = usize> {
        let mixed = self.bytes.iter().enumerate().filter(|(_, byte)| **byte != 0xff);
        mixed.flat_map(|(at, _)| at * 8..self.len.min(at * 8 + 8)).filter(|row| !self.get(*row))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// One cell of a column whose kind is known only when the plugin runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Boolean(bool),
    Long(i64),
    Double(f64),
    String(&'a str),
    /// Microseconds since 1970-01-01 UTC.
    Timestamp(i64),
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Boolean(value) => value.fmt(f),
            Self::Long(value) | Self::Timestamp(value) => value.fmt(f),
            Self::Double(value) => value.fmt(f),
            Self::String(value) => value.fmt(f),
        }
    }
}

impl Kind {
    /// The name that configs use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Boolean => "boolean",
            Self::Long => "long",
            Self::Double => "double",
            Self::String => "string",
            Self::Timestamp => "timestamp",
        }
    }
}

impl Strings {
    pub fn with_capacity(rows: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        Self { offsets, bytes: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
        self.offsets.push(self.bytes.len() as u32);
    }

    #[inline]
    pub fn get_bytes(&self, row: usize) -> &[u8] {
        &self.bytes[self.offsets[row] as usize..self.offsets[row + 1] as usize]
    }

    #[inline]
    pub fn get(&self, row: usize) -> &str {
        std::str::from_utf8(self.get_bytes(row)).expect("the host sends UTF-8")
    }
}

impl Column {
    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.valid.as_ref().is_some_and(|valid| !bit(valid, row))
    }

    pub fn value(&self, row: usize) -> Value<'_> {
        match &self.values {
            _ if self.is_null(row) => Value::Null,
            Values::Boolean(bits) => Value::Boolean(bit(bits, row)),
            Values::Long(values) => Value::Long(values[row]),
            Values::Double(values) => Value::Double(values[row]),
            Values::String(values) => Value::String(values.get(row)),
            Values::Timestamp(values) => Value::Timestamp(values[row]),
        }
    }

    /// Turns a long column into a double one, and leaves any other as it is.
    pub fn widen(&mut self) {
        if let Values::Long(values) = &self.values {
            self.values = Values::Double(values.iter().map(|value| *value as f64).collect());
        }
    }
}

/// One output column in the making. Rows are put in order, each once.
pub struct Builder {
    values: Values,
    valid: Bits,
}

impl Builder {
    pub fn new(kind: Kind, rows: usize) -> Self {
        let values = match kind {
            Kind::Boolean => Values::Boolean(vec![0; rows.div_ceil(8)]),
            Kind::Long => Values::Long(vec![0; rows]),
            Kind::Double => Values::Double(vec![0.0; rows]),
            Kind::String => Values::String(Strings::with_capacity(rows)),
            Kind::Timestamp => Values::Timestamp(vec![0; rows]),
        };
        Self { values, valid: Bits::filled(rows, true) }
    }

    /// A value of another kind than the column's becomes null.
    #[inline(always)]
    pub fn put(&mut self, row: usize, value: Value<'_>) {
        match (&mut self.values, value) {
            (Values::Boolean(bits), Value::Boolean(on)) => bits[row / 8] |= u8::from(on) << (row % 8),
            (Values::Long(all), Value::Long(one)) | (Values::Timestamp(all), Value::Timestamp(one)) => all[row] = one,
            (Values::Double(all), Value::Double(one)) => all[row] = one,
            (Values::String(all), Value::String(one)) => all.push(one),
            (Values::String(all), _) => {
                all.push("");
                self.valid.set(row, false);
            }
            _ => self.valid.set(row, false),
        }
    }

    pub fn finish(self) -> Column {
        Column { values: self.values, valid: Some(self.valid.into_bytes()) }
    }
}
