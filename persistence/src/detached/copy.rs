//! Copies exactly what a graph names.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Item, Node};
use crate::error::{Error, ErrorKind, Result};
use crate::graph::Tree;
use crate::load::{Loader, Mode, Visit, Walk, address};
use crate::model::{Datum, Descriptor, EntityId, Member, Role};
use crate::track::{Slot, Tracker};

/// Loads what `tree` names and is missing, and copies each entity.
pub(crate) async fn copy(
    mut loader: Loader<'_>,
    entity: EntityId,
    slots: &[Slot],
    tree: &Tree,
) -> Result<Vec<Arc<Node>>> {
    let mut walk = loader.new_walk();
    loader.walk(Visit { entity, slots: slots.to_vec(), tree, mode: Mode::Exact }, &mut walk).await?;
    loader.report_conflicts().await?;
    let tracker = &*loader.tracker;
    if let Some(&removed) = slots.iter().find(|&&slot| !tracker.envelope(slot).is_live()) {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("{} was removed, so it cannot be copied.", tracker.describe(removed)),
        ));
    }
    let mut copier = Copier { tracker, walk: &walk, copies: HashMap::default() };
    Ok(slots.iter().map(|&slot| copier.entity(slot, tree)).collect())
}

struct Copier<'a> {
    tracker: &'a Tracker,
    walk: &'a Walk,
    /// An entity that one subgraph reaches twice is copied once, and shared.
    copies: HashMap<(usize, Slot), Arc<Node>>,
}

/// The leaves that members are read from, and the entity that has them.
#[derive(Clone, Copy)]
struct Holder<'d> {
    slot: Slot,
    data: &'d [Datum],
    /// Every attribute is copied, named or not: in a key, and in an element.
    whole: bool,
}

impl Copier<'_> {
    fn entity(&mut self, slot: Slot, tree: &Tree) -> Arc<Node> {
        if let Some(copy) = self.copies.get(&(address(tree), slot)) {
            return Arc::clone(copy);
        }
        let map = self.tracker.map(slot);
        let class = self.tracker.class(slot);
        let data = self.tracker.data(slot);
        let mut node = self.node(&map.attributes, Some(class), Holder { slot, data: &data, whole: false }, tree);
        node.class = class.is_polymorphic().then_some(class);
        if self.tracker.envelope(slot).key().is_none() {
            node.label = Some(slot.number().into());
            map.attributes
                .iter()
                .enumerate()
                .filter(|(_, member)| member.descriptor.generated)
                .for_each(|(index, _)| node.set(index, None));
        }
        Arc::clone(self.copies.entry((address(tree), slot)).or_insert(Arc::new(node)))
    }

    fn node(&mut self, members: &[Member], class: Option<&Descriptor>, holder: Holder<'_>, tree: &Tree) -> Node {
        let mut node = Node::default();
        for (index, member) in members
            .iter()
            .enumerate()
            .filter(|(_, member)| class.is_none_or(|class| class.inherits(member.descriptor.subclass)))
        {
            let branch = tree.get_for(index, class);
            let attribute = member.descriptor;
            if branch.is_some() || holder.whole || attribute.id || attribute.version {
                let trees = (
                    branch.map_or(Tree::empty(), |branch| &branch.inner),
                    branch.and_then(|branch| branch.keys.as_ref()),
                );
                node.set(index, self.item(member, Holder { whole: holder.whole || attribute.id, ..holder }, trees));
                node.partial.extend(branch.filter(|branch| !branch.filter.is_true()).map(|_| index));
            }
        }
        node
    }

    /// `None` for a reference whose target does not exist or is hidden, which a merge then leaves alone.
    fn item(&mut self, member: &Member, holder: Holder<'_>, (tree, keys): (&Tree, Option<&Tree>)) -> Option<Item> {
        let tracker = self.tracker;
        let leaves = &holder.data[member.leaves.clone()];
        Some(match (&member.role, leaves.first()) {
            (Role::Embedded { optional: true, .. }, _) if leaves.iter().all(Datum::is_null) => Item::NULL,
            (Role::Embedded { members, .. }, _) => Item::Object(Arc::new(self.node(members, None, holder, tree))),
            (Role::Inverse { .. } | Role::Linked { .. }, _) => {
                let members = self.walk.members.get(&(address(tree), holder.slot))?;
                let mut copies = members.iter().map(|&member| Item::Object(self.entity(member, tree)));
                if matches!(member.role, Role::Inverse { many: false, .. }) {
                    copies.next().unwrap_or(Item::NULL)
                } else {
                    Item::List(copies.collect())
                }
            }
            (_, Some(Datum::Value(value))) => Item::Value(value.clone()),
            (role, Some(Datum::Reference(reference))) => {
                let entity = tracker.mapping.target(role).filter(|&entity| !tracker.is_hidden(entity, reference))?;
                let target = tracker.resolve(entity, reference).ok()??;
                Item::Object(self.entity(
                    Some(target).filter(|&target| {
                        tracker.envelope(target).is_live() && tracker.inherits(target, member.target)
                    })?,
                    tree,
                ))
            }
            (&Role::Elements(id), Some(Datum::Elements(rows))) => {
                let map = &tracker.mapping.elements[id];
                let mut part = |member: &Member, row: &[Datum], tree: &Tree| {
                    self.item(member, Holder { data: row, whole: true, ..holder }, (tree, None))
                };
                match &map.key {
                    Some(key) => {
                        let entries = rows.iter().map(|row| {
                            Some((part(key, row, keys.unwrap_or(Tree::empty()))?, part(&map.element, row, tree)?))
                        });
                        Item::Map(entries.collect::<Option<_>>()?)
                    }
                    None => Item::List(rows.iter().map(|row| part(&map.element, row, tree)).collect::<Option<_>>()?),
                }
            }
            _ => return None,
        })
    }
}
