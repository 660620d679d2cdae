//! Default filters, such as those of a tenant or of soft deletion.
//!
//! Only the database can evaluate one. The reads that a commit makes for its cascades and guards are under none, since
//! the constraints hold for hidden rows too.

use std::sync::Arc;

use super::UnitOfWork;
use super::walk::Walk;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Entity, EntityId};
use crate::query::{Defaults, Filter};
use crate::track::Slot;
use crate::value::Key;

impl UnitOfWork {
    /// Hides the entities of type `T` that do not satisfy `filter` from every read, merge, bulk write and removal by key,
    /// until `name` is lifted. Only raw SQL passes it by.
    ///
    /// One name can have a filter for each type, and one on a mapped superclass holds for all entities that extend it.
    /// Collections of `T` that were loaded before have to be loaded again.
    ///
    /// ```
    /// # use envelope_orm::prelude::*;
    /// # #[entity] struct Note { #[id] id: i64, tenant: i32, deleted: bool }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> envelope_orm::Result<()> {
    /// # let db = Database::connect("sqlite::memory:", model![Note]).await?;
    /// # db.create_schema().await?;
    /// let mut uow = db.unit_of_work();
    /// uow.set_default_filter("tenant", Note::TENANT.eq(7))?;
    /// uow.set_default_filter("live", Note::DELETED.eq(false))?;
    /// uow.add(Note { id: 1, tenant: 7, deleted: true });
    /// uow.commit().await?;
    ///
    /// assert!(uow.find::<Note>(1).await?.is_none());
    /// assert_eq!(uow.query::<Note>().without_default_filter("live").count().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn set_default_filter<T: Entity>(&mut self, name: &str, filter: Filter<T>) -> Result<&mut Self> {
        let mut added = Defaults::default();
        added.set(name, T::descriptor(), filter.condition.clone());
        if !self.tracker.mapping.entities.iter().any(|map| added.apply_to(map)) {
            self.tracker.mapping.entity_of(T::descriptor())?;
        }
        self.defaults.set(name, T::descriptor(), filter.condition);
        self.tracker.forget_visibility(&added);
        Ok(self)
    }

    /// Takes away the default filters of this name. A query and a look-up can also do without them just once.
    pub fn lift_default_filter(&mut self, name: &str) -> &mut Self {
        self.tracker.forget_visibility(&self.defaults.lift(name));
        self
    }

    pub(super) fn new_walk(&self) -> Walk {
        Walk { defaults: self.defaults.clone(), ..Walk::default() }
    }

    pub(super) fn is_filtered(&self, entity: EntityId, defaults: &Defaults) -> bool {
        defaults.apply_to(&self.tracker.mapping.entities[entity])
    }

    /// Whether a read does without a filter. What it shows then says nothing about what the next read may show.
    pub(super) fn is_lifted(&self, entity: EntityId, defaults: &Defaults) -> bool {
        defaults.is_less_than(&self.defaults, &self.tracker.mapping.entities[entity])
    }

    /// Reads the rows that were removed by key, where a filter may hide them or a listener is going to look at them.
    pub(super) async fn load_stubs(&mut self) -> Result<()> {
        let has_listeners = !self.session.database.listeners().is_empty();
        if self.defaults.is_empty() && !has_listeners {
            return Ok(());
        }
        for ((entity, was_found), stubs) in self.tracker.stubs() {
            let defaults = if was_found { Defaults::default() } else { self.defaults.clone() };
            if !has_listeners && !self.is_filtered(entity, &defaults) {
                continue;
            }
            let (slots, keys): (Vec<Slot>, Vec<Key>) = stubs.into_iter().unzip();
            let found = self.fetch_visible(entity, 0, &keys, &[], &defaults).await?;
            slots.into_iter().zip(found).for_each(|(slot, found)| self.settle_refetch(slot, found));
        }
        Ok(())
    }

    /// Reads the rows with these keys under the default filters, and refuses a hidden one that is tracked.
    pub(super) async fn check_visible(&mut self, entity: EntityId, keys: &[Key]) -> Result<()> {
        let (mapping, defaults) = (Arc::clone(&self.tracker.mapping), self.defaults.clone());
        let found = self.fetch_visible(entity, 0, keys, &[], &defaults).await?;
        let is_stored = |key: &Key| {
            self.tracker.lookup(entity, 0, key, false).is_some_and(|slot| self.tracker.envelope(slot).stored)
        };
        match keys.iter().zip(found).find(|(key, found)| found.is_none() && is_stored(key)) {
            Some((key, _)) => {
                let name = mapping.entities[entity].name();
                Err(Error::new(ErrorKind::NotFound, format!("The merge names {name} {key}, which does not exist.")))
            }
            None => Ok(()),
        }
    }
}
