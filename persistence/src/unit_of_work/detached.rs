//! Copies that leave a unit of work, and merges that bring them back.

use super::{Operation, UnitOfWork};
use crate::detached::{self, Detached, Node, Reach};
use crate::error::Result;
use crate::graph::{Graph, Tree};
use crate::model::{Descriptor, Entity, Handle, Is};
use crate::track::Slot;

impl UnitOfWork {
    /// A copy of the entity with its key, its version and what `graph` names, pending edits included. What is named and
    /// not loaded is loaded first.
    pub async fn copy<T: Entity + Is<P>, P>(
        &mut self,
        handle: Handle<T>,
        graph: impl Into<Graph<P>>,
    ) -> Result<Detached<T>> {
        let mut copies = self.copy_all(&[handle], graph).await?;
        Ok(copies.pop().unwrap_or_default())
    }

    /// Like [`copy`](Self::copy) for each of `handles`, with the statements of one.
    pub async fn copy_all<T: Entity + Is<P>, P>(
        &mut self,
        handles: &[Handle<T>],
        graph: impl Into<Graph<P>>,
    ) -> Result<Vec<Detached<T>>> {
        let slots: Vec<Slot> = handles
            .iter()
            .map(|handle| self.tracker.mapped_slot(handle.raw, T::descriptor()))
            .collect::<Result<_>>()?;
        let entity = self.tracker.mapping.entity_of(T::descriptor())?;
        let tree = graph.into().tree;
        let mut operation = Operation::start(self);
        let result = Box::pin(detached::copy(operation.loader(), entity, &slots, &tree)).await;
        Ok(operation.finish(result).await?.into_iter().map(Detached::of).collect())
    }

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
        let node = detached.into().node;
        let tree = graph.into().tree;
        self.merge_node(T::descriptor(), &node, &tree, Reach::Graph).await.map(|slot| self.handle(slot))
    }

    /// Like [`merge`](Self::merge), but it edits and re-parents any row that `detached` names. For trusted input only.
    pub async fn merge_any_row<T: Entity>(
        &mut self,
        detached: impl Into<Detached<T>>,
        graph: impl Into<Graph<T>>,
    ) -> Result<Handle<T>> {
        let node = detached.into().node;
        let tree = graph.into().tree;
        self.merge_node(T::descriptor(), &node, &tree, Reach::AnyRow).await.map(|slot| self.handle(slot))
    }

    async fn merge_node(&mut self, class: &'static Descriptor, node: &Node, tree: &Tree, reach: Reach) -> Result<Slot> {
        let mut operation = Operation::start(self);
        let result = Box::pin(detached::merge(operation.loader(), class, node, tree, reach)).await;
        operation.finish(result).await
    }
}
