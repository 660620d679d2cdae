//! The keys that a detached tree names, so that each level of it is loaded by one statement.

use indexmap::{IndexMap, IndexSet};

use crate::detached::{Item, Node};
use crate::graph::Tree;
use crate::load::address;
use crate::model::{Content, EntityId, ForeignKeyId, Mapping, Member, Role};
use crate::value::{Key, Value};

/// The collection that a node is a member of, and the key of its owner.
pub(super) type Owner<'a> = Option<(ForeignKeyId, Option<&'a Key>)>;

/// The primary key of a node, if it has all of it. A part that refers to the node's `owner` may be left out.
pub(super) fn key_of(mapping: &Mapping, entity: EntityId, node: &Node, owner: Owner<'_>) -> Option<Key> {
    let map = &mapping.entities[entity];
    let table = &mapping.schema.tables[entity.table()];
    let mut row = vec![Value::Null; table.columns.len()];
    for (index, member) in map.attributes.iter().enumerate().filter(|(_, member)| member.descriptor.id) {
        let values: Vec<Value> = match (&member.role, node.get(index)) {
            (Role::Reference(id), None) => owner.filter(|(collection, _)| collection == id)?.1?.values(),
            (role @ Role::Reference(_), Some(item)) => {
                key_of(mapping, mapping.target(role)?, item.node()?, None)?.values()
            }
            (Role::Embedded { members, .. }, item) => {
                (0..members.len()).map(|part| plain(item?.node()?.get(part)?)).collect::<Option<_>>()?
            }
            (_, item) => vec![plain(item?)?],
        };
        let columns = member.leaves.clone().flat_map(|leaf| mapping.columns(&map.leaves[leaf]));
        columns.zip(values).for_each(|(&column, value)| row[column] = value);
    }
    let known = |&column: &usize| {
        Some(row[column].clone())
            .filter(|value| !value.is_null() && table.columns[column].blank.as_ref() != Some(value))
    };
    table.primary_key().iter().map(known).collect::<Option<_>>().map(Key::new)
}

fn plain(item: &Item) -> Option<Value> {
    if let Item::Value(value) = item { Some(value.clone()) } else { None }
}

pub(super) struct Mentions<'m, 'g> {
    mapping: &'m Mapping,
    keys: IndexMap<(EntityId, usize), (&'g Tree, IndexSet<Key>)>,
}

impl<'m, 'g> Mentions<'m, 'g> {
    /// For each subgraph, its entity and the keys that stand under it.
    pub(super) fn of(
        mapping: &'m Mapping,
        entity: EntityId,
        node: &Node,
        tree: &'g Tree,
    ) -> Vec<(EntityId, &'g Tree, Vec<Key>)> {
        let mut mentions = Self { mapping, keys: IndexMap::new() };
        mentions.attributes(
            &mapping.entities[entity].attributes,
            node,
            tree,
            key_of(mapping, entity, node, None).as_ref(),
            false,
        );
        mentions.keys.into_iter().map(|((entity, _), (tree, keys))| (entity, tree, Vec::from_iter(keys))).collect()
    }

    fn attributes(&mut self, members: &[Member], node: &Node, tree: &'g Tree, key: Option<&Key>, whole: bool) {
        for (index, member) in members.iter().enumerate() {
            let branch = tree.get(index);
            if let Some(item) = node.get(index).filter(|_| branch.is_some() || whole || member.descriptor.id) {
                let inner = branch.map_or(Tree::empty(), |branch| &branch.inner);
                match member.role {
                    Role::Elements(id) => {
                        let map = &self.mapping.elements[id];
                        let keys = branch.and_then(|branch| branch.keys.as_ref()).unwrap_or(Tree::empty());
                        for (map_key, element) in item
                            .entries()
                            .into_iter()
                            .filter(|_| map.leaves.iter().any(|leaf| matches!(leaf.content, Content::Reference(_))))
                        {
                            map.key
                                .iter()
                                .zip(map_key)
                                .for_each(|(member, item)| self.item(member, item, keys, None, true));
                            self.item(&map.element, element, inner, None, true);
                        }
                    }
                    _ => item.entries().into_iter().for_each(|(_, item)| self.item(member, item, inner, key, whole)),
                }
            }
        }
    }

    fn item(&mut self, member: &Member, item: &Item, tree: &'g Tree, owner_key: Option<&Key>, whole: bool) {
        let Some(node) = item.node() else { return };
        if let Role::Embedded { members, .. } = &member.role {
            return self.attributes(members, node, tree, None, whole);
        }
        let Some(entity) = self.mapping.target(&member.role) else { return };
        let owner =
            if let Role::Inverse { foreign_key, .. } = member.role { Some((foreign_key, owner_key)) } else { None };
        let key = key_of(self.mapping, entity, node, owner);
        self.keys.entry((entity, address(tree))).or_insert((tree, IndexSet::new())).1.extend(key.clone());
        self.attributes(&self.mapping.entities[entity].attributes, node, tree, key.as_ref(), false);
    }
}
