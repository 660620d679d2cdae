//! The envelopes of a unit of work, and the lists of those that the next flush has to look at.
//!
//! An entity is clean until it is touched, which takes its snapshot. So a commit costs what was touched, not what was
//! loaded.

mod envelope;
mod leaves;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

pub(crate) use envelope::{Arrival, Envelope, Removal};
use typed_index_collections::TiVec;

use super::Marks;
use super::undo::RecordId;
use super::view::{Collection, View};
use crate::error::{Error, Result};
use crate::model::{
    Datum, Descriptor, ElementsId, EntityId, EntityMap, ForeignKeyId, Mapping, Object, RawHandle, id_type,
};
use crate::value::{Key, push_with};
use envelope::Stub;

id_type!(
    /// The place of an envelope in its store.
    Slot
);

impl Slot {
    /// The number by which a plan and its errors know a new row.
    #[inline]
    pub(crate) fn number(self) -> u32 {
        self.0
    }
}

pub(crate) struct Store {
    mapping: Arc<Mapping>,
    /// Tells this store's handles from those of others.
    unit: NonZeroU32,
    envelopes: TiVec<Slot, Envelope>,
    /// How many envelopes each entity has.
    counts: TiVec<EntityId, usize>,
    /// The slots of evicted entities.
    vacant: Vec<Slot>,
    touched: Vec<Slot>,
    /// The touched entities that were removed, in that order.
    removed: Vec<Slot>,
}

// What every layer may ask.
impl Store {
    #[inline]
    pub(crate) fn envelope(&self, slot: Slot) -> &Envelope {
        &self.envelopes[slot]
    }

    #[inline]
    pub(crate) fn map(&self, slot: Slot) -> &EntityMap {
        &self.mapping.entities[self.envelopes[slot].entity()]
    }

    #[inline]
    pub(crate) fn object(&self, slot: Slot) -> &dyn Object {
        &*self.envelopes[slot].object
    }

    #[inline]
    pub(crate) fn class(&self, slot: Slot) -> &'static Descriptor {
        self.object(slot).class().unwrap_or_else(|| self.map(slot).descriptor)
    }

    #[inline]
    pub(crate) fn is_a(&self, slot: Slot, class: &Descriptor) -> bool {
        self.object(slot).class().is_some_and(|own| own.is_a(class))
    }

    /// Whether the entity has what `subclass` declares.
    #[inline]
    pub(crate) fn inherits(&self, slot: Slot, subclass: Option<&Descriptor>) -> bool {
        subclass.is_none_or(|subclass| self.is_a(slot, subclass))
    }

    #[inline]
    pub(crate) fn handle(&self, slot: Slot) -> RawHandle {
        RawHandle { unit: self.unit, slot: slot.0, generation: self.envelopes[slot].generation }
    }

    #[inline]
    pub(crate) fn slot(&self, handle: RawHandle) -> Result<Slot> {
        let slot = Slot(handle.slot);
        match self.envelopes.get(slot) {
            Some(envelope) if handle.unit == self.unit && handle.generation == envelope.generation => Ok(slot),
            _ => Err(self.unknown(handle)),
        }
    }

    #[cold]
    fn unknown(&self, handle: RawHandle) -> Error {
        let whose = if handle.unit == self.unit { "an entity that was evicted" } else { "another unit of work" };
        Error::invalid_operation(format!("The handle belongs to {whose}. Find the entity by its key in this one."))
    }

    /// The slot of an entity of the model.
    pub(crate) fn mapped_slot(&self, handle: RawHandle, descriptor: &Descriptor) -> Result<Slot> {
        let slot = self.slot(handle)?;
        if self.envelopes[slot].is_mapped() { Ok(slot) } else { self.mapping.entity_of(descriptor).map(|_| slot) }
    }

    /// The entity as errors name it, such as `Author 7`.
    pub(crate) fn describe(&self, slot: Slot) -> String {
        match self.envelopes[slot].key() {
            Some(key) => format!("{} {key}", self.class(slot).name),
            None => format!("{} (new #{})", self.class(slot).name, slot.0),
        }
    }

    pub(crate) fn has_none(&self, entity: EntityId) -> bool {
        self.counts[entity] == 0
    }

    /// The entities of one type that are not removed.
    pub(crate) fn live_slots(&self, entity: EntityId) -> impl Iterator<Item = Slot> {
        self.slots_of(entity).filter(|&slot| self.envelopes[slot].is_live())
    }

    /// The entities that were touched since the last flush, and whose rows were read.
    pub(crate) fn touched_rows(&self) -> impl Iterator<Item = Slot> {
        self.touched.iter().copied().filter(|&slot| self.envelopes[slot].stored && !self.envelopes[slot].stub)
    }

    /// The keys of the rows that are still stored, though their entities are removed.
    pub(crate) fn removed_keys(&self, entity: EntityId) -> Vec<Key> {
        let removed = self.removed.iter().map(|&slot| &self.envelopes[slot]);
        let stored = removed.filter(|envelope| envelope.entity() == entity && envelope.stored);
        stored.filter_map(|envelope| envelope.key.clone()).collect()
    }

    /// `slot`, then the others that arrived with it and are still there.
    pub(crate) fn cohort(&self, slot: Slot) -> Vec<Slot> {
        let envelope = &self.envelopes[slot];
        let is_present = |&other: &Slot| {
            other != slot && self.envelopes[other].entity() == envelope.entity() && self.envelopes[other].is_live()
        };
        let others = envelope.cohort.iter().flat_map(|cohort| cohort.iter().copied());
        std::iter::once(slot).chain(others.filter(is_present)).collect()
    }
}

