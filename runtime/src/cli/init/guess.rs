//! Guesses a field's type from its name and its values.
//!
//! Boolean, timestamp and number are tried in that order, and text is the fallback. A type is tried by running the
//! values through the decoder that a gateway uses, so a guess never promises what the gateway cannot read.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::names::{FieldName, TimeHint};
use super::sample::SampleFormat;
use crate::config::{At, ColumnConfig, StreamConfig};
use crate::decode::{DecimalMark, RowDecoder, is_grouped};
use crate::model::MICROS_PER_DAY;
use crate::model::bronze::{CONTEXT_DECIMAL_MARK, Envelope};
use crate::model::json::object_of_texts;
use crate::model::json::scan::{JsonType, Value};
use crate::model::table::ColumnType;
use crate::support::text::clip;

/// If a field has this many values and all are whole numbers, that is taken to be no accident.
const CONVINCING_VALUES: usize = 20;
const YEAR_2000_MICROS: i64 = 10_957 * MICROS_PER_DAY;

/// Two date formats that differ only in the order of day and month.
struct AmbiguousDate {
    day_first: &'static str,
    month_first: &'static str,
}

const AMBIGUOUS_DATES: [AmbiguousDate; 3] = [
    AmbiguousDate { day_first: "%d/%m/%Y", month_first: "%m/%d/%Y" },
    AmbiguousDate { day_first: "%d-%m-%Y", month_first: "%m-%d-%Y" },
    AmbiguousDate { day_first: "%d/%m/%y", month_first: "%m/%d/%y" },
];
const OTHER_DATES: [&str; 5] = ["%d %B %Y", "%d-%b-%Y", "%B %d, %Y", "%a, %d %b %Y", "%d.%m.%y"];
/// What may follow any of the dates above.
const TIMES_OF_DAY: [&str; 7] =
    ["", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S %z", " %H:%M:%S GMT"];
const COMPACT_DATES: [&str; 4] = ["%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"];

pub struct Guess {
    pub column: ColumnConfig,
    /// The field's values as the column reads them. Those that it rejects are left out.
    pub values: ArrayRef,
    /// What the user should check or decide.
    pub doubt: Option<String>,
}

impl Guess {
    /// Records a doubt, unless the guess already has one.
    fn add_doubt(&mut self, doubt: impl Into<String>) {
        self.doubt.get_or_insert_with(|| doubt.into());
    }

    /// How many values were read as something other than null.
    pub fn values_read(&self) -> usize {
        self.values.len() - self.values.null_count()
    }
}

/// Guesses the column for a field that has these values. `now_micros` bounds the numbers that are taken for times.
pub fn guess_column(name: &FieldName, format: SampleFormat, values: &[Value<'_>], now_micros: i64) -> Guess {
    let events = values.iter().map(|value| format!("{{\"v\":{}}}", value.raw)).collect();
    let field = Field { name, format, values, events, now_micros };
    field.as_boolean().or_else(|| field.as_time()).or_else(|| field.as_number()).unwrap_or_else(|| field.as_fallback())
}

/// One field of the sample.
struct Field<'a> {
    name: &'a FieldName,
    format: SampleFormat,
    values: &'a [Value<'a>],
    /// For the decoder, each value as an event with the one field `v`.
    events: Vec<String>,
    now_micros: i64,
}

/// The result of decoding a field's values as one column.
struct Trial {
    guess: Guess,
    /// The indexes of the values that the column rejects.
    rejected: Vec<usize>,
}

