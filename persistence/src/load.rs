//! Reads entities and their graphs, and hands the rows to the tracker.
//!
//! A row that is in conflict with its entity does not stop a call. The conflicts are gathered, and reported at its end.

mod attributes;
mod elements;
mod fetch;
mod layout;
mod locks;
mod queries;
mod refresh;
mod walk;

pub(crate) use fetch::with_context;
pub(crate) use layout::Layout;
pub(crate) use locks::check_classes;
pub(crate) use queries::{Hint, ReadRow, entities_only};
pub(crate) use walk::{Mode, Visit, Walk, address};

use crate::model::EntityId;
use crate::query::Defaults;
use crate::session::Session;
use crate::track::{Conflicts, Tracker};

/// The parts of a unit of work that a read uses.
pub(crate) struct Loader<'a> {
    pub(crate) tracker: &'a mut Tracker,
    pub(crate) session: &'a mut Session,
    pub(crate) conflicts: &'a mut Conflicts,
    /// The unit of work's default filters.
    pub(crate) defaults: &'a Defaults,
}

impl Loader<'_> {
    pub(crate) fn new_walk(&self) -> Walk {
        Walk { defaults: self.defaults.clone(), ..Walk::default() }
    }

    pub(crate) fn is_filtered(&self, entity: EntityId, defaults: &Defaults) -> bool {
        defaults.apply_to(&self.tracker.mapping.entities[entity])
    }

    /// Whether a read does without a filter. What it shows then says nothing about what the next read may show.
    pub(crate) fn is_lifted(&self, entity: EntityId, defaults: &Defaults) -> bool {
        defaults.is_less_than(self.defaults, &self.tracker.mapping.entities[entity])
    }
}
