//! Which files a `files` source watches, and the stream of each.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use glob::{MatchOptions, Pattern};

use crate::config::{At, ConfigError, Files};

/// Programs give a file one of these endings until it is whole. A leading dot or `~` means the same.
const UNFINISHED_ENDINGS: [&str; 6] = [".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];
const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: false, require_literal_separator: true, require_literal_leading_dot: false };

/// Sends the files that match a pattern to a stream.
#[derive(Clone, PartialEq)]
pub struct Route {
    /// The pattern's folders, up to the first that has a wildcard.
    pub folder: PathBuf,
    /// The rest of the pattern.
    wildcards: Pattern,
    pub stream: String,
    /// Where loaded files go, with `after = "move"`.
    pub move_to: Option<PathBuf>,
}

/// Splits a pattern after the last `/` that comes before any wildcard.
fn split_pattern(pattern: &str) -> (&str, &str) {
    let first_wildcard = pattern.find(['*', '?', '[']).unwrap_or(pattern.len());
    match pattern[..first_wildcard].rfind('/') {
        Some(slash) => pattern.split_at(slash + 1),
        None => ("", pattern),
    }
}

impl Route {
    pub fn read(files: &Files, pattern: &At<String>, stream: &str) -> Result<Self, ConfigError> {
        let text = pattern.get_ref();
        let error = |why| files.error(pattern, format!("{text:?} is no pattern like \"inbox/*.csv\": {why}"));
        let (folder, wildcards) = split_pattern(text);
        if wildcards.is_empty() {
            return Err(error("it names a folder"));
        }
        Ok(Self {
            folder: files.path(&At::new(pattern.span(), folder.to_owned())),
            wildcards: Pattern::new(wildcards).map_err(|why| error(why.msg))?,
            stream: stream.to_owned(),
            move_to: None,
        })
    }

    /// The whole pattern. The config's own folder is a name, whatever characters it has, so it is escaped.
    fn pattern(&self) -> PathBuf {
        let folder = Pattern::escape(&self.folder.to_string_lossy());
        Path::new(&folder).join(self.wildcards.as_str())
    }

    /// How many characters of the pattern are no `*` or `?`. A route with more of them is more specific.
    fn specificity(&self) -> usize {
        self.pattern().to_string_lossy().chars().filter(|character| !matches!(character, '*' | '?')).count()
    }

    /// Whether the route matches a file, whose folder must be given without links.
    fn matches(&self, real_path: &Path) -> bool {
        let Some(folder) = real_folder(&self.folder) else { return false };
        real_path.strip_prefix(folder).is_ok_and(|below| self.wildcards.matches_path_with(below, MATCHING))
    }

    /// Where a matching file is moved: it keeps the folders between the route's and itself.
    pub fn destination(&self, path: &Path) -> Option<PathBuf> {
        let move_to = self.move_to.as_ref()?;
        let below = path.strip_prefix(&self.folder).unwrap_or(path);
        let names = below.components().filter(|component| matches!(component, Component::Normal(_)));
        Some(move_to.join(names.collect::<PathBuf>()))
    }
}

/// The paths that match a pattern. A folder that cannot be read is passed over.
fn find(pattern: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let paths = glob::glob_with(&pattern.to_string_lossy(), MATCHING).ok();
    paths.into_iter().flatten().filter_map(Result::ok)
}

