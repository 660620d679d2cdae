//! Finds the entities that `orphan_removal` takes.
//!
//! A stored entity is an orphan if its row has an owner and the entities as they are now give it none. What happened in
//! between does not count.

use indexmap::IndexSet;

use super::needs::{Found, Needs};
use crate::error::Result;
use crate::model::{ForeignKeyId, Mapping, RawRef};
use crate::track::marks::ReferenceMark;
use crate::track::{Collection, Removal, Slot, Tracker};

impl Tracker {
    pub(super) fn remove_orphans(&mut self, mapping: &Mapping, needs: &mut Needs) -> Result<()> {
        if !mapping
            .relations
            .iter()
            .flatten()
            .any(|relation| relation.removes_orphans || relation.removes_former_parent)
        {
            return Ok(());
        }
        for slot in self.touched().to_vec() {
            let envelope = self.envelope(slot);
            if envelope.snapshot().is_some() {
                self.remove_by_snapshot(mapping, slot, needs)?;
            } else if envelope.marks().is_some() && !envelope.is_stored() && envelope.is_live() {
                self.remove_by_marks(slot);
            }
        }
        Ok(())
    }

    fn remove_by_snapshot(&mut self, mapping: &Mapping, slot: Slot, needs: &mut Needs) -> Result<()> {
        for &id in &mapping.entities[self.envelope(slot).entity()].references {
            let relation = mapping.relation(id);
            let Some(former) = self.envelope(slot).snapshot().and_then(|read| read[relation.leaf].reference()) else {
                continue;
            };
            if relation.removes_former_parent && self.has_moved(slot, id) {
                self.remove_unless_held(id, &former.clone(), true, needs)?;
            }
            if relation.removes_orphans && self.reference(slot, relation.leaf).is_none() {
                self.store.remove(slot, Removal::Implied, Some(id));
            }
        }
        Ok(())
    }

    fn remove_by_marks(&mut self, slot: Slot) {
        let marks: Vec<_> = self.envelope(slot).marks().iter().flat_map(|marks| marks.references()).collect();
        for (id, mark) in marks {
            let is_orphan = match mark {
                ReferenceMark::LeftParent => self.reference(slot, self.mapping.relation(id).leaf).is_none(),
                ReferenceMark::LostOwner => {
                    self.index_children(id);
                    self.children_of(slot, id).is_empty()
                }
                _ => false,
            };
            if is_orphan {
                self.store.remove(slot, Removal::Implied, None);
            }
        }
    }

    /// Removes a target whose owner is removed or has let go of it, unless it has another. Returns whether that could be
    /// decided. `is_as_read` says that the owner's row holds the reference, which the owner's guard then proves.
    pub(super) fn remove_unless_held(
        &mut self,
        id: ForeignKeyId,
        reference: &RawRef,
        is_as_read: bool,
        needs: &mut Needs,
    ) -> Result<bool> {
        let relation = self.mapping.relation(id);
        let target = match self.require_target(relation.parent, reference, needs)? {
            Found::Tracked(target) if self.envelope(target).is_live() => target,
            Found::NotYet => return Ok(false),
            _ => return Ok(true),
        };
        let foreign_key = &self.mapping.schema.foreign_keys[id];
        let is_unique = self.mapping.schema.tables[foreign_key.table].keys.contains(&foreign_key.columns);
        if is_unique || relation.removes_former_parent {
            let is_only_owner = is_unique && is_as_read;
            if !is_only_owner && !self.require_fresh(target, Collection::Inverse(id), needs) {
                return Ok(false);
            }
            self.index_children(id);
            let holders = self.children_of(target, id);
            // Two rows cannot both hold it, so one of them is stale. If that is the owner's, its guard will fail.
            let is_unproven = |&holder: &Slot| is_only_owner && !self.has_moved(holder, id) && !needs.has_read(holder);
            if let Some(holder) = holders.iter().copied().find(is_unproven) {
                needs.entity(self.envelope(holder).entity(), holder);
                return Ok(false);
            }
            if !holders.is_empty() {
                return Ok(true);
            }
        }
        self.store.remove(target, Removal::Implied, None);
        Ok(true)
    }

    /// Where a parent has room for one child, the last to come makes orphans of the others. Returns whether there were any.
    pub(super) fn remove_displaced_children(&mut self, needs: &mut Needs) -> Result<bool> {
        let mut parents: IndexSet<(Slot, ForeignKeyId)> = IndexSet::new();
        for &child in self.touched() {
            let Some(marks) = self.envelope(child).marks().filter(|_| self.envelope(child).is_live()) else { continue };
            for (id, _) in marks.references().filter(|(_, mark)| matches!(mark, ReferenceMark::Claim(_))) {
                let relation = self.mapping.relation(id);
                let Some(reference) = self.reference(child, relation.leaf) else { continue };
                if let Found::Tracked(parent) = self.require_target(relation.parent, &reference, needs)?
                    && self.envelope(parent).is_live()
                    && self.require_fresh(parent, Collection::Inverse(id), needs)
                {
                    parents.insert((parent, id));
                }
            }
        }
        let before = self.removed().len();
        for (parent, id) in parents.into_iter().filter(|_| needs.is_empty()) {
            self.index_children(id);
            let mut children = self.children_of(parent, id);
            children.sort_by_key(|&child| self.claim_rank(child, id));
            children.pop();
            for child in children {
                self.store.remove(child, Removal::Implied, Some(id));
            }
        }
        Ok(self.removed().len() > before)
    }
}
