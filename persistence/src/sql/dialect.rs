//! What each engine can do, and the words that it has for it.
//!
//! Each engine has one file with a [`Spec`]. The code above asks that for a capability, and not which engine it is.

mod mariadb;
mod mysql;
mod postgres;
mod sqlite;

use super::Sql;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Capabilities;
use crate::value::{SpellingKind, SqlType};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Engine {
    Sqlite,
    Postgres,
    MySql,
    MariaDb,
}

/// How far a transaction is kept apart from others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it began.
    ReadCommitted,
    /// All reads see one snapshot.
    RepeatableRead,
    /// The outcome is that of some order of the transactions, or one of them fails.
    Serializable,
}

/// An engine, with the settings of the server that statements depend on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Dialect {
    pub(crate) engine: Engine,
    /// What the planner may count on in this version.
    pub(crate) planning: Capabilities,
    /// The most bytes of values that one statement carries.
    pub(crate) batch_bytes: usize,
    /// New tables hold all of Unicode without being told to.
    pub(crate) unicode: bool,
    /// A statement outside a transaction commits whole or not at all. On SQLite, it also writes only what it says.
    pub(crate) atomic_statements: bool,
    /// Statements may take their faster forms. Only tests turn this off.
    pub(crate) short_cuts: bool,
}

/// What is true of every supported version of an engine.
pub(crate) struct Spec {
    pub(crate) name: &'static str,
    /// The value of `db.system.name` in traces.
    pub(crate) system_name: &'static str,
    oldest_version: &'static [u32],
    pub(crate) planning: Capabilities,

    /// The character around a name.
    pub(super) quote: &'static str,
    /// Begins a transaction with an optional ` ISOLATION LEVEL …` clause, which may be read-only.
    begin: fn(Option<&str>, bool) -> String,
    /// Makes foreign keys be checked at the commit, until the transaction ends.
    pub(crate) defer_checks: &'static str,
    /// The clauses that lock the rows of the table `t`. They are empty where a transaction locks the whole database.
    pub(super) exclusive_lock: &'static str,
    pub(super) shared_lock: &'static str,
    /// Rows are locked in the order of the result only if the statement has an `ORDER BY`.
    pub(super) locks_in_plan_order: bool,
    /// A join whose left side, a list of values, is read first.
    pub(super) list_join: &'static str,
    pub(super) null_safe_equals: &'static str,
    /// What stands before and after a value of this type, so that it is compared as it is stored.
    pub(super) compared_exactly: fn(SqlType) -> (&'static str, &'static str),
    /// The type that a decimal parameter with this many digits before its point needs, to be compared as a number.
    pub(super) decimal_type: fn(i32) -> Option<String>,
    /// What stands before and after the text of a document, so that it is compared as JSON.
    pub(super) document: (&'static str, &'static str),
    /// An expression that is equal for all spellings of one value. `{}` stands for the value.
    pub(super) canonical: fn(SpellingKind) -> &'static str,
    /// What stands before and after a UUID in a column of this type, so that `canonical` takes it.
    pub(super) uuid_as_text: fn(SqlType) -> (&'static str, &'static str),
    /// A condition that an index can serve, and that the common spellings of a value meet. `{}` stands for the column,
    /// and `{v}` for the canonical value. `None` where each column is taken to have one spelling, or is read whole.
    pub(crate) common_spellings: Option<fn(SpellingKind) -> String>,
    /// The collation that stands for one of a related engine.
    #[cfg(feature = "subset")]
    pub(crate) nearest_collation: fn(&str) -> &str,
    /// The hint after `SELECT` that lets a recursive query run to its end.
    pub(super) unbounded_recursion: &'static str,

