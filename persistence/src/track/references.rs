//! Who points where.
//!
//! The inverse side of an association is never stored: its members are the entities whose references lead to it.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Collection, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Datum, EntityId, ForeignKeyId, PRIMARY, RawRef};
use crate::value::Key;

/// What a reference says about its target.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Slot(Slot),
    Key { via: u16, key: Key, stored: bool },
}

pub(super) type Children = HashMap<Target, BTreeSet<Slot>>;

impl Tracker {
    /// `None` for a handle of another unit of work that came without a key.
    #[inline]
    pub(super) fn target(&self, reference: &RawRef) -> Option<Target> {
        match (reference.handle.and_then(|handle| self.slot(handle).ok()), &reference.key) {
            (Some(slot), _) => Some(Target::Slot(slot)),
            (None, key) => key.clone().map(|key| Target::Key { via: reference.via, key, stored: reference.stored }),
        }
    }

    pub(super) fn locate(&self, entity: EntityId, target: &Target) -> Option<Slot> {
        match target {
            Target::Slot(slot) => Some(*slot),
            Target::Key { via, key, stored } => self.lookup(entity, *via, key, *stored).or_else(|| {
                // The entity that was added last may have a key that is not filed yet.
                let added =
                    self.awaiting.filter(|&slot| self.envelope(slot).entity() == entity && !self.envelope(slot).stored);
                added.filter(|&slot| {
                    usize::from(*via) == PRIMARY && self.current_key(slot, PRIMARY).as_ref() == Some(key)
                })
            }),
        }
    }

    /// The tracked entity that a reference leads to.
    pub(crate) fn resolve(&self, entity: EntityId, reference: &RawRef) -> Result<Option<Slot>> {
        match (self.target(reference), reference.handle) {
            (Some(target), _) => Ok(self.locate(entity, &target)),
            (None, handle) => handle.map(|handle| self.slot(handle)).transpose(),
        }
    }

    /// The primary key of a reference's target, if its row can exist.
    pub(crate) fn key_of(&self, reference: &RawRef, entity: EntityId) -> Result<Option<Key>> {
        match self.resolve(entity, reference)? {
            Some(slot) => Ok(self.envelope(slot).key.clone()),
            None => reference.primary_key(),
        }
    }

    #[inline]
    pub(super) fn target_of(&self, slot: Slot, foreign_key: ForeignKeyId) -> Option<Target> {
        self.target(&*self.reference(slot, self.mapping.relation(foreign_key).leaf)?)
    }

    pub(crate) fn index_children(&mut self, foreign_key: ForeignKeyId) {
        if self.children[foreign_key].is_some() {
            return;
        }
        self.settle();
        let (child, mut children) = (self.mapping.relation(foreign_key).child, Children::default());
        let slots = (0..self.envelopes.len() as Slot).filter(|&slot| self.envelope(slot).entity() == child);
        for slot in slots.take(self.counts[child]) {
            if let Some(target) = self.target_of(slot, foreign_key) {
                children.entry(target).or_default().insert(slot);
            }
        }
        self.children[foreign_key] = Some(children);
    }

    /// The entities that are not removed and whose reference leads to `parent`, in no particular order.
    pub(crate) fn children_of(&self, parent: Slot, foreign_key: ForeignKeyId) -> Vec<Slot> {
        let Some(children) = &self.children[foreign_key] else { return Vec::new() };
        let (envelope, relation) = (self.envelope(parent), self.mapping.relation(foreign_key));
        let key = if self.awaiting == Some(parent) && !envelope.stored {
            self.current_key(parent, PRIMARY)
        } else {
            envelope.key.clone()
        };
        let lent = self.awaiting.filter(|&slot| self.envelope(slot).entity() == relation.child);
        let leads_here = |target: &Target| self.locate(relation.parent, target) == Some(parent);
        let mut found = Vec::new();
        let mut gather = |target: Target| {
            if let Some(siblings) = children.get(&target).filter(|_| leads_here(&target)) {
                found.reserve(siblings.len());
                found.extend(siblings.iter().filter(|&&slot| Some(slot) != lent && self.envelope(slot).is_live()));
            }
        };
        for (via, key) in key.map(|key| (0, key)).into_iter().chain(self.aliases_of(parent).iter().cloned()) {
            gather(Target::Key { via, key: key.clone(), stored: true });
            gather(Target::Key { via, key, stored: false });
        }
        gather(Target::Slot(parent));
        let has_come = |&slot: &Slot| self.target_of(slot, foreign_key).as_ref().is_some_and(leads_here);
        found.extend(lent.filter(|&slot| self.envelope(slot).is_live()).filter(has_come));
        found
    }

