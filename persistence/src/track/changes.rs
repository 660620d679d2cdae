//! Compares each touched entity with its snapshot, and lists the rows that have to change.

use std::collections::BTreeMap;
use std::time::SystemTime;

use indexmap::IndexMap;

use super::rows::{Moment, RowBuilder};
use super::{Removal, Slot, Tracker};
use crate::error::{Error, Result};
use crate::model::{
    Cell, Change, Content, Datum, Descriptor, ElementsMap, ForeignKeyId, Object, PRIMARY, Schema, Stamp, Table,
};
use crate::value::{Key, Value, push_with};

#[derive(Default)]
pub(crate) struct ChangeSet {
    pub(crate) changes: Vec<Change>,
    /// The entity behind each change. Link rows have none, and element rows have their owner.
    pub(crate) owners: Vec<Option<Slot>>,
    pub(super) entries: Vec<Entry>,
    /// For each table of lists, the edited ones that no version guards: the owner, and the length that was read.
    pub(crate) lists: BTreeMap<ForeignKeyId, Vec<(Slot, usize)>>,
}

/// What a flush does with one touched entity that stays.
pub(super) struct Entry {
    pub(super) slot: Slot,
    /// Its change, or its row if it has none.
    pub(super) outcome: Result<usize, Vec<Cell>>,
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
    /// The entity that was last deleted, and its leaves that a delete depends on.
    deciding: (usize, Vec<usize>),
}

impl Tracker {
    /// Reports the mistakes of calls that cannot fail.
    pub(crate) fn check_mistakes(&mut self) -> Result<()> {
        self.settle();
        if let Some(mistake) = self.mistake.take() {
            return Err(mistake);
        }
        for (_, descriptor) in self.unmapped.iter().filter(|(slot, _)| self.envelope(*slot).is_live()) {
            self.mapping.entity_of(descriptor)?;
        }
        Ok(())
    }

    pub(crate) fn changes(&mut self, schema: &Schema) -> Result<ChangeSet> {
        self.check_mistakes()?;
        self.round_elements(schema)?;
        let set = ChangeSet {
            changes: Vec::with_capacity(self.dirty.len()),
            owners: Vec::with_capacity(self.dirty.len()),
            entries: Vec::with_capacity(self.dirty.len().saturating_sub(self.removed.len())),
            lists: BTreeMap::new(),
        };
        let now = self.mapping.has_stamps.then(SystemTime::now);
        let mut collector =
            Collector { tracker: self, schema, set, now, data: Vec::new(), deciding: (usize::MAX, Vec::new()) };
        for &slot in &self.dirty {
            collector.entity(slot).map_err(|error| error.context(self.describe(slot)))?;
        }
        collector.links()?;
        Ok(collector.set)
    }

