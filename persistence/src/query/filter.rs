//! Conditions and orders on an entity.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, Not};

use super::{Condition, Node, Sort};
use crate::model::{Entity, Is, Related};

/// A condition on the entity `E`, such as `Author::NAME.eq("Austen")`.
///
/// Combine filters with [`and`](Self::and), [`or`](Self::or) and [`not`](Self::not), or with `&`, `|` and `!`. As in
/// SQL, a comparison with a NULL column holds neither way.
pub struct Filter<E> {
    pub(crate) condition: Condition,
    entity: PhantomData<fn(E)>,
}

impl<E> Filter<E> {
    pub(crate) fn new(condition: Condition) -> Self {
        Self { condition, entity: PhantomData }
    }

    /// Any condition that sea-query can write. The entity's table goes by the alias `t`.
    pub fn raw(condition: impl Into<sea_query::Expr>) -> Self {
        Self::new(Condition::Raw(Box::new(condition.into())))
    }

    /// Holds for the entities of the class `Sub`, and of those below it.
    pub fn is<Sub: Entity + Is<E>>() -> Self {
        Self::new(Condition::Class(Sub::descriptor()))
    }

    /// A filter on a class above `E`. It holds for the entities that are an `E` and satisfy this one.
    pub fn upcast<Parent>(self) -> Filter<Parent>
    where
        E: Entity + Is<Parent>,
    {
        Filter::new(Condition::Class(E::descriptor()).and(self.condition))
    }

    /// The same filter as one on a subclass.
    pub fn of<Sub: Is<E>>(self) -> Filter<Sub> {
        Filter::new(self.condition)
    }

    /// Holds if every one of `filters` does, and so if there are none.
    pub fn all(filters: impl IntoIterator<Item = Self>) -> Self {
        filters.into_iter().fold(Self::new(Condition::TRUE), BitAnd::bitand)
    }

    /// Holds if at least one of `filters` does.
    pub fn any(filters: impl IntoIterator<Item = Self>) -> Self {
        filters.into_iter().fold(Self::new(Condition::Or(Vec::new())), BitOr::bitor)
    }

    /// Holds if both do.
    #[must_use]
    pub fn and<O, How>(self, other: Filter<O>) -> Filter<E::Narrower>
    where
        E: Related<O, How>,
    {
        Filter::new(self.condition.and(other.condition))
    }

    /// Holds if either does.
    #[must_use]
    pub fn or<O, How>(self, other: Filter<O>) -> Filter<E::Narrower>
    where
        E: Related<O, How>,
    {
        Filter::new(self.condition.or(other.condition))
    }

    /// Holds if this one is false.
    #[must_use]
    #[expect(clippy::should_implement_trait, reason = "the trait is implemented too; this one needs no import")]
    pub fn not(self) -> Self {
        Self::new(self.condition.negate())
    }
}

/// `None` is the filter that always holds, so an optional search parameter needs no branch.
impl<E> From<Option<Filter<E>>> for Filter<E> {
    fn from(filter: Option<Self>) -> Self {
        Self::all(filter)
    }
}

impl<E: Is<P>, P> BitAnd<Filter<P>> for Filter<E> {
    type Output = Self;

    fn bitand(self, other: Filter<P>) -> Self {
        Self::new(self.condition.and(other.condition))
    }
}

impl<E: Is<P>, P> BitOr<Filter<P>> for Filter<E> {
    type Output = Self;

    fn bitor(self, other: Filter<P>) -> Self {
        Self::new(self.condition.or(other.condition))
    }
}

impl<E> Not for Filter<E> {
    type Output = Self;

    fn not(self) -> Self {
        Self::new(self.condition.negate())
    }
}

impl<E> Clone for Filter<E> {
    fn clone(&self) -> Self {
        Self::new(self.condition.clone())
    }
}

impl<E> fmt::Debug for Filter<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.condition.fmt(f)
    }
}

/// One level of the order of a query on `E`, such as `Author::NAME.asc()`. NULL is the smallest value on every engine.
pub struct Order<E> {
    pub(crate) sort: Sort,
    entity: PhantomData<fn(E)>,
}

impl<E> Order<E> {
    pub(super) fn new(by: Node, descending: bool) -> Self {
        Self { sort: Sort { by, descending }, entity: PhantomData }
    }
}

impl<E> Clone for Order<E> {
    fn clone(&self) -> Self {
        Self::new(self.sort.by.clone(), self.sort.descending)
    }
}

impl<E> fmt::Debug for Order<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sort.fmt(f)
    }
}
