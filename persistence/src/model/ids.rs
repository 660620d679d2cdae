//! The numbers of the model's parts. Each kind has a type of its own, so that none can index the list of another.

/// Declares a number that can index a [`TiVec`](typed_index_collections::TiVec).
macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(u32);

        impl From<usize> for $name {
            #[inline]
            fn from(index: usize) -> Self {
                Self(index as u32)
            }
        }

        impl From<$name> for usize {
            #[inline]
            fn from(id: $name) -> Self {
                id.0 as Self
            }
        }
    };
}
pub(crate) use id_type;

id_type!(
    /// An entity, or a whole hierarchy of them.
    EntityId
);
id_type!(
    /// A table of a [`Schema`](super::Schema). The entities' tables come first, in the order of the entities.
    TableId
);
id_type!(ForeignKeyId);
id_type!(
    /// A many-to-many association.
    LinkId
);
id_type!(
    /// An element collection.
    ElementsId
);

impl EntityId {
    #[inline]
    pub(crate) fn table(self) -> TableId {
        TableId(self.0)
    }
}

impl TableId {
    /// The entity that is mapped to this table. For a link or element table it is beyond the list of entities.
    #[inline]
    pub(crate) fn entity(self) -> EntityId {
        EntityId(self.0)
    }
}
