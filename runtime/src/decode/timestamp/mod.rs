//! Reads times as devices and people write them, into microseconds since 1970 UTC.

mod calendar;

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{NaiveDate, NaiveDateTime, Offset, TimeDelta, TimeZone};
use chrono_tz::Tz;

pub use calendar::DateOrder;

use super::number;
use crate::config::{ColumnConfig, TimeUnit};
use crate::model::{MICROS_PER_SECOND, TIME_RANGE};

/// Why a text could not be read as a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimeError {
    /// The text is no time, or is outside the years 1 to 9999.
    Invalid,
    /// The date could have its day first or its month first.
    AmbiguousOrder,
    /// The text could be a date without separators, or a count since 1970.
    DateOrCount,
}

/// Reads the times of one column.
pub struct TimeReader {
    /// The zone of a time that gives none.
    zone: Tz,
    format: Option<Vec<Item<'static>>>,
    unit: Option<TimeUnit>,
}

impl TimeReader {
    pub fn new(column: &ColumnConfig, zone: Tz) -> Self {
        let format = column.format.as_ref().and_then(|format| StrftimeItems::new(format).parse_to_owned().ok());
        Self { zone, format, unit: column.unit }
    }

    /// Tries the column's `format`, then the usual ways to write a date, and then Unix time. `file_order` is the order
    /// of day and month that the event's file has shown.
    pub fn read(&self, text: &str, file_order: Option<DateOrder>) -> Result<i64, TimeError> {
        let micros = match self.read_formatted(text) {
            Some(micros) => micros,
            None => self.read_unformatted(text, file_order)?,
        };
        if TIME_RANGE.contains(&micros) { Ok(micros) } else { Err(TimeError::Invalid) }
    }

    /// Returns `None` if the column has no `format`, or the text does not fit it.
    fn read_formatted(&self, text: &str) -> Option<i64> {
        let format = self.format.as_ref()?;
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, text, format.iter()).ok()?;
        if parsed.timestamp().is_some() {
            return self.utc_micros(parsed.to_naive_datetime_with_offset(0).ok()?, Some(0));
        }
        // `%Y` would take `26` for the year 26.
        if parsed.year().is_some_and(|year| year < 100) {
            return None;
        }
        // A format may stop at the date or at the hour.
        if parsed.hour_mod_12().is_none() {
            parsed.set_hour(0).ok()?;
        }
        if parsed.minute().is_none() {
            parsed.set_minute(0).ok()?;
        }
        let date = parsed.to_naive_date().ok()?;
        let time = parsed.to_naive_time().ok()?;
        self.utc_micros(date.and_time(time), parsed.offset())
    }

    fn read_unformatted(&self, text: &str, file_order: Option<DateOrder>) -> Result<i64, TimeError> {
        // What does not fit the column's `format` must begin with its year, as ISO 8601 does. A date in another order
        // is a sign that the format is wrong, and must not pass.
        if self.format.is_some() && self.unit.is_none() && text.as_bytes().get(4) != Some(&b'-') {
            return Err(TimeError::Invalid);
        }
        match self.read_calendar_time(text, file_order) {
            Err(TimeError::Invalid) => self.read_unix_time(text),
            result => result,
        }
    }

    fn read_calendar_time(&self, text: &str, file_order: Option<DateOrder>) -> Result<i64, TimeError> {
        let written = calendar::parse(text, file_order)?;
        self.utc_micros(written.local, written.offset_seconds).ok_or(TimeError::Invalid)
    }

    fn read_unix_time(&self, text: &str) -> Result<i64, TimeError> {
        let unit = match self.unit {
            Some(unit) => unit,
            None if is_compact_date(text) || is_spreadsheet_day(text) => return Err(TimeError::DateOrCount),
            None => unit_by_size(text).ok_or(TimeError::Invalid)?,
        };
        let shift_to_micros = match unit {
            TimeUnit::S => 6,
            TimeUnit::Ms => 3,
            TimeUnit::Us => 0,
            TimeUnit::Ns => -3,
        };
        let micros = number::scaled(text, shift_to_micros).ok_or(TimeError::Invalid)?;
        micros.value.try_into().map_err(|_| TimeError::Invalid)
    }

    /// The instant of a local time. Without an offset of its own, the time is in the stream's zone.
    fn utc_micros(&self, local: NaiveDateTime, offset_seconds: Option<i32>) -> Option<i64> {
        let offset_seconds = match offset_seconds {
            Some(seconds) => seconds,
            None if self.zone == Tz::UTC => 0,
            None => self.zone_offset_seconds(local)?,
        };
        Some(local.and_utc().timestamp_micros() - i64::from(offset_seconds) * MICROS_PER_SECOND)
    }

    /// Of an hour that occurs twice, the first is taken. An hour that the clocks skip gets the offset of the day
    /// before.
    fn zone_offset_seconds(&self, local: NaiveDateTime) -> Option<i32> {
        let offset_at = |local| self.zone.offset_from_local_datetime(&local).earliest();
        let offset = match offset_at(local) {
            Some(offset) => offset,
            None => offset_at(local.checked_sub_signed(TimeDelta::days(1))?)?,
        };
        Some(offset.fix().local_minus_utc())
    }
}

