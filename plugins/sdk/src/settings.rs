//! Reading a step's `with` table.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

/// The settings of a plugin that has none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoSettings {}

/// Parses settings; an error names the key at fault.
pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T, String> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json)).map_err(|error| {
        // The user wrote TOML, so a position in the JSON would mislead.
        let message = error.inner().to_string();
        let message = message.rsplit_once(" at line ").map_or(&*message, |(text, _)| text);
        match error.path().to_string().as_str() {
            "." => format!("has wrong settings: {message}"),
            path => format!("has a wrong setting with.{path}: {message}"),
        }
    })
}

/// For `#[serde(deserialize_with)]`: takes one string or a list of them.
pub fn one_or_many<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    match serde_json::Value::deserialize(from)? {
        serde_json::Value::String(one) => Ok(vec![one]),
        many => serde_json::from_value(many).map_err(|_| Error::custom("expected a string or a list of strings")),
    }
}

/// The candidate that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, candidates: &[&'a str]) -> Option<&'a str> {
    let scored = candidates.iter().map(|it| (strsim::osa_distance(&name.to_lowercase(), &it.to_lowercase()), *it));
    scored.min().filter(|(distance, _)| *distance <= name.len().div_ceil(3)).map(|(_, it)| it)
}
