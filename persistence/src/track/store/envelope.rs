//! What a unit of work keeps around one entity.

use std::sync::Arc;

use super::Slot;
use crate::error::Result;
use crate::model::{Datum, Descriptor, ElementsId, EntityId, Object, Reader};
use crate::track::Marks;
use crate::track::undo::RecordId;
use crate::track::view::{Collection, View};
use crate::value::Key;

const UNMAPPED: u16 = u16::MAX;

/// `stored` and `removal` give the four states: new, stored, removed (and still stored), and gone.
pub(crate) struct Envelope {
    pub(super) object: Box<dyn Object>,
    /// `None` until every part is known.
    pub(super) key: Option<Key>,
    /// It is empty for an entity that is not touched or not stored, and for one that was removed as it was read.
    pub(super) snapshot: Box<[Datum]>,
    /// The entities that arrived with it, for which an attribute is loaded together.
    pub(super) cohort: Option<Arc<Vec<Slot>>>,
    pub(super) details: Option<Box<Details>>,
    pub(super) marks: Option<Box<Marks>>,
    pub(super) generation: u32,
    /// Its latest record in the undo log.
    pub(super) record: Option<RecordId>,
    pub(super) entity: u16,
    /// It is listed for the next flush.
    pub(super) touched: bool,
    /// The database has its row, as the open transaction sees it.
    pub(super) stored: bool,
    pub(super) removal: Removal,
    /// The reference that its removal follows from, counted from 1 among the entity's references. 0 is none.
    pub(super) cause: u8,
    /// It was added here, so no row that is not here refers to it.
    pub(super) added: bool,
    /// Only its key is known.
    pub(super) stub: bool,
}

/// What most entities do without.
#[derive(Default)]
pub(super) struct Details {
    /// The leaves that have no field.
    pub(super) hidden: Box<[Datum]>,
    /// The stored positions of the lists that do not count 0, 1, 2.
    pub(super) positions: Vec<(ElementsId, Vec<i64>)>,
    pub(super) views: Vec<(Collection, View)>,
}

/// Why an entity is removed. A later reason outranks an earlier one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Removal {
    No,
    /// `ON DELETE CASCADE` would take it, whatever it holds.
    ByDatabase,
    /// `cascade`, `orphan_removal` or a listener takes it.
    Implied,
    /// `delete_all` has found it.
    Bulk,
    /// Its row is gone in the open transaction, and may come back with a rollback.
    Vanished,
    /// The application has removed it. Only this reason stays pending when a flush fails.
    Asked,
    /// It is gone for good, and nothing follows from that any more.
    Final,
}

/// A row that was decoded into its struct.
pub(crate) struct Arrival {
    pub(crate) key: Key,
    pub(crate) object: Box<dyn Object>,
    pub(crate) hidden: Option<Box<[Datum]>>,
}

/// It has the class that the row was said to be of.
pub(super) struct Stub(pub(super) Option<&'static Descriptor>);

impl Object for Stub {
    fn class(&self) -> Option<&'static Descriptor> {
        self.0
    }

    fn write(&self, _: usize, _: &mut Vec<Datum>) {}

    fn assign(&mut self, _: usize, _: &mut Reader<'_>) -> Result<()> {
        Ok(())
    }
}

impl Envelope {
    #[inline]
    fn new(entity: u16, object: Box<dyn Object>) -> Self {
        Self {
            object,
            key: None,
            snapshot: Box::default(),
            cohort: None,
            details: None,
            marks: None,
            generation: 0,
            record: None,
            entity,
            touched: false,
            stored: false,
            removal: Removal::No,
            cause: 0,
            added: false,
            stub: false,
        }
    }

    #[inline]
    pub(in crate::track) fn added(entity: EntityId, object: Box<dyn Object>) -> Self {
        Self { added: true, ..Self::new(usize::from(entity) as u16, object) }
    }

    #[inline]
    pub(in crate::track) fn arrived(entity: EntityId, Arrival { key, object, hidden }: Arrival) -> Self {
        let details = hidden.map(|hidden| Box::new(Details { hidden, ..Details::default() }));
        Self { key: Some(key), details, stored: true, ..Self::new(usize::from(entity) as u16, object) }
    }

    /// For a row that is removed without being read.
    pub(in crate::track) fn stub(entity: EntityId, class: &'static Descriptor, key: Key) -> Self {
        let arrival = Arrival { key, object: Box::new(Stub(Some(class))), hidden: None };
        Self { stub: true, ..Self::arrived(entity, arrival) }
    }

    /// For a struct that is not in the model. It can be read and written, and never stored.
    pub(super) fn unmapped(object: Box<dyn Object>) -> Self {
        Self::new(UNMAPPED, object)
    }

    /// For the slot of an evicted entity.
    pub(super) fn vacant(generation: u32) -> Self {
        Self { generation, removal: Removal::Final, ..Self::unmapped(Box::new(Stub(None))) }
    }

    #[inline]
    pub(crate) fn entity(&self) -> EntityId {
        usize::from(self.entity).into()
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    #[inline]
    pub(crate) fn removal(&self) -> Removal {
        self.removal
    }

    #[inline]
    pub(crate) fn is_mapped(&self) -> bool {
        self.entity != UNMAPPED
    }

    #[inline]
    pub(crate) fn is_stored(&self) -> bool {
        self.stored
    }

    #[inline]
    pub(crate) fn is_live(&self) -> bool {
        self.removal == Removal::No
    }

    #[inline]
    pub(crate) fn is_gone(&self) -> bool {
        !self.is_live() && !self.stored
    }

    #[inline]
    pub(crate) fn is_stub(&self) -> bool {
        self.stub
    }

    #[inline]
    pub(crate) fn is_touched(&self) -> bool {
        self.touched
    }

    /// Whether it was added here, so that all its collections count as loaded.
    pub(in crate::track) fn was_added(&self) -> bool {
        self.added
    }

    /// The leaves as they were read, if it is stored and may have changed.
    #[inline]
    pub(crate) fn snapshot(&self) -> Option<&[Datum]> {
        Some(&*self.snapshot).filter(|snapshot| !snapshot.is_empty())
    }

    #[inline]
    pub(in crate::track) fn record(&self) -> Option<RecordId> {
        self.record
    }

    #[inline]
    pub(in crate::track) fn marks(&self) -> Option<&Marks> {
        self.marks.as_deref()
    }

    pub(in crate::track) fn view(&self, collection: Collection) -> Option<&View> {
        self.details.as_ref()?.views.iter().find(|(known, _)| *known == collection).map(|(_, view)| view)
    }

    /// The stored positions of a list's elements. It is empty if they count 0, 1, 2.
    pub(in crate::track) fn positions(&self, list: ElementsId) -> &[i64] {
        let mut lists = self.details.iter().flat_map(|details| &details.positions);
        lists.find(|(known, _)| *known == list).map_or(&[], |(_, positions)| positions)
    }
}
