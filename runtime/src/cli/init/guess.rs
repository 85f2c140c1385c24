//! A field's type, from its name and its values. The decoder that will read them is the judge.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::names::words;
use crate::config::{At, ColumnConfig, StreamConfig};
use crate::json::object_of_texts;
use crate::json::scan::{Type, Value};
use crate::model::MICROS_PER_DAY;
use crate::model::bronze::{CONTEXT_DECIMAL_MARK, Envelope};
use crate::model::table::Kind;
use crate::pipeline::decode::{DecimalMark, RowDecoder};

/// Words of a name, the likeliest to be the event's own time first.
pub const TIME_WORDS: [&str; 13] =
    ["timestamp", "time", "datetime", "ts", "tst", "epoch", "date", "dt", "t", "at", "seen", "created", "updated"];
const LABEL_WORDS: [&str; 14] = [
    "id", "uid", "serial", "code", "zip", "postcode", "phone", "mac", "eui", "imei", "iccid", "squawk", "version",
    "name",
];
const COUNT_WORDS: [&str; 12] =
    ["id", "count", "cnt", "counter", "seq", "sequence", "number", "n", "index", "port", "year", "quantity"];
/// So many whole numbers in a row are no accident.
const CONVINCING_VALUES: usize = 20;
/// The years 2000 to 2099: a number is taken for a time only within them.
const LIKELY_TIMES: std::ops::Range<i64> = 10_957 * MICROS_PER_DAY..47_482 * MICROS_PER_DAY;
/// In pairs, of which the first has the day first.
const TWO_WAY_DATES: [[&str; 2]; 3] = [["%d/%m/%Y", "%m/%d/%Y"], ["%d-%m-%Y", "%m-%d-%Y"], ["%d/%m/%y", "%m/%d/%y"]];
const NAMED_MONTH_DATES: [&str; 5] = ["%d %B %Y", "%d-%b-%Y", "%B %d, %Y", "%a, %d %b %Y", "%d.%m.%y"];
const TIMES: [&str; 7] = ["", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S %z", " %H:%M:%S GMT"];
const COMPACT_DATES: [&str; 4] = ["%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"];

pub struct Guess {
    pub kind: Kind,
    pub format: Option<String>,
    /// The sample as that type.
    pub values: ArrayRef,
    /// What the user should decide.
    pub doubt: Option<String>,
}

struct Field<'a> {
    values: &'a [Value<'a>],
    /// Each value as an event.
    events: Vec<String>,
    words: Vec<String>,
}

