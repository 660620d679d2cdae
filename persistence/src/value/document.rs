//! Values inside JSON documents: detached entities, cursors and passivated state.
//!
//! Whatever a JSON number cannot hold exactly is text: decimals, dates in ISO form, bytes in base64. Input that its
//! type could hold only in part is refused.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value as Json;

use super::storage::FLOAT_DIGITS;
use super::{SqlType, Value, ValueRef, calendar, decimal};

impl Value {
    pub(crate) fn to_json(&self, ty: SqlType) -> Json {
        let text = || self.as_ref().to_text().unwrap_or_default().into_owned();
        match self {
            Self::Null => Json::Null,
            Self::Bool(value) => Json::Bool(*value),
            Self::Int(value) => Json::from(*value),
            Self::Float(value) if value.is_finite() => Json::from(*value),
            Self::Decimal(digits) if ty.is_integer() => {
                digits.parse::<u64>().map_or_else(|_| text().into(), Json::from)
            }
            Self::Bytes(bytes) => STANDARD.encode(bytes).into(),
            Self::DateTime(..) => text().replace(' ', "T").into(),
            Self::Timestamp(..) => (text().replace(' ', "T") + "Z").into(),
            Self::Json(document) => serde_json::from_str(document).unwrap_or_else(|_| text().into()),
            _ => text().into(),
        }
    }

    /// `None` if `json` is not the form of a `ty`.
    pub(crate) fn from_json(json: &Json, ty: SqlType) -> Option<Self> {
        match (json, ty) {
            (Json::Null, _) => Some(Self::Null),
            (_, SqlType::Json) => Some(Self::Json(json.to_string())),
            (Json::Bool(value), SqlType::Bool) => Some(Self::Bool(*value)),
            (Json::Number(number), SqlType::Real | SqlType::Double) => ValueRef::Float(number.as_f64()?).convert(ty),
            (Json::Number(number), _) if ty == SqlType::Decimal || ty.is_integer() => {
                // A long number has passed through a float, which may have changed its last digits.
                let digits =
                    number.as_f64().filter(|_| number.is_f64()).map_or(number.to_string(), |float| float.to_string());
                let is_exact = !number.is_f64()
                    || decimal::significant_digits(&digits) <= FLOAT_DIGITS
                        && decimal::magnitude(&digits) <= Some(FLOAT_DIGITS as i32);
                ValueRef::Text(&digits).convert(ty).filter(|_| is_exact)
            }
            (Json::String(text), SqlType::Bytes) => STANDARD.decode(text).ok().map(Self::Bytes),
            (Json::String(text), SqlType::Real | SqlType::Double) => {
                text.parse().ok().filter(|number: &f64| !number.is_finite()).map(Self::Float)
            }
            (Json::String(text), _) if ty != SqlType::Bool && !ty.is_integer() => {
                ValueRef::Text(text).convert(ty).filter(|_| is_whole(text, ty))
            }
            _ => None,
        }
    }
}

/// Whether a `ty` holds all that `text` says.
fn is_whole(text: &str, ty: SqlType) -> bool {
    let fits_nanoseconds = || {
        let fraction = text.split_once('.').map_or("", |(_, rest)| rest);
        fraction.bytes().take_while(u8::is_ascii_digit).skip(9).all(|digit| digit == b'0')
    };
    match ty {
        SqlType::Decimal => decimal::is_plain(text) || decimal::significant_digits(text) <= FLOAT_DIGITS,
        SqlType::Date => calendar::parse_written(text).is_some_and(|written| written.time == 0),
        SqlType::DateTime => {
            calendar::parse_written(text).is_some_and(|written| written.offset == 0) && fits_nanoseconds()
        }
        SqlType::Time | SqlType::Timestamp => fits_nanoseconds(),
        _ => true,
    }
}

impl SqlType {
    /// The JSON form of the type, in words.
    pub(crate) fn json_form(self) -> &'static str {
        match self {
            Self::Bool => "true or false",
            Self::SmallInt | Self::Integer | Self::BigInt | Self::UnsignedBigInt => "an integer",
            Self::Real | Self::Double => "a number",
            Self::Decimal => "a decimal, such as \"1.50\" (in quotes if it has more than 15 digits)",
            Self::Text => "a string",
            Self::Bytes => "a base64 string",
            Self::Date => "a date, such as \"2024-02-29\"",
            Self::Time => "a time, such as \"13:05:00\"",
            Self::DateTime => "a date and time with no offset, such as \"2024-02-29T13:05:00\"",
            Self::Timestamp => "a date and time, such as \"2024-02-29T13:05:00Z\"",
            Self::Uuid => "a UUID",
            Self::Json => "a JSON value",
        }
    }
}
