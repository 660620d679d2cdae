//! Takes in rows from the database, and merges each into the entity that is already there.
//!
//! Untouched attributes take the new values. Edited ones keep the edits, and the old values that guard them.

use std::sync::Arc;

use super::{Envelope, Slot, Tracker};
use crate::error::{AttributeConflict, Conflict, Error, Result};
use crate::model::{Consistency, Datum, EntityId, Object};
use crate::value::Key;

/// How many conflicts a message spells out.
const SPELLED_OUT: usize = 5;

/// A row that was decoded into its struct.
pub(crate) struct Arrival {
    pub(crate) key: Key,
    pub(crate) object: Box<dyn Object>,
    pub(crate) hidden: Option<Box<[Datum]>>,
}

/// An entity's leaves as they were read, as they are, and as the database has them now.
pub(super) struct Sides {
    pub(super) base: Vec<Datum>,
    pub(super) ours: Vec<Datum>,
    pub(super) theirs: Vec<Datum>,
    /// The leaves that this side changed, and those that the other did.
    pub(super) edited: Vec<bool>,
    pub(super) differing: Vec<usize>,
}

impl Tracker {
    /// Returns the entity of each row. One whose merge is a conflict stays as it is, and is added to `conflicts`.
    pub(crate) fn arrive(
        &mut self,
        entity: EntityId,
        arrivals: Vec<Arrival>,
        conflicts: &mut Vec<Conflict>,
    ) -> Result<Vec<Slot>> {
        self.settle();
        self.reserve(arrivals.len());
        self.envelopes.reserve(arrivals.len().saturating_sub(self.vacant.len()));
        let mut slots = Vec::with_capacity(arrivals.len());
        let (is_plain, mut arrivals) = (self.admits_plainly(entity), arrivals.into_iter());
        loop {
            if is_plain {
                self.admit_until_known(entity, &mut arrivals, &mut slots);
            }
            let Some(arrival) = arrivals.next() else { return Ok(slots) };
            let slot = match self.holder(entity, &arrival, conflicts)? {
                Some(slot)
                    if !self.envelope(slot).stub
                        && arrival.object.class().is_some_and(|class| class != self.class(slot)) =>
                {
                    slots.push(slot);
                    continue;
                }
                Some(slot) if !self.envelope(slot).stub => {
                    conflicts.extend(self.merge(slot, self.leaves_of(entity, arrival))?);
                    slots.push(slot);
                    continue;
                }
                Some(stub) => {
                    let envelope = self.envelope_mut(stub);
                    (envelope.object, envelope.hidden, envelope.stub) = (arrival.object, arrival.hidden, false);
                    self.touch(stub);
                    self.envelope_mut(stub).base = self.data(stub).into();
                    stub
                }
                None => self.admit(|| Envelope::arrived(entity, arrival)),
            };
            self.doubt_entity(slot);
            self.file(slot);
            self.rename(slot);
            slots.push(slot);
        }
    }

    /// The entity that stands for a row already. One of another class was replaced, and stays only if that is a conflict.
    fn holder(&mut self, entity: EntityId, arrival: &Arrival, conflicts: &mut Vec<Conflict>) -> Result<Option<Slot>> {
        let found = self.find_where(entity, &arrival.key, |envelope| envelope.stored);
        let Some((slot, class)) = found.and_then(|slot| Some((slot, arrival.object.class()?))) else {
            return Ok(found);
        };
        match (self.class(slot), self.envelope(slot).stub) {
            (said, true) if !class.is_a(said) => {
                self.bury(slot);
                Ok(None)
            }
            (known, false) if known != class && self.mapping.stored.tables[entity].placeholder => {
                Err(self.mapping.two_classes(entity, &arrival.key, [known, class]))
            }
            (known, false) if known != class => {
                Ok(self.vanished(slot).map(|conflict| conflicts.push(conflict)).and(found))
            }
            _ => Ok(found),
        }
    }

    pub(crate) fn leaves_of(&self, entity: EntityId, arrival: Arrival) -> Vec<Datum> {
        let mut data = self.mapping.entities[entity].leaves_of(&*arrival.object);
        data.extend(arrival.hidden.into_iter().flatten());
        data
    }

