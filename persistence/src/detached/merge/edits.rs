//! Works out the edits of a merge, checks them, and makes them.
//!
//! An entity may stand in a detached tree several times. Only a value that differs from the entity's is an edit, so a
//! change in one place is not undone by the unchanged others.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::mentions::key_of;
use crate::detached::{Item, Node};
use crate::error::{AttributeConflict, Conflict, Error, ErrorKind, Result};
use crate::graph::{Branch, Tree};
use crate::load::{Walk, address};
use crate::model::{
    Content, Datum, Descriptor, ElementsMap, EntityId, ForeignKeyId, Leaf, Mapping, Member, RawRef, Role, TableId,
};
use crate::track::{Collection, Removal, Slot, Tracker};
use crate::value::{Key, Value};

type Leaves = BTreeMap<usize, Datum>;

pub(super) struct Merger<'a> {
    tracker: &'a mut Tracker,
    mapping: Arc<Mapping>,
    walk: &'a Walk,
    /// The rows that may be edited, or `None` for all.
    reachable: Option<HashSet<Slot>>,
    added: HashSet<Slot>,
    labels: HashMap<(EntityId, u64), Slot>,
    edits: BTreeMap<Slot, Leaves>,
    /// The children that a collection no longer lists. They lose their parent unless another takes them.
    released: Vec<(Slot, usize)>,
    links: Vec<(Slot, Member, Slot, bool)>,
    /// The entities that the merge edits, and the version that it was given for each entity.
    edited: HashSet<Slot>,
    versions: HashMap<Slot, Value>,
    compared: HashSet<Slot>,
}

/// The leaves that attributes are written to: an entity's, or an element's.
#[derive(Clone, Copy)]
struct Holder<'l> {
    table: TableId,
    leaves: &'l [Leaf],
    /// The entity, if it exists already.
    slot: Option<Slot>,
    /// Every attribute counts, named or not: in a key, and in an element.
    whole: bool,
}

/// How a node was reached.
#[derive(Clone, Copy)]
enum Via {
    Root,
    /// A reference or a link, whose target has to exist unless the graph goes on into it.
    Pointer,
    Collection(ForeignKeyId, Slot),
}

impl<'a> Merger<'a> {
    pub(super) fn new(tracker: &'a mut Tracker, walk: &'a Walk, reachable: Option<HashSet<Slot>>) -> Self {
        Self {
            mapping: Arc::clone(&tracker.mapping),
            tracker,
            walk,
            reachable,
            added: HashSet::default(),
            labels: HashMap::default(),
            edits: BTreeMap::new(),
            released: Vec::new(),
            links: Vec::new(),
            edited: HashSet::default(),
            versions: HashMap::default(),
            compared: HashSet::default(),
        }
    }

    pub(super) fn run(mut self, class: &'static Descriptor, node: &Node, tree: &Tree) -> Result<Slot> {
        let root = self.entity(class, node, tree, Via::Root).and_then(|root| self.check().map(|()| root));
        let root =
            root.inspect_err(|_| self.added.iter().for_each(|&slot| self.tracker.remove(slot, Removal::Asked)))?;
        for (child, leaf) in self.released {
            self.edits.entry(child).or_default().entry(leaf).or_insert(Datum::NULL);
        }
        self.edits.into_iter().try_for_each(|(slot, leaves)| self.tracker.edit(slot, leaves))?;
        self.links
            .iter()
            .try_for_each(|(owner, member, other, wanted)| self.tracker.relate(*owner, member, *other, *wanted))?;
        Ok(root)
    }

