//! The rows of one link table, as far as both their ends are tracked.
//!
//! A pair is kept once, however it was linked, so both sides agree and one row is written. The last call decides what is
//! wanted, and a pair is pending unless its row is known to agree with that.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;

use crate::track::Slot;

/// The entities on sides 0 and 1.
pub(in crate::track) type Pair = [Slot; 2];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::track) struct PendingLink {
    pub(in crate::track) wanted: bool,
    /// Whether the row is stored, if that is known.
    stored: Option<bool>,
}

/// All that is known of a pair.
#[derive(Debug, Clone, Copy)]
pub(in crate::track) struct PairState {
    linked: bool,
    pending: Option<PendingLink>,
}

#[derive(Debug, Default)]
pub(in crate::track) struct Links {
    /// For each side, each entity's partners, with the pending changes applied.
    partners: [HashMap<Slot, BTreeSet<Slot>>; 2],
    pending: IndexMap<Pair, PendingLink>,
}

pub(in crate::track) fn pair(side: usize, owner: Slot, other: Slot) -> Pair {
    if side == 0 { [owner, other] } else { [other, owner] }
}

impl Links {
    pub(in crate::track) fn members(&self, side: usize, owner: Slot) -> impl Iterator<Item = Slot> {
        self.partners[side].get(&owner).into_iter().flatten().copied()
    }

    /// The members whose links are not written yet.
    pub(in crate::track) fn added(&self, side: usize, owner: Slot) -> impl Iterator<Item = Slot> {
        self.members(side, owner).filter(move |&other| self.pending.contains_key(&pair(side, owner, other)))
    }

    pub(in crate::track) fn pending(&self) -> impl Iterator<Item = (Pair, PendingLink)> {
        self.pending.iter().map(|(&pair, &pending)| (pair, pending))
    }

    pub(in crate::track) fn is_linked(&self, pair: Pair) -> bool {
        self.partners[0].get(&pair[0]).is_some_and(|partners| partners.contains(&pair[1]))
    }

    pub(in crate::track) fn state(&self, pair: Pair) -> PairState {
        PairState { linked: self.is_linked(pair), pending: self.pending.get(&pair).copied() }
    }

    fn show(&mut self, pair: Pair, linked: bool) {
        for side in 0..2 {
            let partners = self.partners[side].entry(pair[side]).or_default();
            if linked {
                partners.insert(pair[1 - side]);
            } else {
                partners.remove(&pair[1 - side]);
            }
            if partners.is_empty() {
                self.partners[side].remove(&pair[side]);
            }
        }
    }

    fn put(&mut self, pair: Pair, pending: PendingLink) {
        self.show(pair, pending.wanted);
        if pending.stored == Some(pending.wanted) {
            self.pending.swap_remove(&pair);
        } else {
            self.pending.insert(pair, pending);
        }
    }

    /// `is_complete` says that the pair would be here if it were stored.
    pub(in crate::track) fn set(&mut self, pair: Pair, wanted: bool, is_complete: bool) {
        let stored = match self.state(pair) {
            PairState { pending: Some(pending), .. } => pending.stored,
            PairState { linked, .. } => (linked || is_complete).then_some(linked),
        };
        self.put(pair, PendingLink { wanted, stored });
    }

    /// Takes in the stored partners of `owner`. Any other that `would_be_found` is not stored. Pending changes stay.
    pub(in crate::track) fn fill(
        &mut self,
        side: usize,
        owner: Slot,
        stored: &[Slot],
        would_be_found: impl Fn(Slot) -> bool,
    ) {
        if self.partners[side].contains_key(&owner) {
            let found: HashSet<Slot> = stored.iter().copied().collect();
            let absent: Vec<Slot> =
                self.members(side, owner).filter(|&other| !found.contains(&other) && would_be_found(other)).collect();
            for pair in absent.into_iter().map(|other| pair(side, owner, other)) {
                self.put(pair, PendingLink { wanted: self.pending.contains_key(&pair), stored: Some(false) });
            }
        }
        for pair in stored.iter().map(|&other| pair(side, owner, other)) {
            let wanted = self.pending.get(&pair).is_none_or(|pending| pending.wanted);
            self.put(pair, PendingLink { wanted, stored: Some(true) });
        }
    }

