//! Words the errors of `toml` and `serde` for someone who wrote a config.
//!
//! Both libraries report an error only as text, so this is the one place in which the config's errors are parsed.

use crate::support::text::{nearest, suggestion};

/// The message for a file that is not TOML. It quotes none of the file, which could hold a secret.
pub fn syntax_error(error: &toml::de::Error) -> String {
    let message = error.message();
    let is_about_backslash = message.contains("escape") || message.contains("unicode");
    let hint = if is_about_backslash { "; write a Windows path in 'single quotes'" } else { "" };
    format!("not valid TOML: {message}{hint}")
}

/// The keys that were taken out of a table before serde read it, so that serde does not know them to be valid.
pub struct TakenKeys<'a> {
    pub names: &'a [&'a str],
    /// Whether the error is about a key of that same table, and not of a table nested in it.
    pub is_same_table: bool,
}

/// The message for a value that does not fit its Rust type.
pub fn value_error(error: &toml::de::Error, taken: &TakenKeys<'_>) -> String {
    // Such as: unknown field `prot`, expected one of `host`, `port`
    let message = error.message();
    let complaint = message.split(" `").next().unwrap_or_default();
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    match (complaint, quoted.as_slice()) {
        ("unknown field", [key, valid @ ..]) => format!("unknown key {key:?}; {}", key_hint(key, valid, taken)),
        ("unknown variant", [word, valid @ ..]) => format!("unknown value {word:?}; {}", suggestion(word, valid)),
        ("missing field", [key, ..]) => format!("the key {key:?} is missing"),
        _ => message.replace("a sequence", "a list, in [brackets]").replace("a map", "a table"),
    }
}

fn key_hint(key: &str, valid: &[&str], taken: &TakenKeys<'_>) -> String {
    let valid_or_taken = [valid, taken.names].concat();
    if let Some(meant) = nearest(key, &valid_or_taken) {
        format!("did you mean {meant:?}?")
    } else if valid.contains(&"with") {
        format!("a plugin's own settings are written with.{key}")
    } else if taken.is_same_table {
        suggestion(key, valid_or_taken)
    } else {
        suggestion(key, valid)
    }
}
