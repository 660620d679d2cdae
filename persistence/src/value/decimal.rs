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
    }
}
