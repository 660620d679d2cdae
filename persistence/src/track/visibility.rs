//! What the database has said about the rows that default filters may hide.

use indexmap::IndexMap;

use super::{Collection, Removal, Slot, Tracker};
use crate::model::{EntityId, RawRef};
use crate::query::Defaults;
use crate::value::Key;

impl Tracker {
    /// Whether the filters let a reference's target through, if that is known. One that was made from a handle or leads to a
    /// new entity is the application's own doing.
    pub(crate) fn verdict(&self, entity: EntityId, reference: &RawRef) -> Option<bool> {
        let Some(key) = reference.key.as_ref().filter(|_| reference.handle.is_none()) else { return Some(true) };
        let is_new = self.resolve(entity, reference).ok().flatten().is_some_and(|slot| !self.envelope(slot).stored);
        if is_new { Some(true) } else { self.verdicts.get(&(entity, reference.via, key.clone())).copied() }
    }

    pub(crate) fn is_hidden(&self, entity: EntityId, reference: &RawRef) -> bool {
        !self.verdicts.is_empty() && self.verdict(entity, reference) == Some(false)
    }

    /// `None` after a read that did without a filter, which shows the target and proves nothing.
    pub(crate) fn note_verdict(&mut self, entity: EntityId, via: u16, key: Key, verdict: Option<bool>) {
        match verdict {
            Some(verdict) => _ = self.verdicts.insert((entity, via, key), verdict),
            None => _ = self.verdicts.remove(&(entity, via, key)),
        }
    }

    /// These filters have come or gone.
    pub(crate) fn forget_visibility(&mut self, changed: &Defaults) {
        let is_affected = |entity: EntityId| changed.apply_to(&self.mapping.entities[entity]);
        self.verdicts.retain(|(entity, ..), _| !is_affected(*entity));
        self.loaded.retain(|(_, collection), _| !is_affected(collection.target(&self.mapping)));
    }

    /// The removed rows of which only the key is known, by entity and by whether a query has found them.
    pub(crate) fn stubs(&self) -> IndexMap<(EntityId, bool), Vec<(Slot, Key)>> {
        let mut stubs: IndexMap<(EntityId, bool), Vec<(Slot, Key)>> = IndexMap::new();
        for &slot in &self.removed {
            let envelope = self.envelope(slot);
            if let Some(key) = envelope.key.as_ref().filter(|_| envelope.stub && envelope.stored) {
                stubs
                    .entry((envelope.entity(), envelope.removal == Removal::ByDatabase))
                    .or_default()
                    .push((slot, key.clone()));
            }
        }
        stubs
    }

    /// Whether a read under the default filters would show what is shown now.
    pub(crate) fn is_loaded(&self, slot: Slot, collection: Collection, is_filtered: bool) -> bool {
        let view = self.loaded.get(&(slot, collection));
        self.envelope(slot).born && view.is_none()
            || view.is_some_and(|view| if is_filtered { view.screened } else { !view.filtered && !view.unseen })
    }
}
