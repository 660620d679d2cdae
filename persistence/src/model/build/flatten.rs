//! Turns a field into leaves and columns.

use std::ops::Range;

use super::{Builder, Names};
use crate::model::{
    AttributeDescriptor, Collection, Column, Content, Descriptor, ElementsMap, ForeignKey, ForeignKeyId, Leaf, Member,
    OnDelete, PRIMARY, Relation, Role, Shape, Stamp, TableId,
};
use crate::value::SqlType;

/// More levels of keys that contain references than any schema has, so the keys must form a cycle.
const DEEPEST_KEY: usize = 32;

/// What a field inherits from the fields around it.
#[derive(Clone)]
pub(super) struct Scope {
    table: TableId,
    attribute: usize,
    names: Names,
    /// What the embeddables around it put before its column's name, and before its own.
    prefix: String,
    path: String,
    /// The name that an element goes by, in place of its collection's.
    stem: Option<&'static str>,
    lazy: Option<&'static AttributeDescriptor>,
    /// It is fetched with whatever is around it, even if it is `Lazy` itself.
    whole: bool,
    nullable: bool,
}

impl Scope {
    pub(super) fn new(table: TableId, attribute: usize, names: Names) -> Self {
        let (prefix, path) = (String::new(), String::new());
        Self { table, attribute, names, prefix, path, stem: None, lazy: None, whole: false, nullable: false }
    }

    fn stem(&self, attribute: &AttributeDescriptor) -> String {
        format!("{}{}", self.prefix, self.stem.unwrap_or(attribute.name))
    }

    fn given(&self, attribute: &AttributeDescriptor) -> Vec<String> {
        let names: &[&str] = match self.stem {
            Some("key") => attribute.key_column.as_slice(),
            Some(_) => attribute.target_columns,
            None => attribute.columns,
        };
        names.iter().map(|name| format!("{}{name}", self.prefix)).collect()
    }

    fn inside(&self, attribute: &AttributeDescriptor, optional: bool) -> Self {
        let prefix = match (self.stem, attribute.prefix) {
            (Some("key"), _) => "key_".to_owned(),
            (_, Some(prefix)) => format!("{}{prefix}", self.prefix),
            (Some(_), None) => String::new(),
            (None, None) if attribute.id => String::new(),
            (None, None) => format!("{}_", self.stem(attribute)),
        };
        Self {
            prefix,
            path: format!("{}{}.", self.path, self.stem.unwrap_or(attribute.name)),
            stem: None,
            whole: self.whole || optional,
            nullable: self.nullable || optional,
            ..self.clone()
        }
    }

    fn leaf(&self, attribute: &AttributeDescriptor, required: bool, content: Content) -> Leaf {
        let name = format!("{}{}", self.path, self.stem.unwrap_or(attribute.name));
        Leaf { name, attribute: self.attribute, subclass: None, lazy: self.lazy, required, group: None, content }
    }

    fn column(&self, attribute: &AttributeDescriptor, shape: &Shape) -> Option<Column> {
        let Shape::Column { ty, nullable, variants, canonical } = *shape else { return None };
        let name = self.names.either(self.given(attribute).first().map(String::as_str), &self.stem(attribute));
        Some(Column {
            nullable: (nullable || self.nullable) && !attribute.id,
            variants,
            canonical: Some(canonical),
            sql_type: attribute.sql_type.map(Into::into),
            length: attribute.length,
            scale: attribute.scale,
            generated: attribute.generated,
            holds_count: attribute.generated,
            default: attribute.default.map(Into::into),
            computed: attribute.computed.map(Into::into),
            read_only: attribute.read_only || attribute.computed.is_some(),
            blank: attribute.blank.map(|blank| blank()),
            park: attribute.park,
            stamp: attribute.created_at.then_some(Stamp::Created).or(attribute.updated_at.then_some(Stamp::Updated)),
            ..Column::new(name, ty)
        })
    }
}

