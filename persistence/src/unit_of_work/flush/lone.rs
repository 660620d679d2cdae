//! Commits the change of one row with one statement, and no transaction around it.
//!
//! The entities are brought up to date before it is sent, since nothing may fail once it has committed. So it is only
//! for a row of which the database supplies nothing.

use super::Prepared;
use super::culprit::with_named_attribute;
use super::spellings::may_be_misspelled;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Cell, Kind};
use crate::sql::{self, Write};
use crate::unit_of_work::UnitOfWork;
use crate::unit_of_work::commit::outcome_unknown;

const SQLITE_INTERRUPT: &str = "9";

impl UnitOfWork {
    pub(super) fn lone_write<'p>(&self, prepared: &'p Prepared) -> Result<Option<Write<'p>>> {
        let (plan, dialect) = (&prepared.plan, &prepared.catalog.dialect);
        let ([change], [batch]) = (prepared.set.changes.as_slice(), plan.batches.as_slice()) else { return Ok(None) };
        let is_plain = batch.knot.is_none()
            && !plan.defers
            && prepared.set.lists.is_empty()
            && prepared.mapping.entities.get(change.table).is_none_or(|map| map.spread.is_none())
            && !change.new.iter().flatten().any(Cell::is_pending);
        let is_atomic = dialect.atomic_statements && !self.session.database.interrupts(dialect.engine);
        if !dialect.short_cuts || !is_plain || !is_atomic || !self.session.autocommits() || self.session.read_only {
            return Ok(None);
        }
        let may_be_doubled = |write: &Write<'_>| {
            let is_spelled = write.table.columns.iter().any(|column| column.storage.spelling.is_some());
            is_spelled && write.kind == Kind::Insert && dialect.engine.spec().common_spellings.is_none()
        };
        let mut writes = sql::writes(dialect, prepared.problem(), plan, batch, &|_| None)?;
        Ok(writes.pop().filter(|write| plan.order.len() == 1 && write.supplied().is_empty() && !may_be_doubled(write)))
    }

    /// Returns `false` if its guard found no row, which takes a transaction to explain.
    pub(super) async fn commit_alone(&mut self, write: &Write<'_>, prepared: &Prepared) -> Result<bool> {
        self.session.connection().await?;
        self.tracker.flushed(&prepared.set, &prepared.consequences)?;
        self.progress.in_doubt = true;
        let sent = self.session.execute(write.statement(prepared.catalog.dialect.engine, &[])).await;
        // An adopted pool may have a progress handler, which SQLite calls once more after it has committed.
        let is_unknown =
            |error: &Error| error.kind() == ErrorKind::Connection || error.code() == Some(SQLITE_INTERRUPT);
        self.progress.in_doubt = sent.as_ref().is_err_and(is_unknown);
        let row = || prepared.set.changes[0].describe(&prepared.catalog.schema);
        match sent {
            Ok(done)
                if done.affected == 0
                    && (write.is_strict() || may_be_misspelled(prepared.catalog.dialect.engine, write)) =>
            {
                Ok(false)
            }
            Ok(done) => {
                self.progress.absent +=
                    u64::from(done.affected == 0 && write.kind == Kind::Delete && write.table.principal);
                Ok(true)
            }
            Err(error) if self.progress.in_doubt => Err(outcome_unknown().with_source(error)),
            Err(error) => {
                Err(with_named_attribute(write, error).context(format!("Cannot {} {}", write.kind.verb(), row())))
            }
        }
    }
}
