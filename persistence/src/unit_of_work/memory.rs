//! Units of work that live long: evicting entities, and moving the pending changes to another process.

use super::{Operation, UnitOfWork};
use crate::database::Database;
use crate::error::{Conflict, Error, Result};
use crate::model::{Entity, Handle};
use crate::track::Passivated;

impl UnitOfWork {
    /// Stops tracking a clean entity. Its handle becomes invalid, and collections that held it are no longer loaded.
    pub fn evict<T: Entity>(&mut self, handle: Handle<T>) -> Result<()> {
        self.tracker.evict(self.tracker.mapped_slot(handle.raw, T::descriptor())?)
    }

    /// Evicts every entity that no uncommitted change or bookmark needs, and returns how many that was.
    ///
    /// A job that commits and calls this after each page runs in flat memory.
    pub fn evict_clean(&mut self) -> usize {
        self.tracker.evict_clean()
    }

    /// The tracked entities of one type that are not removed. Added ones are in the order of their addition.
    ///
    /// Default filters do not apply, so it may have hidden entities that a flush has read for its cascades.
    pub fn tracked<T: Entity>(&self) -> Vec<Handle<T>> {
        let entity = self.tracker.mapping.entity_of(T::descriptor());
        entity
            .into_iter()
            .flat_map(|entity| self.tracker.live_slots(entity))
            .filter(|&slot| self.tracker.is_a(slot, T::descriptor()))
            .map(|slot| self.handle(slot))
            .collect()
    }

    /// Gives an entity a name that survives passivation, as its handle does not.
    pub fn bookmark<T: Entity>(&mut self, name: impl Into<String>, handle: Handle<T>) -> Result<()> {
        self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        self.tracker.bookmarks.insert(name.into(), handle.raw);
        Ok(())
    }

    /// The entity with this bookmark, if it is a `T` and is not removed.
    pub fn bookmarked<T: Entity>(&self, name: &str) -> Option<Handle<T>> {
        self.tracker.bookmarks.get(name).map(|&raw| Handle::new(raw)).filter(|&handle| self.get(handle).is_some())
    }

    /// The pending changes, with the keys and old values that they need and nothing else.
    ///
    /// It is refused while a transaction is open, since what that has flushed or locked cannot move.
    pub fn passivate(&mut self) -> Result<Passivated> {
        self.check_not_listening()?;
        self.session.check_outcome()?;
        if self.session.is_irreplaceable() || self.tracker.has_writes() {
            return Err(Error::invalid_operation(
                "This unit of work has flushed or locked rows that are not committed. Commit, or call `restart` to make the changes pending again.",
            ));
        }
        self.tracker.check_mistakes()?;
        self.tracker.passivate()
    }
}

impl Database {
    /// Carries on a passivated unit of work. It reads the rows again, one statement for each table, and checks them as a
    /// query would: a change by someone else may be a [`Conflict`](crate::ErrorKind::Conflict).
    pub async fn activate(&self, state: Passivated) -> Result<UnitOfWork> {
        let (unit, conflicts) = self.activate_with_conflicts(state).await?;
        if conflicts.is_empty() { Ok(unit) } else { Err(Error::of_conflicts(conflicts)) }
    }

    /// Like [`activate`](Self::activate), but returns the conflicts with the unit of work, to [`resolve`](UnitOfWork::resolve).
    pub async fn activate_with_conflicts(&self, state: Passivated) -> Result<(UnitOfWork, Vec<Conflict>)> {
        let mut unit = self.unit_of_work();
        let mut operation = Operation::start(&mut unit);
        let result = operation.loader().activate(&state).await;
        let conflicts = operation.finish(result).await?;
        Ok((unit, conflicts))
    }
}
