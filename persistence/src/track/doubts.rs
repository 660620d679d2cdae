//! What was read on top of the open transaction's own writes, and so has to be read again if those are rolled back.

use indexmap::{IndexMap, IndexSet};

use super::{Collection, Slot, Tracker};
use crate::model::{EntityId, RawHandle};

#[derive(Default)]
pub(super) struct Doubts {
    /// The transaction may have changed rows that are not tracked.
    pub(super) arise: bool,
    entities: Vec<RawHandle>,
    collections: IndexSet<(Collection, RawHandle)>,
}

impl Tracker {
    pub(super) fn doubt_entity(&mut self, slot: Slot) {
        if self.doubts.arise {
            self.doubts.entities.push(self.handle(slot));
        }
    }

    pub(super) fn doubt_collection(&mut self, owner: Slot, collection: Collection) {
        if self.doubts.arise {
            self.doubts.collections.insert((collection, self.handle(owner)));
        }
    }

    fn still_stored(&self, handle: RawHandle) -> Option<Slot> {
        self.slot(handle).ok().filter(|&slot| self.envelope(slot).stored)
    }

    pub(crate) fn doubted_entities(&self) -> IndexMap<EntityId, Vec<Slot>> {
        let mut entities: IndexMap<EntityId, Vec<Slot>> = IndexMap::new();
        for slot in self.doubts.entities.iter().filter_map(|&handle| self.still_stored(handle)) {
            entities.entry(self.envelope(slot).entity()).or_default().push(slot);
        }
        entities
    }

    pub(crate) fn doubted_collections(&self) -> IndexMap<Collection, Vec<Slot>> {
        let mut collections: IndexMap<Collection, Vec<Slot>> = IndexMap::new();
        for &(collection, owner) in &self.doubts.collections {
            collections.entry(collection).or_default().extend(self.still_stored(owner));
        }
        collections
    }

    pub(crate) fn clear_doubts(&mut self) {
        self.doubts = Doubts::default();
    }

    /// Someone may have given a removed entity another child since its children were loaded. Makes the next flush look
    /// again, and returns whether there is anything to look at.
    pub(crate) fn doubt_children(&mut self) -> bool {
        let mut any = false;
        for slot in self.removed.clone() {
            for id in self.map(slot).referrers.clone() {
                let cascades = self.mapping.relation(id).removes_children && self.envelope(slot).stored;
                if cascades && self.is_complete(slot, Collection::Inverse(id)) {
                    self.unload(slot, Collection::Inverse(id));
                    any = true;
                }
            }
        }
        any
    }
}