impl Field<'_> {
    fn is_named(&self, any_of: &[&str]) -> bool {
        self.words.iter().any(|word| any_of.contains(&word.as_str()))
    }

    fn all(&self, test: impl Fn(&str) -> bool) -> bool {
        self.values.iter().all(|value| test(value.text().trim()))
    }

    /// `None` if the type does not fit. A few values may miss it, as a row of units or totals does.
    fn read_as(&self, kind: Kind, format: Option<&str>, mark: Option<DecimalMark>) -> Option<Guess> {
        let format = format.map(str::to_owned);
        let column = ColumnConfig { format: format.clone(), ..ColumnConfig::of(kind) };
        let mut stream = StreamConfig::default();
        stream.columns.insert(At::new(0..0, "v".into()), column);
        let context = object_of_texts(mark.map(|mark| (CONTEXT_DECIMAL_MARK, mark.name())));
        let envelope = Envelope { context: context.as_deref(), ..Envelope::default() };
        let events = self.events.iter().enumerate().map(|(place, event)| (place, envelope, event.as_bytes()));
        let mut decoded = RowDecoder::new(&stream).decode(self.events.len(), events);
        let (values, missed) = (decoded.columns.pop()?, &decoded.rejections);
        let read = values.len() - values.null_count();
        // What has a digit was meant as a value, and would be lost.
        let has_digit = |(place, _): &(usize, String)| self.values[*place].raw.contains(|c: char| c.is_ascii_digit());
        let may_miss = if missed.iter().any(has_digit) { read / 100 } else { read.min(4) / 2 + read / 100 };
        (kind == Kind::String || (read > 0 && missed.len() <= may_miss)).then_some(Guess {
            kind,
            format,
            values,
            doubt: None,
        })
    }

    fn in_format(&self, date: &str) -> Option<Guess> {
        TIMES.iter().find_map(|time| self.read_as(Kind::Timestamp, Some(&format!("{date}{time}")), None))
    }

    fn as_text(&self, doubt: Option<String>) -> Guess {
        Guess { doubt, ..self.read_as(Kind::String, None, None).expect("any value is a text") }
    }

    fn as_time(&self) -> Option<Guess> {
        let is_likely = |guess: &Guess| {
            guess
                .values
                .as_primitive::<TimestampMicrosecondType>()
                .iter()
                .flatten()
                .all(|it| LIKELY_TIMES.contains(&it))
        };
        let plain = self.read_as(Kind::Timestamp, None, None);
        let compact = || COMPACT_DATES.iter().find_map(|it| self.read_as(Kind::Timestamp, Some(it), None));
        if self.values.iter().any(|value| value.text().trim().parse::<f64>().is_ok()) {
            return plain.or_else(compact).filter(|guess| self.is_named(&TIME_WORDS) && is_likely(guess));
        }
        // A format would take these too, since they are ISO 8601.
        if plain.is_some() && self.values.iter().any(|value| value.text().trim().as_bytes().get(4) == Some(&b'-')) {
            return plain;
        }
        for dates in TWO_WAY_DATES {
            match dates.map(|date| self.in_format(date)) {
                [Some(Guess { format: Some(day), .. }), Some(Guess { format: Some(month), .. })] => {
                    let advice =
                        format!("to read it as a time, set type = \"timestamp\" and format = \"{day}\" or \"{month}\"");
                    return Some(self.as_text(Some(format!("the sample does not tell day from month: {advice}"))));
                }
                [Some(only), None] | [None, Some(only)] => return Some(only),
                _ => {}
            }
        }
        plain.or_else(|| NAMED_MONTH_DATES.iter().find_map(|date| self.in_format(date))).or_else(compact)
    }

    fn as_number(&self) -> Option<Guess> {
        let is_quoted = self.values.iter().any(|value| matches!(value.kind, Type::String { .. }));
        let has_zero_in_front = !self.all(|text| !matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]));
        let is_too_long = !self.all(|text| text.len() < 19 || text.contains(['.', ',']) || text.parse::<i64>().is_ok());
        let is_label = self.words.last().is_some_and(|word| LABEL_WORDS.contains(&word.as_str()));
        if has_zero_in_front || is_too_long || (is_quoted && is_label) {
            return None;
        }
        // A double would round what has 16 digits.
        let is_surely_whole =
            self.is_named(&COUNT_WORDS) || self.values.len() >= CONVINCING_VALUES || !self.all(|text| text.len() < 16);
        let whole = || (is_surely_whole && self.all(|text| !text.contains(['.', ',']))).then_some(Kind::Long);
        let mark = (!self.all(|text| !text.contains(','))).then_some(DecimalMark::Comma);
        whole().into_iter().chain([Kind::Double]).find_map(|kind| self.read_as(kind, None, mark))
    }

    fn as_boolean(&self) -> Option<Guess> {
        let is_word = |text: &str| text.len() != 1 && text.parse::<f64>().is_err();
        self.read_as(Kind::Boolean, None, None).filter(|it| self.all(is_word) && it.values.len() == self.values.len())
    }
}

/// `key` is the field's own name.
pub fn of(key: &str, values: &[Value<'_>]) -> Guess {
    let events = values.iter().map(|value| format!("{{\"v\":{}}}", value.raw)).collect();
    let field = Field { values, events, words: words(key) };
    let guess = field.as_boolean().or_else(|| field.as_time()).or_else(|| field.as_number());
    let is_empty = field.all(str::is_empty);
    guess.unwrap_or_else(|| field.as_text(is_empty.then(|| "the sample has no value, so set the type".into())))
}
