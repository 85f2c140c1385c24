//! `[windows.NAME]`

use indexmap::IndexMap;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use crate::config::{At, ByteSize, ConfigError, Files, Period, StepConfig, Streams, find_stream};
use crate::model::MICROS_PER_DAY;
use crate::support::text::suggestion;

/// A row of a sliding window is added to `size / every` windows.
const MOST_OVERLAP: i64 = 1440;
const LONGEST: i64 = 3660 * MICROS_PER_DAY;

pub type Windows = IndexMap<String, WindowConfig>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WindowConfig {
    pub from: At<Names>,
    #[serde(default)]
    pub by: Names,
    size: At<Period>,
    every: Option<At<Period>>,
    #[serde(default, deserialize_with = "Period::or_zero")]
    lateness: Period,
    pub columns: IndexMap<At<String>, At<Aggregate>>,
    /// For the open windows.
    #[serde(default = "default_memory")]
    pub memory: ByteSize,
    #[serde(default)]
    pub steps: Vec<At<StepConfig>>,
}

fn default_memory() -> ByteSize {
    ByteSize(64 << 20)
}

/// A list of names, or one by itself.
#[derive(Debug, Default, Deserialize)]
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

/// The order is stored.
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

/// Such as `avg(speed)`. Only `count(*)` has no column.
#[derive(Debug)]
pub struct Aggregate {
    pub function: Function,
    pub column: Option<String>,
}

impl<'de> Deserialize<'de> for Aggregate {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        let malformed =
            || Error::custom(format!("{text:?} is no aggregate; write one like \"avg(speed)\" or \"count(*)\""));
        let (name, column) = text.trim().strip_suffix(')').and_then(|it| it.split_once('(')).ok_or_else(malformed)?;
        let name = name.trim().to_lowercase();
        let (_, function) = FUNCTIONS.into_iter().find(|(known, _)| *known == name).ok_or_else(|| {
            Error::custom(format!("unknown function {name:?}; {}", suggestion(&name, FUNCTIONS.map(|(name, _)| name))))
        })?;
        match (function, column.trim()) {
            (Function::Count, "" | "*") => Ok(Self { function, column: None }),
            (_, "" | "*") => Err(malformed()),
            (_, column) => Ok(Self { function, column: Some(column.to_owned()) }),
        }
    }
}

/// In microseconds. Windows start at each multiple of `every` since 1970 UTC.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub size: i64,
    pub every: i64,
    pub lateness: i64,
}

impl WindowConfig {
    pub fn timing(&self) -> Timing {
        let micros = |period: &Period| period.0.as_micros() as i64;
        Timing {
            size: micros(self.size.get_ref()),
            every: micros(self.every.as_ref().unwrap_or(&self.size).get_ref()),
            lateness: micros(&self.lateness),
        }
    }

    /// Checks what needs no plugin. The pipeline checks the columns, since steps change them.
    pub fn check(&self, files: &Files, streams: &Streams) -> Result<(), ConfigError> {
        let from = self.from.get_ref();
        for (at, name) in from.iter().enumerate() {
            find_stream(streams, name).map_err(|why| files.error(&self.from, why))?;
            if from[..at].contains(name) {
                return Err(files.error(&self.from, format!("from names {name:?} twice")));
            }
        }
        if from.is_empty() || self.columns.is_empty() {
            return Err(files.error(&self.from, "a window needs a stream in `from`, and an aggregate in `columns`"));
        }
        let (Timing { size, every, lateness }, place) = (self.timing(), self.every.as_ref().unwrap_or(&self.size));
        if every < 1000 || size.max(lateness) > LONGEST {
            Err(files.error(place, "a window's times lie between a millisecond and ten years"))
        } else if every > size {
            Err(files.error(place, "`every` is longer than `size`, so some rows would be in no window"))
        } else if size / every > MOST_OVERLAP {
            Err(files.error(place, format!("`size` may be at most {MOST_OVERLAP} times `every`")))
        } else {
            Ok(())
        }
    }
}
