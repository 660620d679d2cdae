//! What a column really is in the database, which may be narrower or wider than its field.
//!
//! Values are rounded here, before they are sent, so that an entity holds exactly what its row does without reading
//! it back.

use super::calendar::SECONDS_PER_DAY;
use super::{SqlType, Value, decimal, shortest};

/// The digits of a decimal that survive in a 64-bit float.
const FLOAT_DIGITS: usize = 15;

/// A column as the engine's catalog describes it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Storage {
    pub(crate) ty: SqlType,
    /// PostgreSQL's name of a type that travels as text, such as an enum or `citext`.
    pub(crate) cast: Option<String>,
    /// The longest text or byte string, or the digits of a decimal.
    pub(crate) length: Option<u32>,
    /// The places after the point of a decimal or of the seconds.
    pub(crate) scale: Option<u32>,
    /// The largest value of an integer.
    pub(crate) largest: i64,
    /// Text is padded with spaces, which carry no meaning.
    pub(crate) padded: bool,
    /// A decimal is kept as a float.
    pub(crate) approximate: bool,
    /// Values that differ here may be equal there, as under a case-insensitive collation.
    pub(crate) inexact: bool,
    /// The clause that makes a parameter compare as the column does.
    pub(crate) collation: Option<String>,
    /// The only texts that the column takes, if it is an enum of the engine.
    pub(crate) labels: Vec<String>,
    /// The SQL of the column's default.
    pub(crate) default: Option<String>,
    /// The engine numbers new rows in rising order.
    pub(crate) counts: bool,
    /// PostgreSQL's sequence behind the column.
    pub(crate) sequence: Option<String>,
}

impl Storage {
    pub(crate) fn new(ty: SqlType) -> Self {
        let largest = match ty {
            SqlType::SmallInt => i16::MAX.into(),
            SqlType::Integer => i32::MAX.into(),
            _ => i64::MAX,
        };
        Self {
            ty,
            cast: None,
            length: None,
            scale: None,
            largest,
            padded: false,
            approximate: false,
            inexact: false,
            collation: None,
            labels: Vec::new(),
            default: None,
            counts: false,
            sequence: None,
        }
    }

    /// Whether the column keeps `value` as it is, as far as a glance can tell.
    #[inline]
    pub(crate) fn keeps(&self, value: &Value) -> bool {
        match value {
            Value::Null | Value::Int(_) | Value::Bool(_) => true,
            Value::Text(_) => !self.padded,
            Value::Float(_) => self.ty == SqlType::Double && self.scale.is_none(),
            _ => false,
        }
    }

    /// What the column would keep of `value`, if that is something else.
    #[inline]
    pub(crate) fn round(&self, value: &Value) -> Option<Value> {
        if self.keeps(value) { None } else { self.round_any(value) }
    }

    fn round_any(&self, value: &Value) -> Option<Value> {
        let scale = if self.ty.is_integer() { Some(0) } else { self.scale };
        let tick = 10_u32.pow(9 - scale.unwrap_or(9).min(9));
        let instant = |seconds: i64, nanos: u32| match self.ty {
            SqlType::Date => (seconds - seconds.rem_euclid(SECONDS_PER_DAY), 0),
            _ => (seconds, nanos - nanos % tick),
        };
        let rounded = match value {
            Value::Time(nanos) => Value::Time(nanos - nanos % i64::from(tick)),
            Value::DateTime(seconds, nanos) => {
                let (seconds, nanos) = instant(*seconds, *nanos);
                Value::DateTime(seconds, nanos)
            }
            Value::Timestamp(seconds, nanos) => {
                let (seconds, nanos) = instant(*seconds, *nanos);
                Value::Timestamp(seconds, nanos)
            }
            Value::Text(text) if self.padded && text.ends_with(' ') => Value::Text(text.trim_end_matches(' ').into()),
            Value::Float(_) if self.ty == SqlType::Real => value.as_ref().convert(SqlType::Real)?,
            Value::Float(number) => Value::Float(decimal::round(&number.to_string(), scale? as usize)?.parse().ok()?),
            Value::Decimal(text) => Value::Decimal(self.round_decimal(text, scale)?),
            _ => return None,
        };
        (rounded != *value).then_some(rounded)
    }

    fn round_decimal(&self, text: &str, scale: Option<u32>) -> Option<String> {
        let too_long = || text.len() > FLOAT_DIGITS && decimal::trim(text).parse::<i64>().is_err();
        let scaled = scale.and_then(|scale| decimal::round(text, scale as usize));
        let text = scaled.as_deref().unwrap_or(text);
        match self.ty {
            SqlType::Real => Some(shortest(text.parse().ok()?).to_string()),
            _ if self.ty == SqlType::Double || self.approximate && too_long() => {
                Some(text.parse::<f64>().ok()?.to_string())
            }
            _ => scaled,
        }
    }

    /// Whether an encoded value has the column's type.
    pub(crate) fn holds(&self, value: &Value) -> bool {
        match value {
            Value::Null => true,
            Value::Int(_) => self.ty.is_integer(),
            Value::Float(_) => matches!(self.ty, SqlType::Real | SqlType::Double),
            Value::Decimal(text) if self.ty == SqlType::UnsignedBigInt => text.parse::<u64>().is_ok(),
            _ => value.sql_type() == self.ty,
        }
    }

    /// Whether `value` is in the form that the column takes.
    #[inline]
    pub(crate) fn is_encoded(&self, value: &Value) -> bool {
        match (self.ty, value) {
            (ty, Value::Int(_)) => ty.is_integer(),
            (SqlType::Text, Value::Text(_))
            | (SqlType::Double, Value::Float(_))
            | (SqlType::Bool, Value::Bool(_))
            | (SqlType::Bytes, Value::Bytes(_))
            | (SqlType::Json, Value::Json(_))
            | (_, Value::Null) => true,
            _ => false,
        }
    }

    /// `value` in the form that the column takes. One that has no such form is left for the engine to judge.
    pub(crate) fn encode(&self, value: Value) -> Value {
        match (self.ty, &value) {
            _ if self.is_encoded(&value) => value,
            // The engine widens the column to compare it, so the parameter has to be widened in the same way.
            (SqlType::Real, _) => match value.as_ref().convert(SqlType::Real) {
                Some(Value::Float(number)) => Value::Float(f64::from(number as f32)),
                _ => value,
            },
            (ty, _) => value.as_ref().convert(ty).unwrap_or(value),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_rounded_as_the_column_would() {
        let micros = Storage { scale: Some(6), ..Storage::new(SqlType::Timestamp) };
        assert_eq!(micros.round(&Value::Timestamp(5, 123_456_789)), Some(Value::Timestamp(5, 123_456_000)));
        assert_eq!(micros.round(&Value::Timestamp(5, 123_456_000)), None);
        let cents = Storage { scale: Some(2), ..Storage::new(SqlType::Decimal) };
        assert_eq!(cents.round(&Value::Float(1.005)), Some(Value::Float(1.01)));
        assert_eq!(Storage::new(SqlType::Real).round(&Value::Float(0.1)), None);
    }
}
