//! Flush, commit and rollback: the life of a transaction.

use tracing::Instrument;
use tracing::field::Empty;

use super::{Operation, UnitOfWork};
use crate::error::{Error, ErrorKind, Result};
use crate::track::Tally;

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
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
    /// `COMMIT`, or a write that commits by itself, was sent and not answered.
    pub(super) in_doubt: bool,
    /// An irreplaceable transaction was rolled back, and the application has not taken note of it.
    pub(super) lost: bool,
    /// The number of each savepoint that can be rolled back to, and `absent` at its time.
    pub(super) savepoints: Vec<(u64, u64)>,
}

impl UnitOfWork {
    /// Writes the pending changes inside a transaction that stays open, so that queries see them and new entities
    /// get their keys.
    ///
    /// If it fails, the transaction is rolled back and everything since the last commit is pending again.
    pub async fn flush(&mut self) -> Result<()> {
        let mut operation = Operation::start(self);
        let result = operation.flush_or_abort().instrument(tracing::info_span!("flush")).await;
        operation.finish(result).await
    }

    /// Writes the pending changes and commits, all or nothing.
    ///
    /// If it fails, the database is untouched, the edits are still pending, and keys and versions are as they were:
    /// fix the cause and commit again. The exception is [`CommitOutcomeUnknown`](ErrorKind::CommitOutcomeUnknown).
    pub async fn commit(&mut self) -> Result<CommitReport> {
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
        let report = operation.finish(result).await.inspect_err(|error| error.record(&span))?;
        span.record("inserted", report.inserted).record("updated", report.updated);
        span.record("deleted", report.deleted).record("statements", report.statements);
        Ok(report)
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
        if self.progress.in_doubt {
            return Err(outcome_unknown());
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

    /// Says which way a commit went that ended in [`CommitOutcomeUnknown`](ErrorKind::CommitOutcomeUnknown). Find out
    /// by looking for one of its rows in another unit of work; until then the entities show the keys that they got.
    pub fn resolve_commit(&mut self, outcome: CommitOutcome) -> Result<()> {
        if !self.progress.in_doubt {
            return Err(Error::invalid_operation("No commit of this unit of work has an unknown outcome."));
        }
        match outcome {
            CommitOutcome::Committed => _ = self.tracker.committed(),
            CommitOutcome::RolledBack => self.tracker.revert(),
        }
        self.progress = Progress::default();
        Ok(())
    }

    pub(super) fn check_outcome(&self) -> Result<()> {
        let lost = "The transaction ended early, and its locks, raw SQL, bulk writes or savepoints went with it. The edits are \
                    still pending: call `restart` and repeat those steps, or `rollback`.";
        match self.progress {
            Progress { in_doubt: true, .. } => Err(outcome_unknown()),
            Progress { lost: true, .. } => Err(Error::new(ErrorKind::TransactionLost, lost)),
            _ => Ok(()),
        }
    }

    pub(super) async fn flush_or_abort(&mut self) -> Result<()> {
        self.write_or_abort(false).await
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
            result => result,
        }
    }

    async fn try_flush(&mut self, may_commit: bool) -> Result<()> {
        self.check_outcome()?;
        let before = self.statements();
        let result = self.write_changes(may_commit).await;
        self.progress.statements += self.statements() - before;
        match result {
            Ok(()) => Ok(()),
            Err(error) => Err(self.fail(error).await),
        }
    }

    async fn fail(&mut self, error: Error) -> Error {
        if self.session.recover().await {
            self.tracker.retract()
        } else {
            self.abort().await
        }
        if error.kind() == ErrorKind::Conflict { Box::pin(self.diagnose(error)).await } else { error }
    }

    async fn flush_and_commit(&mut self) -> Result<CommitReport> {
        self.write_or_abort(true).await?;
        self.progress.in_doubt = self.session.in_transaction() && !self.session.read_only;
        match self.session.commit().await {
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
        let (Tally { inserted, updated, deleted }, progress) =
            (self.tracker.committed(), std::mem::take(&mut self.progress));
        Ok(CommitReport {
            inserted,
            updated,
            deleted: deleted.saturating_sub(progress.absent),
            statements: progress.statements,
        })
    }
}

pub(super) fn outcome_unknown() -> Error {
    let message = "The commit was sent but not answered, so it may or may not have happened. Look for its changes in another \
                   unit of work, then call `resolve_commit`.";
    Error::new(ErrorKind::CommitOutcomeUnknown, message)
}
