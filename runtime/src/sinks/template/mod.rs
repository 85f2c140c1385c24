//! Text with `{{column}}` placeholders, such as a webhook's body or an MQTT topic.
//!
//! Each value is escaped for the text around it. Whatever a value holds, it stays one value of that text.

#[cfg(test)]
mod tests;

use indexmap::IndexSet;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::Routes;
use super::row::{JSON_COLUMNS, Row};
use crate::config::{At, ConfigError, Files};
use crate::model::json::{scan, write_string};
use crate::model::table::{ColumnType, Schemas, TableName};
use crate::support::text::{clip, suggestion};

/// A longer value in a header or a topic is cut short.
const MAX_SHORT_VALUE_BYTES: usize = 1024;

/// The kind of text that a template makes, which decides how values are escaped.
#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    /// Values are not escaped.
    Plain,
    /// A placeholder inside a string becomes part of that string. Any other becomes a whole JSON value.
    Json,
    /// Values are percent-encoded, for `application/x-www-form-urlencoded`.
    Form,
    /// An HTTP header's value. Control characters become spaces.
    Header,
    /// An MQTT topic. A value can add no level and no wildcard, and is never empty.
    Topic,
}

#[derive(Clone)]
struct Placeholder {
    /// The fixed text between the placeholder before and this one.
    text_before: String,
    /// The name of a column, or of a field in one of the [`JSON_COLUMNS`], as in `row.speed`.
    name: String,
    /// Whether it is written as `{{name|slack}}`.
    has_slack_filter: bool,
    /// Whether it is between double quotes. This matters only for [`Syntax::Json`].
    is_in_json_string: bool,
}

/// A placeholder's value in one row.
struct Value {
    text: String,
    /// Whether the text is JSON as it stands, as a number is, and so needs no quotes.
    is_json: bool,
}

#[derive(Clone)]
pub struct Template {
    syntax: Syntax,
    placeholders: Vec<Placeholder>,
    /// The fixed text after the last placeholder.
    text_after: String,
    /// Where the template is written in the config.
    location: At<()>,
}

impl Template {
    /// Parses a template from the config. An error does not repeat the text, which may hold a secret.
    pub fn parse(written: &At<String>, syntax: Syntax, files: &Files) -> Result<Self, ConfigError> {
        let mut placeholders = Vec::new();
        let mut is_in_json_string = false;
        let mut rest = written.get_ref().as_str();
        while let Some((before, after)) = rest.split_once("{{") {
            let (inside, after) = after.split_once("}}").ok_or_else(|| files.error(written, "a {{ has no }}"))?;
            let (name, has_slack_filter) = match inside.split_once('|') {
                None => (inside, false),
                Some((name, filter)) if filter.trim() == "slack" => (name, true),
                Some(_) => return Err(files.error(written, "the only filter is `slack`, as in {{message|slack}}")),
            };
            is_in_json_string = ends_in_json_string(before, is_in_json_string);
            placeholders.push(Placeholder {
                text_before: before.to_owned(),
                name: name.trim().to_owned(),
                has_slack_filter,
                is_in_json_string,
            });
            rest = after;
        }
        let location = At::new(written.span(), ());
        let template = Self { syntax, placeholders, text_after: rest.to_owned(), location };
        if syntax == Syntax::Json
            && let Err(why) = serde_json::from_str::<serde_json::Value>(&template.sample("null"))
        {
            let why = format!("this is not JSON ({why}); for another kind of body, set the header Content-Type");
            return Err(files.error(written, why));
        }
        Ok(template)
    }

    /// The text with `word` for every placeholder, so that the fixed parts can be checked before there is any row.
    pub fn sample(&self, word: &str) -> String {
        let mut text = String::new();
        for placeholder in &self.placeholders {
            text.push_str(&placeholder.text_before);
            text.push_str(word);
        }
        text.push_str(&self.text_after);
        text
    }

    /// Checks that each placeholder names a column of at least one of the tables that the template is used for.
    pub fn check(&self, files: &Files, routes: &Routes, schemas: &Schemas) -> Result<(), ConfigError> {
        let mut columns = IndexSet::new();
        for (table, _) in routes {
            if let Some(schema) = schemas.get(table) {
                columns.extend(schema.columns.iter().map(|column| column.name.as_str()));
            }
        }
        for Placeholder { name, .. } in &self.placeholders {
            let is_json_field = match name.split_once('.') {
                Some((column, _field)) => JSON_COLUMNS.contains(&column) && columns.contains(column),
                None => false,
            };
            if !is_json_field && !columns.contains(name.as_str()) {
                let why = format!("no routed table has the column {name:?}; {}", suggestion(name, &columns));
                return Err(files.error(&self.location, why));
            }
        }
        Ok(())
    }