// Envelopes come and go.
impl Store {
    pub(super) fn new(mapping: Arc<Mapping>) -> Self {
        static UNITS: AtomicU32 = AtomicU32::new(1);
        Self {
            unit: NonZeroU32::new(UNITS.fetch_add(1, Ordering::Relaxed)).unwrap_or(NonZeroU32::MAX),
            envelopes: TiVec::new(),
            counts: vec![0; mapping.entities.len()].into(),
            vacant: Vec::new(),
            touched: Vec::new(),
            removed: Vec::new(),
            mapping,
        }
    }

    /// The number of slots, vacant ones included.
    pub(super) fn len(&self) -> usize {
        self.envelopes.len()
    }

    pub(super) fn has_vacancies(&self) -> bool {
        !self.vacant.is_empty()
    }

    /// Every entity of the model, removed or not.
    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.envelopes.keys().filter(|&slot| self.envelopes[slot].is_mapped())
    }

    pub(super) fn slots_of(&self, entity: EntityId) -> impl Iterator<Item = Slot> {
        self.envelopes.keys().filter(move |&slot| self.envelopes[slot].entity() == entity).take(self.counts[entity])
    }

    pub(super) fn reserve(&mut self, more: usize) {
        self.envelopes.reserve(more.saturating_sub(self.vacant.len()));
    }

    #[inline]
    pub(super) fn insert(&mut self, make: impl FnOnce() -> Envelope) -> Slot {
        let slot = self.vacant.pop().unwrap_or(self.envelopes.next_key());
        match self.envelopes.get_mut(slot) {
            Some(vacant) => *vacant = Envelope { generation: vacant.generation, ..make() },
            None => push_with(&mut self.envelopes.raw, make),
        }
        self.counts[self.envelopes[slot].entity()] += 1;
        slot
    }

    /// Gives rows of one entity the slots from [`len`](Self::len) on.
    pub(super) fn append(&mut self, entity: EntityId, arrivals: impl ExactSizeIterator<Item = Arrival>) {
        self.counts[entity] += arrivals.len();
        self.envelopes.raw.extend(arrivals.map(|arrival| Envelope::arrived(entity, arrival)));
    }

    pub(super) fn insert_unmapped(&mut self, object: Box<dyn Object>) -> Slot {
        self.envelopes.push_and_get_key(Envelope::unmapped(object))
    }

    /// Drops an envelope with all that is in it, and returns the struct.
    pub(super) fn vacate(&mut self, slot: Slot) -> Box<dyn Object> {
        let vacant = Envelope::vacant(self.envelopes[slot].generation.wrapping_add(1));
        let envelope = std::mem::replace(&mut self.envelopes[slot], vacant);
        if envelope.touched
            && let Some(place) = self.touched.iter().rposition(|&other| other == slot)
        {
            self.touched.remove(place);
        }
        self.counts[envelope.entity()] -= 1;
        self.vacant.push(slot);
        envelope.object
    }

    /// Makes the vacant slots be reused in rising order, which is the order in which new rows are inserted.
    pub(super) fn sort_vacancies(&mut self) {
        self.vacant.sort_unstable_by(|left, right| right.cmp(left));
    }

    /// Gives a stub the row that it stood for.
    pub(super) fn fill_stub(&mut self, slot: Slot, arrival: Arrival) {
        let arrived = Envelope::arrived(self.envelopes[slot].entity(), arrival);
        let envelope = &mut self.envelopes[slot];
        envelope.object = arrived.object;
        envelope.stub = false;
        if let Some(details) = arrived.details {
            envelope.details.get_or_insert_default().hidden = details.hidden;
        }
        self.envelopes[slot].snapshot = self.data(slot).into();
    }

    pub(super) fn set_stub_class(&mut self, slot: Slot, class: &'static Descriptor) {
        self.envelopes[slot].object = Box::new(Stub(Some(class)));
    }

    /// The caller keeps the identity map right.
    #[inline]
    pub(super) fn set_key(&mut self, slot: Slot, key: Option<Key>) {
        self.envelopes[slot].key = key;
    }
}

