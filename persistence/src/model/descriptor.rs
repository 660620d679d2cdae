//! What the macros say about one struct.
//!
//! Other structs are reached through function pointers, so entities can refer to each other in cycles.

use std::any::{Any, TypeId};

use super::{Datum, Heritage, Naming, Owner, RawRef, Reader};
use crate::error::Result;
use crate::value::{KeyType, SqlType, Value, ValueRef};

/// A struct that is stored in a table. [`#[entity]`](macro@crate::entity) implements it.
#[diagnostic::on_unimplemented(message = "`{Self}` is not an entity", label = "mark its struct `#[entity]`")]
pub trait Entity: Object + Sized {
    /// The type of the `#[id]` field, or a tuple of several. A `Ref` stands for the key of its target.
    type Key: KeyType;

    #[doc(hidden)]
    fn descriptor() -> &'static Descriptor;
    #[doc(hidden)]
    fn read(reader: &mut Reader<'_>) -> Result<Self>;
}

/// A struct whose fields are columns of its owner. [`#[embeddable]`](macro@crate::embeddable) implements it.
#[diagnostic::on_unimplemented(message = "`{Self}` is not an embeddable", label = "mark its struct `#[embeddable]`")]
pub trait Embeddable: Sized + Send + Sync + 'static {
    #[doc(hidden)]
    const LEAVES: usize;
    #[doc(hidden)]
    fn descriptor() -> &'static EmbeddableDescriptor;
    #[doc(hidden)]
    fn read(reader: &mut Reader<'_>) -> Result<Self>;
    #[doc(hidden)]
    fn write(&self, out: &mut Vec<Datum>);
}

/// Access to an entity's fields without its type.
#[doc(hidden)]
pub trait Object: Any + Send + Sync {
    fn class(&self) -> Option<&'static Descriptor>;

    /// The `#[extends]` field.
    fn parent(&self) -> Option<&dyn Object> {
        None
    }

    fn parent_mut(&mut self) -> Option<&mut dyn Object> {
        None
    }

    fn into_parent(self: Box<Self>) -> Option<Box<dyn Object>> {
        None
    }

    /// Appends the leaves of one of the struct's own attributes.
    fn write(&self, attribute: usize, out: &mut Vec<Datum>);

    /// The same for all `count` of them.
    fn write_all(&self, count: usize, out: &mut Vec<Datum>) {
        (0..count).for_each(|attribute| self.write(attribute, out));
    }

    /// Replaces one attribute.
    fn assign(&mut self, attribute: usize, reader: &mut Reader<'_>) -> Result<()>;

    /// A short cut to the reference that an attribute holds. `None` says nothing about the attribute.
    fn reference(&self, _attribute: usize) -> Option<&RawRef> {
        None
    }

    fn reference_mut(&mut self, _attribute: usize) -> Option<&mut RawRef> {
        None
    }
}

#[doc(hidden)]
pub struct Descriptor {
    pub name: &'static str,
    pub type_id: TypeId,
    pub table: Option<&'static str>,
    pub schema: Option<&'static str>,
    pub naming: Option<Naming>,
    /// Its own attributes, without the inherited ones.
    pub declared: &'static [AttributeDescriptor],
    pub heritage: Heritage,
    pub uniques: &'static [&'static [&'static str]],
    pub indexes: &'static [&'static [&'static str]],
    /// The name and the text of each graph that is declared on the entity.
    pub graphs: &'static [(&'static str, &'static str)],
    pub consistency: Option<Consistency>,
    /// The struct's `Default`, if it has one.
    pub default: fn() -> Option<Box<dyn Object>>,
    pub read: fn(&mut Reader<'_>) -> Result<Box<dyn Object>>,
}

#[derive(Debug)]
#[doc(hidden)]
pub struct EmbeddableDescriptor {
    pub name: &'static str,
    pub attributes: &'static [AttributeDescriptor],
}

/// One field, with every option that any kind of field can have.
#[derive(Debug, Clone, Copy)]
#[doc(hidden)]
pub struct AttributeDescriptor {
    pub owner: &'static str,
    pub name: &'static str,
    pub shape: fn() -> Shape,
    /// The class that declares it, unless every class of the hierarchy has it.
    pub subclass: Option<&'static Descriptor>,
    pub id: bool,
    pub generated: bool,
    pub version: bool,
    pub change_indicator: bool,
    pub created_at: bool,
    pub updated_at: bool,
    pub columns: &'static [&'static str],
    pub unique: bool,
    pub index: bool,
    pub sql_type: Option<&'static str>,
    pub length: Option<u32>,
    pub scale: Option<u32>,
    pub default: Option<&'static str>,
    pub computed: Option<&'static str>,
    pub read_only: bool,
    /// The value that leaves a generated key or a column with a default to the database.
    pub blank: Option<fn() -> Value>,
    pub park: Option<&'static str>,
    pub eager: bool,
    pub on_delete: OnDelete,
    pub references: &'static [&'static str],
    pub deferrable: bool,
    pub constraint: bool,
    pub cascade: bool,
    pub orphan_removal: bool,
    pub mapped_by: Option<&'static str>,
    pub linked: bool,
    pub table: Option<&'static str>,
    pub target_columns: &'static [&'static str],
    pub order_by: Option<&'static str>,
    pub descending: bool,
    pub prefix: Option<&'static str>,
    pub key_column: Option<&'static str>,
}

impl AttributeDescriptor {
    pub const fn new(owner: &'static str, name: &'static str, shape: fn() -> Shape) -> Self {
        Self {
            owner,
            name,
            shape,
            subclass: None,
            id: false,
            generated: false,
            version: false,
            change_indicator: false,
            created_at: false,
            updated_at: false,
            columns: &[],
            unique: false,
            index: false,
            sql_type: None,
            length: None,
            scale: None,
            default: None,
            computed: None,
            read_only: false,
            blank: None,
            park: None,
            eager: false,
            on_delete: OnDelete::NoAction,
            references: &[],
            deferrable: false,
            constraint: true,
            cascade: false,
            orphan_removal: false,
            mapped_by: None,
            linked: false,
            table: None,
            target_columns: &[],
            order_by: None,
            descending: false,
            prefix: None,
            key_column: None,
        }
    }

