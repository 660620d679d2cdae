//! What a flush has to read before it can tell what follows from its removals.

use foldhash::HashSet;
use indexmap::{IndexMap, IndexSet};

use crate::error::Result;
use crate::model::{EntityId, RawRef};
use crate::track::{Collection, Slot, Tracker};
use crate::value::Key;

pub(crate) enum Need {
    /// A collection of each of these owners.
    Members(Collection, Vec<Slot>),
    /// The rows with these values in one unique key.
    Rows(EntityId, u16, Vec<Key>),
    /// The rows of these tracked entities.
    Entities(EntityId, Vec<Slot>),
}

#[derive(Default)]
pub(super) struct Needs {
    members: IndexMap<Collection, IndexSet<Slot>>,
    rows: IndexMap<(EntityId, u16), IndexSet<Key>>,
    entities: IndexMap<EntityId, IndexSet<Slot>>,
    /// What this flush has read already.
    fresh_members: HashSet<(Slot, Collection)>,
    fresh_entities: HashSet<Slot>,
}

/// What is known of the target of a reference.
pub(super) enum Found {
    Tracked(Slot),
    Missing,
    /// It has been asked for.
    NotYet,
}

impl Needs {
    pub(super) fn is_empty(&self) -> bool {
        self.members.is_empty() && self.rows.is_empty() && self.entities.is_empty()
    }

    pub(super) fn row(&mut self, entity: EntityId, via: u16, key: Key) {
        self.rows.entry((entity, via)).or_default().insert(key);
    }

    pub(super) fn entity(&mut self, entity: EntityId, slot: Slot) {
        self.entities.entry(entity).or_default().insert(slot);
    }

    pub(super) fn has_read(&self, slot: Slot) -> bool {
        self.fresh_entities.contains(&slot)
    }

    /// The caller reads all of them.
    pub(super) fn take(&mut self) -> Vec<Need> {
        let mut needs = Vec::new();
        for (entity, slots) in self.entities.drain(..) {
            self.fresh_entities.extend(&slots);
            needs.push(Need::Entities(entity, Vec::from_iter(slots)));
        }
        for (collection, owners) in self.members.drain(..) {
            self.fresh_members.extend(owners.iter().map(|&owner| (owner, collection)));
            needs.push(Need::Members(collection, Vec::from_iter(owners)));
        }
        needs.extend(self.rows.drain(..).map(|((entity, via), keys)| Need::Rows(entity, via, Vec::from_iter(keys))));
        needs
    }
}

impl Tracker {
    pub(super) fn require_target(&self, entity: EntityId, reference: &RawRef, needs: &mut Needs) -> Result<Found> {
        Ok(match (self.resolve(entity, reference)?, &reference.key) {
            (Some(slot), _) => Found::Tracked(slot),
            (None, Some(key)) if !self.identity.is_missing(entity, reference.via, key) => {
                needs.row(entity, reference.via, key.clone());
                Found::NotYet
            }
            (None, _) => Found::Missing,
        })
    }

    /// Whether the members are all here. If not, they are asked for.
    pub(super) fn require(&self, owner: Slot, collection: Collection, needs: &mut Needs) -> bool {
        self.is_complete(owner, collection) || self.require_fresh(owner, collection, needs)
    }

    /// Whether no other user can have changed the members since they were read, before this flush. If not, they are asked for.
    pub(super) fn require_fresh(&self, owner: Slot, collection: Collection, needs: &mut Needs) -> bool {
        let envelope = self.envelope(owner);
        let is_only_ours = envelope.was_added() && self.undo.is_new(&self.store, owner);
        let is_fresh = !envelope.is_stored() || is_only_ours || needs.fresh_members.contains(&(owner, collection));
        if !is_fresh {
            needs.members.entry(collection).or_default().insert(owner);
        }
        is_fresh
    }
}
