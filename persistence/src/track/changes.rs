//! Compares each touched entity with its snapshot, and lists the rows that have to change.

mod deletes;
mod side_rows;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use super::rows::{Moment, RowBuilder};
use super::{Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{
    Cell, Change, Content, Datum, Descriptor, ElementsId, ExtraGuard, ForeignKeyId, GuardKind, Object, PRIMARY, Schema,
    Stamp, Table,
};
use crate::value::{Key, Value, push_with};

#[derive(Default)]
pub(crate) struct ChangeSet {
    pub(crate) changes: Vec<Change>,
    /// The entity behind each change. Link rows have none, and element rows have their owner.
    pub(crate) owners: Vec<Option<Slot>>,
    pub(super) entries: Vec<Entry>,
    /// For each kind of list, the owners of the edited ones that no version guards.
    pub(crate) lists: BTreeMap<ElementsId, Vec<Slot>>,
}

/// What a flush does with one touched entity that stays.
pub(super) struct Entry {
    pub(super) slot: Slot,
    /// Its change, or its row if it has none.
    pub(super) outcome: Result<usize, Vec<Cell>>,
    /// Some rows of its element collections change.
    pub(super) changes_elements: bool,
    /// Its row holds something else than its fields do.
    pub(super) rounded: bool,
    /// See [`RowBuilder::loose`].
    pub(super) loose: bool,
}

struct Collector<'a> {
    tracker: &'a Tracker,
    schema: &'a Schema,
    set: ChangeSet,
    /// The time of the flush, if the model has a column for it.
    now: Option<SystemTime>,
    /// The leaves of the entity at hand.
    data: Vec<Datum>,
    deletes: deletes::Cache,
}

impl Tracker {
    pub(crate) fn changes(&mut self, schema: &Schema) -> Result<ChangeSet> {
        self.check_mistakes()?;
        self.round_elements(schema)?;
        let set = ChangeSet {
            changes: Vec::with_capacity(self.touched().len()),
            owners: Vec::with_capacity(self.touched().len()),
            entries: Vec::with_capacity(self.touched().len().saturating_sub(self.removed().len())),
            lists: BTreeMap::new(),
        };
        let now = self.mapping.has_stamps.then(SystemTime::now);
        let mut collector =
            Collector { tracker: self, schema, set, now, data: Vec::new(), deletes: deletes::Cache::default() };
        for &slot in self.touched() {
            collector.entity(slot).map_err(|error| error.context(self.describe(slot)))?;
        }
        collector.links()?;
        Ok(collector.set)
    }

    /// Gives the edited element collections the values that their columns are going to keep.
    fn round_elements(&mut self, schema: &Schema) -> Result<()> {
        let mapping = self.mapping.clone();
        for place in 0..if mapping.elements.is_empty() { 0 } else { self.touched().len() } {
            let slot = self.touched()[place];
            for (index, leaf) in mapping.entities[self.envelope(slot).entity()].leaves.iter().enumerate() {
                let Content::Elements(id) = leaf.content else { continue };
                let current = self.leaf(slot, index);
                let is_edited = self.envelope(slot).is_live()
                    && self.envelope(slot).snapshot().is_none_or(|snapshot| snapshot[index] != current);
                let (Datum::Elements(mut rows), true) = (current, is_edited) else { continue };
                let map = &mapping.elements[id];
                let mut is_rounded = false;
                for (leaf, datum) in rows.iter_mut().flat_map(|row| map.leaves.iter().zip(row)) {
                    if let (Content::Column(column), Datum::Value(value)) = (leaf.content, datum)
                        && let Some(rounded) = schema.tables[map.table].columns[column].storage.round(value)
                    {
                        (*value, is_rounded) = (rounded, true);
                    }
                }
                if is_rounded {
                    self.derive(slot, index, Datum::Elements(rows))
                        .map_err(|error| error.context(self.describe(slot)))?;
                }
            }
        }
        Ok(())
    }

