//! Handles: the names of entities inside a unit of work.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::num::NonZeroU32;

use super::Is;

/// A handle without its type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(hidden)]
pub struct RawHandle {
    pub(crate) unit: NonZeroU32,
    pub(crate) slot: u32,
    /// Tells apart the entities that held one slot in turn.
    pub(crate) generation: u32,
}

/// Names one entity of one [`UnitOfWork`](crate::UnitOfWork). Read and write it as `uow[handle]`.
///
/// Two handles are equal when they name the same entity. A handle stays valid across commits.
pub struct Handle<T> {
    pub(crate) raw: RawHandle,
    entity: PhantomData<fn() -> T>,
}

impl<T> Handle<T> {
    pub(crate) fn new(raw: RawHandle) -> Self {
        Self { raw, entity: PhantomData }
    }

    pub(crate) fn all(raw: Vec<RawHandle>) -> Vec<Self> {
        let mut handles = Vec::with_capacity(raw.len());
        for raw in raw {
            handles.push(Self::new(raw));
        }
        handles
    }

    /// The same entity as one of a class above its own. [`downcast`](crate::UnitOfWork::downcast) goes back.
    pub fn upcast<Parent>(self) -> Handle<Parent>
    where
        T: Is<Parent>,
    {
        Handle::new(self.raw)
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

impl<T> PartialEq for Handle<T> {
    fn eq(&self, other: &Self) -> bool {
        self.raw == other.raw
    }
}

impl<T> Eq for Handle<T> {}

/// An order with no meaning, which lets handles be sorted and kept in a `BTreeSet`.
impl<T> Ord for Handle<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.raw.cmp(&other.raw)
    }
}

impl<T> PartialOrd for Handle<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Hash for Handle<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.raw.hash(state);
    }
}

impl<T> fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = std::any::type_name::<T>();
        write!(f, "Handle<{}>({})", name.rsplit("::").next().unwrap_or(name), self.raw.slot)
    }
}
