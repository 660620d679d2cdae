//! Flush, commit and rollback: the life of a transaction.

use futures_util::future::{BoxFuture, join};
use tracing::Instrument;
use tracing::field::Empty;

use super::{Operation, UnitOfWork};
use crate::driver::AdoptableTransaction;
use crate::error::{Error, Result};
use crate::flush::{CommitReport, Explanation};
use crate::sql::control;
use crate::track::Changes;

/// Which way a commit went whose outcome was unknown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CommitOutcome {
    /// The database has the changes.
    Committed,
    /// It does not, so they are pending again.
    RolledBack,
}

impl UnitOfWork {
    /// Writes the pending changes inside a transaction that stays open, so that queries see them and new entities
    /// get their keys.
    ///
    /// If it fails, the transaction is rolled back and everything since the last commit is pending again.
    pub async fn flush(&mut self) -> Result<()> {
        self.check_not_listening()?;
        let mut operation = Operation::start(self);
        let result = operation.flush_or_abort().instrument(tracing::info_span!("flush")).await;
        operation.finish(result).await
    }

    /// Writes the pending changes and commits, all or nothing.
    ///
    /// If it fails, the database is untouched, the edits are still pending, and keys and versions are as they were:
    /// fix the cause and commit again. The exception is [`CommitOutcomeUnknown`](crate::ErrorKind::CommitOutcomeUnknown).
    pub async fn commit(&mut self) -> Result<CommitReport> {
        self.check_not_listening()?;
        self.boxed_commit().await
    }

