//! The typed constants, such as `Author::NAME`.

use std::fmt;
use std::marker::PhantomData;

use super::{Descriptor, Is};

const DEEPEST: usize = 15;

/// The positions of attributes, each within the embeddable or entity that the one before leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Path {
    steps: [u16; DEEPEST],
    length: u16,
}

impl Path {
    pub(crate) const fn new(index: usize) -> Self {
        let mut steps = [0; DEEPEST];
        steps[0] = index as u16;
        Self { steps, length: 1 }
    }

    /// Empty if more steps were joined than a path holds, which whoever resolves it reports.
    pub(crate) fn steps(&self) -> &[u16] {
        self.steps.get(..self.length.into()).unwrap_or_default()
    }

    pub(crate) fn join(mut self, rest: Self) -> Self {
        for (place, step) in self.steps.iter_mut().skip(self.length.into()).zip(rest.steps) {
            *place = step;
        }
        self.length = self.length.saturating_add(rest.length);
        self
    }
}

/// Names a field of type `F` that is reached from `E`.
///
/// Each field of an entity or embeddable has one as a constant, such as `Author::NAME`. Use it in filters and orders,
/// and with [`related`](crate::UnitOfWork::related), [`load`](crate::UnitOfWork::load) and
/// [`link`](crate::UnitOfWork::link).
pub struct Attribute<E, F> {
    path: Path,
    /// The subclass among whose own attributes the path starts.
    subclass: Option<fn() -> &'static Descriptor>,
    types: PhantomData<fn(E) -> F>,
}

impl<E, F> Attribute<E, F> {
    #[doc(hidden)]
    pub const fn __new(index: usize, subclass: Option<fn() -> &'static Descriptor>) -> Self {
        Self { path: Path::new(index), subclass, types: PhantomData }
    }

    pub(crate) const fn at(path: Path) -> Self {
        Self { path, subclass: None, types: PhantomData }
    }

    pub(crate) fn path(self) -> Path {
        let mut path = self.path;
        path.steps[0] += self.subclass.map_or(0, |subclass| subclass().offset()) as u16;
        path
    }

    /// The same attribute as one of a subclass, for the few places that do not take a parent's constant as it is.
    pub const fn of<Sub: Is<E>>(self) -> Attribute<Sub, F> {
        Attribute { path: self.path, subclass: self.subclass, types: PhantomData }
    }
}

impl<E, F> Clone for Attribute<E, F> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<E, F> Copy for Attribute<E, F> {}

impl<E, F> fmt::Debug for Attribute<E, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Attribute").field(&self.path().steps()).finish()
    }
}
