//! Extracts a slice of a database in which every reference finds its row.
//!
//! [`Database::subset`](crate::Database::subset) finds the rows, day by day: the subjects are born on day 1, and each
//! later day brings the rows that are associated with those born the day before. Only keys are kept. The rows are read
//! when they are written, from the same snapshot.

mod closure;
mod convert;
mod create;
mod deletion;
mod explain;
mod json;
mod ledger;
mod load;
mod mask;
mod order;
mod pages;
mod rules;
mod scope;
mod source;
mod statements;
mod target;

use std::fmt;
use std::io::Write;

pub use explain::{Day, RowName, Step};
pub use rules::{Direction, Follow, Mask, Progress, Rules, Subject};

use crate::driver::Connection;
use crate::error::{Error, Result};
use crate::model::Mapping;
use closure::Closure;
use mask::Masks;
use scope::Scope;
use source::Source;

/// The rows that some [`Rules`] select. It can be written any number of times, and always gives the same rows.
///
/// The writers are called on the task's own thread, so give them a buffer and nothing that blocks for long. After an
/// error, find the subset again.
pub struct Subset {
    source: Source,
    closure: Closure,
    masks: Masks,
    warnings: Vec<String>,
}

/// A number of rows of one table.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableRows {
    /// The table's name, with its schema unless that is the default.
    pub table: String,
    /// The number of rows.
    pub rows: u64,
}

/// How rows are written to a script or a target.
#[derive(Debug, Clone, Default)]
pub struct WriteOptions {
    upserts: bool,
    creates_schema: bool,
    may_skip_checks: bool,
}

impl WriteOptions {
    /// Plain inserts into existing tables, with every constraint on.
    pub fn new() -> Self {
        Self::default()
    }

    /// Updates a row whose key is there already.
    #[must_use]
    pub fn upsert(mut self) -> Self {
        self.upserts = true;
        self
    }

    /// Has [`copy_to`](Subset::copy_to) create the tables that the target lacks. A script holds data only.
    #[must_use]
    pub fn create_schema(mut self) -> Self {
        self.creates_schema = true;
        self
    }

    /// Switches MySQL's foreign key checks off for the tables of a cycle that it cannot write otherwise.
    #[must_use]
    pub fn allow_unchecked_cycles(mut self) -> Self {
        self.may_skip_checks = true;
        self
    }
}

impl Subset {
    pub(crate) async fn find(mut connection: Connection, mapping: &Mapping, rules: &Rules) -> Result<Self> {
        let scope = Scope::read(&mut connection, mapping, rules).await?;
        let masks = Masks::new(&scope, rules)?;
        let mut source = Source::open(connection, scope, rules).await?;
        let mut warnings = Vec::new();
        let closure = Closure::find(&mut source, &mut warnings).await?;
        Ok(Self { source, closure, masks, warnings })
    }

    /// The number of rows of each table that has any.
    pub fn tables(&self) -> Vec<TableRows> {
        self.source.scope.summary(self.closure.rows.iter().copied().enumerate())
    }

    /// What was not as the rules expect, or was not written as it is stored. Writing may add to them.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Writes a script that inserts the rows in one transaction, for the client of the source's engine.
    pub async fn write_sql(&mut self, mut out: impl Write + Send, options: &WriteOptions) -> Result<Vec<TableRows>> {
        self.write_script(&mut out, options).await
    }

    /// Writes a line `{"table":…,"row":{…}}` for each row, with parents before their children as far as cycles allow.
    pub async fn write_json_lines(&mut self, mut out: impl Write + Send) -> Result<Vec<TableRows>> {
        self.write_json(&mut out).await
    }

    /// Writes a script that deletes the subjects and the rows that they own, and gives the numbers of those. It spares
    /// any row that one which stays references.
    pub async fn write_delete_sql(
        &mut self,
        mut out: impl Write + Send,
        options: &WriteOptions,
    ) -> Result<Vec<TableRows>> {
        self.write_deletion(&mut out, options).await
    }

    /// Ends the snapshot and gives the connection back to the pool. Dropping the subset closes it instead.
    pub async fn close(mut self) -> Result<()> {
        self.source.connection.end("ROLLBACK").await
    }

    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

impl fmt::Debug for Subset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subset").field("tables", &self.tables()).finish_non_exhaustive()
    }
}

fn write(out: &mut (dyn Write + Send), bytes: impl AsRef<[u8]>) -> Result<()> {
    out.write_all(bytes.as_ref()).map_err(unwritable)
}

fn unwritable(error: std::io::Error) -> Error {
    Error::io("Cannot write the subset", error)
}
