//! Loads a graph, level by level: one statement for each association or element collection, whatever the rows.
//!
//! A default fetch graph may be cyclic. It ends because no entity is visited with it twice.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;

use super::Loader;
use crate::error::Result;
use crate::graph::{Branch, Tree};
use crate::model::{
    Content, Datum, Descriptor, EntityId, EntityMap, ForeignKeyId, Leaf, Mapping, Member, PRIMARY, Role,
};
use crate::query::{Bindings, Condition, Defaults, Select};
use crate::track::{Collection, Slot};
use crate::value::Key;

/// What an attribute that the graph does not name gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Nothing, but a named one without a subgraph gets its target's default fetch graph.
    Fetch,
    /// What its mapping says.
    Load,
    /// Nothing at all.
    Exact,
}

/// Entities, and the part of the graph that applies to them.
pub(crate) struct Visit<'g> {
    pub(crate) entity: EntityId,
    pub(crate) slots: Vec<Slot>,
    pub(crate) tree: &'g Tree,
    pub(crate) mode: Mode,
}

/// The settings and the memory of one operation's walks.
#[derive(Default)]
pub(crate) struct Walk {
    /// Read what the graph names even where it is loaded.
    pub(crate) afresh: bool,
    pub(crate) bindings: Bindings,
    pub(crate) defaults: Defaults,
    /// The first visit is to every row of its table.
    pub(crate) covers_table: bool,
    /// In `Exact` mode: the entities that each subgraph was applied to, and the members that each branch showed.
    pub(crate) visited: HashSet<(usize, Slot)>,
    pub(crate) members: HashMap<(usize, Slot), Vec<Slot>>,
}

/// Tells the parts of one graph apart.
pub(crate) fn address<T>(part: &T) -> usize {
    std::ptr::from_ref(part).addr()
}

/// An association to follow, with the graph for its targets.
struct Hop<'m, 'g> {
    member: &'m Member,
    branch: Option<&'g Branch>,
    tree: &'g Tree,
    mode: Mode,
    /// The element collection whose rows hold the reference.
    elements: Option<usize>,
    /// The classes of the entities to follow it from, unless that is all.
    classes: Option<&'g [&'static Descriptor]>,
}

/// What a graph asks of one entity.
#[derive(Default)]
pub(crate) struct Demand<'m, 'g> {
    leaves: Vec<usize>,
    /// The lazy leaves that it names for only some of the classes that have them.
    narrowed: IndexMap<usize, &'g [&'static Descriptor]>,
    hops: Vec<Hop<'m, 'g>>,
}

impl<'m, 'g> Demand<'m, 'g> {
    pub(crate) fn of(mapping: &'m Mapping, entity: EntityId, tree: &'g Tree, mode: Mode) -> Self {
        let mut demand = Self::default();
        let map = &mapping.entities[entity];
        demand.add_all(mapping, &map.leaves, &map.attributes, (tree, mode), (None, None));
        demand
    }

    fn add_all(
        &mut self,
        mapping: &'m Mapping,
        leaves: &[Leaf],
        members: &'m [Member],
        (tree, mode): (&'g Tree, Mode),
        (elements, classes): (Option<usize>, Option<&'g [&'static Descriptor]>),
    ) {
        for (index, member) in members.iter().enumerate() {
            let branch = tree.get(index);
            let copies_key = mode == Mode::Exact && member.descriptor.id;
            if branch.is_some() || mode == Mode::Load && member.eager || copies_key {
                let inner = branch.map_or(Tree::empty(), |branch| &branch.inner);
                let named = branch.map(|branch| branch.only.as_slice()).filter(|only| !only.is_empty());
                let declared = member.descriptor.subclass.as_ref().map(std::slice::from_ref);
                let classes = named.filter(|_| mode != Mode::Load || !member.eager).or(declared).or(classes);
                self.add(
                    mapping,
                    leaves,
                    Hop {
                        classes,
                        member,
                        branch,
                        tree: inner,
                        mode: mode.inside(branch.is_none_or(|branch| branch.bare)),
                        elements,
                    },
                    mode,
                );
            }
        }
    }

