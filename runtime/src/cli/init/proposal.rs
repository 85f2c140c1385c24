//! A config for the events of a sample.

use std::path::Path;

use anyhow::Result;
use arrow::array::AsArray;
use arrow::compute::{max, min};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};
use indexmap::IndexSet;

use super::guess::{self, Guess};
use super::names::{self, Name};
use super::sample::Sample;
use crate::cli::print;
use crate::config::{ColumnConfig, StreamConfig};
use crate::decode::RowDecoder;
use crate::gateway::Config;
use crate::model::table::ColumnType;
use crate::model::{MICROS_PER_DAY, render};
use crate::sources::file::Input;
use crate::support::text::{clip, printable};

const FRAME: &str = include_str!("frame.toml");
const CHOICES: usize = 5;
const CHOICE_BYTES: usize = 40;

pub struct Proposal {
    pub config: String,
    /// Name, type, and what else is worth knowing.
    pub columns: Vec<[String; 3]>,
    /// Sentences.
    pub notes: Vec<String>,
}

struct Column {
    name: String,
    path: Vec<String>,
    guess: Guess,
    /// One of its values, as it was written.
    example: String,
}

fn quoted(text: &str) -> String {
    print::shown(&serde_json::json!(text).to_string())
}

/// As a value in the config, where `$` would start a variable.
fn value(text: &str) -> String {
    quoted(&text.replace('$', "$$"))
}

impl Column {
    fn key(&self) -> String {
        if self.name.is_ascii() { self.name.clone() } else { quoted(&self.name) }
    }

    fn from(&self) -> Option<String> {
        Some(self.path.join(".")).filter(|path| *path != self.name)
    }

    fn declaration(&self) -> String {
        let Guess { column: ColumnConfig { kind, format, trim, .. }, doubt, .. } = &self.guess;
        let keys = [("from", self.from()), ("format", format.clone())];
        let keys: String =
            keys.iter().filter_map(|(key, it)| Some(format!(", {key} = {}", value(it.as_ref()?)))).collect();
        let keys = keys + if *trim { ", trim = true" } else { "" };
        let doubt = doubt.as_ref().map(|doubt| format!("    # {}", printable(doubt))).unwrap_or_default();
        match keys.as_str() {
            "" => format!("{} = \"{kind}\"{doubt}\n", self.key()),
            _ => format!("{} = {{ type = \"{kind}\"{keys} }}{doubt}\n", self.key()),
        }
    }

    /// Values like the sample's.
    fn simulation(&self) -> Option<String> {
        let values = &self.guess.values;
        let draw = match self.guess.column.kind {
            ColumnType::Boolean => "[true, false]".into(),
            ColumnType::Long => {
                let longs = values.as_primitive::<Int64Type>();
                let [least, most] = [min(longs)?, max(longs)?].map(|it| it.clamp(-1 << 53, 1 << 53));
                format!("{{ min = {least}, max = {most} }}")
            }
            ColumnType::Double => {
                let doubles = values.as_primitive::<Float64Type>();
                match (min(doubles)?, max(doubles)?) {
                    (least, most) if least == most => format!("{least:?}"),
                    (least, most) => format!("{{ min = {least:?}, max = {most:?} }}"),
                }
            }
            ColumnType::String => {
                let texts = (0..values.len()).filter_map(|row| render::cell(values, row));
                let choices: IndexSet<_> = texts.filter(|text| text.len() <= CHOICE_BYTES).collect();
                let choices: Vec<_> = choices.iter().take(CHOICES).map(|choice| value(choice)).collect();
                (!choices.is_empty()).then(|| format!("[{}]", choices.join(", ")))?
            }
            _ => return None,
        };
        Some(format!("{} = {draw}\n", self.key()))
    }

    /// `None` if it cannot be the event's own time; else the lower, the likelier. One that is often missing is not.
    fn rank_as_time(&self) -> Option<impl Ord + use<>> {
        let (times, name) = (self.guess.values.as_primitive_opt::<TimestampMicrosecondType>()?, Name::of(&self.path));
        let rank = (
            std::cmp::Reverse(times.iter().flatten().count()),
            self.path.len(),
            name.time_rank().unwrap_or(usize::MAX),
        );
        (!name.is_other_time() || min(times) != max(times)).then_some(rank)
    }

