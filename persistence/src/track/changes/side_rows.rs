//! The rows of link tables and element collections that have to change.

use indexmap::IndexMap;

use super::Collector;
use crate::error::Result;
use crate::model::{Cell, Change, Content, Datum, ElementsId, ForeignKeyId, PRIMARY};
use crate::track::relationships::PendingLink;
use crate::track::rows::{Moment, RowBuilder};
use crate::track::{Slot, Tracker};
use crate::value::Value;

impl Collector<'_> {
    /// A row of a side table that holds nothing but its reference to `owner`.
    fn side_row(&self, owner: Slot, foreign_key: ForeignKeyId, moment: Moment) -> Result<RowBuilder<'_>> {
        let foreign_key = &self.schema.foreign_keys[foreign_key];
        let mut row = RowBuilder::new(self.tracker, self.schema, foreign_key.table, moment);
        row.put_all(&foreign_key.columns, self.tracker.key_cells(self.schema, owner, PRIMARY)?)?;
        Ok(row)
    }

    /// Deletes all of an entity's rows in a side table.
    pub(super) fn sweep(&mut self, owner: Slot, foreign_key: ForeignKeyId) -> Result<()> {
        let foreign_key = &self.schema.foreign_keys[foreign_key];
        let mut old = vec![Cell::Unknown; self.schema.tables[foreign_key.table].columns.len()];
        // The key is not rounded, which could make it that of another row.
        for (&column, cell) in foreign_key.columns.iter().zip(self.tracker.key_cells(self.schema, owner, PRIMARY)?) {
            old[column] = cell;
        }
        self.push(None, Change::new(foreign_key.table, Some(old), None));
        Ok(())
    }

    /// The rows of an element collection, by their primary keys.
    fn element_rows(
        &self,
        owner: Slot,
        id: ElementsId,
        elements: Vec<Vec<Datum>>,
        moment: Moment,
    ) -> Result<IndexMap<Vec<Cell>, Vec<Cell>>> {
        let map = &self.tracker.mapping.elements[id];
        let mut rows = IndexMap::with_capacity(elements.len());
        let positions = stored_positions(self.tracker.envelope(owner).positions(id));
        for (mut element, position) in elements.into_iter().zip(positions) {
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

    pub(super) fn elements(&mut self, owner: Slot, id: ElementsId, read: Option<&Datum>, current: Datum) -> Result<()> {
        if read == Some(&current) {
            return Ok(());
        }
        let Datum::Elements(current) = current else { return Ok(()) };
        let map = &self.tracker.mapping.elements[id];
        let is_versioned = self.tracker.map(owner).version.is_some();
        let earlier_changes = self.set.changes.len();
        let mut old = match read {
            Some(Datum::Elements(stored)) => self.element_rows(owner, id, stored.clone(), Moment::Stored)?,
            Some(_) => self.sweep(owner, map.owner).map(|()| IndexMap::new())?,
            None => IndexMap::new(),
        };
        for (key, new) in self.element_rows(owner, id, current, Moment::Intended)? {
            let old = old.swap_remove(&key);
            if old.as_ref() != Some(&new) {
                // Two users who add one member to a set agree.
                let optional = old.is_none() && !is_versioned && map.position.is_none() && map.key.is_none();
                self.push(Some(owner), Change { optional, ..Change::new(map.table, old, Some(new)) });
            }
        }
        old.into_values().for_each(|old| self.push(Some(owner), Change::new(map.table, Some(old), None)));
        let was_read = matches!(read, Some(Datum::Elements(_)));
        if was_read && !is_versioned && map.position.is_some() && self.set.changes.len() > earlier_changes {
            self.set.lists.entry(id).or_default().push(owner);
        }
        Ok(())
    }

    pub(super) fn links(&mut self) -> Result<()> {
        let tracker = self.tracker;
        for (link, pair, PendingLink { wanted, .. }) in tracker.relationships.pending_links() {
            // The rows of a removed entity are swept, and a new one has none to delete.
            let matters =
                |&end: &Slot| tracker.envelope(end).is_live() && (wanted || tracker.envelope(end).is_stored());
            if !pair.iter().all(matters) {
                continue;
            }
            let map = &tracker.mapping.links[link];
            let mut row = self.side_row(pair[0], map.foreign_keys[0], Moment::Intended)?;
            let far_key = tracker.key_cells(self.schema, pair[1], PRIMARY)?;
            row.put_all(&self.schema.foreign_keys[map.foreign_keys[1]].columns, far_key).map_err(|error| {
                error.context(format!("The link of {} and {}", tracker.describe(pair[0]), tracker.describe(pair[1])))
            })?;
            let (old, new) = if wanted { (None, Some(row.cells)) } else { (Some(row.cells), None) };
            self.push(None, Change { optional: wanted, ..Change::new(map.table, old, new) });
        }
        Ok(())
    }
}

impl Tracker {
    /// Whether a list is stored as it was read.
    pub(crate) fn is_list_unchanged(
        &self,
        owner: Slot,
        id: ElementsId,
        positions: &[i64],
        rows: Vec<Vec<Datum>>,
    ) -> bool {
        let content = Content::Elements(id);
        let leaf = self.map(owner).leaves.iter().position(|leaf| leaf.content == content);
        let read = leaf.and_then(|leaf| Some(&self.envelope(owner).snapshot()?[leaf]));
        let expected = stored_positions(self.envelope(owner).positions(id));
        positions.iter().copied().eq(expected.take(positions.len()))
            && read.is_some_and(|read| self.same(content, read, &Datum::Elements(rows)))
    }
}

/// The positions of a list's elements: the `known` ones, and then counting up.
fn stored_positions(known: &[i64]) -> impl Iterator<Item = i64> {
    let last = known.last().copied().unwrap_or(-1);
    known.iter().copied().chain((1..).map(move |step| last.saturating_add(step)))
}
