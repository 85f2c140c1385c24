//! Numbers in files that write fractions with a comma.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecimalMark {
    /// And points or spaces may stand between thousands.
    Comma,
    /// Some numbers have a point and some a comma, so `1,234` cannot be told.
    Mixed,
}

/// Whether a number could be whole, with `mark` between its thousands.
pub fn is_grouped(text: &str, mark: char) -> bool {
    let mut groups = text.trim_start_matches(['-', '+']).split(mark);
    let has_digits =
        |group: &str, least| (least..=3).contains(&group.len()) && group.bytes().all(|it| it.is_ascii_digit());
    groups.next().is_some_and(|first| has_digits(first, 1) && !first.starts_with('0'))
        && groups.all(|it| has_digits(it, 3))
}

impl DecimalMark {
    pub fn name(self) -> &'static str {
        match self {
            Self::Comma => ",",
            Self::Mixed => "mixed",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Comma, Self::Mixed].into_iter().find(|mark| mark.name() == name)
    }

    /// The number as JSON would write it, where that differs and is certain.
    pub fn plain(self, text: &str) -> Option<String> {
        let (whole, fraction) = text.split_once(',').unwrap_or((text, "0"));
        let grouping =
            ['.', ' ', '\u{a0}', '\u{202f}'].into_iter().find(|it| whole.contains(*it) && is_grouped(whole, *it));
        match (self, grouping) {
            (Self::Comma, Some(mark)) => Some(format!("{}.{fraction}", whole.replace(mark, ""))),
            (Self::Mixed, _) if is_grouped(text, ',') => None,
            _ => text.contains(',').then(|| format!("{whole}.{fraction}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::{Comma, Mixed};

    #[test]
    fn a_comma_is_read_only_where_it_is_certain() {
        let read = |mark: super::DecimalMark, text: &str| mark.plain(text).unwrap_or(text.into()).parse::<f64>().ok();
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