    /// Forgets the pairs that an entity is in, and returns its partners.
    pub(in crate::track) fn forget(&mut self, side: usize, owner: Slot) -> Vec<Slot> {
        let partners: Vec<Slot> = self.members(side, owner).collect();
        for &other in &partners {
            self.put(pair(side, owner, other), PendingLink { wanted: false, stored: Some(false) });
        }
        partners
    }

    /// Hands over the pending changes, which a flush has written.
    pub(in crate::track) fn take_pending(&mut self) -> IndexMap<Pair, PendingLink> {
        std::mem::take(&mut self.pending)
    }

    /// Makes a flushed change pending again, unless a later one outweighs it. Call it from the last change to the first,
    /// and then call [`drop_idle`](Self::drop_idle).
    pub(in crate::track) fn unflush(&mut self, pair: Pair, flushed: PendingLink) {
        let pending = self.pending.entry(pair).or_insert(flushed);
        pending.stored = flushed.stored;
        let wanted = pending.wanted;
        self.show(pair, wanted);
    }

    /// Returns a pair to its state before it was set to `wanted`, unless it was changed since.
    pub(in crate::track) fn unset(&mut self, pair: Pair, wanted: bool, before: PairState) {
        if self.is_linked(pair) == wanted {
            self.show(pair, before.linked);
            self.pending.swap_remove(&pair);
            self.pending.extend(before.pending.map(|pending| (pair, pending)));
        }
    }

    pub(in crate::track) fn drop_idle(&mut self) {
        self.pending.retain(|_, pending| pending.stored != Some(pending.wanted));
    }

    /// Drops the pending changes. Returns the pairs of which it is not known whether they are stored.
    pub(in crate::track) fn discard(&mut self) -> Vec<Pair> {
        let mut unknown = Vec::new();
        for (pair, pending) in self.take_pending() {
            self.show(pair, pending.stored == Some(true));
            unknown.extend(pending.stored.is_none().then_some(pair));
        }
        unknown
    }

    /// Every pair, as one side has it.
    #[cfg(any(test, feature = "_testing"))]
    pub(in crate::track) fn pairs(&self, side: usize) -> BTreeSet<Pair> {
        let owners = self.partners[side].iter();
        owners.flat_map(|(&owner, others)| others.iter().map(move |&other| pair(side, owner, other))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wanted(links: &Links) -> Vec<bool> {
        links.pending().map(|(_, pending)| pending.wanted).collect()
    }

    #[test]
    fn the_last_call_decides_where_the_row_is_unknown() {
        let pair = [0, 1].map(Slot::from);
        for (is_complete, expected) in [(false, vec![false]), (true, vec![])] {
            let mut links = Links::default();
            links.set(pair, true, is_complete);
            links.set(pair, false, is_complete);
            assert_eq!(wanted(&links), expected);
        }
    }

    #[test]
    fn flushed_changes_that_cancel_out_leave_nothing_pending() {
        let pair = [0, 1].map(Slot::from);
        let mut links = Links::default();
        let mut flushed = Vec::new();
        for wanted in [true, false, true, false] {
            links.set(pair, wanted, true);
            flushed.extend(links.take_pending());
        }
        flushed.into_iter().rev().for_each(|(pair, pending)| links.unflush(pair, pending));
        links.drop_idle();
        assert!(wanted(&links).is_empty() && !links.is_linked(pair));
    }

    #[test]
    fn a_read_keeps_a_pending_unlink() {
        let [owner, kept, unlinked] = [0, 1, 2].map(Slot::from);
        let mut links = Links::default();
        links.set([owner, unlinked], false, false);
        links.fill(0, owner, &[kept, unlinked], |_| true);
        assert_eq!(Vec::from_iter(links.members(0, owner)), [kept]);
        assert!(links.discard().is_empty() && links.is_linked([owner, unlinked]));
    }
}
