//! The frame around each call that does I/O.

use std::ops::{Deref, DerefMut};

use super::UnitOfWork;
use crate::error::{Error, Result};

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
        unit.tracker.settle();
        unit.tracker.note_tentative();
        Self { nested: unit.session.listening, unit, finished: false }
    }

    pub(super) async fn finish<T>(mut self, result: Result<T>) -> Result<T> {
        if !self.nested {
            self.wind_up().await;
        }
        self.finished = true;
        let conflicts = std::mem::take(&mut self.conflicts);
        result.and_then(|value| if conflicts.is_empty() { Ok(value) } else { Err(Error::of_conflicts(conflicts)) })
    }
}

impl UnitOfWork {
    async fn wind_up(&mut self) {
        if !self.session.failed {
            // If this fails, so has the transaction.
            let _ = self.session.unshield().await;
        }
        if self.session.failed && self.session.in_transaction() && !self.session.recover().await {
            self.abort().await;
        }
        self.session.release().await;
    }
    /// Rolls back the transaction, and makes all that it wrote pending again.
    pub(super) async fn abort(&mut self) {
        self.forget_transaction();
        self.session.roll_back().await;
    }

    fn forget_transaction(&mut self) {
        if !self.progress.in_doubt {
            self.tracker.revert();
            self.progress =
                super::Progress { lost: self.progress.lost || self.session.irreplaceable, ..Default::default() };
        }
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        if !self.finished {
            if !self.nested {
                self.stop_listening();
            }
            self.forget_transaction();
            self.session.disconnect();
            self.session.failed = self.nested;
            self.conflicts.clear();
        }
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
