//! Undoes the entries of the undo log, from the last to the first.
//!
//! A leaf goes back only while it holds what Envelope gave it. Once the application has changed it, it is an edit and stays.

use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::model::{Content, Datum, ElementsId, RawHandle};
use crate::track::marks::Unconfirmed;
use crate::track::undo::{Entry, Read};
use crate::track::{Removal, Slot, Tracker};

/// What is taken back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    /// The flush that was being prepared.
    Flush,
    /// All since a savepoint, which is then discarded.
    Savepoint,
    /// The whole transaction, whose edits stay pending.
    Transaction,
}

/// The leaves on their way back. They reach the structs together, since those of an embeddable make sense only so.
#[derive(Default)]
struct Rewind {
    leaves: BTreeMap<(Slot, usize), Datum>,
    edited: HashSet<(Slot, usize)>,
    unconfirmed: BTreeMap<(Slot, usize), Unconfirmed>,
}

impl Rewind {
    /// Puts `before` back if the leaf holds `after`, and returns whether it did.
    fn undo(&mut self, tracker: &Tracker, (slot, leaf): (Slot, usize), [before, after]: [Datum; 2]) -> bool {
        let current = self.leaves.get(&(slot, leaf)).cloned().unwrap_or_else(|| tracker.leaf(slot, leaf));
        let is_unchanged = current == after || tracker.same(tracker.map(slot).leaves[leaf].content, &current, &after);
        if !is_unchanged || self.edited.contains(&(slot, leaf)) {
            self.edited.insert((slot, leaf));
            return false;
        }
        self.leaves.insert((slot, leaf), before);
        true
    }
}

impl Tracker {
    /// The records of the same extent have to be restored first.
    pub(super) fn undo_entries(&mut self, mut entries: Vec<Entry>, extent: Extent) {
        if extent == Extent::Transaction {
            entries.retain(|entry| !self.keep_committed(entry));
        }
        let mut rewind = Rewind::default();
        let mut additions = Vec::new();
        for entry in entries.into_iter().rev() {
            match entry {
                Entry::Overwrite { slot, leaf, values } => {
                    rewind.undo(self, (slot, leaf as usize), values.before_and_after());
                }
                Entry::Edit { slot, leaf } => _ = rewind.edited.insert((slot, leaf)),
                Entry::Read(read) => self.undo_read(*read, &mut rewind),
                Entry::Removal(slot, before) if extent == Extent::Savepoint => self.store.set_removal(slot, before),
                Entry::Removal(..) | Entry::Deletion(_) => {}
                Entry::Marks(slot, marks) => self.store.marks_mut(slot).restore(*marks),
                Entry::Link(link, pair, flushed) => self.relationships.links_mut(link).unflush(pair, flushed),
                Entry::ListenerAddition(handle) => additions.push(handle),
                Entry::ListenerRaise(slot) => {
                    self.store.existing_marks(slot).into_iter().for_each(|marks| marks.raised = false)
                }
                Entry::ListenerLink { link, pair, wanted, before } => {
                    self.relationships.links_mut(link).unset(pair, wanted, before);
                }
            }
        }
        self.apply_rewind(rewind, extent);
        for index in 0..self.mapping.links.len() {
            self.relationships.links_mut(index.into()).drop_idle();
        }
        self.withdraw(additions);
    }

    /// What another user has committed outlasts the transaction that read it. Returns whether the entry is such.
    fn keep_committed(&mut self, entry: &Entry) -> bool {
        match *entry {
            Entry::Read(ref read) if !read.may_be_ours => {
                let Some(committed) = self.committed_value(read) else { return false };
                self.store.set_snapshot_leaf(read.slot, read.leaf, committed);
                true
            }
            Entry::Deletion(slot) if self.envelope(slot).removal() == Removal::Vanished => {
                self.drop_for_good(slot);
                true
            }
            Entry::Deletion(slot) => {
                self.store.set_stored(slot, false);
                true
            }
            _ => false,
        }
    }