    /// The row that an insert of a struct would write. The struct is not tracked afterwards.
    pub(crate) fn row_of(
        &mut self,
        schema: &Schema,
        descriptor: &'static Descriptor,
        object: Box<dyn Object>,
    ) -> Result<Vec<Cell>> {
        let slot = self.add(descriptor, object);
        self.fix_up();
        let map = self.map(slot);
        let mut data = self.data(slot);
        let mut row = RowBuilder::new(self, schema, self.envelope(slot).entity().table(), Moment::Intended);
        let built = match data.iter().any(|datum| matches!(datum, Datum::Elements(rows) if !rows.is_empty())) {
            true => Err(Error::invalid_operation(
                "an upsert writes no element collections. Fill them on the handles that it returns.",
            )),
            false => row.put_leaves(&map.leaves, &mut data),
        };
        let mut cells = row.cells;
        let built = built.map_err(|error| error.context(self.describe(slot)));
        // The struct may have been read from the row, with the time of an earlier update.
        let table = &schema.tables[self.envelope(slot).entity().table()];
        let updated = cells.iter_mut().zip(&table.columns).filter(|(_, column)| column.stamp == Some(Stamp::Updated));
        updated.for_each(|(cell, _)| *cell = Cell::NULL);
        self.stamp(slot, table, None, &mut cells, SystemTime::now());
        self.leave_to_database(schema, slot, &mut cells);
        self.vacate(slot);
        built.map(|()| cells)
    }
}

impl Collector<'_> {
    #[inline(always)]
    fn push(&mut self, owner: Option<Slot>, change: Change) {
        self.set.changes.push(change);
        self.set.owners.push(owner);
    }

    fn entity(&mut self, slot: Slot) -> Result<()> {
        let envelope = self.tracker.envelope(slot);
        match (envelope.is_stored(), envelope.is_live()) {
            (false, false) => Ok(()),
            (true, false) => self.removed(slot),
            (true, true) => self.live(slot, Some(slot)),
            // Removing and adding one primary key is an update, which the rows that reference it survive.
            (false, true) => {
                let is_removed =
                    |other: Slot| self.tracker.envelope(other).is_stored() && !self.tracker.envelope(other).is_live();
                let replaced = self.tracker.with_same_key(slot, is_removed);
                self.live(slot, replaced.filter(|&replaced| self.tracker.successor(replaced) == Some(slot)))
            }
        }
    }

    fn stored_row(&mut self, slot: Slot) -> Result<Vec<Cell>> {
        let mut row =
            RowBuilder::new(self.tracker, self.schema, self.tracker.envelope(slot).entity().table(), Moment::Stored);
        let map = self.tracker.map(slot);
        match self.tracker.envelope(slot).snapshot() {
            Some(snapshot) if map.discriminator.is_none() => {
                row.put_snapshot(&map.leaves, snapshot)?;
                return Ok(self.with_key(slot, row.cells));
            }
            Some(snapshot) => self.data.extend_from_slice(snapshot),
            None => self.tracker.read_into(slot, &mut self.data),
        }
        row.put_entity(slot, &mut self.data)?;
        Ok(self.with_key(slot, row.cells))
    }

    #[inline]
    fn with_key(&self, slot: Slot, mut cells: Vec<Cell>) -> Vec<Cell> {
        let envelope = self.tracker.envelope(slot);
        match (envelope.key(), self.schema.tables[envelope.entity().table()].primary_key()) {
            (Some(&Key::Int(number)), &[column]) => cells[column] = Cell::Value(Value::Int(number)),
            (Some(key), columns) => {
                (0..columns.len()).for_each(|part| cells[columns[part]] = Cell::Value(key.part(part)))
            }
            (None, _) => {}
        }
        cells
    }

    /// An entity that stays. `former` is the one whose row it takes: itself, one that it replaces, or none.
    fn live(&mut self, slot: Slot, former: Option<Slot>) -> Result<()> {
        let tracker = self.tracker;
        let entity = self.tracker.envelope(slot).entity();
        let map = tracker.map(slot);
        let table = &self.schema.tables[entity.table()];
        let snapshot = tracker.envelope(slot).snapshot();
        debug_assert!(snapshot.is_some() || former != Some(slot), "a stored entity that stays has a snapshot");
        tracker.read_into(slot, &mut self.data);
        let side_changes = self.set.changes.len();
        for (index, leaf) in map.leaves.iter().enumerate() {
            if let Content::Elements(id) = leaf.content {
                let elements = std::mem::replace(&mut self.data[index], Datum::Absent);
                let changed = self.elements(slot, id, snapshot.map(|snapshot| &snapshot[index]), elements);
                changed.map_err(|error| error.context(format!("`{}`", leaf.name)))?;
            }
        }
        let changes_elements = self.set.changes.len() > side_changes;
        let raises_version = changes_elements || tracker.is_raised(slot);
        let replaces = former.is_some_and(|former| former != slot);
        let rebound = former.map(|former| self.rebound(former, &self.data)).unwrap_or_default();

        let mut row = RowBuilder::new(tracker, self.schema, entity.table(), Moment::Intended);
        row.put_entity(slot, &mut self.data)?;
        let mut new = row.cells;
        let mut rounded = row.rounded;
        let loose = row.loose;
        let mut old = former.map(|former| self.stored_row(former)).transpose()?;
        if snapshot.is_none() {
            tracker.leave_to_database(self.schema, slot, &mut new);
        }
        if let Some(old) = &mut old {
            prepare_update(table, old, &mut new, replaces, raises_version)?;
        }
        let is_changed =
            |old: &Option<Vec<Cell>>, new: &Vec<Cell>| replaces || old.as_ref() != Some(new) || !rebound.is_empty();
        if let Some(now) = self.now.filter(|_| raises_version || is_changed(&old, &new)) {
            rounded |= tracker.stamp(slot, table, old.as_deref_mut().filter(|_| snapshot.is_some()), &mut new, now);
        }
        let outcome = if !is_changed(&old, &new) {
            Err(new)
        } else {
            push_with(&mut self.set.changes, || Change { rebound, ..Change::new(entity.table(), old, Some(new)) });
            if let Some(change) = self.set.changes.last_mut().filter(|_| replaces) {
                guard_replacement(change, table, map.spread.is_some());
            }
            self.set.owners.push(Some(slot));
            Ok(self.set.changes.len() - 1)
        };
        push_with(&mut self.set.entries, || Entry { slot, outcome, changes_elements, rounded, loose });
        Ok(())
    }

    /// The references to a unique key that lead to another entity than the stored ones did.
    fn rebound(&self, former: Slot, data: &[Datum]) -> Vec<ForeignKeyId> {
        let tracker = self.tracker;
        let moved = |&id: &ForeignKeyId| {
            let relation = tracker.mapping.relation(id);
            let target = |datum: &Datum| tracker.resolve(relation.parent, datum.reference()?).ok().flatten();
            let stored = || match tracker.envelope(former).snapshot() {
                Some(snapshot) => target(&snapshot[relation.leaf]),
                None => target(&tracker.leaf(former, relation.leaf)),
            };
            stored().zip(target(&data[relation.leaf])).is_some_and(|(before, after)| before != after)
        };
        let references = tracker.map(former).references.iter().copied();
        references.filter(|&id| self.schema.foreign_keys[id].key != PRIMARY).filter(moved).collect()
    }
}

