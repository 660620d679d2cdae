//! Compares the states of an entity: as it was read, as it is, and as the database has it now.

use super::{Slot, Tracker};
use crate::model::{Consistency, Content, Datum, ElementsId, ForeignKeyId, RawRef};

pub(super) struct Sides {
    pub(super) read: Vec<Datum>,
    pub(super) ours: Vec<Datum>,
    pub(super) theirs: Vec<Datum>,
    /// For each leaf, whether this side has changed it.
    pub(super) edited: Vec<bool>,
    /// The leaves that the other side has changed.
    pub(super) differing: Vec<usize>,
}

impl Tracker {
    /// Whether two leaves mean the same, however their references were made.
    pub(crate) fn same(&self, content: Content, left: &Datum, right: &Datum) -> bool {
        match (content, left, right) {
            (Content::Reference(id), Datum::Reference(left), Datum::Reference(right)) => {
                self.same_target(id, left, right)
            }
            (Content::Elements(id), Datum::Elements(left), Datum::Elements(right)) => {
                left == right || left.len() == right.len() && self.by_keys(id, left) == self.by_keys(id, right)
            }
            _ => left == right,
        }
    }

    fn same_target(&self, id: ForeignKeyId, left: &RawRef, right: &RawRef) -> bool {
        if left.stored && right.stored && left.key.is_some() {
            return left.key == right.key;
        }
        let entity = self.mapping.schema.foreign_keys[id].target.entity();
        let target = |reference: &RawRef| self.resolve(entity, reference).ok().flatten();
        let has_same_key = || left.key.is_some() && (left.via, &left.key) == (right.via, &right.key);
        let is_former_key = |found: Slot, other: &RawRef| {
            let is_own = other.via == 0 && other.key.is_some() && other.key.as_ref() == self.envelope(found).key();
            self.envelope(found).is_gone() && (is_own || has_same_key())
        };
        match (target(left), target(right)) {
            _ if left == right && left.stored == right.stored => true,
            (Some(left), Some(right)) => left == right,
            (None, None) => left == right || has_same_key(),
            // A key no longer finds an entity that is gone.
            (Some(found), None) => is_former_key(found, right),
            (None, Some(found)) => is_former_key(found, left),
        }
    }

    /// The rows of an element collection, in which each reference to a stored row is that row's key and nothing else.
    pub(super) fn by_keys(&self, id: ElementsId, rows: &[Vec<Datum>]) -> Vec<Vec<Datum>> {
        let map = &self.mapping.elements[id];
        let mut rows = rows.to_vec();
        for (leaf, datum) in rows.iter_mut().flat_map(|row| map.leaves.iter().zip(row)) {
            if let (Content::Reference(id), Datum::Reference(reference)) = (leaf.content, datum) {
                let via = self.mapping.schema.foreign_keys[id].key;
                let target = reference.handle.and_then(|handle| self.slot(handle).ok());
                if let Some(key) = target.and_then(|target| self.stored_key(target, via)) {
                    *reference = RawRef::to_stored(key, via as u16);
                } else if reference.key.is_some() {
                    reference.handle = None;
                }
            }
        }
        if map.position.is_none() {
            Datum::sort(&mut rows);
        }
        rows
    }

    pub(super) fn sides(&self, slot: Slot, theirs: Vec<Datum>) -> Sides {
        let leaves = &self.map(slot).leaves;
        let read = self.read_state(slot);
        let ours = self.data(slot);
        let differs = |leaf: usize, other: &[Datum]| !self.same(leaves[leaf].content, &read[leaf], &other[leaf]);
        let mut edited: Vec<bool> = (0..leaves.len()).map(|leaf| differs(leaf, &ours)).collect();
        for unconfirmed in self.envelope(slot).marks().iter().flat_map(|marks| &marks.unconfirmed) {
            edited[unconfirmed.leaf] |= unconfirmed.is_edited;
        }
        let is_known = |&leaf: &usize| !read[leaf].is_absent() && !theirs[leaf].is_absent();
        let differing = (0..leaves.len()).filter(is_known).filter(|&leaf| differs(leaf, &theirs)).collect();
        Sides { read, ours, theirs, edited, differing }
    }

    /// The leaves that differ from the snapshot.
    pub(super) fn edited_leaves(&self, slot: Slot) -> Vec<usize> {
        let Some(read) = self.envelope(slot).snapshot() else { return Vec::new() };
        let leaves = &self.map(slot).leaves;
        let ours = self.data(slot);
        (0..leaves.len()).filter(|&leaf| !self.same(leaves[leaf].content, &read[leaf], &ours[leaf])).collect()
    }

    /// Whether the next flush has to raise the version for `raise_version`.
    #[inline]
    pub(super) fn is_raised(&self, slot: Slot) -> bool {
        self.envelope(slot).marks().is_some_and(|marks| marks.raised) && !self.undo.is_written(&self.store, slot)
    }

    /// Whether a stored entity has anything to write, apart from its links and its removal.
    pub(super) fn has_edits(&self, slot: Slot) -> bool {
        let is_unconfirmed =
            self.envelope(slot).marks().is_some_and(|marks| marks.unconfirmed.iter().any(|read| read.is_edited));
        is_unconfirmed || self.is_raised(slot) || !self.edited_leaves(slot).is_empty()
    }

    pub(super) fn is_indicator(&self, slot: Slot, leaf: usize) -> bool {
        self.map(slot).version == Some(leaf) || self.map(slot).indicators.contains(&leaf)
    }

    pub(super) fn policy(&self, slot: Slot) -> Consistency {
        let map = self.map(slot);
        let has_indicators = map.version.is_some() || !map.indicators.is_empty();
        match self.consistency.or_else(|| self.class(slot).ancestry().find_map(|class| class.consistency)) {
            None | Some(Consistency::Indicators) if has_indicators => Consistency::Indicators,
            None | Some(Consistency::Indicators) => Consistency::AllAttributes,
            Some(policy) => policy,
        }
    }
}