impl Field<'_> {
    fn any_value(&self, test: impl Fn(&str) -> bool) -> bool {
        self.values.iter().any(|value| test(value.text().trim()))
    }

    fn decode(&self, column: ColumnConfig, mark: Option<DecimalMark>) -> Trial {
        let mut stream = StreamConfig::default();
        stream.columns.insert(At::new(0..0, "v".into()), column.clone());
        let context = object_of_texts(mark.map(|mark| (CONTEXT_DECIMAL_MARK, mark.name())));
        let envelope = Envelope { context: context.as_deref(), ..Envelope::default() };
        let events = self.events.iter().enumerate().map(|(index, event)| (index, envelope, event.as_bytes()));
        let mut decoded = RowDecoder::new(&stream).decode(self.events.len(), events);
        Trial {
            guess: Guess { column, values: decoded.columns.remove(0), doubt: None },
            rejected: decoded.rejections.into_iter().map(|(index, _)| index).collect(),
        }
    }

    /// The guess that the field has this column, if the column reads enough of the values.
    ///
    /// One value in a hundred may be rejected. In CSV, so may the rows in which units and totals stand.
    fn try_column(&self, column: ColumnConfig, mark: Option<DecimalMark>) -> Option<Guess> {
        let Trial { guess, rejected } = self.decode(column, mark);
        let read = guess.values_read();
        let units_and_totals = rejected.iter().filter(|index| self.may_be_units_or_total(**index)).count();
        let max_rejected = read / 100 + units_and_totals.min(read / 2);
        (read > 0 && rejected.len() <= max_rejected).then_some(guess)
    }

    /// Whether a value is in one of the first two rows of a CSV file, or in its last.
    fn may_be_units_or_total(&self, index: usize) -> bool {
        self.format.is_csv() && (index < 2 || index + 1 == self.values.len())
    }

    fn as_boolean(&self) -> Option<Guess> {
        let guess = self.try_column(ColumnConfig::of(ColumnType::Boolean), None)?;
        if guess.values.len() != self.values.len() {
            return None;
        }
        let is_boolean = match self.format {
            SampleFormat::Parquet => self.values.iter().all(|value| value.kind == JsonType::Boolean),
            SampleFormat::Json | SampleFormat::Csv { .. } => {
                let has_letters_or_numbers = self.any_value(|text| text.len() == 1 || text.parse::<f64>().is_ok());
                // A field that only ever says `off` may be a mode with many values, so one word is not enough.
                let booleans = guess.values.as_boolean();
                let has_both_values = booleans.true_count() > 0 && booleans.false_count() > 0;
                let says_true_or_false = self.any_value(|text| text.to_lowercase().parse::<bool>().is_ok());
                !has_letters_or_numbers && (has_both_values || says_true_or_false)
            }
        };
        is_boolean.then_some(guess)
    }

    fn as_time(&self) -> Option<Guess> {
        if self.any_value(|text| text.parse::<f64>().is_ok_and(f64::is_finite)) {
            return self.number_as_time();
        }
        let without_format = self.try_timestamp(None);
        // A column with a format reads ISO 8601 too, so a field in ISO 8601 would seem to fit any format.
        let is_iso = without_format.is_some() && self.any_value(|text| text.as_bytes().get(4) == Some(&b'-'));
        if is_iso || self.name.is_label() {
            return without_format;
        }
        AMBIGUOUS_DATES
            .iter()
            .find_map(|date| self.try_ambiguous_date(date))
            .or(without_format)
            .or_else(|| OTHER_DATES.iter().find_map(|date| self.try_date(date)))
            .or_else(|| COMPACT_DATES.iter().find_map(|format| self.try_timestamp(Some(format))))
    }

    /// Numbers are times only if the field is named like a time, and if most of them lie between 2000 and next year.
    fn number_as_time(&self) -> Option<Guess> {
        if self.name.time_hint() == TimeHint::NotATime {
            return None;
        }
        let likely_times = YEAR_2000_MICROS..self.now_micros + 366 * MICROS_PER_DAY;
        let is_likely = |guess: &Guess| {
            let times = guess.values.as_primitive::<TimestampMicrosecondType>();
            let likely = times.iter().flatten().filter(|time| likely_times.contains(time)).count();
            2 * likely > guess.values_read()
        };
        let since_epoch = self.try_timestamp(None).filter(is_likely);
        since_epoch
            .or_else(|| COMPACT_DATES.iter().find_map(|format| self.try_timestamp(Some(format)).filter(is_likely)))
    }

    /// Picks the order of day and month that reads more values. If both read as many, the field stays text.
    fn try_ambiguous_date(&self, date: &AmbiguousDate) -> Option<Guess> {
        match (self.try_date(date.day_first), self.try_date(date.month_first)) {
            (Some(day_first), Some(month_first)) if day_first.values.len() == month_first.values.len() => {
                let mut text = self.as_text();
                text.add_doubt(format!(
                    "the sample does not tell day from month; set type = \"timestamp\" and format = \"{}\" or \"{}\"",
                    day_first.column.format.unwrap_or_default(),
                    month_first.column.format.unwrap_or_default(),
                ));
                Some(text)
            }
            (Some(day_first), Some(month_first)) => {
                Some(if day_first.values.len() > month_first.values.len() { day_first } else { month_first })
            }
            (day_first, month_first) => day_first.or(month_first),
        }
    }

    /// Tries a date format, with each time of day that may follow it.
    fn try_date(&self, date: &str) -> Option<Guess> {
        let mut guess = TIMES_OF_DAY.iter().find_map(|time| self.try_timestamp(Some(&format!("{date}{time}"))))?;
        let has_two_digit_year = date.ends_with("%y");
        if has_two_digit_year {
            guess.add_doubt("the year is taken to come last; check the format");
        }
        Some(guess)
    }

    fn try_timestamp(&self, format: Option<&str>) -> Option<Guess> {
        self.try_column(
            ColumnConfig { format: format.map(Into::into), ..ColumnConfig::of(ColumnType::Timestamp) },
            None,
        )
    }

    fn as_number(&self) -> Option<Guess> {
        if self.digits_are_a_label() {
            return None;
        }
        let has_semicolons = self.format == SampleFormat::Csv { has_semicolons: true };
        let has_decimal_commas = self.format.is_csv()
            && self.any_value(|text| text.contains(',') && (has_semicolons || !is_grouped(text, ',')));
        let mark = has_decimal_commas.then_some(DecimalMark::Comma);

        let long =
            if self.is_surely_whole() { self.try_column(ColumnConfig::of(ColumnType::Long), mark) } else { None };
        let mut guess = long.or_else(|| self.try_column(ColumnConfig::of(ColumnType::Double), mark))?;

        let points_may_group_thousands = has_semicolons
            && self.any_value(|text| text.contains('.'))
            && !self.any_value(|text| !is_grouped(text, '.'));
        if points_may_group_thousands {
            guess.add_doubt("a point is read as a decimal mark, unless the file has decimal commas too");
        }
        if self.name.time_hint() == TimeHint::IsTimeWord {
            guess.add_doubt(
                "it is named like a time, but is not plainly one; if it is, set the type and a format or unit",
            );
        }
        Some(guess)
    }

    fn has_fractions(&self) -> bool {
        self.any_value(|text| text.contains(['.', ',']))
    }

    /// Whether the field's future values will be whole numbers too. A reading of 21 says nothing about the next one.
    fn is_surely_whole(&self) -> bool {
        if self.has_fractions() {
            return false;
        }
        let double_would_round = self.any_value(|text| text.len() >= 16);
        let values_vary = self.values.iter().any(|value| value.raw != self.values[0].raw);
        let is_convincing = self.values.len() >= CONVINCING_VALUES && values_vary && !self.name.is_measure();
        self.format == SampleFormat::Parquet || self.name.is_count() || double_would_round || is_convincing
    }

    /// Whether the field's digits are a label, such as a postcode, in which every character counts.
    fn digits_are_a_label(&self) -> bool {
        let is_quoted = self.values.iter().any(|value| matches!(value.kind, JsonType::String { .. }));
        let quotes_mean_text = match self.format {
            SampleFormat::Parquet => true,
            SampleFormat::Json => self.name.is_label() || !self.has_fractions(),
            SampleFormat::Csv { .. } => self.name.is_label(),
        };
        (is_quoted && quotes_mean_text) || (!self.has_fractions() && self.any_value(would_change_as_number))
    }

    /// The field as text. It is trimmed if most values have spaces around them.
    fn as_text(&self) -> Guess {
        let padded = self.values.iter().filter(|value| value.text().starts_with(' ') || value.text().ends_with(' '));
        let trim = 2 * padded.count() > self.values.len();
        self.decode(ColumnConfig { trim, ..ColumnConfig::of(ColumnType::String) }, None).guess
    }

    /// The field as text, with a doubt if the field has no values or is nearly a number.
    fn as_fallback(&self) -> Guess {
        let as_double = self.decode(ColumnConfig::of(ColumnType::Double), None);
        let numbers = as_double.guess.values_read();
        let mut text = self.as_text();
        if let Some(first_rejected) = as_double.rejected.first() {
            if numbers > as_double.rejected.len() && !self.name.is_label() {
                let example = clip(self.values[*first_rejected].raw, 40);
                text.add_doubt(format!("it is text because of values such as {example}"));
            }
        } else if numbers == 0 {
            text.add_doubt("the sample has no value, so set the type");
        } else if self.format == SampleFormat::Json && !self.name.is_label() {
            text.add_doubt("its digits are kept as text; if they are a number, set the type");
        }
        text
    }
}

