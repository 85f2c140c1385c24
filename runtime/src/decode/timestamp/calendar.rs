//! Reads a date and a time of day that are written in digits, for a column that has no `format`.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime};

use super::TimeError;

/// How a date such as `01/03/2026` is meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl DateOrder {
    /// The name under which bronze's `context` stores the order.
    pub fn name(self) -> &'static str {
        match self {
            Self::DayFirst => "dmy",
            Self::MonthFirst => "mdy",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::DayFirst, Self::MonthFirst].into_iter().find(|order| order.name() == name)
    }

    /// The order that a text proves, if it starts with a date that has a day above 12.
    pub fn shown_by(text: &[u8]) -> Option<Self> {
        let date = Cursor { rest: text }.written_date()?;
        let is_year_last = date.third.count == 4;
        // A date with points always has its day first, so it says nothing about the others.
        if !is_year_last || date.separator == b'.' {
            return None;
        }
        Self::proven_by(date.first.value, date.second.value)
    }

    /// The order of a date's first two numbers, if only one of them can be a month.
    fn proven_by(first: u32, second: u32) -> Option<Self> {
        match (first, second) {
            (13..=31, 1..=12) => Some(Self::DayFirst),
            (1..=12, 13..=31) => Some(Self::MonthFirst),
            _ => None,
        }
    }
}

/// A time as it was written.
pub struct CalendarTime {
    pub local: NaiveDateTime,
    /// The seconds east of UTC, if the text gives a zone.
    pub offset_seconds: Option<i32>,
}

/// Reads a date, then perhaps a time of day and a zone. `file_order` is the order that the event's file has shown.
#[inline]
pub fn parse(text: &str, file_order: Option<DateOrder>) -> Result<CalendarTime, TimeError> {
    let mut cursor = Cursor { rest: text.as_bytes() };
    let date = cursor.written_date().ok_or(TimeError::Invalid)?.interpret(file_order)?;
    let time = cursor.time_of_day().ok_or(TimeError::Invalid)?;
    let offset_seconds = cursor.zone()?;
    if !cursor.rest.is_empty() {
        return Err(TimeError::Invalid);
    }
    Ok(CalendarTime { local: date.and_time(time), offset_seconds })
}

/// A run of digits.
#[derive(Clone, Copy)]
struct Digits {
    value: u32,
    count: usize,
}

/// The three numbers of a date, before it is known which of them is the day.
struct WrittenDate {
    first: Digits,
    second: Digits,
    third: Digits,
    separator: u8,
}

impl WrittenDate {
    #[inline]
    fn interpret(&self, file_order: Option<DateOrder>) -> Result<NaiveDate, TimeError> {
        let Self { first, second, third, .. } = *self;
        let date = if first.count == 4 && third.count <= 2 {
            NaiveDate::from_ymd_opt(first.value as i32, second.value, third.value)
        } else if first.count <= 2 && third.count == 4 {
            let year = third.value as i32;
            match self.order_of_day_and_month(file_order)? {
                DateOrder::DayFirst => NaiveDate::from_ymd_opt(year, second.value, first.value),
                DateOrder::MonthFirst => NaiveDate::from_ymd_opt(year, first.value, second.value),
            }
        } else {
            None
        };
        date.ok_or(TimeError::Invalid)
    }

    /// Decides the order in a date that ends with its year.
    fn order_of_day_and_month(&self, file_order: Option<DateOrder>) -> Result<DateOrder, TimeError> {
        if self.separator == b'.' {
            return Ok(DateOrder::DayFirst);
        }
        let first = self.first.value;
        let second = self.second.value;
        match DateOrder::proven_by(first, second).or(file_order) {
            Some(order) => Ok(order),
            None if first != second && first.max(second) <= 12 => Err(TimeError::AmbiguousOrder),
            // Both orders give the same date, or neither gives one.
            None => Ok(DateOrder::DayFirst),
        }
    }
}

/// Each method reads one part of a time from the start of `rest`, and moves past it.
struct Cursor<'a> {
    rest: &'a [u8],
}

