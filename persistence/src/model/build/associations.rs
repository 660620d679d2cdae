//! Gives each `Many` and `One` field its foreign key or link table.

use super::Builder;
use super::flatten::Pointer;
use crate::model::{AttributeDescriptor, Content, Descriptor, EntityId, Leaf, LinkMap, PRIMARY, Relation, Role, Shape};

/// A `Many` or `One` field.
#[derive(Clone, Copy)]
struct Side {
    entity: EntityId,
    index: usize,
    attribute: &'static AttributeDescriptor,
    target: EntityId,
    /// The classes at its two ends.
    classes: [&'static Descriptor; 2],
    many: bool,
}

impl Builder {
    fn sides(&self) -> Vec<Side> {
        let mut sides = Vec::new();
        for (entity, descriptor) in self.descriptors.iter_enumerated() {
            for (index, attribute) in descriptor.attributes().iter().enumerate() {
                let owner = attribute.subclass.unwrap_or(descriptor);
                if let Shape::Inverse { target: class, many } = (attribute.shape)()
                    && let (Ok(_), Ok(target)) = (self.mapping.entity_of(owner), self.mapping.entity_of(class()))
                {
                    sides.push(Side { entity, index, attribute, target, classes: [owner, class()], many });
                }
            }
        }
        sides
    }

    pub(super) fn add_owning_sides(&mut self) {
        for side in self.sides().into_iter().filter(|side| side.attribute.mapped_by.is_none()) {
            let role = if side.attribute.linked { self.add_link(side) } else { self.add_hidden_reference(side) };
            self.adopt(side, role);
        }
    }

    pub(super) fn add_inverse_sides(&mut self) {
        for side in self.sides() {
            if let Some(name) = side.attribute.mapped_by {
                let role = self.invert(side, name);
                self.adopt(side, role);
            }
        }
    }

    fn adopt(&mut self, side: Side, role: Option<Role>) {
        let attribute = side.attribute;
        match role {
            Some(Role::Inverse { foreign_key, many }) => {
                if let Some(relation) = &mut self.mapping.relations[foreign_key] {
                    relation.has_inverse = true;
                    relation.has_one_child |= !many;
                    relation.removes_children |= attribute.cascade || attribute.orphan_removal;
                    relation.removes_orphans |= attribute.orphan_removal;
                }
            }
            Some(Role::Linked { link, side }) => self.mapping.links[link].cascades[side] |= attribute.cascade,
            _ => {}
        }
        let target = &self.mapping.entities[side.target];
        let sortable = |name: &str| {
            let plain = |leaf: &Leaf| leaf.lazy.is_none() && matches!(leaf.content, Content::Column(_));
            target.leaf_named(side.classes[1], name).is_some_and(|leaf| plain(&target.leaves[leaf]))
        };
        if let Some(name) = attribute.order_by.filter(|name| !sortable(name)) {
            self.problem(
                attribute,
                format!("is ordered by `{name}`, which is not a plain column of `{}`.", target.name()),
            );
        }
        if let Some(role) = role {
            self.mapping.entities[side.entity].attributes[side.index].role = role;
        }
    }

    fn add_link(&mut self, side: Side) -> Option<Role> {
        let attribute = side.attribute;
        let [owner, target] = side.classes.map(|class| self.names(class));
        let name = owner.either(attribute.table, &format!("{}_{}", owner.stem(), attribute.name));
        let table = self.add_table(owner.descriptor, name, format!("{}.{}", attribute.owner, attribute.name));
        let near = Pointer::owned(attribute, owner, attribute.columns);
        let mut far = Pointer::owned(attribute, target, attribute.target_columns);
        if owner.descriptor == target.descriptor {
            attribute.name.clone_into(&mut far.stem);
        }
        let foreign_keys = [self.add_foreign_key(table, owner, &near)?, self.add_foreign_key(table, owner, &far)?];
        let [near, far] = foreign_keys.map(|id| self.mapping.schema.foreign_keys[id].columns.clone());
        if near == far {
            self.problem(attribute, "names the same column for both ends. Give `target_column` another name.");
        }
        let link_table = &mut self.schema().tables[table];
        link_table.keys[PRIMARY] = (0..link_table.columns.len()).collect();

        let link = self.mapping.links.next_key();
        let entities = [side.entity, side.target];
        self.mapping.links.push(LinkMap { table, entities, foreign_keys, cascades: [false; 2] });
        self.mapping.entities[side.entity].links.push((link, 0));
        self.mapping.entities[side.target].links.push((link, 1));
        Some(Role::Linked { link, side: 0 })
    }

