//! Reads tracked entities again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Layout, Loader};
use crate::error::{Conflict, Error, Result};
use crate::model::{Content, Datum, EntityId};
use crate::query::{Lock, Select};
use crate::sql::Via;
use crate::track::{Passivated, Slot, TheirRow};
use crate::value::Key;

impl Loader<'_> {
    /// Reads again all that is loaded of these entities, apart from their collections.
    pub(crate) async fn reload(&mut self, entity: EntityId, slots: &[Slot]) -> Result<()> {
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

    fn by_entity(&self, slots: Vec<Slot>) -> BTreeMap<EntityId, Vec<Slot>> {
        let mut groups: BTreeMap<EntityId, Vec<Slot>> = BTreeMap::new();
        for slot in slots {
            groups.entry(self.tracker.envelope(slot).entity()).or_default().push(slot);
        }
        groups
    }

    /// Like [`reload`](Self::reload), for entities of any type.
    pub(crate) async fn reload_all(&mut self, slots: Vec<Slot>) -> Result<()> {
        for (entity, slots) in self.by_entity(slots) {
            self.reload(entity, &slots).await?;
        }
        Ok(())
    }

    /// Reads again an entity's row and all that is loaded of it.
    pub(crate) async fn refresh(&mut self, slot: Slot) -> Result<()> {
        let entity = self.tracker.envelope(slot).entity();
        let mut collections = self.tracker.collections_of(entity);
        collections.retain(|&collection| self.tracker.was_loaded(slot, collection));
        if !collections.is_empty() {
            self.session.share_snapshot();
        }
        self.reload(entity, &[slot]).await?;
        for collection in collections {
            self.refresh_members(collection, vec![slot]).await?;
        }
        Ok(())
    }

    /// Reads again what was read on top of writes that have just been rolled back.
    pub(crate) async fn reread_outdated(&mut self) -> Result<()> {
        self.reload_all(self.tracker.outdated_entities()).await?;
        self.reread_collections().await
    }

    pub(crate) async fn reread_collections(&mut self) -> Result<()> {
        for (collection, owners) in self.tracker.outdated_collections() {
            self.reload_members(collection, &owners).await?;
        }
        Ok(())
    }

    /// Reads the rows that passivated state names, and carries on its changes.
    pub(crate) async fn activate(&mut self, state: &Passivated) -> Result<Vec<Conflict>> {
        let wanted = self.tracker.wanted_for(state)?;
        if wanted.len() > 1 {
            self.session.share_snapshot();
        }
        for (entity, (keys, lazies)) in wanted {
            let columns = self.tracker.mapping.entities[entity].lazy_groups(&lazies);
            let slots: Vec<Slot> = self.fetch_by_key(entity, 0, &keys, &columns).await?.into_iter().flatten().collect();
            self.load_lazies(entity, &slots, &lazies, false).await?;
            self.tracker.enlist(&slots);
        }
        self.tracker.activate(state)
    }

    /// Ends in an error if the call has met conflicts. Each is first completed with all that its entity has loaded.
    pub(crate) async fn report_conflicts(&mut self) -> Result<()> {
        if self.conflicts.is_empty() {
            return Ok(());
        }
        let mut conflicts = std::mem::take(self.conflicts);
        for (slot, theirs) in Box::pin(self.their_rows(self.tracker.incomplete(&conflicts))).await? {
            conflicts.insert(slot, theirs);
        }
        let conflicts = self.tracker.report_conflicts(conflicts);
        if conflicts.is_empty() { Ok(()) } else { Err(Error::of_conflicts(conflicts)) }
    }

    /// What the database has now of all that stored entities have loaded. It is not merged into them.
    pub(crate) async fn their_rows(&mut self, slots: Vec<Slot>) -> Result<Vec<(Slot, TheirRow)>> {
        let mut rows = Vec::new();
        for (entity, slots) in self.by_entity(slots) {
            let theirs = self.their_rows_of(entity, &slots).await?;
            rows.extend(slots.into_iter().zip(theirs));
        }
        Ok(rows)
    }

    async fn their_rows_of(&mut self, entity: EntityId, slots: &[Slot]) -> Result<Vec<TheirRow>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let map = &mapping.entities[entity];
        let read: Vec<Vec<Datum>> = slots.iter().map(|&slot| self.tracker.read_state(slot)).collect();
        let loaded: Vec<usize> =
            (0..map.leaves.len()).filter(|&leaf| read.iter().any(|read| !read[leaf].is_absent())).collect();
        // Inside a transaction, only a locking read sees past MySQL's snapshot.
        let locks = self.session.in_transaction() && !self.session.is_read_only();
        let select = Select { lock: locks.then_some(Lock::SHARED), ..Select::new(map.descriptor) };
        let keys: Vec<Key> = slots.iter().filter_map(|&slot| self.tracker.envelope(slot).key().cloned()).collect();
        let matching = (Via::Columns(mapping.schema.tables[entity.table()].primary_key()), keys.as_slice());
        let layout = Layout::of_entity(&mapping, entity, &loaded);
        let (places, arrivals) = self.read_matching(layout, &select, matching, Layout::decode_into).await?;
        let mut rows: Vec<TheirRow> = vec![None; slots.len()];
        for (place, arrival) in places.into_iter().zip(arrivals) {
            rows[place] = self.tracker.leaves_for(slots[place], arrival);
        }
        for leaf in loaded {
            let Content::Elements(id) = map.leaves[leaf].content else { continue };
            let has_list = |&place: &usize| rows[place].is_some() && matches!(read[place][leaf], Datum::Elements(_));
            let places: Vec<usize> = (0..slots.len()).filter(has_list).collect();
            let owners: Vec<Slot> = places.iter().map(|&place| slots[place]).collect();
            for (place, elements) in places.into_iter().zip(self.read_elements(id, &owners, locks).await?) {
                self.tracker.set_positions(slots[place], id, elements.positions);
                if let Some(row) = &mut rows[place] {
                    row[leaf] = Datum::Elements(elements.rows);
                }
            }
        }
        Ok(rows)
    }
}
