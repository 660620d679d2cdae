//! After a flush: moves the snapshots and marks to the undo log, and gives the entities what their rows hold now.

use super::changes::Entry;
use super::rows::key_in;
use super::undo::{self, Overwrite, Writes};
use super::{ChangeSet, Consequences, Removal, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Cell, Change, Content, Datum, EntityMap, ForeignKey, Mapping, PRIMARY, RawRef, Role};
use crate::value::Value;

const CACHED_ROWS: usize = 256;

impl Entry {
    #[inline]
    fn row<'s>(&'s self, set: &'s ChangeSet) -> &'s [Cell] {
        match &self.outcome {
            Ok(change) => set.changes[*change].new.as_deref().unwrap_or_default(),
            Err(row) => row,
        }
    }
}

impl Tracker {
    /// The stale entities whose keys a flush has given to new rows, which proves that another user has deleted theirs.
    pub(crate) fn displaced_by(&self, set: &ChangeSet) -> Result<Vec<Slot>> {
        let inserts = || set.entries.iter().filter(|entry| !self.envelope(entry.slot).is_stored());
        if inserts().count() == self.store.len() {
            return Ok(Vec::new());
        }
        let displaced = inserts().filter_map(|entry| {
            let entity = self.envelope(entry.slot).entity();
            let key = key_in(entry.row(set), self.mapping.schema.tables[entity.table()].primary_key())?;
            self.stored_entity(entity, &key).filter(|&stale| self.envelope(stale).is_live())
        });
        let displaced: Vec<Slot> = displaced.collect();
        match displaced.iter().find(|&&stale| self.has_edits(stale)) {
            Some(&edited) => Err(Error::of_conflicts(vec![self.bare_conflict(edited)])),
            None => Ok(displaced),
        }
    }

    /// Takes note of a flush whose changes have their final cells.
    pub(crate) fn flushed(&mut self, set: &ChangeSet, consequences: &Consequences, displaced: &[Slot]) -> Result<()> {
        let mapping = self.mapping.clone();
        let (touched, removed) = self.store.clear_lists();
        self.log_writes(set);
        let new = set.entries.iter().filter(|entry| !self.envelope(entry.slot).is_stored()).count();
        self.undo.reserve(touched.len(), 2 * new);
        self.identity.reserve(&self.store, new);
        for &slot in &removed {
            self.log_removal(slot);
        }
        for entry in &set.entries {
            let is_written = entry.outcome.is_ok() || entry.changes_elements;
            self.log_state(entry.slot, is_written || self.envelope(entry.slot).record().is_some());
        }
        if removed.len() + set.entries.len() < touched.len() {
            touched.iter().for_each(|&slot| drop(self.store.clean(slot)));
        }
        for &slot in displaced {
            self.undo.record_present(&mut self.store, slot);
            self.store.set_stored(slot, false);
            self.store.set_removal(slot, Removal::Vanished);
        }
        // Elements learn the keys of their targets from the envelopes, so all have to be there first. Otherwise a few
        // rows at a time stay in the cache.
        let together = if mapping.elements.is_empty() { CACHED_ROWS } else { usize::MAX };
        for entries in set.entries.chunks(together) {
            for entry in entries {
                if !self.envelope(entry.slot).is_stored() {
                    let columns = mapping.schema.tables[self.envelope(entry.slot).entity().table()].primary_key();
                    self.set_key(entry.slot, key_in(entry.row(set), columns));
                }
            }
            entries.iter().try_for_each(|entry| self.write_back(&mapping, entry, entry.row(set)))?;
        }
        for &(child, foreign_key) in &consequences.cleared {
            self.undo.record_present(&mut self.store, child);
            self.overwrite_logged(child, vec![(mapping.relation(foreign_key).leaf, Datum::NULL)])?;
        }
        if mapping.schema.foreign_keys.iter().any(|foreign_key| foreign_key.key != PRIMARY) {
            touched.into_iter().for_each(|slot| self.file_natural_keys(slot));
        }
        self.identity.forget_missing();
        self.undo.end_flush();
        Ok(())
    }

