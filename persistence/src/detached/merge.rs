//! Merges exactly what a graph names.
//!
//! The stored graph is loaded first, and says which rows the request may edit. The edits are then worked out in full
//! before any is made, so a refused merge changes nothing.

mod edits;
mod mentions;

use std::sync::Arc;

use foldhash::HashSet;

use super::Node;
use crate::error::{Error, ErrorKind, Result};
use crate::graph::Tree;
use crate::load::{Loader, Mode, Visit, Walk};
use crate::model::{Descriptor, EntityId};
use crate::track::Slot;
use crate::value::Key;
use edits::Merger;
use mentions::{Mentions, key_of};

/// Which stored rows a merge may edit or give another parent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Those that its graph reaches from its root.
    Graph,
    AnyRow,
}

/// Applies what `node` holds and `tree` names, and returns the entity at its root.
pub(crate) async fn merge(
    mut loader: Loader<'_>,
    class: &'static Descriptor,
    node: &Node,
    tree: &Tree,
    reach: Reach,
) -> Result<Slot> {
    let entity = loader.tracker.mapping.entity_of(class)?;
    let mut walk = Walk { afresh: true, ..loader.new_walk() };
    let reachable = loader.load_for_merge(entity, node, tree, &mut walk).await?;
    loader.report_conflicts().await?;
    Merger::new(loader.tracker, &walk, (reach == Reach::Graph).then_some(reachable)).run(class, node, tree)
}

impl Loader<'_> {
    /// Returns the entities that the graph reaches from the root as it is stored.
    async fn load_for_merge(
        &mut self,
        entity: EntityId,
        node: &Node,
        tree: &Tree,
        walk: &mut Walk,
    ) -> Result<HashSet<Slot>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        self.session.share_snapshot();
        let root = Vec::from_iter(key_of(&mapping, entity, node, None));
        let slots = self.load_mentioned(entity, &root, true).await?;
        self.walk(Visit { entity, slots, tree, mode: Mode::Exact }, walk).await?;
        let reachable = walk.visited.iter().map(|&(_, slot)| slot).collect();

        walk.afresh = false;
        for (entity, tree, keys) in Mentions::of(&mapping, entity, node, tree) {
            let slots = self.load_mentioned(entity, &keys, false).await?;
            self.walk(Visit { entity, slots, tree, mode: Mode::Exact }, walk).await?;
        }
        Ok(reachable)
    }

    async fn load_mentioned(&mut self, entity: EntityId, keys: &[Key], afresh: bool) -> Result<Vec<Slot>> {
        let tracked = |unit: &Self| -> Vec<Slot> {
            keys.iter()
                .filter_map(|key| unit.tracker.lookup(entity, 0, key, false))
                .filter(|&slot| unit.tracker.envelope(slot).is_live())
                .collect()
        };
        if afresh {
            self.reload(entity, &tracked(self)).await?;
        }
        if self.is_filtered(entity, self.defaults) {
            return self.check_visible(entity, keys).await.map(|()| tracked(self));
        }
        let unknown: Vec<Key> =
            keys.iter().filter(|key| self.tracker.lookup(entity, 0, key, false).is_none()).cloned().collect();
        self.fetch_by_key(entity, 0, &unknown, &[]).await?;
        Ok(tracked(self))
    }

    /// Reads the rows with these keys under the default filters, and refuses a hidden one that is tracked.
    async fn check_visible(&mut self, entity: EntityId, keys: &[Key]) -> Result<()> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let defaults = self.defaults.clone();
        let found = self.fetch_visible(entity, 0, keys, &[], &defaults).await?;
        let is_stored = |key: &Key| {
            self.tracker.lookup(entity, 0, key, false).is_some_and(|slot| self.tracker.envelope(slot).is_stored())
        };
        match keys.iter().zip(found).find(|(key, found)| found.is_none() && is_stored(key)) {
            Some((key, _)) => {
                let name = mapping.entities[entity].name();
                Err(Error::new(ErrorKind::NotFound, format!("The merge names {name} {key}, which does not exist.")))
            }
            None => Ok(()),
        }
    }
}