fn is_unfinished(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.starts_with(['.', '~']) || UNFINISHED_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// A folder's absolute path without links. An empty path is the working directory.
fn real_folder(folder: &Path) -> Option<PathBuf> {
    Path::new(".").join(folder).canonicalize().ok()
}

/// A source's routes, the most specific first.
#[derive(Clone, PartialEq)]
pub struct Routes(Vec<Route>);

impl Routes {
    pub fn new(mut routes: Vec<Route>) -> Self {
        routes.sort_by_key(|route| std::cmp::Reverse(route.specificity()));
        Self(routes)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.iter()
    }

    /// Whether moved files are in this folder, which a pattern with `**` may well match.
    fn holds_moved_files(&self, folder: &Path) -> bool {
        for route in self.iter() {
            if let Some(move_to) = &route.move_to
                && let Some(destination) = real_folder(move_to)
                && real_folder(folder).is_some_and(|folder| folder.starts_with(destination))
            {
                return true;
            }
        }
        false
    }

    /// Each file that is to be loaded, with the most specific route that matches it.
    pub fn list(&self) -> BTreeMap<PathBuf, &Route> {
        let mut found = BTreeMap::new();
        // Each folder is looked at once, however many files it has.
        let mut checked_folders = BTreeMap::new();
        for route in self.iter() {
            for path in find(&route.pattern()).filter(|path| !is_unfinished(path)) {
                let folder = path.parent().unwrap_or(&path).to_owned();
                let was_moved =
                    *checked_folders.entry(folder).or_insert_with_key(|folder| self.holds_moved_files(folder));
                if !was_moved {
                    found.entry(path).or_insert(route);
                }
            }
        }
        found
    }

    /// The files in the watched folders whose names start with `prefix`.
    pub fn list_with_prefix(&self, prefix: &str) -> Vec<PathBuf> {
        let name = format!("{}*", Pattern::escape(prefix));
        let mut found = Vec::new();
        for route in self.iter() {
            let pattern = route.pattern();
            let pattern = if pattern.ends_with("**") { pattern.join(&name) } else { pattern.with_file_name(&name) };
            found.extend(find(&pattern));
        }
        found
    }

    /// The stream that these routes would load a file into, by whichever path the file was found.
    pub fn stream_of(&self, path: &Path) -> Option<&str> {
        let folder = real_folder(path.parent()?)?;
        if self.holds_moved_files(&folder) {
            return None;
        }
        let real_path = folder.join(path.file_name()?);
        let route = self.iter().find(|route| route.matches(&real_path))?;
        Some(&route.stream)
    }
}

impl std::fmt::Display for Routes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let routes: Vec<_> =
            self.iter().map(|route| format!("{} to {}", route.pattern().display(), route.stream)).collect();
        f.write_str(&routes.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn route(folder: &Path, wildcards: &str, stream: &str) -> Route {
        let wildcards = Pattern::new(wildcards).unwrap();
        Route { folder: folder.to_owned(), wildcards, stream: stream.to_owned(), move_to: Some(folder.join("done")) }
    }

    #[test]
    fn a_pattern_is_split_before_its_first_folder_with_a_wildcard() {
        assert_eq!(split_pattern("inbox/*.csv"), ("inbox/", "*.csv"));
        assert_eq!(split_pattern("a/b/day-?/c.csv"), ("a/b/", "day-?/c.csv"));
        assert_eq!(split_pattern("a.csv"), ("", "a.csv"));
        assert_eq!(split_pattern("inbox/"), ("inbox/", ""));
    }

    #[test]
    fn a_listing_leaves_out_unfinished_and_moved_files_and_takes_the_most_specific_route() {
        let dir = tempfile::tempdir().unwrap();
        let folder = dir.path();
        fs::create_dir(folder.join("done")).unwrap();
        for name in ["a.csv", "bike.CSV", "c.csv.part", ".d.csv", "done/e.csv"] {
            fs::write(folder.join(name), "").unwrap();
        }
        let routes = Routes::new(vec![route(folder, "**/*.csv*", "all"), route(folder, "bike*.csv", "bikes")]);
        let listed: Vec<_> = routes.list().into_iter().map(|(path, route)| (path, route.stream.as_str())).collect();
        assert_eq!(listed, [(folder.join("a.csv"), "all"), (folder.join("bike.CSV"), "bikes")]);
        assert_eq!(routes.stream_of(&folder.join("done/../bike.CSV")), Some("bikes"));
        assert_eq!(routes.stream_of(&folder.join("done/e.csv")), None);
    }

    #[test]
    fn a_moved_file_keeps_its_folders_below_the_routes() {
        let route = route(Path::new("inbox"), "**/*.csv", "s");
        assert_eq!(route.destination(Path::new("inbox/may/a.csv")).unwrap(), Path::new("inbox/done/may/a.csv"));
    }
}
