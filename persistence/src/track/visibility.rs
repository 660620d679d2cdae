//! What the database has said about the rows that default filters may hide.

use foldhash::HashMap;

use super::{Collection, Slot, Tracker};
use crate::model::{EntityId, RawRef};
use crate::query::Defaults;
use crate::value::Key;

#[derive(Default)]
pub(super) struct Visibility {
    /// For the targets of references that were looked for under a default filter, whether that let them through, and when.
    targets: HashMap<(EntityId, u16, Key), (bool, Epoch)>,
    epoch: Epoch,
}

/// Counts the writes and rollbacks. After each, any row may have started or stopped matching a filter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Epoch(u32);

impl Visibility {
    pub(super) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(super) fn note_write(&mut self) {
        self.epoch.0 = self.epoch.0.wrapping_add(1);
    }

    pub(super) fn forget(&mut self, is_affected: impl Fn(EntityId) -> bool) {
        self.targets.retain(|&(entity, ..), _| !is_affected(entity));
    }
}

impl Tracker {
    /// Whether the filters let a reference's target through, if that is known and nothing was written since.
    pub(crate) fn is_visible(&self, entity: EntityId, reference: &RawRef) -> Option<bool> {
        let (is_visible, epoch) = self.last_visibility(entity, reference)?;
        (epoch == self.visibility.epoch).then_some(is_visible)
    }

    /// A reference that was made from a handle, or leads to a new entity, is the application's own doing until it is flushed.
    fn last_visibility(&self, entity: EntityId, reference: &RawRef) -> Option<(bool, Epoch)> {
        let is_new =
            || self.resolve(entity, reference).ok().flatten().is_some_and(|slot| !self.envelope(slot).is_stored());
        match reference.key.as_ref().filter(|_| (reference.stored || reference.handle.is_none()) && !is_new()) {
            Some(key) => self.visibility.targets.get(&(entity, reference.via, key.clone())).copied(),
            None => Some((true, self.visibility.epoch)),
        }
    }

    pub(crate) fn is_hidden(&self, entity: EntityId, reference: &RawRef) -> bool {
        !self.visibility.targets.is_empty()
            && self.last_visibility(entity, reference).is_some_and(|(is_visible, _)| !is_visible)
    }

    /// `None` after a read that did without a filter, which shows the target and proves nothing.
    pub(crate) fn note_visibility(&mut self, entity: EntityId, via: u16, key: Key, is_visible: Option<bool>) {
        let Visibility { targets, epoch } = &mut self.visibility;
        match is_visible {
            Some(is_visible) => targets.insert((entity, via, key), (is_visible, *epoch)),
            None => targets.remove(&(entity, via, key)),
        };
    }

    /// These filters have come or gone.
    pub(crate) fn forget_visibility(&mut self, changed: &Defaults) {
        let is_affected = |entity: EntityId| changed.apply_to(&self.mapping.entities[entity]);
        self.visibility.forget(is_affected);
        self.store.drop_views(|collection| is_affected(collection.target(&self.mapping)));
    }

    /// Whether a read would show what is shown now, as far as this unit of work's own doings go.
    pub(crate) fn is_loaded(&self, slot: Slot, collection: Collection, is_filtered: bool) -> bool {
        let envelope = self.envelope(slot);
        match envelope.view(collection) {
            Some(view) if is_filtered => view.screened == Some(self.visibility.epoch),
            Some(view) => !view.filtered && !view.unseen,
            None => envelope.was_added() && !(is_filtered && envelope.is_stored()),
        }
    }

    /// Whether the application has loaded it, with no filter of a graph's.
    pub(crate) fn was_loaded(&self, slot: Slot, collection: Collection) -> bool {
        self.is_loaded(slot, collection, false)
            || self.envelope(slot).view(collection).is_some_and(|view| view.screened.is_some())
    }
}