    /// Boxed, so that the application's futures stay small and compile quickly.
    fn boxed_commit(&mut self) -> BoxFuture<'_, Result<CommitReport>> {
        Box::pin(self.traced_commit())
    }

    async fn traced_commit(&mut self) -> Result<CommitReport> {
        let span = tracing::info_span!(
            "commit",
            db.system.name = Empty,
            db.operation.name = control::COMMIT,
            db.response.status_code = Empty,
            otel.status_code = Empty,
            "error.type" = Empty,
            inserted = Empty,
            updated = Empty,
            deleted = Empty,
            statements = Empty,
        );
        let mut operation = Operation::start(self);
        let result = operation.flush_and_commit().instrument(span.clone()).await;
        span.record("db.system.name", operation.session.backend().system_name());
        let (report, written) = operation.finish(result).await.inspect_err(|error| error.record(&span))?;
        span.record("inserted", report.inserted).record("updated", report.updated);
        span.record("deleted", report.deleted).record("statements", report.statements);
        self.after_commit(written).await;
        Ok(report)
    }

    /// Writes the pending changes inside a transaction of the application's, and hands that back uncommitted.
    ///
    /// If it fails or its future is dropped, the whole transaction is rolled back and the edits are still pending. To go on
    /// using this unit of work, or to have its listeners hear of the commit, tell it the outcome with
    /// [`resolve_commit`](Self::resolve_commit).
    ///
    /// ```
    /// # use envelope_orm::{CommitOutcome, prelude::*, sqlx};
    /// # #[entity] struct Note { #[id] id: i64 }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let pool = sqlx::SqlitePool::connect("sqlite::memory:").await?;
    /// let db = Database::from_pool(pool.clone(), model![Note]).await?;
    /// # db.create_schema().await?;
    /// let mut uow = db.unit_of_work();
    /// uow.add(Note { id: 2 });
    ///
    /// let mut transaction = pool.begin().await?;
    /// sqlx::query("INSERT INTO note VALUES (1)").execute(&mut *transaction).await?;
    /// let (transaction, _report) = uow.commit_in(transaction).await?;
    /// transaction.commit().await?;
    /// uow.resolve_commit(CommitOutcome::Committed).await?;
    /// # assert_eq!(db.query::<Note>().count().await?, 2);
    /// # Ok(()) }
    /// ```
    pub async fn commit_in<X: AdoptableTransaction>(&mut self, transaction: X) -> Result<(X, CommitReport)> {
        self.check_not_listening()?;
        self.session.check_outcome()?;
        if self.session.in_transaction() {
            return Err(Error::invalid_operation(
                "This unit of work has a transaction of its own. Call `restart` to make its changes pending again.",
            ));
        }
        self.session.join(transaction).await?;
        let mut operation = Operation::start(self);
        let flushed = Box::pin(async {
            operation.session.check_joined().await?;
            operation.try_flush(true).await
        })
        .instrument(tracing::info_span!("flush"))
        .await;
        let result = flushed.and_then(|()| operation.session.hand_back());
        operation.progress.spent = None;
        let transaction = operation.finish(result).await?;
        Ok((transaction, self.progress.report(self.tracker.tally())))
    }

    /// Discards the pending changes and whatever was flushed. Entities return to their last committed state, and added
    /// ones are gone.
    pub async fn rollback(&mut self) -> Result<()> {
        self.end_transaction(true).await
    }

    /// Rolls back the transaction and keeps the edits, so that everything since the last commit is pending again.
    ///
    /// After [`TransactionLost`](crate::ErrorKind::TransactionLost), call it and then repeat the locks and raw SQL.
    pub async fn restart(&mut self) -> Result<()> {
        self.end_transaction(false).await
    }

    async fn end_transaction(&mut self, discards: bool) -> Result<()> {
        self.check_not_listening()?;
        self.session.make_replaceable();
        self.session.check_outcome()?;
        let mut operation = Operation::start(self);
        operation.flusher().abort().await;
        if discards {
            operation.tracker.discard();
        }
        operation.session.share_snapshot();
        let result = async {
            operation.loader().reread_outdated().await?;
            operation.tracker.forget_outdated();
            operation.loader().report_conflicts().await
        };
        let result = result.await;
        // These reads alone must not keep a transaction open, whatever the isolation level.
        operation.session.roll_back().await;
        operation.finish(result).await
    }

    /// The plan that a flush would run now, without the work of listeners. It makes the reads that planning needs, and writes nothing.
    pub async fn explain(&mut self) -> Result<Explanation> {
        self.check_not_listening()?;
        self.session.check_outcome()?;
        let mut operation = Operation::start(self);
        let result = operation.flusher().explain().await;
        operation.finish(result).await
    }

    /// Says which way a commit went that ended in [`CommitOutcomeUnknown`](crate::ErrorKind::CommitOutcomeUnknown). Until then
    /// the entities show the keys that they got. Find out in another unit of work, in a way that waits for the server to finish:
    /// lock a row that it updated or deleted, or flush a row with a key that it inserted and roll that back.
    ///
    /// It is also how the unit of work learns what became of the transaction of [`commit_in`](Self::commit_in).
    pub async fn resolve_commit(&mut self, outcome: CommitOutcome) -> Result<()> {
        if !self.session.is_in_doubt() {
            return Err(Error::invalid_operation("No commit of this unit of work has an unknown outcome."));
        }
        self.session.end_doubt();
        let written = std::mem::take(&mut self.progress).into_changes();
        match outcome {
            CommitOutcome::Committed => {
                self.tracker.committed();
                self.after_commit(written).await;
            }
            CommitOutcome::RolledBack => self.tracker.revert(),
        }
        Ok(())
    }

    /// In a listener it does nothing, since the running flush is going to write what is pending.
    pub(super) async fn flush_or_abort(&mut self) -> Result<()> {
        if self.session.is_listening() { Ok(()) } else { self.write_or_abort(false).await }
    }

    async fn write_or_abort(&mut self, may_commit: bool) -> Result<()> {
        match self.try_flush(may_commit).await {
            Err(error) if self.flusher().prepare_retry(&error).await => self.try_flush(may_commit).await,
            result => result,
        }
    }

    pub(super) async fn try_flush(&mut self, may_commit: bool) -> Result<()> {
        self.session.check_outcome()?;
        self.tracker.log_edits();
        let before = self.statements();
        let result = match self.database.listeners() {
            [] => self.flusher().write_changes(may_commit).await,
            _ => Box::pin(self.write_with_listeners(may_commit)).await,
        };
        self.progress.statements += self.statements() - before;
        match result {
            Ok(()) => Ok(()),
            Err(error) => Err(self.flusher().fail(error).await),
        }
    }

    async fn flush_and_commit(&mut self) -> Result<(CommitReport, Option<Changes>)> {
        self.write_or_abort(true).await?;
        let spent = self.progress.spent.take();
        if let (Err(error), ()) = join(self.session.commit(), async move { drop(spent) }).await {
            return Err(self.flusher().fail(error).await);
        }
        let progress = std::mem::take(&mut self.progress);
        Ok((progress.report(self.tracker.committed()), progress.into_changes()))
    }
}