    /// The foreign key of a `#[one_to_many(column = …)]`, which the child has no field for.
    fn add_hidden_reference(&mut self, side: Side) -> Option<Role> {
        let attribute = side.attribute;
        let pointer = Pointer {
            nullable: true,
            on_delete: attribute.on_delete,
            references: attribute.references,
            ..Pointer::owned(attribute, self.names(side.classes[0]), attribute.columns)
        };
        self.subclass = Some(side.classes[1]).filter(|&class| class != class.root());
        let (foreign_key, subclass) =
            (self.add_foreign_key(side.target.table(), self.names(side.classes[1]), &pointer), self.subclass.take());
        let foreign_key = foreign_key?;
        let columns = &self.mapping.schema.foreign_keys[foreign_key].columns;
        if columns.iter().all(|&column| self.mapping.schema.tables[side.target.table()].columns[column].shared) {
            self.problem(attribute, "names a column that its target maps too. Use `mapped_by` with that field.");
        }
        let leaves = &mut self.mapping.entities[side.target].leaves;
        let relation = Relation { child: side.target, leaf: leaves.len(), parent: side.entity, ..Relation::default() };
        leaves.push(Leaf {
            name: format!("{}.{}", attribute.owner, attribute.name),
            attribute: usize::MAX,
            subclass,
            lazy: None,
            required: false,
            group: None,
            content: Content::Reference(foreign_key),
        });
        self.mapping.relations[foreign_key] = Some(relation);
        Some(Role::Inverse { foreign_key, many: true })
    }

    fn invert(&mut self, side: Side, name: &str) -> Option<Role> {
        let (attribute, target) = (side.attribute, &self.mapping.entities[side.target]);
        let owner = target
            .attributes
            .iter()
            .rfind(|member| member.descriptor.name == name && side.classes[1].inherits(member.descriptor.subclass));
        let narrows =
            owner.is_some_and(|owner| owner.descriptor.subclass.unwrap_or(target.descriptor) != side.classes[1]);
        let leads_back = owner.filter(|owner| {
            owner.target.is_some_and(|class| side.classes[0].is_a(class) || class.is_a(side.classes[0]))
        });
        let role = leads_back.and_then(|owner| match owner.role {
            Role::Reference(foreign_key) if !attribute.linked && (side.many || owner.descriptor.unique) => {
                Some(Role::Inverse { foreign_key, many: side.many })
            }
            Role::Linked { link, side: 0 } if attribute.linked => Some(Role::Linked { link, side: 1 }),
            _ => None,
        });
        if role.is_none() {
            let expected = match (attribute.linked, side.many) {
                (true, _) => "`#[many_to_many]` without `mapped_by`",
                (false, true) => "`#[many_to_one]`",
                (false, false) => "`#[one_to_one]` on a `Ref`",
            };
            let found = if owner.is_some() { "is not" } else { "does not exist. It has to be" };
            let (target, this) = (target.name(), attribute.owner);
            self.problem(
                attribute,
                format!("is mapped by `{target}.{name}`, which {found} a {expected} that leads to `{this}`."),
            );
        } else if narrows && (attribute.cascade || attribute.orphan_removal) {
            let class = side.classes[1].name;
            self.problem(attribute, format!("cascades to `{class}` alone, which inherits `{name}`. Make it a collection of the class that declares `{name}`."));
        }
        role
    }
}
