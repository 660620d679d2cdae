//! Reads element collections.

use std::sync::Arc;

use super::Loader;
use super::layout::{Layout, misfit};
use crate::error::Result;
use crate::model::{Content, Datum, ElementsId, Leaf, RawRef, Reader, Row};
use crate::query::Select;
use crate::sql::Via;
use crate::track::Slot;
use crate::value::{ColumnType, Key, Value};

/// The elements of one owner.
#[derive(Default, Clone)]
pub(crate) struct Elements {
    /// Where those of a list are stored.
    pub(crate) positions: Vec<i64>,
    pub(crate) rows: Vec<Vec<Datum>>,
}

/// The place of an element's owner among those that were asked for, its position, and its leaves.
type Found = (usize, (i64, Vec<Datum>));

impl Loader<'_> {
    pub(super) async fn load_elements(&mut self, id: ElementsId, leaf: usize, owners: &[Slot]) -> Result<()> {
        let owners = self.stored_owners(id, owners);
        for (&slot, elements) in owners.iter().zip(self.read_elements(id, &owners, false).await?) {
            let mut theirs = vec![Datum::Absent; self.tracker.map(slot).leaves.len()];
            theirs[leaf] = Datum::Elements(elements.rows);
            self.tracker.set_positions(slot, id, elements.positions);
            self.tracker.merge(slot, theirs, self.conflicts)?;
        }
        Ok(())
    }

    /// Those of `slots` that have a row, and are of the class that has the collection.
    fn stored_owners(&self, id: ElementsId, slots: &[Slot]) -> Vec<Slot> {
        let class = self.tracker.mapping.targets[self.tracker.mapping.elements[id].owner];
        let is_owner = |&slot: &Slot| self.tracker.is_a(slot, class) && self.tracker.envelope(slot).is_stored();
        slots.iter().copied().filter(is_owner).collect()
    }

    /// The elements of each stored owner. An entity is a member or a key by its handle, so those are loaded too.
    pub(super) async fn read_elements(
        &mut self,
        id: ElementsId,
        owners: &[Slot],
        locks: bool,
    ) -> Result<Vec<Elements>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let mut found =
            if locks { self.lock_element_rows(id, owners).await? } else { self.element_rows(id, owners).await? };
        for (index, leaf) in mapping.elements[id].leaves.iter().enumerate() {
            let Content::Reference(foreign_key) = leaf.content else { continue };
            let references = found.iter().filter_map(|(_, (_, row))| row[index].reference().cloned());
            let targets = self.load_targets(foreign_key, references.collect(), &[], false, self.defaults).await?;
            self.tracker.enlist(&Vec::from_iter(targets));
            let entity = mapping.schema.foreign_keys[foreign_key].target.entity();
            for (_, (_, row)) in &mut found {
                let Datum::Reference(reference) = &mut row[index] else { continue };
                let is_shown = |&slot: &Slot| {
                    !self.tracker.is_hidden(entity, reference)
                        && !self.tracker.envelope(slot).is_stub()
                        && self.tracker.is_a(slot, mapping.targets[foreign_key])
                };
                let target = self.tracker.resolve(entity, reference)?.filter(is_shown);
                reference.handle = target.map(|slot| self.tracker.handle(slot));
            }
        }
        Ok(self.by_owner(id, owners.len(), found))
    }

    /// The elements of each stored owner, under a lock. Their references have keys only.
    pub(crate) async fn lock_elements(&mut self, id: ElementsId, owners: &[Slot]) -> Result<Vec<Elements>> {
        let found = self.lock_element_rows(id, owners).await?;
        Ok(self.by_owner(id, owners.len(), found))
    }

    fn by_owner(&self, id: ElementsId, owners: usize, mut found: Vec<Found>) -> Vec<Elements> {
        let is_list = self.tracker.mapping.elements[id].position.is_some();
        let mut all = vec![Elements::default(); owners];
        found.sort_by_key(|&(owner, (position, _))| (owner, position));
        for (owner, (position, row)) in found {
            all[owner].positions.extend(is_list.then_some(position));
            all[owner].rows.push(row);
        }
        all.iter_mut().filter(|_| !is_list).for_each(|elements| Datum::sort(&mut elements.rows));
        all
    }

    fn owner_keys(&self, owners: &[Slot]) -> Vec<Key> {
        owners.iter().filter_map(|&slot| self.tracker.envelope(slot).key().cloned()).collect()
    }

    async fn element_rows(&mut self, id: ElementsId, owners: &[Slot]) -> Result<Vec<Found>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let map = &mapping.elements[id];
        let owner = &mapping.schema.foreign_keys[map.owner];
        let mut layout = Layout::new(&mapping, map.table, &map.leaves, &[]);
        layout.cell(map.position.unwrap_or(owner.columns[0]));
        let select = Select::new(mapping.entities[owner.target.entity()].descriptor);
        let decode =
            |layout: &Layout, row: &mut dyn Row, rows: &mut Vec<_>| layout.element(row).map(|row| rows.push(row));
        let keys = self.owner_keys(owners);
        let (places, rows) = self.read_matching(layout, &select, (Via::Columns(&owner.columns), &keys), decode).await?;
        Ok(places.into_iter().zip(rows).collect())
    }

    async fn lock_element_rows(&mut self, id: ElementsId, owners: &[Slot]) -> Result<Vec<Found>> {
        let catalog = self.session.catalog().await?;
        let mapping = Arc::clone(&self.tracker.mapping);
        let map = &mapping.elements[id];
        let table = &catalog.stored.tables[map.table];
        let keys = self.owner_keys(owners).iter().map(Key::values).collect();
        let columns: Vec<usize> = (0..table.columns.len()).collect();
        let rows =
            self.session.look_up(table, &mapping.schema.foreign_keys[map.owner].columns, keys, &columns, true).await?;
        let datum = |leaf: &Leaf, row: &[Value]| {
            let mut values: Vec<Value> = mapping.columns(leaf).iter().map(|&column| row[column].clone()).collect();
            match leaf.content {
                Content::Reference(_) if values.iter().any(Value::is_null) => Datum::NULL,
                Content::Reference(id) => {
                    Datum::Reference(RawRef::to_stored(Key::new(values), mapping.schema.foreign_keys[id].key as u16))
                }
                _ => Datum::Value(values.pop().unwrap_or_default()),
            }
        };
        let element = |(owner, row): (usize, Vec<Value>)| {
            let position = map.position.map_or(Ok(0), |column| i64::from_value(row[column].as_ref()))?;
            Ok((owner, (position, map.leaves.iter().map(|leaf| datum(leaf, &row)).collect())))
        };
        rows.into_iter().map(element).collect()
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
        let mut read = |leaf: &Leaf| match leaf.content {
            Content::Column(column) => table.columns[column].read(reader.value()?).map(Datum::Value),
            _ => Ok(reader.datum()?.unwrap_or(Datum::NULL)),
        };
        let leaves = map.leaves.iter().map(|leaf| {
            read(leaf).map_err(|error| misfit(error, format!("An element of {}", table.label), Some(leaf)))
        });
        Ok((position, leaves.collect::<Result<_>>()?))
    }
}
