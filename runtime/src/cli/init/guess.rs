//! A field's type, from its name and its values. The decoder that will read them is the judge.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::names::Name;
use super::sample::Origin;
use crate::config::{At, ColumnConfig, StreamConfig};
use crate::decode::{DecimalMark, RowDecoder, is_grouped};
use crate::model::bronze::{CONTEXT_DECIMAL_MARK, Envelope};
use crate::model::json::object_of_texts;
use crate::model::json::scan::{Type, Value};
use crate::model::table::ColumnType;
use crate::model::{MICROS_PER_DAY, now_micros};
use crate::support::text::clip;

/// So many whole numbers in a row are no accident.
const CONVINCING_VALUES: usize = 20;
const YEAR_2000: i64 = 10_957 * MICROS_PER_DAY;
/// In pairs, of which the first has the day first.
const TWO_WAY_DATES: [[&str; 2]; 3] = [["%d/%m/%Y", "%m/%d/%Y"], ["%d-%m-%Y", "%m-%d-%Y"], ["%d/%m/%y", "%m/%d/%y"]];
const OTHER_DATES: [&str; 5] = ["%d %B %Y", "%d-%b-%Y", "%B %d, %Y", "%a, %d %b %Y", "%d.%m.%y"];
const TIMES: [&str; 7] = ["", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S %z", " %H:%M:%S GMT"];
const COMPACT_DATES: [&str; 4] = ["%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"];

pub struct Guess {
    pub column: ColumnConfig,
    /// The values that could be read as that type.
    pub values: ArrayRef,
    /// What the user should decide.
    pub doubt: Option<String>,
}

struct Field<'a> {
    name: &'a Name,
    origin: Origin,
    values: &'a [Value<'a>],
    /// Each value as an event.
    events: Vec<String>,
}

impl Guess {
    fn doubting(self, is_in_doubt: bool, doubt: &str) -> Self {
        Self { doubt: self.doubt.or(is_in_doubt.then(|| doubt.into())), ..self }
    }
}

