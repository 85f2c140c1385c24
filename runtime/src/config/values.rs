//! Values that many sections share: sizes, durations and secrets.

use std::fmt;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::schema;

/// The default of a switch that is on, for `#[serde(default = "yes")]`.
pub fn yes() -> bool {
    true
}

/// Something that is written as a number and a unit, such as `1.5s`.
struct Quantity {
    /// The name of each unit, with its size in bytes or microseconds.
    units: &'static [(&'static str, u64)],
    example: &'static str,
}

const BYTES: Quantity = Quantity {
    units: &[
        ("B", 1),
        ("KiB", 1 << 10),
        ("MiB", 1 << 20),
        ("GiB", 1 << 30),
        ("TiB", 1 << 40),
        ("kB", 1_000),
        ("MB", 1_000_000),
        ("GB", 1_000_000_000),
        ("TB", 1_000_000_000_000),
    ],
    example: "64MiB",
};

const MICROSECONDS: Quantity = Quantity {
    units: &[("ms", 1_000), ("s", 1_000_000), ("m", 60_000_000), ("h", 3_600_000_000), ("d", 86_400_000_000)],
    example: "10s",
};

impl Quantity {
    fn unit_names(&self) -> Vec<&'static str> {
        self.units.iter().map(|(name, _)| *name).collect()
    }

    fn parse(&self, text: &str) -> Option<u64> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
        let (_, unit_size) = self.units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
        let amount = number.trim().parse::<f64>().ok()? * *unit_size as f64;
        (amount > 0.0 && amount < 1e18).then_some(amount as u64)
    }

    fn deserialize<'de, D: Deserializer<'de>>(&self, from: D) -> Result<u64, D::Error> {
        let value = toml::Value::deserialize(from)?;
        value.as_str().and_then(|text| self.parse(text)).ok_or_else(|| {
            let example = self.example;
            let units = self.unit_names().join(", ");
            Error::custom(format!("expected text like \"{example}\", above zero and in {units}; found {value}"))
        })
    }

    /// The schema's pattern: a number above zero, and then a unit.
    fn pattern(&self) -> String {
        let unit = schema::any_word_in_any_case(self.unit_names());
        format!(r"^\s*\+?[0-9.]*[1-9][0-9.]*\s*{unit}\s*$")
    }
}

/// A size, such as `64MiB`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, JsonSchema)]
#[schemars(with = "String", extend("pattern" = BYTES.pattern()))]
pub struct ByteSize(pub u64);

/// Each of these units is 1,024 times the one before it.
const BINARY_UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        BYTES.deserialize(from).map(Self)
    }
}

/// Writes a default for the schema, in the largest unit that divides it.
impl Serialize for ByteSize {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let power = (self.0.trailing_zeros() as usize / 10).min(BINARY_UNITS.len() - 1);
        let amount = self.0 >> (10 * power);
        to.serialize_str(&format!("{amount}{}", BINARY_UNITS[power]))
    }
}

/// Rounds the size to one decimal, for a message.
impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() as usize / 10).min(BINARY_UNITS.len() - 1);
        let amount = self.0 as f64 / 1024_f64.powi(power as i32);
        let rounded = (amount * 10.0).round() / 10.0;
        write!(f, "{rounded} {}", BINARY_UNITS[power])
    }
}

/// A duration, such as `10s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, JsonSchema)]
#[schemars(with = "String", extend("pattern" = MICROSECONDS.pattern()))]
pub struct Period(pub Duration);

impl Period {
    /// The default of a key, as in `#[serde(default = "Period::seconds::<10>")]`.
    pub const fn seconds<const SECONDS: u64>() -> Self {
        Self(Duration::from_secs(SECONDS))
    }

    /// Reads a key that may also be `"0s"` or `0`.
    pub fn or_zero<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(from)?;
        let number = value.as_str().map(|text| text.trim_end_matches(char::is_alphabetic).trim());
        if number == Some("0") || value.as_integer() == Some(0) {
            return Ok(Self::default());
        }
        Self::deserialize(value).map_err(|error| Error::custom(error.message()))
    }

    /// The schema of a key that is read with [`Self::or_zero`].
    pub fn or_zero_schema(generator: &mut SchemaGenerator) -> Schema {
        let zero_with_unit = json_schema!({ "type": "string", "pattern": r"^\s*0\s*[A-Za-z]*$" });
        json_schema!({ "anyOf": [generator.subschema_for::<Self>(), { "const": 0 }, zero_with_unit] })
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let micros = MICROSECONDS.deserialize(from)?;
        Ok(Self(Duration::from_micros(micros)))
    }
}

