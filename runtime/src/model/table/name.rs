//! The names of tables, such as `silver/traffic`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A table's name, which is also its path in the lake. Each variant holds the name of its stream or window.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum TableName {
    Bronze(String),
    Silver(String),
    /// Both streams and windows have a rejects table.
    Rejects(String),
    Gold(String),
    Alerts,
}

impl TableName {
    /// The tables that a stream's events can reach.
    pub fn of_stream(stream: &str) -> [Self; 4] {
        [Self::Bronze(stream.into()), Self::Silver(stream.into()), Self::Rejects(stream.into()), Self::Alerts]
    }

    /// The stream, or the window, whose bronze, silver or rejects table this is.
    pub fn stream(&self) -> Option<&str> {
        match self {
            Self::Bronze(name) | Self::Silver(name) | Self::Rejects(name) => Some(name),
            Self::Gold(_) | Self::Alerts => None,
        }
    }

    /// The tables that a window's rows can reach.
    pub fn of_window(window: &str) -> [Self; 3] {
        [Self::Gold(window.into()), Self::Rejects(window.into()), Self::Alerts]
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bronze(stream) => write!(f, "bronze/{stream}"),
            Self::Silver(stream) => write!(f, "silver/{stream}"),
            Self::Rejects(stream) => write!(f, "rejects/{stream}"),
            Self::Gold(window) => write!(f, "gold/{window}"),
            Self::Alerts => f.write_str("alerts"),
        }
    }
}

impl FromStr for TableName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('/').filter(|(_, stream)| is_plain_name(stream)) {
            Some(("bronze", stream)) => Ok(Self::Bronze(stream.into())),
            Some(("silver", stream)) => Ok(Self::Silver(stream.into())),
            Some(("rejects", stream)) => Ok(Self::Rejects(stream.into())),
            Some(("gold", window)) => Ok(Self::Gold(window.into())),
            None if text == "alerts" => Ok(Self::Alerts),
            _ => Err(format!(
                "{text:?} is no table; write bronze/STREAM, silver/STREAM, rejects/STREAM, gold/WINDOW or alerts"
            )),
        }
    }
}

impl TryFrom<String> for TableName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<TableName> for String {
    fn from(name: TableName) -> Self {
        name.to_string()
    }
}

/// Whether a name is safe as it stands in a path and a URL.
pub fn is_plain_name(name: &str) -> bool {
    name.len() <= 100
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_reads_back_from_its_text() {
        for text in ["bronze/s", "silver/road-7", "rejects/a_b", "gold/1m", "alerts"] {
            assert_eq!(text.parse::<TableName>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_name_that_is_no_table_or_is_unsafe_in_a_path_is_refused() {
        for text in ["", "silver", "silver/", "copper/s", "alerts/s", "silver/..", "silver/a/b", "silver/_s"] {
            assert!(text.parse::<TableName>().is_err(), "{text}");
        }
    }
}
