//! The stream or window that a plugin runs for, as errors name it.

use std::fmt;

/// The stream or window that a step or a decoder belongs to. It is displayed as `stream "traffic"`.
#[derive(Clone, Copy)]
pub struct StepOwner<'a> {
    /// `stream` or `window`.
    pub noun: &'static str,
    pub name: &'a str,
}

impl fmt::Display for StepOwner<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.noun, self.name)
    }
}

impl StepOwner<'_> {
    /// Puts the owner's name into the text with which a plugin failed to start.
    ///
    /// A plugin is not told whose rows it gets, so the SDK reports a missing column as one "which the stream lacks".
    /// The interface carries errors only as text, and released plugins have those words built in, so the text has to
    /// be rewritten. The host words its own errors directly.
    pub(super) fn name_in_guest_error(self, guest_error: &str) -> String {
        guest_error.replace("the stream lacks", &format!("{self} lacks"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_owner_is_named_where_the_sdk_says_the_stream() {
        let owner = StepOwner { noun: "window", name: "hourly" };
        assert_eq!(
            owner.name_in_guest_error(r#"reads "sped", which the stream lacks; did you mean "speed"?"#),
            r#"reads "sped", which window "hourly" lacks; did you mean "speed"?"#
        );
        assert_eq!(owner.name_in_guest_error("needs the setting `column`"), "needs the setting `column`");
    }
}
