//! Savepoints, which restore the entities together with the rows.

use std::sync::atomic::{AtomicU64, Ordering};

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
        self.check_outcome()?;
        let depth = self.progress.savepoints.iter().position(|&(number, ..)| number == savepoint.0);
        let depth = depth
            .ok_or_else(|| Error::invalid_operation("The savepoint has ended, or belongs to another unit of work."))?;
        let mut operation = Operation::start(self);
        let mut result = operation.session.control(&format!("ROLLBACK TO SAVEPOINT envelope_{depth}")).await;
        if result.is_ok() {
            operation.tracker.discard_since(depth);
            let (_, absent, flushes) = operation.progress.savepoints[depth];
            operation.progress.absent = absent;
            operation.progress.written.truncate(flushes);
            operation.progress.savepoints.truncate(depth + 1);
            result = operation.reread_doubted().await;
        }
        operation.finish(result).await
    }

    async fn mark(&mut self) -> Result<Savepoint> {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);

        self.flush_or_abort().await?;
        self.session.begin().await?;
        self.session.control(&format!("SAVEPOINT envelope_{}", self.progress.savepoints.len())).await?;
        self.session.irreplaceable = true;
        self.tracker.checkpoint();
        let number = NUMBERS.fetch_add(1, Ordering::Relaxed);
        self.progress.savepoints.push((number, self.progress.absent, self.progress.written.len()));
        Ok(Savepoint(number))
    }
}
