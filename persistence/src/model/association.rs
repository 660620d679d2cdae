//! The fields that stand for the other side of an association.
//!
//! They hold nothing. The unit of work derives their members from the references that point here, which is why both
//! sides agree at every moment.

use std::fmt;
use std::marker::PhantomData;

use super::{Entity, Handle, Lazy, RawHandle, Ref};

macro_rules! marker {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        pub struct $name<T>(PhantomData<fn() -> T>);

        impl<T> Default for $name<T> {
            fn default() -> Self {
                Self(PhantomData)
            }
        }

        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                Self::default()
            }
        }

        impl<T> PartialEq for $name<T> {
            fn eq(&self, _: &Self) -> bool {
                true
            }
        }

        impl<T> Eq for $name<T> {}

        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($name))
            }
        }
    };
}

marker! {
    /// The field of a `#[one_to_many]` or `#[many_to_many]`.
    ///
    /// Read its members with [`related`](crate::UnitOfWork::related) or [`load`](crate::UnitOfWork::load), and change
    /// them with [`link`](crate::UnitOfWork::link) and [`unlink`](crate::UnitOfWork::unlink).
    Many
}

marker! {
    /// The field of a `#[one_to_one(mapped_by = …)]`: the side without the foreign key.
    ///
    /// Read it with [`related`](crate::UnitOfWork::related), and change it by assigning the other side's reference.
    One
}

/// The type of a field that [`load`](crate::UnitOfWork::load) accepts.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` is always loaded",
    label = "not an association or a `Lazy` field"
)]
pub trait Loadable {
    /// What following or loading the field gives: a `Handle`, an `Option` or `Vec` of them, or nothing for a `Lazy`.
    type Output;

    #[doc(hidden)]
    fn output(members: Vec<RawHandle>) -> Option<Self::Output>;
}

/// The type of a field that leads to other entities.
#[diagnostic::on_unimplemented(
    message = "a field of type `{Self}` is not an association",
    label = "expected `Ref<T>`, `Option<Ref<T>>`, `One<T>` or `Many<T>`"
)]
pub trait Association: Loadable {
    /// The entity on the other side.
    type Target: Entity;
}

macro_rules! associations {
    ($($field:ty => $output:ty, |$handles:ident| $collect:expr;)*) => {$(
        impl<T: Entity> Loadable for $field {
            type Output = $output;

            fn output(members: Vec<RawHandle>) -> Option<$output> {
                let $handles = &mut members.into_iter().map(Handle::new);
                $collect
            }
        }

        impl<T: Entity> Association for $field {
            type Target = T;
        }
    )*};
}

associations! {
    Ref<T> => Handle<T>, |handles| handles.next();
    Option<Ref<T>> => Option<Handle<T>>, |handles| Some(handles.next());
    One<T> => Option<Handle<T>>, |handles| Some(handles.next());
    Many<T> => Vec<Handle<T>>, |handles| Some(handles.collect());
}

impl<T> Loadable for Lazy<T> {
    type Output = ();

    fn output(_: Vec<RawHandle>) -> Option<()> {
        Some(())
    }
}
