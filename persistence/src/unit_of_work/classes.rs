//! Asks for the class of an entity in a hierarchy.

use super::UnitOfWork;
use crate::model::{Entity, Handle};

impl UnitOfWork {
    /// The same entity as one of the class `Sub`, if it is of that class or of one below it.
    pub fn downcast<Sub: Entity>(&self, handle: Handle<impl Entity>) -> Option<Handle<Sub>> {
        let slot = self.tracker.slot(handle.raw).ok()?;
        self.tracker.is_a(slot, Sub::descriptor()).then(|| Handle::new(handle.raw))
    }

    /// The name of the entity's own struct, unless the handle is not of this unit of work.
    pub fn class_name(&self, handle: Handle<impl Entity>) -> Option<&'static str> {
        Some(self.tracker.object(self.tracker.slot(handle.raw).ok()?).class()?.name)
    }
}

/// Branches on the class of an entity. The first arm that [`downcast`](UnitOfWork::downcast) accepts is taken, so a
/// subclass goes before its parent.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity(inheritance = joined)] struct Animal { #[id] id: i64 }
/// # #[entity] struct Dog { #[extends] base: Animal, tricks: i32 }
/// fn tricks(uow: &UnitOfWork, animal: Handle<Animal>) -> i32 {
///     match_class!(uow, animal, {
///         Dog(dog) => uow[dog].tricks,
///         _ => 0,
///     })
/// }
/// ```
#[macro_export]
macro_rules! match_class {
    ($uow:expr, $handle:expr, { $($($class:ident)::+($name:pat) => $arm:expr,)* _ => $otherwise:expr $(,)? }) => {{
        let handle = $handle;
        $(if let ::core::option::Option::Some($name) = $uow.downcast::<$($class)::+>(handle) { $arm } else)* { $otherwise }
    }};
}
