//! Loads one attribute for many entities, in one statement.

use std::sync::Arc;

use indexmap::IndexSet;

use super::UnitOfWork;
use super::layout::{Layout, misfit};
use super::walk::{Mode, Visit};
use crate::error::Result;
use crate::graph::Tree;
use crate::model::{
    Content, Datum, ElementsId, EntityId, ForeignKeyId, Member, PRIMARY, Path, RawRef, Reader, Role, Row,
};
use crate::query::{Defaults, Select};
use crate::sql::Via;
use crate::track::{Collection, Reading, Slot};
use crate::value::{ColumnType, Key};

impl UnitOfWork {
    pub(super) async fn load_attribute(&mut self, slot: Slot, path: Path) -> Result<()> {
        let (mapping, entity) = (Arc::clone(&self.tracker.mapping), self.tracker.envelope(slot).entity());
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
            self.tracker.mapping.target(&member.role).filter(|&target| self.is_filtered(target, &self.defaults));
        let is_judged = |target: EntityId| {
            let leaf = self.tracker.leaf(slot, member.leaves.start);
            leaf.reference().is_none_or(|reference| self.tracker.verdict(target, reference).is_some())
        };
        match (Collection::of(&member.role), &member.role) {
            (Some(collection), _) => self.tracker.is_loaded(slot, collection, filtered.is_some()),
            (None, Role::Reference(_)) => self.tracker.related(slot, member).is_ok() && filtered.is_none_or(is_judged),
            _ => member.leaves.clone().all(|leaf| !self.tracker.leaf(slot, leaf).is_absent()),
        }
    }