/// Guesses the unit of a Unix time from its size. In seconds 10^11 is the year 5138, and in milliseconds it is 1973.
fn unit_by_size(text: &str) -> Option<TimeUnit> {
    let count = number::scaled(text, 0)?.value;
    let power_of_ten = count.unsigned_abs().checked_ilog10().unwrap_or(0);
    Some(match power_of_ten {
        ..11 => TimeUnit::S,
        11..14 => TimeUnit::Ms,
        14..17 => TimeUnit::Us,
        _ => TimeUnit::Ns,
    })
}

/// Whether a text looks like `20260301` or `20260301100000`. As Unix times, these lie in the 1970s or after 2570.
fn is_compact_date(text: &str) -> bool {
    matches!(text.len(), 8 | 12 | 14)
        && (text.starts_with("19") || text.starts_with("20"))
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && NaiveDate::parse_from_str(&text[..8], "%Y%m%d").is_ok()
}

/// Whether a text looks like a spreadsheet's count of days since 1900, from 1982 to 2064. As a Unix time, it would
/// fall on 1 January 1970.
fn is_spreadsheet_day(text: &str) -> bool {
    let whole_digits = text.find('.').unwrap_or(text.len());
    whole_digits == 5 && text.parse().is_ok_and(|days: f64| (30_000.0..60_000.0).contains(&days))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::text;

    fn paris(format: Option<&str>) -> TimeReader {
        let format = format.map(|format| StrftimeItems::new(format).parse_to_owned().unwrap());
        TimeReader { zone: Tz::Europe__Paris, format, unit: None }
    }

    #[test]
    fn local_times_follow_the_zone_through_both_changes() {
        for (written, utc) in [
            ("2026-10-25 02:30", "2026-10-25T00:30:00.000000Z"),
            ("2026-03-29 02:30", "2026-03-29T01:30:00.000000Z"),
            ("2026/07/01, 12:05:01,5 AM", "2026-06-30T22:05:01.500000Z"),
            ("12/25/2026 1:00 pm UTC", "2026-12-25T13:00:00.000000Z"),
            ("2026-03-01T10:00:00.123456789-05", "2026-03-01T15:00:00.123456Z"),
        ] {
            assert_eq!(paris(None).read(written, None).map(text::time).as_deref(), Ok(utc), "{written}");
        }
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for written in
            ["2026-02-30", "2026-03-01T25:00", "2026-03-01T10", "2026-03-01 10:00 CET", "01/03/26", "1e30", "soon"]
        {
            assert_eq!(paris(None).read(written, None), Err(TimeError::Invalid), "{written}");
        }
        assert_eq!(paris(None).read("01/03/2026", None), Err(TimeError::AmbiguousOrder));
    }

    #[test]
    fn digits_that_miss_the_format_are_not_taken_for_seconds() {
        let reader = paris(Some("%Y%m%d"));
        assert_eq!(reader.read("20260301", None).map(text::time).as_deref(), Ok("2026-02-28T23:00:00.000000Z"));
        assert_eq!(reader.read("20261399", None), Err(TimeError::Invalid));
    }

    #[test]
    fn a_date_that_contradicts_the_format_is_refused() {
        let reader = paris(Some("%d/%m/%Y %H:%M"));
        for written in ["03/13/2026 10:00", "03/12/26 10:00", "1772359200"] {
            assert_eq!(reader.read(written, Some(DateOrder::MonthFirst)), Err(TimeError::Invalid), "{written}");
        }
        assert_eq!(reader.read("1970-01-01T00:00:01Z", None), Ok(1_000_000));
    }

    proptest! {
        #[test]
        fn any_time_reads_back(micros in TIME_RANGE) {
            prop_assert_eq!(paris(None).read(&text::time(micros), None), Ok(micros));
        }
    }
}
