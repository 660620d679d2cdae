//! What the open transaction has done to the entities, so that a failure can make it pending again.
//!
//! The journal keeps each entity's last committed state, and every leaf that Envelope itself overwrote: generated
//! keys, versions, defaults. Undoing the latter and comparing with the former leaves exactly the application's edits.

use foldhash::HashMap;

use super::envelope::Place;
use super::overwritten::Overwritten;
use super::{Collection, Intents, Removal, Slot, Tracker};
use crate::error::Result;
use crate::model::{Datum, EntityId, RawHandle, RawRef};
use crate::value::{Key, push_with};

#[derive(Default)]
pub(super) struct Journal {
    pub(super) records: Vec<Record>,
    pub(super) overwritten: Vec<Overwritten>,
    /// What the flush that is being prepared has overwritten.
    pub(super) derived: Vec<Overwritten>,
    /// The entities that listeners have added in earlier flushes, and in that one.
    pub(super) introduced: Vec<RawHandle>,
    pub(super) introducing: Vec<RawHandle>,
    /// The transaction has writes that Envelope did not plan, so what it reads may never be committed.
    pub(super) provisional: bool,
}

/// The journal up to a savepoint, how many link changes each table had flushed, and the intents.
pub(super) struct Checkpoint {
    journal: Journal,
    links: Vec<usize>,
    intents: Intents,
}

pub(super) struct Record {
    slot: Slot,
    /// `None` if it had no row, and empty while the struct itself still is that state.
    committed: Option<Box<[Datum]>>,
    pub(super) updated: bool,
}

/// How many entities a transaction inserted, updated and deleted.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) inserted: u64,
    pub(crate) updated: u64,
    pub(crate) deleted: u64,
}

impl Tracker {
    /// Keeps the committed state of an entity, if the journal does not have it yet.
    #[inline]
    pub(super) fn record(&mut self, slot: Slot, committed: impl FnOnce(&mut Self) -> Box<[Datum]>) -> usize {
        if let Some(place) = self.envelope(slot).journaled {
            return place.index();
        }
        let committed = self.envelope(slot).stored.then(|| committed(self));
        self.envelope_mut(slot).journaled = Some(Place::new(self.journal.records.len()));
        push_with(&mut self.journal.records, || Record { slot, committed, updated: false });
        self.journal.records.len() - 1
    }

    /// Gives a record the state that it had left in the struct.
    pub(super) fn complete_record(&mut self, slot: Slot) {
        let Some(place) = self.envelope(slot).journaled else { return };
        if self.journal.records[place.index()].committed.as_deref().is_some_and(<[Datum]>::is_empty) {
            self.journal.records[place.index()].committed = Some(self.data(slot).into());
        }
    }

    /// Replaces leaves in a way that a failure of the transaction undoes.
    pub(super) fn replace_for_now(&mut self, slot: Slot, leaves: Vec<(usize, Datum)>) -> Result<()> {
        let place = self
            .record(slot, |tracker| tracker.envelope(slot).base().map_or_else(|| tracker.data(slot).into(), Box::from));
        self.complete_record(slot);
        for (leaf, after) in &leaves {
            let before = self.leaf(slot, *leaf);
            match &mut self.journal.records[place].committed {
                // What was not loaded was not written either, so this is its committed value.
                Some(committed) if before.is_absent() && committed[*leaf].is_absent() && !self.journal.provisional => {
                    committed[*leaf] = after.clone()
                }
                _ => self.journal.overwritten.push(Overwritten::new(slot, *leaf, before, after.clone())),
            }
        }
        self.replace(slot, leaves)
    }

    /// Makes an edit that follows from others, and lasts only if the flush succeeds.
    pub(super) fn derive(&mut self, slot: Slot, leaf: usize, datum: Datum) -> Result<()> {
        self.touch(slot);
        self.journal.derived.push(Overwritten::new(slot, leaf, self.leaf(slot, leaf), datum.clone()));
        self.replace(slot, [(leaf, datum)])
    }

