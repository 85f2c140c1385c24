//! Times as devices and people write them, to microseconds since 1970 UTC.

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone};
use chrono_tz::Tz;

use super::number;
use crate::config::{ColumnConfig, TimeUnit};
use crate::model::{MICROS_PER_SECOND, TIME_RANGE};

/// How `01/03/2026` is meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl DateOrder {
    pub fn name(self) -> &'static str {
        match self {
            Self::DayFirst => "dmy",
            Self::MonthFirst => "mdy",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::DayFirst, Self::MonthFirst].into_iter().find(|order| order.name() == name)
    }

    fn of(first: u32, second: u32) -> Option<Self> {
        match (first, second) {
            (13..=31, 1..=12) => Some(Self::DayFirst),
            (1..=12, 13..=31) => Some(Self::MonthFirst),
            _ => None,
        }
    }

    /// The order that a text proves, if it starts with a date that has a day above 12.
    pub fn shown_by(text: &[u8]) -> Option<Self> {
        let ([(first, _), (second, _), (_, 4)], b'/' | b'-') = Cursor(text).date_parts()? else { return None };
        Self::of(first, second)
    }
}

#[derive(Debug, PartialEq)]
pub enum Unreadable {
    NoTime,
    /// It could be day first or month first.
    Ambiguous,
    /// It could be a date without separators, or a count since 1970.
    DateOrCount,
}

pub struct TimeReader {
    zone: Tz,
    format: Option<Vec<Item<'static>>>,
    unit: Option<TimeUnit>,
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn eat(&mut self, any_of: &[u8]) -> Option<u8> {
        let byte = *self.0.first().filter(|byte| any_of.contains(byte))?;
        self.0 = &self.0[1..];
        Some(byte)
    }

    /// The value of one to `most` digits, and how many there were.
    #[inline]
    fn number(&mut self, most: usize) -> Option<(u32, usize)> {
        let (mut value, mut count) = (0, 0);
        while let Some(digit @ b'0'..=b'9') = self.0.get(count).filter(|_| count < most) {
            (value, count) = (value * 10 + u32::from(digit - b'0'), count + 1);
        }
        self.0 = &self.0[count..];
        (count > 0).then_some((value, count))
    }

    fn two_digits(&mut self) -> Option<u32> {
        self.number(2).filter(|(_, count)| *count == 2).map(|(value, _)| value)
    }

    fn eat_word(&mut self, word: &str) -> bool {
        let rest = self.0.trim_ascii_start();
        let found = rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()));
        if found {
            self.0 = &rest[word.len()..];
        }
        found
    }

    fn date_parts(&mut self) -> Option<([(u32, usize); 3], u8)> {
        let (first, mark) = (self.number(4)?, self.eat(b"-/.")?);
        let second = self.number(2)?;
        self.eat(&[mark])?;
        Some(([first, second, self.number(4)?], mark))
    }

    fn date(&mut self, order: Option<DateOrder>) -> Result<NaiveDate, Unreadable> {
        let (year, month, day) = match self.date_parts().ok_or(Unreadable::NoTime)? {
            ([(year, 4), (month, _), (day, ..=2)], _) => (year, month, day),
            ([(day, ..=2), (month, _), (year, 4)], b'.') => (year, month, day),
            ([(first, ..=2), (second, _), (year, 4)], _) => match DateOrder::of(first, second).or(order) {
                Some(DateOrder::MonthFirst) => (year, first, second),
                None if first != second && first.max(second) <= 12 => return Err(Unreadable::Ambiguous),
                _ => (year, second, first),
            },
            _ => return Err(Unreadable::NoTime),
        };
        NaiveDate::from_ymd_opt(year as i32, month, day).ok_or(Unreadable::NoTime)
    }

    fn time(&mut self) -> Option<NaiveTime> {
        if self.0.is_empty() {
            return Some(NaiveTime::MIN);
        }
        self.eat(b"Tt ,")?;
        self.0 = self.0.trim_ascii_start();
        let (mut hour, _) = self.number(2)?;
        self.eat(b":")?;
        let (minute, mut second, mut micros) = (self.two_digits()?, 0, 0);
        if self.eat(b":").is_some() {
            second = self.two_digits()?;
            if self.eat(b".,").is_some() {
                let (fraction, digits) = self.number(6)?;
                micros = fraction * 10_u32.pow(6 - digits as u32);
                while self.number(9).is_some() {}
            }
        }
        if self.0.len() >= 2
            && let Some(half) =
                [("am", 0), ("pm", 12)].into_iter().find_map(|(word, half)| self.eat_word(word).then_some(half))
        {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + half)?;
        }
        // A leap second counts as the second before it.
        NaiveTime::from_hms_micro_opt(hour, minute, if second == 60 { 59 } else { second }, micros)
    }

    /// The seconds east of UTC, if a zone is written. Nothing may follow it.
    fn offset(mut self) -> Option<Option<i32>> {
        let is_utc = ["z", "utc", "gmt"].into_iter().any(|word| self.eat_word(word));
        self.0 = self.0.trim_ascii_start();
        let Some(sign) = self.eat(b"+-") else { return self.0.is_empty().then_some(is_utc.then_some(0)) };
        let hours = self.two_digits()?;
        let minutes = if self.eat(b":").is_some() || !self.0.is_empty() { self.two_digits()? } else { 0 };
        let seconds = (hours * 3600 + minutes * 60) as i32;
        (self.0.is_empty() && hours < 24 && minutes < 60).then_some(Some(if sign == b'-' { -seconds } else { seconds }))
    }
}

