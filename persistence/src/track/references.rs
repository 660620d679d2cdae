//! Follows references, and keeps both sides of an association in agreement.

use super::marks::ReferenceMark;
use super::relationships::{Children, Target};
use super::{Collection, Removal, Slot, Store, Tracker};
use crate::error::{Error, Result};
use crate::model::{Content, Datum, EntityId, ForeignKeyId, PRIMARY, RawRef};
use crate::value::Key;

impl Store {
    /// `None` for a handle of another unit of work that came without a key.
    #[inline]
    pub(super) fn target(&self, reference: &RawRef) -> Option<Target> {
        match (reference.handle.and_then(|handle| self.slot(handle).ok()), &reference.key) {
            (Some(slot), _) => Some(Target::Slot(slot)),
            (None, key) => key.clone().map(|key| Target::Key { via: reference.via, key, stored: reference.stored }),
        }
    }
}

impl Tracker {
    #[inline]
    pub(super) fn target_of(&self, slot: Slot, foreign_key: ForeignKeyId) -> Option<Target> {
        self.target(&*self.reference(slot, self.mapping.relation(foreign_key).leaf)?)
    }

    pub(super) fn locate(&self, entity: EntityId, target: &Target) -> Option<Slot> {
        let (via, key, stored) = match *target {
            Target::Slot(slot) => return Some(slot),
            Target::Key { via, ref key, stored } => (via, key, stored),
        };
        // The entity that was added last may have a key that is not filed yet.
        let has_key = |&slot: &Slot| {
            let envelope = self.envelope(slot);
            let is_new = envelope.entity() == entity && !envelope.is_stored() && envelope.is_live();
            is_new && usize::from(via) == PRIMARY && self.current_key(slot, PRIMARY).as_ref() == Some(key)
        };
        let added = || self.relationships.lent().filter(has_key);
        match self.lookup(entity, via, key, stored) {
            Some(found) if stored || self.envelope(found).is_live() => Some(found),
            removed => added().or(removed),
        }
    }

    /// The tracked entity that a reference leads to.
    pub(crate) fn resolve(&self, entity: EntityId, reference: &RawRef) -> Result<Option<Slot>> {
        match (self.target(reference), reference.handle) {
            (Some(target), _) => Ok(self.locate(entity, &target)),
            (None, handle) => handle.map(|handle| self.slot(handle)).transpose(),
        }
    }

    /// The tracked entity that one of an entity's references leads to.
    pub(super) fn parent_of(&self, slot: Slot, foreign_key: ForeignKeyId) -> Option<Slot> {
        self.locate(self.mapping.relation(foreign_key).parent, &self.target_of(slot, foreign_key)?)
    }

    /// The primary key of a reference's target, if its row can exist.
    pub(crate) fn key_of(&self, reference: &RawRef, entity: EntityId) -> Result<Option<Key>> {
        match self.resolve(entity, reference)? {
            Some(slot) => Ok(self.envelope(slot).key().cloned()),
            None => reference.primary_key(),
        }
    }

    /// Whether the reference is not the stored one.
    pub(super) fn has_moved(&self, slot: Slot, foreign_key: ForeignKeyId) -> bool {
        let envelope = self.envelope(slot);
        let leaf = self.mapping.relation(foreign_key).leaf;
        let differs = |read: &[Datum]| !self.same(Content::Reference(foreign_key), &read[leaf], &self.leaf(slot, leaf));
        !envelope.is_stored() || envelope.snapshot().is_some_and(differs)
    }

    /// Of two children of a parent that has room for one, the one with the higher rank was meant.
    pub(super) fn claim_rank(&self, child: Slot, foreign_key: ForeignKeyId) -> (Option<u64>, bool) {
        (self.envelope(child).marks().and_then(|marks| marks.claim(foreign_key)), self.has_moved(child, foreign_key))
    }

    /// Whether the last borrower has pointed this reference at another entity.
    pub(super) fn is_unfiled(&self, slot: Slot, foreign_key: ForeignKeyId) -> bool {
        let index = self.map(slot).references.iter().position(|&id| id == foreign_key);
        let former = index.and_then(|index| self.relationships.former_target(index));
        let former = former.and_then(|target| self.locate(self.mapping.relation(foreign_key).parent, target));
        self.relationships.lent() == Some(slot) && former != self.parent_of(slot, foreign_key)
    }

    pub(super) fn has_mark(&self, slot: Slot, foreign_key: ForeignKeyId, mark: ReferenceMark) -> bool {
        self.envelope(slot).marks().is_some_and(|marks| marks.has(foreign_key, mark))
    }