/// One end of a foreign key that is yet to be made.
pub(super) struct Pointer {
    pub(super) attribute: &'static AttributeDescriptor,
    pub(super) target: &'static Descriptor,
    pub(super) references: &'static [&'static str],
    pub(super) given: Vec<String>,
    pub(super) stem: String,
    pub(super) nullable: bool,
    pub(super) on_delete: OnDelete,
}

impl Pointer {
    /// From a row of a side table to an entity that it cannot outlive.
    pub(super) fn owned(attribute: &'static AttributeDescriptor, target: Names, given: &[&str]) -> Self {
        Self {
            attribute,
            target: target.descriptor,
            references: &[],
            given: given.iter().map(|&name| name.to_owned()).collect(),
            stem: target.stem(),
            nullable: false,
            on_delete: OnDelete::Cascade,
        }
    }

    fn of(scope: &Scope, attribute: &'static AttributeDescriptor, target: &'static Descriptor, optional: bool) -> Self {
        Self {
            attribute,
            target,
            references: attribute.references,
            given: scope.given(attribute),
            stem: scope.stem(attribute),
            nullable: optional || scope.nullable,
            on_delete: attribute.on_delete,
        }
    }
}

impl Builder {
    pub(super) fn flatten(
        &mut self,
        scope: &Scope,
        attribute: &'static AttributeDescriptor,
        shape: Shape,
        leaves: &mut Vec<Leaf>,
    ) -> Member {
        let start = leaves.len();
        let target = match shape {
            Shape::Reference { target, .. } | Shape::Inverse { target, .. } => Some(target()),
            _ => None,
        };
        let (eager, role) = match shape {
            Shape::Lazy(inner) => {
                let lazy = if scope.whole { scope.lazy } else { Some(attribute) };
                let member = self.flatten(&Scope { lazy, whole: true, ..scope.clone() }, attribute, *inner, leaves);
                (attribute.eager, member.role)
            }
            Shape::Column { nullable, .. } => {
                if let Some(column) = scope.column(attribute, &shape) {
                    let column = self.add_column(scope.table, attribute, column);
                    leaves.push(scope.leaf(attribute, !nullable, Content::Column(column)));
                }
                (true, Role::Value)
            }
            Shape::Reference { target, optional } => {
                let pointer = Pointer::of(scope, attribute, target(), optional);
                let foreign_key = self.add_foreign_key(scope.table, scope.names, &pointer).unwrap_or_default();
                if scope.lazy.is_some() {
                    self.problem(attribute, "is a reference inside a `Lazy` embeddable. Make the embeddable plain.");
                }
                self.add_relation(foreign_key, leaves.len(), attribute);
                leaves.push(scope.leaf(attribute, !optional, Content::Reference(foreign_key)));
                (attribute.eager, Role::Reference(foreign_key))
            }
            Shape::Embedded { descriptor, optional } => {
                let inside = scope.inside(attribute, optional);
                let members = descriptor.attributes.iter();
                let members = members.map(|field| self.flatten(&inside, field, (field.shape)(), leaves)).collect();
                let group: Range<usize> = start..leaves.len();
                for leaf in leaves[start..].iter_mut().filter(|leaf| optional && leaf.group.is_none()) {
                    leaf.group = Some(group.clone());
                }
                (true, Role::Embedded { members, optional })
            }
            Shape::Elements { collection, key, element } => {
                let elements = self.add_elements(scope, attribute, collection, key.map(|key| *key), *element);
                self.mapping.elements.extend(elements);
                let id = self.mapping.elements.last_key().unwrap_or_default();
                leaves.push(scope.leaf(attribute, true, Content::Elements(id)));
                (true, Role::Elements(id))
            }
            // Its role is filled in once the other side exists.
            Shape::Inverse { target, .. } => {
                self.entity(attribute, target());
                (attribute.eager, Role::Value)
            }
        };
        Member { descriptor: attribute, leaves: start..leaves.len(), eager, role, target }
    }