    /// The path of the typed constant, such as `Author::BOOKS`.
    pub(crate) fn constant(&self) -> String {
        format!("{}::{}", self.owner, self.name.to_uppercase())
    }
}

/// What the database does to a row when the row that it references is deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub enum OnDelete {
    NoAction,
    Cascade,
    SetNull,
}

/// The structure of a field's type.
#[derive(Debug, Clone)]
#[doc(hidden)]
pub enum Shape {
    Column {
        ty: SqlType,
        nullable: bool,
        variants: &'static [&'static str],
        /// A stored value as the field would hold it and write it again.
        canonical: fn(ValueRef<'_>) -> Result<Value>,
    },
    Reference {
        target: fn() -> &'static Descriptor,
        optional: bool,
    },
    Embedded {
        descriptor: &'static EmbeddableDescriptor,
        optional: bool,
    },
    Inverse {
        target: fn() -> &'static Descriptor,
        many: bool,
    },
    Elements {
        collection: Collection,
        key: Option<Box<Shape>>,
        element: Box<Shape>,
    },
    Lazy(Box<Shape>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub enum Collection {
    List,
    Set,
    Map,
}

/// Which changes by someone else are a conflict, when a fresh row meets an entity with pending edits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// A change of any attribute. The default for an entity with no version and no change indicator.
    AllAttributes,
    /// A change of the version or of a change indicator. The default for an entity that has one.
    Indicators,
    /// A change of an attribute that this side edited too. Otherwise the fresh version is adopted.
    Overlapping,
    /// None. The edits keep their old guards, the version included, so the commit still finds a lost update.
    Unchecked,
}

impl Shape {
    pub(crate) fn unwrap_lazy(self) -> Self {
        if let Self::Lazy(inner) = self { inner.unwrap_lazy() } else { self }
    }

    /// The entity or embeddable that the field, or each of its elements, holds.
    pub(crate) fn inside(&self) -> Option<Owner> {
        match self {
            Self::Column { .. } => None,
            Self::Reference { target, .. } | Self::Inverse { target, .. } => Some(Owner::of(target())),
            Self::Embedded { descriptor, .. } => {
                Some(Owner { name: descriptor.name, attributes: descriptor.attributes, class: None })
            }
            Self::Elements { element: inner, .. } | Self::Lazy(inner) => inner.inside(),
        }
    }

    /// The same for the keys of a map.
    pub(crate) fn inside_keys(&self) -> Option<Owner> {
        match self {
            Self::Elements { key, .. } => key.as_ref()?.inside(),
            Self::Lazy(inner) => inner.inside_keys(),
            _ => None,
        }
    }
}