    fn entity(&mut self, declared: &'static Descriptor, node: &Node, tree: &Tree, via: Via) -> Result<Slot> {
        let mapping = Arc::clone(&self.mapping);
        let class = node.class.unwrap_or(declared);
        let entity = mapping.entity_of(class)?;
        let map = &mapping.entities[entity];
        let owner = if let Via::Collection(id, owner) = via {
            Some((id, self.tracker.envelope(owner).key().cloned()))
        } else {
            None
        };
        let key = key_of(&mapping, entity, node, owner.as_ref().map(|(id, key)| (*id, key.as_ref())));
        let find = |merger: &Self| match &key {
            Some(key) => merger.tracker.lookup(entity, 0, key, false),
            None => node.label.and_then(|label| merger.labels.get(&(entity, label)).copied()),
        };
        let version =
            map.attributes.iter().position(|member| member.descriptor.version).and_then(|index| node.get(index));
        let version =
            version.and_then(|item| if let Item::Value(version) = item { Some(version.clone()) } else { None });
        if find(self).is_none_or(|slot| !self.tracker.envelope(slot).is_live()) {
            self.check_new(
                entity,
                key.as_ref(),
                version.as_ref(),
                find(self).is_none() && !(tree.is_empty() && matches!(via, Via::Pointer)),
            )?;
        }

        let class = match find(self).map(|slot| (slot, self.tracker.class(slot))) {
            Some((_, stored)) if stored.is_a(class) => stored,
            Some((slot, _)) => {
                let entity = self.tracker.describe(slot);
                return Err(Error::invalid_input(format!(
                    "The merge takes {entity} for a {}, and cannot change its class.",
                    class.name
                )));
            }
            None if class.heritage.is_abstract => {
                return Err(Error::invalid_input(format!(
                    "`{}` is abstract. Name a subclass in the new object's `$class`.",
                    class.name
                )));
            }
            None => class,
        };
        let mut leaves = Leaves::new();
        self.attributes(
            (&map.attributes, Some(class)),
            node,
            tree,
            Holder { table: entity.table(), leaves: &map.leaves, slot: find(self), whole: false },
            &mut leaves,
        )?;
        // A cycle of new entities has made this one by now.
        let slot = match find(self) {
            Some(slot) => slot,
            None => self.add(class, node, &mut leaves, via)?,
        };
        leaves.into_iter().try_for_each(|(leaf, datum)| self.assign(slot, leaf, datum))?;
        if let Some(version) = version {
            // A reference alone does not depend on what its target holds.
            self.compared.extend((matches!(via, Via::Root) || !tree.is_empty()).then_some(slot));
            self.versions.entry(slot).or_insert(version);
        }
        for (index, member) in map.attributes.iter().enumerate() {
            if let (Some(collection), Some(branch), Some(item)) =
                (Collection::of(&member.role), tree.get_for(index, Some(class)), node.get(index))
            {
                self.collection(slot, (member, collection), branch, item, node.partial.contains(&index))?;
            }
        }
        Ok(slot)
    }

    /// Refuses an object that names a row which is not there, unless it can mean a new one.
    fn check_new(&self, entity: EntityId, key: Option<&Key>, version: Option<&Value>, may_add: bool) -> Result<()> {
        let name = self.mapping.entities[entity].name();
        let generated = self.mapping.schema.tables[entity.table()].generated_key().is_some();
        match key {
            Some(key) if version.is_some_and(|version| generated || *version != Value::Int(0)) => {
                Err(Error::of_stale_copies(vec![Conflict {
                    entity: name,
                    key: key.values(),
                    deleted: true,
                    attributes: Vec::new(),
                }]))
            }
            Some(key) if generated || !may_add => {
                Err(Error::new(ErrorKind::NotFound, format!("The merge names {name} {key}, which does not exist.")))
            }
            _ => Ok(()),
        }
    }

    fn add(&mut self, class: &'static Descriptor, node: &Node, leaves: &mut Leaves, via: Via) -> Result<Slot> {
        let entity = self.mapping.entity_of(class)?;
        let map = &self.mapping.entities[entity];
        let generated = self.mapping.schema.tables[entity.table()].generated_key().is_some();
        if let Via::Collection(id, owner) = via {
            leaves
                .entry(self.mapping.relation(id).leaf)
                .or_insert(Datum::Reference(RawRef::to_handle(self.tracker.handle(owner))));
        }
        if let Some(&leaf) = map.key_leaves.iter().find(|leaf| !generated && !leaves.contains_key(leaf)) {
            return Err(Error::invalid_input(format!(
                "An object of {} lacks its key `{}`.",
                map.name(),
                map.leaves[leaf].name
            )));
        }
        let slot = self.tracker.add(class, self.mapping.instantiate(class, &Vec::from_iter(leaves.clone()))?);
        self.tracker.fix_up();
        self.added.insert(slot);
        self.labels.extend(node.label.map(|label| ((entity, label), slot)));
        Ok(slot)
    }

