//! Ties each value of a `kind` key to the code that reads the rest of that table.

use std::ops::Deref;

use super::{ConfigError, Section};
use crate::support::text::suggestion;

type Read<T> = fn(&Section<'_>) -> Result<Box<T>, ConfigError>;

/// One kind of source or sink. `T` is the trait that all kinds implement.
pub struct Registration<T: ?Sized> {
    kind: &'static str,
    /// `None` in a build that was made without this kind.
    read: Option<Read<T>>,
}

impl<T: ?Sized> Registration<T> {
    /// `read` checks the table's keys. It must not use the network.
    pub const fn new(kind: &'static str, read: Read<T>) -> Self {
        Self { kind, read: Some(read) }
    }

    /// Stands in for a kind whose cargo feature, of the same name, is off.
    #[cfg(not(all(feature = "kafka", feature = "postgres")))]
    pub const fn not_built(kind: &'static str) -> Self {
        Self { kind, read: None }
    }
}

/// A source's or a sink's checked config, with the kind that it was read as.
pub struct Configured<T: ?Sized> {
    pub kind: &'static str,
    config: Box<T>,
}

impl<T: ?Sized> Configured<T> {
    /// Reads a section as the one of `registrations` that its key `kind` names.
    pub fn read(mut section: Section<'_>, registrations: &[Registration<T>]) -> Result<Self, ConfigError> {
        let written = section.take_kind()?;
        let kind = written.get_ref();
        let Some(registration) = registrations.iter().find(|registration| registration.kind == kind) else {
            let hint = suggestion(kind, registrations.iter().map(|registration| registration.kind));
            return Err(section.files.error(&written, format!("unknown value {kind:?}; {hint}")));
        };
        let Some(read) = registration.read else {
            let why = format!("this edgehost was built without {kind}; install a build with the feature {kind:?}");
            return Err(section.error(why));
        };
        Ok(Self { kind: registration.kind, config: read(&section)? })
    }
}

impl<T: ?Sized> Deref for Configured<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.config
    }
}
