//! Column values, and the trait that maps a Rust type to one.
//!
//! [`Value`] is the same whichever features are on: the types of `chrono` or `uuid` convert to and from it at the
//! edge, so the drivers and the planner never meet them.

mod borrowed;
pub(crate) mod calendar;
#[cfg(feature = "chrono")]
mod chrono;
mod column_type;
pub(crate) mod decimal;
mod document;
#[cfg(feature = "jiff")]
mod jiff;
#[cfg(feature = "json")]
mod json;
mod key;
mod limits;
mod packed;
mod spelling;
mod storage;
mod system_time;
#[cfg(feature = "time")]
mod time;

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

pub use borrowed::ValueRef;
pub(crate) use borrowed::{hex, shortest};
pub use column_type::{Argument, ColumnType, Scalar, SqlType};
#[cfg(feature = "json")]
pub use json::Json;
pub(crate) use key::Key;
pub use key::KeyType;
#[cfg(any(feature = "sqlite", feature = "mysql"))]
pub(crate) use limits::Floats;
pub(crate) use limits::Limits;
#[cfg(feature = "mysql")]
pub(crate) use limits::Repertoire;
pub(crate) use packed::Packed;
pub(crate) use spelling::{Spelling, SpellingKind, Style};
pub(crate) use storage::{Rewrites, Storage};

/// No number, date or UUID takes more bytes in a statement.
const FIXED_WIRE_SIZE: usize = 40;

/// The value of one column.
///
/// Equality is by meaning: the decimals `1.5` and `1.50` are equal, and so are two NaNs.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
// After a one-byte tag, a move is several overlapping unaligned copies, and each stalls the next read.
#[repr(u64)]
pub enum Value {
    /// SQL's NULL.
    #[default]
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer. A `u64` beyond its range is a `Decimal`.
    Int(i64),
    /// A floating-point number.
    Float(f64),
    /// An exact number in plain notation, such as `-12.50`.
    Decimal(String),
    /// Text.
    Text(String),
    /// Bytes.
    Bytes(Vec<u8>),
    /// Days since 1970-01-01.
    Date(i32),
    /// Nanoseconds since midnight.
    Time(i64),
    /// A date and time with no zone: seconds since 1970-01-01 00:00, and nanoseconds.
    DateTime(i64, u32),
    /// An instant: seconds since 1970-01-01 00:00 UTC, and nanoseconds.
    Timestamp(i64, u32),
    /// A UUID.
    Uuid([u8; 16]),
    /// A JSON document, with the keys of its objects sorted.
    Json(String),
}

/// Makes room first, so that the item is built in place. `push` builds it on the stack, and reading it back from there stalls.
#[inline(always)]
pub(crate) fn push_with<T>(items: &mut Vec<T>, make: impl FnOnce() -> T) {
    items.extend(std::iter::once_with(make));
}

/// The form in which values are compared and hashed.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Canonical<'a> {
    Null,
    Number(u8, i64, u32),
    Bytes(u8, &'a [u8]),
}