    fn attributes(
        &mut self,
        (members, class): (&[Member], Option<&Descriptor>),
        node: &Node,
        tree: &Tree,
        holder: Holder<'_>,
        out: &mut Leaves,
    ) -> Result<()> {
        for (index, member) in members.iter().enumerate() {
            let branch = tree.get_for(index, class);
            let attribute = member.descriptor;
            // A key finds its row, and is written only to a new one.
            let counts = if attribute.id { holder.slot.is_none() } else { branch.is_some() || holder.whole };
            let maintained = attribute.version || attribute.read_only || attribute.computed.is_some();
            if let Some(item) = node.get(index).filter(|_| counts && !maintained) {
                let trees = (
                    branch.map_or(Tree::empty(), |branch| &branch.inner),
                    branch.and_then(|branch| branch.keys.as_ref()),
                );
                self.item(member, item, trees, Holder { whole: holder.whole || attribute.id, ..holder }, out)?;
            } else if let (Some(branch), Some(target), Some(node)) =
                (branch, member.target, node.get(index).and_then(Item::node))
                && attribute.id
            {
                self.entity(target, node, &branch.inner, Via::Pointer)?;
            }
        }
        Ok(())
    }

    fn item(
        &mut self,
        member: &Member,
        item: &Item,
        (tree, keys): (&Tree, Option<&Tree>),
        holder: Holder<'_>,
        out: &mut Leaves,
    ) -> Result<()> {
        let mapping = Arc::clone(&self.mapping);
        match (&member.role, item) {
            (Role::Inverse { .. } | Role::Linked { .. }, _) => {}
            (Role::Value, Item::Value(value)) => _ = out.insert(member.leaves.start, Datum::Value(value.clone())),
            (&Role::Elements(id), _) => {
                if let Some(slot) = holder.slot.filter(|&slot| self.holds_hidden(slot, member, &mapping.elements[id])) {
                    return Err(Error::invalid_input(format!(
                        "The merge would replace `{}` of {}, which refers to a row that a default filter hides.",
                        member.descriptor.name,
                        self.tracker.describe(slot)
                    )));
                }
                let rows = self.elements(&mapping.elements[id], item, tree, keys.unwrap_or(Tree::empty()))?;
                out.insert(member.leaves.start, Datum::Elements(rows));
            }
            (Role::Embedded { members, optional }, Item::Object(node)) => {
                let is_empty = |slot: Slot| member.leaves.clone().all(|leaf| self.tracker.leaf(slot, leaf).is_null());
                if *optional && holder.slot.is_none_or(is_empty) {
                    let own = member
                        .leaves
                        .clone()
                        .filter(|&leaf| holder.leaves[leaf].group.as_ref() == Some(&member.leaves));
                    out.extend(own.map(|leaf| (leaf, mapping.blank(holder.table, &holder.leaves[leaf]))));
                }
                self.attributes((members, None), node, tree, holder, out)?;
            }
            (Role::Embedded { members, .. }, _) if !holder.whole && !tree.is_empty() && !covers(tree, members) => {
                let holds = |&slot: &Slot| member.leaves.clone().any(|leaf| !self.tracker.leaf(slot, leaf).is_null());
                if let Some(slot) = holder.slot.filter(holds) {
                    return Err(Error::invalid_input(format!(
                        "The merge would clear all of `{}` of {}, but its graph names only a part of it.",
                        member.descriptor.name,
                        self.tracker.describe(slot)
                    )));
                }
            }
            (&Role::Reference(id), Item::Object(node)) => {
                let target = self.entity(mapping.targets[id], node, tree, Via::Pointer)?;
                out.insert(member.leaves.start, Datum::Reference(RawRef::to_handle(self.tracker.handle(target))));
            }
            _ => out.extend(member.leaves.clone().map(|leaf| (leaf, Datum::NULL))),
        }
        Ok(())
    }

