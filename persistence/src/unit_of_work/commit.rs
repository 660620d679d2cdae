//! Flush, commit and rollback: the life of a transaction.

use futures_util::future::{BoxFuture, join};
use tracing::Instrument;
use tracing::field::Empty;

use super::{Operation, UnitOfWork};
use crate::driver::AdoptableTransaction;
use crate::error::{Error, ErrorKind, Result};
use crate::track::{ChangeSet, Changes, Tally};

/// What a commit wrote, together with the flushes before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitReport {
    /// The entities that were added.
    pub inserted: u64,
    /// The entities whose rows were changed. Links do not count.
    pub updated: u64,
    /// The entities that were removed, by the application or by a cascade among the tracked ones.
    pub deleted: u64,
    /// The data statements that writing them took.
    pub statements: u64,
}

/// Which way a commit went whose outcome was unknown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CommitOutcome {
    /// The database has the changes.
    Committed,
    /// It does not, so they are pending again.
    RolledBack,
}

/// What the open transaction has done.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) statements: u64,
    /// The deletes that found no row.
    pub(super) absent: u64,
    /// `COMMIT`, or a write that commits by itself, was sent and not answered, or the transaction is the application's.
    pub(super) in_doubt: bool,
    /// An irreplaceable transaction was rolled back, and the application has not taken note of it.
    pub(super) lost: bool,
    /// What each flush wrote, if there are listeners.
    pub(super) written: Vec<Changes>,
    /// The changes of the last flush, which are freed while the database commits.
    pub(super) spent: Option<ChangeSet>,
    /// The number of each savepoint that can be rolled back to, and `absent` and the length of `written` at its time.
    pub(super) savepoints: Vec<(u64, u64, usize)>,
}

impl Progress {
    fn report(&self, Tally { inserted, updated, deleted }: Tally) -> CommitReport {
        CommitReport { inserted, updated, deleted: deleted.saturating_sub(self.absent), statements: self.statements }
    }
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
    /// fix the cause and commit again. The exception is [`CommitOutcomeUnknown`](ErrorKind::CommitOutcomeUnknown).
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
            db.operation.name = "COMMIT",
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
        span.record("db.system.name", operation.session.database.system_name());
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
        self.check_outcome()?;
        if self.session.in_transaction() {
            return Err(Error::invalid_operation(
                "This unit of work has a transaction of its own. Call `restart` to make its changes pending again.",
            ));
        }
        let connection = self.session.database.join(transaction).await?;
        self.session.join(connection);
        let mut operation = Operation::start(self);
        let flushed = Box::pin(async {
            operation.session.check_joined().await?;
            operation.session.check_time_zone().await?;
            operation.try_flush(true).await
        })
        .instrument(tracing::info_span!("flush"))
        .await;
        let lost = || Error::new(ErrorKind::TransactionLost, "The transaction ended during the flush.");
        let result = flushed.and_then(|()| operation.session.disconnect().ok_or_else(lost)?.into_transaction());
        (operation.progress.in_doubt, operation.progress.spent) = (result.is_ok(), None);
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
    /// After [`TransactionLost`](ErrorKind::TransactionLost), call it and then repeat the locks and raw SQL.
    pub async fn restart(&mut self) -> Result<()> {
        self.end_transaction(false).await
    }

    async fn end_transaction(&mut self, discards: bool) -> Result<()> {
        self.check_not_listening()?;
        if self.progress.in_doubt {
            return Err(unresolved());
        }
        (self.progress.lost, self.session.irreplaceable) = (false, false);
        let mut operation = Operation::start(self);
        operation.abort().await;
        if discards {
            operation.tracker.discard();
        }
        operation.session.share_snapshot();
        let result = operation.reread_doubted().await.map(|()| operation.tracker.clear_doubts());
        // These reads alone must not keep a transaction open, whatever the isolation level.
        operation.session.roll_back().await;
        operation.finish(result).await
    }

    /// Reads again what was first read on top of writes that have just been rolled back.
    pub(super) async fn reread_doubted(&mut self) -> Result<()> {
        for (entity, slots) in self.tracker.doubted_entities() {
            self.reload(entity, &slots).await?;
        }
        for (collection, owners) in self.tracker.doubted_collections() {
            self.reload_members(collection, &owners).await?;
        }
        Ok(())
    }

