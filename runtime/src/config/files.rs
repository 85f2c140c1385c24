//! The files of a config, which turn a position into a file and a line.
//!
//! Each file's offsets are shifted into a range of its own, so an offset alone names a position in one file.

use std::fmt::Display;
use std::path::{Component, Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::document::{self, Value};
use super::wording::{self, TakenKeys};
use super::{At, ConfigError, variables};

#[derive(Debug)]
struct File {
    path: PathBuf,
    text: String,
    /// The offset that stands for the file's first byte.
    start: usize,
}

/// The files that a config was read from.
#[derive(Debug, Default)]
pub struct Files(Vec<File>);

impl Files {
    fn file_at(&self, offset: usize) -> &File {
        self.0.iter().rfind(|file| file.start <= offset).expect("the first file starts at 0")
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.iter().map(|file| file.path.clone()).collect()
    }

    fn error_at(&self, offset: usize, message: impl Display) -> ConfigError {
        let file = self.file_at(offset);
        let line = 1 + file.text.bytes().take(offset - file.start).filter(|byte| *byte == b'\n').count();
        ConfigError::at_line(&file.path, line, message)
    }

    /// An error that names the file and line of a key or a value.
    pub fn error<T>(&self, at: &At<T>, message: impl Display) -> ConfigError {
        self.error_at(at.span().start, message)
    }

    /// An error about a table as a whole, which names the line on which the table starts.
    pub fn table_error(&self, table: &Value<'_>, message: impl Display) -> ConfigError {
        self.error_at(table.span().start, message)
    }

    /// An error about the config as a whole, which names the first line of the first file.
    pub fn general_error(&self, message: impl Display) -> ConfigError {
        self.error_at(0, message)
    }

    /// Resolves a path in the config. A relative path starts at the folder of the file that names it.
    pub fn path(&self, written: &At<String>) -> PathBuf {
        let folder = self.file_at(written.span().start).path.parent().unwrap_or(Path::new(""));
        let path = in_home_folder(written.get_ref()).unwrap_or_else(|| folder.join(written.get_ref()));
        simplified(&path)
    }

    /// The content of a file that the config names.
    pub fn read(&self, written: &At<String>) -> Result<Vec<u8>, ConfigError> {
        let path = self.path(written);
        std::fs::read(&path).map_err(|why| self.error(written, format!("cannot read {}: {why}", path.display())))
    }

    /// Reads a value. `taken` names the keys that were taken out of it, so that a misspelt one gets a suggestion.
    pub fn deserialize<T: DeserializeOwned>(&self, value: Value, taken: &[&str]) -> Result<T, ConfigError> {
        let start = value.span().start;
        let key_spans = match value.get_ref() {
            DeValue::Table(table) => table.keys().map(Spanned::span).collect(),
            _ => Vec::new(),
        };
        T::deserialize(ValueDeserializer::from(value)).map_err(|error| {
            let is_same_table = error.span().is_some_and(|span| key_spans.contains(&span));
            let message = wording::value_error(&error, &TakenKeys { names: taken, is_same_table });
            self.error_at(error.span().map_or(start, |span| span.start), message)
        })
    }

    /// Adds a file and returns its content.
    pub fn add<'a>(&mut self, path: &Path, text: &'a str) -> Result<DeTable<'a>, ConfigError> {
        let start = self.0.last().map_or(0, |last| last.start + last.text.len() + 1);
        self.0.push(File { path: path.to_owned(), text: text.to_owned(), start });
        let parsed = DeTable::parse(text).map_err(|error| {
            let offset_in_file = error.span().map_or(0, |span| span.start);
            self.error_at(start + offset_in_file, wording::syntax_error(&error))
        })?;
        Ok(document::shifted_table(parsed.into_inner(), start))
    }

    /// Expands `${VAR}` in `value` and in every string nested in it.
    pub fn expand(&self, value: &mut Value) -> Result<(), ConfigError> {
        let start = value.span().start;
        match value.get_mut() {
            DeValue::String(text) => {
                let expanded = variables::expand(text, &|name| std::env::var(name).ok());
                *text = expanded.map_err(|why| self.error_at(start, why))?.into();
            }
            DeValue::Array(items) => {
                for item in items.iter_mut() {
                    self.expand(item)?;
                }
            }
            DeValue::Table(table) => {
                for (_, item) in table.iter_mut() {
                    self.expand(item)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// Resolves a path that starts with `~/`.
fn in_home_folder(path: &str) -> Option<PathBuf> {
    let rest = path.strip_prefix("~/")?;
    Some(std::env::home_dir()?.join(rest))
}

/// Removes each `folder/..` from a path. A `link/..` stays, because it is not the folder that holds the link.
fn simplified(path: &Path) -> PathBuf {
    let mut simple = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir && simple.file_name().is_some() && !simple.is_symlink() {
            simple.pop();
        } else {
            simple.push(part);
        }
    }
    if simple.as_os_str().is_empty() { ".".into() } else { simple }
}

/// A config file's text. The file may be in any encoding that a byte order mark names, as editors on Windows save it.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let bytes = std::fs::read(path).map_err(|why| {
        ConfigError::new(format!("cannot read {}: {why}; `edgehost init` writes a config", path.display()))
    })?;
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    // UTF-16 without a byte order mark reads as UTF-8 that is full of zeros.
    if (is_malformed || text.contains('\0'))
        && let Some(offset) = text.find([char::REPLACEMENT_CHARACTER, '\0'])
    {
        let line = 1 + text[..offset].matches('\n').count();
        return Err(ConfigError::at_line(path, line, "not UTF-8; save the file as UTF-8"));
    }
    Ok(text.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(bytes: &[u8]) -> Result<String, String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.toml");
        std::fs::write(&path, bytes).unwrap();
        read_text(&path).map_err(|error| error.to_string().replace(path.to_str().unwrap(), "a.toml"))
    }

    #[test]
    fn a_byte_order_mark_names_the_encoding() {
        assert_eq!(text_of(b"\xef\xbb\xbfa = 1").unwrap(), "a = 1");
        assert_eq!(text_of(b"\xff\xfea\0=\x001\0").unwrap(), "a=1");
    }

    #[test]
    fn another_encoding_is_refused_with_its_line() {
        assert_eq!(text_of(b"a = 1\nb = 'caf\xe9'").unwrap_err(), "a.toml:2: not UTF-8; save the file as UTF-8");
        assert_eq!(text_of(b"a\0=\x001\0").unwrap_err(), "a.toml:1: not UTF-8; save the file as UTF-8");
    }

    #[test]
    fn a_path_is_simplified_except_across_a_link() {
        assert_eq!(simplified(Path::new("configs/../data")), Path::new("data"));
        assert_eq!(simplified(Path::new("configs/..")), Path::new("."));
        assert_eq!(simplified(Path::new("../data")), Path::new("../data"));

        let dir = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(dir.path(), dir.path().join("link")).unwrap();
        let across_link = dir.path().join("link/../data");
        assert_eq!(simplified(&across_link), across_link);
    }
}
