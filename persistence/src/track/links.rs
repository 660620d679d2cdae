//! The rows of one link table, as far as both their ends are tracked.
//!
//! A pair is kept once, however it was linked, so both sides agree and one row is written.

use std::collections::BTreeSet;

use foldhash::HashMap;
use indexmap::IndexMap;

use super::Slot;

/// The entities on sides 0 and 1.
pub(crate) type Pair = [Slot; 2];

#[derive(Debug, Clone, Copy)]
pub(crate) struct Intent {
    pub(crate) wanted: bool,
    /// Whether the row is stored, if that is known.
    stored: Option<bool>,
    /// It follows an `unlink`, which taking it back must not undo.
    relinks: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Links {
    /// For each side, each entity's partners, with the pending changes applied.
    partners: [HashMap<Slot, BTreeSet<Slot>>; 2],
    pub(super) pending: IndexMap<Pair, Intent>,
    /// What the open transaction has written.
    flushed: Vec<(Pair, Intent)>,
    /// What listeners have changed in the open transaction.
    tentative: Vec<Earlier>,
}

/// The state of a pair before a listener changed it.
#[derive(Debug, Clone)]
struct Earlier {
    pair: Pair,
    intent: Option<Intent>,
    linked: bool,
    /// The length of `flushed` at the time, and whether a flush has followed.
    place: usize,
    is_flushed: bool,
}

fn pair(side: usize, owner: Slot, other: Slot) -> Pair {
    if side == 0 { [owner, other] } else { [other, owner] }
}

impl Links {
    pub(super) fn members(&self, side: usize, owner: Slot) -> impl Iterator<Item = Slot> {
        self.partners[side].get(&owner).into_iter().flatten().copied()
    }

    /// The members that are not stored yet.
    pub(super) fn added(&self, side: usize, owner: Slot) -> impl Iterator<Item = Slot> {
        self.members(side, owner).filter(move |&other| self.pending.contains_key(&pair(side, owner, other)))
    }

    /// Returns whether that is a change.
    fn record(&mut self, pair: Pair, linked: bool) -> bool {
        let mut changed = false;
        for side in 0..2 {
            let partners = self.partners[side].entry(pair[side]).or_default();
            changed = if linked { partners.insert(pair[1 - side]) } else { partners.remove(&pair[1 - side]) };
            if partners.is_empty() {
                self.partners[side].remove(&pair[side]);
            }
        }
        changed
    }

    /// `known` says that the pair would be here if it were stored.
    pub(super) fn set(&mut self, side: usize, owner: Slot, other: Slot, wanted: bool, known: bool) {
        let pair = pair(side, owner, other);
        let changed = self.record(pair, wanted);
        match self.pending.get(&pair).copied() {
            Some(intent) if intent.wanted == wanted => {}
            Some(intent) if intent.stored.is_some() || !wanted && !intent.relinks => {
                _ = self.pending.swap_remove(&pair)
            }
            Some(intent) => _ = self.pending.insert(pair, Intent { wanted, relinks: true, ..intent }),
            None if changed || !wanted && !known => {
                let stored = if wanted { known.then_some(false) } else { changed.then_some(true) };
                self.pending.insert(pair, Intent { wanted, stored, relinks: false });
            }
            None => {}
        }
    }

    /// Notes a pair that a listener is about to [`set`](Self::set).
    pub(super) fn before_tentative(&mut self, side: usize, owner: Slot, other: Slot) {
        let (pair, linked) = (
            pair(side, owner, other),
            self.partners[side].get(&owner).is_some_and(|partners| partners.contains(&other)),
        );
        self.tentative.push(Earlier {
            pair,
            intent: self.pending.get(&pair).copied(),
            linked,
            place: self.flushed.len(),
            is_flushed: false,
        });
    }

    /// Takes back what listeners did in the flush that is being prepared, and in those from `flushed[since..]`.
    pub(super) fn retract(&mut self, since: usize) {
        while let Some(Earlier { pair, intent, linked, place, is_flushed }) =
            self.tentative.pop_if(|earlier| !earlier.is_flushed || earlier.place >= since)
        {
            if is_flushed {
                let written = self.flushed[place..].iter().position(|(flushed, _)| *flushed == pair);
                let replaced = written.map_or(place..place, |written| place + written..place + written + 1);
                let later = self.flushed[replaced.end..].iter().any(|(flushed, _)| *flushed == pair);
                self.flushed.splice(replaced, intent.map(|intent| (pair, intent)));
                if later || self.pending.contains_key(&pair) {
                    continue;
                }
            } else {
                self.pending.swap_remove(&pair);
                self.pending.extend(intent.map(|intent| (pair, intent)));
            }
            self.record(pair, linked);
        }
    }

    /// Takes in the stored partners of `owner`, which are all of them if `complete`. Pending changes stay.
    pub(super) fn fill(&mut self, side: usize, owner: Slot, stored: &[Slot], complete: bool) {
        if complete && self.partners[side].contains_key(&owner) {
            let found: foldhash::HashSet<Slot> = stored.iter().copied().collect();
            let pairs =
                self.members(side, owner).filter(|other| !found.contains(other)).map(|other| pair(side, owner, other));
            let unlinked: Vec<Pair> = pairs.filter(|pair| !self.pending.contains_key(pair)).collect();
            unlinked.into_iter().for_each(|pair| _ = self.record(pair, false));
        }
        for pair in stored.iter().map(|&other| pair(side, owner, other)) {
            match self.pending.get_mut(&pair) {
                Some(intent) if !intent.wanted => intent.stored = Some(true),
                Some(_) => _ = self.pending.swap_remove(&pair),
                None => _ = self.record(pair, true),
            }
        }
    }

    pub(super) fn flushed_count(&self) -> usize {
        self.flushed.len()
    }

    /// Forgets an entity's pairs, and returns its partners.
    pub(super) fn forget(&mut self, side: usize, owner: Slot) -> Vec<Slot> {
        let partners: Vec<Slot> = self.members(side, owner).collect();
        partners.iter().for_each(|&other| _ = self.record(pair(side, owner, other), false));
        partners
    }

    /// The ends of the changes that are not committed.
    pub(super) fn unsettled(&self) -> impl Iterator<Item = Slot> {
        self.pending.keys().chain(self.flushed.iter().map(|(pair, _)| pair)).flatten().copied()
    }

    pub(super) fn flush(&mut self) {
        self.flushed.extend(self.pending.drain(..));
        self.tentative
            .iter_mut()
            .rev()
            .take_while(|earlier| !earlier.is_flushed)
            .for_each(|earlier| earlier.is_flushed = true);
    }

    pub(super) fn commit(&mut self) {
        self.flushed.clear();
        self.tentative.clear();
    }

    /// Makes what was flushed pending again, except the first `kept` changes.
    pub(super) fn revert(&mut self, kept: usize) {
        self.retract(kept);
        for (pair, earlier) in self.flushed.drain(kept..).rev() {
            let intent = self.pending.entry(pair).or_insert(earlier);
            (intent.stored, intent.relinks) = (earlier.stored, true);
            if intent.stored == Some(intent.wanted) {
                self.pending.swap_remove(&pair);
            }
        }
    }

    /// Drops the pending changes. Returns the pairs of which it is not known whether they are stored.
    pub(super) fn discard(&mut self) -> Vec<Pair> {
        let pending = std::mem::take(&mut self.pending);
        pending.iter().for_each(|(&pair, intent)| _ = self.record(pair, intent.stored == Some(true)));
        pending.into_iter().filter(|(_, intent)| intent.stored.is_none()).map(|(pair, _)| pair).collect()
    }
}