impl Cursor<'_> {
    /// Takes the next byte if it is one of `any_of`.
    fn eat(&mut self, any_of: &[u8]) -> Option<u8> {
        let byte = *self.rest.first().filter(|byte| any_of.contains(byte))?;
        self.rest = &self.rest[1..];
        Some(byte)
    }

    /// Takes a word in any case, with the spaces before it, and returns whether it was there.
    fn eat_word(&mut self, word: &str) -> bool {
        let rest = self.rest.trim_ascii_start();
        let found = rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()));
        if found {
            self.rest = &rest[word.len()..];
        }
        found
    }

    fn skip_space(&mut self) {
        self.rest = self.rest.trim_ascii_start();
    }

    /// Takes from one to `max_count` digits.
    #[inline]
    fn digits(&mut self, max_count: usize) -> Option<Digits> {
        let mut value = 0;
        let mut count = 0;
        while count < max_count
            && let Some(digit @ b'0'..=b'9') = self.rest.get(count)
        {
            value = value * 10 + u32::from(digit - b'0');
            count += 1;
        }
        self.rest = &self.rest[count..];
        (count > 0).then_some(Digits { value, count })
    }

    fn two_digits(&mut self) -> Option<u32> {
        let digits = self.digits(2)?;
        (digits.count == 2).then_some(digits.value)
    }

    fn written_date(&mut self) -> Option<WrittenDate> {
        let first = self.digits(4)?;
        let separator = self.eat(b"-/.")?;
        let second = self.digits(2)?;
        self.eat(&[separator])?;
        let third = self.digits(4)?;
        Some(WrittenDate { first, second, third, separator })
    }

    /// Takes the time of day that follows a date. A date that ends the text means midnight.
    fn time_of_day(&mut self) -> Option<NaiveTime> {
        if self.rest.is_empty() {
            return Some(NaiveTime::MIN);
        }
        self.eat(b"Tt ,")?;
        self.skip_space();
        let mut hour = self.digits(2)?.value;
        self.eat(b":")?;
        let minute = self.two_digits()?;
        let mut second = 0;
        let mut micros = 0;
        if self.eat(b":").is_some() {
            second = self.two_digits()?;
            if self.eat(b".,").is_some() {
                micros = self.fraction_as_micros()?;
            }
        }
        if let Some(first_hour) = self.half_of_day() {
            if !(1..=12).contains(&hour) {
                return None;
            }
            hour = first_hour + hour % 12;
        }
        // A leap second counts as the second before it.
        if second == 60 {
            second = 59;
        }
        NaiveTime::from_hms_micro_opt(hour, minute, second, micros)
    }

    /// Takes the digits of a fraction of a second, and drops those past the sixth.
    #[inline]
    fn fraction_as_micros(&mut self) -> Option<u32> {
        let fraction = self.digits(6)?;
        while self.digits(9).is_some() {}
        Some(fraction.value * 10_u32.pow(6 - fraction.count as u32))
    }

    /// Takes `am` or `pm`, and returns the hour at which that half of the day begins.
    #[inline]
    fn half_of_day(&mut self) -> Option<u32> {
        // Most times have only a `Z` left here.
        if self.rest.len() < 2 {
            None
        } else if self.eat_word("am") {
            Some(0)
        } else if self.eat_word("pm") {
            Some(12)
        } else {
            None
        }
    }

    /// Takes a zone such as `Z`, `+01:00` or `GMT-05`, if there is one, and returns its seconds east of UTC.
    fn zone(&mut self) -> Result<Option<i32>, TimeError> {
        let names_utc = self.eat_word("z") || self.eat_word("utc") || self.eat_word("gmt");
        self.skip_space();
        let Some(sign) = self.eat(b"+-") else { return Ok(names_utc.then_some(0)) };
        let seconds = self.offset_as_seconds().ok_or(TimeError::Invalid)?;
        Ok(Some(if sign == b'-' { -seconds } else { seconds }))
    }

    /// Takes `HH`, `HHMM` or `HH:MM`.
    fn offset_as_seconds(&mut self) -> Option<i32> {
        let hours = self.two_digits()?;
        let has_minutes = self.eat(b":").is_some() || !self.rest.is_empty();
        let minutes = if has_minutes { self.two_digits()? } else { 0 };
        (hours < 24 && minutes < 60).then_some((hours * 3600 + minutes * 60) as i32)
    }
}