    /// Builds the index that [`children_of`](Self::children_of) needs, unless it is there.
    #[inline]
    pub(super) fn index_children(&mut self, foreign_key: ForeignKeyId) {
        if self.relationships.children(foreign_key).is_none() {
            self.fix_up();
            self.relationships.set_children(foreign_key, self.gather_children(foreign_key));
        }
    }

    pub(super) fn gather_children(&self, foreign_key: ForeignKeyId) -> Children {
        let mut children = Children::default();
        for slot in self.slots_of(self.mapping.relation(foreign_key).child) {
            if let Some(target) = self.target_of(slot, foreign_key) {
                children.entry(target).or_default().insert(slot);
            }
        }
        children
    }

    /// The entities that are not removed and whose reference leads to `parent`, in no particular order.
    pub(super) fn children_of(&self, parent: Slot, foreign_key: ForeignKeyId) -> Vec<Slot> {
        let Some(children) = self.relationships.children(foreign_key) else { return Vec::new() };
        let envelope = self.envelope(parent);
        let relation = self.mapping.relation(foreign_key);
        let key = match self.relationships.lent() == Some(parent) && !envelope.is_stored() {
            true => self.current_key(parent, PRIMARY),
            false => envelope.key().cloned(),
        };
        let lent = self.relationships.lent().filter(|&slot| self.envelope(slot).entity() == relation.child);
        let leads_here = |target: &Target| self.locate(relation.parent, target) == Some(parent);
        let mut found = Vec::new();
        let mut gather = |target: Target| {
            if let Some(siblings) = children.get(&target).filter(|_| leads_here(&target)) {
                found.reserve(siblings.len());
                found.extend(siblings.iter().filter(|&&slot| Some(slot) != lent && self.envelope(slot).is_live()));
            }
        };
        for (via, key) in key.map(|key| (0, key)).into_iter().chain(self.identity.aliases_of(parent).iter().cloned()) {
            gather(Target::Key { via, key: key.clone(), stored: true });
            gather(Target::Key { via, key, stored: false });
        }
        gather(Target::Slot(parent));
        let has_come = |&slot: &Slot| self.target_of(slot, foreign_key).as_ref().is_some_and(leads_here);
        found.extend(lent.filter(|&slot| self.envelope(slot).is_live()).filter(has_come));
        found
    }

    pub(super) fn start_loan(&mut self, slot: Slot) {
        let Self { store, mapping, relationships, .. } = self;
        let target = |&id: &ForeignKeyId| store.target(&*store.reference(slot, mapping.relation(id).leaf)?);
        relationships.start_loan(slot, store.map(slot).references.iter().map(target));
    }

    /// Files what the last borrower did to an entity's references and key.
    #[inline]
    pub(crate) fn fix_up(&mut self) {
        if let Some(slot) = self.relationships.end_loan() {
            self.refile(slot, true);
            if !self.envelope(slot).is_stored() && self.envelope(slot).is_live() {
                self.rekey(slot);
            }
        }
    }

    /// Replaces leaves with what the database says, or said. These are no edits.
    pub(super) fn replace(&mut self, slot: Slot, leaves: impl IntoIterator<Item = (usize, Datum)>) -> Result<()> {
        self.fix_up();
        if !self.is_indexed(self.envelope(slot).entity()) {
            return self.store.overwrite(slot, leaves);
        }
        self.start_loan(slot);
        let result = self.store.overwrite(slot, leaves);
        self.relationships.end_loan();
        self.refile(slot, false);
        result
    }

    /// Whether some index has the references of this entity.
    pub(super) fn is_indexed(&self, entity: EntityId) -> bool {
        self.mapping.entities[entity].references.iter().any(|&id| self.relationships.children(id).is_some())
    }

    /// Files the references of an entity that has just arrived.
    pub(super) fn file_references(&mut self, slot: Slot) {
        for index in 0..self.map(slot).references.len() {
            let foreign_key = self.map(slot).references[index];
            if self.relationships.children(foreign_key).is_some() {
                self.relationships.move_child(foreign_key, slot, None, self.target_of(slot, foreign_key));
            }
        }
    }

    fn refile(&mut self, slot: Slot, is_edit: bool) {
        for index in 0..self.map(slot).references.len() {
            let foreign_key = self.map(slot).references[index];
            let before = self.relationships.take_former_target(index);
            let after = self.target_of(slot, foreign_key);
            if before == after {
                continue;
            }
            if is_edit && self.envelope(slot).is_touched() {
                self.mark_move(slot, foreign_key, before.as_ref(), after.as_ref());
            }
            if is_edit && after.is_some() {
                self.check_not_taken(slot);
            }
            self.relationships.move_child(foreign_key, slot, before, after);
        }
    }

