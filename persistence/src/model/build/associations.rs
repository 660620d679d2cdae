//! Gives each `Many` and `One` field its foreign key or link table.

use super::Builder;
use super::flatten::Pointer;
use crate::model::{AttributeDescriptor, Content, EntityId, Leaf, LinkMap, PRIMARY, Relation, Role, Shape};

/// A `Many` or `One` field.
#[derive(Clone, Copy)]
struct Side {
    entity: EntityId,
    index: usize,
    attribute: &'static AttributeDescriptor,
    target: EntityId,
    many: bool,
}

impl Builder {
    fn sides(&self) -> Vec<Side> {
        let mut sides = Vec::new();
        for (entity, descriptor) in self.descriptors.iter().enumerate() {
            for (index, attribute) in descriptor.attributes.iter().enumerate() {
                if let Shape::Inverse { target, many } = (attribute.shape)()
                    && let Ok(target) = self.mapping.entity_of(target())
                {
                    sides.push(Side { entity, index, attribute, target, many });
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
            Some(Role::Inverse { foreign_key, .. }) => {
                if let Some(relation) = &mut self.mapping.relations[foreign_key] {
                    relation.has_inverse = true;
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
            target.leaves.iter().any(|leaf| leaf.name == name && plain(leaf))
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
        let (owner, target) = (self.names(self.descriptors[side.entity]), self.names(self.descriptors[side.target]));
        let name = owner.either(attribute.table, &format!("{}_{}", owner.stem(), attribute.name));
        let table = self.add_table(owner.descriptor, name, format!("{}.{}", attribute.owner, attribute.name));
        let near = Pointer::owned(attribute, owner, attribute.columns);
        let mut far = Pointer::owned(attribute, target, attribute.target_columns);
        if side.entity == side.target {
            attribute.name.clone_into(&mut far.stem);
        }
        let foreign_keys = [self.add_foreign_key(table, owner, &near)?, self.add_foreign_key(table, owner, &far)?];
        let [near, far] = foreign_keys.map(|id| self.mapping.schema.foreign_keys[id].columns.clone());
        if near == far {
            self.problem(attribute, "names the same column for both ends. Give `target_column` another name.");
        }
        let link_table = &mut self.schema().tables[table];
        link_table.keys[PRIMARY] = (0..link_table.columns.len()).collect();

        let link = self.mapping.links.len();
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
            ..Pointer::owned(attribute, self.names(self.descriptors[side.entity]), attribute.columns)
        };
        let foreign_key = self.add_foreign_key(side.target, self.names(self.descriptors[side.target]), &pointer)?;
        let columns = &self.mapping.schema.foreign_keys[foreign_key].columns;
        if columns.iter().all(|&column| self.mapping.schema.tables[side.target].columns[column].shared) {
            self.problem(attribute, "names a column that its target maps too. Use `mapped_by` with that field.");
        }
        let leaves = &mut self.mapping.entities[side.target].leaves;
        let relation = Relation { child: side.target, leaf: leaves.len(), parent: side.entity, ..Relation::default() };
        leaves.push(Leaf {
            name: format!("{}.{}", attribute.owner, attribute.name),
            attribute: usize::MAX,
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
        let owner = target.attributes.iter().find(|member| member.descriptor.name == name);
        let leads_back = owner.filter(|owner| self.mapping.target(&owner.role) == Some(side.entity));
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
        }
        role
    }
}
