//! Finds the rows that another user has changed under this side's edits, and describes the conflicts.
//!
//! An entity keeps the row that a conflict has shown, and a resolution applies to that row and no newer one.

use foldhash::HashMap;
use indexmap::IndexMap;

use super::marks::TheirRow;
use super::{Removal, Slot, Tracker};
use crate::error::{AttributeConflict, Conflict, Error};
use crate::model::{Content, Datum, ForeignKeyId};
use crate::value::Key;

/// How many conflicts a message spells out.
const SPELLED_OUT: usize = 5;

/// The conflicts that one call has met, to be reported together at its end.
#[derive(Default)]
pub(crate) struct Conflicts(IndexMap<Slot, TheirRow>);

/// What the write of one entity expects of its row.
struct Guard {
    leaves: Vec<usize>,
    /// It is a conflict if the row is gone.
    needs_row: bool,
}

/// The guards of a flush that has failed, from before its consequences were taken back.
#[derive(Default)]
pub(crate) struct Guards(HashMap<Slot, Guard>);

impl Conflicts {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A row and its element collections arrive separately, so what was seen earlier fills the gaps.
    pub(crate) fn insert(&mut self, slot: Slot, mut theirs: TheirRow) {
        if let (Some(Some(earlier)), Some(later)) = (self.0.get(&slot), &mut theirs) {
            for (later, earlier) in later.iter_mut().zip(earlier).filter(|(later, _)| later.is_absent()) {
                later.clone_from(earlier);
            }
        }
        self.0.insert(slot, theirs);
    }
}

impl Tracker {
    /// The entities whose conflicts lack a value that they have loaded. A resolution needs them all.
    pub(crate) fn incomplete(&self, conflicts: &Conflicts) -> Vec<Slot> {
        let lacks = |slot: Slot, theirs: &[Datum]| {
            self.read_state(slot).iter().zip(theirs).any(|(read, theirs)| !read.is_absent() && theirs.is_absent())
        };
        let present = conflicts.0.iter().filter_map(|(&slot, theirs)| Some((slot, theirs.as_deref()?)));
        present.filter(|&(slot, theirs)| lacks(slot, theirs)).map(|(slot, _)| slot).collect()
    }

    /// Of the conflicts that a flush's own reads have met, keeps those that make its plan wrong. The guards judge the others.
    pub(crate) fn keep_structural(&self, conflicts: &mut Conflicts) {
        conflicts.0.retain(|&slot, theirs| {
            let connects = |&leaf: &usize| {
                matches!(self.map(slot).leaves[leaf].content, Content::Reference(_))
                    || self.is_in_natural_key(slot, leaf)
            };
            let has_moved = |theirs: &Vec<Datum>| self.sides(slot, theirs.clone()).differing.iter().any(connects);
            self.envelope(slot).is_live() && theirs.as_ref().is_none_or(has_moved)
        });
    }

    /// Gives each entity the row that it is in conflict with, and describes the conflicts.
    pub(crate) fn report_conflicts(&mut self, conflicts: Conflicts) -> Vec<Conflict> {
        let mut reported = Vec::new();
        for (slot, theirs) in conflicts.0 {
            if self.envelope(slot).is_stored() {
                reported.push(self.report_conflict(slot, theirs));
            }
        }
        reported
    }

    pub(super) fn report_conflict(&mut self, slot: Slot, theirs: TheirRow) -> Conflict {
        self.store.marks_mut(slot).conflict = Some(theirs.clone());
        self.store.marks_mut(slot).was_unedited = !self.is_wanted(slot);
        let Some(theirs) = theirs else { return Conflict { deleted: true, ..self.bare_conflict(slot) } };
        let sides = self.sides(slot, theirs);
        let attribute = |&index: &usize| {
            let leaf = &self.map(slot).leaves[index];
            AttributeConflict {
                name: leaf.name.clone(),
                read: self.shown(leaf.content, &sides.read[index]),
                ours: self.shown(leaf.content, &sides.ours[index]),
                theirs: self.shown(leaf.content, &sides.theirs[index]),
            }
        };
        Conflict { attributes: sides.differing.iter().map(attribute).collect(), ..self.bare_conflict(slot) }
    }

    /// A conflict of which only the entity is known.
    pub(crate) fn bare_conflict(&self, slot: Slot) -> Conflict {
        let key = self.envelope(slot).key().map(Key::values).unwrap_or_default();
        Conflict { entity: self.class(slot).name, key, deleted: false, attributes: Vec::new() }
    }

    /// The entities whose conflicts are not resolved.
    pub(crate) fn conflicted(&self) -> Vec<Slot> {
        let is_in_conflict = |&slot: &Slot| self.envelope(slot).marks().is_some_and(|marks| marks.conflict.is_some());
        self.touched().iter().copied().filter(is_in_conflict).collect()
    }

    /// What the pending writes expect of their rows.
    pub(crate) fn guards(&self) -> Guards {
        Guards(self.touched_rows().filter_map(|slot| Some((slot, self.guard(slot)?))).collect())
    }

