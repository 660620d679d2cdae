//! What the database has said about the rows that default filters may hide.

use super::{Collection, Slot, Tracker};
use crate::model::{EntityId, PRIMARY, RawRef};
use crate::query::Defaults;
use crate::value::Key;

impl Tracker {
    /// Whether the filters let a reference's target through, if that is known and nothing was written since. A reference
    /// that was made from a handle, or leads to a new entity, is the application's own doing until it is flushed.
    pub(crate) fn verdict(&self, entity: EntityId, reference: &RawRef) -> Option<bool> {
        self.last_verdict(entity, reference).filter(|&(_, writes)| writes == self.writes).map(|(verdict, _)| verdict)
    }

    fn last_verdict(&self, entity: EntityId, reference: &RawRef) -> Option<(bool, u32)> {
        let is_new = || self.resolve(entity, reference).ok().flatten().is_some_and(|slot| !self.envelope(slot).stored);
        match reference.key.as_ref().filter(|_| (reference.stored || reference.handle.is_none()) && !is_new()) {
            Some(key) => self.verdicts.get(&(entity, reference.via, key.clone())).copied(),
            None => Some((true, self.writes)),
        }
    }

    pub(crate) fn is_hidden(&self, entity: EntityId, reference: &RawRef) -> bool {
        !self.verdicts.is_empty() && self.last_verdict(entity, reference).is_some_and(|(verdict, _)| !verdict)
    }

    /// `None` after a read that did without a filter, which shows the target and proves nothing.
    pub(crate) fn note_verdict(&mut self, entity: EntityId, via: u16, key: Key, verdict: Option<bool>) {
        match verdict {
            Some(verdict) => _ = self.verdicts.insert((entity, via, key), (verdict, self.writes)),
            None => _ = self.verdicts.remove(&(entity, via, key)),
        }
    }

    /// Any row may have started or stopped matching.
    pub(super) fn note_write(&mut self) {
        self.writes = self.writes.wrapping_add(1);
    }

    /// These filters have come or gone.
    pub(crate) fn forget_visibility(&mut self, changed: &Defaults) {
        let is_affected = |entity: EntityId| changed.apply_to(&self.mapping.entities[entity]);
        self.verdicts.retain(|(entity, ..), _| !is_affected(*entity));
        self.loaded.retain(|(_, collection), _| !is_affected(collection.target(&self.mapping)));
    }

    /// The removed rows of which only the key is known.
    pub(crate) fn stubs(&self) -> impl Iterator<Item = (Slot, Key)> {
        self.removed
            .iter()
            .filter(|&&slot| self.envelope(slot).stub)
            .filter_map(|&slot| Some((slot, self.stored_key(slot, PRIMARY)?)))
    }

    /// Whether a read would show what is shown now, as far as this unit of work's own doings go.
    pub(crate) fn is_loaded(&self, slot: Slot, collection: Collection, is_filtered: bool) -> bool {
        match self.loaded.get(&(slot, collection)) {
            Some(view) if is_filtered => view.screened == Some(self.writes),
            Some(view) => !view.filtered && !view.unseen,
            None => self.envelope(slot).born && !(is_filtered && self.envelope(slot).stored),
        }
    }

    /// Whether the application has loaded it, with no filter of a graph's.
    pub(crate) fn was_loaded(&self, slot: Slot, collection: Collection) -> bool {
        self.is_loaded(slot, collection, false)
            || self.loaded.get(&(slot, collection)).is_some_and(|view| view.screened.is_some())
    }
}
