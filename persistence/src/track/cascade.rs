//! Works out what follows from the removals: cascades, orphans, and the database's own actions.
//!
//! It runs at each flush, not at `remove`, so a child that is moved after its parent's removal survives. Where the
//! answer depends on rows that are not loaded, it names them and is called again once they are.

mod dangling;
mod needs;
mod orphans;

use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;
pub(crate) use needs::Need;
use needs::{Found, Needs};

use super::marks::ReferenceMark;
use super::relationships::Target;
use super::{Collection, Removal, Slot, Tracker};
use crate::error::Result;
use crate::model::{Datum, EntityId, ForeignKeyId, Mapping, OnDelete, PRIMARY, Schema};
use crate::value::Key;

/// The progress of one flush.
#[derive(Default)]
pub(crate) struct Consequences {
    /// Load every row that the database's cascades would take, and every stub.
    is_exhaustive: bool,
    /// How much of the store's list of removals is dealt with, apart from `waiting`.
    done: usize,
    waiting: Vec<Slot>,
    needs: Needs,
    /// The references that lead to a removed entity and do not take their holder with them.
    dangling: IndexSet<(Slot, ForeignKeyId, Slot)>,
    /// The references that the database is going to clear.
    pub(super) cleared: Vec<(Slot, ForeignKeyId)>,
    /// Who is going to hold each value of a referenced unique key, among the touched entities.
    holders: HashMap<(EntityId, usize, Key), Slot>,
}

impl Consequences {
    /// Starts over, and leaves nothing to the database's cascades that the plan cannot see.
    pub(crate) fn load_everything(&mut self) {
        self.is_exhaustive = true;
        self.restart();
    }

    /// Goes over every removal again, after more entities have arrived.
    fn restart(&mut self) {
        self.done = 0;
        self.waiting.clear();
        self.dangling.clear();
        self.cleared.clear();
    }
}

impl Tracker {
    /// Removes what has to go with what is known. Returns what has to be loaded first, and nothing when it is done.
    pub(crate) fn imply(&mut self, schema: &Schema, state: &mut Consequences) -> Result<Vec<Need>> {
        self.fix_up();
        let mapping = self.mapping.clone();
        if state.done == 0 {
            self.remove_orphans(&mapping, &mut state.needs)?;
            self.follow_unique_keys(&mapping, state)?;
        }
        let has_early_needs = !state.needs.is_empty();
        loop {
            self.cascade_all(&mapping, schema, state)?;
            if !state.needs.is_empty() || !self.remove_displaced_children(&mut state.needs)? {
                break;
            }
        }
        if state.waiting.is_empty() {
            self.find_unseen_parents(&mapping, &mut state.needs);
        }
        if state.needs.is_empty() {
            self.settle_dangling(state)?;
        }
        let needs = state.needs.take();
        if !needs.is_empty() && (state.waiting.is_empty() || has_early_needs) {
            state.restart();
        }
        Ok(needs)
    }

    fn cascade_all(&mut self, mapping: &Mapping, schema: &Schema, state: &mut Consequences) -> Result<()> {
        let mut open = std::mem::take(&mut state.waiting);
        while let Some(slot) =
            open.pop().or_else(|| self.removed().get(state.done).copied().inspect(|_| state.done += 1))
        {
            if !self.cascade(mapping, schema, slot, state)? {
                state.waiting.push(slot);
            }
        }
        Ok(())
    }

