//! What the open transaction has done to the entities, so that a failure can make it pending again.
//!
//! The journal keeps each entity's last committed state, and every leaf that Envelope itself overwrote: generated
//! keys, versions, defaults. Undoing the latter and comparing with the former leaves exactly the application's edits.

use foldhash::HashMap;

use super::changes::Entry;
use super::rows::key_of;
use super::{ChangeSet, Collection, Consequences, Edit, Removal, Slot, Tracker};
use crate::error::Result;
use crate::model::{Content, Datum, EntityId, RawRef};
use crate::plan::Cell;
use crate::value::Key;

#[derive(Default)]
pub(super) struct Journal {
    records: Vec<Record>,
    overwritten: Vec<Overwritten>,
    /// What the flush that is being prepared has overwritten.
    derived: Vec<Overwritten>,
    /// The transaction has writes that Envelope did not plan, so what it reads may never be committed.
    pub(super) provisional: bool,
}

struct Record {
    slot: Slot,
    /// `None` if it had no row.
    committed: Option<Vec<Datum>>,
    updated: bool,
}

struct Overwritten {
    slot: Slot,
    leaf: usize,
    before: Datum,
    after: Datum,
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
    pub(super) fn record(&mut self, slot: Slot, committed: impl FnOnce(&mut Self) -> Vec<Datum>) -> usize {
        if let Some(place) = self.envelope(slot).journaled {
            return place as usize;
        }
        let committed = self.envelope(slot).stored.then(|| committed(self));
        self.envelope_mut(slot).journaled = Some(self.journal.records.len() as u32);
        self.journal.records.push(Record { slot, committed, updated: false });
        self.journal.records.len() - 1
    }

    /// Replaces leaves in a way that a failure of the transaction undoes.
    pub(super) fn replace_for_now(&mut self, slot: Slot, leaves: Vec<(usize, Datum)>) -> Result<()> {
        let place = self.record(slot, |tracker| {
            tracker.envelope(slot).base().map_or_else(|| tracker.data(slot), <[Datum]>::to_vec)
        });
        for (leaf, after) in &leaves {
            let before = self.leaf(slot, *leaf);
            match &mut self.journal.records[place].committed {
                // What was not loaded was not written either, so this is its committed value.
                Some(committed) if before.is_absent() && committed[*leaf].is_absent() && !self.journal.provisional => {
                    committed[*leaf] = after.clone()
                }
                _ => self.journal.overwritten.push(Overwritten { slot, leaf: *leaf, before, after: after.clone() }),
            }
        }
        self.replace(slot, leaves)
    }

    /// Makes an edit that follows from others, and lasts only if the flush succeeds.
    pub(super) fn derive(&mut self, slot: Slot, leaf: usize, datum: Datum) -> Result<()> {
        self.touch(slot);
        self.journal.derived.push(Overwritten { slot, leaf, before: self.leaf(slot, leaf), after: datum.clone() });
        self.replace(slot, [(leaf, datum)])
    }

    /// Takes note of a flush whose changes have their final cells.
    pub(crate) fn flushed(&mut self, set: &ChangeSet, consequences: &Consequences) -> Result<()> {
        let dirty = std::mem::take(&mut self.dirty);
        self.journal.overwritten.append(&mut self.journal.derived);
        for &slot in &dirty {
            let edit = self.envelope_mut(slot).edit.take();
            self.record(slot, |_| edit.map(|edit| edit.base).unwrap_or_default());
        }
        for slot in std::mem::take(&mut self.removed) {
            // The heir of a row is still referenced by what referenced that row.
            if let Some(heir) = self.successor(slot).filter(|_| self.envelope(slot).stored) {
                self.envelope_mut(heir).born = false;
            }
            self.envelope_mut(slot).stored = false;
        }
        self.links.iter_mut().for_each(super::Links::flush);
        for entry in &set.entries {
            let row = entry
                .outcome
                .as_ref()
                .map_or_else(Vec::as_slice, |&change| set.changes[change].new.as_deref().unwrap_or_default());
            self.write_back(entry, row)?;
        }
        for &(child, foreign_key) in &consequences.cleared {
            self.replace_for_now(child, vec![(self.mapping.relation(foreign_key).leaf, Datum::NULL)])?;
        }
        dirty.into_iter().for_each(|slot| self.rename(slot));
        self.identity.missing.clear();
        Ok(())
    }

    /// Gives an entity what its row holds beyond its own values.
    fn write_back(&mut self, entry: &Entry, row: &[Cell]) -> Result<()> {
        let (slot, schema) = (entry.slot, &self.mapping.schema);
        let (table, inserted) = (&schema.tables[self.envelope(slot).entity()], !self.envelope(slot).stored);
        let mut leaves = Vec::new();
        for (index, leaf) in self.map(slot).leaves.iter().enumerate() {
            let datum = match leaf.content {
                Content::Column(column) => {
                    let described = &table.columns[column];
                    let supplied = described.read_only
                        || described.shared
                        || table.version == Some(column)
                        || inserted && (described.blank.is_some() || leaf.lazy.is_some());
                    row[column]
                        .value()
                        .filter(|_| supplied || entry.rounded)
                        .cloned()
                        .map(Datum::Value)
                        .filter(|value| *value != self.leaf(slot, index))
                }
                Content::Reference(id) => self.leaf(slot, index).reference().and_then(|reference| {
                    let (key, via) = (
                        key_of(schema.foreign_keys[id].columns.iter().map(|&column| &row[column])),
                        schema.foreign_keys[id].key as u16,
                    );
                    let handle = reference.handle.filter(|&handle| self.slot(handle).is_ok());
                    let known = reference.stored && reference.key == key && reference.handle == handle;
                    (!known).then_some(Datum::Reference(RawRef { key, handle, via, stored: true }))
                }),
                Content::Elements(_) => None,
            };
            leaves.extend(datum.map(|datum| (index, datum)));
        }
        if inserted {
            self.set_key(slot, key_of(table.primary_key().iter().map(|&column| &row[column])));
            self.envelope_mut(slot).stored = true;
        }
        let place = self.record(slot, |_| Vec::new());
        self.journal.records[place].updated |= entry.outcome.is_ok();
        self.replace_for_now(slot, leaves)
    }

