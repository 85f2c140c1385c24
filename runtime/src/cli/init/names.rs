//! Column names for fields, and what a field's name says about its values.
//!
//! A field's *path* is the keys that lead to it from the top of its event. An item of a list has its index as its key.

use crate::model::table::Column;

const MAX_NAME_BYTES: usize = 100;

// Each of these lists has its words separated by spaces.

/// Keys that say nothing about a nested field without the key above them.
const VAGUE_KEYS: &str = "value val total min max";
const TIME_WORDS: &str = "timestamp time datetime ts tst epoch date dt";
/// The last words of names such as `created_at` and `last_seen`.
const TIME_ENDINGS: &str = "t at seen created updated";
/// Words that make a name such as `run_time` a duration, and not a time.
const DURATION_WORDS: &str = "up uptime run runtime on elapsed";
/// How words begin that name a time other than the event's own.
const OTHER_TIME_PREFIXES: &str = "start expir next boot install birth due until calibrat manufactur";
/// The last words of names whose values identify something, even if they are all digits.
const LABEL_WORDS: &str =
    "id uid serial sn code zip postcode phone mac eui imei iccid addr address squawk name version ver rev firmware fw";
/// Words that name whole numbers.
const COUNT_WORDS: &str = "id count cnt counter seq sequence number n index port year quantity";
/// How words begin that name a quantity which may have fractions.
const MEASURE_PREFIXES: &str =
    "temp hum lat lon lng alt press power volt curr energy speed rain wind level price fare amount value";

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

/// How strongly a name suggests the event's own time. The strongest hint sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TimeHint {
    /// The name is a word for a time, such as `ts`.
    IsTimeWord,
    /// The name has such a word in it, as `pickup_datetime` does.
    HasTimeWord,
    /// The name ends as those of times often do, such as `created_at`.
    HasTimeEnding,
    NotATime,
}

/// A field's name, as lower-case words.
pub struct FieldName {
    words: Vec<String>,
}

impl FieldName {
    /// The name of the field at a path. An item of a list goes by the list's name.
    pub fn of(path: &[String]) -> Self {
        let key = path.iter().rfind(|key| !is_list_index(key));
        Self { words: key.map(|key| words(key)).unwrap_or_default() }
    }

    pub fn is_label(&self) -> bool {
        self.words.last().is_some_and(|word| is_in(LABEL_WORDS, word))
    }

    pub fn is_count(&self) -> bool {
        self.has_word(COUNT_WORDS)
    }

    pub fn is_measure(&self) -> bool {
        self.has_prefix(MEASURE_PREFIXES)
    }

    /// Whether the name suggests a time other than the event's own, such as `boot_time`.
    pub fn is_other_time(&self) -> bool {
        self.has_prefix(OTHER_TIME_PREFIXES)
    }

    pub fn time_hint(&self) -> TimeHint {
        let Some(last_word) = self.words.last() else { return TimeHint::NotATime };
        let is_compound_time = |word: &String| word.ends_with("time") || word.ends_with("stamp");
        if self.has_word(DURATION_WORDS) {
            TimeHint::NotATime
        } else if self.words.len() == 1 && self.has_word(TIME_WORDS) {
            TimeHint::IsTimeWord
        } else if self.has_word(TIME_WORDS) || self.words.iter().any(is_compound_time) {
            TimeHint::HasTimeWord
        } else if is_in(TIME_ENDINGS, last_word) {
            TimeHint::HasTimeEnding
        } else {
            TimeHint::NotATime
        }
    }

    fn has_word(&self, list: &str) -> bool {
        self.words.iter().any(|word| is_in(list, word))
    }

    fn has_prefix(&self, list: &str) -> bool {
        self.words.iter().any(|word| list.split(' ').any(|prefix| word.starts_with(prefix)))
    }
}

fn is_list_index(key: &str) -> bool {
    key.parse::<usize>().is_ok()
}

