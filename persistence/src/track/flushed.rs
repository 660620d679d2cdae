//! After a flush: moves the snapshots to the journal, and gives the entities what their rows hold now.

use super::changes::Entry;
use super::journal::Overwritten;
use super::rows::key_in;
use super::{ChangeSet, Consequences, Slot, Tracker};
use crate::error::Result;
use crate::model::{Cell, Content, Datum, ForeignKey, Mapping, RawRef, Role};

impl Tracker {
    /// Takes note of a flush whose changes have their final cells.
    pub(crate) fn flushed<'s>(&mut self, set: &'s ChangeSet, consequences: &Consequences) -> Result<()> {
        let (mapping, dirty) = (self.mapping.clone(), std::mem::take(&mut self.dirty));
        self.journal.overwritten.append(&mut self.journal.derived);
        self.journal.introduced.append(&mut self.journal.introducing);
        if !set.changes.is_empty() {
            self.note_write();
        }
        self.doubts.arise |= !self.removed.is_empty();
        self.journal.records.reserve(dirty.len());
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
        let row = |entry: &'s Entry| {
            entry
                .outcome
                .as_ref()
                .map_or_else(Vec::as_slice, |&change| set.changes[change].new.as_deref().unwrap_or_default())
        };
        let new = set.entries.iter().filter(|entry| !self.envelope(entry.slot).stored).count();
        self.reserve(new);
        self.journal.overwritten.reserve(2 * new);
        for entry in set.entries.iter().filter(|_| new > 0) {
            if !self.envelope(entry.slot).stored {
                let columns = mapping.schema.tables[self.envelope(entry.slot).entity()].primary_key();
                self.set_key(entry.slot, key_in(row(entry), columns));
            }
        }
        set.entries.iter().try_for_each(|entry| self.write_back(&mapping, entry, row(entry)))?;
        for &(child, foreign_key) in &consequences.cleared {
            self.replace_for_now(child, vec![(mapping.relation(foreign_key).leaf, Datum::NULL)])?;
        }
        dirty.into_iter().for_each(|slot| self.rename(slot));
        self.identity.missing.clear();
        Ok(())
    }

    /// Gives an entity what its row holds beyond its own values.
    fn write_back(&mut self, mapping: &Mapping, entry: &Entry, row: &[Cell]) -> Result<()> {
        let (slot, entity, mut leaves) = (entry.slot, self.envelope(entry.slot).entity(), Vec::new());
        let (map, table) = (&mapping.entities[entity], &mapping.schema.tables[entity]);
        let inserted = !std::mem::replace(&mut self.envelope_mut(slot).stored, true);
        let place = self.record(slot, |_| Vec::new());
        self.journal.records[place].updated |= entry.outcome.is_ok();
        for (index, leaf) in map.leaves.iter().enumerate() {
            match leaf.content {
                Content::Column(column) => {
                    let described = &table.columns[column];
                    let supplied = described.read_only
                        || described.shared
                        || table.version == Some(column)
                        || inserted && (described.blank.is_some() || leaf.lazy.is_some());
                    let Some(value) = row[column].value().filter(|_| supplied || entry.rounded) else { continue };
                    let (before, after) = (self.leaf(slot, index), Datum::Value(value.clone()));
                    if before == after {
                        continue;
                    }
                    if leaf.lazy.is_none() && matches!(map.attributes[leaf.attribute].role, Role::Value) {
                        map.assign(&mut *self.envelope_mut(slot).object, leaf.attribute, std::slice::from_ref(&after))?;
                        self.journal.overwritten.push(Overwritten { slot, leaf: index, before, after });
                    } else {
                        leaves.push((index, after));
                    }
                }
                Content::Reference(id) => {
                    let Some(after) = self.as_stored(slot, index, &mapping.schema.foreign_keys[id], row) else {
                        continue;
                    };
                    // With a handle it leads where it did, so no index changes.
                    match self
                        .envelope_mut(slot)
                        .object
                        .reference_mut(leaf.attribute)
                        .filter(|_| after.handle.is_some())
                    {
                        Some(own) => {
                            let before = Datum::Reference(std::mem::replace(own, after.clone()));
                            let after = Datum::Reference(after);
                            self.journal.overwritten.push(Overwritten { slot, leaf: index, before, after });
                        }
                        None => leaves.push((index, Datum::Reference(after))),
                    }
                }
                Content::Elements(_) => {
                    leaves.extend(self.with_keys(self.leaf(slot, index)).map(|datum| (index, datum)))
                }
            }
        }
        if leaves.is_empty() { Ok(()) } else { self.replace_for_now(slot, leaves) }
    }

    /// A reference with the key that its row holds, unless it has that already.
    #[inline]
    fn as_stored(&self, slot: Slot, leaf: usize, foreign_key: &ForeignKey, row: &[Cell]) -> Option<RawRef> {
        let (reference, key) = (self.reference(slot, leaf)?, key_in(row, &foreign_key.columns));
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
                *key = self.slot(*handle).ok().and_then(|target| self.envelope(target).key.clone());
                completed = true;
            }
        }
        completed.then_some(Datum::Elements(rows))
    }
}