    /// Attributes that name the same column share it, as long as one of them is a reference.
    fn add_column(&mut self, table: TableId, attribute: &AttributeDescriptor, column: Column) -> usize {
        let index = match self.place_column(table, attribute, column.clone()) {
            Ok(added) => return added,
            Err(taken) => taken,
        };
        let columns = &mut self.mapping.schema.tables[table].columns;
        let (name, known) = (column.name.clone(), columns[index].clone());
        let both_plain = known.canonical.is_some() && column.canonical.is_some();
        let fits = known.ty == column.ty || known.ty.is_integer() && column.ty.is_integer();
        let nullable = known.nullable && column.nullable;
        columns[index] = Column { nullable, shared: true, ..if column.canonical.is_some() { column } else { known } };
        if both_plain || !fits {
            self.problem(
                attribute,
                format!("maps the column `{name}`, as another attribute does. Name another column."),
            );
        }
        index
    }

    pub(super) fn add_foreign_key(&mut self, table: TableId, names: Names, pointer: &Pointer) -> Option<ForeignKeyId> {
        let attribute = pointer.attribute;
        let target = self.entity(attribute, pointer.target)?;
        let (columns, referenced) = self.pointing_columns(names, pointer, 0)?;
        let columns = columns.into_iter().map(|column| self.add_column(table, attribute, column)).collect();
        let id = self.schema().add_foreign_key(ForeignKey {
            on_delete: pointer.on_delete,
            constrained: attribute.constraint,
            deferrable: attribute.deferrable,
            ..ForeignKey::new(table, columns, target.table(), format!("{}.{}", attribute.owner, attribute.name))
        });
        self.mapping.relations.push(None);
        self.mapping.targets.push(pointer.target);
        self.referenced.push((id, referenced));
        Some(id)
    }

    pub(super) fn add_relation(&mut self, foreign_key: ForeignKeyId, leaf: usize, attribute: &AttributeDescriptor) {
        let held_by_entity = |key: &&ForeignKey| self.has_entity(key.table);
        let Some(key) = self.mapping.schema.foreign_keys.get(foreign_key).filter(held_by_entity) else { return };
        self.mapping.relations[foreign_key] = Some(Relation {
            child: key.table.entity(),
            leaf,
            parent: key.target.entity(),
            identifying: attribute.id,
            removes_parent: attribute.cascade || attribute.orphan_removal,
            removes_former_parent: attribute.orphan_removal,
            ..Relation::default()
        });
    }

    /// The columns of a foreign key, and the names of those that they reference.
    fn pointing_columns(
        &mut self,
        names: Names,
        pointer: &Pointer,
        depth: usize,
    ) -> Option<(Vec<Column>, Vec<String>)> {
        let Pointer { attribute, target, given, stem, .. } = pointer;
        if depth > DEEPEST_KEY {
            self.problem(
                attribute,
                "is part of a key that contains itself. Give one of the entities a key of its own.",
            );
            return None;
        }
        let own = || target.attributes().iter().filter(|field| target.inherits(field.subclass));
        let scope_of = |builder: &Self, field: &AttributeDescriptor| {
            Scope::new(TableId::default(), 0, builder.names(field.subclass.unwrap_or(target.root())))
        };
        let mut fields: Vec<&'static AttributeDescriptor> = own().filter(|field| field.id).collect();
        if !pointer.references.is_empty() {
            fields.clear();
        }
        for name in pointer.references {
            let by_column = |field: &&AttributeDescriptor| {
                let scope = scope_of(self, field);
                scope.column(field, &(field.shape)()).is_some_and(|column| column.name == scope.names.given(name))
            };
            let field = own().find(|field| field.name == *name);
            let Some(field) = field.or_else(|| own().find(by_column)) else {
                self.problem(attribute, format!("references `{name}`, which is not a field of `{}`.", target.name));
                return None;
            };
            fields.push(field);
        }
        let mut key: Vec<Column> = Vec::new();
        for field in fields {
            for column in self.key_columns(&scope_of(self, field), field, (field.shape)(), depth)? {
                if key.iter().all(|known| known.name != column.name) {
                    key.push(column);
                }
            }
        }
        if !given.is_empty() && given.len() != key.len() {
            let (named, needed) = (given.len(), key.len());
            self.problem(attribute, format!("names {named} column(s), but the key of `{}` has {needed}.", target.name));
            return None;
        }
        let columns = key.iter().enumerate().map(|(index, part)| {
            let derived = format!("{stem}_{}", if key.len() == 1 { "id" } else { &part.name });
            Column {
                nullable: pointer.nullable,
                sql_type: part.sql_type.clone(),
                holds_count: part.holds_count,
                length: part.length,
                scale: part.scale,
                ..Column::new(names.either(given.get(index).map(String::as_str), &derived), part.ty)
            }
        });
        Some((columns.collect(), key.iter().map(|part| part.name.clone()).collect()))
    }

