//! The entities of one unit of work, and what has happened to them.
//!
//! The state is in five parts, each of which keeps its fields to itself: [`Store`], [`IdentityMap`], [`Relationships`],
//! [`Visibility`] and [`UndoLog`]. The other modules are functions over those parts, and follow five rules:
//!
//! 1. What a flush writes follows from two states: as read, and as it is now. [`Marks`] keep what those cannot tell.
//! 2. What belongs to an entity lives in its envelope, and goes when that does.
//! 3. Every change that may have to be undone passes through the undo log.
//! 4. An element collection or a link is an attribute like any other, in conflicts, refreshes and passivation.
//! 5. One function checks the invariants, and the tests call it after every step.

mod arrivals;
mod cascade;
mod changes;
mod collections;
mod compare;
mod conflicts;
mod edits;
mod evict;
mod identity;
#[cfg(any(test, feature = "_testing"))]
mod invariants;
mod keys;
mod listeners;
mod marks;
mod passive;
mod references;
mod refresh;
mod relationships;
mod report;
mod resolve;
mod revert;
mod rows;
mod stamps;
mod store;
#[cfg(test)]
mod tests;
mod undo;
mod view;
mod visibility;
mod write_back;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

pub(crate) use cascade::{Consequences, Need};
pub(crate) use changes::ChangeSet;
pub(crate) use conflicts::{Conflicts, Guards};
pub(crate) use marks::TheirRow;
pub use passive::Passivated;
pub use report::{AttributeChange, Change, ChangeKind, Changes, LinkChange};
pub use resolve::Resolution;
pub(crate) use store::{Arrival, Removal, Slot};
pub(crate) use undo::Tally;
pub(crate) use view::{Collection, Reading};

use crate::error::Error;
use crate::model::{Consistency, Descriptor, Mapping, RawHandle};
use identity::IdentityMap;
use marks::Marks;
use relationships::Relationships;
use store::{Envelope, Store};
use undo::UndoLog;
use visibility::Visibility;

pub(crate) struct Tracker {
    pub(crate) mapping: Arc<Mapping>,
    store: Store,
    identity: IdentityMap,
    relationships: Relationships,
    visibility: Visibility,
    undo: UndoLog,
    mistakes: Mistakes,
    pub(crate) bookmarks: BTreeMap<String, RawHandle>,
    pub(crate) consistency: Option<Consistency>,
}

/// What went wrong in calls that cannot fail, for the next flush to report.
#[derive(Default)]
struct Mistakes {
    first: Option<Error>,
    /// The added structs that are not in the model. Every flush fails until they are removed.
    unmapped: Vec<(Slot, &'static Descriptor)>,
}

impl Tracker {
    pub(crate) fn new(mapping: Arc<Mapping>) -> Self {
        Self {
            store: Store::new(Arc::clone(&mapping)),
            identity: IdentityMap::default(),
            relationships: Relationships::new(&mapping),
            visibility: Visibility::default(),
            undo: UndoLog::default(),
            mistakes: Mistakes::default(),
            bookmarks: BTreeMap::new(),
            consistency: None,
            mapping,
        }
    }
}

/// Every layer may read the envelopes. Only the tracker changes them.
impl Deref for Tracker {
    type Target = Store;

    #[inline]
    fn deref(&self) -> &Store {
        &self.store
    }
}
