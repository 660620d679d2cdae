//! Takes in rows from the database: each becomes an entity, or is merged into the one that is already there.

use super::undo::Writes;
use super::{Arrival, Conflicts, Envelope, Slot, Tracker};
use crate::error::Result;
use crate::model::{Datum, ElementsId, EntityId};

impl Tracker {
    /// Returns the entity of each row. One whose merge is a conflict stays as it is, and is added to `conflicts`.
    pub(crate) fn arrive(
        &mut self,
        entity: EntityId,
        arrivals: Vec<Arrival>,
        conflicts: &mut Conflicts,
    ) -> Result<Vec<Slot>> {
        self.fix_up();
        self.identity.reserve(&self.store, arrivals.len());
        self.store.reserve(arrivals.len());
        let is_plain = self.admits_plainly(entity);
        let mut slots = Vec::with_capacity(arrivals.len());
        let mut arrivals = arrivals.into_iter();
        loop {
            if is_plain {
                let first = self.store.len();
                let count = self.identity.register_until_known(&self.store, entity, arrivals.as_slice());
                self.store.append(entity, arrivals.by_ref().take(count));
                slots.extend((first..first + count).map(Slot::from));
            }
            match arrivals.next() {
                Some(arrival) => slots.push(self.arrive_one(entity, arrival, conflicts)?),
                None => return Ok(slots),
            }
        }
    }

    /// Whether a row that is new here has to be entered in nothing but the store and the identity map.
    fn admits_plainly(&self, entity: EntityId) -> bool {
        !self.store.has_vacancies()
            && self.undo.writes() < Writes::Deletes
            && self.natural_keys(entity).next().is_none()
            && !self.is_indexed(entity)
    }

    fn arrive_one(&mut self, entity: EntityId, arrival: Arrival, conflicts: &mut Conflicts) -> Result<Slot> {
        let slot = match self.holder(entity, &arrival, conflicts)? {
            Some(stub) if self.envelope(stub).is_stub() => {
                self.store.fill_stub(stub, arrival);
                stub
            }
            Some(slot) => {
                if let Some(theirs) = self.leaves_for(slot, arrival) {
                    self.merge(slot, theirs, conflicts)?;
                }
                return Ok(slot);
            }
            None => {
                let slot = self.store.insert(|| Envelope::arrived(entity, arrival));
                self.identity.register(&self.store, slot);
                slot
            }
        };
        self.undo.note_entity_read(&self.store, slot);
        self.file_references(slot);
        self.file_natural_keys(slot);
        Ok(slot)
    }

    /// The entity that stands for a row already. One of another class was replaced, and stays only if that is a conflict.
    fn holder(&mut self, entity: EntityId, arrival: &Arrival, conflicts: &mut Conflicts) -> Result<Option<Slot>> {
        let found = self.stored_entity(entity, &arrival.key);
        let Some((slot, class)) = found.and_then(|slot| Some((slot, arrival.object.class()?))) else {
            return Ok(found);
        };
        let known = self.class(slot);
        if self.envelope(slot).is_stub() {
            if !class.is_a(known) {
                self.drop_for_good(slot);
            }
        } else if known != class {
            if self.mapping.stored.tables[entity.table()].placeholder {
                return Err(self.mapping.two_classes(entity, &arrival.key, [known, class]));
            }
            self.vanish(slot, conflicts);
        }
        Ok(found.filter(|&slot| self.envelope(slot).is_stored()))
    }

    /// The leaves of a row with an entity's key, unless that row is of another class.
    pub(crate) fn leaves_for(&self, slot: Slot, arrival: Arrival) -> Option<Vec<Datum>> {
        if arrival.object.class().is_some_and(|class| class != self.class(slot)) {
            return None;
        }
        let mut data = self.map(slot).leaves_of(&*arrival.object);
        data.extend(arrival.hidden.into_iter().flatten());
        Some(data)
    }

    /// Makes these entities load their attributes together.
    pub(crate) fn enlist(&mut self, slots: &[Slot]) {
        if slots.len() > 1 {
            self.store.set_cohort(slots);
        }
    }

    /// Notes the positions at which the elements of a list are stored.
    pub(crate) fn set_positions(&mut self, slot: Slot, list: ElementsId, positions: Vec<i64>) {
        self.store.set_positions(slot, list, positions);
    }
}
