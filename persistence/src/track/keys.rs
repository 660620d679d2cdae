//! Keeps the identity map in step with the keys of the entities.

use super::{Collection, Removal, Slot, Tracker};
use crate::model::{EntityId, PRIMARY};
use crate::value::Key;

impl Tracker {
    /// See [`IdentityMap::lookup`](super::IdentityMap::lookup).
    #[inline]
    pub(crate) fn lookup(&self, entity: EntityId, via: u16, key: &Key, stored: bool) -> Option<Slot> {
        self.identity.lookup(&self.store, entity, via, key, stored)
    }

    /// The entity that stands for the row with this primary key.
    pub(super) fn stored_entity(&self, entity: EntityId, key: &Key) -> Option<Slot> {
        self.identity.find(&self.store, entity, key, |slot| self.envelope(slot).is_stored())
    }

    /// Another entity with the same primary key that is `wanted`.
    pub(super) fn with_same_key(&self, slot: Slot, wanted: impl Fn(Slot) -> bool) -> Option<Slot> {
        let envelope = self.envelope(slot);
        let key = envelope.key().filter(|_| self.identity.may_share_keys())?;
        self.identity.find(&self.store, envelope.entity(), key, |other| other != slot && wanted(other))
    }

    /// The new entity that takes over the primary key of a removed one.
    #[inline]
    pub(super) fn successor(&self, slot: Slot) -> Option<Slot> {
        self.with_same_key(slot, |other| self.envelope(other).is_live())
    }

    /// Notes that the database answered `key` with this entity, or with none.
    pub(crate) fn note_answer(&mut self, entity: EntityId, via: u16, key: &Key, slot: Option<Slot>) {
        match slot {
            None => self.identity.add_missing(entity, via, key),
            Some(slot) if usize::from(via) == PRIMARY && self.envelope(slot).key() == Some(key) => {}
            Some(slot) => self.identity.add_alias(entity, via, key, slot),
        }
    }

    #[inline]
    pub(super) fn set_key(&mut self, slot: Slot, key: Option<Key>) {
        if key.is_some() {
            self.identity.allow_shared_keys();
        }
        self.identity.unregister(&self.store, slot);
        self.store.set_key(slot, key);
        self.identity.register(&self.store, slot);
    }

    /// Files a new entity under the key that it has now, and likewise those whose keys contain it.
    pub(super) fn rekey(&mut self, slot: Slot) {
        let key = self.current_key(slot, PRIMARY);
        if key.as_ref() == self.envelope(slot).key() {
            return;
        }
        self.set_key(slot, key);
        for index in 0..self.map(slot).referrers.len() {
            let foreign_key = self.map(slot).referrers[index];
            let relation = self.mapping.relation(foreign_key);
            if !relation.identifying || self.has_none(relation.child) {
                continue;
            }
            self.index_children(foreign_key);
            for child in self.children_of(slot, foreign_key) {
                if !self.envelope(child).is_stored() {
                    self.rekey(child);
                }
            }
        }
    }

    /// Files a stored entity under the values that its row has in the unique keys that others reference.
    pub(super) fn file_natural_keys(&mut self, slot: Slot) {
        let entity = self.envelope(slot).entity();
        if self.natural_keys(entity).next().is_none() {
            return;
        }
        let held: Vec<(u16, Key)> =
            self.natural_keys(entity).filter_map(|key| Some((key as u16, self.stored_key(slot, key)?))).collect();
        self.identity.forget_aliases(entity, slot, |via| usize::from(via) != PRIMARY);
        for (via, key) in held {
            self.identity.add_alias(entity, via, &key, slot);
        }
    }

    /// The unique keys of an entity, besides the primary one, that a foreign key references.
    pub(crate) fn natural_keys(&self, entity: EntityId) -> impl Iterator<Item = usize> {
        let schema = &self.mapping.schema;
        let referenced = schema.tables[entity.table()].referenced_by.iter().map(|&id| schema.foreign_keys[id].key);
        referenced.filter(|&key| key != PRIMARY)
    }

    pub(super) fn natural_columns(&self, entity: EntityId) -> impl Iterator<Item = usize> {
        let keys = &self.mapping.schema.tables[entity.table()].keys;
        self.natural_keys(entity).flat_map(|key| &keys[key]).copied().filter(|column| !keys[PRIMARY].contains(column))
    }

    pub(super) fn is_in_natural_key(&self, slot: Slot, leaf: usize) -> bool {
        let columns = self.mapping.columns(&self.map(slot).leaves[leaf]);
        self.natural_columns(self.envelope(slot).entity()).any(|column| columns.contains(&column))
    }

    /// Another user has changed a natural key of the entity. The children that are here still name it by the old value.
    pub(super) fn unload_natural_children(&mut self, slot: Slot) {
        for id in self.map(slot).referrers.clone() {
            if self.mapping.schema.foreign_keys[id].key != PRIMARY {
                self.unload(slot, Collection::Inverse(id));
            }
        }
    }

    /// An entity is gone for good. Its struct stays, so that indexing with its handle does not panic.
    pub(super) fn drop_for_good(&mut self, slot: Slot) {
        self.identity.unregister(&self.store, slot);
        self.identity.forget_aliases(self.store.envelope(slot).entity(), slot, |_| true);
        self.store.set_stored(slot, false);
        self.store.set_removal(slot, Removal::Final);
        if let Some(marks) = self.store.existing_marks(slot) {
            *marks = super::Marks::default();
        }
    }
}