    fn add(&mut self, mapping: &'m Mapping, leaves: &[Leaf], hop: Hop<'m, 'g>, outer: Mode) {
        let member = hop.member;
        let is_lazy = |leaf: &Leaf| leaf.lazy.is_some_and(|lazy| std::ptr::eq(lazy, member.descriptor));
        for leaf in member.leaves.clone().filter(|&leaf| hop.elements.is_none() && is_lazy(&leaves[leaf])) {
            match hop.classes.filter(|classes| leaves[leaf].subclass.is_none_or(|own| !classes.contains(&own))) {
                Some(classes) => _ = self.narrowed.insert(leaf, classes),
                None => self.leaves.push(leaf),
            }
        }
        match &member.role {
            Role::Value => {}
            Role::Embedded { members, .. } => {
                self.add_all(mapping, leaves, members, (hop.tree, hop.mode), (hop.elements, hop.classes))
            }
            Role::Elements(id) => {
                let map = &mapping.elements[*id];
                let elements = Some(member.leaves.start);
                self.add(mapping, &map.leaves, Hop { member: &map.element, elements, ..hop }, outer);
                if let Some(key) = &map.key {
                    let keys = hop.branch.and_then(|branch| branch.keys.as_ref());
                    let tree = keys.unwrap_or(Tree::empty());
                    let mode = outer.inside(keys.is_none());
                    self.add(mapping, &map.leaves, Hop { member: key, tree, mode, elements, ..hop }, outer);
                }
            }
            _ => self.hops.push(hop),
        }
    }

    /// The lazy columns that the entity's own SELECT can bring.
    pub(crate) fn columns(&self, map: &EntityMap) -> Vec<usize> {
        map.lazy_groups(&self.leaves)
    }

    /// Whether some leaves take statements of their own.
    pub(crate) fn has_elements(&self, map: &EntityMap) -> bool {
        !self.narrowed.is_empty()
            || self.leaves.iter().any(|&leaf| matches!(map.leaves[leaf].content, Content::Elements(_)))
    }

    pub(crate) fn names_association(&self) -> bool {
        self.hops.iter().any(|hop| hop.branch.is_some() && hop.elements.is_none())
    }

    /// Whether it takes more statements than the entity's own.
    pub(crate) fn goes_further(&self, map: &EntityMap) -> bool {
        !self.hops.is_empty() || self.has_elements(map)
    }
}

impl Hop<'_, '_> {
    /// Whether every row of the target's table has an owner.
    fn leaves_no_row_out(&self, mapping: &Mapping) -> bool {
        let (Role::Inverse { foreign_key, .. }, None) = (&self.member.role, self.classes) else { return false };
        let foreign_key = &mapping.schema.foreign_keys[*foreign_key];
        let columns = &mapping.schema.tables[foreign_key.table].columns;
        foreign_key.constrained && foreign_key.columns.iter().all(|&column| !columns[column].nullable)
    }
}

impl Mode {
    fn inside(self, bare: bool) -> Self {
        if self == Self::Fetch && bare { Self::Load } else { self }
    }
}

