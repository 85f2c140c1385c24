//! Ties each value of a `kind` key to the code that reads the rest of that table.

use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::json;

use super::{ConfigError, Section, schema};
use crate::support::text::suggestion;

type Read<T> = fn(&Section<'_>) -> Result<Box<T>, ConfigError>;

/// One kind of source or sink. `T` is the trait that all kinds implement.
pub struct Registration<T: ?Sized> {
    pub kind: &'static str,
    /// The code is `None` in a build that was made without this kind.
    code: Option<KindCode<T>>,
}

struct KindCode<T: ?Sized> {
    read: Read<T>,
    schema: fn(&mut SchemaGenerator) -> Schema,
}

impl<T: ?Sized> Registration<T> {
    /// `Keys` is the struct of the table's keys. `read` reads and checks them, and must not use the network.
    pub const fn new<Keys: JsonSchema>(kind: &'static str, read: Read<T>) -> Self {
        let schema = |generator: &mut SchemaGenerator| {
            schema::with_enabled_key::<Keys>(generator, "Set it to `false` to turn this source or sink off.")
        };
        Self { kind, code: Some(KindCode { read, schema }) }
    }

    /// Stands in for a kind whose cargo feature, of the same name, is off.
    #[allow(dead_code, reason = "a build with every feature has no use for it")]
    pub const fn not_built(kind: &'static str) -> Self {
        Self { kind, code: None }
    }

    /// The schema of this kind's table, with the keys `kind` and `enabled`. `None` if the build lacks this kind.
    pub fn schema(&self, generator: &mut SchemaGenerator) -> Option<Schema> {
        let mut table = (self.code.as_ref()?.schema)(generator);
        let description = format!("Always `{:?}`. Required.", self.kind);
        let kind_key = json!({ "description": description, "enum": [self.kind] });
        schema::keys_of(&mut table).shift_insert(0, "kind".into(), kind_key);
        Some(table)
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
        let Some(code) = &registration.code else {
            let why = format!("this edgehost was built without {kind}; install a build with the feature {kind:?}");
            return Err(section.error(why));
        };
        Ok(Self { kind: registration.kind, config: (code.read)(&section)? })
    }
}

impl<T: ?Sized> Deref for Configured<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.config
    }
}
