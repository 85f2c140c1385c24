//! Makes up the events of one stream, as JSON.

use serde_json::{Map, Value};

use crate::config::{ConfigError, Files, StreamConfig};
use crate::model::json;
use crate::model::table::ColumnType;

/// Makes events for one stream.
pub struct Generator {
    fields: Vec<Field>,
}

struct Field {
    name: String,
    values: Values,
}

/// The values that a field can have.
enum Values {
    /// One of these JSON texts, chosen at random.
    OneOf(Vec<String>),
    /// A random number in this range.
    Between { min: f64, max: f64, decimals: usize },
    /// The current time.
    Now,
}

impl Values {
    fn constant(json: &str) -> Self {
        Self::OneOf(vec![json.to_owned()])
    }

    /// Reads one key of a `simulate` table. `column_type` is `None` if the stream has no column of that name.
    fn read(written: &Value, column_type: Option<ColumnType>) -> Option<Self> {
        match written {
            Value::Array(choices) if choices.is_empty() => None,
            Value::Array(choices) => Some(Self::OneOf(choices.iter().map(Value::to_string).collect())),
            Value::Object(range) => Self::read_range(range, column_type),
            constant => Some(Self::constant(&constant.to_string())),
        }
    }

    /// Reads `{ min = …, max = … }`.
    fn read_range(range: &Map<String, Value>, column_type: Option<ColumnType>) -> Option<Self> {
        let min = range.get("min")?.as_f64()?;
        let max = range.get("max")?.as_f64()?;
        if range.len() != 2 || min > max {
            return None;
        }
        let is_whole = match column_type {
            None => range.values().all(Value::is_i64),
            Some(ColumnType::Long) => true,
            Some(
                ColumnType::String
                | ColumnType::Double
                | ColumnType::Boolean
                | ColumnType::Timestamp
                | ColumnType::Binary
                | ColumnType::Date,
            ) => false,
        };
        // Four significant digits of the range are enough for a position, and few for a speed.
        let decimals = if is_whole { 0 } else { (3.0 - (max - min).log10().floor()).clamp(1.0, 9.0) as usize };
        Some(Self::Between { min, max, decimals })
    }

    fn write_one(&self, now: &str, out: &mut Vec<u8>) {
        match self {
            Self::OneOf(choices) => {
                let choice = &choices[fastrand::usize(..choices.len())];
                out.extend_from_slice(choice.as_bytes());
            }
            Self::Between { min, max, decimals } => {
                let number = min + fastrand::f64() * (max - min);
                out.extend_from_slice(format!("{number:.decimals$}").as_bytes());
            }
            Self::Now => json::write_string(now, out),
        }
    }
}

impl Generator {
    /// For a stream without a `simulate` table, it makes plain examples of the declared columns.
    pub fn new(stream: &StreamConfig, files: &Files) -> Result<Self, ConfigError> {
        let mut fields = Vec::new();
        for (name, written) in &stream.simulate {
            let column = stream.columns.get(name.as_str());
            let Some(values) = Values::read(written.get_ref(), column.map(|column| column.kind)) else {
                let why = format!("simulate.{name} must be a value, a list of choices, or {{ min = …, max = … }}");
                return Err(files.error(written, why));
            };
            let field_name = column.and_then(|column| column.from.as_ref()).unwrap_or(name);
            fields.push(Field { name: field_name.clone(), values });
        }

        let makes_examples = stream.simulate.is_empty();
        for (name, column) in &stream.columns {
            if stream.simulate.contains_key(name.get_ref()) {
                continue;
            }
            let values = match column.kind {
                ColumnType::Timestamp => {
                    let is_needed = column.required || stream.time.as_ref() == Some(name);
                    is_needed.then_some(Values::Now)
                }
                ColumnType::String => makes_examples.then(|| Values::constant("\"example\"")),
                ColumnType::Long | ColumnType::Double | ColumnType::Boolean | ColumnType::Binary | ColumnType::Date => {
                    makes_examples.then(|| Values::constant("1"))
                }
            };
            if let Some(values) = values {
                let field_name = column.from.as_ref().unwrap_or(name.get_ref());
                fields.push(Field { name: field_name.clone(), values });
            }
        }
        Ok(Self { fields })
    }

    /// Appends one event to `out`. `now` is the current time, as text.
    pub(super) fn write_event(&self, now: &str, out: &mut Vec<u8>) {
        out.push(b'{');
        for (index, field) in self.fields.iter().enumerate() {
            if index > 0 {
                out.push(b',');
            }
            json::write_string(&field.name, out);
            out.push(b':');
            field.values.write_one(now, out);
        }
        out.push(b'}');
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sources::testing::config_with_streams;

    fn event(stream: &str) -> Result<String, ConfigError> {
        let config = config_with_streams(&format!("[s]\n{stream}"));
        let mut event = Vec::new();
        Generator::new(&config.streams["s"], &config.files)?.write_event("NOW", &mut event);
        Ok(String::from_utf8(event).unwrap())
    }

    const COLUMNS: &str = "time = 'at'\n\
        columns = { at = 'timestamp', seen = 'timestamp', id = 'string', n = { type = 'long', from = 'count' } }\n";

    #[test]
    fn without_a_simulate_table_each_column_gets_an_example() {
        assert_eq!(event(COLUMNS).ok().unwrap(), r#"{"at":"NOW","id":"example","count":1}"#);
    }

    #[test]
    fn with_a_simulate_table_only_the_time_is_added() {
        let stream = format!("{COLUMNS}simulate = {{ n = {{ min = 7.0, max = 7.0 }}, unit = ['C'] }}");
        assert_eq!(event(&stream).ok().unwrap(), r#"{"count":7,"unit":"C","at":"NOW"}"#);
    }

    #[test]
    fn a_range_has_four_significant_digits() {
        let decimals = |min: f64, max: f64| match Values::read(&serde_json::json!({"min": min, "max": max}), None) {
            Some(Values::Between { decimals, .. }) => decimals,
            _ => panic!("expected a range"),
        };
        assert_eq!(decimals(48.8, 48.85), 5);
        assert_eq!(decimals(0.0, 50.0), 2);
        assert_eq!(decimals(0.0, 50_000.0), 1);
    }

    #[test]
    fn a_wrong_list_or_range_is_an_error() {
        for wrong in ["[]", "{ min = 2, max = 1 }", "{ min = 1 }", "{ min = 1, max = 2, step = 1 }"] {
            let error = event(&format!("simulate.n = {wrong}")).unwrap_err().to_string();
            assert!(error.contains("simulate.n must be a value, a list of choices"), "{error}");
        }
    }
}
