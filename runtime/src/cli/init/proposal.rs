//! Proposes a config for the events of a sample.

use std::cmp::Reverse;
use std::path::Path;

use anyhow::Result;
use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{max, min};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};
use indexmap::IndexSet;

use super::guess::{Guess, guess_column};
use super::names::{self, FieldName, TimeHint};
use super::sample::{Fields, Sample, SampleFormat};
use crate::cli::print;
use crate::config::{ColumnConfig, StreamConfig};
use crate::decode::RowDecoder;
use crate::gateway::Config;
use crate::model::table::ColumnType;
use crate::model::{MICROS_PER_DAY, render};
use crate::sources::file::Input;
use crate::support::clock::Clock;
use crate::support::text::{clip, printable};

/// The start of every proposed config. `STREAM` in it stands for the stream's name.
const TEMPLATE: &str = include_str!("template.toml");
/// `--simulate` picks a text column's values from at most this many of the sample's.
const MAX_CHOICES: usize = 5;
/// A longer text is not one of those choices.
const MAX_CHOICE_BYTES: usize = 40;

pub struct Proposal {
    /// The config, as TOML.
    pub config: String,
    pub columns: Vec<ColumnSummary>,
    /// Sentences for the user: how well the sample fits, and what to check.
    pub notes: Vec<String>,
}

/// What the user is told about one proposed column.
pub struct ColumnSummary {
    pub name: String,
    pub kind: ColumnType,
    pub remarks: String,
}

/// Proposes a config with one stream, whose columns fit the events in the file at `path`.
pub fn propose(path: &Path, stream: &str, clock: &Clock) -> Result<Proposal> {
    let input = Input::new(path)?;
    let sample = Sample::read(&input, &RowDecoder::new(&StreamConfig::default()))?;
    let fields = sample.fields()?;
    let columns = propose_columns(&fields, sample.format, clock.now_micros());
    let time = columns.iter().filter(|column| column.may_be_event_time()).min_by_key(|column| column.time_rank());
    let config = write_config(stream, &columns, time);

    let mut notes = vec![try_out(&config, &input)?];
    if let Some(time) = time {
        notes.extend(time.notes_as_event_time(&columns));
    }
    for column in &columns {
        if let Some(doubt) = &column.guess.doubt {
            notes.push(format!("{}: {doubt}.", column.name));
        }
    }
    notes.extend(fields.left_out.iter().map(|note| printable(note)));

    let is_event_time = |column: &ProposedColumn| time.is_some_and(|time| time.name == column.name);
    let summaries = columns.iter().map(|column| column.summary(is_event_time(column))).collect();
    Ok(Proposal { config, columns: summaries, notes })
}

fn propose_columns(fields: &Fields<'_>, format: SampleFormat, now_micros: i64) -> Vec<ProposedColumn> {
    let paths: Vec<&[String]> = fields.values.keys().map(Vec::as_slice).collect();
    let mut columns = Vec::new();
    for ((path, values), name) in fields.values.iter().zip(names::column_names(&paths)) {
        let middle_value = values.get(values.len() / 2);
        columns.push(ProposedColumn {
            name,
            path: path.clone(),
            guess: guess_column(&FieldName::of(path), format, values, now_micros),
            example: middle_value.map(|value| value.text().trim().into()).unwrap_or_default(),
        });
    }
    columns
}

fn write_config(stream: &str, columns: &[ProposedColumn], time: Option<&ProposedColumn>) -> String {
    let start = TEMPLATE.replace("STREAM", stream);
    let time = match time {
        Some(column) => format!("time = {}", config_string(&column.name)),
        None => "# No field is plainly a time, so an event's time is when it is received.".into(),
    };
    let declared: String = columns.iter().map(ProposedColumn::declaration_line).collect();
    let mut simulated: String = columns.iter().filter_map(ProposedColumn::simulate_line).collect();
    // An empty `simulate` table would count as no table.
    if simulated.is_empty() {
        simulated = "simulated = true\n".into();
    }
    format!("{start}{time}\n\n[streams.{stream}.columns]\n{declared}\n[streams.{stream}.simulate]\n{simulated}")
}

