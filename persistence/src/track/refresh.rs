//! Merges what was just read into a tracked entity.
//!
//! Untouched attributes take the new values. Edited ones keep the edits, and the old values that guard them.

use super::compare::Sides;
use super::marks::Unconfirmed;
use super::undo::{Entry, Read, Writes};
use super::{Conflicts, Removal, Slot, Tracker};
use crate::error::Result;
use crate::model::{Consistency, Content, Datum, OnDelete};

impl Tracker {
    /// Merges leaves that were just read. Those that were not read are `Absent`.
    pub(crate) fn merge(&mut self, slot: Slot, theirs: Vec<Datum>, conflicts: &mut Conflicts) -> Result<()> {
        if !self.envelope(slot).is_touched() && self.data(slot) == theirs {
            return Ok(());
        }
        self.confirm_reads(slot, &theirs)?;
        let sides = self.sides(slot, theirs);
        let policy = self.policy(slot);
        let is_dirty = !self.envelope(slot).is_live() || sides.edited.contains(&true) || self.is_raised(slot);
        if is_dirty && self.is_inconsistent(slot, &sides, policy) {
            conflicts.insert(slot, Some(sides.theirs));
            return Ok(());
        }
        self.update_known_conflict(slot, &sides);
        self.adopt(slot, sides, is_dirty && policy == Consistency::Unchecked)
    }

    fn is_inconsistent(&self, slot: Slot, sides: &Sides, policy: Consistency) -> bool {
        let map = self.map(slot);
        let has_moved_on = sides.differing.iter().any(|&leaf| self.is_indicator(slot, leaf));
        match policy {
            Consistency::AllAttributes => !sides.differing.is_empty(),
            Consistency::Indicators => {
                // An element collection is read without the version, which has risen if the collection has changed.
                let is_contested =
                    |&leaf: &usize| sides.edited[leaf] && matches!(map.leaves[leaf].content, Content::Elements(_));
                has_moved_on || map.version.is_some() && sides.differing.iter().any(is_contested)
            }
            Consistency::Overlapping => {
                let is_unverified = |leaf: usize| sides.edited[leaf] && sides.theirs[leaf].is_absent();
                sides.differing.iter().any(|&leaf| !self.envelope(slot).is_live() || sides.edited[leaf])
                    || has_moved_on && (0..sides.read.len()).any(is_unverified)
            }
            Consistency::Unchecked => false,
        }
    }

    /// A row that agrees with all that the conflict was about ends it. A lazy value that the conflict lacked joins it.
    fn update_known_conflict(&mut self, slot: Slot, sides: &Sides) {
        let is_row = !sides.theirs[self.map(slot).key_leaves[0]].is_absent();
        let Some(marks) = self.store.existing_marks(slot) else { return };
        let is_open = |leaf: usize| {
            let shown = marks.conflict.iter().flatten().map(|shown| &shown[leaf]).find(|shown| !shown.is_absent());
            let is_unread = sides.theirs[leaf].is_absent() && shown.is_some_and(|shown| *shown != sides.read[leaf]);
            sides.edited[leaf] && (is_unread || sides.differing.contains(&leaf))
        };
        if is_row && !(0..sides.read.len()).any(is_open) {
            marks.conflict = None;
        }
        for (shown, fresh) in marks.conflict.iter_mut().flatten().flatten().zip(&sides.theirs) {
            if shown.is_absent() {
                shown.clone_from(fresh);
            }
        }
    }

    /// Takes their values where this side has no edit.
    pub(super) fn adopt(&mut self, slot: Slot, sides: Sides, keeps_indicators: bool) -> Result<()> {
        let Sides { read, ours, theirs, edited, differing } = sides;
        let has_moved_on = !keeps_indicators && differing.iter().any(|&leaf| self.is_indicator(slot, leaf));
        let mut reads = Vec::new();
        for (leaf, (before, after)) in read.into_iter().zip(theirs).enumerate() {
            let is_taken = match (before.is_absent(), after.is_absent()) {
                (true, false) => true,
                _ if edited[leaf] => false,
                // A lazy value that is older than the version would pass that version's guard, so it is dropped.
                (false, true) => has_moved_on && self.map(slot).leaves[leaf].lazy.is_some(),
                _ if differing.contains(&leaf) => !(keeps_indicators && self.is_indicator(slot, leaf)),
                // The key may belong to another entity by now.
                _ => self.names_gone_entity(&ours[leaf]),
            };
            if is_taken {
                reads.push(Read { slot, leaf, before, after, is_edited: edited[leaf], may_be_ours: false });
            }
        }
        self.take_reads(slot, reads)
    }