    /// Gives the edited element collections the values that their columns are going to keep.
    fn round_elements(&mut self, schema: &Schema) -> Result<()> {
        let mapping = self.mapping.clone();
        for place in 0..if mapping.elements.is_empty() { 0 } else { self.dirty.len() } {
            let slot = self.dirty[place];
            for (index, leaf) in mapping.entities[self.envelope(slot).entity()].leaves.iter().enumerate() {
                let Content::Elements(id) = leaf.content else { continue };
                let current = self.leaf(slot, index);
                let is_edited = self.envelope(slot).is_live()
                    && self.envelope(slot).base().is_none_or(|base| base[index] != current);
                let (Datum::Elements(mut rows), true) = (current, is_edited) else { continue };
                let (map, mut is_rounded) = (&mapping.elements[id], false);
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
        self.settle();
        let (map, mut data) = (self.map(slot), self.data(slot));
        let mut row = RowBuilder::new(self, schema, self.envelope(slot).entity(), Moment::Intended);
        let built = match data.iter().any(|datum| matches!(datum, Datum::Elements(rows) if !rows.is_empty())) {
            true => Err(Error::invalid_operation(
                "an upsert writes no element collections. Fill them on the handles that it returns.",
            )),
            false => row.put_leaves(&map.leaves, &mut data),
        };
        let (mut cells, built) = (row.cells, built.map_err(|error| error.context(self.describe(slot))));
        // The struct may have been read from the row, with the time of an earlier update.
        let table = &schema.tables[self.envelope(slot).entity()];
        let updated = cells.iter_mut().zip(&table.columns).filter(|(_, column)| column.stamp == Some(Stamp::Updated));
        updated.for_each(|(cell, _)| *cell = Cell::NULL);
        self.stamp(slot, table, None, &mut cells, SystemTime::now());
        self.leave_to_database(schema, slot, &mut cells);
        self.dirty.pop();
        self.vacate(slot);
        built.map(|()| cells)
    }

    /// Whether a flush may have anything to do.
    pub(crate) fn is_touched(&self) -> bool {
        !self.dirty.is_empty()
            || self.mistake.is_some()
            || !self.unmapped.is_empty()
            || self.links.iter().any(|links| !links.pending.is_empty())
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
        match (envelope.stored, envelope.is_live()) {
            (false, false) => Ok(()),
            (true, false) => self.removed(slot),
            (true, true) => self.live(slot, Some(slot)),
            // Removing and adding one primary key is an update, which the rows that reference it survive.
            (false, true) => {
                let replaced = envelope.key.as_ref().and_then(|key| {
                    self.tracker.find_where(envelope.entity(), key, |other| other.stored && !other.is_live())
                });
                self.live(slot, replaced.filter(|&replaced| self.tracker.successor(replaced) == Some(slot)))
            }
        }
    }

    fn stored_row(&mut self, slot: Slot) -> Result<Vec<Cell>> {
        let mut row = RowBuilder::new(self.tracker, self.schema, self.tracker.envelope(slot).entity(), Moment::Stored);
        let map = self.tracker.map(slot);
        match self.tracker.envelope(slot).base() {
            Some(base) if map.discriminator.is_none() => {
                row.put_snapshot(&map.leaves, base)?;
                return Ok(self.with_key(slot, row.cells));
            }
            Some(base) => self.data.extend_from_slice(base),
            None => self.tracker.read_into(slot, &mut self.data),
        }
        row.put_entity(slot, &mut self.data)?;
        Ok(self.with_key(slot, row.cells))
    }

    /// Like `stored_row`, but it may leave out what neither orders nor guards a delete.
    fn deleted_row(&mut self, slot: Slot) -> Result<Vec<Cell>> {
        let (envelope, map) = (self.tracker.envelope(slot), self.tracker.map(slot));
        if envelope.base().is_some() || map.discriminator.is_some() || map.spread.is_some() {
            return self.stored_row(slot);
        }
        if self.deciding.0 != envelope.entity() {
            let table = &self.schema.tables[envelope.entity()];
            let references = table.foreign_keys.iter().map(|&id| &self.schema.foreign_keys[id].columns);
            let columns =
                table.keys[1..].iter().chain(references).flatten().chain(&table.version).chain(&table.indicators);
            let decides = |&leaf: &usize| {
                columns.clone().any(|column| self.tracker.mapping.columns(&map.leaves[leaf]).contains(column))
            };
            self.deciding.1.clear();
            self.deciding.1.extend((0..map.leaves.len()).filter(decides));
            self.deciding.0 = envelope.entity();
        }
        let mut row = RowBuilder::new(self.tracker, self.schema, envelope.entity(), Moment::Stored);
        row.put_some(slot, &self.deciding.1)?;
        Ok(self.with_key(slot, row.cells))
    }

    #[inline]
    fn with_key(&self, slot: Slot, mut cells: Vec<Cell>) -> Vec<Cell> {
        let envelope = self.tracker.envelope(slot);
        match (&envelope.key, self.schema.tables[envelope.entity()].primary_key()) {
            (&Some(Key::Int(number)), &[column]) => cells[column] = Cell::Value(Value::Int(number)),
            (Some(key), columns) => {
                (0..columns.len()).for_each(|part| cells[columns[part]] = Cell::Value(key.part(part)))
            }
            (None, _) => {}
        }
        cells
    }

    fn removed(&mut self, slot: Slot) -> Result<()> {
        let (envelope, map, mapping) = (self.tracker.envelope(slot), self.tracker.map(slot), &self.tracker.mapping);
        let elements = map.leaves.iter().filter_map(|leaf| {
            if let Content::Elements(id) = leaf.content { Some(mapping.elements[id].owner) } else { None }
        });
        for foreign_key in map.links.iter().map(|&(link, side)| mapping.links[link].foreign_keys[side]).chain(elements)
        {
            if self.tracker.is_a(slot, mapping.targets[foreign_key]) {
                self.sweep(slot, foreign_key)?;
            }
        }
        if self.tracker.successor(slot).is_none() {
            let (table, mut old) = (&self.schema.tables[envelope.entity()], self.deleted_row(slot)?);
            if envelope.removal == Removal::ByDatabase {
                table.version.iter().chain(&table.indicators).for_each(|&guard| old[guard] = Cell::Unknown);
            }
            self.push(Some(slot), Change::new(envelope.entity(), Some(old), None));
        }
        Ok(())
    }

    /// A row of a side table that holds nothing but its reference to `owner`.
    fn side_row(&self, owner: Slot, foreign_key: ForeignKeyId, moment: Moment) -> Result<RowBuilder<'_>> {
        let foreign_key = &self.schema.foreign_keys[foreign_key];
        let mut row = RowBuilder::new(self.tracker, self.schema, foreign_key.table, moment);
        row.put_all(&foreign_key.columns, self.tracker.key_cells(self.schema, owner, PRIMARY)?)?;
        Ok(row)
    }

    /// Deletes all of an entity's rows in a side table.
    fn sweep(&mut self, owner: Slot, foreign_key: ForeignKeyId) -> Result<()> {
        let foreign_key = &self.schema.foreign_keys[foreign_key];
        let mut old = vec![Cell::Unknown; self.schema.tables[foreign_key.table].columns.len()];
        // The key is not rounded, which could make it that of another row.
        for (&column, cell) in foreign_key.columns.iter().zip(self.tracker.key_cells(self.schema, owner, PRIMARY)?) {
            old[column] = cell;
        }
        self.push(None, Change::new(foreign_key.table, Some(old), None));
        Ok(())
    }

    /// An entity that stays. `former` is the one whose row it takes: itself, one that it replaces, or none.
    fn live(&mut self, slot: Slot, former: Option<Slot>) -> Result<()> {
        let (tracker, entity) = (self.tracker, self.tracker.envelope(slot).entity());
        let (map, table, base) = (tracker.map(slot), &self.schema.tables[entity], tracker.envelope(slot).base());
        debug_assert!(base.is_some() || former != Some(slot), "a stored entity that stays has a snapshot");
        tracker.read_into(slot, &mut self.data);
        let side_changes = self.set.changes.len();
        for (index, leaf) in map.leaves.iter().enumerate() {
            if let Content::Elements(id) = leaf.content {
                let elements = std::mem::replace(&mut self.data[index], Datum::Absent);
                let changed =
                    self.elements(slot, &tracker.mapping.elements[id], base.map(|base| &base[index]), elements);
                changed.map_err(|error| error.context(format!("`{}`", leaf.name)))?;
            }
        }
        let raises_version = self.set.changes.len() > side_changes
            || !tracker.intents.raised.is_empty()
                && tracker.intents.raised.contains(&slot)
                && !tracker.was_updated(slot);
        let rebound = former.map(|former| self.rebound(former, &self.data)).unwrap_or_default();

        let mut row = RowBuilder::new(tracker, self.schema, entity, Moment::Intended);
        row.put_entity(slot, &mut self.data)?;
        let (mut new, mut rounded, loose) = (row.cells, row.rounded, row.loose);
        let mut old = former.map(|former| self.stored_row(former)).transpose()?;
        if base.is_none() {
            tracker.leave_to_database(self.schema, slot, &mut new);
        }
        if let Some(old) = &mut old {
            prepare_update(table, old, &mut new, base.is_none(), raises_version)?;
        }
        let is_changed = |old: &Option<Vec<Cell>>, new: &Vec<Cell>| old.as_ref() != Some(new) || !rebound.is_empty();
        if let Some(now) = self.now.filter(|_| raises_version || is_changed(&old, &new)) {
            rounded |= tracker.stamp(slot, table, old.as_deref_mut().filter(|_| base.is_some()), &mut new, now);
        }
        let outcome = if !is_changed(&old, &new) {
            Err(new)
        } else {
            push_with(&mut self.set.changes, || Change { rebound, ..Change::new(entity, old, Some(new)) });
            self.set.owners.push(Some(slot));
            Ok(self.set.changes.len() - 1)
        };
        push_with(&mut self.set.entries, || Entry { slot, outcome, rounded, loose });
        Ok(())
    }

    /// The references to a unique key that lead to another entity than the stored ones did.
    fn rebound(&self, former: Slot, data: &[Datum]) -> Vec<ForeignKeyId> {
        let tracker = self.tracker;
        let moved = |&id: &ForeignKeyId| {
            let relation = tracker.mapping.relation(id);
            let target = |datum: &Datum| tracker.resolve(relation.parent, datum.reference()?).ok().flatten();
            let stored = || match tracker.envelope(former).base() {
                Some(base) => target(&base[relation.leaf]),
                None => target(&tracker.leaf(former, relation.leaf)),
            };
            stored().zip(target(&data[relation.leaf])).is_some_and(|(before, after)| before != after)
        };
        let references = tracker.map(former).references.iter().copied();
        references.filter(|&id| self.schema.foreign_keys[id].key != PRIMARY).filter(moved).collect()
    }

    /// The rows of an element collection, by their primary keys.
    fn element_rows(
        &self,
        owner: Slot,
        map: &ElementsMap,
        elements: Vec<Vec<Datum>>,
        moment: Moment,
    ) -> Result<IndexMap<Vec<Cell>, Vec<Cell>>> {
        let mut rows = IndexMap::with_capacity(elements.len());
        let stored = self.tracker.positions.get(&(owner, map.table)).map_or(&[][..], Vec::as_slice);
        let beyond = (1..).map(|step| stored.last().map_or(-1, |&last| last).saturating_add(step));
        for (mut element, position) in elements.into_iter().zip(stored.iter().copied().chain(beyond)) {
            let mut row = self.side_row(owner, map.owner, moment)?;
            row.put_all(map.position.as_slice(), [Cell::Value(Value::Int(position))])?;
            row.put_leaves(&map.leaves, &mut element)?;
            rows.insert(
                self.schema.tables[map.table].primary_key().iter().map(|&column| row.cells[column].clone()).collect(),
                row.cells,
            );
        }
        Ok(rows)
    }

    fn elements(&mut self, owner: Slot, map: &ElementsMap, base: Option<&Datum>, current: Datum) -> Result<()> {
        if base == Some(&current) {
            return Ok(());
        }
        let Datum::Elements(current) = current else { return Ok(()) };
        if let (Some(Datum::Elements(stored)), Some(_), None) = (base, map.position, self.tracker.map(owner).version) {
            self.set.lists.entry(map.owner).or_default().push((owner, stored.len()));
        }
        let mut old = match base {
            Some(Datum::Elements(stored)) => self.element_rows(owner, map, stored.clone(), Moment::Stored)?,
            Some(_) => self.sweep(owner, map.owner).map(|()| IndexMap::new())?,
            None => IndexMap::new(),
        };
        for (key, new) in self.element_rows(owner, map, current, Moment::Intended)? {
            let old = old.swap_remove(&key);
            if old.as_ref() != Some(&new) {
                self.push(Some(owner), Change::new(map.table, old, Some(new)));
            }
        }
        old.into_values().for_each(|old| self.push(Some(owner), Change::new(map.table, Some(old), None)));
        Ok(())
    }

    fn links(&mut self) -> Result<()> {
        let tracker = self.tracker;
        for (links, map) in tracker.links.iter().zip(&tracker.mapping.links) {
            // The rows of a removed entity are swept, and a new one has none to delete.
            let matters = |slot: Slot, wanted: bool| {
                tracker.envelope(slot).is_live() && (wanted || tracker.envelope(slot).stored)
            };
            for (pair, intent) in
                links.pending.iter().filter(|(pair, intent)| pair.iter().all(|&end| matters(end, intent.wanted)))
            {
                let mut row = self.side_row(pair[0], map.foreign_keys[0], Moment::Intended)?;
                let far = row.put_all(
                    &self.schema.foreign_keys[map.foreign_keys[1]].columns,
                    tracker.key_cells(self.schema, pair[1], PRIMARY)?,
                );
                far.map_err(|error| {
                    error.context(format!(
                        "The link of {} and {}",
                        tracker.describe(pair[0]),
                        tracker.describe(pair[1])
                    ))
                })?;
                let (old, new) = if intent.wanted { (None, Some(row.cells)) } else { (Some(row.cells), None) };
                self.push(None, Change { optional: intent.wanted, ..Change::new(map.table, old, new) });
            }
        }
        Ok(())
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
