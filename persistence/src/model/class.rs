//! Hierarchies of entities, as their structs declare them.
//!
//! All classes of a hierarchy number their attributes in one list: the root's, then each subclass's after its parent's.
//! A path, a graph or a copy thus means the same for every class. Subclasses register themselves when the program
//! starts, because graph text and JSON name them without a database at hand.

use std::sync::OnceLock;

use super::{AttributeDescriptor, Descriptor, Entity, Object};

/// `Self` is a `Parent`: that very type, or a subclass of it at any depth. `#[extends]` implements it.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a `{Parent}`", label = "`{Self}` does not extend `{Parent}`")]
pub trait Is<Parent> {}

#[diagnostic::do_not_recommend]
impl<T> Is<T> for T {}

/// A class that others can extend.
#[doc(hidden)]
pub trait Extensible {}

/// `Self` is a subclass of `Parent`, and not that very type.
#[doc(hidden)]
pub trait Below<Parent> {}

/// Two classes of which one [`Is`] the other. `How` only keeps the implementations apart, and is always inferred.
#[diagnostic::on_unimplemented(message = "a filter on `{Self}` cannot be combined with one on `{Other}`")]
pub trait Related<Other, How> {
    /// The lower of the two.
    type Narrower;
}

pub struct Upwards;
pub struct Downwards;

#[diagnostic::do_not_recommend]
impl<T: Is<Parent>, Parent> Related<Parent, Upwards> for T {
    type Narrower = T;
}

#[diagnostic::do_not_recommend]
impl<T: Extensible, Sub: Below<T>> Related<Sub, Downwards> for T {
    type Narrower = Sub;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[doc(hidden)]
pub enum Strategy {
    TablePerClass,
    SingleTable,
    Joined,
}

#[derive(Default)]
#[doc(hidden)]
pub struct Heritage {
    pub parent: Option<fn() -> &'static Descriptor>,
    pub strategy: Option<Strategy>,
    pub is_abstract: bool,
    pub mapped_superclass: bool,
    pub discriminator_column: Option<&'static str>,
    pub discriminator_value: Option<&'static str>,
    /// The names of the key in a joined subclass's table, or in a secondary one.
    pub key_columns: &'static [&'static str],
    pub lineage: OnceLock<Lineage>,
}

/// What follows from the other classes of the hierarchy.
#[doc(hidden)]
pub struct Lineage {
    attributes: &'static [AttributeDescriptor],
    /// Where the class's own attributes start.
    offset: usize,
    /// The class and all below it, each after its parent.
    family: Vec<&'static Descriptor>,
}

