//! Loads one attribute for many entities, in one statement.

use std::sync::Arc;

use indexmap::IndexSet;

use super::Loader;
use super::walk::{Mode, Visit};
use crate::error::Result;
use crate::graph::Tree;
use crate::model::{Content, EntityId, ForeignKeyId, Member, PRIMARY, Path, RawRef, Role};
use crate::query::{Defaults, Select};
use crate::sql::Via;
use crate::track::{Collection, Reading, Slot};
use crate::value::Key;

impl Loader<'_> {
    pub(crate) async fn load_attribute(&mut self, slot: Slot, path: Path) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let entity = self.tracker.envelope(slot).entity();
        let member = mapping.entities[entity].member(path)?;
        if self.has_loaded(slot, member) {
            return Ok(());
        }
        let mut tree = Tree::default();
        tree.change(path, |branch| branch.bare = true);
        let visit = Visit { entity, slots: self.tracker.cohort(slot), tree: &tree, mode: Mode::Fetch };
        self.walk(visit, &mut self.new_walk()).await
    }

    fn has_loaded(&self, slot: Slot, member: &Member) -> bool {
        let filtered =
            self.tracker.mapping.target(&member.role).filter(|&target| self.is_filtered(target, self.defaults));
        let is_judged = |target: EntityId| {
            let leaf = self.tracker.leaf(slot, member.leaves.start);
            leaf.reference().is_none_or(|reference| self.tracker.is_visible(target, reference).is_some())
        };
        match (Collection::of(&member.role), &member.role) {
            (Some(collection), _) => self.tracker.is_loaded(slot, collection, filtered.is_some()),
            (None, Role::Reference(_)) => self.tracker.related(slot, member).is_ok() && filtered.is_none_or(is_judged),
            _ => member.leaves.clone().all(|leaf| !self.tracker.leaf(slot, leaf).is_absent()),
        }
    }

    /// Loads an association for those of `owners` that lack it, or for all if `afresh`. Returns where it leads.
    pub(crate) async fn load_association(
        &mut self,
        owners: &[Slot],
        member: &Member,
        lazies: &[usize],
        select: &Select,
        afresh: bool,
    ) -> Result<Vec<Slot>> {
        let reached: Vec<Slot> = match (Collection::of(&member.role), &member.role) {
            (Some(collection), _) => {
                let target = collection.target(&self.tracker.mapping);
                let is_filtered = self.is_filtered(target, &select.defaults);
                let afresh = afresh || is_filtered && self.is_lifted(target, &select.defaults);
                let lacking: Vec<Slot> = owners
                    .iter()
                    .copied()
                    .filter(|&owner| afresh || !self.tracker.is_loaded(owner, collection, is_filtered))
                    .collect();
                let select =
                    Select { covers_table: select.covers_table && lacking.len() == owners.len(), ..select.clone() };
                let arrived = self.load_members(collection, &lacking, lazies, &select, false).await?;
                let members = owners.iter().flat_map(|&owner| self.tracker.reached(owner, member, collection));
                match (arrived.filter(|_| lacking.len() == owners.len()), collection) {
                    (Some(arrived), _) => arrived,
                    (None, Collection::Inverse(_)) => members.collect(),
                    (None, Collection::Linked(..)) => Vec::from_iter(members.collect::<IndexSet<Slot>>()),
                }
            }
            (None, &Role::Reference(foreign_key)) => {
                let references = owners
                    .iter()
                    .filter_map(|&owner| self.tracker.leaf(owner, member.leaves.start).reference().cloned());
                Vec::from_iter(
                    self.load_targets(foreign_key, references.collect(), lazies, afresh, &select.defaults).await?,
                )
            }
            _ => Vec::new(),
        };
        self.tracker.enlist(&reached);
        Ok(reached)
    }

    pub(crate) async fn load_targets(
        &mut self,
        foreign_key: ForeignKeyId,
        references: Vec<RawRef>,
        lazies: &[usize],
        afresh: bool,
        defaults: &Defaults,
    ) -> Result<IndexSet<Slot>> {
        let target = self.tracker.mapping.schema.foreign_keys[foreign_key].target;
        let mut wanted: indexmap::IndexMap<u16, IndexSet<Key>> = indexmap::IndexMap::new();
        let is_filtered = self.is_filtered(target.entity(), defaults);
        let is_lifted = self.is_lifted(target.entity(), defaults);
        for reference in &references {
            let is_unjudged = match self.tracker.is_visible(target.entity(), reference) {
                None => is_filtered || self.tracker.is_hidden(target.entity(), reference),
                Some(false) => afresh || is_lifted,
                Some(true) => is_filtered && afresh && reference.stored,
            };
            let name = match self.tracker.resolve(target.entity(), reference)? {
                _ if is_unjudged => reference.key.clone().map(|key| (reference.via, key)),
                _ if self.tracker.is_hidden(target.entity(), reference) => None,
                Some(slot) => self
                    .tracker
                    .stored_key(slot, PRIMARY)
                    .filter(|_| afresh && self.tracker.envelope(slot).is_live())
                    .map(|key| (0, key)),
                None => reference.key.clone().map(|key| (reference.via, key)),
            };
            name.into_iter().for_each(|(via, key)| _ = wanted.entry(via).or_default().insert(key));
        }
        for (via, keys) in wanted {
            let keys = Vec::from_iter(keys);
            let found = self.fetch_visible(target.entity(), via, &keys, lazies, defaults).await?;
            for (key, found) in keys.into_iter().zip(found) {
                if found.is_none() && !is_filtered {
                    self.tracker.note_answer(target.entity(), via, &key, None);
                }
                let is_telling = is_filtered && !(is_lifted && found.is_some());
                self.tracker.note_visibility(target.entity(), via, key, is_telling.then_some(found.is_some()));
            }
        }
        let found = references
            .iter()
            .filter(|reference| !self.tracker.is_hidden(target.entity(), reference))
            .filter_map(|reference| self.tracker.resolve(target.entity(), reference).ok().flatten());
        Ok(found.filter(|&slot| self.tracker.envelope(slot).is_live()).collect())
    }

    /// Loads the targets of references, and remembers which do not exist.
    pub(crate) async fn load_rows(&mut self, entity: EntityId, via: u16, keys: &[Key]) -> Result<()> {
        let found = self.fetch_by_key(entity, via, keys, &[]).await?;
        keys.iter()
            .zip(found)
            .filter(|(_, slot)| slot.is_none())
            .for_each(|(key, _)| self.tracker.note_answer(entity, via, key, None));
        Ok(())
    }

    /// Reads every member, whatever the default filters.
    pub(crate) async fn reload_members(&mut self, collection: Collection, owners: &[Slot]) -> Result<()> {
        let target = collection.target(&self.tracker.mapping);
        let select = Select::new(self.tracker.mapping.entities[target].descriptor);
        self.load_members(collection, owners, &[], &select, self.is_filtered(target, self.defaults)).await.map(drop)
    }

    /// Reads a collection again for those of `owners` that show it.
    pub(crate) async fn refresh_members(&mut self, collection: Collection, mut owners: Vec<Slot>) -> Result<()> {
        let target = collection.target(&self.tracker.mapping);
        let select = Select::under(self.tracker.mapping.entities[target].descriptor, self.defaults);
        owners.retain(|&owner| self.tracker.was_loaded(owner, collection));
        self.load_members(collection, &owners, &[], &select, false).await.map(drop)
    }

    /// Returns the members of all `owners`, where that takes no further work.
    async fn load_members(
        &mut self,
        collection: Collection,
        owners: &[Slot],
        lazies: &[usize],
        select: &Select,
        unseen: bool,
    ) -> Result<Option<Vec<Slot>>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let (via, key) = match collection {
            Collection::Inverse(id) => {
                (Via::Columns(&mapping.schema.foreign_keys[id].columns), mapping.schema.foreign_keys[id].key)
            }
            Collection::Linked(link, side) => (Via::Link(link, side), PRIMARY),
        };
        let (positions, keys): (Vec<usize>, Vec<Key>) = owners
            .iter()
            .enumerate()
            .filter_map(|(at, &owner)| Some((at, self.tracker.stored_key(owner, key)?)))
            .unzip();
        let target = mapping.entity_of(select.entity)?;
        let narrowed = !select.filter.is_true();
        let ordered = !select.order.is_empty();
        let reading = Reading {
            narrowed,
            ordered,
            screened: self.is_filtered(target, &select.defaults),
            lifted: self.is_lifted(target, &select.defaults),
            unseen,
        };
        let is_first = self.tracker.has_none(target) && !(narrowed || ordered || reading.screened || unseen);
        let mut found = self.fetch_matching(target, lazies, select, (via, &keys)).await?;
        if let (Collection::Inverse(foreign_key), true) = (collection, is_first && keys.len() == owners.len())
            && self.tracker.fill_first(foreign_key, owners, keys, &mut found)
        {
            return Ok(Some(found.into_iter().map(|(_, member)| member).collect()));
        }
        let mut members = vec![Vec::new(); owners.len()];
        found.into_iter().for_each(|(position, member)| members[positions[position]].push(member));
        let mut strays = Vec::new();
        for (&owner, members) in owners.iter().zip(members) {
            strays.extend(self.tracker.fill(owner, collection, &members, reading));
        }
        // Someone else has moved or deleted these.
        self.refetch(target, &strays, &[]).await.map(|()| None)
    }

    /// Loads lazy leaves for those of `slots` that lack one. Element collections are loaded for all if `afresh`.
    pub(crate) async fn load_lazies(
        &mut self,
        entity: EntityId,
        slots: &[Slot],
        leaves: &[usize],
        afresh: bool,
    ) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let all = &mapping.entities[entity].leaves;
        let lacking = |unit: &Self, leaves: &[usize]| -> Vec<Slot> {
            slots
                .iter()
                .copied()
                .filter(|&slot| leaves.iter().any(|&leaf| unit.tracker.leaf(slot, leaf).is_absent()))
                .collect()
        };
        let columns = mapping.entities[entity].lazy_groups(leaves);
        self.refetch(entity, &lacking(self, &columns), &columns).await?;
        for &leaf in leaves {
            if let Content::Elements(id) = all[leaf].content {
                self.load_elements(id, leaf, &if afresh { slots.to_vec() } else { lacking(self, &[leaf]) }).await?;
            }
        }
        Ok(())
    }
}
