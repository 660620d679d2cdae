//! Working beside others: refreshes, locks, isolation, and resolving conflicts.

use super::{Operation, UnitOfWork};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Attribute, Consistency, Entity, Handle, Is, PRIMARY};
use crate::query::{Defaults, Lock, Wait};
use crate::sql::Isolation;
use crate::track::{Resolution, Slot};
use crate::value::Key;

impl UnitOfWork {
    /// Sets which changes by others are a conflict, for every entity. It overrides `#[entity(consistency = …)]`.
    pub fn set_consistency(&mut self, consistency: Consistency) -> &mut Self {
        self.tracker.consistency = Some(consistency);
        self
    }

    /// Sets the isolation level. From then on a transaction begins with the first statement, read or write.
    ///
    /// SQLite is serializable at every level.
    pub fn set_isolation(&mut self, isolation: Isolation) -> Result<&mut Self> {
        self.check_no_transaction("the isolation level")?;
        self.session.set_isolation(isolation);
        Ok(self)
    }

    /// Makes every write an error, in Envelope and on the servers, and sends the reads to a replica if there is one.
    pub fn set_read_only(&mut self, read_only: bool) -> Result<&mut Self> {
        self.check_no_transaction("read-only mode")?;
        self.session.set_read_only(read_only);
        Ok(self)
    }

    fn check_no_transaction(&self, setting: &str) -> Result<()> {
        match self.session.in_transaction() {
            true => Err(Error::invalid_operation(format!(
                "A transaction is open, so {setting} cannot change. Set it first, or after the commit."
            ))),
            false => Ok(()),
        }
    }

    /// Reads again the entity's row and whatever is loaded of its lazy fields and collections, and merges that in.
    ///
    /// If someone else has deleted the row, that is a [`Conflict`](ErrorKind::Conflict) for an edited entity. Any other
    /// is gone, and the error is [`NotFound`](ErrorKind::NotFound).
    pub async fn refresh<T: Entity>(&mut self, handle: Handle<T>) -> Result<()> {
        let (slot, _) = self.stored_slot(handle)?;
        let mut operation = Operation::start(self);
        let result = operation.loader().refresh(slot).await;
        operation.finish(result).await?;
        self.stored_slot(handle).map(drop)
    }

    /// Locks the entity's row until the commit or rollback, and refreshes the entity under the lock.
    pub async fn lock<T: Entity>(&mut self, handle: Handle<T>, lock: Lock) -> Result<()> {
        let (slot, key) = self.stored_slot(handle)?;
        let entity = self.tracker.envelope(slot).entity();
        let mut operation = Operation::start(self);
        let result = operation.loader().lock_row(entity, key, &[], lock, Defaults::NONE).await;
        let skipped = if lock.wait == Wait::Skip { ", or is locked" } else { "" };
        let missing = |unit: &Self| {
            Error::new(
                ErrorKind::NotFound,
                format!("{} was deleted by someone else{skipped}.", unit.tracker.describe(slot)),
            )
        };
        operation.finish(result).await?.map(drop).ok_or_else(|| missing(self))
    }

    /// Makes the commit check and raise the entity's version, even if only its children change.
    pub fn raise_version<T: Entity>(&mut self, handle: Handle<T>) -> Result<()> {
        let slot = self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        if self.tracker.map(slot).version.is_none() {
            return Err(Error::invalid_operation(format!(
                "{} has no `#[version]` to raise.",
                self.tracker.describe(slot)
            )));
        }
        self.tracker.raise_version(slot);
        Ok(())
    }

    /// The entities of one type whose conflicts are not resolved.
    pub fn conflicted<T: Entity>(&self) -> Vec<Handle<T>> {
        self.tracker
            .conflicted()
            .into_iter()
            .filter(|&slot| self.tracker.is_a(slot, T::descriptor()))
            .map(|slot| self.handle(slot))
            .collect()
    }

    /// Settles an entity's conflict against the row that the error showed. A later change is a new conflict.
    ///
    /// To supply a value of your own, assign it and resolve with [`Resolution::Ours`].
    pub fn resolve<T: Entity>(&mut self, handle: Handle<T>, resolution: Resolution) -> Result<()> {
        self.tracker.resolve_conflict(self.tracker.mapped_slot(handle.raw, T::descriptor())?, resolution)
    }

    /// Settles every conflict in the same way.
    pub fn resolve_all(&mut self, resolution: Resolution) -> Result<()> {
        self.tracker.conflicted().into_iter().try_for_each(|slot| self.tracker.resolve_conflict(slot, resolution))
    }

    /// Assigns one attribute of an entity in conflict the other side's value. [`resolve`](Self::resolve) the rest.
    pub fn take_theirs<T: Entity + Is<P>, P, F>(
        &mut self,
        handle: Handle<T>,
        attribute: Attribute<P, F>,
    ) -> Result<()> {
        let slot = self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        self.tracker.take_theirs(slot, &self.tracker.map(slot).member(attribute.path())?.clone())
    }

    fn stored_slot<T: Entity>(&self, handle: Handle<T>) -> Result<(Slot, Key)> {
        let slot = self.tracker.mapped_slot(handle.raw, T::descriptor())?;
        let why = if self.tracker.envelope(slot).is_live() { "is not stored yet. Flush first" } else { "was deleted" };
        let key = self.tracker.stored_key(slot, PRIMARY);
        Ok((
            slot,
            key.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("{} {why}.", self.tracker.describe(slot))))?,
        ))
    }
}
