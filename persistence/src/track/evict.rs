//! Drops clean entities, and reuses their slots.
//!
//! A reference to an evicted entity falls back on its key, and a collection that loses a member is no longer loaded.

use foldhash::HashSet;

use super::{Collection, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Datum, Object};

impl Tracker {
    pub(crate) fn evict(&mut self, slot: Slot) -> Result<()> {
        if self.needed().contains(&slot) {
            let entity = self.describe(slot);
            return Err(Error::invalid_operation(format!(
                "{entity} is bookmarked, or is part of changes that are not committed. Commit first."
            )));
        }
        self.vacate(slot);
        Ok(())
    }

    pub(crate) fn evict_clean(&mut self) -> usize {
        let needed = self.needed();
        let clean: Vec<Slot> = self.slots().filter(|slot| !needed.contains(slot)).collect();
        for &slot in &clean {
            self.vacate(slot);
        }
        self.identity.forget_missing();
        self.visibility.forget(|_| true);
        self.store.sort_vacancies();
        clean.len()
    }

    /// Hands an entity's struct over for good. The unit of work must not be used afterwards.
    pub(crate) fn surrender(&mut self, slot: Slot) -> Box<dyn Object> {
        self.store.vacate(slot)
    }

    /// The entities that a commit or a rollback still needs.
    fn needed(&mut self) -> HashSet<Slot> {
        self.clean_idle_entities();
        let mut needed: HashSet<Slot> = self.undo.slots().chain(self.touched().iter().copied()).collect();
        for slot in needed.clone() {
            let data = self.data(slot);
            let elements =
                data.iter().filter_map(|datum| if let Datum::Elements(rows) = datum { Some(rows) } else { None });
            let references = data.iter().chain(elements.flatten().flatten()).filter_map(Datum::reference);
            needed.extend(references.filter_map(|reference| self.slot(reference.handle?).ok()));
        }
        needed.extend(self.relationships.pending_links().flat_map(|(_, pair, _)| pair));
        needed.extend(self.bookmarks.values().filter_map(|&handle| self.slot(handle).ok()));
        needed
    }

    /// Forgets the snapshots of entities that were borrowed and left as they were.
    fn clean_idle_entities(&mut self) {
        self.fix_up();
        for slot in self.touched().to_vec() {
            let envelope = self.envelope(slot);
            let is_marked = envelope.marks().is_some_and(|marks| !marks.is_idle() || marks.conflict.is_some());
            if envelope.is_stored() && envelope.is_live() && !is_marked && !self.has_edits(slot) {
                self.restore_snapshot(slot);
                self.store.clean(slot);
            }
        }
        self.store.prune_lists();
    }

    pub(super) fn vacate(&mut self, slot: Slot) {
        let mapping = self.mapping.clone();
        let map = &mapping.entities[self.envelope(slot).entity()];
        let is_member = self.envelope(slot).is_stored();
        for &foreign_key in &map.references {
            if let Some(parent) = self.parent_of(slot, foreign_key).filter(|_| is_member) {
                self.unload(parent, Collection::Inverse(foreign_key));
            }
            self.relationships.move_child(foreign_key, slot, self.target_of(slot, foreign_key), None);
        }
        for &(link, side) in &map.links {
            for partner in self.relationships.links_mut(link).forget(side, slot).into_iter().filter(|_| is_member) {
                self.unload(partner, Collection::Linked(link, 1 - side));
            }
        }
        self.drop_for_good(slot);
        self.store.vacate(slot);
        for &foreign_key in &map.referrers {
            for child in self.relationships.take_children(foreign_key, slot) {
                self.relationships.move_child(foreign_key, child, None, self.target_of(child, foreign_key));
            }
        }
    }
}
