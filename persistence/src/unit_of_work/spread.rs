//! What takes more than one statement where an entity is spread over tables: locks and update-all.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;

use super::UnitOfWork;
use super::fetch::with_context;
use super::flush::values_of;
use crate::error::Result;
use crate::model::{Cell, Change, EntityId, Mapping, Path, Row};
use crate::query::{Lock, Node, Select};
use crate::sql::Engine;
use crate::track::Arrival;
use crate::value::{Key, SqlType, Value};

/// Refuses one key in two tables of a hierarchy.
pub(super) fn check_classes(mapping: &Mapping, entity: EntityId, arrivals: &[Arrival]) -> Result<()> {
    let mut classes = HashMap::default();
    for arrival in arrivals.iter().filter(|_| mapping.stored.tables[entity].placeholder) {
        let Some(class) = arrival.object.class() else { continue };
        if let Some(other) = classes.insert(&arrival.key, class) {
            return Err(mapping.two_classes(entity, &arrival.key, [other, class]));
        }
    }
    Ok(())
}

impl UnitOfWork {
    pub(super) fn locks_by_parts(&self, select: &Select) -> bool {
        let mapping = &self.tracker.mapping;
        select.lock.is_some()
            && mapping.entity_of(select.entity).is_ok_and(|entity| mapping.entities[entity].spread.is_some())
    }

    async fn keys(&mut self, select: &Select, excluded: &[Key]) -> Result<Vec<Key>> {
        let (catalog, select) = (self.session.catalog().await?, &Select { outputs: Vec::new(), ..select.clone() });
        let (statement, types) =
            with_context(&self.tracker, &catalog, select, |context| context.project(select, excluded))?;
        let cells: Vec<(usize, SqlType)> = types.into_iter().flatten().enumerate().collect();
        Ok(self
            .session
            .collect(statement, move |row: &mut dyn Row| row.key(&cells))
            .await?
            .1
            .into_iter()
            .flatten()
            .collect())
    }

    /// No engine locks through a union or an outer join. So the keys of a locking query are found first, and then locked
    /// in each part, where the filter is tested again. Others take the place of those that fail it or are skipped.
    pub(super) async fn with_candidates<'s>(&mut self, select: &'s Select, removed: &[Key]) -> Result<Cow<'s, Select>> {
        if !self.locks_by_parts(select) || self.session.catalog().await?.dialect.engine == Engine::Sqlite {
            return Ok(Cow::Borrowed(select));
        }
        self.lock_candidates(select, removed).await.map(Cow::Owned)
    }

    async fn lock_candidates(&mut self, select: &Select, removed: &[Key]) -> Result<Select> {
        let (mut tried, mut locked) = (removed.to_vec(), Vec::new());
        let among = |keys: Vec<Key>| Select { candidates: Some(keys), offset: 0, limit: None, ..select.clone() };
        loop {
            let limit = select.limit.map(|limit| limit - locked.len() as u64);
            let found = self.keys(&Select { lock: None, limit, ..select.clone() }, &tried).await?;
            if limit != Some(found.len() as u64) || found.is_empty() {
                locked.extend(found);
                return Ok(among(locked));
            }
            let granted = self.keys(&among(found.clone()), &[]).await?;
            let is_full = granted.len() >= found.len();
            locked.extend(granted);
            if is_full {
                return Ok(among(locked));
            }
            tried.extend(found);
        }
    }

    /// Locks the rows, has the database compute their new values, and writes those as a flush would.
    pub(super) async fn update_parts(
        &mut self,
        entity: EntityId,
        select: &Select,
        assignments: &[(Path, Node)],
    ) -> Result<u64> {
        let (mapping, catalog) = (Arc::clone(&self.tracker.mapping), self.session.catalog().await?);
        let (map, table) = (&mapping.entities[entity], &catalog.schema.tables[entity]);
        let select = &self
            .lock_candidates(&Select { lock: select.lock.or(Some(Lock::EXCLUSIVE)), ..select.clone() }, &[])
            .await?;
        let marks = map.discriminator.iter().map(|discriminator| discriminator.column).chain(table.version);
        let known: Vec<usize> = table.primary_key().iter().copied().chain(marks).collect();
        let (statement, set) =
            with_context(&self.tracker, &catalog, select, |context| context.assigned(select, &known, assignments))?;
        let (_, rows) =
            self.session.collect(statement, values_of(table, &[known.as_slice(), &set].concat(), 0)).await?;
        let change = |values: Vec<Value>| {
            let (mut old, mut cells) = (vec![Cell::Unknown; table.columns.len()], values.into_iter().map(Cell::Value));
            known.iter().zip(cells.by_ref()).for_each(|(&column, cell)| old[column] = cell);
            let mut new = old.clone();
            set.iter().zip(cells).for_each(|(&column, cell)| new[column] = cell);
            if let Some(version) = table.version {
                new[version] = Cell::Value(table.columns[version].next_version(old[version].value()));
            }
            Change::new(entity, Some(old), Some(new))
        };
        let changes: Vec<Change> = rows.into_iter().map(change).collect();
        let count = changes.len() as u64;
        let written = self.write_rows(changes).await;
        self.session.failed |= written.is_err();
        written.map(|()| count)
    }
}
