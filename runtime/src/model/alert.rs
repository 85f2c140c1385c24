//! The level of an alert.

use serde::{Deserialize, Serialize};

/// How severe an alert is, in ascending order. A level is stored by its name.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::EnumString, strum::IntoStaticStr,
)]
#[serde(try_from = "String", into = "&'static str")]
#[strum(serialize_all = "lowercase")]
pub enum Level {
    /// An earlier alert of the same rule and key is over.
    Resolved,
    Info,
    Warning,
    Critical,
}

impl Level {
    /// The levels at which an alert can be firing.
    pub const FIRING: [Self; 3] = [Self::Info, Self::Warning, Self::Critical];

    pub fn name(self) -> &'static str {
        self.into()
    }
}

impl TryFrom<String> for Level {
    type Error = strum::ParseError;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_is_stored_as_its_name() {
        let stored = postcard::to_stdvec("critical").unwrap();
        assert_eq!(postcard::to_stdvec(&Level::Critical).unwrap(), stored);
        assert_eq!(postcard::from_bytes(&stored), Ok(Level::Critical));
        assert_eq!(serde_json::json!(Level::Resolved), "resolved");
    }
}
