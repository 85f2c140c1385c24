//! A window's config, checked against the columns of its streams.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::aggregate::result_type;
use super::config::{Aggregate, Function, WindowConfig};
use crate::config::{ConfigError, Files};
use crate::model::table::{Column, ColumnType, Schemas, TableName, WINDOW_END, WINDOW_START};
use crate::support::text::suggestion;

/// What a window groups by and what it computes.
///
/// It is stored with the open windows, in postcard's encoding, so that they can be read after the config has changed.
#[derive(Clone, Serialize, Deserialize)]
pub struct WindowSpec {
    pub streams: Vec<String>,
    /// The columns that the config names in `by`.
    pub keys: Vec<Column>,
    pub aggregates: Vec<AggregateSpec>,
    /// The length of a window, in microseconds.
    pub size: i64,
    /// The time between the starts of two windows, in microseconds.
    pub every: i64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AggregateSpec {
    pub function: Function,
    /// The function's input. `count(*)` has none.
    pub column: Option<Column>,
}

impl WindowSpec {
    /// Also returns the columns of a closed window's rows: its start and end, the keys, and the aggregates.
    pub fn new(config: &WindowConfig, files: &Files, schemas: &Schemas) -> Result<(Self, Vec<Column>), ConfigError> {
        let streams = config.from.get_ref();
        let inputs = input_columns(streams, schemas);
        let mut outputs =
            vec![Column::new(WINDOW_START, ColumnType::Timestamp), Column::new(WINDOW_END, ColumnType::Timestamp)];

        let mut keys = Vec::new();
        for name in config.by.iter() {
            let error = |why: String| files.error(&config.from, format!("by: {why}"));
            let key = find_input(name, &inputs).map_err(error)?;
            add_output(key.clone(), &mut outputs).map_err(error)?;
            keys.push(key);
        }

        let mut aggregates = Vec::new();
        for (name, written) in &config.columns {
            let error = |why: String| files.error(written, why);
            let aggregate = AggregateSpec::new(written.get_ref(), &inputs).map_err(error)?;
            let output = Column::new(name.get_ref(), aggregate.result_type().map_err(error)?);
            add_output(output, &mut outputs).map_err(error)?;
            aggregates.push(aggregate);
        }

        let timing = config.timing();
        Ok((Self { streams: streams.to_vec(), keys, aggregates, size: timing.size, every: timing.every }, outputs))
    }

    /// Whether both specs put each row in the same windows and the same group.
    pub fn has_same_groups(&self, other: &Self) -> bool {
        self.keys == other.keys && self.size == other.size && self.every == other.every
    }
}

impl AggregateSpec {
    fn new(aggregate: &Aggregate, inputs: &[StreamColumn<'_>]) -> Result<Self, String> {
        let column = match &aggregate.column {
            Some(name) => Some(find_input(name, inputs)?),
            None => None,
        };
        Ok(Self { function: aggregate.function, column })
    }

    fn result_type(&self) -> Result<ColumnType, String> {
        let Some(Column { name, kind }) = &self.column else { return Ok(ColumnType::Long) };
        result_type(self.function, *kind).ok_or_else(|| format!("this needs a number, and {name:?} is a {kind}"))
    }
}

/// A column of one stream's silver.
struct StreamColumn<'a> {
    stream: &'a str,
    column: &'a Column,
}

/// The columns of `streams` that a window can read.
fn input_columns<'a>(streams: &'a [String], schemas: &'a Schemas) -> Vec<StreamColumn<'a>> {
    let mut inputs = Vec::new();
    for stream in streams {
        for column in &schemas[&TableName::Silver(stream.clone())].columns {
            if ColumnType::DECLARABLE.contains(&column.kind) {
                inputs.push(StreamColumn { stream, column });
            }
        }
    }
    inputs
}

/// Finds a column in any of the streams. If it is a long in one stream and a double in another, it is a double.
fn find_input(name: &str, inputs: &[StreamColumn<'_>]) -> Result<Column, String> {
    let mut found = inputs.iter().filter(|input| input.column.name == name);
    let Some(first) = found.next() else {
        let names: IndexSet<_> =
            inputs.iter().map(|input| &input.column.name).filter(|name| !name.starts_with('_')).collect();
        return Err(format!("no stream of the window has the column {name:?}; {}", suggestion(name, names)));
    };
    let mut column_type = first.column.kind;
    for other in found {
        column_type = common_type(column_type, other.column.kind).ok_or_else(|| {
            format!(
                "{name:?} is a {} in stream {:?}, and a {} in {:?}",
                first.column.kind, first.stream, other.column.kind, other.stream
            )
        })?;
    }
    Ok(Column::new(name, column_type))
}

/// The type that holds the values of both types, if there is one.
fn common_type(one: ColumnType, other: ColumnType) -> Option<ColumnType> {
    let is_number = |column_type| match column_type {
        ColumnType::Long | ColumnType::Double => true,
        ColumnType::String | ColumnType::Boolean | ColumnType::Timestamp | ColumnType::Binary | ColumnType::Date => {
            false
        }
    };
    if one == other {
        Some(one)
    } else if is_number(one) && is_number(other) {
        Some(ColumnType::Double)
    } else {
        None
    }
}

fn add_output(column: Column, outputs: &mut Vec<Column>) -> Result<(), String> {
    Column::check_name(&column.name, outputs)?;
    if outputs.iter().any(|other| other.name == column.name) {
        return Err(format!("the window would have two columns named {:?}", column.name));
    }
    outputs.push(column);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks for a column in the streams `a` and `b`, each of which has only `speed`.
    fn find(name: &str, type_in_a: ColumnType, type_in_b: ColumnType) -> Result<ColumnType, String> {
        let in_a = Column::new("speed", type_in_a);
        let in_b = Column::new("speed", type_in_b);
        let inputs = [StreamColumn { stream: "a", column: &in_a }, StreamColumn { stream: "b", column: &in_b }];
        Ok(find_input(name, &inputs)?.kind)
    }

    #[test]
    fn the_streams_must_agree_on_a_columns_type_unless_it_is_a_number() {
        use ColumnType::{Boolean, Double, Long};
        assert_eq!(find("speed", Long, Long), Ok(Long));
        assert_eq!(find("speed", Long, Double), Ok(Double));
        assert_eq!(
            find("speed", Long, Boolean).unwrap_err(),
            r#""speed" is a long in stream "a", and a boolean in "b""#
        );
        assert!(find("sped", Long, Long).unwrap_err().starts_with(r#"no stream of the window has the column "sped""#));
    }
}
