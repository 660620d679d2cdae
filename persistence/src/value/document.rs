//! Values inside JSON documents: detached entities, cursors and passivated state.
//!
//! Whatever a JSON number cannot hold exactly is text: decimals, dates in ISO form, bytes in base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value as Json;

use super::{SqlType, Value, ValueRef};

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
                ValueRef::Text(&number.to_string()).convert(ty)
            }
            (Json::String(text), SqlType::Bytes) => STANDARD.decode(text).ok().map(Self::Bytes),
            (Json::String(text), SqlType::Real | SqlType::Double) => {
                text.parse().ok().filter(|number: &f64| !number.is_finite()).map(Self::Float)
            }
            (Json::String(text), _) if ty != SqlType::Bool && !ty.is_integer() => ValueRef::Text(text).convert(ty),
            _ => None,
        }
    }
}

impl SqlType {
    /// The JSON form of the type, in words.
    pub(crate) fn json_form(self) -> &'static str {
        match self {
            Self::Bool => "true or false",
            Self::SmallInt | Self::Integer | Self::BigInt | Self::UnsignedBigInt => "an integer",
            Self::Real | Self::Double => "a number",
            Self::Decimal => "a decimal, such as \"1.50\"",
            Self::Text => "a string",
            Self::Bytes => "a base64 string",
            Self::Date => "a date, such as \"2024-02-29\"",
            Self::Time => "a time, such as \"13:05:00\"",
            Self::DateTime | Self::Timestamp => "a date and time, such as \"2024-02-29T13:05:00Z\"",
            Self::Uuid => "a UUID",
            Self::Json => "a JSON value",
        }
    }
}