    fn names_gone_entity(&self, datum: &Datum) -> bool {
        match datum {
            Datum::Elements(rows) => rows.iter().flatten().any(|datum| self.names_gone_entity(datum)),
            _ => {
                let target = datum.reference().and_then(|reference| self.slot(reference.handle?).ok());
                target.is_some_and(|target| self.envelope(target).is_gone())
            }
        }
    }

    /// Gives values from the database to the snapshot, and to the struct where that has no edit.
    pub(super) fn take_reads(&mut self, slot: Slot, reads: Vec<Read>) -> Result<()> {
        if reads.is_empty() {
            return Ok(());
        }
        if self.envelope(slot).is_touched() {
            self.store.touch(slot);
        }
        let is_logged = self.undo.logs_reads(&self.store, slot);
        let may_be_ours = self.undo.writes() == Writes::Unplanned;
        if is_logged {
            self.undo.record_present(&mut self.store, slot);
        }
        if !may_be_ours {
            self.undo.note_entity_read(&self.store, slot);
        }
        if reads.iter().any(|read| self.is_in_natural_key(slot, read.leaf)) {
            self.unload_natural_children(slot);
        }
        let unedited = reads.iter().filter(|read| !read.is_edited);
        self.replace(slot, unedited.map(|read| (read.leaf, read.after.clone())))?;
        for read in reads {
            self.store.set_snapshot_leaf(slot, read.leaf, read.after.clone());
            if is_logged {
                self.undo.push(|| Entry::Read(Box::new(Read { may_be_ours, ..read })));
            }
        }
        self.file_natural_keys(slot);
        Ok(())
    }

    /// Finds out which of the values that were read before a rollback were another user's. The application has seen
    /// those, so they are no conflict.
    fn confirm_reads(&mut self, slot: Slot, theirs: &[Datum]) -> Result<()> {
        let marks = self.store.existing_marks(slot).filter(|marks| !marks.unconfirmed.is_empty());
        let Some(unconfirmed) = marks.map(|marks| std::mem::take(&mut marks.unconfirmed)) else { return Ok(()) };
        let read = self.read_state(slot);
        let edited = self.edited_leaves(slot);
        let agrees = |leaf: usize, datum: &Datum| self.same(self.map(slot).leaves[leaf].content, datum, &theirs[leaf]);
        let seen =
            |leaf: usize| unconfirmed.iter().find(|seen| seen.leaf == leaf).map_or(&read[leaf], |seen| &seen.value);
        // Both sides may have raised the version to the same number, so it counts only with the rest of the row.
        let is_same_row =
            (0..read.len()).all(|leaf| theirs[leaf].is_absent() || seen(leaf).is_absent() || agrees(leaf, seen(leaf)));

        let mut confirmed = Vec::new();
        let mut open = Vec::new();
        for Unconfirmed { leaf, value, is_edited } in unconfirmed {
            if !theirs[leaf].is_absent() && agrees(leaf, &value) && (is_same_row || !self.is_indicator(slot, leaf)) {
                let is_edited = is_edited || edited.contains(&leaf);
                confirmed.push(Read {
                    slot,
                    leaf,
                    before: read[leaf].clone(),
                    after: value,
                    is_edited,
                    may_be_ours: false,
                });
            } else if is_edited && !agrees(leaf, &read[leaf]) {
                open.push(Unconfirmed { leaf, value, is_edited });
            }
        }
        // A lazy value that is older than the version would pass that version's guard.
        if confirmed.iter().any(|confirmed| self.is_indicator(slot, confirmed.leaf)) {
            let is_outdated = |&leaf: &usize| {
                let is_kept = edited.contains(&leaf) || open.iter().any(|open| open.leaf == leaf);
                self.map(slot).leaves[leaf].lazy.is_some()
                    && theirs[leaf].is_absent()
                    && !read[leaf].is_absent()
                    && !is_kept
            };
            confirmed.extend((0..read.len()).filter(is_outdated).map(|leaf| Read {
                slot,
                leaf,
                before: read[leaf].clone(),
                after: Datum::Absent,
                is_edited: false,
                may_be_ours: false,
            }));
        }
        self.store.marks_mut(slot).unconfirmed = open;
        confirmed.sort_by_key(|read| read.leaf);
        self.take_reads(slot, confirmed)
    }

    /// The entities whose edits rest on values that were read in a transaction which was rolled back.
    pub(crate) fn unconfirmed(&self) -> Vec<Slot> {
        let is_unconfirmed =
            |&slot: &Slot| self.envelope(slot).marks().is_some_and(|marks| !marks.unconfirmed.is_empty());
        self.touched().iter().copied().filter(is_unconfirmed).collect()
    }