    fn log_writes(&mut self, set: &ChangeSet) {
        if !set.changes.is_empty() {
            self.visibility.note_write();
            self.undo.note_writes(Writes::Tracked);
        }
        let deletes_entity =
            |change: &Change| change.new.is_none() && self.mapping.entities.get(change.table.entity()).is_some();
        if set.changes.iter().any(deletes_entity) {
            self.undo.note_writes(Writes::Deletes);
        }
        for link in self.mapping.links.keys() {
            for (pair, pending) in self.relationships.links_mut(link).take_pending() {
                self.undo.push(|| undo::Entry::Link(link, pair, pending));
            }
        }
    }

    #[inline]
    fn log_removal(&mut self, slot: Slot) {
        self.log_state(slot, self.envelope(slot).removal() != Removal::Final);
        // The heir of a row is still referenced by what referenced that row.
        if let Some(heir) = self.successor(slot).filter(|_| self.envelope(slot).is_stored()) {
            self.store.forget_addition(heir);
            self.undo.note_writes(Writes::Deletes);
        }
        self.store.set_stored(slot, false);
    }

    /// Makes an entity clean. One that was only borrowed needs no record, and so can follow other users' changes freely.
    #[inline]
    fn log_state(&mut self, slot: Slot, needs_record: bool) {
        let (snapshot, marks) = self.store.clean(slot);
        let marks = marks.filter(|marks| !marks.is_idle());
        if needs_record || marks.is_some() {
            self.undo.record(&mut self.store, slot, |_| snapshot);
        }
        if let Some(marks) = marks {
            self.undo.push(|| undo::Entry::Marks(slot, marks));
        }
    }

    /// Gives an entity what its row holds beyond its own values.
    fn write_back(&mut self, mapping: &Mapping, entry: &Entry, row: &[Cell]) -> Result<()> {
        let slot = entry.slot;
        let map = &mapping.entities[self.envelope(slot).entity()];
        let table = &mapping.schema.tables[self.envelope(slot).entity().table()];
        let inserted = !self.envelope(slot).is_stored();
        self.store.set_stored(slot, true);
        if entry.outcome.is_ok() {
            self.undo.set_written(&self.store, slot);
        }
        let mut leaves = Vec::new();
        for (index, leaf) in map.leaves.iter().enumerate() {
            match leaf.content {
                Content::Column(column) => {
                    let described = &table.columns[column];
                    let supplied = described.read_only
                        || described.shared
                        || table.version == Some(column)
                        || inserted && (described.blank.is_some() || leaf.lazy.is_some());
                    let Some(value) = (supplied || entry.rounded).then(|| row[column].value()).flatten() else {
                        continue;
                    };
                    if leaf.lazy.is_none() && matches!(map.attributes[leaf.attribute].role, Role::Value) {
                        self.write_back_field(map, slot, index, value)?;
                    } else {
                        leaves.extend(
                            Some((index, Datum::Value(value.clone())))
                                .filter(|(_, after)| *after != self.leaf(slot, index)),
                        );
                    }
                }
                Content::Reference(id) => {
                    let foreign_key = &mapping.schema.foreign_keys[id];
                    let is_supplied = |&column: &usize| table.columns[column].read_only || table.columns[column].shared;
                    let is_settled =
                        !(inserted || entry.loose || entry.rounded || foreign_key.columns.iter().any(is_supplied));
                    if is_settled
                        || !mapping.avoids_short_cuts && self.complete_reference(slot, index, foreign_key, row)
                    {
                        continue;
                    }
                    let after = self.as_stored(slot, index, foreign_key, row);
                    let rest = after.and_then(|after| self.write_back_reference(slot, index, after));
                    leaves.extend(rest.map(|after| (index, Datum::Reference(after))));
                }
                Content::Elements(_) => {
                    leaves.extend(self.with_keys(self.leaf(slot, index)).map(|datum| (index, datum)))
                }
            }
        }
        if leaves.is_empty() { Ok(()) } else { self.overwrite_logged(slot, leaves) }
    }

