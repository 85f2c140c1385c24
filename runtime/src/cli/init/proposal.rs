//! A config for the events of a sample.

use std::path::Path;

use anyhow::{Result, ensure};
use arrow::array::AsArray;
use arrow::compute::{max, min};
use arrow::datatypes::{Float64Type, Int64Type};
use indexmap::IndexSet;

use super::guess::{self, Guess, TIME_WORDS};
use super::names;
use super::sample::{FIELDS, Sample};
use crate::cli::print;
use crate::config::{Config, StreamConfig};
use crate::model::bronze::Envelope;
use crate::model::table::Kind;
use crate::model::text::{self, clip, printable};
use crate::pipeline::decode::RowDecoder;
use crate::sources::file::Input;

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
        let Guess { kind, format, doubt, .. } = &self.guess;
        let keys = [("from", self.from()), ("format", format.clone())];
        let keys: String =
            keys.iter().filter_map(|(key, it)| Some(format!(", {key} = {}", value(it.as_ref()?)))).collect();
        let doubt = doubt.as_ref().map(|doubt| format!("    # {doubt}")).unwrap_or_default();
        match keys.as_str() {
            "" => format!("{} = \"{kind}\"{doubt}\n", self.key()),
            _ => format!("{} = {{ type = \"{kind}\"{keys} }}{doubt}\n", self.key()),
        }
    }

    /// Values like the sample's.
    fn simulation(&self) -> Option<String> {
        let values = &self.guess.values;
        let draw = match self.guess.kind {
            Kind::Boolean => "[true, false]".into(),
            Kind::Long => {
                let longs = values.as_primitive::<Int64Type>();
                let [least, most] = [min(longs)?, max(longs)?].map(|it| it.clamp(-1 << 53, 1 << 53));
                format!("{{ min = {least}, max = {most} }}")
            }
            Kind::Double => {
                let doubles = values.as_primitive::<Float64Type>();
                match (min(doubles)?, max(doubles)?) {
                    (least, most) if least == most => format!("{least:?}"),
                    (least, most) => format!("{{ min = {least:?}, max = {most:?} }}"),
                }
            }
            Kind::String => {
                let texts = (0..values.len()).filter_map(|row| text::cell(values, row));
                let choices: IndexSet<_> = texts.filter(|text| text.len() <= CHOICE_BYTES).collect();
                let choices: Vec<_> = choices.iter().take(CHOICES).map(|choice| value(choice)).collect();
                (!choices.is_empty()).then(|| format!("[{}]", choices.join(", ")))?
            }
            _ => return None,
        };
        Some(format!("{} = {draw}\n", self.key()))
    }

    /// The lower, the likelier that it is the event's own time. One that is often missing is not.
    fn rank_as_time(&self) -> impl Ord + use<> {
        let words = self.path.last().map(|key| names::words(key)).unwrap_or_default();
        let word = TIME_WORDS.iter().position(|it| words.iter().any(|word| word == it)).unwrap_or(usize::MAX);
        let known = self.guess.values.len() - self.guess.values.null_count();
        (std::cmp::Reverse(known), self.path.len(), words.len() > 1, word)
    }
}

fn write(stream: &str, columns: &[Column], time: Option<&Column>) -> String {
    let time = match time {
        Some(column) => format!("time = {}", value(&column.name)),
        None => "# No field is plainly a time, so an event's time is when it is received.".into(),
    };
    let declared: String = columns.iter().map(Column::declaration).collect();
    let simulated: String = columns.iter().filter_map(Column::simulation).collect();
    format!(
        "{}{time}\n\n[streams.{stream}.columns]\n{declared}\n[streams.{stream}.simulate]\n{simulated}",
        FRAME.replace("STREAM", stream)
    )
}

/// What the config would make of the sample.
fn try_out(config: &str, input: &Input) -> Result<String> {
    let config = Config::parse(&[(Path::new("the proposed config"), config.to_owned())])?;
    let mut decoder = RowDecoder::new(&config.streams[0]);
    let Sample { events, context } = Sample::read(input, &decoder)?;
    let envelope = Envelope { context: context.as_deref(), ..Envelope::default() };
    let all = events.iter().enumerate().map(|(place, event)| (place, envelope, &event[..]));
    let (count, rejections) = (events.len(), decoder.decode(events.len(), all).rejections);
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
    let fields = sample.fields();
    ensure!(!fields.is_empty(), "it has no event with a field; give JSON objects, or CSV with a header and a row");
    let is_number = |path: &Vec<String>| path[0].replace(',', ".").parse::<f64>().is_ok();
    ensure!(
        2 * fields.keys().filter(|it| is_number(it)).count() <= fields.len() || fields.len() > 12,
        "its fields have numbers for names; if it is CSV, add a header"
    );
    let names = names::for_paths(&fields.keys().map(Vec::as_slice).collect::<Vec<_>>());
    let columns = fields.iter().zip(names).map(|((path, values), name)| Column {
        guess: guess::of(path.iter().rfind(|key| key.parse::<usize>().is_err()).unwrap_or(&name), values),
        path: path.clone(),
        name,
    });
    let columns: Vec<Column> = columns.collect();
    let time = columns.iter().filter(|it| it.guess.kind == Kind::Timestamp).min_by_key(|it| it.rank_as_time());
    let config = write(stream, &columns, time);

    let mut notes = vec![try_out(&config, &input)?];
    notes.extend((fields.len() == FIELDS).then(|| format!("Fields past the first {FIELDS} are left to _extra.")));
    notes.extend(columns.iter().filter_map(|it| Some(format!("{}: {}.", it.name, it.guess.doubt.as_ref()?))));
    let described = columns.iter().map(|column| {
        let is_time = time.is_some_and(|time| time.name == column.name);
        let from = column.from().map(|from| format!("from {}", clip(&from, 80)));
        let remarks = [is_time.then(|| "the event's time".into()), from, column.guess.format.clone()];
        [
            column.name.clone(),
            column.guess.kind.to_string(),
            remarks.into_iter().flatten().collect::<Vec<_>>().join("; "),
        ]
    });
    Ok(Proposal { columns: described.collect(), config, notes })
}
