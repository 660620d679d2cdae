//! Drops clean entities, and reuses their slots.
//!
//! A reference to an evicted entity falls back on its key, and a collection that loses a member is no longer loaded.

use foldhash::HashSet;

use super::references::Target;
use super::{Collection, Envelope, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Datum, Object};

impl Tracker {
    /// Forgets the snapshots of entities that were borrowed and left as they were.
    fn drop_idle_snapshots(&mut self) {
        self.settle();
        for slot in std::mem::take(&mut self.dirty) {
            let envelope = self.envelope(slot);
            let idle =
                envelope.stored && envelope.is_live() && !self.is_edited(slot, &self.sides(slot, self.data(slot)));
            if idle { drop(self.unmark(slot)) } else { self.dirty.push(slot) }
        }
    }

    /// The entities that a commit or a rollback still needs.
    fn needed(&mut self) -> HashSet<Slot> {
        self.drop_idle_snapshots();
        let mut needed: HashSet<Slot> = self.recorded().chain(self.dirty.iter().copied()).collect();
        for slot in needed.clone() {
            let data = self.data(slot);
            let elements =
                data.iter().filter_map(|datum| if let Datum::Elements(rows) = datum { Some(rows) } else { None });
            let references = data.iter().chain(elements.flatten().flatten()).filter_map(Datum::reference);
            needed.extend(references.filter_map(|reference| self.slot(reference.handle?).ok()));
        }
        needed.extend(self.links.iter().flat_map(super::Links::unsettled));
        needed.extend(self.bookmarks.values().filter_map(|&handle| self.slot(handle).ok()));
        needed
    }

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
        let clean: Vec<Slot> = (0..self.envelopes.len() as Slot)
            .filter(|slot| self.envelope(*slot).is_mapped() && !needed.contains(slot))
            .collect();
        clean.iter().for_each(|&slot| self.vacate(slot));
        self.identity.missing.clear();
        self.verdicts.clear();
        // Slots are handed out from the end, and their order is the order in which new rows are inserted.
        self.vacant.sort_unstable_by(|left, right| right.cmp(left));
        clean.len()
    }

    /// Hands an entity's struct over for good. The unit of work must not be used afterwards.
    pub(crate) fn surrender(&mut self, slot: Slot) -> Box<dyn Object> {
        std::mem::replace(self.envelope_mut(slot), Envelope::vacant(0)).object
    }

    pub(super) fn vacate(&mut self, slot: Slot) {
        let (mapping, entity) = (self.mapping.clone(), self.envelope(slot).entity());
        let (map, is_member) = (&mapping.entities[entity], self.envelope(slot).stored);
        for &foreign_key in &map.references {
            let target = self.target_of(slot, foreign_key);
            if let Some(parent) = target
                .as_ref()
                .and_then(|target| self.locate(mapping.relation(foreign_key).parent, target))
                .filter(|_| is_member)
            {
                self.unload(parent, Collection::Inverse(foreign_key));
            }
            self.move_child(slot, foreign_key, target, None);
        }
        for &(link, side) in &map.links {
            let partners = self.links[link].forget(side, slot).into_iter().filter(|_| is_member);
            partners.for_each(|partner| self.unload(partner, Collection::Linked(link, 1 - side)));
        }
        let inverses = map.referrers.iter().map(|&foreign_key| Collection::Inverse(foreign_key));
        inverses
            .chain(map.links.iter().map(|&(link, side)| Collection::Linked(link, side)))
            .for_each(|collection| _ = self.loaded.remove(&(slot, collection)));
        mapping.elements.iter().for_each(|elements| _ = self.positions.remove(&(slot, elements.table)));
        self.bury(slot);
        self.unmark(slot);
        self.counts[entity] -= 1;
        *self.envelope_mut(slot) = Envelope::vacant(self.envelope(slot).generation.wrapping_add(1));
        self.vacant.push(slot);

        for &foreign_key in &map.referrers {
            let children =
                self.children[foreign_key].as_mut().and_then(|children| children.remove(&Target::Slot(slot)));
            children
                .into_iter()
                .flatten()
                .for_each(|child| self.move_child(child, foreign_key, None, self.target_of(child, foreign_key)));
        }
    }
}
