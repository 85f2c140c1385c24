//! Column names for fields, and what a field's name says about it.

use crate::model::table::Column;

const NAME_BYTES: usize = 100;
/// By themselves, these say nothing of a nested field.
const VAGUE: [&str; 8] = ["value", "val", "total", "min", "max", "x", "y", "z"];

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
    let is_plain = |key: &String| key.chars().all(|c| c.is_alphanumeric() || c == '_');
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
        _ if Column::check_name(name, &[]).is_err() => format!("own_{name}"),
        _ => name.into(),
    }
}

/// For each path, the shortest end of it that tells it from the others.
pub fn for_paths(paths: &[&[String]]) -> Vec<String> {
    let is_vague = |key: &String| key.parse::<usize>().is_ok() || VAGUE.contains(&key.to_lowercase().as_str());
    let mut names: Vec<String> = Vec::new();
    for (at, path) in paths.iter().enumerate() {
        let is_alone = |keys: &usize| {
            let name = name_of(path, *keys).to_lowercase();
            paths.iter().enumerate().all(|(other, it)| other == at || name_of(it, *keys).to_lowercase() != name)
        };
        let least = 1 + path.iter().rev().take_while(|key| is_vague(key)).count();
        let stem = name_of(path, (least..path.len()).find(is_alone).unwrap_or(path.len()));
        let mut candidates = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
        names.extend(candidates.find(|name| names.iter().all(|other| other.to_lowercase() != name.to_lowercase())));
    }
    names
}
