//! The keys of `[windows.NAME]`.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use crate::config::{At, ByteSize, ConfigError, Files, Period, StepConfig, Streams, find_stream, schema};
use crate::model::MICROS_PER_DAY;
use crate::support::text::suggestion;

/// The most windows that one row may be added to. A row of a sliding window is added to `size / every` of them.
const MAX_OVERLAP: i64 = 1440;
const MIN_PERIOD_MICROS: i64 = 1000;
const MAX_PERIOD_MICROS: i64 = 3660 * MICROS_PER_DAY;

pub type Windows = IndexMap<String, WindowConfig>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Window")]
pub struct WindowConfig {
    /// The stream whose rows are summarised, or a list of streams.
    pub from: At<Names>,
    /// The column by which the rows are grouped, or a list of columns.
    #[serde(default)]
    pub by: Names,
    /// The length of each window.
    size: At<Period>,
    /// The time between the starts of two windows. If it is shorter than `size`, the windows overlap (they slide).
    /// Default: the same as `size`.
    every: Option<At<Period>>,
    /// How long after its end a window still waits for rows.
    #[serde(default, deserialize_with = "Period::or_zero")]
    #[schemars(schema_with = "Period::or_zero_schema")]
    lateness: Period,
    /// Maps the name of each result column to an aggregate, such as `avg(speed)` or `count(*)`.
    #[schemars(extend("propertyNames" = { "pattern": schema::COLUMN_PATTERN }))]
    pub columns: IndexMap<At<String>, At<Aggregate>>,
    /// The most memory that the open windows may use.
    #[serde(default = "default_memory")]
    pub memory: ByteSize,
    /// The plugins that run on the rows of each window that has closed, in order.
    #[serde(default)]
    #[schemars(extend("items" = schema::reference(schema::STEP)))]
    pub steps: Vec<At<StepConfig>>,
}

fn default_memory() -> ByteSize {
    ByteSize(64 << 20)
}

/// A list of names, or one by itself.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[schemars(with = "Vec<String>", extend("type" = ["string", "array"]))]
#[serde(untagged, expecting = "expected a name in quotes, or a list of them")]
pub enum Names {
    #[default]
    #[serde(skip)]
    None,
    One(String),
    Many(Vec<String>),
}

impl std::ops::Deref for Names {
    type Target = [String];

    fn deref(&self) -> &[String] {
        match self {
            Self::None => &[],
            Self::One(name) => std::slice::from_ref(name),
            Self::Many(names) => names,
        }
    }
}

/// An aggregate function. Saved windows store it by its position in this list, so the order must not change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Function {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    First,
    Last,
    Stddev,
}

const FUNCTIONS: [(&str, Function); 8] = [
    ("count", Function::Count),
    ("sum", Function::Sum),
    ("avg", Function::Avg),
    ("min", Function::Min),
    ("max", Function::Max),
    ("first", Function::First),
    ("last", Function::Last),
    ("stddev", Function::Stddev),
];

/// A function of a column, such as `avg(speed)`. Only `count(*)` has no column.
#[derive(Debug, JsonSchema)]
#[schemars(with = "String", extend("pattern" = aggregate_pattern()))]
pub struct Aggregate {
    pub function: Function,
    pub column: Option<String>,
}

fn function_names() -> [&'static str; FUNCTIONS.len()] {
    FUNCTIONS.map(|(name, _)| name)
}

fn aggregate_pattern() -> String {
    format!(r"^\s*{}\s*\(.*\)\s*$", schema::any_word_in_any_case(function_names()))
}

impl<'de> Deserialize<'de> for Aggregate {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        let malformed =
            || Error::custom(format!("{text:?} is no aggregate; write one like \"avg(speed)\" or \"count(*)\""));
        let unclosed = text.trim().strip_suffix(')').ok_or_else(malformed)?;
        let (name, column) = unclosed.split_once('(').ok_or_else(malformed)?;
        let name = name.trim().to_lowercase();
        let (_, function) = FUNCTIONS.into_iter().find(|(known, _)| *known == name).ok_or_else(|| {
            Error::custom(format!("unknown function {name:?}; {}", suggestion(&name, function_names())))
        })?;
        match (function, column.trim()) {
            (Function::Count, "" | "*") => Ok(Self { function, column: None }),
            (_, "" | "*") => Err(malformed()),
            (_, column) => Ok(Self { function, column: Some(column.to_owned()) }),
        }
    }
}

/// A window's durations, in microseconds. Windows start at each multiple of `every` since 1970 UTC.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub size: i64,
    pub every: i64,
    pub lateness: i64,
}

impl Timing {
    fn check(self) -> Result<(), String> {
        if self.every < MIN_PERIOD_MICROS || self.size.max(self.lateness) > MAX_PERIOD_MICROS {
            return Err("a window's times lie between a millisecond and ten years".into());
        }
        if self.every > self.size {
            return Err("`every` is longer than `size`, so some rows would be in no window".into());
        }
        if self.size / self.every > MAX_OVERLAP {
            return Err(format!("`size` may be at most {MAX_OVERLAP} times `every`"));
        }
        Ok(())
    }
}

impl WindowConfig {
    fn every(&self) -> &At<Period> {
        self.every.as_ref().unwrap_or(&self.size)
    }

    pub fn timing(&self) -> Timing {
        let micros = |period: &Period| period.0.as_micros() as i64;
        Timing {
            size: micros(self.size.get_ref()),
            every: micros(self.every().get_ref()),
            lateness: micros(&self.lateness),
        }
    }

    /// Checks what needs no plugin. The pipeline checks the columns, since steps change them.
    pub fn check(&self, files: &Files, streams: &Streams) -> Result<(), ConfigError> {
        let from = self.from.get_ref();
        for (index, name) in from.iter().enumerate() {
            find_stream(streams, name).map_err(|why| files.error(&self.from, why))?;
            if from[..index].contains(name) {
                return Err(files.error(&self.from, format!("from names {name:?} twice")));
            }
        }
        if from.is_empty() || self.columns.is_empty() {
            return Err(files.error(&self.from, "a window needs a stream in `from`, and an aggregate in `columns`"));
        }
        self.timing().check().map_err(|why| files.error(self.every(), why))
    }
}