/// Such as `20260301` or `20260301100000`. As counts since 1970, these lie in the 1970s or after 2570.
fn is_compact_date(text: &str) -> bool {
    matches!(text.len(), 8 | 12 | 14)
        && (text.starts_with("19") || text.starts_with("20"))
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && NaiveDate::parse_from_str(&text[..8], "%Y%m%d").is_ok()
}

/// A spreadsheet's count of days since 1900, from 1982 to 2064. As seconds, it is a moment of 1 January 1970.
fn is_day_number(text: &str) -> bool {
    text.find('.').unwrap_or(text.len()) == 5
        && text.parse().is_ok_and(|days: f64| (30_000.0..60_000.0).contains(&days))
}

impl TimeReader {
    pub fn new(column: &ColumnConfig, zone: Tz) -> Self {
        let format = column.format.as_ref().and_then(|format| StrftimeItems::new(format).parse_to_owned().ok());
        Self { zone, format, unit: column.unit }
    }

    /// The column's `format` is tried first. What does not fit it must begin with its year: a date
    /// in the other order is a sign that the format is wrong, and must not pass.
    pub fn read(&self, text: &str, order: Option<DateOrder>) -> Result<i64, Unreadable> {
        let micros = match self.by_format(text) {
            Some(micros) => micros,
            None if self.format.is_some() && self.unit.is_none() && text.as_bytes().get(4) != Some(&b'-') => {
                return Err(Unreadable::NoTime);
            }
            None => match self.by_calendar(text, order) {
                Err(Unreadable::NoTime) if self.unit.is_none() && (is_compact_date(text) || is_day_number(text)) => {
                    return Err(Unreadable::DateOrCount);
                }
                Err(Unreadable::NoTime) => self.by_epoch(text).ok_or(Unreadable::NoTime)?,
                other => other?,
            },
        };
        Some(micros).filter(|micros| TIME_RANGE.contains(micros)).ok_or(Unreadable::NoTime)
    }

    /// An hour that occurs twice takes the first; one that is skipped is read as if it were not.
    fn instant(&self, local: NaiveDateTime, offset_seconds: Option<i32>) -> Option<i64> {
        let offset_seconds = offset_seconds.or((self.zone == Tz::UTC).then_some(0)).or_else(|| {
            let offset = |local| self.zone.offset_from_local_datetime(&local).earliest();
            Some(
                offset(local)
                    .or_else(|| offset(local.checked_sub_signed(TimeDelta::days(1))?))?
                    .fix()
                    .local_minus_utc(),
            )
        })?;
        Some(local.and_utc().timestamp_micros() - i64::from(offset_seconds) * MICROS_PER_SECOND)
    }

    fn by_calendar(&self, text: &str, order: Option<DateOrder>) -> Result<i64, Unreadable> {
        let mut cursor = Cursor(text.as_bytes());
        let date = cursor.date(order)?;
        cursor.time().and_then(|time| self.instant(date.and_time(time), cursor.offset()?)).ok_or(Unreadable::NoTime)
    }

    fn by_format(&self, text: &str) -> Option<i64> {
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, text, self.format.as_ref()?.iter()).ok()?;
        if parsed.timestamp().is_some() {
            return self.instant(parsed.to_naive_datetime_with_offset(0).ok()?, Some(0));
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
        self.instant(parsed.to_naive_date().ok()?.and_time(parsed.to_naive_time().ok()?), parsed.offset())
    }

    /// Without a `unit`, the size tells: in seconds 10^11 is the year 5138, in milliseconds 1973.
    fn by_epoch(&self, text: &str) -> Option<i64> {
        let unit = self.unit.or_else(|| {
            Some(match number::scaled(text, 0)?.0.unsigned_abs().checked_ilog10().unwrap_or(0) {
                ..11 => TimeUnit::S,
                11..14 => TimeUnit::Ms,
                14..17 => TimeUnit::Us,
                _ => TimeUnit::Ns,
            })
        })?;
        let shift = match unit {
            TimeUnit::S => 6,
            TimeUnit::Ms => 3,
            TimeUnit::Us => 0,
            TimeUnit::Ns => -3,
        };
        number::scaled(text, shift)?.0.try_into().ok()
    }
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
            assert_eq!(paris(None).read(written, None), Err(Unreadable::NoTime), "{written}");
        }
        assert_eq!(paris(None).read("01/03/2026", None), Err(Unreadable::Ambiguous));
    }

    #[test]
    fn digits_that_miss_the_format_are_not_taken_for_seconds() {
        let reader = paris(Some("%Y%m%d"));
        assert_eq!(reader.read("20260301", None).map(text::time).as_deref(), Ok("2026-02-28T23:00:00.000000Z"));
        assert_eq!(reader.read("20261399", None), Err(Unreadable::NoTime));
    }

    #[test]
    fn a_date_that_contradicts_the_format_is_refused() {
        let reader = paris(Some("%d/%m/%Y %H:%M"));
        for written in ["03/13/2026 10:00", "03/12/26 10:00", "1772359200"] {
            assert_eq!(reader.read(written, Some(DateOrder::MonthFirst)), Err(Unreadable::NoTime), "{written}");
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
