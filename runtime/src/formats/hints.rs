//! What a file's values, taken together, show about how each of them is meant.

use crate::decode::{DateOrder, DecimalMark, is_grouped};
use crate::model::bronze::{CONTEXT_DATE_ORDER, CONTEXT_DECIMAL_MARK, CONTEXT_FILE};
use crate::model::json;

/// What has been learned about a file, or an HTTP body, from reading it through.
#[derive(Default)]
pub struct FileHints {
    /// The file ends inside a JSON array.
    pub is_cut_short: bool,
    /// One of the lines that were skipped above the CSV header looks like another header.
    pub has_earlier_header: bool,
    /// A cell of the CSV header is a number or a time, so that line may be data.
    pub has_reading_in_header: bool,
    /// The delimiter is a semicolon, as is usual in the countries that write `1,234` for a little over one.
    pub has_semicolons: bool,
    /// Each order of day and month that some date in the file proves.
    date_orders: Vec<DateOrder>,
    /// Some number proves that fractions follow a point. A mark that could stand between thousands is no proof.
    has_decimal_point: bool,
    /// Some number proves that fractions follow a comma.
    has_decimal_comma: bool,
    /// The file has `1,234`, or `1.234` where a whole number belongs. That suggests a decimal comma, but is no proof.
    suggests_comma: bool,
}

impl FileHints {
    /// Notes the order of day and month, if `text` starts with a date that proves it.
    pub(super) fn observe_text(&mut self, text: &[u8]) {
        if text.first().is_some_and(u8::is_ascii_digit)
            && let Some(order) = DateOrder::shown_by(text)
            && !self.date_orders.contains(&order)
        {
            self.date_orders.push(order);
        }
    }

    /// Observes each string in a JSON event. To spare parsing the event, it looks after every quote.
    pub(super) fn observe_json(&mut self, event: &[u8]) {
        for quote in memchr::memchr_iter(b'"', event) {
            self.observe_text(&event[quote + 1..]);
        }
    }

    /// Observes a cell of a `double` column.
    pub(super) fn observe_double(&mut self, text: &str) {
        self.observe_number(text, false);
    }

    /// Observes a cell of a `long` column.
    pub(super) fn observe_long(&mut self, text: &str) {
        self.observe_number(text, true);
    }

    /// The last mark in a cell is the one that may be its decimal mark. A cell that is no number with either mark
    /// shows nothing.
    fn observe_number(&mut self, text: &str, must_be_whole: bool) {
        match text.chars().rfind(|c| matches!(c, '.' | ',')) {
            Some(',') => self.observe_last_mark_comma(text),
            Some(_) => self.observe_last_mark_point(text, must_be_whole),
            None => {}
        }
    }

    fn observe_last_mark_comma(&mut self, text: &str) {
        if !is_grouped(text, ',') {
            // Such as `21,5` or `1.234,5`.
            self.has_decimal_comma |= DecimalMark::Comma.with_point(text).is_some_and(|number| is_number(&number));
        } else if occurs_twice(',', text) {
            // Such as `1,234,567`, whose commas can only stand between thousands.
            self.has_decimal_point = true;
        } else {
            self.suggests_comma = true;
        }
    }

    fn observe_last_mark_point(&mut self, text: &str, must_be_whole: bool) {
        if is_grouped(text, '.') {
            // Such as `1.234.567`, or a `1.200` that is whole only if its point stands between thousands.
            self.suggests_comma |= occurs_twice('.', text) || (must_be_whole && !text.ends_with(".000"));
        } else if !self.has_decimal_point {
            // Such as `21.5` or `1,234.5`.
            let whole = text.split('.').next().unwrap_or_default();
            self.has_decimal_point = is_number(text) || (is_grouped(whole, ',') && is_number(&text.replace(',', "")));
        }
    }

    /// The file's order of day and month, unless it shows none or both.
    fn date_order(&self) -> Option<DateOrder> {
        match self.date_orders[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    /// The file's decimal mark. `None` stands for the usual point.
    fn decimal_mark(&self) -> Option<DecimalMark> {
        let is_comma_likely = self.suggests_comma && self.has_semicolons;
        if self.has_decimal_point {
            self.has_decimal_comma.then_some(DecimalMark::Mixed)
        } else {
            (self.has_decimal_comma || is_comma_likely).then_some(DecimalMark::Comma)
        }
    }

    /// Bronze's `context` for the file's events, so that they can be read again without their file.
    pub fn context(&self, file_name: Option<&str>) -> Option<String> {
        let mut members = Vec::new();
        if let Some(file_name) = file_name {
            members.push((CONTEXT_FILE, file_name));
        }
        if let Some(order) = self.date_order() {
            members.push((CONTEXT_DATE_ORDER, order.name()));
        }
        if let Some(mark) = self.decimal_mark() {
            members.push((CONTEXT_DECIMAL_MARK, mark.name()));
        }
        json::object_of_texts(members)
    }
}

fn is_number(text: &str) -> bool {
    text.parse::<f64>().is_ok()
}

fn occurs_twice(mark: char, text: &str) -> bool {
    text.matches(mark).nth(1).is_some()
}
