//! Takes note of what a listener does, so that a failure can take it back.

use super::overwritten::Overwritten;
use super::{Slot, Tracker};
use crate::model::RawHandle;

impl Tracker {
    pub(crate) fn start_tentative(&mut self) {
        self.settle();
        self.tentative.get_or_insert_default();
    }

    /// Whether a listener is running, whose act it then counts.
    pub(super) fn is_tentative_act(&mut self) -> bool {
        self.tentative_acts += u64::from(self.tentative.is_some());
        self.tentative.is_some()
    }

    pub(super) fn before_tentative_edit(&mut self, slot: Slot) {
        if self.is_tentative_act() && self.tentative.as_ref().is_some_and(|lent| !lent.contains_key(&slot)) {
            let data = self.data(slot);
            self.tentative.get_or_insert_default().insert(slot, data);
        }
    }

    /// Files the edits so far. It runs before each read too, since what a read merges in is no edit.
    pub(crate) fn note_tentative(&mut self) {
        let Some(lent) = self.tentative.as_mut().map(std::mem::take) else { return };
        self.settle();
        for (slot, before) in lent {
            if self.envelope(slot).is_mapped() {
                let leaves = before.into_iter().zip(self.data(slot)).enumerate();
                let edits = leaves.filter(|(_, (before, after))| before != after);
                self.journal
                    .derived
                    .extend(edits.map(|(leaf, (before, after))| Overwritten::new(slot, leaf, before, after)));
            }
        }
    }

    pub(crate) fn end_tentative(&mut self) {
        self.note_tentative();
        self.tentative = None;
    }

    /// Takes back the addition of these entities, with no cascade.
    pub(super) fn withdraw(&mut self, added: Vec<RawHandle>) {
        if added.is_empty() {
            return;
        }
        for handle in added {
            if let Ok(slot) = self.slot(handle) {
                self.unmark(slot);
                self.bury(slot);
            }
        }
        let is_listed = |&slot: &Slot| self.envelopes[slot as usize].touched;
        self.dirty.retain(is_listed);
        self.removed.retain(is_listed);
    }
}
