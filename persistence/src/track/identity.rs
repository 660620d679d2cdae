//! The identity map.
//!
//! It holds slots only, and finds each key in its envelope. Two envelopes may have one key, such as a removed entity and
//! the new one that replaces it. At most one of them is stored.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::{Arrival, Envelope, Slot, Store};
use crate::model::{EntityId, PRIMARY};
use crate::value::Key;

/// An entity, one of its unique keys, and a value of that key.
type Name = (EntityId, u16, Key);

#[derive(Default)]
pub(super) struct IdentityMap {
    slots: HashTable<Slot>,
    hasher: RandomState,
    /// The other names of stored rows: referenced unique keys, and spellings that a collation holds equal.
    aliases: HashMap<Name, Slot>,
    aliases_of: HashMap<Slot, Vec<(u16, Key)>>,
    /// The targets of references that were looked for and are not there.
    missing: HashSet<Name>,
    /// An entity that is not stored has had a key, so two may share one.
    may_share_keys: bool,
}

#[inline(always)]
fn hash(hasher: &RandomState, entity: EntityId, key: Option<&Key>) -> u64 {
    match key {
        Some(Key::Int(number)) => hasher.hash_one((entity, number)),
        _ => hasher.hash_one((entity, key)),
    }
}

#[inline(always)]
fn hash_of(hasher: &RandomState, envelope: &Envelope) -> u64 {
    hash(hasher, envelope.entity(), envelope.key())
}

impl IdentityMap {
    pub(super) fn register(&mut self, store: &Store, slot: Slot) {
        let hash_of = |&slot: &Slot| hash_of(&self.hasher, store.envelope(slot));
        if store.envelope(slot).key().is_some() {
            self.slots.insert_unique(hash_of(&slot), slot, hash_of);
        }
    }

    pub(super) fn reserve(&mut self, store: &Store, more: usize) {
        self.slots.reserve(more, |&slot| hash_of(&self.hasher, store.envelope(slot)));
    }

    /// Registers rows for the slots after the store's last, with one probe each, up to the first whose key an entity has.
    /// Returns how many the caller has to append.
    pub(super) fn register_until_known(&mut self, store: &Store, entity: EntityId, arrivals: &[Arrival]) -> usize {
        let first = store.len();
        let name = |slot: Slot| match usize::from(slot).checked_sub(first) {
            None => (store.envelope(slot).entity(), store.envelope(slot).key()),
            Some(place) => (entity, Some(&arrivals[place].key)),
        };
        let hash_of = |&slot: &Slot| hash(&self.hasher, name(slot).0, name(slot).1);
        for (count, Arrival { key, .. }) in arrivals.iter().enumerate() {
            let is_same = |&slot: &Slot| name(slot) == (entity, Some(key));
            match self.slots.entry(hash(&self.hasher, entity, Some(key)), is_same, hash_of) {
                Entry::Vacant(place) => _ = place.insert(Slot::from(first + count)),
                Entry::Occupied(_) => return count,
            }
        }
        arrivals.len()
    }

    #[inline]
    pub(super) fn unregister(&mut self, store: &Store, slot: Slot) {
        let envelope = store.envelope(slot);
        if envelope.key().is_some()
            && let Ok(entry) = self.slots.find_entry(hash_of(&self.hasher, envelope), |&other| other == slot)
        {
            entry.remove();
        }
    }

    /// One pass over the table is cheaper than many look-ups.
    pub(super) fn unregister_all(&mut self, store: &Store, gone: &[Slot]) {
        if gone.len() < self.slots.len() / 4 {
            return gone.iter().for_each(|&slot| self.unregister(store, slot));
        }
        let mut is_gone = vec![false; store.len()];
        for &slot in gone {
            is_gone[usize::from(slot)] = true;
        }
        self.slots.retain(|&mut slot| !is_gone[usize::from(slot)]);
    }

    pub(super) fn may_share_keys(&self) -> bool {
        self.may_share_keys
    }

    #[inline]
    pub(super) fn allow_shared_keys(&mut self) {
        self.may_share_keys = true;
    }

    /// An entity with this primary key that is `wanted`.
    pub(super) fn find(
        &self,
        store: &Store,
        entity: EntityId,
        key: &Key,
        wanted: impl Fn(Slot) -> bool,
    ) -> Option<Slot> {
        let matches = |&slot: &Slot| {
            let envelope = store.envelope(slot);
            envelope.key() == Some(key) && envelope.entity() == entity && wanted(slot)
        };
        self.slots.find(hash(&self.hasher, entity, Some(key)), matches).copied()
    }

    /// The entity that has `key` in its unique key `via`. A key that was `stored` prefers the entity of the stored row,
    /// and any other the one that is not removed.
    pub(super) fn lookup(&self, store: &Store, entity: EntityId, via: u16, key: &Key, stored: bool) -> Option<Slot> {
        let is_there = |slot: Slot| !store.envelope(slot).is_gone();
        if usize::from(via) == PRIMARY {
            let is_preferred =
                |slot: Slot| if stored { store.envelope(slot).is_stored() } else { store.envelope(slot).is_live() };
            let found = self.find(store, entity, key, is_preferred).or_else(|| self.find(store, entity, key, is_there));
            if found.is_some() {
                return found;
            }
        }
        if self.aliases.is_empty() {
            return None;
        }
        self.aliases.get(&(entity, via, key.clone())).copied().filter(|&slot| is_there(slot))
    }

    pub(super) fn aliases_of(&self, slot: Slot) -> &[(u16, Key)] {
        self.aliases_of.get(&slot).map_or(&[], Vec::as_slice)
    }

    pub(super) fn add_alias(&mut self, entity: EntityId, via: u16, key: &Key, slot: Slot) {
        if self.aliases.insert((entity, via, key.clone()), slot) != Some(slot) {
            self.aliases_of.entry(slot).or_default().push((via, key.clone()));
        }
    }

    /// Forgets an entity's other names in the unique keys that `which` accepts.
    #[inline]
    pub(super) fn forget_aliases(&mut self, entity: EntityId, slot: Slot, which: impl Fn(u16) -> bool) {
        let Some(names) = self.aliases_of.get_mut(&slot) else { return };
        for (via, key) in names.extract_if(.., |(via, _)| which(*via)) {
            let name = (entity, via, key);
            if self.aliases.get(&name) == Some(&slot) {
                self.aliases.remove(&name);
            }
        }
        if names.is_empty() {
            self.aliases_of.remove(&slot);
        }
    }

    pub(super) fn add_missing(&mut self, entity: EntityId, via: u16, key: &Key) {
        self.missing.insert((entity, via, key.clone()));
    }

    pub(super) fn is_missing(&self, entity: EntityId, via: u16, key: &Key) -> bool {
        !self.missing.is_empty() && self.missing.contains(&(entity, via, key.clone()))
    }

    pub(super) fn forget_missing(&mut self) {
        self.missing.clear();
    }

    /// Every slot that a key or an alias leads to.
    #[cfg(any(test, feature = "_testing"))]
    pub(super) fn entries(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().chain(self.aliases.values()).copied()
    }
}
