//! Config files as one TOML document in which every key and value still knows its file and line.
//!
//! Each file's spans are shifted into a range of its own, so a span alone names the place.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::{At, ConfigError, variables};
use crate::support::text::suggestion;

pub type Value<'a> = At<DeValue<'a>>;

#[derive(Debug)]
struct File {
    path: PathBuf,
    text: String,
    start: usize,
}

/// The files that a config was read from.
#[derive(Debug, Default)]
pub struct Files(Vec<File>);

impl Files {
    fn at(&self, offset: usize) -> &File {
        self.0.iter().rfind(|file| file.start <= offset).expect("the first file starts at 0")
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.iter().map(|file| file.path.clone()).collect()
    }

    fn error_at(&self, offset: usize, message: impl Display) -> ConfigError {
        let file = self.at(offset);
        let line = 1 + file.text.bytes().take(offset - file.start).filter(|byte| *byte == b'\n').count();
        ConfigError(format!("{}:{line}: {message}", file.path.display()))
    }

    pub fn error<T>(&self, at: &At<T>, message: impl Display) -> ConfigError {
        self.error_at(at.span().start, message)
    }

    /// A path in the config, taken from the folder of the file that names it.
    pub fn path(&self, at: &At<String>) -> PathBuf {
        let folder = self.at(at.span().start).path.parent().unwrap_or(Path::new(""));
        let mut path = PathBuf::new();
        let in_home = at.get_ref().strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        for part in in_home.unwrap_or_else(|| folder.join(at.get_ref())).components() {
            // `link/..` is not the folder that holds the link.
            if part == Component::ParentDir && path.file_name().is_some() && !path.is_symlink() {
                path.pop();
            } else {
                path.push(part);
            }
        }
        if path.as_os_str().is_empty() { ".".into() } else { path }
    }

    pub fn read(&self, at: &At<String>) -> Result<Vec<u8>, ConfigError> {
        let path = self.path(at);
        std::fs::read(&path).map_err(|why| self.error(at, format!("cannot read {}: {why}", path.display())))
    }

    /// Reads a value, and words serde's complaints for someone who wrote TOML.
    pub fn deserialize<T: DeserializeOwned>(&self, value: Value, also_valid: &[&str]) -> Result<T, ConfigError> {
        let start = value.span().start;
        let own_keys: Vec<_> = value.get_ref().as_table().into_iter().flat_map(|it| it.keys().map(At::span)).collect();
        let is_own_key = |span: Option<Range<usize>>| span.is_some_and(|span| own_keys.contains(&span));
        T::deserialize(ValueDeserializer::from(value)).map_err(|error| {
            let message = error.message();
            let mut quoted = message.split('`').skip(1).step_by(2);
            let message = match (message.split(" `").next(), quoted.next()) {
                (Some("unknown field"), Some(key)) => {
                    let valid: Vec<&str> = quoted.collect();
                    let hint = match suggestion(key, valid.iter().chain(also_valid)) {
                        near if near.ends_with('?') => near,
                        _ if valid.contains(&"with") => format!("a plugin's own settings are written with.{key}"),
                        // `also_valid` does not hold for the tables further in.
                        _ if is_own_key(error.span()) => suggestion(key, valid.iter().chain(also_valid)),
                        _ => suggestion(key, valid),
                    };
                    format!("unknown key {key:?}; {hint}")
                }
                (Some("unknown variant"), Some(word)) => {
                    format!("unknown value {word:?}; {}", suggestion(word, quoted))
                }
                (Some("missing field"), Some(key)) => format!("the key {key:?} is missing"),
                _ => message.replace("a sequence", "a list, in [brackets]").replace("a map", "a table"),
            };
            self.error_at(error.span().map_or(start, |span| span.start), message)
        })
    }

    /// Adds a file and returns its content.
    pub fn add<'a>(&mut self, path: &Path, text: &'a str) -> Result<DeTable<'a>, ConfigError> {
        let start = self.0.last().map_or(0, |last| last.start + last.text.len() + 1);
        self.0.push(File { path: path.to_owned(), text: text.to_owned(), start });
        // Only the message is passed on: the parser's excerpt of the line could hold a secret.
        let parsed = DeTable::parse(text).map_err(|error| {
            let hint = if error.message().contains("escape") || error.message().contains("unicode") {
                "; write a Windows path in 'single quotes'"
            } else {
                ""
            };
            self.error_at(
                start + error.span().map_or(0, |span| span.start),
                format!("not valid TOML: {}{hint}", error.message()),
            )
        })?;
        Ok(shifted_table(parsed.into_inner(), start))
    }

    /// Expands `${VAR}` in every string below `value`.
    pub fn expand(&self, value: &mut Value) -> Result<(), ConfigError> {
        let start = value.span().start;
        match value.get_mut() {
            DeValue::String(text) => {
                let expanded = variables::expand(text, &|name| std::env::var(name).ok());
                *text = expanded.map_err(|why| self.error_at(start, why))?.into();
            }
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.expand(item))?,
            DeValue::Table(table) => table.iter_mut().try_for_each(|(_, item)| self.expand(item))?,
            _ => {}
        }
        Ok(())
    }
}

/// A config file's text, in the encodings that editors on Windows save too.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let bytes = std::fs::read(path).map_err(|why| {
        ConfigError(format!("cannot read {}: {why}; `edgehost init` writes a config", path.display()))
    })?;
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    match text.find(['\u{fffd}', '\0']).filter(|_| malformed || text.contains('\0')) {
        Some(at) => Err(ConfigError(format!(
            "{}:{}: not UTF-8; save the file as UTF-8",
            path.display(),
            1 + text[..at].matches('\n').count()
        ))),
        None => Ok(text.into_owned()),
    }
}

fn shift(span: Range<usize>, by: usize) -> Range<usize> {
    span.start + by..span.end + by
}

fn shifted_table(table: DeTable<'_>, by: usize) -> DeTable<'_> {
    table
        .into_iter()
        .map(|(key, value)| (At::new(shift(key.span(), by), key.into_inner()), shifted(value, by)))
        .collect()
}

fn shifted(value: Value<'_>, by: usize) -> Value<'_> {
    At::new(
        shift(value.span(), by),
        match value.into_inner() {
            DeValue::Table(table) => DeValue::Table(shifted_table(table, by)),
            DeValue::Array(items) => DeValue::Array(items.into_iter().map(|item| shifted(item, by)).collect()),
            // Plugins get their settings as JSON, which has no dates.
            DeValue::Datetime(time) => DeValue::String(Cow::Owned(time.to_string())),
            other => other,
        },
    )
}

/// Lays `top` over `base`: tables merge, and other values replace.
pub fn merge<'a>(base: &mut DeTable<'a>, top: DeTable<'a>) {
    for (key, value) in top {
        let span = value.span();
        match (base.get_mut(key.get_ref().as_ref()).map(At::get_mut), value.into_inner()) {
            (Some(DeValue::Table(below)), DeValue::Table(above)) => merge(below, above),
            (_, value) => _ = base.insert(key, At::new(span, value)),
        }
    }
}

/// Takes a key out of a value, if that is a table.
pub fn take<'a>(value: &mut Value<'a>, key: &str) -> Option<Value<'a>> {
    match value.get_mut() {
        DeValue::Table(table) => table.remove(key),
        _ => None,
    }
}
