//! What a column really is in the database, which may be narrower or wider than its field.
//!
//! Values are rounded here, before they are sent, so that an entity holds exactly what its row does without reading
//! it back. Only a value that the engine rewrites by rules of its own is read back.

use super::calendar::SECONDS_PER_DAY;
use super::{Limits, Spelling, SqlType, Style, Value, decimal, shortest};

/// The digits of a decimal that survive in a 64-bit float.
pub(super) const FLOAT_DIGITS: usize = 15;

/// What MySQL stores for no date in a column that takes no NULL.
const ZERO_DATE: &str = "0000-00-00";

/// The values of which a column stores something that only the engine can work out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(
    not(all(feature = "sqlite", feature = "mysql")),
    allow(dead_code, reason = "each engine makes only its own")
)]
pub(crate) enum Rewrites {
    None,
    /// Decimals and documents with a number that has an exponent, or more digits than a float is sure to keep.
    LongNumbers,
    /// Documents that are nothing but a number.
    BareNumbers,
    /// Text that differs from one of its labels in case or in trailing spaces.
    NearLabels,
    All,
}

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
    /// A decimal is a multiple of ten to this power, as under a negative scale.
    pub(crate) zeros: u32,
    /// The largest version or temporary value of an integer.
    pub(crate) largest: i64,
    /// Text is padded with spaces, which carry no meaning. Bytes are padded to their `length` with zeros, which do.
    pub(crate) padded: bool,
    /// It is MySQL's `BIT`.
    pub(crate) is_bit_field: bool,
    /// It is MySQL's `TIMESTAMP`, which is converted from and to the session's time zone.
    pub(crate) follows_time_zone: bool,
    pub(crate) limits: Limits,
    pub(crate) rewrites: Rewrites,
    /// Words that the column takes besides the values of its type, such as `infinity`.
    pub(crate) words: &'static [&'static str],
    /// The column takes no NULL, and MySQL's zero date stands for it.
    pub(crate) zero_date: bool,
    /// `None` if the column has one spelling for each value.
    pub(crate) spelling: Option<Box<Spelling>>,
    pub(crate) style: Style,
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
            zeros: 0,
            largest,
            padded: false,
            is_bit_field: false,
            follows_time_zone: false,
            limits: Limits::default(),
            rewrites: Rewrites::None,
            words: &[],
            zero_date: false,
            spelling: None,
            style: Style::default(),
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
            Value::Null | Value::Bool(_) => true,
            Value::Int(_) => self.ty.is_integer(),
            Value::Text(_) => !self.padded && self.rewrites == Rewrites::None,
            Value::Float(_) => self.ty == SqlType::Double && self.scale.is_none(),
            _ => false,
        }
    }

    /// Whether it is one of PostgreSQL's arrays, of which there are no arrays.
    pub(crate) fn is_array(&self) -> bool {
        self.cast.as_ref().is_some_and(|name| name.ends_with("[]"))
    }

    /// Whether the entity has to learn from the row what became of `value`.
    #[inline]
    pub(crate) fn may_rewrite(&self, value: &Value) -> bool {
        match (self.rewrites, value) {
            (Rewrites::None, _) | (_, Value::Null) => false,
            (Rewrites::LongNumbers, Value::Json(document)) => has_long_number(document),
            (Rewrites::LongNumbers, Value::Decimal(digits)) => decimal::significant_digits(digits) > FLOAT_DIGITS,
            (Rewrites::BareNumbers, Value::Json(document)) => document.parse::<f64>().is_ok(),
            (Rewrites::NearLabels, Value::Text(text)) => !self.labels.contains(text),
            _ => true,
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
            // The engine could not find a key by a value that it has rounded.
            Value::Text(_) if !matches!(self.ty, SqlType::Text | SqlType::Json) => {
                self.round(&value.as_ref().convert(self.ty)?)?.as_ref().convert(SqlType::Text)?
            }
            Value::Text(text) if self.padded && text.ends_with(' ') => Value::Text(text.trim_end_matches(' ').into()),
            Value::Bytes(bytes) if self.padded && self.ty == SqlType::Bytes => {
                let padding = (self.length? as usize).checked_sub(bytes.len())?;
                Value::Bytes([bytes.as_slice(), &vec![0; padding]].concat())
            }
            Value::Int(number) => Value::Decimal(self.round_decimal(&number.to_string(), scale)?).integer()?,
            Value::Float(_) if self.ty == SqlType::Real && scale.is_none() => value.as_ref().convert(SqlType::Real)?,
            Value::Float(number) if number.is_finite() => {
                Value::Float(self.round_decimal(&number.to_string(), scale)?.parse().ok()?)
            }
            Value::Decimal(text) => Value::Decimal(self.round_decimal(text, scale)?),
            _ => return None,
        };
        (rounded != *value).then_some(rounded)
    }

    fn round_decimal(&self, text: &str, scale: Option<u32>) -> Option<String> {
        let too_long = || text.len() > FLOAT_DIGITS && decimal::trim(text).parse::<i64>().is_err();
        let scaled = match self.zeros {
            0 => scale.and_then(|scale| decimal::round(text, scale as usize)),
            zeros => Some(decimal::round_to_power(text, zeros as usize)),
        };
        let text = scaled.as_deref().unwrap_or(text);
        match self.ty {
            SqlType::Real => Some(shortest(text.parse().ok().filter(|narrow: &f32| narrow.is_finite())?).to_string()),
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
            Value::Text(word) if self.words.contains(&word.as_str()) || self.zero_date && word == ZERO_DATE => true,
            _ => value.sql_type() == self.ty,
        }
    }

    /// Why the column does not take an encoded value, in words that follow "which".
    pub(crate) fn objection(&self, value: &Value) -> Option<String> {
        self.limits.objection(value).or_else(|| match value {
            _ if !self.holds(value) => Some(format!("holds values of the kind {:?}", self.ty)),
            Value::Text(text) if !self.labels.is_empty() && !self.has_label(text) => {
                Some(format!("holds only `{}`", self.labels.join("`, `")))
            }
            Value::Float(_) if self.ty == SqlType::Real && value.as_ref().convert(SqlType::Real).is_none() => {
                Some("holds 32-bit floats".to_owned())
            }
            _ if self.spelling.as_ref().is_some_and(|spelling| spelling.would_missort(value)) => {
                Some("has an index that sorts only the years 0 to 9999".to_owned())
            }
            _ => None,
        })
    }

    /// MySQL takes a number for the label at that place, and lists a label that it cannot spell with a `?`.
    fn has_label(&self, text: &str) -> bool {
        let is_near = |label: &String| label.to_lowercase() == text.trim_end().to_lowercase() || label.contains('?');
        self.labels.iter().any(|label| label == text || self.rewrites == Rewrites::NearLabels && is_near(label))
    }

    /// Whether `value` can be sent as it is, as far as a glance can tell.
    #[inline]
    pub(crate) fn plainly_takes(&self, value: &Value) -> bool {
        self.is_encoded(value) && self.labels.is_empty() && self.limits.plainly_allow(value)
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
            | (SqlType::Json, Value::Json(_)) => true,
            (_, Value::Null) => !self.zero_date,
            _ => false,
        }
    }

    /// `value` in the form in which it is looked for. `None` if the engine would take it for another.
    pub(crate) fn sought(&self, value: Value) -> Option<Value> {
        if self.is_too_fine(&value) {
            return None;
        }
        let value = self.encode(value);
        (self.holds(&value) && !self.limits.rule_out(&value) && !self.limits.lacks_characters_of(&value))
            .then_some(value)
    }

    /// Whether `value` lies between two of the column's. The engine might take it for the nearer one. A time's nanoseconds do
    /// not count.
    pub(crate) fn is_too_fine(&self, value: &Value) -> bool {
        if self.ty == SqlType::Decimal {
            return !self.approximate && self.spelling.is_none() && self.round(value).is_some();
        }
        let is_timed = matches!(value, Value::Time(_) | Value::DateTime(..) | Value::Timestamp(..));
        let is_coarse = self.ty == SqlType::Date || self.scale.is_some_and(|places| places < 6);
        let micros =
            || Self { scale: Some(6), ..Self::new(SqlType::Timestamp) }.round(value).unwrap_or_else(|| value.clone());
        is_timed && is_coarse && self.spelling.is_none() && self.round(&micros()).is_some()
    }

    /// Whether `value` has a [`sought`](Self::sought) form.
    pub(crate) fn can_seek(&self, value: &Value) -> bool {
        self.plainly_takes(value) || self.sought(value.clone()).is_some()
    }

    /// `value` in the form that the column takes. One that has no such form is left for the engine to judge.
    pub(crate) fn encode(&self, value: Value) -> Value {
        match (self.ty, &value) {
            _ if self.is_encoded(&value) => value,
            (_, Value::Null) => Value::Text(ZERO_DATE.to_owned()),
            _ if self.limits.beyond(&value).is_some() => value,
            (_, Value::Text(word)) if self.words.contains(&word.as_str()) => value,
            (SqlType::Text, _) => self.style.spell(&value).map_or(value, Value::Text),
            // The engine widens the column to compare it, so the parameter has to be widened in the same way.
            (SqlType::Real, _) => match value.as_ref().convert(SqlType::Real) {
                Some(Value::Float(number)) => Value::Float(f64::from(number as f32)),
                _ => value,
            },
            (ty, _) => value.as_ref().convert(ty).unwrap_or(value),
        }
    }
}

impl Value {
    fn integer(&self) -> Option<Self> {
        self.as_ref().convert(SqlType::BigInt)
    }
}

/// Digits inside a string count too, which costs only a needless read.
fn has_long_number(document: &str) -> bool {
    let mut numbers = document.split(['[', ']', '{', '}', ',', ':']).filter(|part| part.parse::<f64>().is_ok());
    numbers.any(|number| number.contains('e') || number.len() > FLOAT_DIGITS && number.parse::<i64>().is_err())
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
        let hundreds = Storage { scale: Some(0), zeros: 2, ..Storage::new(SqlType::Decimal) };
        assert_eq!(hundreds.round(&Value::Int(1250)), Some(Value::Int(1300)));
    }
}