    /// What the transaction has done since its last savepoint.
    pub(crate) fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for Record { slot, committed, updated } in &self.journal.records {
            match (committed.is_some(), self.envelope(*slot).stored) {
                (false, true) => tally.inserted += 1,
                (true, false) => tally.deleted += 1,
                (true, true) => tally.updated += u64::from(*updated),
                (false, false) => {}
            }
        }
        tally
    }

    /// The transaction is committed.
    pub(crate) fn committed(&mut self) -> Tally {
        self.fold(0);
        let (tally, mut gone) = (self.tally(), Vec::new());
        for Record { slot, .. } in std::mem::take(&mut self.journal).records {
            let envelope = self.envelope_mut(slot);
            envelope.journaled = None;
            if envelope.is_gone() {
                envelope.removal = Removal::Asked;
                self.forget_aliases(slot, |_| true);
                gone.push(slot);
            }
        }
        self.unregister_all(&gone);
        self.links.iter_mut().for_each(super::Links::commit);
        self.clear_doubts();
        // Edits that were made while the outcome was unknown still count.
        if self.dirty.is_empty() {
            self.intents = Intents::default();
        }
        tally
    }

    /// An entity is gone for good. Its struct stays, so that indexing with its handle does not panic.
    pub(crate) fn bury(&mut self, slot: Slot) {
        self.unregister(slot);
        self.forget_aliases(slot, |_| true);
        let envelope = self.envelope_mut(slot);
        (envelope.stored, envelope.removal) = (false, Removal::Asked);
    }

    /// Notes that what is read from now on may never be committed.
    pub(crate) fn make_provisional(&mut self) {
        self.note_write();
        (self.journal.provisional, self.doubts.arise) = (true, true);
    }

    /// Whether a rollback has to undo what now happens to the entity.
    pub(super) fn is_provisional(&self, slot: Slot) -> bool {
        self.journal.provisional || self.envelope(slot).journaled.is_some()
    }

    pub(crate) fn has_flushed(&self) -> bool {
        self.journal.provisional
            || self
                .journal
                .records
                .iter()
                .any(|record| record.updated || record.committed.is_some() != self.envelope(record.slot).stored)
            || self.links.iter().any(|links| links.flushed_count() > 0)
    }

    /// The entities that the open transaction may have to restore.
    pub(super) fn recorded(&self) -> impl Iterator<Item = Slot> {
        let journals = self.checkpoints.iter().map(|checkpoint| &checkpoint.journal).chain([&self.journal]);
        journals.flat_map(|journal| journal.records.iter().map(|record| record.slot))
    }

    /// Whether the open transaction has updated the entity's row already.
    pub(super) fn was_updated(&self, slot: Slot) -> bool {
        self.envelope(slot).journaled.is_some_and(|place| self.journal.records[place.index()].updated)
    }

    /// Starts a new journal, in which the present state counts as the committed one. Nothing may be pending.
    pub(crate) fn checkpoint(&mut self) {
        (0..self.journal.records.len()).for_each(|place| self.complete_record(self.journal.records[place].slot));
        let journal = std::mem::replace(&mut self.journal, Journal { provisional: true, ..Journal::default() });
        journal.records.iter().for_each(|record| self.envelope_mut(record.slot).journaled = None);
        let links = self.links.iter().map(super::Links::flushed_count).collect();
        self.checkpoints.push(Checkpoint { journal, links, intents: self.intents.clone() });
    }

    /// Joins the journals of all checkpoints but the first `kept` with the present one.
    fn fold(&mut self, kept: usize) {
        for Checkpoint { journal: mut outer, .. } in self.checkpoints.split_off(kept).into_iter().rev() {
            let inner = std::mem::take(&mut self.journal);
            inner.records.iter().for_each(|record| self.envelope_mut(record.slot).journaled = None);
            outer
                .records
                .iter()
                .zip(0..)
                .for_each(|(record, place)| self.envelope_mut(record.slot).journaled = Some(Place::new(place)));
            for record in inner.records {
                match self.envelope_mut(record.slot).journaled.get_or_insert(Place::new(outer.records.len())).index() {
                    place if place < outer.records.len() => outer.records[place].updated |= record.updated,
                    _ => outer.records.push(record),
                }
            }
            outer.overwritten.extend(inner.overwritten);
            outer.introduced.extend(inner.introduced);

            self.journal =
                Journal { provisional: true, derived: inner.derived, introducing: inner.introducing, ..outer };
        }
    }

    /// Returns every entity to its state at a checkpoint, counted from 0, which stays.
    pub(crate) fn discard_since(&mut self, checkpoint: usize) {
        self.fold(checkpoint + 1);
        let Checkpoint { links, intents, .. } = &self.checkpoints[checkpoint];
        let (links, intents) = (links.clone(), intents.clone());
        self.revert_journal(&links);
        self.discard_pending();
        (self.intents, self.journal.provisional) = (intents, true);
    }

    /// The transaction is rolled back, or a flush failed before it began. Everything that it wrote is pending again.
    pub(crate) fn revert(&mut self) {
        self.fold(0);
        self.revert_journal(&vec![0; self.links.len()]);
    }

    /// `links` has the number of flushed changes that each link table keeps.
    fn revert_journal(&mut self, links: &[usize]) {
        self.settle();
        self.retract();
        self.identity.has_twins = true;
        self.note_write();
        let journal = std::mem::take(&mut self.journal);
        let was_inserted = |record: &&Record| record.committed.is_none() && self.envelope(record.slot).stored;
        let named = |record: &Record| {
            Some(((self.envelope(record.slot).entity(), self.envelope(record.slot).key.clone()?), record.slot))
        };
        let inserted: HashMap<(EntityId, Key), Slot> =
            journal.records.iter().filter(was_inserted).filter_map(named).collect();

        self.undo(journal.overwritten);
        for Record { slot, committed, .. } in journal.records {
            let envelope = self.envelope_mut(slot);
            (envelope.journaled, envelope.stored) = (None, committed.is_some());
            envelope.base = committed.unwrap_or_default();
            self.mark(slot);
        }
        self.withdraw(journal.introduced);
        self.dirty.sort_unstable();
        self.links.iter_mut().zip(links).for_each(|(table, &kept)| table.revert(kept));
        self.identity.missing.clear();

        self.removed.clear();
        for slot in self.dirty.clone() {
            let envelope = self.envelope_mut(slot);
            if envelope.removal == Removal::Asked {
                self.removed.push(slot)
            } else {
                self.spare(slot)
            }
            self.pin(slot, &inserted);
            self.rename(slot);
        }
        let new: Vec<Slot> = self.dirty.iter().copied().filter(|&slot| !self.envelope(slot).stored).collect();
        new.into_iter().for_each(|slot| self.rekey(slot));
    }

    /// Takes back a removal that the application did not ask for. A stub has no struct to come back as.
    fn spare(&mut self, slot: Slot) {
        if self.envelope(slot).stub {
            return self.bury(slot);
        }
        self.envelope_mut(slot).removal = Removal::No;
        self.touch(slot);
    }

    /// Takes back the consequences of a flush that was only planned.
    pub(crate) fn retract(&mut self) {
        self.note_tentative();
        let (derived, added) =
            (std::mem::take(&mut self.journal.derived), std::mem::take(&mut self.journal.introducing));
        self.undo(derived);
        self.withdraw(added);
        self.links.iter_mut().for_each(|links| links.retract(usize::MAX));
        let (envelopes, removed) = (&self.envelopes, &mut self.removed);
        for slot in removed
            .extract_if(.., |&mut slot| envelopes[slot as usize].removal != Removal::Asked)
            .collect::<Vec<Slot>>()
        {
            self.spare(slot);
        }
    }

    /// Turns references that were made from a key that is now void into handles.
    fn pin(&mut self, slot: Slot, inserted: &HashMap<(EntityId, Key), Slot>) {
        let pinned = self.map(slot).references.iter().filter(|_| !inserted.is_empty()).filter_map(|&id| {
            let (relation, datum) = (self.mapping.relation(id), self.leaf(slot, self.mapping.relation(id).leaf));
            let reference = datum.reference().filter(|reference| reference.handle.is_none() && reference.via == 0)?;
            let target = *inserted.get(&(relation.parent, reference.key.clone()?))?;
            let void = self.current_key(target, 0) != reference.key || self.envelope(target).key != reference.key;
            void.then(|| (relation.leaf, Datum::Reference(RawRef::to_handle(self.handle(target)))))
        });
        for leaf in pinned.collect::<Vec<(usize, Datum)>>() {
            self.touch(slot);
            let _ = self.replace(slot, [leaf]);
        }
    }

    /// Returns every entity to its last committed state.
    pub(crate) fn discard(&mut self) {
        self.revert();
        self.discard_pending();
    }

    fn discard_pending(&mut self) {
        for slot in std::mem::take(&mut self.dirty) {
            let base = self.unmark(slot);
            if !self.envelope(slot).stored || self.envelope(slot).stub {
                self.bury(slot);
                continue;
            }
            self.envelope_mut(slot).removal = Removal::No;
            let current = self.data(slot);
            let _ = self.replace(
                slot,
                base.into_vec().into_iter().enumerate().filter(|(leaf, stored)| *stored != current[*leaf]),
            );
        }
        for link in 0..self.links.len() {
            for pair in self.links[link].discard() {
                (0..2).for_each(|side| _ = self.loaded.remove(&(pair[side], Collection::Linked(link, side))));
            }
        }
        self.removed.clear();
        self.mistake = None;
        std::mem::take(&mut self.unmapped).into_iter().for_each(|(slot, _)| self.bury(slot));
        self.intents = Intents::default();
    }
}
