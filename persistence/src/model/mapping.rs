//! A validated model: every entity as a list of leaves, and every association as a foreign key.

use std::any::TypeId;
use std::ops::Range;

use foldhash::HashMap;
use typed_index_collections::TiVec;

use super::{
    AttributeDescriptor, Datum, Descriptor, Discriminator, ElementsId, EntityId, ForeignKeyId, LinkId, Object, Path,
    Reader, Schema, Spread, TableId,
};
use crate::error::{Error, ErrorKind, Result};

#[derive(Debug, Default)]
pub(crate) struct Mapping {
    pub(crate) schema: Schema,
    /// The tables that the database has. It differs from `schema` only where an entity has a [`Spread`].
    pub(crate) stored: Schema,
    /// For each foreign key, the class that it leads to, and the foreign keys of `stored` that stand for it.
    pub(crate) targets: TiVec<ForeignKeyId, &'static Descriptor>,
    pub(crate) stored_keys: TiVec<ForeignKeyId, Vec<ForeignKeyId>>,
    pub(crate) entities: TiVec<EntityId, EntityMap>,
    /// For each foreign key that an entity holds, what it means for the entities at its ends.
    pub(crate) relations: TiVec<ForeignKeyId, Option<Relation>>,
    pub(crate) links: TiVec<LinkId, LinkMap>,
    pub(crate) elements: TiVec<ElementsId, ElementsMap>,
    /// Some column is `#[created_at]` or `#[updated_at]`.
    pub(crate) has_stamps: bool,
    /// Every statement and every row takes the general path. Only tests set it.
    pub(crate) avoids_short_cuts: bool,
    pub(super) by_type: HashMap<TypeId, EntityId>,
}

#[derive(Debug)]
pub(crate) struct EntityMap {
    /// The root of the hierarchy, and those of its classes that are in the model.
    pub(crate) descriptor: &'static Descriptor,
    pub(crate) classes: Vec<&'static Descriptor>,
    pub(crate) discriminator: Option<Discriminator>,
    pub(crate) spread: Option<Spread>,
    pub(crate) attributes: Vec<Member>,
    pub(crate) leaves: Vec<Leaf>,
    /// The leaves from here on have no field: they are foreign keys that only the parent's collection maps.
    pub(crate) hidden: usize,
    pub(crate) key_leaves: Vec<usize>,
    pub(crate) version: Option<usize>,
    pub(crate) indicators: Vec<usize>,
    /// The relations in which this entity is the child, and those in which it is the parent.
    pub(crate) references: Vec<ForeignKeyId>,
    pub(crate) referrers: Vec<ForeignKeyId>,
    /// The link tables that it takes part in, and on which side.
    pub(crate) links: Vec<(LinkId, usize)>,
}

/// An attribute of an entity, of an embeddable, or of an element.
#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub(crate) descriptor: &'static AttributeDescriptor,
    pub(crate) leaves: Range<usize>,
    /// Whether it belongs to the default fetch graph.
    pub(crate) eager: bool,
    pub(crate) role: Role,
    /// The class that an association leads to.
    pub(crate) target: Option<&'static Descriptor>,
}

#[derive(Debug, Clone)]
pub(crate) enum Role {
    Value,
    Embedded { members: Vec<Member>, optional: bool },
    Reference(ForeignKeyId),
    Inverse { foreign_key: ForeignKeyId, many: bool },
    Linked { link: LinkId, side: usize },
    Elements(ElementsId),
}