    /// Draws the consequences of one removal. Returns whether all that it needed was here.
    fn cascade(&mut self, mapping: &Mapping, schema: &Schema, slot: Slot, state: &mut Consequences) -> Result<bool> {
        let envelope = self.envelope(slot);
        let entity = envelope.entity();
        let map = &mapping.entities[entity];
        let owning = || map.references.iter().copied().filter(|&id| mapping.relation(id).removes_parent);
        // No row of a stub's class has the key, though one of another class may.
        let is_other_class = envelope.is_stub() && !envelope.is_stored() && map.discriminator.is_some();
        if is_other_class || matches!(envelope.removal(), Removal::No | Removal::Vanished | Removal::Final) {
            return Ok(true);
        }
        let is_replaced = envelope.is_stored() && self.successor(slot).is_some();
        if envelope.is_stub() && envelope.is_stored() {
            let is_key_enough = map.discriminator.is_none()
                && owning().next().is_none()
                && self.natural_keys(entity).next().is_none()
                && !schema.tables[entity.table()].is_inexact(PRIMARY);
            if state.is_exhaustive || is_replaced || !is_key_enough {
                state.needs.entity(entity, slot);
                return Ok(false);
            }
        }

        let mut is_complete = true;
        for &id in &map.referrers {
            if self.envelope(slot).is_stub() || self.is_a(slot, mapping.targets[id]) {
                is_complete &= self.cascade_to_children(mapping, slot, id, is_replaced, state);
            }
        }
        for &(link, side) in map.links.iter().filter(|&&(link, side)| mapping.links[link].cascades[side]) {
            let collection = Collection::Linked(link, side);
            if self.require_fresh(slot, collection, &mut state.needs) {
                let mut members = self.members(slot, collection);
                // Without a row it has no stored links. Another user may have ended those that were read.
                if !self.envelope(slot).is_stored() {
                    let added: HashSet<Slot> = self.relationships.links(link).added(side, slot).collect();
                    members.retain(|member| added.contains(member));
                }
                for member in members {
                    self.store.remove(member, Removal::Implied, None);
                }
            } else {
                is_complete = false;
            }
        }
        for id in owning() {
            if let Datum::Reference(reference) = self.leaf(slot, mapping.relation(id).leaf) {
                is_complete &= self.remove_unless_held(id, &reference, !self.has_moved(slot, id), &mut state.needs)?;
            }
        }
        Ok(is_complete)
    }

    /// Returns whether the children that matter were here.
    fn cascade_to_children(
        &mut self,
        mapping: &Mapping,
        parent: Slot,
        id: ForeignKeyId,
        is_replaced: bool,
        state: &mut Consequences,
    ) -> bool {
        let relation = mapping.relation(id);
        let foreign_key = &mapping.schema.foreign_keys[id];
        let action = foreign_key.action();
        let is_inherited = foreign_key.key != PRIMARY && self.heir(parent, foreign_key.key, state).is_some();
        // A row that is replaced is never deleted, so the database neither acts for it nor objects.
        let is_unwatched =
            foreign_key.emulated || is_replaced && (relation.removes_children || action != OnDelete::NoAction);
        let is_here =
            if is_unwatched || relation.removes_children && (!foreign_key.constrained || action == OnDelete::SetNull) {
                // Nothing would show that another user has added a child since they were loaded.
                self.require_fresh(parent, Collection::Inverse(id), &mut state.needs)
            } else if relation.removes_children || is_inherited || state.is_exhaustive && action == OnDelete::Cascade {
                self.require(parent, Collection::Inverse(id), &mut state.needs)
            } else {
                true
            };
        if !is_here || self.has_none(relation.child) {
            return is_here;
        }
        self.index_children(id);
        let has_row = self.envelope(parent).is_stored();
        for child in self.children_of(parent, id) {
            match action {
                // Another user has deleted the parent, and has seen to its children.
                _ if !has_row && !self.has_moved(child, id) => {}
                _ if self.has_mark(child, id, ReferenceMark::Late) => _ = state.dangling.insert((child, id, parent)),
                _ if relation.removes_children => self.store.remove(child, Removal::Implied, Some(id)),
                OnDelete::Cascade => self.store.remove(child, Removal::ByDatabase, Some(id)),
                _ => _ = state.dangling.insert((child, id, parent)),
            }
        }
        true
    }