#[doc(hidden)]
pub struct Subclass(pub fn() -> &'static Descriptor);

inventory::collect!(Subclass);

impl Descriptor {
    pub(crate) fn parent(&self) -> Option<&'static Self> {
        self.heritage.parent.map(|parent| parent())
    }

    /// The class itself, then each one above it.
    pub(crate) fn ancestry(&'static self) -> impl Iterator<Item = &'static Self> {
        std::iter::successors(Some(self), |class| class.parent())
    }

    /// The topmost class that is an entity.
    pub(crate) fn root(&'static self) -> &'static Self {
        self.ancestry().filter(|class| !class.heritage.mapped_superclass).last().unwrap_or(self)
    }

    #[inline]
    pub(crate) fn is_a(&self, other: &Self) -> bool {
        self == other || self.parent().is_some_and(|parent| parent.is_a(other))
    }

    /// Whether it has what is declared by `subclass`, or by the root if that is `None`.
    pub(crate) fn inherits(&self, subclass: Option<&Self>) -> bool {
        subclass.is_none_or(|subclass| self.is_a(subclass))
    }

    /// The attributes of the whole hierarchy.
    pub(crate) fn attributes(&'static self) -> &'static [AttributeDescriptor] {
        self.lineage().attributes
    }

    pub(crate) fn offset(&'static self) -> usize {
        if self.heritage.parent.is_none() { 0 } else { self.lineage().offset }
    }

    pub(crate) fn family(&'static self) -> &'static [&'static Self] {
        &self.lineage().family
    }

    /// Whether its entities can be of more than one class.
    pub(crate) fn is_polymorphic(&'static self) -> bool {
        self.root().heritage.strategy.is_some()
    }

    fn lineage(&'static self) -> &'static Lineage {
        self.heritage.lineage.get_or_init(|| {
            let root = self.root();
            let mut classes: Vec<&Self> = root.ancestry().skip(1).collect();
            classes.reverse();
            classes.extend(root.descendants());
            let attributes = match classes.as_slice() {
                [_] => self.declared,
                _ if self != root => root.attributes(),
                _ => classes.iter().flat_map(|&class| class.own_attributes(root)).collect::<Vec<_>>().leak(),
            };
            let offset = classes.iter().take_while(|&&class| class != self).map(|class| class.declared.len()).sum();
            Lineage { attributes, offset, family: self.descendants() }
        })
    }

    fn own_attributes(&'static self, root: &Self) -> impl Iterator<Item = AttributeDescriptor> + use<> {
        let subclass = (!root.is_a(self)).then_some(self);
        self.declared.iter().map(move |attribute| AttributeDescriptor { subclass, ..*attribute })
    }

    fn descendants(&'static self) -> Vec<&'static Self> {
        // The subclasses of a topmost mapped superclass are hierarchies of their own.
        let is_entity = !self.root().heritage.mapped_superclass;
        let all = inventory::iter::<Subclass>.into_iter().map(|subclass| (subclass.0)());
        let mut children: Vec<&Self> = all.filter(|class| is_entity && class.parent() == Some(self)).collect();
        children.sort_by_key(|class| class.name);
        std::iter::once(self).chain(children.into_iter().flat_map(Self::descendants)).collect()
    }
}

impl PartialEq for Descriptor {
    fn eq(&self, other: &Self) -> bool {
        self.type_id == other.type_id
    }
}

impl std::fmt::Debug for Descriptor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

impl dyn Object {
    /// The struct of class `T`, which is this one or lies inside it.
    pub(crate) fn part<T: Entity>(&self) -> Option<&T> {
        (self as &dyn std::any::Any).downcast_ref().or_else(|| self.parent()?.part())
    }

    pub(crate) fn part_mut<T: Entity>(&mut self) -> Option<&mut T> {
        match (self as &dyn std::any::Any).is::<T>() {
            true => (self as &mut dyn std::any::Any).downcast_mut(),
            false => self.parent_mut()?.part_mut(),
        }
    }

    pub(crate) fn into_part<T: Entity>(self: Box<Self>) -> Option<T> {
        match (&*self as &dyn std::any::Any).is::<T>() {
            true => (self as Box<dyn std::any::Any>).downcast().ok().map(|entity| *entity),
            false => self.into_parent()?.into_part(),
        }
    }

    fn offset(&self) -> usize {
        self.class().map_or(0, Descriptor::offset)
    }

    /// Appends the leaves of an attribute of the hierarchy, and none if it is of another class.
    pub(crate) fn write_attribute(&self, attribute: usize, out: &mut Vec<super::Datum>) {
        match self.parent() {
            None => self.write(attribute, out),
            Some(parent) => match attribute.checked_sub(self.offset()) {
                Some(own) => self.write(own, out),
                None => parent.write_attribute(attribute, out),
            },
        }
    }

    pub(crate) fn assign_attribute(&mut self, attribute: usize, reader: &mut super::Reader<'_>) -> crate::Result<()> {
        let offset = if self.parent().is_some() { self.offset() } else { 0 };
        match attribute.checked_sub(offset) {
            Some(own) => self.assign(own, reader),
            None => self.parent_mut().map_or(Ok(()), |parent| parent.assign_attribute(attribute, reader)),
        }
    }
}
