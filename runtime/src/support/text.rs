//! Text for people: in logs, errors, terminals and shell commands.

use std::borrow::Cow;

use chrono::{DateTime, SecondsFormat};

/// A time as RFC 3339 in UTC, with microseconds.
pub fn time(micros: i64) -> String {
    DateTime::from_timestamp_micros(micros).unwrap_or_default().to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// At most `max_bytes` of a text, with `…` where it was cut.
pub fn clip(text: &str, max_bytes: usize) -> Cow<'_, str> {
    if text.len() <= max_bytes {
        text.into()
    } else {
        format!("{}…", &text[..text.floor_char_boundary(max_bytes)]).into()
    }
}

/// Whether a terminal would obey a character, and not show it.
pub fn is_command(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text that cannot move the cursor, recolour a terminal or forge a log line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_command(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// The candidate that `name` is most likely a misspelling of, if any is close enough.
pub fn nearest<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> Option<String> {
    let lowercase_name = name.to_lowercase();
    let distance = |candidate: &S| strsim::osa_distance(&lowercase_name, &candidate.as_ref().to_lowercase());
    let closest = candidates.into_iter().min_by_key(distance)?;
    let max_distance = name.chars().count().div_ceil(3);
    (distance(&closest) <= max_distance).then(|| closest.as_ref().to_owned())
}

/// The end of an error about an unknown name: the nearest candidate, or else all of them.
pub fn suggestion<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let candidates: Vec<String> = candidates.into_iter().map(|candidate| candidate.as_ref().to_owned()).collect();
    match nearest(name, &candidates) {
        Some(nearest) => format!("did you mean {nearest:?}?"),
        None if candidates.is_empty() => "there are none".into(),
        None => format!("expected one of: {}", candidates.join(", ")),
    }
}

/// Quotes a text so that a POSIX shell reads it as one word.
pub fn shell_quote(text: &str) -> String {
    let is_plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_clipped_between_characters() {
        assert_eq!(clip("naïve", 3), "na…");
        assert_eq!(clip("naïve", 6), "naïve");
    }

    #[test]
    fn a_terminal_gets_no_commands() {
        assert_eq!(printable("a\x1b[2J\nb\u{202e}é"), r"a\u{1b}[2J\nb\u{202e}é");
    }

    #[test]
    fn a_near_name_is_suggested_and_otherwise_all_are_listed() {
        assert_eq!(suggestion("Sliver", ["bronze", "silver"]), r#"did you mean "silver"?"#);
        assert_eq!(suggestion("gold", ["bronze", "silver"]), "expected one of: bronze, silver");
        assert_eq!(suggestion("gold", [""; 0]), "there are none");
    }

    #[test]
    fn a_quoted_text_stays_one_word() {
        assert_eq!(shell_quote("configs/city.toml"), "configs/city.toml");
        assert_eq!(shell_quote("it's $HOME"), r"'it'\''s $HOME'");
        assert_eq!(shell_quote(""), "''");
    }
}
