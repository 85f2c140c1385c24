//! Reads the numbers in files that write fractions with a comma.

/// What may stand between thousands where the decimal mark is a comma: a point, or any of three kinds of space.
const THOUSANDS_SEPARATORS: [char; 4] = ['.', ' ', '\u{a0}', '\u{202f}'];

/// How a file writes fractions, if not with a point alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecimalMark {
    /// Fractions follow a comma, and points or spaces may stand between thousands.
    Comma,
    /// Some numbers have a point and some a comma, so the meaning of `1,234` is unknown.
    Mixed,
}

/// Whether a text could be a whole number with `separator` between its thousands.
pub fn is_grouped(text: &str, separator: char) -> bool {
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let mut groups = text.trim_start_matches(['-', '+']).split(separator);
    let first = groups.next().unwrap_or_default();
    let is_first_valid = (1..=3).contains(&first.len()) && is_digits(first) && !first.starts_with('0');
    is_first_valid && groups.all(|group| group.len() == 3 && is_digits(group))
}

impl DecimalMark {
    /// The name under which bronze's `context` stores the mark.
    pub fn name(self) -> &'static str {
        match self {
            Self::Comma => ",",
            Self::Mixed => "mixed",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Comma, Self::Mixed].into_iter().find(|mark| mark.name() == name)
    }

    /// Rewrites a number with a decimal point and no separators. Returns `None` if the text needs no change, or if its
    /// meaning is not certain.
    pub fn with_point(self, text: &str) -> Option<String> {
        let (whole, fraction) = text.split_once(',').unwrap_or((text, "0"));
        match self {
            Self::Comma => {
                for separator in THOUSANDS_SEPARATORS {
                    if whole.contains(separator) && is_grouped(whole, separator) {
                        return Some(format!("{}.{fraction}", whole.replace(separator, "")));
                    }
                }
            }
            Self::Mixed if is_grouped(text, ',') => return None,
            Self::Mixed => {}
        }
        text.contains(',').then(|| format!("{whole}.{fraction}"))
    }
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::{Comma, Mixed};

    #[test]
    fn a_comma_is_read_only_where_it_is_certain() {
        let read =
            |mark: super::DecimalMark, text: &str| mark.with_point(text).unwrap_or(text.into()).parse::<f64>().ok();
        for (text, in_comma_file, in_mixed_file) in [
            ("21,5", Some(21.5), Some(21.5)),
            ("-0,125", Some(-0.125), Some(-0.125)),
            ("1,234", Some(1.234), None),
            ("1.234", Some(1234.0), Some(1.234)),
            ("1.234.567,5", Some(1_234_567.5), None),
            ("12\u{a0}345,5", Some(12_345.5), None),
            ("1,5e3", Some(1500.0), Some(1500.0)),
            ("1,2,3", None, None),
            ("1.2,3", None, None),
        ] {
            assert_eq!((read(Comma, text), read(Mixed, text)), (in_comma_file, in_mixed_file), "{text}");
        }
    }
}
