//! A mistake in the config or on the command line.

use std::fmt;
use std::path::{Path, PathBuf};

/// The user must change the config or the command line. The process exits with 2.
#[derive(Clone, Debug, thiserror::Error)]
pub struct ConfigError {
    location: Option<Location>,
    message: String,
}

#[derive(Clone, Debug)]
struct Location {
    file: PathBuf,
    line: usize,
}

impl ConfigError {
    /// An error that belongs to no line of a file. [`super::Files::error`] makes one that does.
    pub fn new(message: impl fmt::Display) -> Self {
        Self { location: None, message: message.to_string() }
    }

    pub(super) fn at_line(file: &Path, line: usize, message: impl fmt::Display) -> Self {
        Self { location: Some(Location { file: file.to_owned(), line }), message: message.to_string() }
    }

    /// The same error without its file and line, for a config that the user never saw.
    pub fn without_location(self) -> Self {
        Self { location: None, ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Location { file, line }) = &self.location {
            write!(f, "{}:{line}: ", file.display())?;
        }
        f.write_str(&self.message)
    }
}