/// A new entity inherits nothing of the row that it replaces, not even another user's edit of a column in which the two agree.
fn guard_replacement(change: &mut Change, table: &Table, is_spread: bool) {
    let is_written = |&column: &usize| !table.primary_key().contains(&column) && !table.columns[column].read_only;
    let columns: Vec<usize> = (0..table.columns.len()).filter(is_written).collect();
    if columns.is_empty() && !is_spread {
        change.old = None;
        change.optional = true;
    } else if table.version.is_none() || is_spread {
        change.guard = Some(Arc::new(ExtraGuard { columns, kind: GuardKind::Replacement }));
    }
}

/// Checks that an update leaves alone what it may not write, and raises the version if anything changes.
fn prepare_update(
    table: &Table,
    old: &mut [Cell],
    new: &mut [Cell],
    replaces: bool,
    raises_version: bool,
) -> Result<()> {
    if let Some(&column) = table.primary_key().iter().find(|&&column| old[column] != new[column] && !replaces) {
        return Err(Error::invalid_operation(format!(
            "its key column `{}` was changed, and keys are immutable. Restore it, or remove this entity and add one with the new key.",
            table.columns[column].name
        )));
    }
    for (index, column) in table.columns.iter().enumerate() {
        if matches!(new[index], Cell::Unknown)
            || replaces && (column.computed.is_some() || table.primary_key().contains(&index))
        {
            new[index] = old[index].clone();
        } else if column.read_only && !replaces && old[index] != new[index] {
            return Err(Error::invalid_operation(format!(
                "the column `{}` is read-only, so its edit would be lost. Restore it.",
                column.name
            )));
        }
    }
    let Some(version) = table.version else { return Ok(()) };
    if !replaces {
        // A version that the application assigned is the one that it expects the row to have.
        old[version] = new[version].clone();
    }
    if replaces || raises_version || old != new {
        new[version] = Cell::Value(table.columns[version].next_version(old[version].value()));
    }
    Ok(())
}