    /// Loads an association for those of `owners` that lack it, or for all if `afresh`. Returns where it leads.
    pub(super) async fn load_association(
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

    pub(super) async fn load_targets(
        &mut self,
        foreign_key: ForeignKeyId,
        references: Vec<RawRef>,
        lazies: &[usize],
        afresh: bool,
        defaults: &Defaults,
    ) -> Result<IndexSet<Slot>> {
        let target = self.tracker.mapping.schema.foreign_keys[foreign_key].target;
        let mut wanted: indexmap::IndexMap<u16, IndexSet<Key>> = indexmap::IndexMap::new();
        let (is_filtered, is_lifted) = (self.is_filtered(target, defaults), self.is_lifted(target, defaults));
        for reference in &references {
            let is_unjudged = match self.tracker.verdict(target, reference) {
                None => is_filtered || self.tracker.is_hidden(target, reference),
                Some(false) => afresh || is_lifted,
                Some(true) => is_filtered && afresh && reference.stored,
            };
            let name = match self.tracker.resolve(target, reference)? {
                _ if is_unjudged => reference.key.clone().map(|key| (reference.via, key)),
                _ if self.tracker.is_hidden(target, reference) => None,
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
            let found = self.fetch_visible(target, via, &keys, lazies, defaults).await?;
            for (key, found) in keys.into_iter().zip(found) {
                if found.is_none() && !is_filtered {
                    self.tracker.note_answer(target, via, &key, None);
                }
                let is_telling = is_filtered && !(is_lifted && found.is_some());
                self.tracker.note_verdict(target, via, key, is_telling.then_some(found.is_some()));
            }
        }
        let found = references
            .iter()
            .filter(|reference| !self.tracker.is_hidden(target, reference))
            .filter_map(|reference| self.tracker.resolve(target, reference).ok().flatten());
        Ok(found.filter(|&slot| self.tracker.envelope(slot).is_live()).collect())
    }

    /// Loads the targets of references, and remembers which do not exist.
    pub(super) async fn load_rows(&mut self, entity: EntityId, via: u16, keys: &[Key]) -> Result<()> {
        let found = self.fetch_by_key(entity, via, keys, &[]).await?;
        keys.iter()
            .zip(found)
            .filter(|(_, slot)| slot.is_none())
            .for_each(|(key, _)| self.tracker.note_answer(entity, via, key, None));
        Ok(())
    }

    /// Reads every member, whatever the default filters.
    pub(super) async fn reload_members(&mut self, collection: Collection, owners: &[Slot]) -> Result<()> {
        let target = collection.target(&self.tracker.mapping);
        let select = Select::new(self.tracker.mapping.entities[target].descriptor);
        self.load_members(collection, owners, &[], &select, self.is_filtered(target, &self.defaults)).await.map(drop)
    }

    /// Reads a collection again for those of `owners` that show it.
    pub(super) async fn refresh_members(&mut self, collection: Collection, mut owners: Vec<Slot>) -> Result<()> {
        let target = collection.target(&self.tracker.mapping);
        let select = Select::under(self.tracker.mapping.entities[target].descriptor, &self.defaults);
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
        let (narrowed, ordered) = (!select.filter.is_true(), !select.order.is_empty());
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
    pub(super) async fn load_lazies(
        &mut self,
        entity: EntityId,
        slots: &[Slot],
        leaves: &[usize],
        afresh: bool,
    ) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let (all, lacking) = (&mapping.entities[entity].leaves, |unit: &Self, leaves: &[usize]| -> Vec<Slot> {
            slots
                .iter()
                .copied()
                .filter(|&slot| leaves.iter().any(|&leaf| unit.tracker.leaf(slot, leaf).is_absent()))
                .collect()
        });
        let columns = mapping.entities[entity].lazy_groups(leaves);
        self.refetch(entity, &lacking(self, &columns), &columns).await?;
        for &leaf in leaves {
            if let Content::Elements(id) = all[leaf].content {
                self.load_elements(id, leaf, &if afresh { slots.to_vec() } else { lacking(self, &[leaf]) }).await?;
            }
        }
        Ok(())
    }

    /// Reads again all that is loaded of these entities, apart from their collections.
    pub(super) async fn reload(&mut self, entity: EntityId, slots: &[Slot]) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let lazies = mapping.entities[entity].leaves.iter().enumerate().filter(|(_, leaf)| leaf.lazy.is_some());
        let holders = |leaf: usize| {
            slots
                .iter()
                .copied()
                .filter(|&slot| {
                    self.tracker.inherits(slot, mapping.entities[entity].leaves[leaf].subclass)
                        && !self.tracker.leaf(slot, leaf).is_absent()
                })
                .collect::<Vec<Slot>>()
        };
        let loaded: Vec<(usize, Content, Vec<Slot>)> = lazies
            .map(|(index, leaf)| (index, leaf.content, holders(index)))
            .filter(|(.., holders)| !holders.is_empty())
            .collect();
        self.refetch(entity, slots, &loaded.iter().map(|(leaf, ..)| *leaf).collect::<Vec<usize>>()).await?;
        for (leaf, content, holders) in loaded {
            if let Content::Elements(id) = content {
                self.load_elements(id, leaf, &holders).await?;
            }
        }
        Ok(())
    }

    async fn load_elements(&mut self, id: ElementsId, leaf: usize, owners: &[Slot]) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let (map, owner) = (&mapping.elements[id], &mapping.schema.foreign_keys[mapping.elements[id].owner]);
        let owners = owners.iter().filter(|&&slot| self.tracker.is_a(slot, mapping.targets[map.owner]));
        let (owners, keys): (Vec<Slot>, Vec<Key>) =
            owners.filter_map(|&slot| Some((slot, self.tracker.stored_key(slot, PRIMARY)?))).unzip();
        let mut layout = Layout::new(&mapping, map.table, &map.leaves, &[]);
        layout.cell(map.position.unwrap_or(owner.columns[0]));
        let select = Select::new(mapping.entities[owner.target].descriptor);
        let decode =
            |layout: &Layout, row: &mut dyn Row, rows: &mut Vec<_>| layout.element(row).map(|row| rows.push(row));
        let (positions, rows) =
            self.read_matching(layout, &select, (Via::Columns(&owner.columns), &keys), decode).await?;
        let mut rows: Vec<_> = positions.into_iter().zip(rows).collect();
        rows.sort_by_key(|&(owner, (position, _))| (owner, position));

        // An entity is a member or a key by its handle, so those are loaded with the collection.
        for (index, leaf) in map.leaves.iter().enumerate() {
            let Content::Reference(foreign_key) = leaf.content else { continue };
            let references = rows.iter().filter_map(|(_, (_, row))| row[index].reference().cloned());
            let targets =
                self.load_targets(foreign_key, references.collect(), &[], false, &self.defaults.clone()).await?;
            self.tracker.enlist(&Vec::from_iter(targets));
            for (_, (_, row)) in &mut rows {
                if let Datum::Reference(reference) = &mut row[index] {
                    let entity = mapping.schema.foreign_keys[foreign_key].target;
                    let target = self.tracker.resolve(entity, reference)?;
                    reference.handle = target
                        .filter(|_| !self.tracker.is_hidden(entity, reference))
                        .filter(|&slot| {
                            !self.tracker.envelope(slot).stub && self.tracker.is_a(slot, mapping.targets[foreign_key])
                        })
                        .map(|slot| self.tracker.handle(slot));
                }
            }
        }
        let mut rows = rows.into_iter().peekable();
        for (position, &slot) in owners.iter().enumerate() {
            let own = std::iter::from_fn(|| rows.next_if(|(owner, _)| *owner == position));
            let (positions, mut elements): (Vec<i64>, Vec<Vec<Datum>>) = own.map(|(_, row)| row).unzip();
            match map.position {
                None => Datum::sort(&mut elements),
                _ if positions.iter().copied().eq(0..positions.len() as i64) => {
                    _ = self.tracker.positions.remove(&(slot, map.table))
                }
                _ => _ = self.tracker.positions.insert((slot, map.table), positions),
            }
            let mut fresh = vec![Datum::Absent; self.tracker.map(slot).leaves.len()];
            fresh[leaf] = Datum::Elements(elements);
            self.conflicts.extend(self.tracker.merge(slot, fresh)?);
        }
        Ok(())
    }
}

impl Layout {
    /// The position of an element, if it is in a list, and its leaves.
    fn element(&self, row: &mut dyn Row) -> Result<(i64, Vec<Datum>)> {
        let table = &self.mapping.schema.tables[self.table];
        let Some(map) = self.mapping.elements.iter().find(|map| map.table == self.table) else {
            return Ok((0, Vec::new()));
        };
        let cell = map.position.and_then(|position| self.columns.iter().position(|&column| column == position));
        let position = cell.map_or(Ok(0), |cell| i64::from_value(row.get(cell)?))?;
        let mut reader = Reader::of_row(row, &self.places, &map.leaves);
        let mut read = |leaf: &crate::model::Leaf| match leaf.content {
            Content::Column(column) => table.columns[column].read(reader.value()?).map(Datum::Value),
            _ => Ok(reader.datum()?.unwrap_or(Datum::NULL)),
        };
        let leaves = map.leaves.iter().map(|leaf| {
            read(leaf).map_err(|error| misfit(error, format!("An element of {}", table.label), Some(leaf)))
        });
        Ok((position, leaves.collect::<Result<_>>()?))
    }
}
