//! Savepoints, which restore the entities together with the rows.

use super::{Operation, UnitOfWork};
use crate::error::{Error, Result};

/// A point inside a transaction that [`rollback_to`](UnitOfWork::rollback_to) can return to, any number of times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Savepoint(u64);

impl UnitOfWork {
    /// Flushes, and marks the present state. The mark lasts until the transaction ends.
    pub async fn savepoint(&mut self) -> Result<Savepoint> {
        self.check_not_listening()?;
        let mut operation = Operation::start(self);
        let result = operation.mark().await;
        operation.finish(result).await
    }

    /// Undoes all that happened after `savepoint`, in the database and in the entities. Later savepoints end.
    pub async fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        self.check_not_listening()?;
        self.session.check_outcome()?;
        let ended = || Error::invalid_operation("The savepoint has ended, or belongs to another unit of work.");
        let depth = self.progress.savepoint_depth(savepoint.0).ok_or_else(ended)?;
        let mut operation = Operation::start(self);
        let mut result = operation.session.roll_back_to(depth).await;
        if result.is_ok() {
            operation.tracker.discard_since(depth);
            operation.progress.roll_back_to(depth);
            result = operation.loader().reread_outdated().await;
        }
        operation.finish(result).await
    }

    async fn mark(&mut self) -> Result<Savepoint> {
        self.flush_or_abort().await?;
        self.session.add_savepoint(self.progress.savepoint_count()).await?;
        self.tracker.add_savepoint();
        Ok(Savepoint(self.progress.add_savepoint()))
    }
}
