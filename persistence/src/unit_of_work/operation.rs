//! The frame around each call that does I/O.

use std::ops::{Deref, DerefMut};

use super::UnitOfWork;
use crate::error::Result;
use crate::track::Conflicts;

/// Borrows the unit of work for one call. If the call's future is dropped, so is the transaction, and what that had
/// written is pending again.
pub(super) struct Operation<'u> {
    unit: &'u mut UnitOfWork,
    finished: bool,
    /// A listener has started it, inside another.
    nested: bool,
}

impl<'u> Operation<'u> {
    pub(super) fn start(unit: &'u mut UnitOfWork) -> Self {
        unit.tracker.fix_up();
        unit.tracker.log_listener_edits();
        Self { nested: unit.session.is_listening(), unit, finished: false }
    }

    /// Reports the conflicts that the call has met, and takes back its last step if that has failed.
    pub(super) async fn finish<T>(mut self, mut result: Result<T>) -> Result<T> {
        if result.is_ok() && !self.conflicts.is_empty() {
            result = Box::pin(self.loader().report_conflicts()).await.and(result);
        }
        if !self.nested {
            // If this fails, so has the transaction.
            let _ = self.session.end_step().await;
            if self.session.has_failed() && !self.session.recover().await {
                self.flusher().abort().await;
            }
            self.session.release().await;
        }
        self.finished = true;
        result
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        if !self.finished {
            if !self.nested {
                self.stop_listening();
            }
            self.flusher().forget_transaction();
            self.session.disconnect();
        }
        self.conflicts = Conflicts::default();
    }
}

impl Deref for Operation<'_> {
    type Target = UnitOfWork;

    fn deref(&self) -> &UnitOfWork {
        self.unit
    }
}

impl DerefMut for Operation<'_> {
    fn deref_mut(&mut self) -> &mut UnitOfWork {
        self.unit
    }
}