    fn guard(&self, slot: Slot) -> Option<Guard> {
        let map = self.map(slot);
        let mut leaves: Vec<usize> = map.version.map_or_else(|| map.indicators.clone(), |version| vec![version]);
        // A table that holds only a part of an entity has no version.
        let guards_values = map.version.is_none() || map.spread.is_some();
        if self.envelope(slot).is_live() {
            leaves.extend(self.edited_leaves(slot).into_iter().filter(|_| guards_values));
            return self.has_edits(slot).then_some(Guard { leaves, needs_row: true });
        }
        if self.successor(slot).is_some() {
            let is_in_row = |&leaf: &usize| !matches!(map.leaves[leaf].content, Content::Elements(_));
            leaves.extend((0..map.leaves.len()).filter(is_in_row).filter(|_| guards_values));
            return Some(Guard { leaves, needs_row: true });
        }
        if !self.envelope(slot).removal().is_guarded() {
            leaves.clear();
        }
        let needs_row = !leaves.is_empty();
        let references = self.guarding_cause(slot).into_iter().chain(self.owning_references(slot));
        leaves.extend(references.map(|id| self.mapping.relation(id).leaf));
        if !self.is_guarded_by_version(slot) {
            leaves.extend((0..map.leaves.len()).filter(|&leaf| self.is_in_natural_key(slot, leaf)));
        }
        Some(Guard { leaves, needs_row })
    }

    /// The columns by which the children of a deleted row were found, unless the version guards them. Another row may have
    /// those values by now.
    #[inline]
    pub(super) fn guarding_natural_columns(&self, slot: Slot) -> impl Iterator<Item = usize> {
        self.natural_columns(self.envelope(slot).entity()).filter(move |_| !self.is_guarded_by_version(slot))
    }

    fn is_guarded_by_version(&self, slot: Slot) -> bool {
        self.map(slot).version.is_some() && self.envelope(slot).removal().is_guarded()
    }

    /// The reference that a delete follows from, unless the version guards that. If another user has changed it, the row
    /// is no longer the one that was meant.
    #[inline]
    pub(super) fn guarding_cause(&self, slot: Slot) -> Option<ForeignKeyId> {
        self.cause(slot).filter(|_| !self.is_guarded_by_version(slot))
    }

    /// The references whose targets go with a deleted row, unless the version guards them.
    #[inline]
    pub(super) fn owning_references(&self, slot: Slot) -> impl Iterator<Item = ForeignKeyId> {
        let was_set = move |leaf: usize| match self.envelope(slot).snapshot() {
            Some(read) => read[leaf].reference().is_some(),
            None => self.reference(slot, leaf).is_some(),
        };
        self.map(slot).references.iter().copied().filter(move |&id| {
            let relation = self.mapping.relation(id);
            relation.removes_parent && !self.is_guarded_by_version(slot) && was_set(relation.leaf)
        })
    }

    /// Whether an entity's write would fail against `theirs`, under its present guard or the one that it had.
    pub(crate) fn fails_guard(&self, slot: Slot, theirs: &TheirRow, earlier: &Guards) -> bool {
        let present = self.guard(slot);
        let guards: Vec<&Guard> = present.iter().chain(earlier.0.get(&slot)).collect();
        let Some(theirs) = theirs else { return guards.iter().any(|guard| guard.needs_row) };
        let sides = self.sides(slot, theirs.clone());
        // A version that the application has assigned is the one that it expects the row to have.
        let differs = |&leaf: &usize| {
            sides.differing.contains(&leaf) || self.map(slot).version == Some(leaf) && sides.ours[leaf] != theirs[leaf]
        };
        guards.iter().any(|guard| guard.leaves.iter().any(differs))
    }

    /// Whether the row is not the one that was read.
    pub(crate) fn differs(&self, slot: Slot, theirs: &TheirRow) -> bool {
        theirs.as_ref().is_none_or(|theirs| !self.sides(slot, theirs.clone()).differing.is_empty())
    }

    /// Whether the failed flush deleted the row, or would have.
    pub(crate) fn was_deleting(&self, slot: Slot, earlier: &Guards) -> bool {
        earlier.0.get(&slot).is_some_and(|guard| !guard.needs_row)
    }
}

impl Removal {
    /// Whether the version or the change indicators guard such a delete.
    #[inline]
    pub(super) fn is_guarded(self) -> bool {
        !matches!(self, Self::ByDatabase | Self::Bulk)
    }
}

impl Error {
    pub(crate) fn of_conflicts(conflicts: Vec<Conflict>) -> Self {
        Self::listing(conflicts).advice("The edits are still pending: call `resolve` or `rollback`, then commit again.")
    }

    pub(crate) fn of_stale_copies(conflicts: Vec<Conflict>) -> Self {
        Self::listing(conflicts).advice("Nothing was merged: take a fresh copy, and edit that.")
    }

    fn listing(conflicts: Vec<Conflict>) -> Self {
        let mut sentences: Vec<String> = conflicts.iter().take(SPELLED_OUT).map(sentence).collect();
        if conflicts.len() > SPELLED_OUT {
            sentences.push(format!("So were {} more.", conflicts.len() - SPELLED_OUT));
        }
        Self::conflict(sentences.join(" "), conflicts)
    }
}

fn sentence(conflict: &Conflict) -> String {
    let subject = format!("{} {}", conflict.entity, Key::new(conflict.key.clone()));
    let names: Vec<String> = conflict.attributes.iter().map(|attribute| format!("`{}`", attribute.name)).collect();
    match (conflict.deleted, names.as_slice()) {
        (true, _) => format!("{subject} was deleted by someone else."),
        (false, []) => format!("{subject} was changed by someone else."),
        (false, [name]) => format!("{subject} was changed by someone else: {name} differs from the value read."),
        (false, names) => {
            format!("{subject} was changed by someone else: {} differ from the values read.", names.join(", "))
        }
    }
}
