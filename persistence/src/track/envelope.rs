//! What a unit of work keeps around one entity.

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
    pub(crate) edit: Option<Box<Edit>>,
    /// The entities that arrived with it, for which an attribute is loaded together.
    pub(crate) cohort: Option<Arc<Vec<Slot>>>,
    pub(super) generation: u32,
    /// Its place in the journal, once the open transaction has touched it.
    pub(super) journaled: Option<u32>,
    pub(super) entity: u16,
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

/// The state of an entity that was touched since the last flush.
#[derive(Debug, Clone, Default)]
pub(crate) struct Edit {
    /// The snapshot. It is empty for an entity that is not stored, and for one that was removed as it was read.
    pub(crate) base: Vec<Datum>,
    /// The row that it was last found in conflict with, or `Some(None)` if that was deleted.
    pub(super) theirs: Option<Option<Vec<Datum>>>,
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
            edit: None,
            cohort: None,
            generation: 0,
            journaled: None,
            entity: entity as u16,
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
        self.edit.as_deref().filter(|_| self.stored).map(|edit| edit.base.as_slice()).filter(|base| !base.is_empty())
    }
}
