//! Settles a conflict, against the row that the error showed and no newer one.

use super::{Removal, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{Datum, Member};

/// Which side wins where both changed an entity.
///
/// What only one side changed is kept either way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// The entity's values stand, and so does its removal. A row that was deleted is inserted again, with the
    /// `Lazy` fields and links that are loaded.
    Ours,
    /// The database's values stand. A `remove` of the entity is taken back, and one whose row was deleted is gone.
    /// A cascade or an orphan's removal still follows from its cause.
    Theirs,
}

impl Tracker {
    pub(crate) fn conflicted(&self) -> Vec<Slot> {
        self.dirty.iter().copied().filter(|&slot| self.rivals.contains_key(&slot)).collect()
    }

    fn theirs(&self, slot: Slot) -> Result<Option<Vec<Datum>>> {
        self.rivals.get(&slot).cloned().ok_or_else(|| {
            Error::invalid_operation(format!("{} has no known conflict. Refresh it to find out.", self.describe(slot)))
        })
    }

    /// Gives one attribute the other side's value.
    pub(crate) fn take_theirs(&mut self, slot: Slot, member: &Member) -> Result<()> {
        let theirs = self.theirs(slot)?.unwrap_or_default();
        let known = member
            .leaves
            .clone()
            .filter_map(|leaf| Some((leaf, theirs.get(leaf).filter(|datum| !datum.is_absent())?.clone())));
        self.edit(slot, known.collect::<Vec<(usize, Datum)>>())
    }

    /// The links of a deleted row went with it, so the known ones are written again.
    fn relink(&mut self, slot: Slot) {
        for (link, side) in self.map(slot).links.clone() {
            for partner in self.links[link].forget(side, slot) {
                self.links[link].set(side, slot, partner, true, false);
            }
        }
    }

    pub(crate) fn resolve_conflict(&mut self, slot: Slot, resolution: Resolution) -> Result<()> {
        self.settle();
        self.identity.has_twins = true;
        let Some(theirs) = self.theirs(slot)? else {
            self.touch(slot);
            self.rivals.remove(&slot);
            self.envelope_mut(slot).base = Box::default();
            self.envelope_mut(slot).stored = false;
            if resolution == Resolution::Theirs {
                self.remove(slot, Removal::Asked);
            } else {
                self.relink(slot);
            }
            return Ok(());
        };
        if resolution == Resolution::Theirs {
            self.reprieve(slot);
            // There is no telling whether they changed what this side set without reading it.
            let unread = self.envelope(slot).base.iter().enumerate().filter(|(_, read)| read.is_absent());
            let unread: Vec<(usize, Datum)> = unread.map(|(leaf, _)| (leaf, Datum::Absent)).collect();
            self.replace(slot, unread)?;
        }
        let mut sides = self.sides(slot, theirs);
        for leaf in 0..sides.base.len() {
            let differs = sides.differing.contains(&leaf);
            if self.map(slot).version == Some(leaf) && sides.edited[leaf] && !sides.theirs[leaf].is_absent() {
                // The application assigned the version that it expected.
                sides.edited[leaf] = false;
                sides.differing.push(leaf);
            } else if differs && sides.edited[leaf] && resolution == Resolution::Ours {
                sides.base[leaf] = sides.theirs[leaf].clone();
            } else if differs {
                sides.edited[leaf] = false;
            }
        }
        self.adopt(slot, sides, false)?;
        self.touch(slot);
        self.rivals.remove(&slot);
        Ok(())
    }
}