/// Whether a number could not give this text back: it has a leading zero or plus, or too many digits for a long.
fn would_change_as_number(text: &str) -> bool {
    let has_prefix = matches!(text.as_bytes(), [b'0' | b'+', b'0'..=b'9', ..]);
    let is_too_long = text.len() >= 19 && text.parse::<i64>().is_err();
    has_prefix || is_too_long
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::json::scan;
    use crate::support::clock::EARLIEST_SET_TIME;

    const CSV: SampleFormat = SampleFormat::Csv { has_semicolons: false };

    /// Guesses, on 2026-01-01, the column of a field whose values are the items of a JSON array.
    fn guess(name: &str, format: SampleFormat, array: &str) -> Guess {
        let mut values = Vec::new();
        assert!(scan::parse(array, |_, value| values.push(value)).is_ok());
        guess_column(&FieldName::of(&[name.to_owned()]), format, &values, EARLIEST_SET_TIME)
    }

    fn type_in_json(name: &str, array: &str) -> ColumnType {
        guess(name, SampleFormat::Json, array).column.kind
    }

    #[test]
    fn a_few_whole_numbers_are_a_long_only_under_the_name_of_a_count() {
        assert_eq!(type_in_json("temp", "[21, 22]"), ColumnType::Double);
        assert_eq!(type_in_json("count", "[21, 22]"), ColumnType::Long);
        assert_eq!(type_in_json("count", "[21, 22.5]"), ColumnType::Double);
    }

    #[test]
    fn a_number_is_a_time_only_if_its_name_and_its_size_say_so() {
        assert_eq!(type_in_json("ts", "[1767225600]"), ColumnType::Timestamp);
        assert_eq!(type_in_json("energy", "[1767225600]"), ColumnType::Double);

        let in_2033 = guess("ts", SampleFormat::Json, "[2000000000]");
        assert_eq!(in_2033.column.kind, ColumnType::Double);
        assert!(in_2033.doubt.unwrap().starts_with("it is named like a time"));
    }

    #[test]
    fn the_values_must_tell_day_from_month() {
        let clear = guess("when", CSV, r#"["01/02/2026", "13/02/2026"]"#);
        assert_eq!(clear.column.format.as_deref(), Some("%d/%m/%Y"));

        let unclear = guess("when", CSV, r#"["01/02/2026", "03/02/2026"]"#);
        assert_eq!(unclear.column.kind, ColumnType::String);
        assert!(unclear.doubt.unwrap().ends_with(r#"format = "%d/%m/%Y" or "%m/%d/%Y""#));
    }

    #[test]
    fn a_boolean_needs_both_of_its_words_or_a_plain_true_or_false() {
        assert_eq!(type_in_json("mode", r#"["off", "off"]"#), ColumnType::String);
        assert_eq!(type_in_json("mode", r#"["off", "on"]"#), ColumnType::Boolean);
        assert_eq!(type_in_json("mode", "[false]"), ColumnType::Boolean);
    }

    #[test]
    fn digits_with_a_leading_zero_stay_text() {
        assert_eq!(guess("area", CSV, r#"["0123", "4567"]"#).column.kind, ColumnType::String);
    }

    #[test]
    fn only_csv_may_have_a_row_of_units() {
        let values = r#"["km/h", "1.5", "2.5", "3.5"]"#;
        assert_eq!(guess("speed", CSV, values).column.kind, ColumnType::Double);
        let in_json = guess("speed", SampleFormat::Json, values);
        assert_eq!(in_json.doubt.as_deref(), Some(r#"it is text because of values such as "km/h""#));
    }
}