// The state of an envelope, and the lists that follow it.
impl Store {
    pub(super) fn touched(&self) -> &[Slot] {
        &self.touched
    }

    pub(super) fn removed(&self) -> &[Slot] {
        &self.removed
    }

    /// Lists the entity for the next flush, and takes its snapshot unless there is one.
    #[inline]
    pub(super) fn touch(&mut self, slot: Slot) {
        if self.envelopes[slot].stored && self.envelopes[slot].snapshot.is_empty() {
            self.envelopes[slot].snapshot = self.data(slot).into();
        }
        self.list(slot);
    }

    /// Lists the entity for the next flush. Its snapshot can wait until it is about to change.
    #[inline]
    pub(super) fn list(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.envelopes[slot].touched, true) {
            self.touched.push(slot);
        }
    }

    /// Makes an entity clean, and returns its snapshot and marks. Call [`prune_lists`](Self::prune_lists) or
    /// [`clear_lists`](Self::clear_lists) afterwards.
    #[inline]
    pub(super) fn clean(&mut self, slot: Slot) -> (Box<[Datum]>, Option<Box<Marks>>) {
        let envelope = &mut self.envelopes[slot];
        envelope.touched = false;
        (std::mem::take(&mut envelope.snapshot), envelope.marks.take())
    }

    /// Takes the entities that were cleaned off the lists.
    pub(super) fn prune_lists(&mut self) {
        self.touched.retain(|&slot| self.envelopes[slot].touched);
        self.removed.retain(|&slot| self.envelopes[slot].touched && !self.envelopes[slot].is_live());
    }

    /// Empties the lists, and returns the touched entities and the removed ones. The caller cleans them all.
    pub(super) fn clear_lists(&mut self) -> (Vec<Slot>, Vec<Slot>) {
        (std::mem::take(&mut self.touched), std::mem::take(&mut self.removed))
    }

    /// Puts the touched entities in the order of their slots, and lists those that the application has removed.
    pub(super) fn rebuild_lists(&mut self) {
        self.touched.sort_unstable();
        self.removed.clone_from(&self.touched);
        self.removed.retain(|&slot| self.envelopes[slot].removal == Removal::Asked);
    }

    /// Raises the reason for an entity's removal. `cause` is the reference that it follows from.
    #[inline]
    pub(super) fn remove(&mut self, slot: Slot, removal: Removal, cause: Option<ForeignKeyId>) {
        let envelope = &self.envelopes[slot];
        if removal <= envelope.removal {
            return;
        }
        let place = cause.and_then(|cause| self.map(slot).references.iter().position(|&id| id == cause));
        if envelope.is_mapped() && envelope.is_live() {
            if envelope.stub {
                self.touch(slot)
            } else {
                self.list(slot)
            }
            self.removed.push(slot);
        }
        self.envelopes[slot].removal = removal;
        self.envelopes[slot].cause = place.and_then(|place| u8::try_from(place + 1).ok()).unwrap_or(0);
    }

    /// The reference that an entity's removal follows from.
    #[inline]
    pub(super) fn cause(&self, slot: Slot) -> Option<ForeignKeyId> {
        Some(self.map(slot).references[usize::from(self.envelopes[slot].cause.checked_sub(1)?)])
    }

    /// Takes back a removal. Call [`prune_lists`](Self::prune_lists) afterwards.
    pub(super) fn undelete(&mut self, slot: Slot) {
        self.set_removal(slot, Removal::No);
        // A removal takes no snapshot, and an entity that stays needs one.
        self.touch(slot);
    }

    /// Sets the reason for a removal, and leaves the lists alone.
    #[inline]
    pub(super) fn set_removal(&mut self, slot: Slot, removal: Removal) {
        self.envelopes[slot].removal = removal;
        self.envelopes[slot].cause = 0;
    }

    /// Says whether the entity has a row. One without has no snapshot.
    #[inline]
    pub(super) fn set_stored(&mut self, slot: Slot, stored: bool) {
        self.envelopes[slot].stored = stored;
        if !stored {
            self.envelopes[slot].snapshot = Box::default();
        }
    }

    /// Lists the entity with an earlier snapshot, or with `None` if it had no row then.
    pub(super) fn restore(&mut self, slot: Slot, snapshot: Option<Box<[Datum]>>) {
        self.envelopes[slot].stored = snapshot.is_some();
        self.envelopes[slot].snapshot = snapshot.unwrap_or_default();
        self.list(slot);
    }

    /// Changes one leaf of the snapshot, if there is one.
    pub(super) fn set_snapshot_leaf(&mut self, slot: Slot, leaf: usize, datum: Datum) {
        if let Some(read) = self.envelopes[slot].snapshot.get_mut(leaf) {
            *read = datum;
        }
    }

    #[inline]
    pub(super) fn set_record(&mut self, slot: Slot, record: Option<RecordId>) {
        self.envelopes[slot].record = record;
    }

    /// Only a touched entity has marks, so this touches it.
    pub(super) fn marks_mut(&mut self, slot: Slot) -> &mut Marks {
        self.touch(slot);
        self.envelopes[slot].marks.get_or_insert_default()
    }

    #[inline]
    pub(super) fn existing_marks(&mut self, slot: Slot) -> Option<&mut Marks> {
        self.envelopes[slot].marks.as_deref_mut()
    }
}

