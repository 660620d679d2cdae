//! The identity map.
//!
//! It holds slots only, and finds each key in its envelope. Two envelopes may have one key: a removed entity and the
//! new one that replaces it.

use std::hash::BuildHasher;
use std::vec::IntoIter;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::{Arrival, Envelope, Slot, Tracker};
use crate::model::{EntityId, PRIMARY};
use crate::value::Key;

/// An entity, one of its unique keys, and a value of that key.
type Name = (EntityId, u16, Key);

#[derive(Default)]
pub(super) struct Identity {
    slots: HashTable<Slot>,
    hasher: RandomState,
    /// The other names of stored rows: referenced unique keys, and spellings that a collation holds equal.
    aliases: HashMap<Name, Slot>,
    aliases_of: HashMap<Slot, Vec<(u16, Key)>>,
    /// The targets of references that were looked for and are not there.
    pub(super) missing: HashSet<Name>,
    /// An entity that is not stored has had a key, so two may share one.
    pub(super) has_twins: bool,
}

#[inline(always)]
fn hash(hasher: &RandomState, entity: EntityId, key: Option<&Key>) -> u64 {
    match key {
        Some(Key::Int(number)) => hasher.hash_one((entity, number)),
        _ => hasher.hash_one((entity, key)),
    }
}

impl Tracker {
    pub(super) fn register(&mut self, slot: Slot) {
        let (Identity { slots, hasher, .. }, envelopes) = (&mut self.identity, &self.envelopes);
        let hash_of =
            |&slot: &Slot| hash(hasher, envelopes[slot as usize].entity(), envelopes[slot as usize].key.as_ref());
        if envelopes[slot as usize].key.is_some() {
            slots.insert_unique(hash_of(&slot), slot, hash_of);
        }
    }

    pub(super) fn reserve(&mut self, more: usize) {
        let (Identity { slots, hasher, .. }, envelopes) = (&mut self.identity, &self.envelopes);
        slots.reserve(more, |&slot| {
            hash(hasher, envelopes[slot as usize].entity(), envelopes[slot as usize].key.as_ref())
        });
    }

    /// Whether a row that is new here has to be entered in nothing but this map.
    pub(super) fn admits_plainly(&self, entity: EntityId) -> bool {
        self.vacant.is_empty()
            && !self.doubts.arise
            && self.natural_keys(entity).next().is_none()
            && self.mapping.entities[entity].references.iter().all(|&foreign_key| self.children[foreign_key].is_none())
    }

    /// Looks rows up and admits them with one probe each, up to the first whose key an entity has.
    pub(super) fn admit_until_known(
        &mut self,
        entity: EntityId,
        arrivals: &mut IntoIter<Arrival>,
        admitted: &mut Vec<Slot>,
    ) {
        let (Identity { slots, hasher, .. }, envelopes) = (&mut self.identity, &self.envelopes);
        let (waiting, first) = (arrivals.as_slice(), envelopes.len());
        let name = |slot: Slot| match envelopes.get(slot as usize) {
            Some(envelope) => (envelope.entity(), envelope.key.as_ref()),
            None => (entity, Some(&waiting[slot as usize - first].key)),
        };
        let hash_of = |&slot: &Slot| hash(hasher, name(slot).0, name(slot).1);
        let mut count = 0;
        for Arrival { key, .. } in waiting {
            let is_same = |&slot: &Slot| name(slot) == (entity, Some(key));
            let Entry::Vacant(place) = slots.entry(hash(hasher, entity, Some(key)), is_same, hash_of) else { break };
            place.insert((first + count) as Slot);
            count += 1;
        }
        self.envelopes.extend(arrivals.take(count).map(|arrival| Envelope::arrived(entity, arrival)));
        self.counts[entity] += count;
        admitted.extend(first as Slot..(first + count) as Slot);
    }

    #[inline]
    pub(super) fn set_key(&mut self, slot: Slot, key: Option<Key>) {
        self.unregister(slot);
        self.identity.has_twins |= key.is_some();
        self.envelope_mut(slot).key = key;
        self.register(slot);
    }

    /// Unregisters the entities that are gone. One pass over the table is cheaper than many look-ups.
    pub(super) fn unregister_all(&mut self, gone: &[Slot]) {
        if gone.len() < self.identity.slots.len() / 4 {
            return gone.iter().for_each(|&slot| self.unregister(slot));
        }
        let mut is_gone = vec![false; self.envelopes.len()];
        gone.iter().for_each(|&slot| is_gone[slot as usize] = true);
        self.identity.slots.retain(|&mut slot| !is_gone[slot as usize]);
    }

