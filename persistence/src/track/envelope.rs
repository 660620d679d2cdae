//! What a unit of work keeps around one entity.

use std::num::NonZeroU32;
use std::sync::Arc;

use super::Arrival;
use crate::error::Result;
use crate::model::{Datum, Descriptor, EntityId, Object, Reader};
use crate::value::Key;

pub(crate) type Slot = u32;

const UNMAPPED: u16 = u16::MAX;

/// `stored` and `removal` give the four states: new, stored, removed (both), and gone (removed and not stored).
pub(crate) struct Envelope {
    pub(crate) object: Box<dyn Object>,
    /// `None` until every part is known.
    pub(crate) key: Option<Key>,
    /// The leaves that have no field.
    pub(super) hidden: Option<Box<[Datum]>>,
    /// The snapshot. It is empty for an entity that is not touched or not stored, and for one that was removed as it was read.
    pub(super) base: Box<[Datum]>,
    /// The entities that arrived with it, for which an attribute is loaded together.
    pub(crate) cohort: Option<Arc<Vec<Slot>>>,
    pub(super) generation: u32,
    /// Its place in the journal, once the open transaction has touched it.
    pub(super) journaled: Option<Place>,
    pub(super) entity: u16,
    /// It is listed for the next flush.
    pub(super) touched: bool,
    /// The database has its row, as the open transaction sees it.
    pub(crate) stored: bool,
    pub(crate) removal: Removal,
    /// It was added here, so no row that is not here refers to it.
    pub(super) born: bool,
    /// Only its key is known.
    pub(crate) stub: bool,
}

/// Who wants an entity removed. All but the application's own wish are worked out anew by each flush.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Removal {
    No,
    /// `ON DELETE CASCADE` would take it, whatever it holds.
    ByDatabase,
    /// `cascade` or `orphan_removal`.
    Implied,
    Asked,
}

/// An index that takes four bytes inside an `Option`.
#[derive(Clone, Copy)]
pub(super) struct Place(NonZeroU32);

impl Place {
    pub(super) fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    pub(super) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// It has the class that the row was said to be of.
struct Stub(Option<&'static Descriptor>);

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
    pub(super) fn new(entity: EntityId, object: Box<dyn Object>) -> Self {
        Self {
            object,
            key: None,
            hidden: None,
            base: Box::default(),
            cohort: None,
            generation: 0,
            journaled: None,
            entity: entity as u16,
            touched: false,
            stored: false,
            removal: Removal::No,
            born: false,
            stub: false,
        }
    }

    #[inline]
    pub(super) fn arrived(entity: EntityId, Arrival { key, object, hidden }: Arrival) -> Self {
        Self { key: Some(key), hidden, stored: true, ..Self::new(entity, object) }
    }

    pub(super) fn stub(entity: EntityId, class: &'static Descriptor) -> Self {
        Self { stub: true, ..Self::new(entity, Box::new(Stub(Some(class)))) }
    }

    /// For a struct that is not in the model. It can be read and written, and never stored.
    pub(super) fn unmapped(object: Box<dyn Object>) -> Self {
        Self::new(UNMAPPED.into(), object)
    }

    /// For the slot of an evicted entity.
    pub(super) fn vacant(generation: u32) -> Self {
        Self { generation, removal: Removal::Asked, ..Self::unmapped(Box::new(Stub(None))) }
    }

    pub(crate) fn entity(&self) -> EntityId {
        self.entity.into()
    }

    pub(crate) fn is_mapped(&self) -> bool {
        self.entity != UNMAPPED
    }

    pub(crate) fn is_live(&self) -> bool {
        self.removal == Removal::No
    }

    pub(crate) fn is_gone(&self) -> bool {
        !self.is_live() && !self.stored
    }

    /// The snapshot, if it is stored and may have changed.
    pub(crate) fn base(&self) -> Option<&[Datum]> {
        Some(&*self.base).filter(|base| self.stored && !base.is_empty())
    }
}
