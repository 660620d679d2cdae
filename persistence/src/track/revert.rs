//! Ends a flush, a savepoint or a transaction in the entities, by the undo log.

mod entries;

use foldhash::HashMap;
use indexmap::IndexMap;

use super::relationships::pair;
use super::undo::{Entry, Record};
use super::{Collection, Removal, Slot, Tally, Tracker};
use crate::model::{Datum, EntityId, RawHandle, RawRef};
use crate::value::Key;
use entries::Extent;

/// The keys of the entities that a transaction has inserted.
type Inserted = HashMap<(EntityId, Key), Slot>;

impl Tracker {
    /// What the open transaction has done.
    pub(crate) fn tally(&self) -> Tally {
        self.undo.tally(&self.store)
    }

    /// The transaction is committed.
    pub(crate) fn committed(&mut self) -> Tally {
        let tally = self.tally();
        let mut gone = Vec::new();
        for Record { slot, .. } in self.undo.take_all().0 {
            self.store.set_record(slot, None);
            let envelope = self.store.envelope(slot);
            if envelope.is_gone() {
                self.identity.forget_aliases(envelope.entity(), slot, |_| true);
                self.store.set_removal(slot, Removal::Final);
                gone.push(slot);
            }
        }
        self.identity.unregister_all(&self.store, &gone);
        self.undo.forget_reads();
        tally
    }

    /// Logs which leaves the application has changed since an earlier flush or read of this transaction. Call it before
    /// anything is derived from them.
    pub(crate) fn log_edits(&mut self) {
        for index in 0..self.touched().len() {
            let slot = self.touched()[index];
            if self.envelope(slot).record().is_some() {
                for leaf in self.edited_leaves(slot) {
                    self.undo.push(|| Entry::Edit { slot, leaf });
                }
            }
        }
    }

    /// Nothing may be pending.
    pub(crate) fn add_savepoint(&mut self) {
        self.undo.add_savepoint();
    }

    /// Takes back the consequences of a flush that was only planned.
    pub(crate) fn retract(&mut self) {
        self.fix_up();
        self.log_listener_edits();
        let entries = self.undo.take_unflushed();
        self.undo_entries(entries, Extent::Flush);
        for slot in self.removed().to_vec() {
            if self.envelope(slot).removal() < Removal::Vanished {
                self.spare(slot);
            }
        }
        self.store.prune_lists();
    }

    /// The transaction is rolled back, or a flush failed before it began. Everything that it wrote is pending again.
    pub(crate) fn revert(&mut self) {
        self.retract();
        self.log_edits();
        let (records, entries) = self.undo.take_all();
        self.make_pending(records, entries, Extent::Transaction);
        for (collection, owners) in self.outdated_collections() {
            owners.into_iter().for_each(|owner| self.mark_partial(owner, collection));
        }
    }

    /// Returns every entity to its last committed state.
    pub(crate) fn discard(&mut self) {
        self.revert();
        self.discard_pending();
    }

    /// Returns every entity to its state at a savepoint, counted from 0, which stays.
    pub(crate) fn discard_since(&mut self, savepoint: usize) {
        self.retract();
        let (records, entries) = self.undo.take_since(savepoint);
        self.make_pending(records, entries, Extent::Savepoint);
        self.discard_pending();
    }

    fn make_pending(&mut self, records: Vec<Record>, entries: Vec<Entry>, extent: Extent) {
        self.identity.allow_shared_keys();
        self.identity.forget_missing();
        self.visibility.note_write();
        let mut inserted = Inserted::default();
        let mut revived = Vec::new();
        for Record { slot, row, previous, .. } in records.into_iter().rev() {
            let envelope = self.store.envelope(slot);
            match (&row, envelope.key()) {
                (None, Some(key)) if !envelope.is_stub() => {
                    _ = inserted.entry((envelope.entity(), key.clone())).or_insert(slot)
                }
                (Some(_), _) if !envelope.is_stored() => revived.push(slot),
                _ => {}
            }
            let is_final = envelope.removal() == Removal::Final;
            self.store.set_record(slot, previous);
            if !is_final {
                self.store.restore(slot, row);
            }
        }
        self.undo_entries(entries, extent);
        for slot in self.touched().to_vec() {
            // One that had vanished before the savepoint stays so.
            let is_still_gone = !self.envelope(slot).is_stored() && self.envelope(slot).record().is_some();
            if self.envelope(slot).removal() < Removal::Asked && !is_still_gone {
                self.spare(slot);
            }
        }
        // Of the entities that have had one key, the first has the row.
        for slot in revived.into_iter().rev() {
            while let Some(newcomer) = self.with_same_key(slot, |other| self.envelope(other).is_stored())
                && self.envelope(slot).is_stored()
            {
                self.drop_newcomer(slot, newcomer);
            }
        }
        self.void_keys(inserted);
        self.store.rebuild_lists();
        for slot in self.touched().to_vec() {
            self.file_natural_keys(slot);
        }
    }

    /// Takes back a removal that the application did not ask for. A stub has no struct to come back as.
    fn spare(&mut self, slot: Slot) {
        if self.envelope(slot).is_stub() { self.drop_for_good(slot) } else { self.store.undelete(slot) }
    }

