//! What an entity's two states, as read and as it is now, cannot tell.
//!
//! Only a touched entity has marks. A flush moves them to the undo log, from which a failure brings them back.

use crate::model::{Datum, ForeignKeyId};
use crate::query::Defaults;

#[derive(Debug, Default)]
pub(super) struct Marks {
    /// Its version rises even if nothing else changes.
    pub(super) raised: bool,
    references: Vec<(ForeignKeyId, ReferenceMark)>,
    /// It was removed by its key, which holds only if one of these sets of filters lets the row through.
    pub(super) filters: Vec<Defaults>,
    /// The row that a conflict has shown.
    pub(super) conflict: Option<TheirRow>,
    /// The conflict is with a cascade, and the application had not edited the entity.
    pub(super) was_unedited: bool,
    pub(super) unconfirmed: Vec<Unconfirmed>,
    /// Its row was gone at the activation, and the state did not hold these leaves. Each has what stands in for its value.
    pub(super) stand_ins: Vec<(usize, Datum)>,
}

/// The leaves that the database has, or `None` if the row was deleted. Those that were not read are `Absent`.
pub(crate) type TheirRow = Option<Vec<Datum>>;

/// What a call did to one foreign key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReferenceMark {
    /// The reference was pointed at an entity after its removal. No cascade explains that away.
    Late,
    /// A new entity has had a parent under `orphan_removal`. A stored one has its snapshot to show that.
    LeftParent,
    /// A new entity has been the target of a reference under `orphan_removal`.
    LostOwner,
    /// The reference was pointed at a parent that has room for one child. The highest number is the latest.
    Claim(u64),
}

/// A value that was read in a transaction which was then rolled back. It may be another user's, or never have existed.
#[derive(Debug)]
pub(super) struct Unconfirmed {
    pub(super) leaf: usize,
    pub(super) value: Datum,
    /// The application has changed the leaf since.
    pub(super) is_edited: bool,
}

impl Marks {
    pub(super) fn has(&self, foreign_key: ForeignKeyId, mark: ReferenceMark) -> bool {
        self.references.contains(&(foreign_key, mark))
    }

    pub(super) fn references(&self) -> impl Iterator<Item = (ForeignKeyId, ReferenceMark)> {
        self.references.iter().copied()
    }

    pub(super) fn claim(&self, foreign_key: ForeignKeyId) -> Option<u64> {
        self.references().find_map(|(id, mark)| match mark {
            ReferenceMark::Claim(number) if id == foreign_key => Some(number),
            _ => None,
        })
    }

    /// It takes the place of a mark of its kind.
    pub(super) fn set(&mut self, foreign_key: ForeignKeyId, mark: ReferenceMark) {
        let kind = std::mem::discriminant(&mark);
        self.references.retain(|(id, known)| *id != foreign_key || std::mem::discriminant(known) != kind);
        self.references.push((foreign_key, mark));
    }

    /// Drops what was said of a reference's former target.
    pub(super) fn forget_target(&mut self, foreign_key: ForeignKeyId) {
        let is_about_target = |mark: ReferenceMark| matches!(mark, ReferenceMark::Late | ReferenceMark::Claim(_));
        self.references.retain(|&(id, mark)| id != foreign_key || !is_about_target(mark));
    }

    /// Whether it holds nothing that the application has asked for.
    pub(super) fn is_idle(&self) -> bool {
        !self.raised && self.references.is_empty() && self.filters.is_empty()
    }

    /// Takes back in what a flush had used up. Where both have a mark of one kind, the later one stays.
    pub(super) fn restore(&mut self, earlier: Self) {
        self.raised |= earlier.raised;
        if self.filters.is_empty() {
            self.filters = earlier.filters;
        }
        for (foreign_key, mark) in std::mem::replace(&mut self.references, earlier.references) {
            self.set(foreign_key, mark);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_claim_outlasts_a_restored_one() {
        let foreign_key = ForeignKeyId::from(3);
        let mut earlier = Marks { raised: true, ..Marks::default() };
        earlier.set(foreign_key, ReferenceMark::Claim(1));
        earlier.set(foreign_key, ReferenceMark::LeftParent);
        let mut later = Marks::default();
        later.set(foreign_key, ReferenceMark::Claim(2));

        later.restore(earlier);
        assert_eq!(later.claim(foreign_key), Some(2));
        assert!(later.raised && later.has(foreign_key, ReferenceMark::LeftParent));

        later.forget_target(foreign_key);
        assert_eq!(Vec::from_iter(later.references()), [(foreign_key, ReferenceMark::LeftParent)]);
    }
}
