//! Reads decimal text as an exact integer, never through a float.

/// A decimal number with its fraction cut off, toward zero.
pub struct Truncated {
    pub value: i128,
    /// Whether the fraction was zero, so that nothing was lost.
    pub is_exact: bool,
}

/// Computes `text × 10^shift`. Returns `None` if the text is no decimal number, or is far beyond the range of a long.
pub fn scaled(text: &str, shift: i32) -> Option<Truncated> {
    let is_negative = text.starts_with('-');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }

    // How many digits are still to come before the result's decimal point.
    let mut whole_digits_left = whole.len() as i64 + i64::from(exponent) + i64::from(shift);
    let mut value = 0_i128;
    let mut is_exact = true;
    for byte in whole.bytes().chain(fraction.bytes()) {
        let digit = char::from(byte).to_digit(10)?;
        if whole_digits_left > 0 {
            value = value.checked_mul(10)?.checked_add(digit.into())?;
            whole_digits_left -= 1;
        } else {
            is_exact &= digit == 0;
        }
    }
    if value != 0 && whole_digits_left > 0 {
        let trailing_zeros = u32::try_from(whole_digits_left).ok()?;
        value = value.checked_mul(10_i128.checked_pow(trailing_zeros)?)?;
    }
    Some(Truncated { value: if is_negative { -value } else { value }, is_exact })
}

/// Reads a whole number in any decimal notation, such as `300`, `300.0` or `3e2`.
pub fn long(text: &str) -> Option<i64> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }
    let number = scaled(text, 0)?;
    if number.is_exact { number.value.try_into().ok() } else { None }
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