    /// What to know of it as the event's time.
    fn notes_as_time(&self, all: &[Self]) -> Vec<String> {
        let after_date = self.example.get(11..).unwrap_or_default();
        let has_zone = self.example.parse::<f64>().is_ok()
            || after_date.contains(['Z', 'z', '+', '-'])
            || after_date.ends_with(['T', 'C']);
        let times = self.guess.values.as_primitive::<TimestampMicrosecondType>();
        let is_clock = |it: &&Self| {
            ["%H:%M", "%H:%M:%S"].iter().any(|format| chrono::NaiveTime::parse_from_str(&it.example, format).is_ok())
        };
        let clock = all.iter().find(is_clock).filter(|_| times.iter().flatten().all(|time| time % MICROS_PER_DAY == 0));
        let notes = [
            (!has_zone).then(|| {
                format!("{}: it has no zone, and is read as UTC; if it is local time, set timezone.", self.name)
            }),
            clock.map(|clock| {
                format!(
                    "{}: it is only the date. The time of day is in {}, and a plugin can join the two.",
                    self.name, clock.name
                )
            }),
        ];
        notes.into_iter().flatten().collect()
    }
}

fn write(stream: &str, columns: &[Column], time: Option<&Column>) -> String {
    let time = match time {
        Some(column) => format!("time = {}", value(&column.name)),
        None => "# No field is plainly a time, so an event's time is when it is received.".into(),
    };
    let declared: String = columns.iter().map(Column::declaration).collect();
    let simulated: String = columns.iter().filter_map(Column::simulation).collect();
    // An empty table would count as none.
    let simulated = if simulated.is_empty() { "simulated = true\n".into() } else { simulated };
    format!(
        "{}{time}\n\n[streams.{stream}.columns]\n{declared}\n[streams.{stream}.simulate]\n{simulated}",
        FRAME.replace("STREAM", stream)
    )
}

/// What the config would make of the sample.
fn try_out(config: &str, input: &Input) -> Result<String> {
    let config = Config::parse(&[(Path::new("the proposed config"), config.to_owned())])?;
    let decoder = RowDecoder::new(&config.streams[0]);
    let sample = Sample::read(input, &decoder)?;
    let (count, rejections) = (sample.events.len(), sample.rejections(decoder));
    Ok(match rejections.first() {
        None if count == 1 => "The one event in the sample fits.".into(),
        None => format!("All {count} events that were tried fit."),
        Some((place, why)) => format!(
            "{} of {count} events that were tried would be rejected, such as event {}: {}",
            rejections.len(),
            place + 1,
            printable(why)
        ),
    })
}

pub fn of(path: &Path, stream: &str) -> Result<Proposal> {
    let input = Input::new(path)?;
    let sample = Sample::read(&input, &RowDecoder::new(&StreamConfig::default()))?;
    let fields = sample.fields()?;
    let names = names::for_paths(&fields.values.keys().map(Vec::as_slice).collect::<Vec<_>>());
    let columns = fields.values.iter().zip(names).map(|((path, values), name)| Column {
        guess: guess::of(&Name::of(path), sample.origin, values),
        example: values.get(values.len() / 2).map(|value| value.text().trim().into()).unwrap_or_default(),
        path: path.clone(),
        name,
    });
    let columns: Vec<Column> = columns.collect();
    let time = columns.iter().filter(|it| it.rank_as_time().is_some()).min_by_key(|it| it.rank_as_time());
    let config = write(stream, &columns, time);

    let mut notes = vec![try_out(&config, &input)?];
    notes.extend(time.iter().flat_map(|time| time.notes_as_time(&columns)));
    notes.extend(columns.iter().filter_map(|it| Some(format!("{}: {}.", it.name, it.guess.doubt.as_ref()?))));
    notes.extend(fields.left_out.iter().map(|note| printable(note)));
    let described = columns.iter().map(|column| {
        let is_time = time.is_some_and(|time| time.name == column.name);
        let from = column.from().map(|from| format!("from {}", clip(&from, 80)));
        let remarks = [is_time.then(|| "the event's time".into()), from, column.guess.column.format.clone()];
        [
            column.name.clone(),
            column.guess.column.kind.to_string(),
            remarks.into_iter().flatten().collect::<Vec<_>>().join("; "),
        ]
    });
    Ok(Proposal { columns: described.collect(), config, notes })
}
