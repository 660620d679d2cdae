//! Commits the change of one row with one statement, and no transaction around it.
//!
//! The entities are brought up to date before it is sent, since nothing may fail once it has committed. So it is only
//! for a row of which the database supplies nothing.

use super::culprit::with_named_attribute;
use super::spellings::may_be_misspelled;
use super::{Flusher, Prepared};
use crate::error::Result;
use crate::model::{Cell, Kind};
use crate::sql::{self, Write};

impl Flusher<'_> {
    pub(super) fn autocommitted_write<'p>(&self, prepared: &'p Prepared) -> Result<Option<Write<'p>>> {
        let plan = &prepared.plan;
        let dialect = &prepared.catalog.dialect;
        let ([change], [batch]) = (prepared.set.changes.as_slice(), plan.batches.as_slice()) else { return Ok(None) };
        let is_plain = batch.knot.is_none()
            && !plan.defers
            && prepared.set.lists.is_empty()
            && prepared.mapping.entities.get(change.table.entity()).is_none_or(|map| map.spread.is_none())
            && !change.new.iter().flatten().any(Cell::is_pending);
        let is_atomic = dialect.atomic_statements && !self.session.backend().interrupts(dialect.engine);
        if !dialect.short_cuts || !is_plain || !is_atomic || !self.session.autocommits() || self.session.is_read_only()
        {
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
    pub(super) async fn autocommit(&mut self, write: &Write<'_>, prepared: &Prepared) -> Result<bool> {
        self.session.connection().await?;
        let displaced = self.tracker.displaced_by(&prepared.set)?;
        self.tracker.flushed(&prepared.set, &prepared.consequences, &displaced)?;
        let sent = self.session.autocommit(write.statement(prepared.catalog.dialect.engine, &[])).await;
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
            Err(error) if self.session.is_in_doubt() => Err(error),
            Err(error) => {
                Err(with_named_attribute(write, error).context(format!("Cannot {} {}", write.kind.verb(), row())))
            }
        }
    }
}