    /// The columns of a field of another entity, which may not have been flattened yet.
    fn key_columns(
        &mut self,
        scope: &Scope,
        field: &'static AttributeDescriptor,
        shape: Shape,
        depth: usize,
    ) -> Option<Vec<Column>> {
        match shape {
            Shape::Column { .. } => scope.column(field, &shape).map(|column| vec![column]),
            Shape::Lazy(inner) => self.key_columns(scope, field, *inner, depth),
            Shape::Reference { target, optional } => {
                Some(self.pointing_columns(scope.names, &Pointer::of(scope, field, target(), optional), depth + 1)?.0)
            }
            Shape::Embedded { descriptor, optional } => {
                let inside = scope.inside(field, optional);
                let parts =
                    descriptor.attributes.iter().map(|part| self.key_columns(&inside, part, (part.shape)(), depth));
                Some(parts.collect::<Option<Vec<_>>>()?.concat())
            }
            Shape::Inverse { .. } | Shape::Elements { .. } => {
                self.problem(field, "has no column, so it cannot be part of a key.");
                None
            }
        }
    }

    fn add_elements(
        &mut self,
        owner: &Scope,
        attribute: &'static AttributeDescriptor,
        collection: Collection,
        key: Option<Shape>,
        element: Shape,
    ) -> Option<ElementsMap> {
        let names = owner.names;
        let name = names.either(attribute.table, &format!("{}_{}", names.stem(), attribute.name));
        let table = self.add_table(names.descriptor, name, format!("{}.{}", attribute.owner, attribute.name));
        let owner_key = self.add_foreign_key(table, names, &Pointer::owned(attribute, names, attribute.columns))?;
        let owner_columns = self.schema().tables[table].columns.len();
        let position = (collection == Collection::List).then(|| {
            let column = Column::new(names.either(attribute.key_column, "position"), SqlType::Integer);
            self.add_column(table, attribute, column)
        });

        let mut leaves = Vec::new();
        let scope = |stem| Scope { stem: Some(stem), whole: true, ..Scope::new(table, 0, names) };
        let key = key.map(|key| self.flatten(&scope("key"), attribute, key, &mut leaves));
        let up_to_key = self.schema().tables[table].columns.len();
        let element = self.flatten(&scope("value"), attribute, element, &mut leaves);

        let side = &mut self.schema().tables[table];
        let identity = if collection == Collection::Set { side.columns.len() } else { up_to_key };
        side.keys[PRIMARY] = (0..identity).collect();
        side.indicators = (identity..side.columns.len()).collect();
        side.columns[owner_columns..identity].iter_mut().for_each(|column| column.distinguishes = true);
        Some(ElementsMap { table, owner: owner_key, position, key, element, leaves })
    }
}