    /// The row of a stored entity is not there any more.
    pub(crate) fn vanish(&mut self, slot: Slot, conflicts: &mut Conflicts) {
        if !self.envelope(slot).is_stored() {
            return;
        }
        if self.envelope(slot).is_live() && self.is_wanted(slot) {
            return conflicts.insert(slot, None);
        }
        let is_logged = self.lose_row(slot);
        match self.envelope(slot).removal() {
            Removal::Asked => {}
            _ if is_logged => self.store.set_removal(slot, Removal::Vanished),
            _ => self.drop_for_good(slot),
        }
    }

    /// Notes that the entity has no row. Returns whether a rollback may bring that back.
    pub(super) fn lose_row(&mut self, slot: Slot) -> bool {
        let schema = &self.mapping.schema;
        let mut references = self.map(slot).references.iter().map(|&id| &schema.foreign_keys[id]);
        let may_be_ours = match self.undo.writes() {
            Writes::Unplanned => true,
            // A stub was never read, so the transaction may have deleted its row before it was made.
            Writes::Deletes if self.envelope(slot).is_stub() => true,
            Writes::Deletes => references.any(|foreign_key| foreign_key.action() == OnDelete::Cascade),
            _ => false,
        };
        self.lose_row_to(slot, may_be_ours)
    }

    /// A deletion that `may_be_ours` is taken back with the transaction.
    pub(super) fn lose_row_to(&mut self, slot: Slot, may_be_ours: bool) -> bool {
        let is_logged = may_be_ours || self.undo.logs_reads(&self.store, slot);
        if is_logged {
            self.undo.record_present(&mut self.store, slot);
        }
        if is_logged && !may_be_ours {
            self.undo.push(|| Entry::Deletion(slot));
        } else if self.undo.writes() == Writes::Deletes {
            self.undo.note_entity_read(&self.store, slot);
        }
        if !self.envelope(slot).is_live() {
            self.let_go_of_targets(slot);
        }
        self.identity.allow_shared_keys();
        self.store.set_stored(slot, false);
        if let Some(marks) = self.store.existing_marks(slot) {
            marks.conflict = None;
            marks.unconfirmed.clear();
        }
        is_logged
    }

    /// Whoever has deleted the row of a removed entity has seen to what it owned, and may have given that to another.
    fn let_go_of_targets(&mut self, slot: Slot) {
        let references = self.map(slot).references.iter().copied();
        let owning = references.filter(|&id| self.mapping.relation(id).removes_parent && !self.has_moved(slot, id));
        let mut leaves: Vec<usize> = owning.map(|id| self.mapping.relation(id).leaf).collect();
        leaves.sort_unstable();
        // NULL fits every reference, as one that is not set.
        let _ = self.replace(slot, leaves.into_iter().map(|leaf| (leaf, Datum::NULL)));
    }

    /// Gives a removed entity the references that its row has now, since those order its delete. Returns whether any has
    /// changed. It is a conflict if that would hide the change from a resolution.
    pub(crate) fn follow_moved_row(
        &mut self,
        slot: Slot,
        theirs: Vec<Datum>,
        conflicts: &mut Conflicts,
    ) -> Result<bool> {
        let Sides { read, theirs, edited, mut differing, .. } = self.sides(slot, theirs);
        differing.retain(|&leaf| matches!(self.map(slot).leaves[leaf].content, Content::Reference(_)));
        let is_in_conflict = self.envelope(slot).marks().is_some_and(|marks| marks.conflict.is_some());
        if differing.iter().any(|&leaf| is_in_conflict || edited[leaf]) {
            conflicts.insert(slot, Some(theirs));
            return Ok(false);
        }
        let reads = differing.iter().map(|&leaf| Read {
            slot,
            leaf,
            before: read[leaf].clone(),
            after: theirs[leaf].clone(),
            is_edited: false,
            may_be_ours: false,
        });
        self.take_reads(slot, reads.collect()).map(|()| !differing.is_empty())
    }

    /// Whether the application has asked for something that needs the entity's row.
    pub(super) fn is_wanted(&self, slot: Slot) -> bool {
        self.has_edits(slot) || self.has_new_links(slot)
    }

    pub(super) fn has_new_links(&self, slot: Slot) -> bool {
        let mut added =
            self.map(slot).links.iter().flat_map(|&(link, side)| self.relationships.links(link).added(side, slot));
        added.any(|other| self.envelope(other).is_live())
    }
}
