//! Decimal text as an exact integer, never through a float.

/// `text × 10^shift`, cut toward zero, and whether nothing was cut. `None` if it is no decimal
/// number, or is far beyond the range of a long.
pub fn scaled(text: &str, shift: i32) -> Option<(i128, bool)> {
    let negative = text.starts_with('-');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut places = whole.len() as i64 + i64::from(exponent) + i64::from(shift);
    let (mut value, mut exact) = (0_i128, true);
    for byte in whole.bytes().chain(fraction.bytes()) {
        let digit = char::from(byte).to_digit(10)?;
        if places > 0 {
            value = value.checked_mul(10)?.checked_add(digit.into())?;
            places -= 1;
        } else {
            exact &= digit == 0;
        }
    }
    if value != 0 && places > 0 {
        value = value.checked_mul(10_i128.checked_pow(places.try_into().ok()?)?)?;
    }
    Some((if negative { -value } else { value }, exact))
}

pub fn long(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| scaled(text, 0).filter(|(_, exact)| *exact)?.0.try_into().ok())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_whole_numbers_in_range_are_longs() {
        for (text, expected) in
            [("9007199254740993.0", 9007199254740993), ("3e2", 300), ("-1200e-2", -12), ("0e999999", 0), ("+7", 7)]
        {
            assert_eq!(long(text), Some(expected), "{text}");
        }
        for text in
            ["3.5", "1e30", "1e999999", "9223372036854775808", "1e-1", "", ".", "-", "e3", "1.2.3", "0x10", "--1"]
        {
            assert_eq!(long(text), None, "{text}");
        }
    }

    proptest! {
        #[test]
        fn any_long_reads_back_in_any_notation(number in any::<i64>()) {
            prop_assert_eq!(long(&format!("{number}.000")), Some(number));
            prop_assert_eq!(long(&format!("{number:e}")), Some(number));
        }
    }
}