    /// What a read says of the committed row. It says nothing of a leaf that the transaction had written.
    fn committed_value(&self, read: &Read) -> Option<Datum> {
        let committed = &self.envelope(read.slot).snapshot()?[read.leaf];
        let content = self.map(read.slot).leaves[read.leaf].content;
        match (content, committed, &read.before, &read.after) {
            _ if self.same(content, committed, &read.before) => Some(read.after.clone()),
            (Content::Elements(id), Datum::Elements(committed), Datum::Elements(before), Datum::Elements(after))
                if self.is_merged_by_entry(id) =>
            {
                let [committed, before, after] = [committed, before, after].map(|rows| self.by_keys(id, rows));
                let mut rows = committed;
                rows.retain(|row| after.contains(row) || !before.contains(row));
                let added: Vec<_> =
                    after.into_iter().filter(|row| !before.contains(row) && !rows.contains(row)).collect();
                rows.extend(added);
                Datum::sort(&mut rows);
                Some(Datum::Elements(rows))
            }
            _ => None,
        }
    }

    /// Whether another user's entries can stand beside ours in a set or a map, whose own values the engine never rewrites.
    fn is_merged_by_entry(&self, id: ElementsId) -> bool {
        let map = &self.mapping.elements[id];
        let owner = self.mapping.schema.foreign_keys[map.owner].target.entity();
        map.position.is_none() && self.mapping.entities[owner].version.is_none()
    }

    fn undo_read(&self, Read { slot, leaf, before, after, is_edited, .. }: Read, rewind: &mut Rewind) {
        // An entity that is inserted again has no row from which a lazy value could be loaded anew.
        if before.is_absent() && !self.envelope(slot).is_stored() {
            return;
        }
        if is_edited {
            rewind.edited.insert((slot, leaf));
        }
        let is_edited = !rewind.undo(self, (slot, leaf), [before, after.clone()]);
        if !after.is_absent() || is_edited {
            rewind.unconfirmed.entry((slot, leaf)).or_insert(Unconfirmed { leaf, value: after, is_edited });
        }
    }

    fn apply_rewind(&mut self, Rewind { leaves, unconfirmed, .. }: Rewind, extent: Extent) {
        let mut leaves = leaves.into_iter().peekable();
        while let Some(&((slot, _), _)) = leaves.peek() {
            let own = std::iter::from_fn(|| leaves.next_if(|((other, _), _)| *other == slot));
            let own: Vec<(usize, Datum)> = own.map(|((_, leaf), datum)| (leaf, datum)).collect();
            if self.envelope(slot).is_stored() {
                self.store.touch(slot);
            }
            // These leaves came out of the same fields, so they fit.
            let _ = self.replace(slot, own);
        }
        let mut slots: Vec<Slot> = Vec::new();
        for ((slot, leaf), read) in unconfirmed.into_iter().filter(|_| extent == Extent::Transaction) {
            let Some(committed) = self.envelope(slot).snapshot() else { continue };
            // The edit of a lazy value keeps what was loaded when it was made. That may be nothing, if a newer version had
            // unloaded the committed value.
            if (committed[leaf].is_absent() || read.value.is_absent()) && read.is_edited {
                self.store.set_snapshot_leaf(slot, leaf, read.value);
            } else {
                self.store.marks_mut(slot).unconfirmed.push(read);
                slots.push(slot);
            }
        }
        slots.dedup();
        for slot in slots {
            if self.envelope(slot).removal() != Removal::Asked && !self.has_edits(slot) {
                self.store.marks_mut(slot).unconfirmed.clear();
            }
        }
    }

    /// Takes back the addition of these entities, with no cascade.
    fn withdraw(&mut self, additions: Vec<RawHandle>) {
        if additions.is_empty() {
            return;
        }
        for handle in additions {
            if let Ok(slot) = self.slot(handle) {
                self.store.clean(slot);
                self.drop_for_good(slot);
            }
        }
        self.store.prune_lists();
    }
}
