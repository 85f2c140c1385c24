//! A window's config, checked against the columns of its streams.

use serde::{Deserialize, Serialize};

use super::aggregate::result_kind;
use super::config::{Function, WindowConfig};
use crate::config::{ConfigError, Files};
use crate::model::table::{Column, ColumnType, Schemas, TableName, WINDOW_END, WINDOW_START};
use crate::support::text::suggestion;

/// What the groups of a window mean. It is stored with them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub streams: Vec<String>,
    pub keys: Vec<Column>,
    /// `count(*)` has no column.
    pub aggregates: Vec<(Function, Option<Column>)>,
    pub size: i64,
    pub every: i64,
}

/// A column of any of the streams. Where it is a long in one and a double in another, it is a double.
fn united(name: &str, all: &[(&String, &Column)]) -> Result<Column, String> {
    let mut found = all.iter().filter(|(_, column)| column.name == name);
    let (stream, first) = found.next().ok_or_else(|| {
        let names: indexmap::IndexSet<_> =
            all.iter().map(|(_, it)| &it.name).filter(|it| !it.starts_with('_')).collect();
        format!("no stream of the window has the column {name:?}; {}", suggestion(name, names))
    })?;
    let kind = found.try_fold(first.kind, |kind, (other, column)| match (kind, column.kind) {
        (one, another) if one == another => Ok(kind),
        (ColumnType::Long, ColumnType::Double) | (ColumnType::Double, ColumnType::Long) => Ok(ColumnType::Double),
        (_, another) => Err(format!("{name:?} is a {} in stream {stream:?}, and a {another} in {other:?}", first.kind)),
    })?;
    Ok(Column::new(name, kind))
}

impl Plan {
    /// Also returns the columns of a closed window's rows.
    pub fn new(config: &WindowConfig, files: &Files, schemas: &Schemas) -> Result<(Self, Vec<Column>), ConfigError> {
        let streams = config.from.get_ref();
        let all: Vec<(&String, &Column)> = streams
            .iter()
            .flat_map(|stream| schemas[&TableName::Silver(stream.clone())].columns.iter().map(move |it| (stream, it)))
            .filter(|(_, column)| ColumnType::DECLARABLE.contains(&column.kind))
            .collect();
        let mut output =
            vec![Column::new(WINDOW_START, ColumnType::Timestamp), Column::new(WINDOW_END, ColumnType::Timestamp)];
        let mut add = |column: Column| {
            Column::check_name(&column.name, &output)?;
            if output.iter().any(|other| other.name == column.name) {
                return Err(format!("the window would have two columns named {:?}", column.name));
            }
            output.push(column);
            Ok(())
        };

        let keys = config.by.iter().map(|name| united(name, &all).and_then(|key| add(key.clone()).map(|()| key)));
        let keys = keys.collect::<Result<_, _>>().map_err(|why| files.error(&config.from, format!("by: {why}")))?;
        let mut aggregates = Vec::new();
        for (name, written) in &config.columns {
            let (function, wrong) = (written.get_ref().function, |why: String| files.error(written, why));
            let input = written.get_ref().column.as_ref().map(|it| united(it, &all)).transpose().map_err(wrong)?;
            let kind = input.as_ref().map_or(Ok(ColumnType::Long), |Column { name, kind }| {
                result_kind(function, *kind)
                    .ok_or_else(|| wrong(format!("this needs a number, and {name:?} is a {kind}")))
            })?;
            add(Column::new(name.get_ref(), kind)).map_err(wrong)?;
            aggregates.push((function, input));
        }
        let timing = config.timing();
        Ok((Self { streams: streams.to_vec(), keys, aggregates, size: timing.size, every: timing.every }, output))
    }
}
