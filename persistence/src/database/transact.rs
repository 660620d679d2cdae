//! Runs work in a fresh unit of work until it commits.

use std::time::Duration;

use super::Database;
use crate::error::Result;
use crate::unit_of_work::UnitOfWork;

/// How often [`transact_with`](Database::transact_with) tries, and how long it waits in between.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retry {
    attempts: u32,
    first_delay: Duration,
    longest_delay: Duration,
}

/// 32 attempts, with waits of up to 2 ms at first and up to 250 ms at last.
impl Default for Retry {
    fn default() -> Self {
        Self { attempts: 32, first_delay: Duration::from_millis(2), longest_delay: Duration::from_millis(250) }
    }
}

impl Retry {
    /// How often the work runs at most. Lower it where a caller would rather have an error than wait.
    #[must_use]
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// Each wait is random, below a bound that starts at `first` and doubles up to `longest`. Raise them where
    /// transactions take long.
    #[must_use]
    pub fn delays(self, first: Duration, longest: Duration) -> Self {
        Self { first_delay: first, longest_delay: longest, ..self }
    }
}

impl Database {
    /// Runs `work` in a fresh unit of work and commits. After a conflict, a deadlock, a serialization failure or a lock
    /// that was not granted, it waits a little and starts over, so `work` should have no other effects.
    ///
    /// ```
    /// # use envelope_orm::prelude::*;
    /// # #[entity] struct Account { #[id] id: i64, balance: i64 }
    /// # async fn deposit(db: Database, id: i64) -> envelope_orm::Result<()> {
    /// let balance = db
    ///     .transact(async |uow| {
    ///         let account = uow.query::<Account>().filter(Account::ID.eq(id)).one().await?;
    ///         uow[account].balance += 10;
    ///         Ok(uow[account].balance)
    ///     })
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub async fn transact<T>(&self, work: impl AsyncFnOnce(&mut UnitOfWork) -> Result<T> + Clone) -> Result<T> {
        self.transact_with(Retry::default(), work).await
    }

    /// Like [`transact`](Self::transact), with other bounds.
    pub async fn transact_with<T>(
        &self,
        retry: Retry,
        work: impl AsyncFnOnce(&mut UnitOfWork) -> Result<T> + Clone,
    ) -> Result<T> {
        let (mut attempt, mut bound) = (1, retry.first_delay);
        loop {
            let mut unit = self.unit_of_work();
            let outcome = match work.clone()(&mut unit).await {
                Ok(value) => unit.commit().await.map(|_| value),
                Err(error) => Err(error),
            };
            let Err(error) = outcome else { return outcome };
            // This fails only if the outcome is unknown, which is never retried.
            let _ = unit.restart().await;
            if !error.is_retryable() || attempt >= retry.attempts {
                return Err(error);
            }
            tracing::debug!(attempt, error.kind = ?error.kind(), "retrying a transaction");
            tokio::time::sleep(bound.min(retry.longest_delay).mul_f64(fastrand::f64())).await;
            (attempt, bound) = (attempt + 1, bound.saturating_mul(2));
        }
    }
}