/// Reads the sample with the proposed config, and says in a sentence how well it fits.
fn try_out(config: &str, input: &Input) -> Result<String> {
    let config = Config::parse(&[(Path::new("the proposed config"), config.to_owned())])?;
    let decoder = RowDecoder::new(&config.streams[0]);
    let sample = Sample::read(input, &decoder)?;
    let count = sample.events.len();
    let rejected = sample.rejected_by(decoder);
    Ok(match rejected.first() {
        None if count == 1 => "The one event in the sample fits.".into(),
        None => format!("All {count} events that were tried fit."),
        Some(first) => format!(
            "{} of {count} events that were tried would be rejected, such as event {}: {}",
            rejected.len(),
            first.index + 1,
            printable(&first.reason)
        ),
    })
}

struct ProposedColumn {
    name: String,
    /// The keys that lead to the column's field.
    path: Vec<String>,
    guess: Guess,
    /// One of the field's values, as the sample writes it.
    example: String,
}

/// How likely a column is to be the event's own time. The likeliest sorts first, and the fields decide in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TimeRank {
    /// A time that is often missing is not the event's own.
    values: Reverse<usize>,
    depth: usize,
    hint: TimeHint,
}

impl ProposedColumn {
    /// The column's name as a TOML key.
    fn key(&self) -> String {
        if self.name.is_ascii() { self.name.clone() } else { quoted(&self.name) }
    }

    /// The column's `from`, if it needs one because its field has another name.
    fn source_field(&self) -> Option<String> {
        let from = self.path.join(".");
        (from != self.name).then_some(from)
    }

    /// The column's line in the stream's `columns` table.
    fn declaration_line(&self) -> String {
        let ColumnConfig { kind, format, trim, .. } = &self.guess.column;
        let mut options = Vec::new();
        if let Some(from) = self.source_field() {
            options.push(format!("from = {}", config_string(&from)));
        }
        if let Some(format) = format {
            options.push(format!("format = {}", config_string(format)));
        }
        if *trim {
            options.push("trim = true".into());
        }
        let comment = match &self.guess.doubt {
            Some(doubt) => format!("    # {}", printable(doubt)),
            None => String::new(),
        };
        if options.is_empty() {
            format!("{} = \"{kind}\"{comment}\n", self.key())
        } else {
            format!("{} = {{ type = \"{kind}\", {} }}{comment}\n", self.key(), options.join(", "))
        }
    }

    /// The column's line in the stream's `simulate` table, which gives values like those of the sample.
    fn simulate_line(&self) -> Option<String> {
        let values = &self.guess.values;
        let simulated = match self.guess.column.kind {
            ColumnType::Boolean => "[true, false]".into(),
            ColumnType::Long => simulated_longs(values)?,
            ColumnType::Double => simulated_doubles(values)?,
            ColumnType::String => simulated_texts(values)?,
            ColumnType::Timestamp | ColumnType::Binary | ColumnType::Date => return None,
        };
        Some(format!("{} = {simulated}\n", self.key()))
    }

    /// A timestamp may be the event's own time, unless it never changes and has a name such as `boot_time`.
    fn may_be_event_time(&self) -> bool {
        let Some(times) = self.guess.values.as_primitive_opt::<TimestampMicrosecondType>() else { return false };
        let is_constant = min(times) == max(times);
        !(is_constant && FieldName::of(&self.path).is_other_time())
    }

    fn time_rank(&self) -> TimeRank {
        TimeRank {
            values: Reverse(self.guess.values_read()),
            depth: self.path.len(),
            hint: FieldName::of(&self.path).time_hint(),
        }
    }

    /// What the user should know about this column, now that it is the event's time.
    fn notes_as_event_time(&self, all_columns: &[Self]) -> Vec<String> {
        let name = &self.name;
        let mut notes = Vec::new();
        if !has_zone(&self.example) {
            notes.push(format!("{name}: it has no zone, and is read as UTC; if it is local time, set timezone."));
        }
        let times = self.guess.values.as_primitive::<TimestampMicrosecondType>();
        let is_always_midnight = times.iter().flatten().all(|time| time % MICROS_PER_DAY == 0);
        if is_always_midnight
            && let Some(time_of_day) = all_columns.iter().find(|column| is_time_of_day(&column.example))
        {
            notes.push(format!(
                "{name}: it is only the date. The time of day is in {}, and a plugin can join the two.",
                time_of_day.name
            ));
        }
        notes
    }

