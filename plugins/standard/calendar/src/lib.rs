//! Adds the hour, weekday and other parts of a time, in the stream's time zone.

use edgehost_sdk::{Batch, Builder, Kind, Outcome, Planner, Step, Value, export_step};
use jiff::civil::DateTime;
use jiff::{Timestamp, tz::TimeZone};
use serde::Deserialize;

/// Each part that is given names the column to write it to.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// The timestamp column to take the parts from.
    column: String,
    /// The time zone in which the parts are worked out. Default: the stream's time zone.
    timezone: Option<String>,
    /// The name of a new column for the hour, from 0 to 23.
    hour: Option<String>,
    /// The name of a new column for the day of the week. Monday is 1.
    weekday: Option<String>,
    /// The name of a new column that is true on Saturday and Sunday.
    weekend: Option<String>,
    /// The name of a new column for the day of the month.
    day: Option<String>,
    /// The name of a new column for the month, from 1 to 12.
    month: Option<String>,
    /// The name of a new column for the year.
    year: Option<String>,
}

type Part = fn(DateTime) -> Value<'static>;

struct Calendar {
    zone: TimeZone,
    parts: Vec<(Kind, Part)>,
}

impl Step for Calendar {
    type Settings = Settings;

    fn configure(mut settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        plan.read_as(&settings.column, Kind::Timestamp)?;
        let name = settings.timezone.unwrap_or_else(edgehost_sdk::timezone);
        let zone = TimeZone::get(&name).map_err(|_| format!("does not know the time zone {name:?}"))?;
        let named =
            [&settings.hour, &settings.weekday, &settings.weekend, &settings.day, &settings.month, &settings.year];
        if named.iter().all(|name| name.is_none()) {
            [settings.hour, settings.weekday, settings.weekend] =
                ["hour", "weekday", "weekend"].map(|name| Some(name.into()));
        }
        let all: [(Option<String>, Kind, Part); 6] = [
            (settings.hour, Kind::Long, |time| Value::Long(time.hour().into())),
            (settings.weekday, Kind::Long, |time| Value::Long(time.weekday().to_monday_one_offset().into())),
            (settings.weekend, Kind::Boolean, |time| Value::Boolean(time.weekday().to_monday_one_offset() > 5)),
            (settings.day, Kind::Long, |time| Value::Long(time.day().into())),
            (settings.month, Kind::Long, |time| Value::Long(time.month().into())),
            (settings.year, Kind::Long, |time| Value::Long(time.year().into())),
        ];
        let mut parts = Vec::new();
        for (name, kind, part) in all {
            if let Some(name) = name {
                plan.write(&name, kind);
                parts.push((kind, part));
            }
        }
        Ok(Self { zone, parts })
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let rows = batch.rows as usize;
        let mut builders: Vec<Builder> = self.parts.iter().map(|(kind, _)| Builder::new(*kind, rows)).collect();
        for row in 0..rows {
            let local = match batch.columns[0].value(row) {
                Value::Timestamp(micros) => {
                    Timestamp::from_microsecond(micros).ok().map(|it| self.zone.to_datetime(it))
                }
                _ => None,
            };
            for (builder, (_, part)) in builders.iter_mut().zip(&self.parts) {
                builder.put(row, local.map_or(Value::Null, part));
            }
        }
        Ok(Outcome { columns: builders.into_iter().map(Builder::finish).collect(), ..Outcome::default() })
    }
}

export_step!(Calendar);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;
