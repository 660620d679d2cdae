//! Settles a conflict, against the row that the error showed and no newer one.

use super::marks::{ReferenceMark, TheirRow};
use super::relationships::pair;
use super::undo::Read;
use super::{Marks, Removal, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Content, Datum, Leaf, Member, RawRef};

/// Which side wins where both changed an entity.
///
/// What only one side changed is kept either way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// The entity's values stand, and so does its removal. A row that was deleted is inserted again, with the
    /// `Lazy` fields and links that are loaded.
    Ours,
    /// The database's values stand. A `remove` of the entity is taken back, with the `add` of one that has its key. An
    /// entity whose row was deleted is gone. A cascade or an orphan's removal still follows from its cause.
    Theirs,
}

impl Tracker {
    fn their_row(&self, slot: Slot) -> Result<TheirRow> {
        self.envelope(slot).marks().and_then(|marks| marks.conflict.clone()).ok_or_else(|| {
            Error::invalid_operation(format!("{} has no known conflict. Refresh it to find out.", self.describe(slot)))
        })
    }

    /// Gives one attribute the other side's value.
    pub(crate) fn take_theirs(&mut self, slot: Slot, member: &Member) -> Result<()> {
        let theirs = self.their_row(slot)?.unwrap_or_default().into_iter().enumerate();
        self.edit(slot, theirs.filter(|(leaf, datum)| member.leaves.contains(leaf) && !datum.is_absent()))
    }

    pub(crate) fn resolve_conflict(&mut self, slot: Slot, resolution: Resolution) -> Result<()> {
        self.fix_up();
        let was_unedited = self.envelope(slot).marks().is_some_and(|marks| marks.was_unedited);
        let is_only_cascaded = was_unedited && self.envelope(slot).is_live() && !self.is_wanted(slot);
        match (self.their_row(slot)?, resolution) {
            (Some(theirs), _) => return self.resolve_change(slot, theirs, resolution),
            // Both sides meant to delete it.
            (None, Resolution::Ours) if is_only_cascaded => self.accept_deletion(slot, Resolution::Theirs)?,
            (None, Resolution::Ours) if self.envelope(slot).is_live() => self.insert_again(slot)?,
            (None, _) => self.accept_deletion(slot, resolution)?,
        }
        Ok(())
    }

    fn resolve_change(&mut self, slot: Slot, theirs: Vec<Datum>, resolution: Resolution) -> Result<()> {
        if resolution == Resolution::Theirs && !self.envelope(slot).is_live() {
            let successor = self.successor(slot);
            self.undelete(slot);
            if let Some(successor) = successor {
                self.redirect_references(successor, slot);
                self.drop_without_cascade(successor)?;
            }
        }
        let mut sides = self.sides(slot, theirs);
        let version = self.map(slot).version;
        let has_moved_on = sides.differing.iter().any(|&leaf| self.is_indicator(slot, leaf));
        let mut decided = Vec::new();
        for leaf in (0..sides.read.len()).filter(|&leaf| sides.edited[leaf]) {
            // There is no telling whether they have changed a lazy value that one of the sides has not read.
            let is_unknown = sides.read[leaf].is_absent() || has_moved_on && sides.theirs[leaf].is_absent();
            // The application has assigned the version that it expected.
            let is_version = version == Some(leaf) && !sides.theirs[leaf].is_absent();
            if is_unknown || is_version || sides.differing.contains(&leaf) {
                let before = sides.read[leaf].clone();
                let is_edited = resolution == Resolution::Ours && !is_version;
                decided.push(Read {
                    slot,
                    leaf,
                    before,
                    after: sides.theirs[leaf].clone(),
                    is_edited,
                    may_be_ours: false,
                });
            }
        }
        for read in &decided {
            sides.read[read.leaf] = read.after.clone();
        }
        self.take_reads(slot, decided)?;
        self.adopt(slot, sides, false)?;
        let marks = self.store.marks_mut(slot);
        marks.conflict = None;
        marks.unconfirmed.clear();
        Ok(())
    }

    /// Makes the entity of a deleted row a new one. Its links went with the row, so the known ones are written again.
    fn insert_again(&mut self, slot: Slot) -> Result<()> {
        let table = &self.mapping.schema.tables[self.envelope(slot).entity().table()];
        let is_written =
            |leaf: &&Leaf| self.mapping.columns(leaf).iter().any(|&column| !table.columns[column].read_only);
        if let Some(leaf) =
            self.unknown_leaves(slot).into_iter().map(|leaf| &self.map(slot).leaves[leaf]).find(is_written)
        {
            return Err(Error::invalid_operation(format!(
                "{} cannot be inserted again, because the passivated state did not hold its `{}`. Assign that first, or \
                 resolve with `Theirs`.",
                self.describe(slot),
                leaf.name
            )));
        }
        let read = self.read_state(slot);
        self.replace(slot, self.zeros_for_unloaded(slot))?;
        // The application has taken the deletion for another user's, and its decision outlasts a restart.
        self.lose_row_to(slot, false);
        self.raise_version_in_struct(slot)?;
        for id in self.map(slot).references.clone() {
            let relation = self.mapping.relation(id);
            if relation.removes_orphans
                && read[relation.leaf].reference().is_some()
                && self.reference(slot, relation.leaf).is_none()
            {
                self.store.marks_mut(slot).set(id, ReferenceMark::LeftParent);
            }
        }
        for (link, side) in self.map(slot).links.clone() {
            let links = self.relationships.links_mut(link);
            for partner in links.forget(side, slot) {
                links.set(pair(side, slot, partner), true, false);
            }
        }
        Ok(())
    }