    /// A row is back, so an entity that has arrived with its key in the meantime has none.
    fn drop_newcomer(&mut self, revived: Slot, newcomer: Slot) {
        if self.envelope(newcomer).is_live() && self.has_edits(newcomer) {
            self.store.set_stored(newcomer, false);
            *self.store.marks_mut(newcomer) = super::Marks::default();
            return;
        }
        if !self.envelope(newcomer).is_live() && self.envelope(revived).is_live() {
            self.store.remove(revived, Removal::Asked, None);
            self.store.marks_mut(revived).filters = std::mem::take(&mut self.store.marks_mut(newcomer).filters);
        }
        self.redirect_references(newcomer, revived);
        for (link, side) in self.map(newcomer).links.clone() {
            let links = self.relationships.links_mut(link);
            for partner in Vec::from_iter(links.added(side, newcomer)) {
                links.set(pair(side, revived, partner), true, false);
            }
            links.forget(side, newcomer);
        }
        self.drop_for_good(newcomer);
    }

    /// The keys that were generated mean nothing any more, and another user's row may get them. So each reference that
    /// was made from one turns into a handle.
    fn void_keys(&mut self, mut inserted: Inserted) {
        loop {
            for slot in self.touched().to_vec() {
                let envelope = self.envelope(slot);
                if !envelope.is_stored() && !envelope.is_stub() && envelope.removal() != Removal::Final {
                    self.rekey(slot);
                }
            }
            let void: Inserted =
                inserted.extract_if(|(_, key), slot| self.envelope(*slot).key() != Some(key)).collect();
            if void.is_empty() {
                return;
            }
            for (entity, key) in void.keys() {
                if let Some(stub) = self.stored_entity(*entity, key).filter(|&slot| self.envelope(slot).is_stub()) {
                    self.drop_for_good(stub);
                }
            }
            self.rewrite_references(|tracker, entity, reference| {
                let key = reference.key.as_ref().filter(|_| reference.via == 0)?;
                let target = match reference.handle {
                    Some(handle) => tracker.slot(handle).ok().filter(|&slot| tracker.envelope(slot).key().is_none())?,
                    // The key was that of a deleted row before it was generated again.
                    None if reference.stored && tracker.stored_entity(entity, key).is_some() => return None,
                    None => *void.get(&(entity, key.clone()))?,
                };
                Some(RawRef::to_handle(tracker.handle(target)))
            });
        }
    }

    fn discard_pending(&mut self) {
        for slot in self.store.clear_lists().0 {
            let envelope = self.envelope(slot);
            if envelope.marks().is_some_and(|marks| !marks.stand_ins.is_empty()) {
                self.drop_for_good(slot);
            } else if envelope.is_stored() && !envelope.is_stub() {
                self.store.set_removal(slot, Removal::No);
                self.restore_snapshot(slot);
            } else if envelope.record().is_none() {
                self.drop_for_good(slot);
            }
            self.store.clean(slot);
        }
        for link in self.mapping.links.keys().collect::<Vec<_>>() {
            for pair in self.relationships.links_mut(link).discard() {
                (0..2).for_each(|side| self.unload(pair[side], Collection::Linked(link, side)));
            }
        }
        for (slot, _) in std::mem::take(&mut self.mistakes).unmapped {
            self.store.set_removal(slot, Removal::Final);
        }
    }

    /// Gives the struct the leaves that were read. References get back their keys, even where they lead to the same entity.
    pub(super) fn restore_snapshot(&mut self, slot: Slot) {
        let Some(read) = self.envelope(slot).snapshot() else { return };
        let leaves = read.iter().cloned().zip(self.data(slot)).enumerate();
        let changed = leaves.filter(|(_, (read, ours))| !matches!(read, Datum::Value(_)) || read != ours);
        let changed: Vec<_> = changed.map(|(leaf, (read, _))| (leaf, read)).collect();
        // These leaves came out of the same fields, so they fit.
        let _ = self.replace(slot, changed);
    }

    fn still_stored(&self, handle: RawHandle) -> Option<Slot> {
        self.slot(handle).ok().filter(|&slot| self.envelope(slot).is_stored())
    }

    /// The entities that were read on top of writes which have been rolled back.
    pub(crate) fn outdated_entities(&self) -> Vec<Slot> {
        let mut slots = self.unconfirmed();
        slots.extend(self.undo.entities_read().filter_map(|handle| self.still_stored(handle)));
        slots.sort_unstable();
        slots.dedup();
        slots
    }

    /// The same for collections, each with its owners.
    pub(crate) fn outdated_collections(&self) -> IndexMap<Collection, Vec<Slot>> {
        let mut collections: IndexMap<Collection, Vec<Slot>> = IndexMap::new();
        for (collection, owner) in self.undo.collections_read() {
            collections.entry(collection).or_default().extend(self.still_stored(owner));
        }
        collections
    }

    pub(crate) fn forget_outdated(&mut self) {
        self.undo.forget_reads();
    }
}