    fn summary(&self, is_event_time: bool) -> ColumnSummary {
        let mut remarks = Vec::new();
        if is_event_time {
            remarks.push("the event's time".to_owned());
        }
        if let Some(from) = self.source_field() {
            remarks.push(format!("from {}", clip(&from, 80)));
        }
        if let Some(format) = &self.guess.column.format {
            remarks.push(format.clone());
        }
        ColumnSummary { name: self.name.clone(), kind: self.guess.column.kind, remarks: remarks.join("; ") }
    }
}

fn simulated_longs(values: &ArrayRef) -> Option<String> {
    /// A double holds every whole number up to this one exactly.
    const MAX_EXACT: i64 = 1 << 53;
    let longs = values.as_primitive::<Int64Type>();
    let least = min(longs)?.clamp(-MAX_EXACT, MAX_EXACT);
    let greatest = max(longs)?.clamp(-MAX_EXACT, MAX_EXACT);
    Some(format!("{{ min = {least}, max = {greatest} }}"))
}

fn simulated_doubles(values: &ArrayRef) -> Option<String> {
    let doubles = values.as_primitive::<Float64Type>();
    let least = min(doubles)?;
    let greatest = max(doubles)?;
    Some(if least == greatest { format!("{least:?}") } else { format!("{{ min = {least:?}, max = {greatest:?} }}") })
}

fn simulated_texts(values: &ArrayRef) -> Option<String> {
    let texts = (0..values.len()).filter_map(|row| render::cell(values, row));
    let distinct: IndexSet<_> = texts.filter(|text| text.len() <= MAX_CHOICE_BYTES).collect();
    if distinct.is_empty() {
        return None;
    }
    let choices: Vec<String> = distinct.iter().take(MAX_CHOICES).map(|text| config_string(text)).collect();
    Some(format!("[{}]", choices.join(", ")))
}

/// Whether a time, as the sample writes it, needs no `timezone`: it is a number, or has an offset, `GMT` or `UTC`.
fn has_zone(time: &str) -> bool {
    let after_date = time.get("2026-03-01T".len()..).unwrap_or_default();
    time.parse::<f64>().is_ok() || after_date.contains(['Z', 'z', '+', '-']) || after_date.ends_with(['T', 'C'])
}

fn is_time_of_day(text: &str) -> bool {
    ["%H:%M", "%H:%M:%S"].iter().any(|format| chrono::NaiveTime::parse_from_str(text, format).is_ok())
}

/// Text as a TOML string. TOML reads the escapes that JSON writes.
fn quoted(text: &str) -> String {
    print::escape_controls(&serde_json::json!(text).to_string())
}

/// Text as a value in the config, where a single `$` would start a variable.
fn config_string(text: &str) -> String {
    quoted(&text.replace('$', "$$"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_becomes_a_config_that_reads_it() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("sample.ndjson");
        let events = [
            r#"{"boot_time":"2026-01-01T00:00:00Z","sent":"2026-03-01 10:00:00","site":"$a","data":{"temp":1.5}}"#,
            r#"{"boot_time":"2026-01-01T00:00:00Z","sent":"2026-03-01 10:01:00","site":"b","data":{"temp":2.5}}"#,
        ];
        std::fs::write(&path, events.join("\n")).unwrap();

        let proposal = propose(&path, "s", &Clock::system()).unwrap();
        let expected_end = r#"time = "sent"

[streams.s.columns]
boot_time = "timestamp"
sent = "timestamp"
site = "string"
temp = { type = "double", from = "data.temp" }

[streams.s.simulate]
site = ["$$a", "b"]
temp = { min = 1.5, max = 2.5 }
"#;
        assert!(proposal.config.ends_with(expected_end), "{}", proposal.config);
        assert_eq!(
            proposal.notes,
            [
                "All 2 events that were tried fit.",
                "sent: it has no zone, and is read as UTC; if it is local time, set timezone."
            ]
        );
    }
}
