//! Default filters, such as those of a tenant or of soft deletion.
//!
//! Only the database can evaluate one. The reads that a commit makes for its cascades and guards are under none, since
//! the constraints hold for hidden rows too.

use std::sync::Arc;

use super::UnitOfWork;
use super::walk::Walk;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Descriptor, Entity, EntityId, PRIMARY, RawHandle};
use crate::query::{Defaults, Filter};
use crate::track::{Removal, Slot};
use crate::value::Key;

impl UnitOfWork {
    /// Hides the entities of type `T` that do not satisfy `filter` from look-ups, queries, graphs, merges, bulk writes and
    /// removals by key, until `name` is lifted. It does not hold for raw SQL, or for an entity whose handle you have already.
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

    pub(super) fn remove_if_visible(&mut self, entity: EntityId, class: &'static Descriptor, key: Key) {
        self.tracker.settle();
        let was_removed =
            self.tracker.lookup(entity, 0, &key, false).is_some_and(|slot| !self.tracker.envelope(slot).is_live());
        let slot = self.tracker.remove_by_key(entity, class, key, Removal::Asked);
        let handle = self.tracker.handle(slot);
        match (self.is_filtered(entity, &self.defaults), self.unverified.get_mut(&handle)) {
            (true, Some(calls)) if was_removed => {
                calls.extend((!calls.contains(&self.defaults)).then(|| self.defaults.clone()))
            }
            (true, None) if was_removed => {}
            (true, _) => _ = self.unverified.insert(handle, vec![self.defaults.clone()]),
            (false, _) => _ = self.unverified.remove(&handle),
        }
    }

    /// The removals by key that have to be verified before they are written, with the filters of each call that asked.
    pub(super) fn unverified(&mut self) -> Vec<(Slot, Key, Vec<Defaults>)> {
        let tracker = &self.tracker;
        let removed = |handle: RawHandle| tracker.slot(handle).ok().filter(|&slot| !tracker.envelope(slot).is_live());
        // One that is flushed stays until the commit, since a rollback may make it pending again.
        self.unverified.retain(|&handle, _| {
            removed(handle).is_some_and(|slot| tracker.envelope(slot).stored || tracker.has_flushed())
        });
        let pending = |(&handle, defaults): (&RawHandle, &Vec<Defaults>)| {
            Some((handle.slot, tracker.stored_key(handle.slot, PRIMARY)?, defaults.clone()))
        };
        self.unverified.iter().filter_map(pending).collect()
    }

    /// Reads the rows that were removed by key, where a filter may hide them or a listener is going to look at them.
    pub(super) async fn verify_removals(&mut self) -> Result<()> {
        let mut removals = if self.unverified.is_empty() { Vec::new() } else { self.unverified() };
        if !self.session.database.listeners().is_empty() {
            let others =
                self.tracker.stubs().filter(|&(slot, _)| !self.unverified.contains_key(&self.tracker.handle(slot)));
            removals.extend(others.map(|(slot, key)| (slot, key, vec![Defaults::default()])));
        }
        while let Some((first, _, calls)) = removals.first().cloned() {
            let (entity, defaults) = (self.tracker.envelope(first).entity(), &calls[0]);
            let alike = |(slot, _, own): &mut (Slot, Key, Vec<Defaults>)| {
                self.tracker.envelope(*slot).entity() == entity && own[0] == *defaults
            };
            let asked: Vec<(Slot, Key, Vec<Defaults>)> = removals.extract_if(.., alike).collect();
            let keys: Vec<Key> = asked.iter().map(|(_, key, _)| key.clone()).collect();
            let answers = self.fetch_visible(entity, 0, &keys, &[], defaults).await?;
            for ((slot, key, calls), found) in asked.into_iter().zip(answers) {
                match found {
                    None if calls.len() > 1 => removals.push((slot, key, calls[1..].to_vec())),
                    None if !self.tracker.envelope(slot).stub => self.tracker.reprieve(slot),
                    _ => self.settle_refetch(slot, found),
                }
            }
            // These reads are not the application's. Whatever they clash with is left to the guards.
            self.conflicts.clear();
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