    /// Others may hold the version that was read, and must not overwrite the row that comes back.
    fn raise_version_in_struct(&mut self, slot: Slot) -> Result<()> {
        let table = &self.mapping.schema.tables[self.envelope(slot).entity().table()];
        let Some((leaf, column)) = self.map(slot).version.zip(table.version) else { return Ok(()) };
        let Datum::Value(read) = self.leaf(slot, leaf) else { return Ok(()) };
        self.replace(slot, [(leaf, Datum::Value(table.columns[column].next_version(Some(&read))))])
    }

    /// Zero or an empty collection for each lazy field that is not loaded, and that the database would not fill.
    fn zeros_for_unloaded(&self, slot: Slot) -> Vec<(usize, Datum)> {
        let table = self.envelope(slot).entity().table();
        let columns = &self.mapping.schema.tables[table].columns;
        let zero = |(index, leaf): (usize, &Leaf)| {
            let needs_value = match leaf.content {
                Content::Column(column) => {
                    leaf.required && columns[column].default.is_none() && !columns[column].read_only
                }
                content => matches!(content, Content::Elements(_)),
            };
            let is_unloaded = self.inherits(slot, leaf.subclass) && self.leaf(slot, index).is_absent();
            (needs_value && is_unloaded).then(|| (index, self.mapping.blank(table, leaf)))
        };
        self.map(slot).leaves.iter().enumerate().filter_map(zero).collect()
    }

    /// The leaves that still hold a stand-in.
    pub(super) fn unknown_leaves(&self, slot: Slot) -> Vec<usize> {
        let stand_ins = self.envelope(slot).marks().into_iter().flat_map(|marks| &marks.stand_ins);
        stand_ins.filter(|(leaf, stand_in)| self.leaf(slot, *leaf) == *stand_in).map(|(leaf, _)| *leaf).collect()
    }

    /// The stored entities that this side has moved to the deleted one go back to where they were.
    fn accept_deletion(&mut self, slot: Slot, resolution: Resolution) -> Result<()> {
        if resolution == Resolution::Ours || !self.envelope(slot).is_live() && self.successor(slot).is_some() {
            self.lose_row(slot);
            return Ok(());
        }
        for id in self.map(slot).referrers.clone() {
            let leaf = self.mapping.relation(id).leaf;
            // Removed children count too, since a resolution may bring them back.
            let is_child = |&child: &Slot| {
                self.envelope(child).entity() == self.mapping.relation(id).child
                    && self.parent_of(child, id) == Some(slot)
            };
            for child in Vec::from_iter(self.touched().iter().copied().filter(is_child)) {
                if let Some(read) = self.envelope(child).snapshot().map(|read| read[leaf].clone()) {
                    self.replace(child, [(leaf, read)])?;
                    self.store.marks_mut(child).forget_target(id);
                } else if !self.envelope(child).is_stored() {
                    // Its key no longer finds the entity that is about to go.
                    let reference = RawRef::to_handle(self.handle(slot));
                    self.replace(child, [(leaf, Datum::Reference(reference))])?;
                }
            }
        }
        self.lose_row(slot);
        self.drop_without_cascade(slot)
    }

    /// Removes an entity that has no row. It takes new entities with it as usual, and no stored ones.
    fn drop_without_cascade(&mut self, slot: Slot) -> Result<()> {
        let is_stored = |id| self.parent_of(slot, id).is_none_or(|target| self.envelope(target).is_stored());
        let owning =
            self.map(slot).references.iter().filter(|&&id| self.mapping.relation(id).removes_parent && is_stored(id));
        let mut cleared: Vec<(usize, Datum)> =
            owning.map(|&id| (self.mapping.relation(id).leaf, Datum::NULL)).collect();
        cleared.sort_by_key(|(leaf, _)| *leaf);
        self.replace(slot, cleared)?;
        for (link, side) in self.map(slot).links.clone() {
            let links = self.relationships.links_mut(link);
            for partner in links.forget(side, slot) {
                if !self.store.envelope(partner).is_stored() {
                    links.set(pair(side, slot, partner), true, false);
                }
            }
        }
        *self.store.marks_mut(slot) = Marks::default();
        self.store.remove(slot, Removal::Asked, None);
        Ok(())
    }
}
