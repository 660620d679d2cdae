//! Checks the guards of a write where the count of its rows does not settle them.

use foldhash::{HashMap, HashSet};

use super::execute::{Execution, Failure};
use crate::error::Result;
use crate::model::Kind;
use crate::plan::Batch;
use crate::sql::{self, Entry, Write};
use crate::value::{SqlType, Value};

/// What the guarded columns of a write have to hold.
struct Expected<'w> {
    write: &'w Write<'w>,
    /// The values that will do for every row, if they are the keys of parents that are all deleted.
    parents: HashSet<&'w Value>,
}

impl<'w> Expected<'w> {
    fn new(write: &'w Write<'w>) -> Self {
        let parents = write.rows.iter().filter(|_| write.takes_any_parent()).filter_map(|row| row.last()?.as_deref());
        Self { write, parents: parents.collect() }
    }

    fn holds(&self, row: usize, stored: &[Value]) -> bool {
        let Write { key, set, rows, .. } = self.write;
        agrees(self.write, set.len(), &rows[row][key.len() + set.len()..], stored)
            || stored.last().is_some_and(|parent| self.parents.contains(parent))
    }
}

impl Execution<'_> {
    /// Locks the rows of a write, and reads `columns` of each that is there.
    async fn current(&mut self, write: &Write<'_>, columns: &[usize]) -> Result<HashMap<usize, Vec<Value>>> {
        let keys = write
            .rows
            .iter()
            .map(|row| row[..write.key.len()].iter().flatten().map(|value| Value::clone(value)).collect())
            .collect();
        Ok(self.session.look_up(write.table, &write.key, keys, columns, true).await?.into_iter().collect())
    }

    /// A guard also fails where the column holds the old value in another form, such as JSON with other spacing. So
    /// the rows are locked and compared as their fields would hold them, and those that are unchanged are written.
    ///
    /// Returns how many rows were gone already, where that is no conflict.
    pub(super) async fn second_look(&mut self, batch: &Batch, write: &Write<'_>, missed: u64) -> Result<u64, Failure> {
        let current = self.current(write, &[write.set.as_slice(), &write.guard].concat()).await?;
        let guard = Expected::new(write);
        let is_written = |row: usize| match current.get(&row) {
            None => batch.kind == Kind::Delete,
            Some(stored) => {
                batch.kind != Kind::Delete
                    && agrees(write, 0, &write.rows[row][write.key.len()..], &stored[..write.set.len()])
            }
        };
        let is_unwritten = |row: usize| {
            current.get(&row).is_some_and(|stored| guard.holds(row, &stored[write.set.len()..])) && !is_written(row)
        };
        let retry = write.unguarded(is_unwritten);
        let retried = retry.rows.len() as u64;
        let mut stale: Vec<usize> =
            (0..write.rows.len()).filter(|&row| !is_written(row) && !is_unwritten(row)).collect();
        let is_explained = retried == missed || write.tolerates_absence() && stale.is_empty();
        if is_explained && (retried == 0 || self.write_or_blame(batch, &retry).await? == retried) {
            return Ok(missed.saturating_sub(retried));
        }
        if stale.is_empty() {
            stale.extend(0..write.rows.len());
        }
        Err(Failure::Stale(stale.into_iter().map(|row| write.steps[row].change).collect()))
    }

    /// Inside a knot the counts of rows say nothing, so the guards are checked beforehand, under a lock.
    pub(super) async fn knot(&mut self, batches: &[Batch]) -> Result<(), Failure> {
        let mut writes = Vec::new();
        for batch in batches {
            for write in self.writes(batch)? {
                if write.is_strict() {
                    let current = self.current(&write, &write.guard).await?;
                    let guard = Expected::new(&write);
                    let is_stale = |&row: &usize| {
                        current.get(&row).map_or(!write.tolerates_absence(), |stored| !guard.holds(row, stored))
                    };
                    let stale: Vec<u32> =
                        (0..write.rows.len()).filter(is_stale).map(|row| write.steps[row].change).collect();
                    if !stale.is_empty() {
                        return Err(Failure::Stale(stale));
                    }
                }
                self.read_later(batch, &write);
                writes.push(write.unguarded(|_| true));
            }
        }
        let statements = match self.engine.spec().planning.fuses && !writes.is_empty() {
            true => vec![sql::fuse(&writes)],
            false => writes.iter().map(|write| write.statement(self.engine, &[])).collect(),
        };
        for statement in statements {
            self.session.execute(statement).await.map_err(|error| self.blame(error, &batches[0], &writes[0], None))?;
        }
        Ok(())
    }
}

/// Whether `stored` has the `expected` values of a write's set and guarded columns, from the one at `first`.
fn agrees(write: &Write<'_>, first: usize, expected: &[Entry<'_>], stored: &[Value]) -> bool {
    let columns = write.set.iter().chain(&write.guard).skip(first).map(|&column| &write.table.columns[column]);
    columns.zip(expected.iter().zip(stored)).all(|(column, (expected, stored))| {
        expected
            .as_deref()
            .is_none_or(|expected| column.read(expected.as_ref()).is_ok_and(|expected| expected == *stored))
    })
}

/// Whether SQLite may hold one value of the column in several forms.
pub(super) fn has_spellings(write: &Write<'_>, column: usize) -> bool {
    let column = &write.table.columns[column];
    column.ty != column.storage.ty && !(column.ty.is_integer() && column.storage.ty.is_integer())
        || !(column.ty.is_integer() || matches!(column.ty, SqlType::Text | SqlType::Bytes))
}