    /// Says which way a commit went that ended in [`CommitOutcomeUnknown`](ErrorKind::CommitOutcomeUnknown). Until then
    /// the entities show the keys that they got. Find out in another unit of work, in a way that waits for the server to finish:
    /// lock a row that it updated or deleted, or flush a row with a key that it inserted and roll that back.
    ///
    /// It is also how the unit of work learns what became of the transaction of [`commit_in`](Self::commit_in).
    pub async fn resolve_commit(&mut self, outcome: CommitOutcome) -> Result<()> {
        if !self.progress.in_doubt {
            return Err(Error::invalid_operation("No commit of this unit of work has an unknown outcome."));
        }
        let written = std::mem::take(&mut self.progress).written;
        match outcome {
            CommitOutcome::Committed => {
                self.tracker.committed();
                self.after_commit(written).await;
            }
            CommitOutcome::RolledBack => self.tracker.revert(),
        }
        Ok(())
    }

    pub(super) fn check_outcome(&self) -> Result<()> {
        let lost = "The transaction ended early, and its locks, raw SQL, bulk writes or savepoints went with it. The edits are \
                    still pending: call `restart` and repeat those steps, or `rollback`.";
        match self.progress {
            Progress { in_doubt: true, .. } => Err(unresolved()),
            Progress { lost: true, .. } => Err(Error::new(ErrorKind::TransactionLost, lost)),
            _ => Ok(()),
        }
    }

    /// In a listener it does nothing, since the running flush is going to write what is pending.
    pub(super) async fn flush_or_abort(&mut self) -> Result<()> {
        if self.session.listening { Ok(()) } else { self.write_or_abort(false).await }
    }

    async fn write_or_abort(&mut self, may_commit: bool) -> Result<()> {
        match self.try_flush(may_commit).await {
            Err(error)
                if error.kind() == ErrorKind::ForeignKeyViolation
                    && error.code().is_some()
                    && self.tracker.doubt_children()
                    && !self.progress.lost =>
            {
                self.try_flush(may_commit).await
            }
            Err(error) if !self.progress.lost && Box::pin(self.session.outdates(&error)).await => {
                self.try_flush(may_commit).await
            }
            result => result,
        }
    }

    async fn try_flush(&mut self, may_commit: bool) -> Result<()> {
        self.check_outcome()?;
        let before = self.statements();
        let result = match self.session.database.listeners() {
            [] => self.write_changes(may_commit).await,
            _ => Box::pin(self.write_with_listeners(may_commit)).await,
        };
        self.progress.statements += self.statements() - before;
        match result {
            Ok(()) => Ok(()),
            Err(error) => Err(self.fail(error).await),
        }
    }

    async fn fail(&mut self, error: Error) -> Error {
        let implied = self.tracker.implied_removals();
        if self.session.recover().await {
            self.tracker.retract()
        } else {
            self.abort().await
        }
        if error.kind() == ErrorKind::Conflict { Box::pin(self.diagnose(error, &implied)).await } else { error }
    }

    async fn flush_and_commit(&mut self) -> Result<(CommitReport, Vec<Changes>)> {
        self.write_or_abort(true).await?;
        self.progress.in_doubt = self.session.in_transaction() && !self.session.read_only;
        let spent = self.progress.spent.take();
        match join(self.session.commit(), async move { drop(spent) }).await.0 {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Connection && self.progress.in_doubt => {
                self.session.disconnect();
                return Err(outcome_unknown().with_source(error));
            }
            Err(error) => {
                self.progress.in_doubt = false;
                return Err(self.fail(error.context("Cannot commit")).await);
            }
        }
        let progress = std::mem::take(&mut self.progress);
        Ok((progress.report(self.tracker.committed()), progress.written))
    }
}

pub(super) fn outcome_unknown() -> Error {
    let message = "The commit was sent but not answered, so it may or may not have happened. Look for its changes in another \
                   unit of work, then call `resolve_commit`.";
    Error::new(ErrorKind::CommitOutcomeUnknown, message)
}

fn unresolved() -> Error {
    let message = "The last commit was not answered or went into the application's transaction, so it may or may not have \
                   happened. Say which with `resolve_commit`.";
    Error::new(ErrorKind::CommitOutcomeUnknown, message)
}
