//! A parsed TOML document in which every key and value still knows its position.

use std::borrow::Cow;
use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// A part of the config that has not been read into a Rust type yet.
pub type Value<'a> = Spanned<DeValue<'a>>;

fn shifted_span(span: Range<usize>, offset: usize) -> Range<usize> {
    span.start + offset..span.end + offset
}

/// Adds `offset` to every position in a table, and turns its dates into text.
pub fn shifted_table(table: DeTable<'_>, offset: usize) -> DeTable<'_> {
    let mut shifted = DeTable::new();
    for (key, value) in table {
        let key = Spanned::new(shifted_span(key.span(), offset), key.into_inner());
        shifted.insert(key, shifted_value(value, offset));
    }
    shifted
}

fn shifted_value(value: Value<'_>, offset: usize) -> Value<'_> {
    let span = shifted_span(value.span(), offset);
    let content = match value.into_inner() {
        DeValue::Table(table) => DeValue::Table(shifted_table(table, offset)),
        DeValue::Array(items) => DeValue::Array(items.into_iter().map(|item| shifted_value(item, offset)).collect()),
        // Plugins get their settings as JSON, which has no dates.
        DeValue::Datetime(time) => DeValue::String(Cow::Owned(time.to_string())),
        other => other,
    };
    Spanned::new(span, content)
}

/// Lays `top` over `base`: tables merge, and other values replace.
pub fn merge<'a>(base: &mut DeTable<'a>, top: DeTable<'a>) {
    for (key, value) in top {
        let span = value.span();
        let existing = base.get_mut(key.get_ref().as_ref()).map(Spanned::get_mut);
        match (existing, value.into_inner()) {
            (Some(DeValue::Table(below)), DeValue::Table(above)) => merge(below, above),
            (_, content) => {
                base.insert(key, Spanned::new(span, content));
            }
        }
    }
}

/// Takes a key out of a value, if that value is a table.
pub fn take<'a>(value: &mut Value<'a>, key: &str) -> Option<Value<'a>> {
    match value.get_mut() {
        DeValue::Table(table) => table.remove(key),
        _ => None,
    }
}
