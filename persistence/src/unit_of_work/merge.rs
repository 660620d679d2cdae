//! Merges exactly what a graph names.
//!
//! The stored graph is loaded first, and says which rows the request may edit. The edits are then worked out in full
//! before any is made, so a refused merge changes nothing.

mod edits;
mod mentions;

use std::sync::Arc;

use foldhash::HashSet;

use super::walk::{Mode, Visit, Walk};
use super::{Operation, UnitOfWork};
use crate::detached::{Detached, Node};
use crate::error::Result;
use crate::graph::{Graph, Tree};
use crate::model::{Descriptor, Entity, Handle};
use crate::track::Slot;
use crate::value::Key;
use edits::Merger;
use mentions::{Mentions, key_of};

impl UnitOfWork {
    /// Applies the attributes that `detached` holds and `graph` names, and returns the entity at its root. An object
    /// without its generated key, or with an assigned key that no row has, is added. The next commit writes it all.
    ///
    /// A reference or a link may be pointed at any row. Only the root, new rows and the rows that `graph` already
    /// reaches from the root can be edited or given another parent. The root is whichever row the key names, so set
    /// the key yourself if `detached` comes from a request.
    pub async fn merge<T: Entity>(
        &mut self,
        detached: impl Into<Detached<T>>,
        graph: impl Into<Graph<T>>,
    ) -> Result<Handle<T>> {
        let (node, tree) = (detached.into().node, graph.into().tree);
        self.merge_node(T::descriptor(), &node, &tree, false).await.map(|slot| self.handle(slot))
    }

    /// Like [`merge`](Self::merge), but it edits and re-parents any row that `detached` names. For trusted input only.
    pub async fn merge_any_row<T: Entity>(
        &mut self,
        detached: impl Into<Detached<T>>,
        graph: impl Into<Graph<T>>,
    ) -> Result<Handle<T>> {
        let (node, tree) = (detached.into().node, graph.into().tree);
        self.merge_node(T::descriptor(), &node, &tree, true).await.map(|slot| self.handle(slot))
    }

    async fn merge_node(
        &mut self,
        descriptor: &'static Descriptor,
        node: &Node,
        tree: &Tree,
        any_row: bool,
    ) -> Result<Slot> {
        let (entity, mut walk) =
            (self.tracker.mapping.entity_of(descriptor)?, Walk { afresh: true, ..self.new_walk() });
        let mut operation = Operation::start(self);
        let result = Box::pin(operation.load_for_merge(entity, node, tree, &mut walk)).await;
        let reachable = operation.finish(result).await?;
        Merger::new(&mut self.tracker, &walk, (!any_row).then_some(reachable)).run(descriptor, node, tree)
    }

    /// Returns the entities that the graph reaches from the root as it is stored.
    async fn load_for_merge(
        &mut self,
        entity: usize,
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

    async fn load_mentioned(&mut self, entity: usize, keys: &[Key], afresh: bool) -> Result<Vec<Slot>> {
        let tracked = |unit: &Self| -> Vec<Slot> {
            keys.iter()
                .filter_map(|key| unit.tracker.lookup(entity, 0, key, false))
                .filter(|&slot| unit.tracker.envelope(slot).is_live())
                .collect()
        };
        if afresh {
            self.reload(entity, &tracked(self)).await?;
        }
        if self.is_filtered(entity, &self.defaults) {
            return self.check_visible(entity, keys).await.map(|()| tracked(self));
        }
        let unknown: Vec<Key> =
            keys.iter().filter(|key| self.tracker.lookup(entity, 0, key, false).is_none()).cloned().collect();
        self.fetch_by_key(entity, 0, &unknown, &[]).await?;
        Ok(tracked(self))
    }
}