impl Field<'_> {
    fn any(&self, test: impl Fn(&str) -> bool) -> bool {
        self.values.iter().any(|value| test(value.text().trim()))
    }

    /// Also returns the places of the values that do not fit.
    fn decode(&self, column: ColumnConfig, mark: Option<DecimalMark>) -> (Guess, Vec<usize>) {
        let mut stream = StreamConfig::default();
        stream.columns.insert(At::new(0..0, "v".into()), column.clone());
        let context = object_of_texts(mark.map(|mark| (CONTEXT_DECIMAL_MARK, mark.name())));
        let envelope = Envelope { context: context.as_deref(), ..Envelope::default() };
        let events = self.events.iter().enumerate().map(|(place, event)| (place, envelope, event.as_bytes()));
        let mut decoded = RowDecoder::new(&stream).decode(self.events.len(), events);
        let guess = Guess { column, values: decoded.columns.remove(0), doubt: None };
        (guess, decoded.rejections.into_iter().map(|(place, _)| place).collect())
    }

    /// `None` if the type does not fit. One value in a hundred may miss it, and in CSV so may the rows in
    /// which units and totals stand.
    fn read_as(&self, kind: ColumnType, format: Option<&str>, mark: Option<DecimalMark>) -> Option<Guess> {
        let (guess, missed) =
            self.decode(ColumnConfig { format: format.map(Into::into), ..ColumnConfig::of(kind) }, mark);
        let read = guess.values.len() - guess.values.null_count();
        let is_margin = |place: &&usize| {
            matches!(self.origin, Origin::Csv { .. }) && (**place < 2 || **place + 1 == self.values.len())
        };
        let in_margins = missed.iter().filter(is_margin).count().min(read / 2);
        (read > 0 && missed.len() <= in_margins + read / 100).then_some(guess)
    }

    fn in_format(&self, date: &str) -> Option<Guess> {
        let guess =
            TIMES.iter().find_map(|time| self.read_as(ColumnType::Timestamp, Some(&format!("{date}{time}")), None))?;
        Some(guess.doubting(date.ends_with("%y"), "the year is taken to come last; check the format"))
    }

    fn as_text(&self) -> Guess {
        let is_padded = |value: &Value<'_>| value.text().starts_with(' ') || value.text().ends_with(' ');
        let trim = 2 * self.values.iter().filter(|it| is_padded(it)).count() > self.values.len();
        self.decode(ColumnConfig { trim, ..ColumnConfig::of(ColumnType::String) }, None).0
    }

    /// A number is a time only under such a name, and if most lie between 2000 and next year.
    fn count_as_time(&self) -> Option<Guess> {
        let likely = YEAR_2000..now_micros() + 366 * MICROS_PER_DAY;
        let is_likely = |guess: &Guess| {
            let times = guess.values.as_primitive::<TimestampMicrosecondType>().iter().flatten();
            2 * times.clone().filter(|time| likely.contains(time)).count() > times.count()
        };
        let mut formats = [None].into_iter().chain(COMPACT_DATES.map(Some));
        formats.find_map(|format| self.read_as(ColumnType::Timestamp, format, None).filter(is_likely))
    }

    fn as_time(&self) -> Option<Guess> {
        if self.any(|text| text.parse::<f64>().is_ok_and(f64::is_finite)) {
            return self.name.time_rank().and_then(|_| self.count_as_time());
        }
        let plain = self.read_as(ColumnType::Timestamp, None, None);
        // A format would take ISO 8601 too.
        if self.name.is_label() || (plain.is_some() && self.any(|text| text.as_bytes().get(4) == Some(&b'-'))) {
            return plain;
        }
        for dates in TWO_WAY_DATES {
            match dates.map(|date| self.in_format(date)) {
                [Some(day), Some(month)] if day.values.len() == month.values.len() => {
                    let [day, month] = [day, month].map(|it| it.column.format.unwrap_or_default());
                    let advice = format!("set type = \"timestamp\" and format = \"{day}\" or \"{month}\"");
                    return Some(
                        self.as_text().doubting(true, &format!("the sample does not tell day from month; {advice}")),
                    );
                }
                [None, None] => {}
                either => return either.into_iter().flatten().max_by_key(|guess| guess.values.len()),
            }
        }
        let compact = || COMPACT_DATES.iter().find_map(|it| self.read_as(ColumnType::Timestamp, Some(it), None));
        plain.or_else(|| OTHER_DATES.iter().find_map(|date| self.in_format(date))).or_else(compact)
    }

    /// Whether digits stand for a name here, whose every character counts.
    fn is_label(&self) -> bool {
        let is_quoted = self.values.iter().any(|value| matches!(value.kind, Type::String { .. }));
        let has_fractions = self.any(|text| text.contains(['.', ',']));
        let is_text = match self.origin {
            Origin::Parquet => true,
            Origin::Json => self.name.is_label() || !has_fractions,
            Origin::Csv { .. } => self.name.is_label(),
        };
        let would_change = |text: &str| {
            matches!(text.as_bytes(), [b'0' | b'+', b'0'..=b'9', ..])
                || (text.len() >= 19 && text.parse::<i64>().is_err())
        };
        (is_quoted && is_text) || (!has_fractions && self.any(would_change))
    }

    fn as_number(&self) -> Option<Guess> {
        let has_semicolons = self.origin == Origin::Csv { has_semicolons: true };
        let has_decimal_commas = matches!(self.origin, Origin::Csv { .. })
            && self.any(|text| text.contains(',') && (has_semicolons || !is_grouped(text, ',')));
        // A reading of 21 says nothing about the next, but a double would round what has 16 digits.
        let is_surely_whole = self.origin == Origin::Parquet
            || self.name.is_count()
            || self.any(|text| text.len() >= 16)
            || (self.values.len() >= CONVINCING_VALUES
                && !self.name.is_measure()
                && self.values.iter().any(|value| value.raw != self.values[0].raw));
        let whole = (is_surely_whole && !self.any(|text| text.contains(['.', ',']))).then_some(ColumnType::Long);
        let mut kinds = whole.into_iter().chain([ColumnType::Double]).filter(|_| !self.is_label());
        let guess =
            kinds.find_map(|kind| self.read_as(kind, None, has_decimal_commas.then_some(DecimalMark::Comma)))?;
        let may_be_thousands =
            has_semicolons && self.any(|text| text.contains('.')) && !self.any(|text| !is_grouped(text, '.'));
        Some(
            guess
                .doubting(may_be_thousands, "a point is read as a decimal mark, unless the file has decimal commas too")
                .doubting(
                    self.name.time_rank() == Some(0),
                    "it is named like a time, but is not plainly one; if it is, set the type and a format or unit",
                ),
        )
    }

    /// One `off` may be one of many modes.
    fn as_boolean(&self) -> Option<Guess> {
        let guess = self.read_as(ColumnType::Boolean, None, None).filter(|it| it.values.len() == self.values.len())?;
        let (booleans, is_plain) = (guess.values.as_boolean(), |it: &str| it.to_lowercase().parse::<bool>().is_ok());
        let has_both = booleans.true_count() > 0 && booleans.false_count() > 0;
        let fits = match self.origin {
            Origin::Parquet => self.values.iter().all(|value| value.kind == Type::Boolean),
            _ => !self.any(|it| it.len() == 1 || it.parse::<f64>().is_ok()) && (has_both || self.any(is_plain)),
        };
        fits.then_some(guess)
    }

    /// Text, with a word on why it is no number if it nearly is one.
    fn as_rest(&self) -> Guess {
        let (numbers, missed) = self.decode(ColumnConfig::of(ColumnType::Double), None);
        let (read, text) = (numbers.values.len() - numbers.values.null_count(), self.as_text());
        match missed.first() {
            None if read == 0 => text.doubting(true, "the sample has no value, so set the type"),
            None => text.doubting(
                self.origin == Origin::Json && !self.name.is_label(),
                "its digits are kept as text; if they are a number, set the type",
            ),
            Some(place) => {
                let doubt = format!("it is text because of values such as {}", clip(self.values[*place].raw, 40));
                text.doubting(read > missed.len() && !self.name.is_label(), &doubt)
            }
        }
    }
}

pub fn of(name: &Name, origin: Origin, values: &[Value<'_>]) -> Guess {
    let events = values.iter().map(|value| format!("{{\"v\":{}}}", value.raw)).collect();
    let field = Field { name, origin, values, events };
    field.as_boolean().or_else(|| field.as_time()).or_else(|| field.as_number()).unwrap_or_else(|| field.as_rest())
}