    /// A reference to a unique key that is not the primary one follows its target when that key changes.
    fn follow_unique_keys(&mut self, mapping: &Mapping, state: &mut Consequences) -> Result<()> {
        let is_natural = |id: &ForeignKeyId| mapping.schema.foreign_keys[*id].key != PRIMARY;
        if !mapping.schema.foreign_keys.keys().any(|id| is_natural(&id)) {
            return Ok(());
        }
        for slot in self.touched().to_vec() {
            if !self.envelope(slot).is_live() {
                continue;
            }
            let entity = self.envelope(slot).entity();
            for id in mapping.entities[entity].referrers.iter().copied().filter(is_natural) {
                let key = mapping.schema.foreign_keys[id].key;
                let current = self.current_key(slot, key);
                let is_changed = self.envelope(slot).is_stored() && current != self.stored_key(slot, key);
                if is_changed && self.require(slot, Collection::Inverse(id), &mut state.needs) {
                    self.index_children(id);
                    self.children_of(slot, id).into_iter().for_each(|child| self.store.touch(child));
                }
                state.holders.extend(current.map(|value| ((entity, key, value), slot)));
            }
            // A reference that was made from a primary key needs its target's row, to learn the other key.
            for id in mapping.entities[entity].references.iter().copied().filter(is_natural) {
                let relation = mapping.relation(id);
                let reference = self.reference(slot, relation.leaf);
                if let Some(reference) =
                    reference.filter(|own| usize::from(own.via) != mapping.schema.foreign_keys[id].key)
                {
                    let found = self.require_target(relation.parent, &reference, &mut state.needs);
                    if let Found::Tracked(target) = found.map_err(|error| error.context(self.describe(slot)))?
                        && self.may_have_other_natural_key(target, mapping.schema.foreign_keys[id].key)
                        && !state.needs.has_read(target)
                    {
                        state.needs.entity(relation.parent, target);
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether another user may have given the entity's value of a unique key to another row, with no guard to show it.
    fn may_have_other_natural_key(&self, slot: Slot, key: usize) -> bool {
        let envelope = self.envelope(slot);
        envelope.is_stored()
            && envelope.is_live()
            && !self.undo.is_new(&self.store, slot)
            && self.current_key(slot, key) == self.stored_key(slot, key)
    }

    /// The entity that takes over a removed one's value of a unique key.
    fn heir(&self, slot: Slot, key: usize, state: &Consequences) -> Option<Slot> {
        let envelope = self.envelope(slot);
        if key == PRIMARY {
            return self.successor(slot).filter(|_| envelope.is_stored());
        }
        let heir = state.holders.get(&(envelope.entity(), key, self.stored_key(slot, key)?));
        heir.copied().filter(|&heir| self.envelope(heir).is_live())
    }

    /// The database's cascade may reach a tracked entity through rows that are not. Asks for the next of those rows,
    /// going up from the tracked entities, which bounds the work by what is loaded and not by what is deleted.
    fn find_unseen_parents(&mut self, mapping: &Mapping, needs: &mut Needs) {
        let mut deleted: Vec<EntityId> = Vec::new();
        for envelope in self.removed().iter().map(|&slot| self.envelope(slot)) {
            if envelope.is_stored() && !deleted.contains(&envelope.entity()) {
                deleted.push(envelope.entity());
            }
        }
        let victims: IndexSet<_> =
            deleted.into_iter().flat_map(|entity| mapping.schema.cascades_from(entity.table())).collect();
        let referrers =
            victims.into_iter().filter_map(|table| mapping.entities.get(table.entity())).flat_map(|map| &map.referrers);
        for &id in referrers.filter(|&&id| mapping.schema.foreign_keys[id].constrained) {
            let relation = mapping.relation(id);
            if self.has_none(relation.child) {
                continue;
            }
            self.index_children(id);
            let acts = mapping.schema.foreign_keys[id].on_delete != OnDelete::NoAction;
            let current = self.relationships.children(id).filter(|_| acts).into_iter().flat_map(HashMap::keys).cloned();
            let touched = self.touched_rows().filter(|&slot| self.envelope(slot).entity() == relation.child);
            let former = touched.filter_map(|slot| match self.envelope(slot).snapshot() {
                Some(read) => self.target(read[relation.leaf].reference()?),
                None => self.target_of(slot, id),
            });
            for target in current.chain(former) {
                let found = self.locate(relation.parent, &target);
                let Target::Key { via, key, stored } = target else { continue };
                // A new entity may have the key of a stored row that is not loaded.
                let is_unseen = found.is_none_or(|slot| stored && !self.envelope(slot).is_stored());
                if is_unseen && !self.identity.is_missing(relation.parent, via, &key) {
                    needs.row(relation.parent, via, key);
                }
            }
        }
    }

    /// Makes the next flush read again the children that removed entities take with them.
    /// Returns whether there are any.
    pub(crate) fn unload_cascades(&mut self) -> bool {
        let mut collections = Vec::new();
        for &slot in self.removed().iter().filter(|&&slot| self.envelope(slot).is_stored()) {
            let cascading = self.map(slot).referrers.iter().filter(|&&id| self.mapping.relation(id).removes_children);
            collections.extend(cascading.map(|&id| (slot, Collection::Inverse(id))));
        }
        collections.retain(|&(owner, collection)| self.is_complete(owner, collection));
        for &(owner, collection) in &collections {
            self.unload(owner, collection);
        }
        !collections.is_empty()
    }
}
