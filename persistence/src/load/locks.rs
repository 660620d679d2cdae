//! Locking reads. Those of an entity that is spread over tables take more than one statement.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;

use super::Loader;
use super::fetch::with_context;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{EntityId, Mapping, Row};
use crate::query::{Defaults, Lock, Select, Wait};
use crate::sql::Via;
use crate::track::{Arrival, Slot};
use crate::value::{Key, SqlType};

/// Refuses one key in two tables of a hierarchy.
pub(crate) fn check_classes(mapping: &Mapping, entity: EntityId, arrivals: &[Arrival]) -> Result<()> {
    let mut classes = HashMap::default();
    for arrival in arrivals.iter().filter(|_| mapping.stored.tables[entity.table()].placeholder) {
        let Some(class) = arrival.object.class() else { continue };
        if let Some(other) = classes.insert(&arrival.key, class) {
            return Err(mapping.two_classes(entity, &arrival.key, [other, class]));
        }
    }
    Ok(())
}

impl Loader<'_> {
    pub(crate) fn locks_by_parts(&self, select: &Select) -> bool {
        let mapping = &self.tracker.mapping;
        select.lock.is_some()
            && mapping.entity_of(select.entity).is_ok_and(|entity| mapping.entities[entity].spread.is_some())
    }

    async fn keys(&mut self, select: &Select, excluded: &[Key]) -> Result<Vec<Key>> {
        let catalog = self.session.catalog().await?;
        let select = &Select { outputs: Vec::new(), ..select.clone() };
        let (statement, types) =
            with_context(self.tracker, &catalog, select, |context| context.project(select, excluded))?;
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
    pub(crate) async fn with_candidates<'s>(&mut self, select: &'s Select, removed: &[Key]) -> Result<Cow<'s, Select>> {
        if !self.locks_by_parts(select) || !self.session.catalog().await?.dialect.engine.spec().is_server {
            return Ok(Cow::Borrowed(select));
        }
        self.lock_candidates(select, removed).await.map(Cow::Owned)
    }

    pub(crate) async fn lock_candidates(&mut self, select: &Select, removed: &[Key]) -> Result<Select> {
        let mut tried = removed.to_vec();
        let mut locked = Vec::new();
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

    pub(crate) async fn before_lock(&mut self, lock: Lock) -> Result<()> {
        self.session.check_outcome()?;
        self.session.check_writable()?;
        if lock.wait != Wait::Block && !self.session.catalog().await?.dialect.engine.spec().is_server {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "SQLite locks the whole database, so it has no `nowait` or `skip_locked`. Take a plain lock.",
            ));
        }
        self.session.begin().await?;
        self.session.begin_step().await
    }

    pub(crate) async fn lock_row(
        &mut self,
        entity: EntityId,
        key: Key,
        lazies: &[usize],
        lock: Lock,
        defaults: &Defaults,
    ) -> Result<Option<Slot>> {
        self.before_lock(lock).await?;
        let mapping = Arc::clone(&self.tracker.mapping);
        let select = Select { lock: Some(lock), ..Select::under(mapping.entities[entity].descriptor, defaults) };
        let keys = [key];
        let found = self
            .fetch_matching(
                entity,
                lazies,
                &select,
                (Via::Columns(mapping.schema.tables[entity.table()].primary_key()), &keys),
            )
            .await?
            .pop();
        self.session.make_irreplaceable();
        let tracked =
            self.tracker.lookup(entity, 0, &keys[0], true).filter(|&slot| self.tracker.envelope(slot).is_stored());
        if let Some(slot) =
            tracked.filter(|_| found.is_none() && lock.wait != Wait::Skip && !self.is_filtered(entity, defaults))
        {
            self.tracker.vanish(slot, self.conflicts);
        }
        Ok(found.map(|(_, slot)| slot))
    }
}