#[derive(Debug, Clone)]
pub(crate) struct Leaf {
    /// The field's name, with dots for the fields of an embeddable.
    pub(crate) name: String,
    /// The attribute of the entity that holds it.
    pub(crate) attribute: usize,
    /// The class that has it, unless all do. In the entities of other classes it is NULL.
    pub(crate) subclass: Option<&'static Descriptor>,
    /// The `Lazy` field that it comes and goes with, if it can be left out of a SELECT.
    pub(crate) lazy: Option<&'static AttributeDescriptor>,
    /// Its own type has no empty value.
    pub(crate) required: bool,
    /// The leaves of the nearest optional embeddable around it, which may all be NULL together.
    pub(crate) group: Option<Range<usize>>,
    pub(crate) content: Content,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    Column(usize),
    Reference(ForeignKeyId),
    Elements(ElementsId),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Relation {
    pub(crate) child: EntityId,
    pub(crate) leaf: usize,
    pub(crate) parent: EntityId,
    /// The parent has a field for the children.
    pub(crate) has_inverse: bool,
    /// That field is a `One`.
    pub(crate) has_one_child: bool,
    /// The reference is part of the child's primary key.
    pub(crate) identifying: bool,
    pub(crate) removes_children: bool,
    pub(crate) removes_orphans: bool,
    pub(crate) removes_parent: bool,
    /// A target that loses this reference is removed.
    pub(crate) removes_former_parent: bool,
}

#[derive(Debug)]
pub(crate) struct LinkMap {
    pub(crate) table: TableId,
    pub(crate) entities: [EntityId; 2],
    pub(crate) foreign_keys: [ForeignKeyId; 2],
    /// Removing the entity on this side removes those on the other.
    pub(crate) cascades: [bool; 2],
}

#[derive(Debug)]
pub(crate) struct ElementsMap {
    pub(crate) table: TableId,
    pub(crate) owner: ForeignKeyId,
    /// The column that holds a list's order.
    pub(crate) position: Option<usize>,
    pub(crate) key: Option<Member>,
    pub(crate) element: Member,
    pub(crate) leaves: Vec<Leaf>,
}

impl Mapping {
    pub(crate) fn entity_of(&self, descriptor: &Descriptor) -> Result<EntityId> {
        self.by_type.get(&descriptor.type_id).copied().ok_or_else(|| {
            let message = format!("`{}` is not part of this database's model. Add it to `model![…]`.", descriptor.name);
            Error::new(ErrorKind::InvalidModel, message)
        })
    }

    /// # Panics
    /// If the foreign key belongs to a link or element table.
    pub(crate) fn relation(&self, foreign_key: ForeignKeyId) -> &Relation {
        self.relations[foreign_key].as_ref().expect("the foreign key of an entity has a relation")
    }

    /// The entity that an association leads to.
    pub(crate) fn target(&self, role: &Role) -> Option<EntityId> {
        match *role {
            Role::Reference(foreign_key) => Some(self.schema.foreign_keys[foreign_key].target.entity()),
            Role::Inverse { foreign_key, .. } => Some(self.schema.foreign_keys[foreign_key].table.entity()),
            Role::Linked { link, side } => Some(self.links[link].entities[1 - side]),
            _ => None,
        }
    }

    /// What a leaf of `table` holds that nobody has given a value.
    pub(crate) fn blank(&self, table: TableId, leaf: &Leaf) -> Datum {
        match leaf.content {
            Content::Column(column) if leaf.required => Datum::Value(self.schema.tables[table].columns[column].zero()),
            Content::Elements(_) => Datum::Elements(Vec::new()),
            _ => Datum::NULL,
        }
    }

    /// A new struct with the `given` leaves. The others come from its `Default`, or are zero if it has none.
    pub(crate) fn instantiate(&self, class: &'static Descriptor, given: &[(usize, Datum)]) -> Result<Box<dyn Object>> {
        let entity = self.entity_of(class)?;
        let map = &self.entities[entity];
        let blank = |leaf: &Leaf| if leaf.group.is_some() { Datum::NULL } else { self.blank(entity.table(), leaf) };
        let default = (class.default)().map(|object| map.leaves_of(&*object));
        let mut data = default.unwrap_or_else(|| map.leaves[..map.hidden].iter().map(blank).collect());
        given.iter().filter(|(leaf, _)| *leaf < map.hidden).for_each(|(leaf, datum)| data[*leaf] = datum.clone());
        let mut reader = Reader::over(&data, &map.leaves);
        (class.read)(&mut reader).map_err(|error| {
            error.context(format!(
                "A new {} needs `{}`",
                class.name,
                reader.last_leaf().map(|leaf| leaf.name.as_str()).unwrap_or_default()
            ))
        })
    }