    /// The text with a row's values in it.
    pub fn fill(&self, row: Row<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        for placeholder in &self.placeholders {
            out.extend(placeholder.text_before.as_bytes());
            self.write_value(placeholder, row, &mut out);
        }
        out.extend(self.text_after.as_bytes());
        out
    }

    fn write_value(&self, placeholder: &Placeholder, row: Row<'_>, out: &mut Vec<u8>) {
        let is_whole_json_value = self.syntax == Syntax::Json && !placeholder.is_in_json_string;
        let Value { mut text, is_json } = match placeholder.value_in(row) {
            Some(value) => value,
            None if is_whole_json_value => Value { text: "null".into(), is_json: true },
            None => Value { text: String::new(), is_json: false },
        };
        if placeholder.has_slack_filter {
            text = escape_for_slack(&text);
        }
        match self.syntax {
            Syntax::Plain => out.extend(text.as_bytes()),
            Syntax::Json if placeholder.is_in_json_string => write_inside_json_string(&text, out),
            Syntax::Json if is_json => out.extend(text.as_bytes()),
            Syntax::Json => write_string(&text, out),
            Syntax::Form => out.extend(utf8_percent_encode(&text, NON_ALPHANUMERIC).flat_map(str::bytes)),
            Syntax::Header => out.extend(clip(&text, MAX_SHORT_VALUE_BYTES).replace(char::is_control, " ").bytes()),
            Syntax::Topic if text.is_empty() => out.push(b'_'),
            Syntax::Topic => out.extend(clip(&text, MAX_SHORT_VALUE_BYTES).replace(is_special_in_topic, "_").bytes()),
        }
    }
}

impl Placeholder {
    /// `None` if the value is null, or the row has nothing of this name.
    fn value_in(&self, row: Row<'_>) -> Option<Value> {
        if let Some(column) = row.batch.column_by_name(&self.name) {
            let is_json = match ColumnType::of(column.data_type()) {
                Some(ColumnType::Long | ColumnType::Double | ColumnType::Boolean) => true,
                // An alert's column `row` is a JSON object that the gateway wrote.
                Some(ColumnType::String) => self.name == "row" && *row.table == TableName::Alerts,
                Some(ColumnType::Timestamp | ColumnType::Binary | ColumnType::Date) | None => false,
            };
            return Some(Value { text: row.cell(&self.name)?.into_owned(), is_json });
        }
        let (column, field) = self.name.split_once('.')?;
        row.json_field(column, field, |value| {
            let is_string = matches!(value.kind, scan::JsonType::String { .. });
            // Our scanner also takes words such as `NaN`, which are not JSON.
            let is_json = !is_string && serde_json::from_str::<serde_json::Value>(value.raw).is_ok();
            Value { text: value.text().into_owned(), is_json }
        })
    }
}

/// Whether a piece of JSON text ends inside a string, given whether it starts inside one.
fn ends_in_json_string(text: &str, starts_in_string: bool) -> bool {
    let mut is_in_string = starts_in_string;
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => is_in_string = !is_in_string,
            // An escaped quote does not end the string.
            '\\' => _ = characters.next(),
            _ => {}
        }
    }
    is_in_string
}

/// Writes text as a JSON string does, but without the quotes around it.
fn write_inside_json_string(text: &str, out: &mut Vec<u8>) {
    let mut quoted = Vec::new();
    write_string(text, &mut quoted);
    out.extend(&quoted[1..quoted.len() - 1]);
}

/// Keeps a value from making a link or a mention, such as `<!channel>`, in a Slack message.
fn escape_for_slack(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Whether a character has a meaning in an MQTT topic, or lets a broker reject the topic.
fn is_special_in_topic(character: char) -> bool {
    let is_noncharacter = matches!(character, '\u{fdd0}'..='\u{fdef}') || u32::from(character) & 0xfffe == 0xfffe;
    character.is_control() || "/+#$".contains(character) || is_noncharacter
}
