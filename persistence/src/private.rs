//! What generated code calls. None of it is part of the public API.

pub use crate::model::{
    AttributeDescriptor, Below, Datum, Descriptor, EmbeddableDescriptor, Extensible, Field, Heritage, Object, OnDelete,
    RawRef, Reader, Shape, Strategy, Subclass, kind,
};
#[cfg(feature = "_planning-benchmark")]
pub use crate::plan::scenarios::Scenario;
use crate::value::{ColumnType, SqlType, Value};
pub use inventory;

pub fn blank<T: ColumnType + Default>() -> Value {
    T::default().to_value()
}

/// Finds out whether `T` has a `Default`: the method of `&Probe<T>` is preferred wherever it applies.
pub struct Probe<T>(pub std::marker::PhantomData<T>);

pub trait DefaultProbe {
    fn default_object(&self) -> Option<Box<dyn Object>> {
        None
    }
}

impl<T> DefaultProbe for Probe<T> {}

impl<T: Object + Default> DefaultProbe for &Probe<T> {
    fn default_object(&self) -> Option<Box<dyn Object>> {
        Some(Box::new(T::default()))
    }
}

/// `graph!` names the fields of a subgraph on what these return, in code that never runs.
pub fn inside<F: crate::Subgraph>(_: &F) -> Option<&F::Inner> {
    None
}

pub fn inside_keys<F: crate::KeySubgraph>(_: &F) -> Option<&F::Inner> {
    None
}

pub fn cast<Sub: crate::Is<T>, T>(_: &T) -> Option<&Sub> {
    None
}

pub const fn is_counter<T: ColumnType>() -> bool {
    T::SQL_TYPE.is_integer() && !T::NULLABLE
}

pub const fn is_instant<T: ColumnType>() -> bool {
    matches!(T::SQL_TYPE, SqlType::Timestamp | SqlType::DateTime)
}

pub fn push_values<T: crate::Embeddable>(embeddable: &T, values: &mut Vec<Value>) {
    let mut data = Vec::new();
    embeddable.write(&mut data);
    values.extend(data.into_iter().map(|datum| if let Datum::Value(value) = datum { value } else { Value::Null }));
}

/// Lets an embeddable be a key, a subgraph and a step of a path.
#[doc(hidden)]
#[macro_export]
macro_rules! __embeddable_key {
    ($embeddable:ty) => {
        impl $crate::KeyType for $embeddable {
            fn from_values(values: &mut ::core::slice::Iter<'_, $crate::Value>) -> $crate::Result<Self> {
                $crate::__private::Reader::from_values(
                    values,
                    <Self as $crate::Embeddable>::LEAVES,
                    <Self as $crate::Embeddable>::read,
                )
            }
        }

        impl $crate::Argument<$embeddable> for $embeddable {
            fn push_values(self, values: &mut ::std::vec::Vec<$crate::Value>) {
                $crate::__private::push_values(&self, values);
            }
        }

        impl $crate::Argument<$embeddable> for &$embeddable {
            fn push_values(self, values: &mut ::std::vec::Vec<$crate::Value>) {
                $crate::__private::push_values(self, values);
            }
        }

        impl $crate::Subgraph for $embeddable {
            type Inner = Self;
        }

        impl $crate::Nested for $embeddable {
            type Inner = Self;
        }
    };
}
