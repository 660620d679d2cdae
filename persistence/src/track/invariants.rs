//! What has to hold between the tracker's parts after every call.

use foldhash::HashSet;

use super::{Removal, Slot, Tracker};
use crate::model::Datum;

/// The first invariant that does not hold, in words.
type Check = Result<(), String>;

fn lacks_key(datum: &Datum) -> bool {
    match datum {
        Datum::Elements(rows) => rows.iter().flatten().any(lacks_key),
        _ => datum.reference().is_some_and(|reference| reference.key.is_none()),
    }
}

impl Tracker {
    pub(crate) fn check_invariants(&self) -> Check {
        self.check_lists()?;
        self.slots().try_for_each(|slot| self.check_envelope(slot))?;
        self.check_identity()?;
        self.check_children()?;
        self.check_links()
    }

    fn ensure(&self, holds: bool, slot: Slot, fault: &str) -> Check {
        match holds {
            true => Ok(()),
            false if self.envelope(slot).is_mapped() => Err(format!("{} {fault}", self.describe(slot))),
            false => Err(format!("An evicted entity {fault}")),
        }
    }

    fn check_lists(&self) -> Check {
        for list in [self.touched(), self.removed()] {
            let mut seen = HashSet::default();
            for &slot in list {
                self.ensure(seen.insert(slot), slot, "is listed twice")?;
                self.ensure(self.envelope(slot).is_touched(), slot, "is listed, and not touched")?;
            }
        }
        for &slot in self.removed() {
            self.ensure(!self.envelope(slot).is_live(), slot, "is listed as removed, and is not")?;
        }
        self.undo.slots().try_for_each(|slot| self.ensure(self.envelope(slot).is_mapped(), slot, "is in the undo log"))
    }

    fn check_envelope(&self, slot: Slot) -> Check {
        let envelope = self.envelope(slot);
        let owner = envelope.record().and_then(|record| self.undo.owner(record));
        self.ensure(envelope.record().is_none() || owner == Some(slot), slot, "has another entity's record")?;
        self.ensure(envelope.is_stored() || envelope.snapshot().is_none(), slot, "has a snapshot, and no row")?;
        self.ensure(!envelope.is_stub() || !envelope.is_live(), slot, "is a stub that stays")?;
        self.ensure(!envelope.is_stored() || envelope.removal() != Removal::Final, slot, "is gone, and has a row")?;
        if envelope.is_touched() {
            self.ensure(self.touched().contains(&slot), slot, "is touched, and not listed")?;
            let needs_snapshot = envelope.is_stored() && envelope.is_live();
            self.ensure(!needs_snapshot || envelope.snapshot().is_some(), slot, "is touched, and has no snapshot")?;
            let is_deleted = envelope.is_stored() && !envelope.is_live();
            return self.ensure(!is_deleted || self.removed().contains(&slot), slot, "is removed, and not listed so");
        }
        self.ensure(envelope.is_stored() == envelope.is_live(), slot, "has a write pending, and is not touched")?;
        self.ensure(
            envelope.snapshot().is_none() && envelope.marks().is_none(),
            slot,
            "is clean, and has pending state",
        )?;
        let is_complete = !envelope.is_stored() || !self.data(slot).iter().any(lacks_key);
        self.ensure(is_complete, slot, "is clean, and has a reference that an eviction would break")
    }

    fn check_identity(&self) -> Check {
        for slot in self.identity.entries() {
            self.ensure(self.envelope(slot).removal() != Removal::Final, slot, "is gone, and in the identity map")?;
        }
        for slot in self.slots().filter(|&slot| !self.envelope(slot).is_gone()) {
            let envelope = self.envelope(slot);
            let Some(key) = envelope.key() else {
                self.ensure(!envelope.is_stored(), slot, "has a row, and no key")?;
                continue;
            };
            let find = |wanted: &dyn Fn(Slot) -> bool| self.identity.find(&self.store, envelope.entity(), key, wanted);
            self.ensure(find(&|other| other == slot).is_some(), slot, "is not in the identity map")?;
            let other = find(&|other| other != slot && self.envelope(other).is_stored());
            self.ensure(!envelope.is_stored() || other.is_none(), slot, "shares its row with another entity")?;
        }
        Ok(())
    }

    fn check_children(&self) -> Check {
        for foreign_key in self.mapping.relations.keys() {
            let Some(index) = self.relationships.children(foreign_key) else { continue };
            let expected = self.gather_children(foreign_key);
            for (one, other) in [(index, &expected), (&expected, index)] {
                for (target, children) in one {
                    for &child in children.iter().filter(|&&child| self.relationships.lent() != Some(child)) {
                        let agrees = other.get(target).is_some_and(|children| children.contains(&child));
                        self.ensure(agrees, child, "is filed under another parent than its own")?;
                    }
                }
            }
        }
        Ok(())
    }

    fn check_links(&self) -> Check {
        for link in self.mapping.links.keys() {
            let links = self.relationships.links(link);
            if let Some(pair) = links.pairs(0).symmetric_difference(&links.pairs(1)).next() {
                self.ensure(false, pair[0], "has a link that only one side knows")?;
            }
            for (pair, pending) in links.pending() {
                self.ensure(links.is_linked(pair) == pending.wanted, pair[0], "does not show a pending link")?;
            }
            for end in links.pairs(0).into_iter().chain(links.pending().map(|(pair, _)| pair)).flatten() {
                self.ensure(self.envelope(end).is_mapped(), end, "is linked")?;
            }
        }
        Ok(())
    }
}
