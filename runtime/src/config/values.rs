//! Values that many sections share: sizes, durations and secrets.

use std::fmt;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Reads a number and one of `units`, such as `1.5s`.
fn quantity<E: Error>(value: &toml::Value, units: &[(&str, f64)], example: &str) -> Result<f64, E> {
    let parse = |text: &str| {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
        let (_, size) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
        Some(number.trim().parse::<f64>().ok()? * size).filter(|amount| *amount > 0.0 && *amount < 1e18)
    };
    value.as_str().and_then(parse).ok_or_else(|| {
        let names: Vec<&str> = units.iter().map(|(name, _)| *name).collect();
        Error::custom(format!(
            "expected text like \"{example}\", above zero and in {}; found {value}",
            names.join(", ")
        ))
    })
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct ByteSize(pub u64);

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let kib = 1024_f64;
        let units = [
            ("B", 1.0),
            ("KiB", kib),
            ("MiB", kib.powi(2)),
            ("GiB", kib.powi(3)),
            ("TiB", kib.powi(4)),
            ("kB", 1e3),
            ("MB", 1e6),
            ("GB", 1e9),
            ("TB", 1e12),
        ];
        quantity(&toml::Value::deserialize(from)?, &units, "64MiB").map(|bytes| Self(bytes as u64))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let amount = (self.0 as f64 / 1024_f64.powi(power as i32) * 10.0).round() / 10.0;
        write!(f, "{amount} {}", ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Period(pub Duration);

impl Period {
    /// For a key that may also be `"0s"`.
    pub fn or_zero<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(from)?;
        let number = value.as_str().map(|text| text.trim_end_matches(char::is_alphabetic).trim());
        if number == Some("0") || value.as_integer() == Some(0) {
            return Ok(Self::default());
        }
        Self::deserialize(value).map_err(|error| Error::custom(error.message()))
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let units = [("ms", 1e3), ("s", 1e6), ("m", 60e6), ("h", 3600e6), ("d", 86400e6)];
        quantity(&toml::Value::deserialize(from)?, &units, "10s")
            .map(|micros| Self(Duration::from_micros(micros as u64)))
    }
}

/// Text that must not reach a log. It is unset when absent or empty, as `${VAR:-}` makes it.
#[derive(Clone, Default)]
pub struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> Option<&str> {
        Some(self.0.as_str()).filter(|text| !text.is_empty())
    }

    /// Compares digests, so the time taken tells nothing about the secret.
    pub fn matches(&self, offered: &str) -> bool {
        let digest = |text: &str| crate::support::digest::of_parts(&[text.as_bytes()]);
        digest(&self.0) == digest(offered)
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from).map(Self).map_err(|_| Error::custom("expected text in quotes"))
    }
}

/// A value in an `options` table, which is handed to a library as text and may be a secret.
#[derive(Clone)]
pub struct OptionValue(pub String);

impl<'de> Deserialize<'de> for OptionValue {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(from)? {
            toml::Value::String(text) => Ok(Self(text)),
            toml::Value::Table(_) => Err(Error::custom("put a key with dots in quotes, as in \"linger.ms\" = 5")),
            toml::Value::Array(_) => Err(Error::custom("expected text, a number or a boolean")),
            other => Ok(Self(other.to_string())),
        }
    }
}