    fn holds_hidden(&self, slot: Slot, member: &Member, map: &ElementsMap) -> bool {
        let Datum::Elements(rows) = self.tracker.leaf(slot, member.leaves.start) else { return false };
        rows.iter().flat_map(|row| map.leaves.iter().zip(row)).any(|(leaf, datum)| match (leaf.content, datum) {
            (Content::Reference(id), Datum::Reference(reference)) => {
                self.tracker.is_hidden(self.mapping.schema.foreign_keys[id].target.entity(), reference)
            }
            _ => false,
        })
    }

    fn elements(&mut self, map: &ElementsMap, item: &Item, tree: &Tree, keys: &Tree) -> Result<Vec<Vec<Datum>>> {
        let holder = Holder { table: map.table, leaves: &map.leaves, slot: None, whole: true };
        let mut rows = Vec::new();
        for (key, element) in item.entries() {
            let blank = |(index, leaf): (usize, &Leaf)| {
                (index, if leaf.group.is_some() { Datum::NULL } else { self.mapping.blank(map.table, leaf) })
            };
            let mut row: Leaves = map.leaves.iter().enumerate().map(blank).collect();
            map.key
                .iter()
                .zip(key)
                .try_for_each(|(member, key)| self.item(member, key, (keys, None), holder, &mut row))?;
            self.item(&map.element, element, (tree, None), holder, &mut row)?;
            rows.push(row.into_values().collect());
        }
        if map.position.is_none() {
            Datum::sort(&mut rows);
        }
        Ok(rows)
    }

    /// Whether a merged leaf says what the entity's does. JSON has one `null` for NULL and for a document that is null.
    fn agrees(&self, content: Content, current: &Datum, merged: &Datum) -> bool {
        match (content, current, merged) {
            (_, Datum::Value(Value::Json(document)), Datum::Value(Value::Null)) => document == "null",
            (Content::Elements(id), Datum::Elements(current), Datum::Elements(merged)) => {
                let leaves = &self.mapping.elements[id].leaves;
                let same = |(one, other): (&Vec<Datum>, &Vec<Datum>)| {
                    leaves.iter().enumerate().all(|(at, leaf)| self.agrees(leaf.content, &one[at], &other[at]))
                };
                current.len() == merged.len() && current.iter().zip(merged).all(same)
            }
            _ => self.tracker.same(content, current, merged),
        }
    }

    fn assign(&mut self, slot: Slot, index: usize, datum: Datum) -> Result<()> {
        let leaf = &self.mapping.entities[self.tracker.envelope(slot).entity()].leaves[index];
        if self.agrees(leaf.content, &self.tracker.leaf(slot, index), &datum) {
            return Ok(());
        }
        if self
            .edits
            .get(&slot)
            .and_then(|edits| edits.get(&index))
            .is_some_and(|earlier| !self.agrees(leaf.content, earlier, &datum))
        {
            let entity = self.tracker.describe(slot);
            let name = &leaf.name;
            return Err(Error::invalid_input(format!(
                "{entity} stands in the merge twice, with different new values for `{name}`."
            )));
        }
        self.edited.insert(slot);
        self.edits.entry(slot).or_default().insert(index, datum);
        Ok(())
    }