    fn overwrite_logged(&mut self, slot: Slot, leaves: Vec<(usize, Datum)>) -> Result<()> {
        for (leaf, after) in &leaves {
            let values = Overwrite::new(self.leaf(slot, *leaf), after.clone());
            self.note_overwritten(slot, *leaf, || values);
        }
        self.replace(slot, leaves)
    }

    /// For a leaf that is a whole attribute, and is not lazy.
    #[inline]
    fn write_back_field(&mut self, map: &EntityMap, slot: Slot, leaf: usize, value: &Value) -> Result<()> {
        let attribute = map.leaves[leaf].attribute;
        if let &Value::Int(after) = value
            && !self.mapping.avoids_short_cuts
            && let Some(before) = self.number(slot, leaf)
        {
            if before != after {
                map.assign(self.store.object_mut(slot), attribute, &[Datum::Value(Value::Int(after))])?;
                self.note_overwritten(slot, leaf, || Overwrite::Numbers(before, after));
            }
            return Ok(());
        }
        let before = self.leaf(slot, leaf);
        let after = Datum::Value(value.clone());
        if before != after {
            map.assign(self.store.object_mut(slot), attribute, std::slice::from_ref(&after))?;
            self.note_overwritten(slot, leaf, || Overwrite::new(before, after));
        }
        Ok(())
    }

    /// With a handle a reference leads where it did, so no index changes. Any other is handed back.
    fn write_back_reference(&mut self, slot: Slot, leaf: usize, after: RawRef) -> Option<RawRef> {
        let attribute = self.map(slot).leaves[leaf].attribute;
        let Some(own) = self.store.object_mut(slot).reference_mut(attribute).filter(|_| after.handle.is_some()) else {
            return Some(after);
        };
        let before = Datum::Reference(std::mem::replace(own, after.clone()));
        self.note_overwritten(slot, leaf, || Overwrite::new(before, Datum::Reference(after)));
        None
    }

    #[inline]
    fn note_overwritten(&mut self, slot: Slot, leaf: usize, values: impl FnOnce() -> Overwrite) {
        if self.envelope(slot).record().is_some() {
            self.undo.push(|| undo::Entry::Overwrite { slot, leaf: leaf as u32, values: values() });
        }
    }

    /// A short cut for a reference that holds nothing but a handle. Returns whether it was one, and has its key now.
    #[inline]
    fn complete_reference(&mut self, slot: Slot, leaf: usize, foreign_key: &ForeignKey, row: &[Cell]) -> bool {
        let attribute = self.map(slot).leaves[leaf].attribute;
        let Some(&RawRef { key: None, handle: Some(handle), via: 0, stored: false }) =
            self.object(slot).reference(attribute)
        else {
            return false;
        };
        let is_tracked = self.slot(handle).is_ok();
        let Some(own) = self.store.object_mut(slot).reference_mut(attribute).filter(|_| is_tracked) else {
            return false;
        };
        (own.key, own.via, own.stored) = (key_in(row, &foreign_key.columns), foreign_key.key as u16, true);
        self.note_overwritten(slot, leaf, || Overwrite::Completed(handle));
        true
    }

    /// A reference with the key that its row holds, unless it has that already.
    #[inline]
    fn as_stored(&self, slot: Slot, leaf: usize, foreign_key: &ForeignKey, row: &[Cell]) -> Option<RawRef> {
        let reference = self.reference(slot, leaf)?;
        let key = key_in(row, &foreign_key.columns);
        let handle = reference.handle.filter(|&handle| self.slot(handle).is_ok());
        let known = reference.stored && reference.key == key && reference.handle == handle;
        (!known).then_some(RawRef { key, handle, via: foreign_key.key as u16, stored: true })
    }

    /// An element collection in which every reference has its target's key, if some lacked it.
    fn with_keys(&self, elements: Datum) -> Option<Datum> {
        let Datum::Elements(mut rows) = elements else { return None };
        let mut completed = false;
        for datum in rows.iter_mut().flatten() {
            if let Datum::Reference(RawRef { key: key @ None, handle: Some(handle), .. }) = datum {
                *key = self.slot(*handle).ok().and_then(|target| self.envelope(target).key().cloned());
                completed = true;
            }
        }
        completed.then_some(Datum::Elements(rows))
    }
}