/// Writes a default for the schema, in seconds.
impl Serialize for Period {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&format!("{}s", self.0.as_secs_f64()))
    }
}

/// Text that must not reach a log. It is unset when absent or empty, as `${VAR:-}` makes it.
#[derive(Clone, Default, JsonSchema)]
#[schemars(inline)]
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
#[derive(Clone, JsonSchema)]
#[schemars(extend("type" = ["string", "number", "boolean"]))]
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

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;

    fn read<T: DeserializeOwned>(value: impl Into<toml::Value>) -> Result<T, String> {
        T::deserialize(value.into()).map_err(|error| error.message().to_owned())
    }

    #[test]
    fn a_size_has_a_binary_or_a_decimal_unit_in_any_case() {
        for (text, bytes) in [("1B", 1), ("64MiB", 64 << 20), ("500MB", 500_000_000), (" 1.5 gb ", 1_500_000_000)] {
            assert_eq!(read(text), Ok(ByteSize(bytes)), "{text}");
        }
    }

    #[test]
    fn a_size_needs_a_unit_and_a_sensible_number() {
        let expected =
            r#"expected text like "64MiB", above zero and in B, KiB, MiB, GiB, TiB, kB, MB, GB, TB; found 2048"#;
        assert_eq!(read::<ByteSize>(2048).unwrap_err(), expected);
        for text in ["2048", "2 gigs", "0B", "-1MiB", "MiB", "1000000TB", ""] {
            assert!(read::<ByteSize>(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_is_rounded_in_messages_and_exact_in_the_schema() {
        assert_eq!(ByteSize(0).to_string(), "0 B");
        assert_eq!(ByteSize(1_500_000).to_string(), "1.4 MiB");
        assert_eq!(ByteSize(1 << 50).to_string(), "1024 TiB");
        assert_eq!(
            serde_json::json!([ByteSize(2 << 30), ByteSize(1536 << 10)]),
            serde_json::json!(["2GiB", "1536KiB"])
        );
    }

    #[test]
    fn a_period_is_above_zero_unless_its_key_allows_zero() {
        for (text, millis) in [("500ms", 500), ("0.5S", 500), ("5m", 300_000), ("1h", 3_600_000), ("2d", 172_800_000)] {
            assert_eq!(read(text), Ok(Period(Duration::from_millis(millis))), "{text}");
        }
        let expected = r#"expected text like "10s", above zero and in ms, s, m, h, d; found "0s""#;
        assert_eq!(read::<Period>("0s").unwrap_err(), expected);

        assert_eq!(Period::or_zero(toml::Value::from("0s")), Ok(Period::default()));
        assert_eq!(Period::or_zero(toml::Value::from(0)), Ok(Period::default()));
        assert_eq!(Period::or_zero(toml::Value::from("3s")), Ok(Period::seconds::<3>()));
        assert!(Period::or_zero(toml::Value::from(3)).is_err());
    }

    #[test]
    fn a_secret_is_never_printed_and_is_unset_when_empty() {
        let secret: Secret = read("hunter2").unwrap();
        assert_eq!(format!("{secret:?}"), "<secret>");
        assert!(secret.matches("hunter2"));
        assert!(!secret.matches("hunter"));
        assert_eq!(read::<Secret>("").unwrap().reveal(), None);
        assert_eq!(read::<Secret>(123_456).unwrap_err(), "expected text in quotes");
    }

    #[test]
    fn an_option_is_any_plain_value_as_text() {
        assert_eq!(read::<OptionValue>(5).unwrap().0, "5");
        assert_eq!(read::<OptionValue>(true).unwrap().0, "true");
        assert_eq!(read::<OptionValue>("lz4").unwrap().0, "lz4");
        assert_eq!(read::<OptionValue>(vec![1]).err().unwrap(), "expected text, a number or a boolean");
    }
}