impl Value {
    /// Borrows the value.
    #[inline]
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Null => ValueRef::Null,
            Self::Bool(value) => ValueRef::Bool(*value),
            Self::Int(value) => ValueRef::Int(*value),
            Self::Float(value) => ValueRef::Float(*value),
            Self::Decimal(value) => ValueRef::Decimal(value),
            Self::Text(value) => ValueRef::Text(value),
            Self::Bytes(value) => ValueRef::Bytes(value),
            Self::Date(days) => ValueRef::Date(*days),
            Self::Time(nanos) => ValueRef::Time(*nanos),
            Self::DateTime(seconds, nanos) => ValueRef::DateTime(*seconds, *nanos),
            Self::Timestamp(seconds, nanos) => ValueRef::Timestamp(*seconds, *nanos),
            Self::Uuid(value) => ValueRef::Uuid(*value),
            Self::Json(value) => ValueRef::Json(value),
        }
    }

    /// Whether this is NULL.
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub(crate) fn sql_type(&self) -> SqlType {
        match self {
            Self::Bool(_) => SqlType::Bool,
            Self::Int(_) => SqlType::BigInt,
            Self::Float(_) => SqlType::Double,
            Self::Decimal(_) => SqlType::Decimal,
            Self::Null | Self::Text(_) => SqlType::Text,
            Self::Bytes(_) => SqlType::Bytes,
            Self::Date(_) => SqlType::Date,
            Self::Time(_) => SqlType::Time,
            Self::DateTime(..) => SqlType::DateTime,
            Self::Timestamp(..) => SqlType::Timestamp,
            Self::Uuid(_) => SqlType::Uuid,
            Self::Json(_) => SqlType::Json,
        }
    }

    /// An upper bound of the bytes that the value takes in a statement, escapes included.
    pub(crate) fn wire_size(&self) -> usize {
        match self {
            Self::Text(text) | Self::Json(text) | Self::Decimal(text) => {
                16 + text.len() + 5 * text.bytes().filter(|byte| matches!(byte, ..0x20 | b'"' | b'\\')).count()
            }
            Self::Bytes(bytes) => 16 + 2 * bytes.len(),
            _ => FIXED_WIRE_SIZE,
        }
    }

    /// A bound of [`wire_size`](Self::wire_size) that needs no look at the bytes.
    #[inline]
    pub(crate) fn largest_wire_size(&self) -> usize {
        match self {
            Self::Text(text) | Self::Json(text) | Self::Decimal(text) => 16 + 6 * text.len(),
            Self::Bytes(_) => self.wire_size(),
            _ => FIXED_WIRE_SIZE,
        }
    }

    fn canonical(&self) -> Canonical<'_> {
        match self {
            Self::Null => Canonical::Null,
            Self::Bool(value) => Canonical::Number(0, i64::from(*value), 0),
            Self::Int(value) => Canonical::Number(1, *value, 0),
            Self::Float(value) if value.is_nan() => Canonical::Number(2, 0, 1),
            // Adding zero turns -0.0 into 0.0, which the engines hold equal.
            Self::Float(value) => Canonical::Number(2, (value + 0.0).to_bits().cast_signed(), 0),
            Self::Date(days) => Canonical::Number(3, i64::from(*days), 0),
            Self::Time(nanos) => Canonical::Number(4, *nanos, 0),
            Self::DateTime(seconds, nanos) => Canonical::Number(5, *seconds, *nanos),
            Self::Timestamp(seconds, nanos) => Canonical::Number(6, *seconds, *nanos),
            Self::Decimal(text) => Canonical::Bytes(0, decimal::trim(text).as_bytes()),
            Self::Text(text) => Canonical::Bytes(1, text.as_bytes()),
            Self::Bytes(bytes) => Canonical::Bytes(2, bytes),
            Self::Uuid(bytes) => Canonical::Bytes(3, bytes),
            Self::Json(text) => Canonical::Bytes(4, text.as_bytes()),
        }
    }

    /// A total order that is the same in every process. It is not the engine's order.
    pub(crate) fn order(&self, other: &Self) -> Ordering {
        self.canonical().cmp(&other.canonical())
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => left == right,
            (Self::Text(left), Self::Text(right)) => left == right,
            (Self::Float(left), Self::Float(right)) if left == right => true,
            _ => self.canonical() == other.canonical(),
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.canonical().hash(state);
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_ref().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_equal_by_meaning() {
        assert_eq!(Value::Decimal("1.50".into()), Value::Decimal("1.5".into()));
        assert_eq!(Value::Decimal("-0.00".into()), Value::Decimal("0".into()));
        assert_ne!(Value::Decimal("10".into()), Value::Decimal("1".into()));
        assert_eq!(Value::Float(f64::NAN), Value::Float(-f64::NAN));
        assert_ne!(Value::Text("a".into()), Value::Text("A".into()));
    }
}
