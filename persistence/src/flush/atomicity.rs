//! Refuses writes that a rollback would not take back, as those to a MyISAM table.
//!
//! One statement for one row happens whole or not at all, so a commit that consists of it is allowed.

use super::Prepared;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Table;

impl Table {
    pub(crate) fn check_transactional(&self) -> Result<()> {
        if !self.lacks_transactions {
            return Ok(());
        }
        let message = format!(
            "Cannot write {}: the table `{}` cannot roll back, so a failure would leave a part of the changes behind. Convert \
             it with `ALTER TABLE … ENGINE = InnoDB`, or commit one row at a time without a flush.",
            self.label, self.name
        );
        Err(Error::new(ErrorKind::Unsupported, message).by_catalog())
    }
}

impl Prepared {
    /// Returns whether its one statement is final as soon as it has run. It `is_whole_commit` if nothing else is written.
    pub(super) fn check_atomic(&self, is_whole_commit: bool) -> Result<bool> {
        let mut tables = self.plan.batches.iter().map(|batch| &self.catalog.stored.tables[batch.table]);
        match tables.find(|table| table.lacks_transactions) {
            Some(_) if is_whole_commit && self.plan.order.len() == 1 => Ok(true),
            Some(table) => table.check_transactional().map(|()| false),
            None => Ok(false),
        }
    }
}

/// Whether a final statement that ended in `error` has surely written nothing.
pub(super) fn wrote_nothing(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::InvalidValue => error.code().is_some() || error.is_from_catalog(),
        ErrorKind::Conflict | ErrorKind::UniqueViolation | ErrorKind::NotNullViolation | ErrorKind::CheckViolation => {
            true
        }
        _ => false,
    }
}
