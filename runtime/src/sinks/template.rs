//! Text with `{{column}}` in it. Whatever a value holds, it stays one value of the text around it.

use arrow::datatypes::DataType;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::Routes;
use super::row::{CARRIERS, Row};
use crate::config::{At, ConfigError, Files};
use crate::model::json::scan::Type;
use crate::model::json::write_string;
use crate::model::table::Schemas;
use crate::support::text::{clip, suggestion};

/// Of a value in a header or a topic.
const SHORT_BYTES: usize = 1024;

/// What the text is.
#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Plain,
    Json,
    Form,
    Header,
    Topic,
}

#[derive(Clone)]
struct Blank {
    /// The text before it.
    before: String,
    /// A column, or `row.field`.
    name: String,
    for_slack: bool,
    is_quoted: bool,
}

#[derive(Clone)]
pub struct Template {
    syntax: Syntax,
    blanks: Vec<Blank>,
    end: String,
    place: At<()>,
}

/// Whether JSON text ends inside a string.
fn ends_quoted(text: &str, mut is_quoted: bool) -> bool {
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => is_quoted = !is_quoted,
            '\\' => _ = chars.next(),
            _ => {}
        }
    }
    is_quoted
}

impl Template {
    /// An error does not repeat the text, which may hold a secret.
    pub fn read(written: &At<String>, syntax: Syntax, files: &Files) -> Result<Self, ConfigError> {
        let (mut rest, mut blanks, mut is_quoted) = (written.get_ref().as_str(), Vec::new(), false);
        while let Some((before, after)) = rest.split_once("{{") {
            let (inside, after) = after.split_once("}}").ok_or_else(|| files.error(written, "a {{ has no }}"))?;
            let (name, for_slack) = match inside.split_once('|') {
                None => (inside, false),
                Some((name, filter)) if filter.trim() == "slack" => (name, true),
                Some(_) => return Err(files.error(written, "the only filter is `slack`, as in {{message|slack}}")),
            };
            is_quoted = ends_quoted(before, is_quoted);
            blanks.push(Blank { before: before.to_owned(), name: name.trim().to_owned(), for_slack, is_quoted });
            rest = after;
        }
        let template = Self { syntax, blanks, end: rest.to_owned(), place: At::new(written.span(), ()) };
        if syntax == Syntax::Json
            && let Err(why) = serde_json::from_str::<serde_json::Value>(&template.sample("null"))
        {
            let why = format!("this is not JSON ({why}); for another kind of body, set the header Content-Type");
            return Err(files.error(written, why));
        }
        Ok(template)
    }

    /// With the same word in each blank.
    pub fn sample(&self, word: &str) -> String {
        self.blanks.iter().flat_map(|blank| [&blank.before, word]).chain([self.end.as_str()]).collect()
    }

    /// Each name must be a column of one of the tables that the template is used for.
    pub fn check(&self, files: &Files, routes: &Routes, schemas: &Schemas) -> Result<(), ConfigError> {
        let columns = routes.iter().filter_map(|(table, _)| schemas.get(table)).flat_map(|schema| &schema.columns);
        let columns: indexmap::IndexSet<&str> = columns.map(|column| column.name.as_str()).collect();
        let is_known = |name: &str| {
            columns.contains(name)
                || name.split_once('.').is_some_and(|(outer, _)| CARRIERS.contains(&outer) && columns.contains(outer))
        };
        match self.blanks.iter().find(|blank| !is_known(&blank.name)) {
            None => Ok(()),
            Some(Blank { name, .. }) => Err(files.error(
                &self.place,
                format!("no routed table has the column {name:?}; {}", suggestion(name, &columns)),
            )),
        }
    }

    pub fn fill(&self, row: Row<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        for blank in &self.blanks {
            out.extend(blank.before.as_bytes());
            self.write(blank, blank.value(row), &mut out);
        }
        out.extend(self.end.as_bytes());
        out
    }

    fn write(&self, blank: &Blank, value: Option<(String, bool)>, out: &mut Vec<u8>) {
        let is_bare_json = self.syntax == Syntax::Json && !blank.is_quoted;
        let (mut text, is_json) = value.unwrap_or_else(|| (if is_bare_json { "null" } else { "" }.into(), true));
        if blank.for_slack {
            text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        }
        match self.syntax {
            Syntax::Plain => out.extend(text.as_bytes()),
            Syntax::Json if is_bare_json && is_json => out.extend(text.as_bytes()),
            Syntax::Json if is_bare_json => write_string(&text, out),
            Syntax::Json => {
                let mut quoted = Vec::new();
                write_string(&text, &mut quoted);
                out.extend(&quoted[1..quoted.len() - 1]);
            }
            Syntax::Form => out.extend(utf8_percent_encode(&text, NON_ALPHANUMERIC).flat_map(str::bytes)),
            Syntax::Header => out.extend(clip(&text, SHORT_BYTES).replace(char::is_control, " ").bytes()),
            Syntax::Topic if text.is_empty() => out.push(b'_'),
            Syntax::Topic => {
                let is_noncharacter = |c: char| matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe;
                let is_special = |c: char| c.is_control() || "/+#$".contains(c) || is_noncharacter(c);
                out.extend(clip(&text, SHORT_BYTES).replace(is_special, "_").bytes());
            }
        }
    }
}

impl Blank {
    /// As text, and whether that is JSON as it stands.
    fn value(&self, row: Row<'_>) -> Option<(String, bool)> {
        if let Some(column) = row.batch.column_by_name(&self.name) {
            let is_json = matches!(column.data_type(), DataType::Int64 | DataType::Float64 | DataType::Boolean)
                || (self.name == "row" && *row.table == crate::model::table::TableName::Alerts);
            return Some((row.cell(&self.name)?.into_owned(), is_json));
        }
        let (column, field) = self.name.split_once('.')?;
        row.inside(column, field, |value| {
            let is_json = !matches!(value.kind, Type::String { .. })
                && serde_json::from_str::<serde_json::Value>(value.raw).is_ok();
            (value.text().into_owned(), is_json)
        })
    }
}