    fn collection(
        &mut self,
        owner: Slot,
        (member, collection): (&Member, Collection),
        branch: &Branch,
        item: &Item,
        partial: bool,
    ) -> Result<()> {
        let Some(target) = member.target else { return Ok(()) };
        let via = if let Collection::Inverse(id) = collection { Via::Collection(id, owner) } else { Via::Pointer };
        let listed = item
            .entries()
            .into_iter()
            .filter_map(|(_, item)| item.node())
            .map(|node| self.entity(target, node, &branch.inner, via));
        let listed: indexmap::IndexSet<Slot> = listed.collect::<Result<_>>()?;
        let current: HashSet<Slot> = self.tracker.members(owner, collection).into_iter().collect();
        // Without the filter that hid some members, there is no telling which the sender has seen.
        let seen =
            self.walk.members.get(&(address(&branch.inner), owner)).filter(|_| !partial || !branch.filter.is_true());
        let dropped =
            seen.into_iter().flatten().filter(|&member| !listed.contains(member)).map(|&member| (member, false));
        let joined = listed
            .iter()
            .filter(|&member| !current.contains(member) || self.added.contains(member))
            .map(|&member| (member, true));
        for (other, wanted) in dropped.chain(joined).collect::<Vec<(Slot, bool)>>() {
            self.edited.insert(owner);
            match collection {
                Collection::Inverse(id) if wanted => self.assign(
                    other,
                    self.mapping.relation(id).leaf,
                    Datum::Reference(RawRef::to_handle(self.tracker.handle(owner))),
                )?,
                Collection::Inverse(id) => self.released.push((other, self.mapping.relation(id).leaf)),
                Collection::Linked(..) => self.links.push((owner, member.clone(), other, wanted)),
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let mut slots: Vec<Slot> =
            self.edited.union(&self.compared).copied().filter(|slot| !self.added.contains(slot)).collect();
        slots.sort_unstable();
        let mut conflicts = Vec::new();
        for slot in slots {
            let edited = self.edited.contains(&slot);
            let map = self.tracker.map(slot);
            let entity = self.tracker.describe(slot);
            let permitted = self.reachable.as_ref().is_none_or(|reachable| reachable.contains(&slot));
            if edited && !permitted {
                return Err(Error::invalid_input(format!(
                    "The merge would change {entity}, which its graph does not reach from its root. Name it by its key alone, or merge it by itself."
                )));
            }
            conflicts.extend(self.stale_indicators(slot));
            let Some(leaf) = map.version.filter(|_| permitted && self.tracker.envelope(slot).is_stored()) else {
                continue;
            };
            let (name, Datum::Value(theirs)) = (map.leaves[leaf].name.clone(), self.tracker.leaf(slot, leaf)) else {
                continue;
            };
            match self.versions.get(&slot) {
                None => {
                    return Err(Error::invalid_input(format!(
                        "The merge changes {entity} without its `{name}`. Send the version that was read."
                    )));
                }
                Some(read) if *read == theirs => {}
                Some(read) => conflicts.push(Conflict {
                    entity: map.name(),
                    key: self.tracker.envelope(slot).key().map(Key::values).unwrap_or_default(),
                    deleted: false,
                    attributes: vec![AttributeConflict { name, read: read.clone(), ours: read.clone(), theirs }],
                }),
            }
        }
        if conflicts.is_empty() { Ok(()) } else { Err(Error::of_stale_copies(conflicts)) }
    }

    /// No client sets an indicator that Envelope or the database keeps, so another value in it is that of an older row.
    fn stale_indicators(&self, slot: Slot) -> Option<Conflict> {
        let map = self.tracker.map(slot);
        let columns = &self.mapping.schema.tables[self.tracker.envelope(slot).entity().table()].columns;
        let stale = |&leaf: &usize| match (
            map.leaves[leaf].content,
            self.edits.get(&slot)?.get(&leaf)?,
            self.tracker.leaf(slot, leaf),
        ) {
            (Content::Column(column), Datum::Value(read), Datum::Value(theirs))
                if columns[column].read_only || columns[column].stamp.is_some() =>
            {
                Some(AttributeConflict {
                    name: map.leaves[leaf].name.clone(),
                    read: read.clone(),
                    ours: read.clone(),
                    theirs,
                })
            }
            _ => None,
        };
        let attributes: Vec<AttributeConflict> = map.indicators.iter().filter_map(stale).collect();
        let is_stale = !attributes.is_empty() && self.tracker.envelope(slot).is_stored();
        is_stale.then(|| Conflict { attributes, ..self.tracker.bare_conflict(slot) })
    }
}

/// Whether a subgraph names every attribute of an embeddable.
fn covers(tree: &Tree, members: &[Member]) -> bool {
    members.iter().enumerate().all(|(index, member)| match (tree.get(index), &member.role) {
        (Some(branch), Role::Embedded { members, .. }) => branch.inner.is_empty() || covers(&branch.inner, members),
        (branch, _) => branch.is_some(),
    })
}