    /// Makes these entities load their attributes together.
    pub(crate) fn enlist(&mut self, slots: &[Slot]) {
        if slots.len() > 1 {
            let cohort = Arc::new(slots.to_vec());
            slots.iter().for_each(|&slot| self.envelope_mut(slot).cohort = Some(Arc::clone(&cohort)));
        }
    }

    /// `slot`, then the others that arrived with it and are still there.
    pub(crate) fn cohort(&self, slot: Slot) -> Vec<Slot> {
        let (entity, others) =
            (self.envelope(slot).entity(), self.envelope(slot).cohort.iter().flat_map(|cohort| cohort.iter()));
        let present =
            |&other: &Slot| other != slot && self.envelope(other).entity() == entity && self.envelope(other).is_live();
        std::iter::once(slot).chain(others.copied().filter(present)).collect()
    }

    pub(super) fn sides(&self, slot: Slot, theirs: Vec<Datum>) -> Sides {
        let (leaves, ours) = (&self.map(slot).leaves, self.data(slot));
        let base = self.envelope(slot).base().map_or_else(|| ours.clone(), <[Datum]>::to_vec);
        let differs = |leaf: usize, other: &[Datum]| !self.same(leaves[leaf].content, &base[leaf], &other[leaf]);
        let edited = (0..leaves.len()).map(|leaf| differs(leaf, &ours)).collect();
        let differing = (0..leaves.len())
            .filter(|&leaf| !base[leaf].is_absent() && !theirs[leaf].is_absent() && differs(leaf, &theirs))
            .collect();
        Sides { base, ours, theirs, edited, differing }
    }

