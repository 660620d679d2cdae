//! The names of tables and columns.

use heck::ToSnakeCase;

use crate::model::{Descriptor, Naming};

/// Spells the names of one entity. Its own convention applies to derived names only, and the model's to all.
#[derive(Clone, Copy)]
pub(super) struct Names {
    pub(super) descriptor: &'static Descriptor,
    pub(super) model: Option<Naming>,
}

impl Names {
    pub(super) fn given(self, name: &str) -> String {
        self.model.map_or_else(|| name.to_owned(), |naming| naming.apply(name))
    }

    pub(super) fn derived(self, name: &str) -> String {
        self.given(
            &self
                .descriptor
                .ancestry()
                .find_map(|class| class.naming)
                .map_or_else(|| name.to_owned(), |naming| naming.apply(name)),
        )
    }

    pub(super) fn either(self, given: Option<&str>, derived: &str) -> String {
        given.map_or_else(|| self.derived(derived), |name| self.given(name))
    }

    /// The struct's name in snake case.
    pub(super) fn stem(self) -> String {
        self.descriptor.name.to_snake_case()
    }

    pub(super) fn schema(self) -> Option<String> {
        self.descriptor.ancestry().find_map(|class| class.schema).map(str::to_owned)
    }

    pub(super) fn table(self) -> String {
        self.either(self.descriptor.table, &self.stem())
    }
}
