//! Column names for fields, and what a field's name says about it.

use crate::model::table::Column;

const NAME_BYTES: usize = 100;
/// By themselves, these say nothing of a nested field.
const VAGUE: &str = "value val total min max";
const TIMES: &str = "timestamp time datetime ts tst epoch date dt";
const TIME_ENDINGS: &str = "t at seen created updated";
const DURATIONS: &str = "up uptime run runtime on elapsed";
/// How the names of times begin that are not the event's.
const OTHER_TIMES: &str = "start expir next boot install birth due until calibrat manufactur";
const LABELS: &str =
    "id uid serial sn code zip postcode phone mac eui imei iccid addr address squawk name version ver rev firmware fw";
const COUNTS: &str = "id count cnt counter seq sequence number n index port year quantity";
/// How the names of things begin that may have fractions.
const MEASURES: &str =
    "temp hum lat lon lng alt press power volt curr energy speed rain wind level price fare amount value";

/// What a field is called, in words.
pub struct Name(Vec<String>);

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|it| it == word)
}

impl Name {
    /// An item of a list goes by the list's name.
    pub fn of(path: &[String]) -> Self {
        Self(path.iter().rfind(|key| key.parse::<usize>().is_err()).map(|key| words(key)).unwrap_or_default())
    }

    fn has_start(&self, list: &str) -> bool {
        self.0.iter().any(|word| list.split(' ').any(|start| word.starts_with(start)))
    }

    pub fn is_label(&self) -> bool {
        self.0.last().is_some_and(|word| is_in(LABELS, word))
    }

    pub fn is_count(&self) -> bool {
        self.0.iter().any(|word| is_in(COUNTS, word))
    }

    pub fn is_measure(&self) -> bool {
        self.has_start(MEASURES)
    }

    pub fn is_other_time(&self) -> bool {
        self.has_start(OTHER_TIMES)
    }

    /// `None` if it is no name of a time. The lower, the likelier that it is the event's own.
    pub fn time_rank(&self) -> Option<usize> {
        let last = self.0.last().filter(|_| !self.0.iter().any(|word| is_in(DURATIONS, word)))?;
        let ranks = [
            self.0.len() == 1 && is_in(TIMES, last),
            self.0.iter().any(|word| is_in(TIMES, word) || word.ends_with("time") || word.ends_with("stamp")),
            is_in(TIME_ENDINGS, last),
        ];
        ranks.iter().position(|fits| *fits)
    }
}

/// In lower case: `lastSeen (UTC)` has `last`, `seen` and `utc`.
pub fn words(key: &str) -> Vec<String> {
    let (mut spaced, mut before) = (String::new(), ' ');
    for c in key.chars() {
        spaced.extend((before.is_lowercase() && c.is_uppercase()).then_some(' '));
        spaced.extend(if c.is_alphanumeric() { c } else { ' ' }.to_lowercase());
        before = c;
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

/// The name that the last `keys` of a path give. A field at the top keeps its own, if a column may have it.
fn name_of(path: &[String], keys: usize) -> String {
    let is_plain =
        |key: &String| key.starts_with(char::is_alphabetic) && key.chars().all(|c| c.is_alphanumeric() || c == '_');
    if let [key] = path
        && is_plain(key)
        && Column::check_name(key, &[]).is_ok()
    {
        return key.clone();
    }
    let name = words(&path[path.len().saturating_sub(keys)..].join(" ")).join("_");
    let name = &name[..name.floor_char_boundary(NAME_BYTES)];
    match name {
        "" => "field".into(),
        _ if name.starts_with(char::is_numeric) || Column::check_name(name, &[]).is_err() => format!("field_{name}"),
        _ => name.into(),
    }
}

/// For each path, the shortest end of it that tells it from the others.
pub fn for_paths(paths: &[&[String]]) -> Vec<String> {
    let is_vague = |key: &String| key.len() <= 2 || is_in(VAGUE, &key.to_lowercase());
    let mut names: Vec<String> = Vec::new();
    for (at, path) in paths.iter().enumerate() {
        let is_alone = |keys: &usize| {
            let name = name_of(path, *keys).to_lowercase();
            paths.iter().enumerate().all(|(other, it)| other == at || name_of(it, *keys).to_lowercase() != name)
        };
        let starts_with_name = |keys: &usize| path[path.len() - keys].parse::<usize>().is_err();
        let least = 1 + path.iter().rev().take_while(|key| is_vague(key)).count();
        let stem = name_of(path, (least..path.len()).filter(starts_with_name).find(is_alone).unwrap_or(path.len()));
        let mut candidates = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
        names.extend(candidates.find(|name| names.iter().all(|other| other.to_lowercase() != name.to_lowercase())));
    }
    names
}