    pub(super) fn is_edited(&self, slot: Slot, sides: &Sides) -> bool {
        sides.edited.contains(&true) || self.intents.raised.contains(&slot) && !self.was_updated(slot)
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

    /// Merges leaves that were just read. Those that were not read are `Absent`.
    pub(crate) fn merge(&mut self, slot: Slot, theirs: Vec<Datum>) -> Result<Option<Conflict>> {
        if !self.envelope(slot).touched && self.data(slot) == theirs {
            return Ok(None);
        }
        let (sides, policy) = (self.sides(slot, theirs), self.policy(slot));
        let removed = !self.envelope(slot).is_live();
        let dirty = removed || self.is_edited(slot, &sides);
        let moved_on = sides.differing.iter().any(|&leaf| self.is_indicator(slot, leaf));
        let unverified = |leaf: usize| sides.edited[leaf] && sides.theirs[leaf].is_absent();
        let inconsistent = match policy {
            Consistency::AllAttributes => !sides.differing.is_empty(),
            Consistency::Indicators => moved_on,
            Consistency::Overlapping => {
                sides.differing.iter().any(|&leaf| removed || sides.edited[leaf])
                    || moved_on && (0..sides.base.len()).any(unverified)
            }
            Consistency::Unchecked => false,
        };
        if dirty && inconsistent {
            return Ok(Some(self.conflict(slot, Some(sides))));
        }
        self.adopt(slot, sides, dirty && policy == Consistency::Unchecked).map(|()| None)
    }

    pub(super) fn adopt(
        &mut self,
        slot: Slot,
        Sides { mut base, theirs, edited, differing, .. }: Sides,
        keeps_indicators: bool,
    ) -> Result<()> {
        let moved_on = !keeps_indicators && differing.iter().any(|&leaf| self.is_indicator(slot, leaf));
        let (mut leaves, whole) = (
            Vec::new(),
            !differing.iter().any(|&leaf| edited[leaf]) && !theirs[self.map(slot).key_leaves[0]].is_absent(),
        );
        for (leaf, fresh) in theirs.into_iter().enumerate() {
            let taken = match (base[leaf].is_absent(), fresh.is_absent()) {
                (true, false) => true,
                // A lazy value that is older than the version would pass that version's guard, so it is dropped.
                (false, true) => moved_on && !edited[leaf] && self.map(slot).leaves[leaf].lazy.is_some(),
                _ => differing.contains(&leaf) && !edited[leaf] && !(keeps_indicators && self.is_indicator(slot, leaf)),
            };
            if taken {
                leaves.extend((!edited[leaf]).then(|| (leaf, fresh.clone())));
                base[leaf] = fresh;
            }
        }
        match self.is_provisional(slot) {
            true => self.replace_for_now(slot, leaves)?,
            false => self.replace(slot, leaves)?,
        }
        if self.envelope(slot).touched {
            self.envelope_mut(slot).base = base.into();
            if whole {
                self.rivals.remove(&slot);
            }
        }
        self.rename(slot);
        Ok(())
    }

    /// The row of a stored entity is not there any more.
    pub(crate) fn vanished(&mut self, slot: Slot) -> Option<Conflict> {
        self.identity.has_twins = true;
        let envelope = self.envelope(slot);
        if envelope.is_live() && envelope.touched && self.is_edited(slot, &self.sides(slot, self.data(slot))) {
            return Some(self.conflict(slot, None));
        }
        if self.is_provisional(slot) {
            self.record(slot, |tracker| tracker.data(slot).into());
            let envelope = self.envelope_mut(slot);
            (envelope.stored, envelope.removal) = (false, envelope.removal.max(super::Removal::ByDatabase));
        } else {
            self.bury(slot);
        }
        None
    }

    /// The conflict that makes an entity's guard fail against a fresh row, or against none, if there is one.
    pub(crate) fn failed_guard(
        &mut self,
        slot: Slot,
        theirs: Option<Vec<Datum>>,
        was_removed: bool,
    ) -> Option<Conflict> {
        let (live, versioned) = (self.envelope(slot).is_live() && !was_removed, self.map(slot).version);
        let present = theirs.is_some();
        let sides = self.sides(slot, theirs.unwrap_or_else(|| self.data(slot)));
        let guarded = |leaf: usize| match versioned {
            Some(version) => leaf == version,
            None => self.is_indicator(slot, leaf) || live && sides.edited[leaf],
        };
        let writes = if live { self.is_edited(slot, &sides) } else { (0..sides.base.len()).any(guarded) };
        let fails = !present
            || sides.differing.iter().any(|&leaf| guarded(leaf))
            || versioned.is_some_and(|version| sides.ours[version] != sides.theirs[version]);
        (writes && fails).then(|| self.conflict(slot, present.then_some(sides)))
    }

    pub(super) fn conflict(&mut self, slot: Slot, sides: Option<Sides>) -> Conflict {
        // The row and its element collections arrive separately, so what was seen earlier fills the gaps.
        self.touch(slot);
        let earlier = self.rivals.remove(&slot).flatten().unwrap_or_default();
        let fill =
            |(leaf, datum): (usize, &Datum)| earlier.get(leaf).filter(|_| datum.is_absent()).unwrap_or(datum).clone();
        self.rivals.insert(slot, sides.as_ref().map(|sides| sides.theirs.iter().enumerate().map(fill).collect()));
        let map = self.map(slot);
        let shown = |leaf: usize, datum: &Datum| self.shown(map.leaves[leaf].content, datum);
        let attribute = |sides: &Sides, leaf: usize| AttributeConflict {
            name: map.leaves[leaf].name.clone(),
            read: shown(leaf, &sides.base[leaf]),
            ours: shown(leaf, &sides.ours[leaf]),
            theirs: shown(leaf, &sides.theirs[leaf]),
        };
        Conflict {
            entity: self.class(slot).name,
            key: self.envelope(slot).key.as_ref().map(Key::values).unwrap_or_default(),
            deleted: sides.is_none(),
            attributes: sides
                .iter()
                .flat_map(|sides| sides.differing.iter().map(|&leaf| attribute(sides, leaf)))
                .collect(),
        }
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
        let sentence = |conflict: &Conflict| {
            let subject = format!("{} {}", conflict.entity, Key::new(conflict.key.clone()));
            let names: Vec<String> =
                conflict.attributes.iter().map(|attribute| format!("`{}`", attribute.name)).collect();
            match (conflict.deleted, names.as_slice()) {
                (true, _) => format!("{subject} was deleted by someone else."),
                (false, []) => format!("{subject} was changed by someone else."),
                (false, [name]) => {
                    format!("{subject} was changed by someone else: {name} differs from the value read.")
                }
                (false, names) => {
                    format!("{subject} was changed by someone else: {} differ from the values read.", names.join(", "))
                }
            }
        };
        let mut sentences: Vec<String> = conflicts.iter().take(SPELLED_OUT).map(sentence).collect();
        sentences
            .extend(conflicts.len().checked_sub(SPELLED_OUT + 1).map(|more| format!("So were {} more.", more + 1)));
        Self::conflict(sentences.join(" "), conflicts)
    }
}