impl Loader<'_> {
    pub(crate) async fn walk(&mut self, first: Visit<'_>, walk: &mut Walk) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let mut open = VecDeque::from([(first, walk.covers_table)]);
        let mut defaults: HashSet<Slot> = HashSet::default();
        while let Some((Visit { entity, mut slots, tree, mode }, covers_table)) = open.pop_front() {
            let demand = Demand::of(&mapping, entity, tree, mode);
            match mode {
                Mode::Exact => slots.retain(|&slot| walk.visited.insert((address(tree), slot))),
                _ if demand.leaves.is_empty() && !demand.goes_further(&mapping.entities[entity]) => continue,
                Mode::Load if tree.is_empty() => slots.retain(|&slot| defaults.insert(slot)),
                _ => {}
            }
            if slots.is_empty() {
                continue;
            }
            let targets = demand.hops.iter().filter_map(|hop| Some((hop, mapping.target(&hop.member.role)?)));
            let next: Vec<_> =
                targets.map(|(hop, target)| (hop, target, Demand::of(&mapping, target, hop.tree, hop.mode))).collect();
            let goes_on = next.iter().any(|(_, target, next)| next.goes_further(&mapping.entities[*target]));
            if goes_on
                || demand.hops.len() + usize::from(!demand.leaves.is_empty()) > 1
                || demand.has_elements(&mapping.entities[entity])
            {
                self.session.share_snapshot();
            }
            self.load_lazies(entity, &slots, &demand.leaves, walk.afresh && !tree.is_empty()).await?;
            for (&leaf, classes) in &demand.narrowed {
                self.load_lazies(entity, &self.of_classes(&slots, Some(classes)), &[leaf], walk.afresh).await?;
            }
            for (hop, target, next) in next {
                let owners = self.of_classes(&slots, hop.classes);
                let covers_table = covers_table && hop.leaves_no_row_out(&mapping);
                let slots = self
                    .hop(&owners, hop, (target, &next.columns(&mapping.entities[target])), covers_table, walk)
                    .await?;
                let is_filtered = hop.branch.is_some_and(|branch| !branch.filter.is_true());
                open.push_back((
                    Visit { entity: target, slots, tree: hop.tree, mode: hop.mode },
                    covers_table && !is_filtered,
                ));
            }
        }
        Ok(())
    }

    fn of_classes(&self, slots: &[Slot], classes: Option<&[&Descriptor]>) -> Vec<Slot> {
        let is_among =
            |&slot: &Slot| classes.is_none_or(|classes| classes.iter().any(|class| self.tracker.is_a(slot, class)));
        slots.iter().copied().filter(is_among).collect()
    }

    async fn hop(
        &mut self,
        owners: &[Slot],
        hop: &Hop<'_, '_>,
        (target, lazies): (EntityId, &[usize]),
        covers_table: bool,
        walk: &mut Walk,
    ) -> Result<Vec<Slot>> {
        let member = hop.member;
        let mut select = Select::under(self.tracker.mapping.entities[target].descriptor, &walk.defaults);
        select.covers_table = covers_table;
        match (hop.elements, &member.role, hop.branch) {
            (Some(leaf), &Role::Reference(foreign_key), _) => {
                let rows = owners.iter().filter_map(|&owner| {
                    if let Datum::Elements(rows) = self.tracker.leaf(owner, leaf) { Some(rows) } else { None }
                });
                let references =
                    rows.flatten().filter_map(|row| row[member.leaves.start].reference().cloned()).collect();
                return Ok(self
                    .load_targets(foreign_key, references, lazies, false, &walk.defaults)
                    .await?
                    .into_iter()
                    .collect());
            }
            (_, &Role::Reference(foreign_key), None)
                if hop.mode == Mode::Load && !self.is_filtered(target, &walk.defaults) =>
            {
                self.load_ancestry(owners, foreign_key, lazies).await?
            }
            (_, _, Some(branch)) => {
                (select.filter, select.order, select.bindings) =
                    (branch.filter.clone(), branch.order.clone(), walk.bindings.clone())
            }
            _ => {}
        }
        let afresh = hop.branch.is_some() && walk.afresh || !select.filter.is_true() || !select.order.is_empty();
        let reached = self.load_association(owners, member, lazies, &select, afresh).await?;
        if hop.mode == Mode::Exact && Collection::of(&member.role).is_some() {
            for &owner in owners {
                walk.members.insert((address(hop.tree), owner), self.tracker.related(owner, member)?);
            }
        }
        Ok(reached)
    }

    /// An eager reference to the entity's own table is followed to its end by one recursive statement.
    async fn load_ancestry(&mut self, owners: &[Slot], id: ForeignKeyId, lazies: &[usize]) -> Result<()> {
        let catalog = self.session.catalog().await?;
        let foreign_key = &catalog.schema.foreign_keys[id];
        let relation = self.tracker.mapping.relation(id).clone();
        let simple = self.tracker.mapping.entities[relation.child].spread.is_none()
            && foreign_key.key == PRIMARY
            && foreign_key.columns.len() == 1
            && !catalog.schema.tables[relation.child.table()].is_inexact(PRIMARY);
        if relation.child != relation.parent || !simple || !catalog.dialect.short_cuts {
            return Ok(());
        }
        let references =
            owners.iter().filter_map(|&owner| self.tracker.leaf(owner, relation.leaf).reference().cloned());
        let keys: Vec<Key> = references
            .filter(|reference| matches!(self.tracker.resolve(relation.parent, reference), Ok(None)))
            .filter_map(|reference| reference.key)
            .collect();
        if !keys.is_empty() {
            let select = Select {
                filter: Condition::Ancestry(id, keys),
                ..Select::new(self.tracker.mapping.entities[relation.child].descriptor)
            };
            self.fetch(relation.child, lazies, &select).await?;
        }
        Ok(())
    }
}
