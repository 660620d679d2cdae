//! Runs look-ups, queries and projections.

use std::sync::Arc;

use super::walk::Demand;
use super::{Layout, Loader, Mode, Visit, Walk, with_context};
use crate::error::{Error, Result};
use crate::graph::{Graph, Tree};
use crate::model::{Descriptor, EntityId, Row};
use crate::query::{Cells, Defaults, Lock, Page, Select};
use crate::sql::Statement;
use crate::track::{Arrival, Slot};
use crate::value::{ColumnType, Key};

/// Makes one result of the cells of a projection.
pub(crate) type ReadRow<R> = Arc<dyn Fn(&mut Cells<'_>) -> Result<R> + Send + Sync>;

/// The graph of a query or a look-up. With none, that is the default fetch graph.
#[derive(Clone)]
pub(crate) struct Hint {
    pub(crate) tree: Tree,
    pub(crate) mode: Mode,
}

impl Default for Hint {
    fn default() -> Self {
        Self { tree: Tree::default(), mode: Mode::Load }
    }
}

impl Hint {
    pub(crate) fn add<T>(&mut self, graph: Graph<T>, mode: Mode) {
        self.tree.unite(graph.tree);
        self.mode = mode;
    }
}

impl Loader<'_> {
    pub(crate) async fn find(
        &mut self,
        descriptor: &'static Descriptor,
        key: Key,
        hint: &Hint,
        lock: Option<Lock>,
        defaults: Defaults,
    ) -> Result<Option<Slot>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let entity = mapping.entity_of(descriptor)?;
        let demand = Demand::of(&mapping, entity, &hint.tree, hint.mode);
        let tracked = self.tracker.lookup(entity, 0, &key, false);
        let lazies = demand.columns(&mapping.entities[entity]);
        let found = match (tracked, lock) {
            (Some(slot), _)
                if lock.is_none() && !self.is_filtered(entity, &defaults)
                    || !self.tracker.envelope(slot).is_stored()
                    || !self.tracker.envelope(slot).is_live() =>
            {
                Some(slot)
            }
            (_, Some(lock)) => self.lock_row(entity, key, &lazies, lock, &defaults).await?,
            _ => {
                if demand.goes_further(&mapping.entities[entity]) {
                    self.session.share_snapshot();
                }
                self.fetch_visible(entity, 0, &[key], &lazies, &defaults).await?.pop().flatten()
            }
        };
        let found = found.filter(|&slot| self.tracker.envelope(slot).is_live() && self.tracker.is_a(slot, descriptor));
        self.walk(
            Visit { entity, slots: Vec::from_iter(found), tree: &hint.tree, mode: hint.mode },
            &mut Walk { defaults, ..Walk::default() },
        )
        .await?;
        Ok(found)
    }

    /// The entities of a query, with its graph. With a page's `size`, that many of them.
    pub(crate) async fn query(&mut self, select: &Select, hint: &Hint, size: Option<u64>) -> Result<Page<Slot>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let entity = mapping.entity_of(select.entity)?;
        let map = &mapping.entities[entity];
        let demand = Demand::of(&mapping, entity, &hint.tree, hint.mode);
        let layout = Layout::of_entity(&mapping, entity, &demand.columns(map));
        if demand.goes_further(map) {
            self.session.share_snapshot();
        }
        let (arrivals, next) = self.read(layout, select, size).await?;
        if select.lock.is_some() {
            self.session.make_irreplaceable();
        }
        let items = self.tracker.arrive(entity, arrivals, self.conflicts)?;
        self.tracker.enlist(&items);
        if demand.goes_further(map) {
            let covers_table = size.is_none() && select.is_unrestricted() && !mapping.avoids_short_cuts;
            let mut walk = Walk {
                afresh: true,
                covers_table,
                bindings: select.bindings.clone(),
                defaults: select.defaults.clone(),
                ..Walk::default()
            };
            self.walk(Visit { entity, slots: items.clone(), tree: &hint.tree, mode: hint.mode }, &mut walk).await?;
        }
        Ok(Page { items, next })
    }

    pub(crate) async fn projection<R>(
        &mut self,
        select: &Select,
        read: ReadRow<R>,
    ) -> Result<(Statement, impl FnMut(&mut dyn Row) -> Result<R> + Send + use<R>)> {
        let catalog = self.session.catalog().await?;
        let removed = self.tracker.removed_keys(self.tracker.mapping.entity_of(select.entity)?);
        let select = &*self.with_candidates(select, &removed).await?;
        let (statement, types) =
            with_context(self.tracker, &catalog, select, |context| context.project(select, &removed))?;
        Ok((statement, move |row: &mut dyn Row| read(&mut Cells::new(row, &types))))
    }

    pub(crate) async fn count(&mut self, select: &Select) -> Result<u64> {
        let catalog = self.session.catalog().await?;
        let removed = self.tracker.removed_keys(self.tracker.mapping.entity_of(select.entity)?);
        let statement = with_context(self.tracker, &catalog, select, |context| context.count(select, &removed))?;
        Ok(self.session.collect(statement, |row| u64::from_value(row.get(0)?)).await?.1.pop().unwrap_or_default())
    }

    /// The layout of an untracked query, and whether its structs also need element collections.
    pub(crate) fn untracked_layout(&self, select: &Select, hint: &Hint) -> Result<(Layout, bool)> {
        let mapping = &self.tracker.mapping;
        let entity = self.tracker.mapping.entity_of(entities_only(select)?.entity)?;
        let map = &mapping.entities[entity];
        let demand = Demand::of(mapping, entity, &hint.tree, hint.mode);
        if demand.names_association() {
            return Err(Error::invalid_operation(
                "A plain struct cannot hold the entities of an association. Load this graph in a unit of work.",
            ));
        }
        Ok((Layout::of_entity(mapping, entity, &demand.columns(map)), demand.has_elements(map)))
    }

    /// Tracks the rows of raw SQL, with their default fetch graph.
    pub(crate) async fn admit(&mut self, entity: EntityId, arrivals: Vec<Arrival>) -> Result<Vec<Slot>> {
        let slots = self.tracker.arrive(entity, arrivals, self.conflicts)?;
        let slots: Vec<Slot> = slots.into_iter().filter(|&slot| self.tracker.envelope(slot).is_live()).collect();
        self.tracker.enlist(&slots);
        self.walk(Visit { entity, slots: slots.clone(), tree: Tree::empty(), mode: Mode::Load }, &mut self.new_walk())
            .await?;
        Ok(slots)
    }
}

pub(crate) fn entities_only(select: &Select) -> Result<&Select> {
    match select.groups.is_empty() && select.having.is_true() {
        true => Ok(select),
        false => Err(Error::invalid_operation(
            "`group_by` and `having` give groups, not entities. Say what to read with `select`.",
        )),
    }
}
