//! After a failure: makes the edits pending again, and finds the conflicts behind a failed guard.

use foldhash::HashSet;

use super::{Flusher, Progress};
use crate::error::{Conflict, Error, ErrorKind, Result};
use crate::load::Loader;
use crate::track::{Conflicts, Guards, Slot};

impl Flusher<'_> {
    /// Takes back the flush that ended in `error`, and returns what the application is told.
    pub(crate) async fn fail(&mut self, error: Error) -> Error {
        if self.session.autocommits() && error.code().is_some() {
            // A write that was sent without a transaction has been noted as flushed.
            self.tracker.revert();
        }
        // A plan that rests on stale rows may break a constraint before it reaches their guards.
        let is_collision = matches!(error.kind(), ErrorKind::UniqueViolation | ErrorKind::ForeignKeyViolation);
        let may_be_conflict = error.kind() == ErrorKind::Conflict || is_collision && error.code().is_some();
        let guards = may_be_conflict.then(|| self.tracker.guards());
        // Another user may have given a removed entity a child since its children were loaded.
        let has_unloaded =
            error.kind() == ErrorKind::ForeignKeyViolation && error.code().is_some() && self.tracker.unload_cascades();
        if self.session.recover().await {
            self.tracker.retract();
        } else {
            self.abort().await;
            // The next flush meets any conflict again, and a later rollback repeats these reads.
            let _ =
                Box::pin(Loader { conflicts: &mut Conflicts::default(), ..self.loader() }.reread_collections()).await;
        }
        self.progress.may_retry = has_unloaded;
        match guards {
            Some(guards) => Box::pin(self.diagnose(&error, &guards)).await.ok().flatten().unwrap_or(error),
            None => error,
        }
    }

    /// Rolls back the transaction, and makes all that it wrote pending again.
    pub(crate) async fn abort(&mut self) {
        self.forget_transaction();
        self.session.roll_back().await;
    }

    /// The part of [`abort`](Self::abort) that needs no I/O.
    pub(crate) fn forget_transaction(&mut self) {
        if !self.session.is_in_doubt() {
            self.tracker.revert();
            *self.progress = Progress::default();
        }
    }

    /// Whether a flush that ended in `error` has learnt something with which another try may succeed.
    pub(crate) async fn prepare_retry(&mut self, error: &Error) -> bool {
        if self.session.check_outcome().is_err() {
            return false;
        }
        match error.kind() {
            ErrorKind::ForeignKeyViolation | ErrorKind::UniqueViolation if self.progress.may_retry => {
                std::mem::take(&mut self.progress.may_retry)
            }
            // It was about rows that had to go anyway.
            ErrorKind::Conflict => {
                let is_bare = |conflict: &Conflict| !conflict.deleted && conflict.attributes.is_empty();
                self.tracker.conflicted().is_empty() || error.conflicts().iter().all(is_bare)
            }
            _ => Box::pin(self.session.outdates(error)).await,
        }
    }

    /// Compares every touched entity with its row, so that the error lists all conflicts and their values.
    async fn diagnose(&mut self, error: &Error, guards: &Guards) -> Result<Option<Error>> {
        let named: HashSet<_> = error.conflicts().iter().map(|conflict| (conflict.entity, &conflict.key)).collect();
        let touched: Vec<Slot> = self.tracker.touched_rows().collect();
        let rows = Loader { conflicts: &mut Conflicts::default(), ..self.loader() }.their_rows(touched).await?;
        let mut conflicts = Conflicts::default();
        for (slot, theirs) in rows {
            let bare = self.tracker.bare_conflict(slot);
            let is_named = named.contains(&(bare.entity, &bare.key));
            // A row of another class is not the entity's, and a delete that met one has not done what was asked.
            let may_have_other_class = is_named && theirs.is_none() && self.tracker.map(slot).discriminator.is_some();
            if may_have_other_class || self.tracker.fails_guard(slot, &theirs, guards) {
                conflicts.insert(slot, theirs);
            } else if theirs.is_none() && self.tracker.was_deleting(slot, guards) {
                self.tracker.vanish(slot, &mut conflicts);
            } else if is_named && self.tracker.differs(slot, &theirs) {
                conflicts.insert(slot, theirs);
            } else if let Some(theirs) = theirs.filter(|_| !self.tracker.envelope(slot).is_live()) {
                self.progress.may_retry |= self.tracker.follow_moved_row(slot, theirs, &mut conflicts)?;
            }
        }
        let conflicts = self.tracker.report_conflicts(conflicts);
        Ok((!conflicts.is_empty()).then(|| Error::of_conflicts(conflicts)))
    }
}
