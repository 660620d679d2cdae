//! The trait that maps a Rust type to one column.

use super::{Value, ValueRef, shortest};
use crate::error::Result;

/// The kind of a column, whatever an engine calls it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SqlType {
    /// True or false.
    Bool,
    /// A 16-bit integer.
    SmallInt,
    /// A 32-bit integer.
    Integer,
    /// A 64-bit integer.
    BigInt,
    /// A 64-bit integer without a sign.
    UnsignedBigInt,
    /// A 32-bit float.
    Real,
    /// A 64-bit float.
    Double,
    /// An exact number.
    Decimal,
    /// Text.
    Text,
    /// Bytes.
    Bytes,
    /// A day.
    Date,
    /// A time of day.
    Time,
    /// A date and time with no zone.
    DateTime,
    /// An instant.
    Timestamp,
    /// A UUID.
    Uuid,
    /// A JSON document.
    Json,
}

impl SqlType {
    pub(crate) const fn is_integer(self) -> bool {
        matches!(self, Self::SmallInt | Self::Integer | Self::BigInt | Self::UnsignedBigInt)
    }
}

/// A Rust type that is stored in one column.
///
/// Derive it for a newtype or an enum without fields. For anything else, delegate to a type that has it:
///
/// ```
/// use envelope_orm::{ColumnType, Error, Result, SqlType, Value, ValueRef};
///
/// struct Address(std::net::IpAddr);
///
/// impl ColumnType for Address {
///     const SQL_TYPE: SqlType = SqlType::Text;
///
///     fn to_value(&self) -> Value {
///         self.0.to_string().to_value()
///     }
///
///     fn from_value(value: ValueRef<'_>) -> Result<Self> {
///         String::from_value(value)?.parse().map(Address).map_err(Error::invalid_value)
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored in a column",
    label = "not a column type",
    note = "derive `ColumnType` for an enum or a newtype, or turn on the feature of envelope-orm that maps this type"
)]
pub trait ColumnType: Sized + Send + Sync + 'static {
    /// The column that `create_schema` makes for this type.
    const SQL_TYPE: SqlType;
    /// Whether the type has a value that is stored as NULL.
    const NULLABLE: bool = false;
    /// Every text that is valid, if the type is an enum that is stored by name.
    const VARIANTS: &'static [&'static str] = &[];

    /// The value to store, in the variant that belongs to [`SQL_TYPE`](Self::SQL_TYPE).
    fn to_value(&self) -> Value;

    /// Reads a stored value.
    fn from_value(value: ValueRef<'_>) -> Result<Self>;
}

/// A column type that has a minimum and a maximum. The derive implements it.
pub trait Scalar: ColumnType {
    /// The type without its `Option`.
    type Plain: ColumnType;
}

impl<T: Scalar> Scalar for Option<T> {
    type Plain = T::Plain;
}

macro_rules! integers {
    ($($integer:ty => $sql:ident),*) => {$(
        impl Scalar for $integer {
            type Plain = Self;
        }

        impl ColumnType for $integer {
            const SQL_TYPE: SqlType = SqlType::$sql;

            #[inline]
            fn to_value(&self) -> Value {
                i64::try_from(i128::from(*self)).map_or_else(|_| Value::Decimal(self.to_string()), Value::Int)
            }

            #[inline]
            fn from_value(value: ValueRef<'_>) -> Result<Self> {
                let fitted = match value {
                    ValueRef::Int(number) => Self::try_from(number).ok(),
                    _ => value.to_integer().and_then(|number| Self::try_from(number).ok()),
                };
                fitted.ok_or_else(|| value.mismatch(concat!("`", stringify!($integer), "`")))
            }
        }
    )*};
}

integers!(i8 => SmallInt, i16 => SmallInt, i32 => Integer, i64 => BigInt);
integers!(u8 => SmallInt, u16 => Integer, u32 => BigInt, u64 => UnsignedBigInt);

/// Implements [`ColumnType`] from a conversion each way, of which the second gives an `Option`.
macro_rules! column_type {
    ($rust:ty, $sql:ident, |$this:ident| $to:expr, |$value:ident| $from:expr) => {
        impl $crate::value::Scalar for $rust {
            type Plain = Self;
        }

        impl $crate::value::ColumnType for $rust {
            const SQL_TYPE: $crate::value::SqlType = $crate::value::SqlType::$sql;

            #[inline]
            fn to_value(&self) -> $crate::value::Value {
                let $this = self;
                $to
            }

            #[inline]
            fn from_value($value: $crate::value::ValueRef<'_>) -> $crate::error::Result<Self> {
                $from.ok_or_else(|| $value.mismatch(concat!("`", stringify!($rust), "`")))
            }
        }
    };
}
pub(super) use column_type;

column_type!(bool, Bool, |this| Value::Bool(*this), |value| value.to_bool());
column_type!(f64, Double, |this| Value::Float(*this), |value| value.to_float());
column_type!(f32, Real, |this| Value::Float(shortest(*this)), |value| {
    value.to_float().filter(|wide| (*wide as f32).is_finite() == wide.is_finite()).map(|wide| wide as f32)
});
column_type!(String, Text, |this| Value::Text(this.clone()), |value| match value {
    ValueRef::Text(text) => Some(text.to_owned()),
    _ => value.to_text().map(String::from),
});
column_type!(Vec<u8>, Bytes, |this| Value::Bytes(this.clone()), |value| value.to_bytes());
#[cfg(feature = "uuid")]
column_type!(uuid::Uuid, Uuid, |this| Value::Uuid(this.into_bytes()), |value| value.to_uuid().map(Self::from_bytes));

#[diagnostic::do_not_recommend]
impl<T: ColumnType> ColumnType for Option<T> {
    const SQL_TYPE: SqlType = T::SQL_TYPE;
    const NULLABLE: bool = true;
    const VARIANTS: &'static [&'static str] = T::VARIANTS;

    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_value)
    }

    #[inline]
    fn from_value(value: ValueRef<'_>) -> Result<Self> {
        if value.is_null() { Ok(None) } else { T::from_value(value).map(Some) }
    }
}

/// What can be passed where a `T` is compared or looked up: a `T`, a `&T`, a `&str` for a `String`, the inside of
/// an `Option`, or a tuple of those for a composite key.
#[diagnostic::on_unimplemented(message = "expected a value of type `{T}`, found `{Self}`", label = "not a `{T}`")]
pub trait Argument<T> {
    /// Appends the value of each column.
    #[doc(hidden)]
    fn push_values(self, values: &mut Vec<Value>);
}

macro_rules! arguments {
    ($([$($generics:tt)*] $given:ty => $expected:ty, |$this:ident| $value:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Argument<$expected> for $given {
            fn push_values(self, values: &mut Vec<Value>) {
                let $this = self;
                values.push($value);
            }
        }
    )*};
}

arguments! {
    [T: ColumnType] T => T, |this| this.to_value();
    [T: ColumnType] &T => T, |this| this.to_value();
    [T: ColumnType] T => Option<T>, |this| this.to_value();
    [T: ColumnType] &T => Option<T>, |this| this.to_value();
    [] &str => String, |this| Value::Text(this.to_owned());
    [] &str => Option<String>, |this| Value::Text(this.to_owned());
    [] &&str => String, |this| Value::Text((*this).to_owned());
    [] &&str => Option<String>, |this| Value::Text((*this).to_owned());
    [] &[u8] => Vec<u8>, |this| Value::Bytes(this.to_owned());
}
