//! How each type of field turns into leaves and back.
//!
//! A leaf is one value, one reference or one element collection. The attribute on a field picks its [`kind`], so a
//! type that does not suit the attribute fails to compile at that field.

use std::cmp::Ordering;

use super::lazy::State;
use super::{Embeddable, Entity, Lazy, Many, One, RawRef, Reader, Ref, Shape};
use crate::error::Result;
use crate::value::{ColumnType, Key, Value, push_with};

/// The content of one leaf. An empty reference is `Value(Null)`.
#[derive(Debug, Clone, PartialEq)]
#[doc(hidden)]
pub enum Datum {
    Value(Value),
    Reference(RawRef),
    Elements(Vec<Vec<Datum>>),
    /// A lazy attribute that is not loaded.
    Absent,
}

impl Datum {
    pub(crate) const NULL: Self = Self::Value(Value::Null);

    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Value(Value::Null))
    }

    pub(crate) fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }

    pub(crate) fn reference(&self) -> Option<&RawRef> {
        if let Self::Reference(reference) = self { Some(reference) } else { None }
    }

    /// Sorts the rows of a set or a map, so that equal collections have equal leaves.
    pub(crate) fn sort(rows: &mut [Vec<Self>]) {
        let order = |(left, right): (&Self, &Self)| match (left, right) {
            (Self::Value(left), Self::Value(right)) => left.order(right),
            _ => left.reference().map(RawRef::identity).cmp(&right.reference().map(RawRef::identity)),
        };
        rows.sort_by(|left, right| left.iter().zip(right).map(order).find(|by| by.is_ne()).unwrap_or(Ordering::Equal));
    }
}

impl RawRef {
    fn write(&self, out: &mut Vec<Datum>) {
        let Self { handle, via, stored, .. } = *self;
        match self.key {
            Some(Key::Int(key)) => {
                push_with(out, || Datum::Reference(Self { key: Some(Key::Int(key)), handle, via, stored }))
            }
            None if handle.is_some() => push_with(out, || Datum::Reference(Self { key: None, handle, via, stored })),
            None => out.push(Datum::NULL),
            Some(_) => out.push(Datum::Reference(self.clone())),
        }
    }
}

/// The kinds of mapping, one for each family of attributes.
#[doc(hidden)]
pub mod kind {
    pub struct Column;
    pub struct Embedded;
    pub struct Reference;
    pub struct Many;
    pub struct One;
    /// An element collection whose elements, and keys if it is a map, are of the kinds `K`.
    pub struct ElementCollection<K>(K);
}

#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` does not suit its mapping",
    label = "this type and the field's attribute do not go together",
    note = "a plain field needs a `ColumnType`, which enums and newtypes can derive, and other crates' types get from a feature",
    note = "`Ref<T>` goes with `#[many_to_one]` or `#[one_to_one]`, `Many<T>` with `#[one_to_many]` or `#[many_to_many]`, `One<T>` with `#[one_to_one(mapped_by = …)]`",
    note = "an embeddable goes with `#[embedded]`, and a `Lazy` list, set or map with `#[element_collection]`"
)]
#[doc(hidden)]
pub trait Field<K>: Sized {
    const LEAVES: usize = 1;
    /// Whether the field can be empty.
    const OPTIONAL: bool = false;

    fn shape() -> Shape;
    fn read(reader: &mut Reader<'_>) -> Result<Self>;
    fn write(&self, out: &mut Vec<Datum>);

    /// The reference that the field holds, in place.
    fn reference(&self) -> Option<&RawRef> {
        None
    }

    fn reference_mut(&mut self) -> Option<&mut RawRef> {
        None
    }
}

#[diagnostic::do_not_recommend]
impl<T: ColumnType> Field<kind::Column> for T {
    const OPTIONAL: bool = T::NULLABLE;

    fn shape() -> Shape {
        Shape::Column {
            ty: T::SQL_TYPE,
            nullable: T::NULLABLE,
            variants: T::VARIANTS,
            canonical: |stored| Ok(T::from_value(stored)?.to_value()),
        }
    }

    #[inline]
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        T::from_value(reader.value()?)
    }

