//! The deletes of removed entities, and their guards.

use std::sync::Arc;

use indexmap::IndexSet;

use super::Collector;
use crate::error::Result;
use crate::model::{Cell, Change, Content, EntityId, ExtraGuard, ForeignKeyId, GuardKind};
use crate::track::Slot;
use crate::track::rows::{Moment, RowBuilder};

/// What the last delete needed, since the next one is likely to be of its kind.
#[derive(Default)]
pub(super) struct Cache {
    /// The leaves of this entity that order or guard a delete.
    entity: Option<EntityId>,
    deciding_leaves: Vec<usize>,
    guard: Option<(ForeignKeyId, Arc<ExtraGuard>)>,
}

impl Collector<'_> {
    pub(super) fn removed(&mut self, slot: Slot) -> Result<()> {
        let tracker = self.tracker;
        let map = tracker.map(slot);
        let links = map.links.iter().map(|&(link, side)| tracker.mapping.links[link].foreign_keys[side]);
        let elements = map.leaves.iter().filter_map(|leaf| match leaf.content {
            Content::Elements(id) => Some(tracker.mapping.elements[id].owner),
            _ => None,
        });
        for foreign_key in links.chain(elements).filter(|&id| tracker.is_a(slot, tracker.mapping.targets[id])) {
            self.sweep(slot, foreign_key)?;
        }
        if tracker.successor(slot).is_some() {
            return Ok(());
        }
        let id = tracker.envelope(slot).entity().table();
        let mut old = self.deleted_row(slot)?;
        if !tracker.envelope(slot).removal().is_guarded() {
            let table = &self.schema.tables[id];
            table.version.iter().chain(&table.indicators).for_each(|&guard| old[guard] = Cell::Unknown);
        }
        let guard = self.extra_guard(slot);
        self.push(Some(slot), Change { guard, ..Change::new(id, Some(old), None) });
        Ok(())
    }

    /// Like `stored_row`, but it may leave out what neither orders nor guards a delete.
    fn deleted_row(&mut self, slot: Slot) -> Result<Vec<Cell>> {
        let envelope = self.tracker.envelope(slot);
        let map = self.tracker.map(slot);
        if envelope.snapshot().is_some() || map.discriminator.is_some() || map.spread.is_some() {
            return self.stored_row(slot);
        }
        if self.deletes.entity != Some(envelope.entity()) {
            let table = &self.schema.tables[envelope.entity().table()];
            let references = table.foreign_keys.iter().map(|&id| &self.schema.foreign_keys[id].columns);
            let columns =
                table.keys[1..].iter().chain(references).flatten().chain(&table.version).chain(&table.indicators);
            let decides = |&leaf: &usize| {
                columns.clone().any(|column| self.tracker.mapping.columns(&map.leaves[leaf]).contains(column))
            };
            self.deletes.deciding_leaves = (0..map.leaves.len()).filter(decides).collect();
            self.deletes.entity = Some(envelope.entity());
        }
        let mut row = RowBuilder::new(self.tracker, self.schema, envelope.entity().table(), Moment::Stored);
        row.put_some(slot, &self.deletes.deciding_leaves)?;
        Ok(self.with_key(slot, row.cells))
    }

    /// The references that the delete, or one that follows from it, relies on.
    #[inline]
    fn extra_guard(&mut self, slot: Slot) -> Option<Arc<ExtraGuard>> {
        let cause = self.tracker.guarding_cause(slot);
        let columns_of = |id: ForeignKeyId| self.schema.foreign_keys[id].columns.clone();
        let mut owning = self.tracker.owning_references(slot).peekable();
        let mut natural = self.tracker.guarding_natural_columns(slot).peekable();
        if owning.peek().is_some() || natural.peek().is_some() {
            let columns = owning.chain(cause).flat_map(columns_of).chain(natural).collect::<IndexSet<usize>>();
            let columns = Vec::from_iter(columns);
            return Some(Arc::new(ExtraGuard { columns, kind: GuardKind::Owner }));
        }
        let cause = cause?;
        let relation = self.tracker.mapping.relation(cause);
        let may_be_displaced = relation.has_one_child && relation.removes_orphans;
        let has_removed_parent = !may_be_displaced && !self.tracker.has_moved(slot, cause);
        let kind = if has_removed_parent { GuardKind::RemovedParent } else { GuardKind::Parent };
        if self.deletes.guard.as_ref().is_none_or(|(id, guard)| *id != cause || guard.kind != kind) {
            self.deletes.guard = Some((cause, Arc::new(ExtraGuard { columns: columns_of(cause), kind })));
        }
        self.deletes.guard.as_ref().map(|(_, guard)| Arc::clone(guard))
    }
}
