//! Which files a `files` source watches, and the stream of each.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use glob::{MatchOptions, Pattern};

use crate::config::{At, ConfigError, Files};

/// What programs call a file until it is whole. So does a leading dot.
const UNFINISHED_ENDINGS: [&str; 6] = [".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];
const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: false, require_literal_separator: true, require_literal_leading_dot: false };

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

impl Route {
    pub fn read(files: &Files, pattern: &At<String>, stream: &str) -> Result<Self, ConfigError> {
        let text = pattern.get_ref();
        let error = |why| files.error(pattern, format!("{text:?} is no pattern like \"inbox/*.csv\": {why}"));
        let first_wildcard = text.find(['*', '?', '[']).unwrap_or(text.len());
        let (folder, wildcards) = text.split_at(text[..first_wildcard].rfind('/').map_or(0, |slash| slash + 1));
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

    /// The config's own folder is a name, whatever characters it has, so it is escaped.
    fn pattern(&self) -> PathBuf {
        Path::new(&Pattern::escape(&self.folder.to_string_lossy())).join(self.wildcards.as_str())
    }

    /// Where a matching file is moved: it keeps the folders between the route's and itself.
    pub fn destination(&self, path: &Path) -> Option<PathBuf> {
        let below = path.strip_prefix(&self.folder).unwrap_or(path);
        let names = below.components().filter(|component| matches!(component, Component::Normal(_)));
        Some(self.move_to.as_ref()?.join(names.collect::<PathBuf>()))
    }
}

fn find(pattern: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    glob::glob_with(&pattern.to_string_lossy(), MATCHING).into_iter().flatten().flatten()
}

fn is_unfinished(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.starts_with(['.', '~']) || UNFINISHED_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Like `canonicalize`, and an empty path is the working directory.
fn real_folder(folder: &Path) -> Option<PathBuf> {
    Path::new(".").join(folder).canonicalize().ok()
}

/// The most specific first.
#[derive(Clone, PartialEq)]
pub struct Routes(Vec<Route>);

impl Routes {
    pub fn new(mut routes: Vec<Route>) -> Self {
        let literals = |route: &Route| route.pattern().to_string_lossy().chars().filter(|c| !"*?".contains(*c)).count();
        routes.sort_by_key(|route| std::cmp::Reverse(literals(route)));
        Self(routes)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.iter()
    }

    /// Whether moved files are in this folder, which a pattern with `**` may well match.
    fn holds_moved_files(&self, folder: &Path) -> bool {
        let mut destinations = self.iter().filter_map(|route| real_folder(route.move_to.as_ref()?));
        destinations.any(|destination| real_folder(folder).is_some_and(|folder| folder.starts_with(destination)))
    }

    /// Each file that is to be loaded, and its route.
    pub fn list(&self) -> BTreeMap<PathBuf, &Route> {
        let mut found = BTreeMap::new();
        let mut is_left_out = BTreeMap::new();
        for route in self.iter() {
            for path in find(&route.pattern()).filter(|path| !is_unfinished(path)) {
                let folder = path.parent().unwrap_or(&path).to_owned();
                if !*is_left_out.entry(folder).or_insert_with_key(|folder| self.holds_moved_files(folder)) {
                    found.entry(path).or_insert(route);
                }
            }
        }
        found
    }

    /// The files in the watched folders whose names start with `prefix`.
    pub fn list_named(&self, prefix: &str) -> Vec<PathBuf> {
        let beside = |route: &Route| {
            let pattern = route.pattern();
            let name = format!("{}*", Pattern::escape(prefix));
            if pattern.ends_with("**") { pattern.join(name) } else { pattern.with_file_name(name) }
        };
        self.iter().flat_map(|route| find(&beside(route))).collect()
    }

    /// The stream that these routes would load a file into, by whichever path the file was found.
    pub fn stream_of(&self, path: &Path) -> Option<&str> {
        let folder = real_folder(path.parent()?).filter(|folder| !self.holds_moved_files(folder))?;
        let path = folder.join(path.file_name()?);
        let route = self.iter().find(|route| {
            let below = real_folder(&route.folder).and_then(|folder| path.strip_prefix(folder).ok());
            below.is_some_and(|below| route.wildcards.matches_path_with(below, MATCHING))
        });
        Some(&route?.stream)
    }
}

impl std::fmt::Display for Routes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let routes: Vec<_> =
            self.iter().map(|route| format!("{} to {}", route.pattern().display(), route.stream)).collect();
        f.write_str(&routes.join(", "))
    }
}