    pub(crate) fn class_named(&self, name: &str) -> Option<(EntityId, &'static Descriptor)> {
        let named = |map: &EntityMap| map.classes.iter().copied().find(|class| class.name == name);
        self.entities.iter_enumerated().find_map(|(entity, map)| Some((entity, named(map)?)))
    }

    /// The columns that hold a leaf.
    pub(crate) fn columns<'a>(&'a self, leaf: &'a Leaf) -> &'a [usize] {
        match &leaf.content {
            Content::Column(column) => std::slice::from_ref(column),
            Content::Reference(foreign_key) => &self.schema.foreign_keys[*foreign_key].columns,
            Content::Elements(_) => &[],
        }
    }
}

impl EntityMap {
    pub(crate) fn name(&self) -> &'static str {
        self.descriptor.name
    }

    /// The attribute at the end of a path that stays within this entity.
    pub(crate) fn member(&self, path: Path) -> Result<&Member> {
        match Member::descend(&self.attributes, path.steps()) {
            Some((member, [])) => Ok(member),
            _ => Err(Error::invalid_operation(format!(
                "This path leaves `{}`. Follow one association at a time here; only queries take whole paths.",
                self.name()
            ))),
        }
    }

    /// The lazy columns among `leaves`, each with the others of its `Lazy` field.
    pub(crate) fn lazy_groups(&self, leaves: &[usize]) -> Vec<usize> {
        let together = |one: &Leaf, other: &Leaf| {
            one.attribute == other.attribute
                && one.lazy.zip(other.lazy).is_some_and(|(one, other)| std::ptr::eq(one, other))
        };
        let wanted = |leaf: &Leaf| {
            matches!(leaf.content, Content::Column(_))
                && leaves.iter().any(|&named| together(&self.leaves[named], leaf))
        };
        (0..self.leaves.len()).filter(|&leaf| wanted(&self.leaves[leaf])).collect()
    }

    /// The leaves of an entity's fields.
    pub(crate) fn leaves_of(&self, object: &dyn Object) -> Vec<Datum> {
        let mut data = Vec::with_capacity(self.leaves.len());
        self.write_all(object, &mut data);
        data
    }

    pub(crate) fn write_all(&self, object: &dyn Object, out: &mut Vec<Datum>) {
        if self.discriminator.is_none() && self.descriptor.heritage.parent.is_none() {
            object.write_all(self.attributes.len(), out);
        } else {
            (0..self.attributes.len()).for_each(|attribute| self.write(object, attribute, out));
        }
    }

    /// Appends the leaves of one attribute.
    pub(crate) fn write(&self, object: &dyn Object, attribute: usize, out: &mut Vec<Datum>) {
        let end = out.len() + self.attributes[attribute].leaves.len();
        object.write_attribute(attribute, out);
        if out.len() != end {
            out.resize(end, Datum::NULL);
        }
    }

    pub(crate) fn leaf_named(&self, class: &Descriptor, name: &str) -> Option<usize> {
        self.leaves.iter().rposition(|leaf| leaf.name == name && class.inherits(leaf.subclass))
    }

    /// Replaces one attribute with the one that has the leaves `data`.
    pub(crate) fn assign(&self, object: &mut dyn Object, attribute: usize, data: &[Datum]) -> Result<()> {
        let member = &self.attributes[attribute];
        let assigned = object.assign_attribute(attribute, &mut Reader::over(data, &self.leaves[member.leaves.clone()]));
        assigned.map_err(|error| error.context(format!("{}.{}", self.name(), member.descriptor.name)))
    }
}

impl Member {
    /// Follows `steps` through embeddables, and returns what is left of them at the first attribute that is none.
    pub(crate) fn descend<'m, 's>(members: &'m [Self], steps: &'s [u16]) -> Option<(&'m Self, &'s [u16])> {
        let (first, rest) = steps.split_first()?;
        let member = members.get(usize::from(*first))?;
        match &member.role {
            Role::Embedded { members, .. } if !rest.is_empty() => Self::descend(members, rest),
            _ => Some((member, rest)),
        }
    }
}