/// The words of a key, in lower case: `lastSeen (UTC)` has `last`, `seen` and `utc`.
pub fn words(key: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for c in key.chars() {
        if previous.is_lowercase() && c.is_uppercase() {
            spaced.push(' ');
        }
        if c.is_alphanumeric() {
            spaced.extend(c.to_lowercase());
        } else {
            spaced.push(' ');
        }
        previous = c;
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

/// A column name for each path, made from the shortest end of the path that tells it from the others.
///
/// Names that would still be the same, whatever their case, get a number.
pub fn column_names(paths: &[&[String]]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        let stem = name_from_end(path, keys_needed(paths, index));
        let mut name = stem.clone();
        let mut number = 1;
        while names.iter().any(|taken| taken.to_lowercase() == name.to_lowercase()) {
            number += 1;
            name = format!("{stem}_{number}");
        }
        names.push(name);
    }
    names
}

/// How many keys from the end of `paths[index]` make a name that means something, and that no other path gives.
fn keys_needed(paths: &[&[String]], index: usize) -> usize {
    let path = paths[index];
    let is_vague = |key: &str| key.len() <= 2 || is_in(VAGUE_KEYS, &key.to_lowercase());
    let vague_keys_at_end = path.iter().rev().take_while(|key| is_vague(key)).count();
    for keys in vague_keys_at_end + 1..path.len() {
        let first_key = &path[path.len() - keys];
        if is_list_index(first_key) {
            continue;
        }
        let name = name_from_end(path, keys).to_lowercase();
        let paths_with_name = paths.iter().filter(|other| name_from_end(other, keys).to_lowercase() == name).count();
        if paths_with_name == 1 {
            return keys;
        }
    }
    path.len()
}

/// The name that the last `keys` keys of a path give. A field at the top keeps its own name, if a column may have it.
fn name_from_end(path: &[String], keys: usize) -> String {
    if let [key] = path
        && key.starts_with(char::is_alphabetic)
        && key.chars().all(|c| c.is_alphanumeric() || c == '_')
        && Column::check_name(key, &[]).is_ok()
    {
        return key.clone();
    }
    let last_keys = &path[path.len().saturating_sub(keys)..];
    let name = words(&last_keys.join(" ")).join("_");
    let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
    if name.is_empty() {
        "field".into()
    } else if name.starts_with(char::is_numeric) || Column::check_name(name, &[]).is_err() {
        format!("field_{name}")
    } else {
        name.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The column names for paths that are written with dots.
    fn names(paths: &[&str]) -> Vec<String> {
        let paths: Vec<Vec<String>> = paths.iter().map(|path| path.split('.').map(str::to_owned).collect()).collect();
        column_names(&paths.iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    #[test]
    fn a_key_is_split_at_capitals_and_punctuation() {
        assert_eq!(words("lastSeen (UTC)"), ["last", "seen", "utc"]);
    }

    #[test]
    fn a_name_is_the_shortest_end_of_its_path_that_is_clear() {
        assert_eq!(
            names(&["data.speed", "data.inside.temp", "data.outside.temp"]),
            ["speed", "inside_temp", "outside_temp"]
        );
        assert_eq!(
            names(&["data.power.value", "data.axes.0", "data.sensors.0.temp"]),
            ["power_value", "axes_0", "temp"]
        );
    }

    #[test]
    fn every_name_is_one_that_a_column_may_have() {
        assert_eq!(
            names(&["Temp", "temp", "TEMP", "2nd", "event_date", "%"]),
            ["Temp", "temp_2", "TEMP_3", "field_2nd", "field_event_date", "field"]
        );
    }

    #[test]
    fn a_name_hints_at_a_time_more_or_less_strongly() {
        let hint = |key: &str| FieldName::of(&[key.to_owned()]).time_hint();
        assert_eq!(hint("ts"), TimeHint::IsTimeWord);
        assert_eq!(hint("pickup_datetime"), TimeHint::HasTimeWord);
        assert_eq!(hint("createdAt"), TimeHint::HasTimeEnding);
        assert_eq!(hint("run_time"), TimeHint::NotATime);
        assert_eq!(hint("speed"), TimeHint::NotATime);
    }
}