    /// The transaction is committed.
    pub(crate) fn committed(&mut self) -> Tally {
        let mut tally = Tally::default();
        for Record { slot, committed, updated } in std::mem::take(&mut self.journal).records {
            let envelope = self.envelope_mut(slot);
            envelope.journaled = None;
            match (committed.is_some(), envelope.stored) {
                (false, true) => tally.inserted += 1,
                (true, false) => tally.deleted += 1,
                (true, true) => tally.updated += u64::from(updated),
                (false, false) => {}
            }
            if !envelope.stored && !envelope.is_live() {
                self.bury(slot);
            }
        }
        self.links.iter_mut().for_each(super::Links::commit);
        // Edits that were made while the outcome was unknown still count.
        if self.dirty.is_empty() {
            self.forget_moves();
        }
        tally
    }

    /// An entity is gone for good. Its struct stays, so that indexing with its handle does not panic.
    pub(super) fn bury(&mut self, slot: Slot) {
        self.unregister(slot);
        self.forget_aliases(slot, |_| true);
        let envelope = self.envelope_mut(slot);
        (envelope.stored, envelope.removal) = (false, Removal::Asked);
    }

    fn forget_moves(&mut self) {
        self.orphans.clear();
        self.abandoned.clear();
        self.late.clear();
    }

    /// The transaction is rolled back, or a flush failed before it began. Everything that it wrote is pending again.
    pub(crate) fn revert(&mut self) {
        self.settle();
        self.retract();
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
            let was_clean = envelope.edit.is_none();
            envelope.edit.get_or_insert_default().base = committed.unwrap_or_default();
            self.dirty.extend(was_clean.then_some(slot));
        }
        self.dirty.sort_unstable();
        self.links.iter_mut().for_each(|links| links.revert(0));
        self.identity.missing.clear();

        self.removed.clear();
        for slot in self.dirty.clone() {
            let envelope = self.envelope_mut(slot);
            if envelope.removal == Removal::Asked {
                self.removed.push(slot)
            } else {
                envelope.removal = Removal::No
            }
            self.pin(slot, &inserted);
            self.rename(slot);
        }
        let new: Vec<Slot> = self.dirty.iter().copied().filter(|&slot| !self.envelope(slot).stored).collect();
        new.into_iter().for_each(|slot| self.rekey(slot));
    }

    /// Puts back what Envelope overwrote, unless the application has changed it since.
    fn undo(&mut self, overwritten: Vec<Overwritten>) {
        for run in overwritten.chunk_by(|one, next| one.slot == next.slot && one.leaf < next.leaf).rev() {
            let untouched = run.iter().filter(|entry| self.leaf(entry.slot, entry.leaf) == entry.after);
            let leaves: Vec<(usize, Datum)> = untouched.map(|entry| (entry.leaf, entry.before.clone())).collect();
            // These leaves came out of the same fields, so they fit.
            let _ = self.replace(run[0].slot, leaves);
        }
    }

    /// Takes back the consequences of a flush that was only planned.
    pub(crate) fn retract(&mut self) {
        let derived = std::mem::take(&mut self.journal.derived);
        self.undo(derived);
        let (envelopes, removed) = (&mut self.envelopes, &mut self.removed);
        for slot in removed
            .extract_if(.., |&mut slot| envelopes[slot as usize].removal != Removal::Asked)
            .collect::<Vec<Slot>>()
        {
            envelopes[slot as usize].removal = Removal::No;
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
            let _ = self.replace(slot, [leaf]);
        }
    }

    /// Returns every entity to its last committed state.
    pub(crate) fn discard(&mut self) {
        self.revert();
        for slot in std::mem::take(&mut self.dirty) {
            let Edit { base, .. } = self.envelope_mut(slot).edit.take().map(|edit| *edit).unwrap_or_default();
            if !self.envelope(slot).stored || self.envelope(slot).stub {
                self.bury(slot);
                continue;
            }
            self.envelope_mut(slot).removal = Removal::No;
            let current = self.data(slot);
            let _ = self.replace(slot, base.into_iter().enumerate().filter(|(leaf, stored)| *stored != current[*leaf]));
        }
        for link in 0..self.links.len() {
            for pair in self.links[link].discard() {
                (0..2).for_each(|side| _ = self.loaded.remove(&(pair[side], Collection::Linked(link, side))));
            }
        }
        self.removed.clear();
        self.mistake = None;
        std::mem::take(&mut self.unmapped).into_iter().for_each(|(slot, _)| self.bury(slot));
        self.forget_moves();
    }
}