    pub(super) fn await_changes(&mut self, slot: Slot) {
        let mut targets = std::mem::take(&mut self.awaiting_targets);
        targets.clear();
        targets.extend(self.map(slot).references.iter().map(|&foreign_key| self.target_of(slot, foreign_key)));
        (self.awaiting, self.awaiting_targets) = (Some(slot), targets);
    }

    /// Reconciles the entity that was last lent.
    #[inline]
    pub(crate) fn settle(&mut self) {
        if let Some(slot) = self.awaiting {
            self.refile(slot, true);
            if !self.envelope(slot).stored {
                self.rekey(slot);
            }
        }
    }

    /// Replaces leaves with what the database says, or said. These are no edits.
    pub(super) fn replace(&mut self, slot: Slot, leaves: impl IntoIterator<Item = (usize, Datum)>) -> Result<()> {
        self.settle();
        if self.map(slot).references.iter().all(|&foreign_key| self.children[foreign_key].is_none()) {
            return self.overwrite(slot, leaves);
        }
        self.await_changes(slot);
        let result = self.overwrite(slot, leaves);
        self.refile(slot, false);
        result
    }

    /// Files the references of an entity that has just arrived.
    pub(super) fn file(&mut self, slot: Slot) {
        if self.map(slot).references.iter().any(|&foreign_key| self.children[foreign_key].is_some()) {
            self.awaiting_targets.clear();
            self.refile(slot, false);
        }
    }

    fn refile(&mut self, slot: Slot, edited: bool) {
        self.awaiting = None;
        for index in 0..self.map(slot).references.len() {
            let foreign_key = self.map(slot).references[index];
            let (before, after) =
                (self.awaiting_targets.get_mut(index).and_then(Option::take), self.target_of(slot, foreign_key));
            if before == after {
                continue;
            }
            if edited {
                self.note_move(slot, foreign_key, before.as_ref(), after.as_ref());
            }
            self.move_child(slot, foreign_key, before, after);
        }
    }

    pub(super) fn move_child(
        &mut self,
        slot: Slot,
        foreign_key: ForeignKeyId,
        before: Option<Target>,
        after: Option<Target>,
    ) {
        let Some(children) = &mut self.children[foreign_key] else { return };
        if let Some(before) = before
            && children.get_mut(&before).is_some_and(|siblings| siblings.remove(&slot) && siblings.is_empty())
        {
            children.remove(&before);
        }
        if let Some(after) = after {
            children.entry(after).or_default().insert(slot);
        }
    }

    fn note_move(&mut self, slot: Slot, foreign_key: ForeignKeyId, before: Option<&Target>, after: Option<&Target>) {
        let relation = self.mapping.relation(foreign_key);
        let parent = after.and_then(|target| self.locate(relation.parent, target));
        for (set, belongs) in [
            (&mut self.intents.orphans, relation.removes_orphans && after.is_none()),
            // A key may yet come to mean a replacement, but a handle never will.
            (
                &mut self.intents.late,
                matches!(after, Some(Target::Slot(parent)) if !self.envelopes[*parent as usize].is_live()),
            ),
        ] {
            if belongs {
                set.insert((slot, foreign_key));
            } else if !set.is_empty() {
                set.remove(&(slot, foreign_key));
            }
        }
        if let Some(before) = before.filter(|_| relation.removes_former_parent) {
            let former = match before.clone() {
                Target::Slot(slot) => RawRef::to_handle(self.handle(slot)),
                Target::Key { via, key, stored } => RawRef { key: Some(key), handle: None, via, stored },
            };
            self.intents.abandoned.push((foreign_key, former));
        }
        if let Some(parent) = parent {
            self.show(parent, Collection::Inverse(foreign_key), slot);
        }
    }

    /// Files a new entity under the key that it has now, and likewise those whose keys contain it.
    pub(super) fn rekey(&mut self, slot: Slot) {
        let key = self.current_key(slot, PRIMARY);
        if key == self.envelope(slot).key {
            return;
        }
        self.set_key(slot, key);
        for index in 0..self.map(slot).referrers.len() {
            let foreign_key = self.map(slot).referrers[index];
            if self.mapping.relation(foreign_key).identifying
                && self.counts[self.mapping.relation(foreign_key).child] > 0
            {
                self.index_children(foreign_key);
                let new: Vec<Slot> = self
                    .children_of(slot, foreign_key)
                    .into_iter()
                    .filter(|&child| !self.envelope(child).stored)
                    .collect();
                new.into_iter().for_each(|child| self.rekey(child));
            }
        }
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
