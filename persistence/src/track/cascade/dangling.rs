//! Clears, passes on or refuses each reference of a surviving entity to a removed one.

use super::Consequences;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Datum, ForeignKeyId, OnDelete, RawRef};
use crate::track::marks::ReferenceMark;
use crate::track::{Slot, Tracker};

enum Outcome {
    Stays,
    ClearedByDatabase,
    Becomes(Datum),
    Refused,
}

impl Tracker {
    pub(super) fn settle_dangling(&mut self, state: &mut Consequences) -> Result<()> {
        let mut outcomes = Vec::new();
        for (child, id, parent) in std::mem::take(&mut state.dangling) {
            if !self.envelope(child).is_live() || self.parent_of(child, id) != Some(parent) {
                continue;
            }
            let outcome = self.outcome(child, id, parent, state);
            // Another user may have moved it away since it was read.
            if matches!(outcome, Outcome::Refused) && !self.has_moved(child, id) && !state.needs.has_read(child) {
                state.needs.entity(self.envelope(child).entity(), child);
            }
            outcomes.push((child, id, parent, outcome));
        }
        if !state.needs.is_empty() {
            return Ok(());
        }
        for (child, id, parent, outcome) in outcomes {
            let leaf = self.mapping.relation(id).leaf;
            match outcome {
                Outcome::Stays => {}
                Outcome::ClearedByDatabase => state.cleared.push((child, id)),
                Outcome::Becomes(datum) => self.derive(child, leaf, datum)?,
                Outcome::Refused => {
                    let message = format!(
                        "{}: `{}` refers to {}, which was removed. Point it elsewhere, or remove this entity too.",
                        self.describe(child),
                        self.map(child).leaves[leaf].name,
                        self.describe(parent)
                    );
                    return Err(Error::new(ErrorKind::ForeignKeyViolation, message));
                }
            }
        }
        Ok(())
    }

    fn outcome(&self, child: Slot, id: ForeignKeyId, parent: Slot, state: &Consequences) -> Outcome {
        let foreign_key = &self.mapping.schema.foreign_keys[id];
        let heir = self.heir(parent, foreign_key.key, state);
        if foreign_key.action() == OnDelete::SetNull && !self.has_mark(child, id, ReferenceMark::Late) {
            let does_database_act = !foreign_key.emulated && heir.is_none() && self.successor(parent).is_none();
            return match does_database_act && !self.envelope(child).is_touched() {
                true => Outcome::ClearedByDatabase,
                false => Outcome::Becomes(Datum::NULL),
            };
        }
        match heir {
            _ if self.has_moved(child, id) => Outcome::Refused,
            Some(heir) => Outcome::Becomes(Datum::Reference(RawRef::to_handle(self.handle(heir)))),
            None if foreign_key.constrained => Outcome::Refused,
            None => Outcome::Stays,
        }
    }
}