    /// It is reached over a connection, and locks rows. Otherwise a transaction locks the whole database.
    pub(crate) is_server: bool,
    /// The code of an error that a statement can end in after it has committed by itself.
    pub(crate) late_interrupt: Option<&'static str>,
    /// Deleting a range of keys locks no more than deleting each of them does.
    pub(super) deletes_ranges: bool,
    /// Which writes take a `RETURNING` clause.
    pub(crate) returns_from_insert: bool,
    pub(super) returns_from_update: bool,
    /// A statement that fails makes the engine refuse the rest of its transaction.
    pub(crate) errors_end_transactions: bool,
    /// The engine has a statement timeout of its own that also ends writes. Otherwise the driver interrupts them.
    pub(crate) times_out_writes: bool,
    /// How to find out whether a `SELECT` has effects. `None` if it never does.
    pub(crate) effects: Option<EffectLookup>,
}

/// Asks a server what the names in a `SELECT` stand for.
pub(crate) struct EffectLookup {
    /// Built-in functions that change the session, and that the catalog does not list.
    pub(crate) functions: &'static [&'static str],
    /// Takes the lowercase names that are called, and the others. Each row of the result has a name, whether using it
    /// may have an effect, and the SQL that runs when it is used.
    pub(crate) statement: fn(&[String], &[String]) -> Sql,
}

impl Engine {
    pub(crate) fn spec(self) -> &'static Spec {
        match self {
            Self::Sqlite => &sqlite::SPEC,
            Self::Postgres => &postgres::SPEC,
            Self::MySql => &mysql::SPEC,
            Self::MariaDb => &mariadb::SPEC,
        }
    }

    pub(crate) fn is_mysql(self) -> bool {
        matches!(self, Self::MySql | Self::MariaDb)
    }

    pub(crate) fn quote(self, name: &str) -> String {
        let quote = self.spec().quote;
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    /// Begins a transaction with these properties.
    pub(crate) fn begin_with(self, isolation: Option<Isolation>, read_only: bool) -> String {
        let level = isolation.map(|isolation| match isolation {
            Isolation::ReadCommitted => " ISOLATION LEVEL READ COMMITTED",
            Isolation::RepeatableRead => " ISOLATION LEVEL REPEATABLE READ",
            Isolation::Serializable => " ISOLATION LEVEL SERIALIZABLE",
        });
        (self.spec().begin)(level, read_only)
    }

    /// Begins a transaction that writes.
    pub(crate) fn begin(self) -> String {
        self.begin_with(None, false)
    }

    /// Refuses a server that is too old. `version` starts with its numbers, as in `10.11.6-MariaDB`.
    pub(crate) fn check_version(self, version: &str) -> Result<()> {
        let Spec { name, oldest_version, .. } = self.spec();
        let numbers = version_numbers(version);
        if numbers.is_empty() || numbers.as_slice() >= *oldest_version {
            return Ok(());
        }
        let oldest: Vec<String> = oldest_version.iter().map(u32::to_string).collect();
        let message =
            format!("This is {name} {version}, and Envelope needs {} or later. Upgrade it.", oldest.join("."));
        Err(Error::new(ErrorKind::Unsupported, message))
    }
}

pub(crate) fn version_numbers(version: &str) -> Vec<u32> {
    let dotted = version.split(|next: char| !next.is_ascii_digit() && next != '.').next().unwrap_or_default();
    dotted.split('.').map_while(|number| number.parse().ok()).collect()
}

impl Dialect {
    pub(crate) fn new(engine: Engine) -> Self {
        let planning = engine.spec().planning;
        Self { engine, planning, batch_bytes: 64 << 20, unicode: true, atomic_statements: true, short_cuts: true }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_compared_by_their_numbers() {
        assert!(Engine::MariaDb.check_version("10.11.6-MariaDB-0+deb12u1").is_ok());
        assert!(Engine::MariaDb.check_version("10.5.29-MariaDB").is_err());
        assert!(Engine::Postgres.check_version("18beta1").is_ok());
        assert!(Engine::Postgres.check_version("9.6.24").is_err());
        assert!(Engine::Sqlite.check_version("3.9.2").is_err());
    }
}
