//! The default filters that a read is under.

use std::sync::Arc;

use super::Condition;
use crate::model::{Descriptor, EntityMap};

#[derive(Debug, Clone, Default)]
pub(crate) struct Defaults(Vec<Arc<Named>>);

#[derive(Debug)]
struct Named {
    name: String,
    class: &'static Descriptor,
    condition: Condition,
}

impl PartialEq for Defaults {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().map(Arc::as_ptr).eq(other.0.iter().map(Arc::as_ptr))
    }
}

impl Defaults {
    pub(crate) const NONE: &Self = &Self(Vec::new());

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn set(&mut self, name: &str, class: &'static Descriptor, condition: Condition) {
        self.0.retain(|known| known.name != name || known.class != class);
        self.0.push(Arc::new(Named { name: name.to_owned(), class, condition }));
    }

    /// Returns those that it takes away.
    pub(crate) fn lift(&mut self, name: &str) -> Self {
        Self(self.0.extract_if(.., |known| known.name == name).collect())
    }

    fn on(&self, map: &EntityMap) -> impl Iterator<Item = &Arc<Named>> {
        self.0.iter().filter(|filter| {
            map.descriptor.is_a(filter.class) || map.classes.iter().any(|class| class.is_a(filter.class))
        })
    }

    pub(crate) fn apply_to(&self, map: &EntityMap) -> bool {
        self.on(map).next().is_some()
    }

    /// Whether it lacks one of `all` that applies to the entity.
    pub(crate) fn is_less_than(&self, all: &Self, map: &EntityMap) -> bool {
        self.on(map).count() < all.on(map).count()
    }

    /// What the rows of an entity have to satisfy. A filter on a subclass lets the other classes through.
    pub(crate) fn condition(&self, map: &EntityMap) -> Condition {
        let condition = |filter: &Arc<Named>| match map.descriptor.is_a(filter.class) {
            true => filter.condition.clone(),
            false => Condition::Class(filter.class).negate().or(filter.condition.clone()),
        };
        Condition::And(self.on(map).map(condition).collect())
    }
}