// What is loaded around an entity.
impl Store {
    pub(super) fn set_cohort(&mut self, slots: &[Slot]) {
        let cohort = Arc::new(slots.to_vec());
        for &slot in slots {
            self.envelopes[slot].cohort = Some(Arc::clone(&cohort));
        }
    }

    /// Rows that are not tracked may refer to the entity from now on.
    pub(super) fn forget_addition(&mut self, slot: Slot) {
        self.envelopes[slot].added = false;
    }

    pub(super) fn set_view(&mut self, slot: Slot, collection: Collection, view: View) {
        self.take_view(slot, collection);
        let views = &mut self.envelopes[slot].details.get_or_insert_default().views;
        views.reserve_exact(1);
        views.push((collection, view));
    }

    pub(super) fn take_view(&mut self, slot: Slot, collection: Collection) -> Option<View> {
        let views = &mut self.envelopes[slot].details.as_mut()?.views;
        let place = views.iter().position(|(known, _)| *known == collection)?;
        Some(views.swap_remove(place).1)
    }

    #[inline]
    pub(super) fn view_mut(&mut self, slot: Slot, collection: Collection) -> Option<&mut View> {
        let views = &mut self.envelopes[slot].details.as_mut()?.views;
        views.iter_mut().find(|(known, _)| *known == collection).map(|(_, view)| view)
    }

    pub(super) fn drop_views(&mut self, is_dropped: impl Fn(Collection) -> bool) {
        for details in self.envelopes.iter_mut().filter_map(|envelope| envelope.details.as_mut()) {
            details.views.retain(|&(collection, _)| !is_dropped(collection));
        }
    }

    pub(super) fn set_positions(&mut self, slot: Slot, list: ElementsId, positions: Vec<i64>) {
        let details = &mut self.envelopes[slot].details;
        if let Some(details) = details {
            details.positions.retain(|(known, _)| *known != list);
        }
        if !positions.iter().copied().eq(0..positions.len() as i64) {
            details.get_or_insert_default().positions.push((list, positions));
        }
    }
}