    #[inline]
    fn write(&self, out: &mut Vec<Datum>) {
        push_with(out, || Datum::Value(self.to_value()));
    }
}

#[diagnostic::do_not_recommend]
impl<T: Entity> Field<kind::Reference> for Ref<T> {
    fn shape() -> Shape {
        Shape::Reference { target: T::descriptor, optional: false }
    }

    fn reference(&self) -> Option<&RawRef> {
        Some(&self.raw)
    }

    fn reference_mut(&mut self) -> Option<&mut RawRef> {
        Some(&mut self.raw)
    }

    #[inline]
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.required_reference().map(Self::new)
    }

    fn write(&self, out: &mut Vec<Datum>) {
        self.raw.write(out);
    }
}

#[diagnostic::do_not_recommend]
impl<T: Entity> Field<kind::Reference> for Option<Ref<T>> {
    const OPTIONAL: bool = true;

    fn shape() -> Shape {
        Shape::Reference { target: T::descriptor, optional: true }
    }

    fn reference(&self) -> Option<&RawRef> {
        Some(&self.as_ref()?.raw)
    }

    fn reference_mut(&mut self) -> Option<&mut RawRef> {
        Some(&mut self.as_mut()?.raw)
    }

    #[inline]
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(reader.reference()?.map(Ref::new))
    }

    fn write(&self, out: &mut Vec<Datum>) {
        match self {
            Some(reference) => Field::<kind::Reference>::write(reference, out),
            None => out.push(Datum::NULL),
        }
    }
}

macro_rules! inverse {
    ($field:ident, $many:literal) => {
        #[diagnostic::do_not_recommend]
        impl<T: Entity> Field<kind::$field> for $field<T> {
            const LEAVES: usize = 0;

            fn shape() -> Shape {
                Shape::Inverse { target: T::descriptor, many: $many }
            }

            fn read(_: &mut Reader<'_>) -> Result<Self> {
                Ok(Self::default())
            }

            fn write(&self, _: &mut Vec<Datum>) {}
        }
    };
}

inverse!(Many, true);
inverse!(One, false);

#[diagnostic::do_not_recommend]
impl<T: Embeddable> Field<kind::Embedded> for T {
    const LEAVES: usize = T::LEAVES;

    fn shape() -> Shape {
        Shape::Embedded { descriptor: T::descriptor(), optional: false }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        <T as Embeddable>::read(reader)
    }

    fn write(&self, out: &mut Vec<Datum>) {
        Embeddable::write(self, out);
    }
}

#[diagnostic::do_not_recommend]
impl<T: Embeddable> Field<kind::Embedded> for Option<T> {
    const LEAVES: usize = T::LEAVES;
    const OPTIONAL: bool = true;

    fn shape() -> Shape {
        Shape::Embedded { descriptor: T::descriptor(), optional: true }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        if reader.skip_nulls(T::LEAVES)? { Ok(None) } else { <T as Embeddable>::read(reader).map(Some) }
    }

    fn write(&self, out: &mut Vec<Datum>) {
        match self {
            Some(embedded) => Embeddable::write(embedded, out),
            None => out.resize(out.len() + T::LEAVES, Datum::NULL),
        }
    }
}

macro_rules! lazy {
    ($kind:ty) => {
        #[diagnostic::do_not_recommend]
        impl<T: Field<$kind>> Field<$kind> for Lazy<T> {
            const LEAVES: usize = T::LEAVES;
            const OPTIONAL: bool = T::OPTIONAL;

            fn shape() -> Shape {
                Shape::Lazy(Box::new(T::shape()))
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                match reader.skip_absent(T::LEAVES) {
                    Some(attribute) => Ok(Self(State::Unloaded(attribute))),
                    None => T::read(reader).map(Self::new),
                }
            }

            fn write(&self, out: &mut Vec<Datum>) {
                match &self.0 {
                    State::Loaded(value) => value.write(out),
                    State::Unloaded(_) => out.resize(out.len() + T::LEAVES, Datum::Absent),
                }
            }
        }
    };
}

lazy!(kind::Column);
lazy!(kind::Embedded);
