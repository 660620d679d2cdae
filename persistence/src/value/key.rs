//! Keys: as the identity map holds them, and as an application writes them.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::slice::Iter;
use std::sync::Arc;

use super::{Argument, ColumnType, Value, ValueRef};
use crate::error::Result;

/// The values of a primary or unique key. The common ones need no allocation.
#[derive(Debug, Clone, PartialEq, Eq)]
#[repr(u64)] // As for `Value`.
pub(crate) enum Key {
    Int(i64),
    Uuid([u8; 16]),
    Parts(Arc<[Value]>),
}

impl Key {
    #[inline]
    pub(crate) fn single(value: Value) -> Self {
        match value {
            Value::Int(number) => Self::Int(number),
            Value::Uuid(bytes) => Self::Uuid(bytes),
            other => Self::Parts(Arc::new([other])),
        }
    }

    pub(crate) fn new(parts: Vec<Value>) -> Self {
        <[Value; 1]>::try_from(parts).map_or_else(|parts| Self::Parts(parts.into()), |[only]| Self::single(only))
    }

    pub(crate) fn of<T>(key: impl Argument<T>) -> Self {
        let mut parts = Vec::new();
        key.push_values(&mut parts);
        Self::new(parts)
    }

    pub(crate) fn len(&self) -> usize {
        if let Self::Parts(parts) = self { parts.len() } else { 1 }
    }

    #[inline]
    pub(crate) fn part(&self, index: usize) -> Value {
        match self {
            Self::Int(number) => Value::Int(*number),
            Self::Uuid(bytes) => Value::Uuid(*bytes),
            Self::Parts(parts) => parts.get(index).cloned().unwrap_or_default(),
        }
    }

    pub(crate) fn values(&self) -> Vec<Value> {
        (0..self.len()).map(|index| self.part(index)).collect()
    }
}

impl Hash for Key {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Int(number) => state.write_i64(*number),
            Self::Uuid(bytes) => state.write(bytes),
            Self::Parts(parts) => parts.hash(state),
        }
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_parts = |left: &[Value], right: &[Value]| {
            let differing = left.iter().zip(right).map(|(left, right)| left.order(right)).find(|order| order.is_ne());
            differing.unwrap_or(left.len().cmp(&right.len()))
        };
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => left.cmp(right),
            (Self::Uuid(left), Self::Uuid(right)) => left.cmp(right),
            (Self::Parts(left), Self::Parts(right)) => by_parts(left, right),
            _ => by_parts(&self.values(), &other.values()),
        }
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<String> = self.values().iter().map(Value::to_string).collect();
        if let [only] = parts.as_slice() { f.write_str(only) } else { write!(f, "({})", parts.join(", ")) }
    }
}

/// The Rust type of a primary key: a column type, an embeddable, or a tuple of those.
pub trait KeyType: Sized + Send + Sync + 'static {
    /// Takes as many values as the key has columns.
    #[doc(hidden)]
    fn from_values(values: &mut Iter<'_, Value>) -> Result<Self>;
}

impl<T: ColumnType> KeyType for T {
    fn from_values(values: &mut Iter<'_, Value>) -> Result<Self> {
        T::from_value(values.next().map_or(ValueRef::Null, Value::as_ref))
    }
}

macro_rules! tuples {
    ($(($($part:ident $given:ident $index:tt),*))*) => {$(
        impl<$($part: KeyType),*> KeyType for ($($part,)*) {
            fn from_values(values: &mut Iter<'_, Value>) -> Result<Self> {
                Ok(($($part::from_values(values)?,)*))
            }
        }

        #[diagnostic::do_not_recommend]
        impl<$($part, $given: Argument<$part>),*> Argument<($($part,)*)> for ($($given,)*) {
            fn push_values(self, values: &mut Vec<Value>) {
                $(self.$index.push_values(values);)*
            }
        }
    )*};
}

tuples! {
    (A GA 0, B GB 1)
    (A GA 0, B GB 1, C GC 2)
    (A GA 0, B GB 1, C GC 2, D GD 3)
    (A GA 0, B GB 1, C GC 2, D GD 3, E GE 4)
    (A GA 0, B GB 1, C GC 2, D GD 3, E GE 4, F GF 5)
    (A GA 0, B GB 1, C GC 2, D GD 3, E GE 4, F GF 5, G GG 6)
    (A GA 0, B GB 1, C GC 2, D GD 3, E GE 4, F GF 5, G GG 6, H GH 7)
}
