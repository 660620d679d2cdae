//! After a flush: moves the snapshots to the journal, and gives the entities what their rows hold now.

use super::changes::Entry;
use super::overwritten::{Overwritten, Replacement};
use super::rows::key_in;
use super::{ChangeSet, Consequences, Slot, Tracker};
use crate::error::Result;
use crate::model::{Cell, Content, Datum, EntityMap, ForeignKey, Mapping, PRIMARY, RawRef, Role};
use crate::value::{Value, push_with};

const CACHED_ROWS: usize = 256;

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
        let mut new = 0;
        for &slot in &dirty {
            let base = self.unmark(slot);
            new += usize::from(!self.envelope(slot).stored);
            self.record(slot, |_| base);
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
        self.reserve(new);
        self.journal.overwritten.reserve(2 * new);
        // Elements learn the keys of their targets from the envelopes, so all have to be there first. Otherwise a few
        // rows at a time stay in the cache.
        let together = if mapping.elements.is_empty() { CACHED_ROWS } else { usize::MAX };
        for entries in set.entries.chunks(together) {
            for entry in entries {
                if !self.envelope(entry.slot).stored {
                    let columns = mapping.schema.tables[self.envelope(entry.slot).entity()].primary_key();
                    self.set_key(entry.slot, key_in(row(entry), columns));
                }
            }
            entries.iter().try_for_each(|entry| self.write_back(&mapping, entry, row(entry)))?;
        }
        for &(child, foreign_key) in &consequences.cleared {
            self.replace_for_now(child, vec![(mapping.relation(foreign_key).leaf, Datum::NULL)])?;
        }
        if mapping.schema.foreign_keys.iter().any(|foreign_key| foreign_key.key != PRIMARY) {
            dirty.into_iter().for_each(|slot| self.rename(slot));
        }
        self.identity.missing.clear();
        Ok(())
    }

    /// Gives an entity what its row holds beyond its own values.
    fn write_back(&mut self, mapping: &Mapping, entry: &Entry, row: &[Cell]) -> Result<()> {
        let (slot, entity, mut leaves) = (entry.slot, self.envelope(entry.slot).entity(), Vec::new());
        let (map, table) = (&mapping.entities[entity], &mapping.schema.tables[entity]);
        let inserted = !std::mem::replace(&mut self.envelope_mut(slot).stored, true);
        let place = self.record(slot, |_| Box::default());
        self.journal.records[place].updated |= entry.outcome.is_ok();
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
        if leaves.is_empty() { Ok(()) } else { self.replace_for_now(slot, leaves) }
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
                map.assign(&mut *self.envelope_mut(slot).object, attribute, &[Datum::Value(Value::Int(after))])?;
                self.note_overwritten(slot, leaf, || Replacement::Numbers(before, after));
            }
            return Ok(());
        }
        let (before, after) = (self.leaf(slot, leaf), Datum::Value(value.clone()));
        if before != after {
            map.assign(&mut *self.envelope_mut(slot).object, attribute, std::slice::from_ref(&after))?;
            self.journal.overwritten.push(Overwritten::new(slot, leaf, before, after));
        }
        Ok(())
    }

    /// With a handle a reference leads where it did, so no index changes. Any other is handed back.
    fn write_back_reference(&mut self, slot: Slot, leaf: usize, after: RawRef) -> Option<RawRef> {
        let attribute = self.map(slot).leaves[leaf].attribute;
        let Some(own) = self.envelope_mut(slot).object.reference_mut(attribute).filter(|_| after.handle.is_some())
        else {
            return Some(after);
        };
        let before = Datum::Reference(std::mem::replace(own, after.clone()));
        self.journal.overwritten.push(Overwritten::new(slot, leaf, before, Datum::Reference(after)));
        None
    }

    #[inline]
    fn note_overwritten(&mut self, slot: Slot, leaf: usize, values: impl FnOnce() -> Replacement) {
        push_with(&mut self.journal.overwritten, || Overwritten { slot, leaf: leaf as u32, values: values() });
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
        let Some(own) = self.envelope_mut(slot).object.reference_mut(attribute).filter(|_| is_tracked) else {
            return false;
        };
        (own.key, own.via, own.stored) = (key_in(row, &foreign_key.columns), foreign_key.key as u16, true);
        self.note_overwritten(slot, leaf, || Replacement::Completed(handle));
        true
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
