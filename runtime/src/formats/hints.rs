//! What a file's values, taken together, show about how each is meant.

use crate::decode::{DateOrder, DecimalMark, is_grouped};
use crate::model::bronze::{CONTEXT_DATE_ORDER, CONTEXT_DECIMAL_MARK, CONTEXT_FILE};
use crate::model::json;

#[derive(Default)]
pub struct Hints {
    /// It ends inside a JSON array.
    pub is_cut_short: bool,
    /// Lines above its header are passed over, and one of them looks like another header.
    pub has_earlier_header: bool,
    /// A cell of its header is a number or a time, so that line may be data.
    pub has_reading_in_header: bool,
    /// Commas do not part its cells, as in the places that write `1,234` for a little over one.
    pub favours_commas: bool,
    orders: Vec<DateOrder>,
    /// These two count only marks that cannot be between thousands.
    has_decimal_point: bool,
    has_decimal_comma: bool,
    /// It has `1,234`, or `1.234` where a whole number belongs.
    suggests_comma: bool,
}

impl Hints {
    pub(super) fn see_text(&mut self, text: &[u8]) {
        if text.first().is_some_and(u8::is_ascii_digit)
            && let Some(order) = DateOrder::shown_by(text).filter(|order| !self.orders.contains(order))
        {
            self.orders.push(order);
        }
    }

    pub(super) fn see_json(&mut self, event: &[u8]) {
        memchr::memchr_iter(b'"', event).for_each(|at| self.see_text(&event[at + 1..]));
    }

    /// A cell of a column that is declared as a number. One that is no number in either way shows nothing.
    pub(super) fn see_number(&mut self, text: &str, is_long: bool) {
        let Some(mark) = text.chars().rfind(|it| ".,".contains(*it)) else { return };
        let is_number = |text: &str| text.parse::<f64>().is_ok();
        let is_repeated = text.matches(mark).nth(1).is_some();
        match (mark, is_grouped(text, mark)) {
            (',', true) if is_repeated => self.has_decimal_point = true,
            (',', true) => self.suggests_comma = true,
            (',', false) => self.has_decimal_comma |= DecimalMark::Comma.plain(text).is_some_and(|it| is_number(&it)),
            (_, true) => self.suggests_comma |= is_repeated || (is_long && !text.ends_with(".000")),
            (_, false) if self.has_decimal_point => {}
            (_, false) => {
                let whole = text.split('.').next().unwrap_or_default();
                self.has_decimal_point =
                    is_number(text) || (is_grouped(whole, ',') && is_number(&text.replace(',', "")));
            }
        }
    }

    fn decimal_mark(&self) -> Option<DecimalMark> {
        match (self.has_decimal_comma, self.has_decimal_point) {
            (true, true) => Some(DecimalMark::Mixed),
            (true, false) => Some(DecimalMark::Comma),
            (false, false) if self.suggests_comma && self.favours_commas => Some(DecimalMark::Comma),
            (false, _) => None,
        }
    }

    /// Bronze's `context` for the events, so that they can be read again without their file.
    pub fn context(&self, file_name: Option<&str>) -> Option<String> {
        let members = [
            (CONTEXT_FILE, file_name),
            (CONTEXT_DATE_ORDER, if let [only] = self.orders[..] { Some(only.name()) } else { None }),
            (CONTEXT_DECIMAL_MARK, self.decimal_mark().map(DecimalMark::name)),
        ];
        json::object_of_texts(members.into_iter().filter_map(|(name, value)| Some((name, value?))))
    }
}
