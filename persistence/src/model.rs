//! Entities, attributes and associations: as an application declares them, and as tables.
//!
//! The macros emit [`Descriptor`]s, which see one struct each. [`Mapping`] joins them, flattens every entity into a
//! list of leaves, and derives the [`Schema`]. Everything below works on leaves and columns, never on Rust types.

mod association;
mod attribute;
mod build;
mod change;
mod class;
mod descriptor;
mod elements;
mod field;
mod handle;
mod ids;
mod lazy;
mod mapping;
mod owner;
mod reader;
mod reference;
mod schema;
mod storage;

use heck::{ToKebabCase, ToLowerCamelCase, ToShoutySnakeCase, ToSnakeCase, ToUpperCamelCase};

pub use association::{Association, Loadable, Many, One};
pub use attribute::Attribute;
pub(crate) use attribute::Path;
pub(crate) use build::Adopted;
pub(crate) use change::{Cell, Change, ExtraGuard, GuardKind, Kind};
pub use class::{Below, Extensible, Heritage, Is, Related, Strategy, Subclass};
pub use descriptor::{
    AttributeDescriptor, Collection, Consistency, Descriptor, Embeddable, EmbeddableDescriptor, Entity, Object,
    OnDelete, Shape,
};
pub use field::{Datum, Field, kind};
pub use handle::{Handle, RawHandle};
pub(crate) use ids::{ElementsId, EntityId, ForeignKeyId, LinkId, TableId, id_type};
pub use lazy::Lazy;
pub(crate) use mapping::*;
pub(crate) use owner::Owner;
pub use reader::Reader;
pub(crate) use reader::{Place, Row};
pub use reference::{RawRef, Ref};
pub(crate) use schema::*;
pub(crate) use storage::{Discriminator, Part, Spread};

/// The entities of one database. Make it with [`model!`](crate::model!).
#[derive(Debug, Clone, Default)]
pub struct Model {
    entities: Vec<&'static Descriptor>,
    naming: Option<Naming>,
    pub(crate) adopts_constraints: bool,
}

impl Model {
    /// A model with no entities.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an entity. Adding one twice changes nothing.
    #[must_use]
    pub fn with<T: Entity>(mut self) -> Self {
        let descriptor = T::descriptor();
        if self.entities.iter().all(|known| known.type_id != descriptor.type_id) {
            self.entities.push(descriptor);
        }
        self
    }

    /// Respells every table and column name, including those given in attributes.
    ///
    /// One set of entities can then serve two copies of a schema that differ only in their naming convention.
    #[must_use]
    pub fn rename_all(mut self, naming: Naming) -> Self {
        self.naming = Some(naming);
        self
    }

    /// Has commits ordered by the unique keys and foreign keys that the database has, declared or not.
    ///
    /// They are read when the database is connected.
    #[must_use]
    pub fn adopt_constraints(mut self) -> Self {
        self.adopts_constraints = true;
        self
    }
}

/// A convention for spelling table and column names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Naming {
    /// `invoice_line`
    SnakeCase,
    /// `InvoiceLine`
    PascalCase,
    /// `invoiceLine`
    CamelCase,
    /// `INVOICE_LINE`
    ScreamingSnakeCase,
    /// `invoice-line`
    KebabCase,
    /// Lower case, with the underscores left as they are.
    Lowercase,
    /// Upper case, with the underscores left as they are.
    Uppercase,
}

impl Naming {
    pub(crate) fn apply(self, name: &str) -> String {
        match self {
            Self::SnakeCase => name.to_snake_case(),
            Self::PascalCase => name.to_upper_camel_case(),
            Self::CamelCase => name.to_lower_camel_case(),
            Self::ScreamingSnakeCase => name.to_shouty_snake_case(),
            Self::KebabCase => name.to_kebab_case(),
            Self::Lowercase => name.to_lowercase(),
            Self::Uppercase => name.to_uppercase(),
        }
    }
}

/// Lists the entities of a database: `model![Author, Book]`.
#[macro_export]
macro_rules! model {
    ($($entity:ty),* $(,)?) => {
        $crate::Model::new()$(.with::<$entity>())*
    };
}
