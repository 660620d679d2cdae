//! The field that holds a foreign key.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use super::{Entity, Handle, Is, RawHandle};
use crate::value::{Argument, Key, KeyType};

/// A reference without its type. With neither a key nor a handle it is unset.
#[derive(Debug, Clone, Default)]
#[doc(hidden)]
pub struct RawRef {
    pub(crate) key: Option<Key>,
    pub(crate) handle: Option<RawHandle>,
    /// Which of the target's unique keys `key` is. The primary key is 0.
    pub(crate) via: u16,
    /// The key came from the database, so it means the stored row even if another entity is about to replace it.
    pub(crate) stored: bool,
}

impl RawRef {
    pub(crate) fn to_handle(handle: RawHandle) -> Self {
        Self { handle: Some(handle), ..Self::default() }
    }

    pub(crate) fn to_key(key: Key) -> Self {
        Self { key: Some(key), ..Self::default() }
    }

    #[inline]
    pub(crate) fn to_stored(key: Key, via: u16) -> Self {
        Self { key: Some(key), handle: None, via, stored: true }
    }

    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.key.is_some() || self.handle.is_some()
    }

    /// A handle outranks a key, so a reference stays equal to itself when a commit fills in the key.
    pub(crate) fn identity(&self) -> (Option<RawHandle>, Option<(u16, &Key)>) {
        (self.handle, self.key.as_ref().filter(|_| self.handle.is_none()).map(|key| (self.via, key)))
    }
}

impl PartialEq for RawRef {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

/// A reference to another entity: the field of a `#[many_to_one]` or `#[one_to_one]`.
///
/// Make one with `handle.into()` or [`Ref::from_key`], and follow it with
/// [`related`](crate::UnitOfWork::related) or [`load`](crate::UnitOfWork::load). The default is unset, which a commit
/// refuses.
///
/// `==` compares how two references were made: by the same handle, or by the same key. To ask whether they lead to
/// the same entity, compare what `related` returns.
pub struct Ref<T> {
    pub(crate) raw: RawRef,
    target: PhantomData<fn() -> T>,
}

impl<T> Ref<T> {
    pub(crate) fn new(raw: RawRef) -> Self {
        Self { raw, target: PhantomData }
    }

    /// Whether it refers to anything.
    pub fn is_set(&self) -> bool {
        self.raw.is_set()
    }

    /// The handle that it was made from, if any. The references inside an element collection get theirs when it loads.
    pub fn handle(&self) -> Option<Handle<T>> {
        self.raw.handle.map(Handle::new)
    }
}

impl<T: Entity> Ref<T> {
    /// Refers to an entity by its primary key, without loading it.
    pub fn from_key(key: impl Argument<T::Key>) -> Self {
        Self::new(RawRef::to_key(Key::of(key)))
    }

    /// The primary key of the target, without loading it.
    ///
    /// `None` for a reference made from a handle until it is flushed, and for a stored one that `references(…)` another
    /// unique key.
    pub fn key(&self) -> Option<T::Key> {
        let key = self.raw.key.as_ref().filter(|_| self.raw.via == 0)?;
        T::Key::from_values(&mut key.values().iter()).ok()
    }
}

impl<T: Is<P>, P> From<Handle<T>> for Ref<P> {
    fn from(handle: Handle<T>) -> Self {
        Self::new(RawRef::to_handle(handle.raw))
    }
}

impl<T: Is<P>, P> From<Handle<T>> for Option<Ref<P>> {
    fn from(handle: Handle<T>) -> Self {
        Some(handle.into())
    }
}

impl<T> Default for Ref<T> {
    fn default() -> Self {
        Self::new(RawRef::default())
    }
}

impl<T> Clone for Ref<T> {
    fn clone(&self) -> Self {
        Self::new(self.raw.clone())
    }
}

impl<T> PartialEq for Ref<T> {
    fn eq(&self, other: &Self) -> bool {
        self.raw == other.raw
    }
}

impl<T> Eq for Ref<T> {}

impl<T> PartialOrd for Ref<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Ord for Ref<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.raw.identity().cmp(&other.raw.identity())
    }
}

impl<T> Hash for Ref<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.raw.identity().hash(state);
    }
}

impl<T> fmt::Debug for Ref<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.raw.key, self.handle()) {
            (Some(key), _) => write!(f, "Ref({key})"),
            (None, Some(handle)) => write!(f, "Ref({handle:?})"),
            (None, None) => f.write_str("Ref(unset)"),
        }
    }
}
