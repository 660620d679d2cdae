//! Inserts rows, or overwrites those that have their keys.

use std::sync::Arc;

use indexmap::IndexMap;

use super::Flusher;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Cell, Descriptor, EntityId, Object, PRIMARY, Path};
use crate::query::{Lock, Select};
use crate::sql::{self, Via};
use crate::track::Slot;
use crate::value::{Key, Value};

impl Flusher<'_> {
    /// The unique key that the attributes `on` make up, or the primary one if there are none.
    pub(crate) async fn upsert_key(&mut self, descriptor: &Descriptor, on: &[Path]) -> Result<usize> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let catalog = self.session.catalog().await?;
        let entity = mapping.entity_of(descriptor)?;
        let map = &mapping.entities[entity];
        let table = &catalog.schema.tables[entity.table()];
        if map.spread.is_some() || map.discriminator.is_some() {
            let message = format!(
                "`{}` is in a hierarchy or has a secondary table, so it has no upsert. Use `merge`.",
                descriptor.name
            );
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let mut named = Vec::new();
        for &path in on {
            named.extend(map.member(path)?.leaves.clone().flat_map(|leaf| mapping.columns(&map.leaves[leaf])));
        }
        let is_named = |key: &Vec<usize>| {
            key.iter().all(|column| named.contains(column)) && named.iter().all(|column| key.contains(column))
        };
        let key = if on.is_empty() { Some(PRIMARY) } else { table.keys.iter().position(is_named) };
        key.ok_or_else(|| {
            Error::invalid_operation(format!("{} is no unique key of {}.", table.column_names(&named), map.name()))
        })
    }

    /// Returns the entity of each struct.
    pub(crate) async fn upsert(
        &mut self,
        descriptor: &'static Descriptor,
        objects: Vec<Box<dyn Object>>,
        key: usize,
    ) -> Result<Vec<Slot>> {
        let mapping = Arc::clone(&self.tracker.mapping);
        let catalog = self.session.catalog().await?;
        let entity = mapping.entity_of(descriptor)?;
        let map = &mapping.entities[entity];
        let table = &catalog.schema.tables[entity.table()];
        let mut rows: IndexMap<Key, Vec<Cell>> = IndexMap::new();
        let mut keys: Vec<Key> = Vec::new();
        for object in objects {
            let row = self.tracker.row_of(&catalog.schema, descriptor, object)?;
            let values: Option<Vec<Value>> = table.keys[key]
                .iter()
                .map(|&column| row[column].value().filter(|value| !value.is_null()).cloned())
                .collect();
            let lacking = || {
                Error::invalid_value(format!(
                    "An upserted {} has no value for {}. Give it one, or `add` it.",
                    map.name(),
                    table.column_names(&table.keys[key])
                ))
            };
            keys.push(Key::new(values.ok_or_else(lacking)?));
            rows.extend(keys.last().cloned().zip(Some(row)));
        }
        rows.sort_unstable_keys();
        let distinct: Vec<Key> = rows.keys().cloned().collect();
        let mut matched = vec![true; distinct.len()];
        if self.defaults.apply_to(map) {
            // The other rows are plain inserts, so a hidden row that has the key is a violation and is never overwritten.
            let select = Select { lock: Some(Lock::EXCLUSIVE), ..Select::under(descriptor, self.defaults) };
            let visible =
                self.loader().fetch_matching(entity, &[], &select, (Via::Columns(&table.keys[key]), &distinct)).await?;
            matched.fill(false);
            visible.into_iter().for_each(|(position, _)| matched[position] = true);
        }
        let rows = rows.into_values().zip(matched).map(|(row, matched)| (row, matched.then_some(key)));
        let rows: Vec<(Vec<Cell>, Option<usize>)> = rows.collect();
        match self.send_upserts(entity, &rows).await {
            Err(error) if self.session.outdates(&error).await => self.send_upserts(entity, &rows).await?,
            sent => sent?,
        }
        let leaves: Vec<usize> = (0..map.leaves.len()).collect();
        self.tracker.note_unplanned_write();

        let found = self.loader().fetch_by_key(entity, key as u16, &distinct, &map.lazy_groups(&leaves)).await?;
        let slots: Option<Vec<Slot>> = keys.iter().map(|key| found[distinct.binary_search(key).ok()?]).collect();
        // MySQL passes over a row that collides in another unique key.
        let slots = slots.ok_or_else(|| {
            self.session.fail_step();
            Error::new(
                ErrorKind::UniqueViolation,
                format!("Cannot upsert {}: another unique value of a new row is taken.", map.name()),
            )
        })?;
        self.note_direct_write();

        self.reload_owners(entity, &leaves).await?;
        Ok(slots)
    }

    async fn send_upserts(&mut self, entity: EntityId, rows: &[(Vec<Cell>, Option<usize>)]) -> Result<()> {
        let catalog = self.session.catalog().await?;
        let engine = catalog.dialect.engine;
        let table = &catalog.schema.tables[entity.table()];
        for write in sql::upserts(&catalog.dialect, &catalog.schema, table, rows)? {
            let Err(error) = self.session.execute(write.statement(engine, &[])).await else { continue };
            let culprit = Box::pin(self.session.find_culprit(engine, &write, error)).await;
            let key = culprit.row.map(|row| format!(" {}", write.upserted_key(row))).unwrap_or_default();
            return Err(culprit.error.context(format!("Cannot upsert {}{key}", table.label)));
        }
        Ok(())
    }
}
