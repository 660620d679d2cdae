//! The collections of an entity, and how each was loaded.

use indexmap::IndexSet;

use super::Slot;
use super::visibility::Epoch;
use crate::model::{EntityId, ForeignKeyId, LinkId, Mapping, Role};

/// The side of an association that holds no foreign key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Collection {
    Inverse(ForeignKeyId),
    Linked(LinkId, usize),
}

/// How a collection was loaded.
#[derive(Debug, Clone, Default)]
pub(super) struct View {
    /// The members in the order that a graph asked for, then those that were linked since.
    pub(super) shown: Option<Box<IndexSet<Slot>>>,
    /// A filter hid some members, so only those in `shown` are shown.
    pub(super) filtered: bool,
    /// The default filters did, all of them and nothing else, at this time.
    pub(super) screened: Option<Epoch>,
    /// A graph has decided the order of `shown`.
    pub(super) ordered: bool,
    /// Some members may not be tracked.
    pub(super) partial: bool,
    /// Envelope loaded it for its own sake, past the default filters, so the application does not see it.
    pub(super) unseen: bool,
}

/// What a read of a collection was subject to.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    /// A graph's filter, a graph's order, and default filters.
    pub(crate) narrowed: bool,
    pub(crate) ordered: bool,
    pub(crate) screened: bool,
    /// It did without some default filter.
    pub(crate) lifted: bool,
    /// See [`View::unseen`].
    pub(crate) unseen: bool,
}

impl Collection {
    /// The entity of its members.
    pub(crate) fn target(self, mapping: &Mapping) -> EntityId {
        match self {
            Self::Inverse(foreign_key) => mapping.relation(foreign_key).child,
            Self::Linked(link, side) => mapping.links[link].entities[1 - side],
        }
    }

    pub(crate) fn of(role: &Role) -> Option<Self> {
        match *role {
            Role::Inverse { foreign_key, .. } => Some(Self::Inverse(foreign_key)),
            Role::Linked { link, side } => Some(Self::Linked(link, side)),
            _ => None,
        }
    }
}
