//! Finds the row and the attribute whose value the engine has refused, where the catalog could not foresee that.
//!
//! The step has failed and is going to be taken back, so parts of its write can be tried until one row is left.

use std::ops::Range;

use super::Session;
use crate::error::{Error, ErrorKind};
use crate::sql::{Engine, Statement, Write};

/// What is known of a refused value.
pub(crate) struct Culprit {
    /// Its place among the rows of the write.
    pub(crate) row: Option<usize>,
    /// The engine's error, with the attribute if that is known.
    pub(crate) error: Error,
}

impl Session {
    pub(crate) async fn find_culprit(&mut self, engine: Engine, write: &Write<'_>, error: Error) -> Culprit {
        let only_row = (write.rows.len() == 1).then_some(0);
        if error.kind() != ErrorKind::InvalidValue || error.code().is_none() || !self.in_transaction() {
            return Culprit { row: only_row, error: with_named_attribute(write, error) };
        }
        if engine.spec().errors_end_transactions {
            for (index, &column) in write.set.iter().enumerate() {
                if let Some((row, error)) = self.bisect(engine, write, |part| part.conversion(index)).await {
                    return Culprit { row: Some(row), error: with_attribute(write, column, error) };
                }
            }
        }
        let found = match only_row {
            Some(_) => None,
            None => self.bisect(engine, write, |part| part.statement(engine, &[])).await,
        };
        let (row, error) = found.map_or((only_row, error), |(row, error)| (Some(row), error));
        Culprit { row, error: with_named_attribute(write, error) }
    }

    /// The first row for which the statement of `probe` is refused, and the refusal.
    async fn bisect(
        &mut self,
        engine: Engine,
        write: &Write<'_>,
        probe: impl Fn(&Write<'_>) -> Statement,
    ) -> Option<(usize, Error)> {
        let mut open: Vec<Range<usize>> = Vec::from_iter(Some(0..write.rows.len()));
        while let Some(rows) = open.pop() {
            let reset = self.step_reset();
            let connection = self.connection().await.ok()?;
            if engine.spec().errors_end_transactions {
                connection.control(&reset).await.ok()?;
            }
            match connection.rows(probe(&write.of_rows(rows.clone()))).await {
                Ok(_) => {}
                // What the transaction had written before may be gone.
                Err(error) if error.kind() == ErrorKind::ForeignKeyViolation => {}
                // An engine that writes a batch row by row has kept the rows before the refused one.
                Err(error) if error.kind() == ErrorKind::UniqueViolation && engine.spec().planning.ordered_batches => {
                    open.extend(halves(rows));
                }
                Err(error) if error.kind() != ErrorKind::InvalidValue => return None,
                Err(error) if rows.len() == 1 => return Some((rows.start, error)),
                Err(_) => open.extend(halves(rows)),
            }
        }
        None
    }
}

/// The second half comes first. One row has none.
fn halves(rows: Range<usize>) -> Vec<Range<usize>> {
    let middle = rows.start + rows.len() / 2;
    if rows.len() > 1 { vec![middle..rows.end, rows.start..middle] } else { Vec::new() }
}

/// MySQL and SQLite name the column in their message. Otherwise it is the only one whose values the engine judges.
pub(super) fn with_named_attribute(write: &Write<'_>, error: Error) -> Error {
    let message = error.to_string();
    let is_named = |&&column: &&usize| {
        let name = &write.table.columns[column].name;
        [format!("column '{name}'"), format!(".{name}'"), format!(".`{name}` at")]
            .iter()
            .any(|form| message.contains(form))
            || message.ends_with(&format!(".{name}"))
    };
    let judged: Vec<&usize> = write.set.iter().filter(|&&column| write.is_rewritten(column)).collect();
    let only_judged = judged.first().copied().filter(|_| judged.len() == 1);
    match write
        .set
        .iter()
        .find(is_named)
        .or(only_judged)
        .filter(|_| error.kind() == ErrorKind::InvalidValue && error.code().is_some())
    {
        Some(&column) => with_attribute(write, column, error),
        None => error,
    }
}

fn with_attribute(write: &Write<'_>, column: usize, error: Error) -> Error {
    error.context(format!("`{}` does not fit its column", write.table.columns[column].attribute))
}
