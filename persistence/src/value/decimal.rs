//! Arithmetic on decimals as text, which has no limit on digits.

/// Whether `text` is digits with an optional minus sign and fraction.
pub(crate) fn is_plain(text: &str) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
    [whole, fraction].iter().all(|part| !part.is_empty() && part.bytes().all(|digit| digit.is_ascii_digit()))
}

/// Without the zeros that end the fraction.
pub(crate) fn trim(text: &str) -> &str {
    match if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text } {
        "-0" => "0",
        trimmed => trimmed,
    }
}

/// Rounded to `scale` places with halves away from zero, as the servers do. `None` if that changes nothing.
pub(crate) fn round(text: &str, scale: usize) -> Option<String> {
    let (whole, fraction) = trim(text).split_once('.').filter(|(_, fraction)| fraction.len() > scale)?;
    let (sign, whole) = whole.strip_prefix('-').map_or(("", whole), |whole| ("-", whole));
    let mut digits: Vec<u8> = whole.bytes().chain(fraction.bytes().take(scale)).collect();
    if fraction.as_bytes()[scale] >= b'5' {
        let nines = digits.iter().rev().take_while(|&&digit| digit == b'9').count();
        let carried = digits.len() - nines;
        digits[carried..].fill(b'0');
        match carried.checked_sub(1) {
            Some(last) => digits[last] += 1,
            None => digits.insert(0, b'1'),
        }
    }
    if scale > 0 {
        digits.insert(digits.len() - scale, b'.');
    }
    Some(format!("{sign}{}", String::from_utf8_lossy(&digits)))
}

/// Rounded to a multiple of ten to the power `zeros`, with halves away from zero.
pub(crate) fn round_to_power(text: &str, zeros: usize) -> String {
    let (sign, whole, _) = parts(text);
    let padded = format!("{whole:0>width$}", width = zeros + 1);
    let (kept, dropped) = padded.split_at(padded.len() - zeros);
    match round(&format!("{kept}.{dropped}"), 0).as_deref().unwrap_or(kept) {
        "0" => "0".to_owned(),
        rounded => format!("{sign}{rounded}{}", "0".repeat(zeros)),
    }
}

/// The sign, the digits before the point without leading zeros, and those after it without trailing zeros.
fn parts(text: &str) -> (&str, &str, &str) {
    let (sign, unsigned) = text.strip_prefix('-').map_or(("", text), |unsigned| ("-", unsigned));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    (sign, whole.trim_start_matches('0'), fraction.trim_end_matches('0'))
}

/// The smallest power of ten that the number is below, whatever its sign. `None` for zero.
pub(crate) fn magnitude(text: &str) -> Option<i32> {
    match parts(text) {
        (_, "", fraction) => Some(-i32::try_from(fraction.find(|digit| digit != '0')?).ok()?),
        (_, whole, _) => whole.len().try_into().ok(),
    }
}

/// How many digits there are from the first to the last that is not zero.
pub(crate) fn significant_digits(text: &str) -> usize {
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    mantissa.trim_matches(|next: char| !matches!(next, '1'..='9')).bytes().filter(u8::is_ascii_digit).count()
}

/// Compares two plain decimals by their values.
#[cfg(any(feature = "sqlite", test))]
pub(crate) fn compare(left: &str, right: &str) -> std::cmp::Ordering {
    let [left, right] = [left, right].map(|text| {
        let (sign, whole, fraction) = parts(text);
        let is_negative = sign == "-" && !(whole.is_empty() && fraction.is_empty());
        (is_negative, (whole.len(), whole, fraction))
    });
    match (left.0, right.0) {
        (true, true) => right.1.cmp(&left.1),
        (false, false) => left.1.cmp(&right.1),
        _ => right.0.cmp(&left.0),
    }
}

#[cfg(feature = "rust_decimal")]
impl super::Scalar for rust_decimal::Decimal {
    type Plain = Self;
}

#[cfg(feature = "rust_decimal")]
impl super::ColumnType for rust_decimal::Decimal {
    const SQL_TYPE: super::SqlType = super::SqlType::Decimal;

    fn to_value(&self) -> super::Value {
        super::Value::Decimal(self.to_string())
    }

    fn from_value(value: super::ValueRef<'_>) -> crate::Result<Self> {
        // Only zeros may be dropped to fit, except from a quotient that has more places than any `Decimal`.
        let parse = |text: &str| Self::from_str_exact(text).or_else(|_| trim(text).parse()).ok();
        value.to_decimal().and_then(|text| parse(&text)).ok_or_else(|| value.mismatch("`Decimal`"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn halves_round_away_from_zero() {
        assert_eq!(round("1.005", 2).as_deref(), Some("1.01"));
        assert_eq!(round("-99.995", 2).as_deref(), Some("-100.00"));
        assert_eq!(round("2.4", 0).as_deref(), Some("2"));
        assert_eq!(round("1.500", 2), None);
        assert_eq!(
            ["1234", "-950.2", "49", "1200"].map(|text| round_to_power(text, 2)),
            ["1200", "-1000", "0", "1200"]
        );
    }

    #[test]
    fn decimals_are_ordered_by_value() {
        let rising = ["-10", "-9.5", "-0.01", "0", "0.009", "0.01", "9.99", "10"];
        assert!(rising.windows(2).all(|pair| compare(pair[0], pair[1]).is_lt()));
        assert!(compare("-0.0", "0").is_eq() && compare("01.50", "1.5").is_eq());
    }
}
