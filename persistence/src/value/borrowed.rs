//! A value as a driver hands it over, and its conversions.
//!
//! Conversions accept whatever an existing table may hold for a field, such as a date as text or a boolean as an
//! integer, and refuse whatever would change the value.

use std::borrow::Cow;
use std::fmt::{self, Write};

use super::calendar::{self, SECONDS_PER_DAY};
use super::{SqlType, Value, decimal};
use crate::error::{Error, Result};

/// The Julian day of 1970-01-01 00:00, for dates that SQLite stores as `REAL`.
const JULIAN_EPOCH: f64 = 2_440_587.5;

/// A borrowed [`Value`]. Its variant is the column's, which need not be the field's.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
#[repr(u64)] // As for `Value`.
pub enum ValueRef<'a> {
    /// SQL's NULL.
    Null,
    /// See [`Value::Bool`].
    Bool(bool),
    /// See [`Value::Int`].
    Int(i64),
    /// See [`Value::Float`].
    Float(f64),
    /// See [`Value::Decimal`].
    Decimal(&'a str),
    /// See [`Value::Text`].
    Text(&'a str),
    /// See [`Value::Bytes`].
    Bytes(&'a [u8]),
    /// See [`Value::Date`].
    Date(i32),
    /// See [`Value::Time`].
    Time(i64),
    /// See [`Value::DateTime`].
    DateTime(i64, u32),
    /// See [`Value::Timestamp`].
    Timestamp(i64, u32),
    /// See [`Value::Uuid`].
    Uuid([u8; 16]),
    /// A JSON document.
    Json(&'a str),
}

impl<'a> ValueRef<'a> {
    /// Text if the bytes are UTF-8. Others stay bytes, so that the field that refuses them can be named.
    #[inline]
    pub(crate) fn text(bytes: &'a [u8]) -> Self {
        std::str::from_utf8(bytes).map_or(Self::Bytes(bytes), Self::Text)
    }

    /// Whether this is NULL.
    #[inline]
    pub fn is_null(self) -> bool {
        matches!(self, Self::Null)
    }

    /// Copies the value.
    pub fn to_value(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(value) => Value::Bool(value),
            Self::Int(value) => Value::Int(value),
            Self::Float(value) => Value::Float(value),
            Self::Decimal(value) => Value::Decimal(value.to_owned()),
            Self::Text(value) => Value::Text(value.to_owned()),
            Self::Bytes(value) => Value::Bytes(value.to_owned()),
            Self::Date(days) => Value::Date(days),
            Self::Time(nanos) => Value::Time(nanos),
            Self::DateTime(seconds, nanos) => Value::DateTime(seconds, nanos),
            Self::Timestamp(seconds, nanos) => Value::Timestamp(seconds, nanos),
            Self::Uuid(value) => Value::Uuid(value),
            Self::Json(value) => Value::Json(value.to_owned()),
        }
    }

    /// The error for a value that is not what a field of the type `expected` can hold.
    #[cold]
    pub fn mismatch(self, expected: &str) -> Error {
        match self {
            Self::Null => Error::invalid_value(format!("NULL does not fit {expected} (an `Option` would take it)")),
            _ => Error::invalid_value(format!("{self} does not fit {expected}")),
        }
    }

    fn as_str(self) -> Option<&'a str> {
        match self {
            Self::Text(text) | Self::Decimal(text) | Self::Json(text) => Some(text),
            Self::Bytes(bytes) => std::str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    pub(crate) fn to_bool(self) -> Option<bool> {
        match self {
            Self::Bool(value) => Some(value),
            Self::Text("true" | "t" | "TRUE") => Some(true),
            Self::Text("false" | "f" | "FALSE") => Some(false),
            _ => self.to_integer().filter(|number| matches!(number, 0 | 1)).map(|number| number == 1),
        }
    }

    #[inline]
    pub(crate) fn to_integer(self) -> Option<i128> {
        match self {
            Self::Int(value) => Some(value.into()),
            Self::Bool(value) => Some(value.into()),
            Self::Float(value) => (value.fract() == 0.0 && value.abs() < 1e30).then_some(value as i128),
            _ => decimal::trim(self.as_str()?).parse().ok(),
        }
    }

    #[inline]
    pub(crate) fn to_float(self) -> Option<f64> {
        match self {
            Self::Float(value) => Some(value),
            Self::Int(value) => Some(value as f64),
            _ => self.as_str()?.parse().ok(),
        }
    }

    pub(crate) fn to_decimal(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Int(value) => Some(value.to_string().into()),
            _ => match self.as_str() {
                Some(text) if decimal::is_plain(text) => Some(text.into()),
                _ => self.to_float().filter(|value| value.is_finite()).map(|value| value.to_string().into()),
            },
        }
    }

    #[inline]
    pub(crate) fn to_text(self) -> Option<Cow<'a, str>> {
        Some(Cow::Owned(match self {
            Self::Text(text) => return Some(Cow::Borrowed(text)),
            Self::Null | Self::Bytes(_) | Self::Decimal(_) | Self::Json(_) => return self.as_str().map(Cow::Borrowed),
            Self::Bool(value) => value.to_string(),
            Self::Int(value) => value.to_string(),
            Self::Float(value) => value.to_string(),
            Self::Date(days) => calendar::format_date(days),
            Self::Time(nanos) => calendar::format_time(nanos),
            Self::DateTime(seconds, nanos) | Self::Timestamp(seconds, nanos) => calendar::format(seconds, nanos),
            Self::Uuid(id) => [&id[..4], &id[4..6], &id[6..8], &id[8..10], &id[10..]].map(hex).join("-"),
        }))
    }

    pub(crate) fn to_bytes(self) -> Option<Vec<u8>> {
        match self {
            Self::Bytes(bytes) => Some(bytes.to_vec()),
            Self::Uuid(bytes) => Some(bytes.to_vec()),
            _ => self.as_str().map(|text| text.as_bytes().to_vec()),
        }
    }

    /// Seconds and nanoseconds since 1970. A value with no zone counts as UTC.
    pub(crate) fn to_instant(self) -> Option<(i64, u32)> {
        match self {
            Self::DateTime(seconds, nanos) | Self::Timestamp(seconds, nanos) => Some((seconds, nanos)),
            Self::Date(days) => Some((i64::from(days) * SECONDS_PER_DAY, 0)),
            // A number beyond these years is in another unit, such as milliseconds.
            Self::Int(seconds) => calendar::FOUR_DIGIT_YEARS.contains(&seconds).then_some((seconds, 0)),
            Self::Float(julian_day) => {
                let millis = ((julian_day - JULIAN_EPOCH) * 86_400_000.0).round() as i64;
                let (seconds, _) = Self::Int(millis.div_euclid(1000)).to_instant().filter(|_| !julian_day.is_nan())?;
                Some((seconds, millis.rem_euclid(1000) as u32 * 1_000_000))
            }
            _ => calendar::parse(self.as_str()?),
        }
    }

    /// Text gives the day that it names, whatever its offset.
    pub(crate) fn to_date(self) -> Option<i32> {
        let days = match self.as_str() {
            Some(text) => calendar::parse_written(text)?.days,
            None => self.to_instant()?.0.div_euclid(SECONDS_PER_DAY),
        };
        i32::try_from(days).ok()
    }

    pub(crate) fn to_time(self) -> Option<i64> {
        match self {
            Self::Time(nanos) => Some(nanos),
            _ => calendar::parse_time(self.as_str()?),
        }
        .filter(|nanos| (0..SECONDS_PER_DAY * calendar::NANOS).contains(nanos))
    }

    pub(crate) fn to_uuid(self) -> Option<[u8; 16]> {
        match self {
            Self::Uuid(bytes) => Some(bytes),
            Self::Bytes(bytes) if bytes.len() == 16 => bytes.try_into().ok(),
            _ => {
                let digits = self.as_str()?.replace('-', "");
                let valid = digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
                u128::from_str_radix(&digits, 16).ok().filter(|_| valid).map(u128::to_be_bytes)
            }
        }
    }

    /// The value in the variant that `ty` uses, if it can be one. NULL stays NULL.
    pub(crate) fn convert(self, ty: SqlType) -> Option<Value> {
        let instant = matches!(self, Self::Date(_) | Self::DateTime(..) | Self::Timestamp(..));
        Some(match ty {
            _ if self.is_null() => Value::Null,
            SqlType::Bool => Value::Bool(self.to_bool()?),
            SqlType::BigInt if instant => Value::Int(self.to_instant()?.0),
            SqlType::Double if instant => {
                let (seconds, nanos) = self.to_instant()?;
                Value::Float((seconds as f64 + f64::from(nanos) / 1e9) / 86_400.0 + JULIAN_EPOCH)
            }
            SqlType::SmallInt | SqlType::Integer | SqlType::BigInt | SqlType::UnsignedBigInt => {
                let number = self.to_integer()?;
                i64::try_from(number).map_or_else(|_| Value::Decimal(number.to_string()), Value::Int)
            }
            SqlType::Real => {
                let wide = self.to_float()?;
                Value::Float(Some(shortest(wide as f32)).filter(|narrow| narrow.is_finite() == wide.is_finite())?)
            }
            SqlType::Double => Value::Float(self.to_float()?),
            SqlType::Decimal if matches!(self, Self::Bool(_)) => Value::Decimal(self.to_integer()?.to_string()),
            SqlType::Decimal => Value::Decimal(self.to_decimal()?.into_owned()),
            SqlType::Text => Value::Text(self.to_text()?.into_owned()),
            SqlType::Bytes => Value::Bytes(self.to_bytes()?),
            SqlType::Date => Value::Date(self.to_date()?),
            SqlType::Time => Value::Time(self.to_time()?),
            SqlType::DateTime => self.to_instant().map(|(seconds, nanos)| Value::DateTime(seconds, nanos))?,
            SqlType::Timestamp => self.to_instant().map(|(seconds, nanos)| Value::Timestamp(seconds, nanos))?,
            SqlType::Uuid => Value::Uuid(self.to_uuid()?),
            SqlType::Json => Value::Json(self.to_text()?.into_owned()),
        })
    }

    /// Like [`convert`](Self::convert), with an error for a value that cannot be one.
    pub(crate) fn conform(self, ty: SqlType) -> Result<Value> {
        self.convert(ty).ok_or_else(|| self.mismatch(&format!("the type {ty:?}")))
    }
}

impl fmt::Display for ValueRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 60;
        match *self {
            Self::Null => f.write_str("NULL"),
            Self::Bytes(bytes) if bytes.len() > SHOWN / 2 => write!(f, "0x{}…", hex(&bytes[..SHOWN / 2])),
            Self::Bytes(bytes) => write!(f, "0x{}", hex(bytes)),
            Self::Text(text) | Self::Json(text) => match text.char_indices().nth(SHOWN) {
                Some((end, _)) => write!(f, "{:?}…", &text[..end]),
                None => write!(f, "{text:?}"),
            },
            Self::Float(number) if number != 0.0 && !(1e-20..1e30).contains(&number.abs()) => write!(f, "{number:e}"),
            _ => f.write_str(&self.to_text().unwrap_or_default()),
        }
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::with_capacity(2 * bytes.len()), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// The `f64` that prints as `value` does: `0.1`, where a cast would give `0.10000000149`.
pub(crate) fn shortest(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(f64::from(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conversions_refuse_to_change_a_value() {
        assert_eq!(ValueRef::Float(1.5).convert(SqlType::BigInt), None);
        assert_eq!(ValueRef::Int(2).convert(SqlType::Bool), None);
        assert_eq!(ValueRef::Float(1e300).convert(SqlType::Real), None);
        assert_eq!(ValueRef::Decimal("12.00").convert(SqlType::BigInt), Some(Value::Int(12)));
        assert_eq!(ValueRef::Float(0.99).convert(SqlType::Decimal), Some(Value::Decimal("0.99".into())));
    }

    #[test]
    fn a_julian_day_is_an_instant() {
        assert_eq!(ValueRef::Float(2_451_545.0).to_instant(), calendar::parse("2000-01-01 12:00"));
    }
}
