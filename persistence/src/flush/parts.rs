//! Divides the changes of entities that are spread over tables among those tables, and joins the results again.
//!
//! The planner thus sees only stored tables. A row that changes its class leaves some of them and enters others.

use std::sync::Arc;

use crate::model::{Cell, Change, Descriptor, EntityMap, ExtraGuard, ForeignKeyId, Mapping, Part, Schema, TableId};

#[derive(Default)]
pub(super) struct Divided {
    pub(super) changes: Vec<Change>,
    /// For each of them, the change that it is a part of.
    pub(super) origins: Vec<usize>,
}

fn class_of(map: &EntityMap, row: &[Cell]) -> &'static Descriptor {
    let class = map.discriminator.as_ref().and_then(|found| found.class_of(row[found.column].value()?.as_ref()));
    class.unwrap_or(map.descriptor)
}

impl Divided {
    /// `None` if every entity of the model has one table.
    pub(super) fn of(mapping: &Mapping, stored: &Schema, changes: &[Change]) -> Option<Self> {
        mapping.entities.iter().find(|map| map.spread.is_some())?;
        let mut divided = Self::default();
        for (origin, whole) in changes.iter().enumerate() {
            let rebound = |table: TableId| {
                let keys = whole.rebound.iter().flat_map(|&id| &mapping.stored_keys[id]).copied();
                keys.filter(|&id| stored.foreign_keys[id].table == table).collect::<Vec<ForeignKeyId>>()
            };
            let Some((map, spread)) =
                mapping.entities.get(whole.table.entity()).and_then(|map| Some((map, map.spread.as_ref()?)))
            else {
                divided.push(origin, Change { rebound: rebound(whole.table), ..whole.clone() });
                continue;
            };
            let omitted =
                map.discriminator.as_ref().map(|found| found.column).filter(|_| map.omits_discriminator(stored));
            let [old, new] = [&whole.old, &whole.new].map(|row| row.as_deref().map(|row| (row, class_of(map, row))));
            for part in &spread.parts {
                let [old, new] = [old, new].map(|row| {
                    let (row, _) = row.filter(|(_, class)| part.holds(class))?;
                    let cell =
                        |&column: &usize| if omitted == Some(column) { Cell::Unknown } else { row[column].clone() };
                    Some(part.columns.iter().map(cell).collect::<Vec<Cell>>())
                });
                let rebound = rebound(part.table);
                let guard = whole.guard.as_ref().and_then(|guard| {
                    let columns: Vec<usize> =
                        guard.columns.iter().filter_map(|&column| part.position(column)).collect();
                    (!columns.is_empty()).then(|| Arc::new(ExtraGuard { columns, kind: guard.kind }))
                });
                if old != new || old.is_some() && (!rebound.is_empty() || guard.is_some()) {
                    divided.push(origin, Change { rebound, guard, ..Change::new(part.table, old, new) });
                }
            }
        }
        Some(divided)
    }

    fn push(&mut self, origin: usize, change: Change) {
        self.changes.push(change);
        self.origins.push(origin);
    }

    /// Gives each whole change the final cells of its parts.
    pub(super) fn reunite(&mut self, mapping: &Mapping, changes: &mut [Change]) {
        for (written, &origin) in self.changes.drain(..).zip(&self.origins) {
            let whole = &mut changes[origin];
            let spread = mapping.entities.get(whole.table.entity()).and_then(|map| map.spread.as_ref());
            let part = spread.and_then(|spread| spread.parts.iter().find(|part| part.table == written.table));
            match (part, &mut whole.new) {
                (Some(Part { columns, .. }), Some(row)) => {
                    columns.iter().zip(written.new.into_iter().flatten()).for_each(|(&column, cell)| row[column] = cell)
                }
                (Some(_), None) => {}
                (None, row) => *row = written.new,
            }
        }
    }
}