    /// A new parent comes too late for an entity that a flush has deleted in the wake of another.
    fn check_not_taken(&mut self, slot: Slot) {
        let envelope = self.envelope(slot);
        if envelope.is_gone() && matches!(envelope.removal(), Removal::ByDatabase | Removal::Implied) {
            self.note_mistake(Error::invalid_operation(format!(
                "{} was given another parent after a flush had deleted it by a cascade or as an orphan. Call `restart` to \
                 bring it back, and commit again.",
                self.describe(slot)
            )));
        }
    }

    /// Whether the entity may come to be inserted without a snapshot.
    fn lacks_committed_row(&self, slot: Slot) -> bool {
        !self.envelope(slot).is_stored() || self.undo.is_new(&self.store, slot)
    }

    /// Marks what the two states of the entities will not show of a move.
    fn mark_move(&mut self, slot: Slot, id: ForeignKeyId, before: Option<&Target>, after: Option<&Target>) {
        let relation = self.mapping.relation(id);
        let parent = after.and_then(|target| self.locate(relation.parent, target));
        let former = before.and_then(|target| self.locate(relation.parent, target));
        if parent.is_some() && parent == former {
            return;
        }
        if let Some(marks) = self.store.existing_marks(slot) {
            marks.forget_target(id);
        }
        // A key may yet come to mean a replacement, but a handle never will.
        if matches!(after, Some(&Target::Slot(parent)) if !self.store.envelope(parent).is_live()) {
            self.store.marks_mut(slot).set(id, ReferenceMark::Late);
        }
        if relation.removes_orphans && after.is_none() && self.lacks_committed_row(slot) {
            self.store.marks_mut(slot).set(id, ReferenceMark::LeftParent);
        }
        if relation.has_one_child && relation.removes_orphans && after.is_some() {
            self.store.marks_mut(slot).set(id, ReferenceMark::Claim(self.relationships.next_claim()));
        }
        if let Some(former) = former.filter(|_| relation.removes_former_parent)
            && self.store.envelope(former).is_mapped()
            && self.store.envelope(former).is_live()
            && self.lacks_committed_row(former)
        {
            self.store.marks_mut(former).set(id, ReferenceMark::LostOwner);
        }
        if let Some(parent) = parent {
            self.show(parent, Collection::Inverse(id), slot);
        }
    }

    /// Replaces the references of the touched entities for which `change` has another, in element collections too.
    pub(super) fn rewrite_references(&mut self, change: impl Fn(&Self, EntityId, &RawRef) -> Option<RawRef>) {
        for slot in self.touched().to_vec() {
            let rewrite = |content: Content, datum: &mut Datum| match (content, datum) {
                (Content::Reference(id), Datum::Reference(reference)) => {
                    let target = self.mapping.schema.foreign_keys[id].target.entity();
                    change(self, target, reference).map(|changed| *reference = changed).is_some()
                }
                _ => false,
            };
            let mut changed = Vec::new();
            for (index, (leaf, mut datum)) in self.map(slot).leaves.iter().zip(self.data(slot)).enumerate() {
                let mut is_changed = rewrite(leaf.content, &mut datum);
                if let (Content::Elements(id), Datum::Elements(rows)) = (leaf.content, &mut datum) {
                    for (leaf, datum) in
                        rows.iter_mut().flat_map(|row| self.mapping.elements[id].leaves.iter().zip(row))
                    {
                        is_changed |= rewrite(leaf.content, datum);
                    }
                }
                changed.extend(is_changed.then_some((index, datum)));
            }
            if !changed.is_empty() {
                self.store.touch(slot);
                // A reference fits where another one was.
                let _ = self.replace(slot, changed);
            }
        }
    }

    /// Points the pending references to one entity at another.
    pub(super) fn redirect_references(&mut self, from: Slot, to: Slot) {
        let from = self.handle(from);
        let to = self.handle(to);
        self.rewrite_references(|_, _, reference| (reference.handle == Some(from)).then(|| RawRef::to_handle(to)));
    }
}

impl RawRef {
    /// The primary key that the reference carries itself.
    pub(crate) fn primary_key(&self) -> Result<Option<Key>> {
        match (&self.key, self.handle) {
            (Some(key), _) if usize::from(self.via) == PRIMARY => Ok(Some(key.clone())),
            (None, None) => Ok(None),
            _ => Err(Error::invalid_operation(
                "This reference does not carry its target's primary key. Compare with the key instead.",
            )),
        }
    }
}