    pub(super) fn unregister(&mut self, slot: Slot) {
        let envelope = &self.envelopes[slot as usize];
        if let Some(key) = &envelope.key {
            let entry = self
                .identity
                .slots
                .find_entry(hash(&self.identity.hasher, envelope.entity(), Some(key)), |&other| other == slot);
            drop(entry.map(|entry| entry.remove()));
        }
    }

    pub(super) fn find_where(&self, entity: EntityId, key: &Key, wanted: impl Fn(&Envelope) -> bool) -> Option<Slot> {
        let matches = |&slot: &Slot| {
            let envelope = self.envelope(slot);
            envelope.key.as_ref() == Some(key) && envelope.entity() == entity && wanted(envelope)
        };
        self.identity.slots.find(hash(&self.identity.hasher, entity, Some(key)), matches).copied()
    }

    /// The entity that has `key` in its unique key `via`. A key that was `stored` prefers the entity of the stored row,
    /// and any other the one that is not removed.
    pub(crate) fn lookup(&self, entity: EntityId, via: u16, key: &Key, stored: bool) -> Option<Slot> {
        let primary = || {
            let preferred =
                self.find_where(entity, key, |envelope| if stored { envelope.stored } else { envelope.is_live() });
            preferred.or_else(|| self.find_where(entity, key, |envelope| !envelope.is_gone()))
        };
        let alias = || {
            self.identity
                .aliases
                .get(&(entity, via, key.clone()))
                .copied()
                .filter(|&slot| !self.envelope(slot).is_gone())
        };
        (usize::from(via) == PRIMARY)
            .then(primary)
            .flatten()
            .or_else(|| (!self.identity.aliases.is_empty()).then(alias).flatten())
    }

    pub(super) fn aliases_of(&self, slot: Slot) -> &[(u16, Key)] {
        self.identity.aliases_of.get(&slot).map_or(&[], Vec::as_slice)
    }

    /// Notes that the database answered `key` with this entity, or with none.
    pub(crate) fn note_answer(&mut self, entity: EntityId, via: u16, key: &Key, slot: Option<Slot>) {
        match slot {
            None => _ = self.identity.missing.insert((entity, via, key.clone())),
            Some(slot) if usize::from(via) == PRIMARY && self.envelope(slot).key.as_ref() == Some(key) => {}
            Some(slot) => {
                if self.identity.aliases.insert((entity, via, key.clone()), slot) != Some(slot) {
                    self.identity.aliases_of.entry(slot).or_default().push((via, key.clone()));
                }
            }
        }
    }

    pub(crate) fn is_missing(&self, entity: EntityId, via: u16, key: &Key) -> bool {
        !self.identity.missing.is_empty() && self.identity.missing.contains(&(entity, via, key.clone()))
    }

    /// Files a stored entity under the values that its row has in the unique keys that others reference.
    pub(super) fn rename(&mut self, slot: Slot) {
        let entity = self.envelope(slot).entity();
        if self.natural_keys(entity).next().is_none() {
            return;
        }
        let held: Vec<(u16, Key)> =
            self.natural_keys(entity).filter_map(|key| Some((key as u16, self.stored_key(slot, key)?))).collect();
        self.forget_aliases(slot, |via| usize::from(via) != PRIMARY);
        held.iter().for_each(|(via, key)| self.note_answer(entity, *via, key, Some(slot)));
    }

    pub(super) fn forget_aliases(&mut self, slot: Slot, which: impl Fn(u16) -> bool) {
        let entity = self.envelope(slot).entity();
        let Some(names) = self.identity.aliases_of.get_mut(&slot) else { return };
        for (via, key) in names.extract_if(.., |(via, _)| which(*via)) {
            let name = (entity, via, key);
            if self.identity.aliases.get(&name) == Some(&slot) {
                self.identity.aliases.remove(&name);
            }
        }
        if names.is_empty() {
            self.identity.aliases_of.remove(&slot);
        }
    }

    /// The unique keys of an entity, besides the primary one, that a foreign key references.
    pub(super) fn natural_keys(&self, entity: EntityId) -> impl Iterator<Item = usize> {
        let schema = &self.mapping.schema;
        schema.tables[entity].referenced_by.iter().map(|&id| schema.foreign_keys[id].key).filter(|&key| key != PRIMARY)
    }
}
