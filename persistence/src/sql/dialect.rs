//! What each engine can do.

use crate::plan::Capabilities;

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
    /// The most bytes of values that one statement carries.
    pub(crate) batch_bytes: usize,
    /// MySQL's distance between two generated keys.
    pub(crate) key_step: i64,
    /// New tables hold all of Unicode without being told to.
    pub(crate) unicode: bool,
    /// A statement outside a transaction commits whole or not at all. On SQLite, it also writes only what it says.
    pub(crate) atomic_statements: bool,
}

impl Engine {
    pub(crate) fn is_mysql(self) -> bool {
        matches!(self, Self::MySql | Self::MariaDb)
    }

    pub(crate) fn quote(self, name: &str) -> String {
        let quote = if self.is_mysql() { "`" } else { "\"" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    pub(crate) fn capabilities(self) -> Capabilities {
        let none = Capabilities::default();
        match self {
            Self::Sqlite => {
                Capabilities { defers_any: true, draws_keys: true, ordered_batches: true, cascade_depth: 999, ..none }
            }
            Self::Postgres => Capabilities { defers_declared: true, fuses: true, draws_keys: true, ..none },
            Self::MySql | Self::MariaDb => Capabilities { checks_self_reference: true, cascade_depth: 14, ..none },
        }
    }

    /// What makes foreign keys be checked at the commit. It lasts until the transaction ends.
    pub(crate) fn defer_checks(self) -> &'static str {
        if self == Self::Sqlite { "PRAGMA defer_foreign_keys = ON" } else { "SET CONSTRAINTS ALL DEFERRED" }
    }

    /// Begins a transaction with these properties. SQLite's are always serializable.
    pub(crate) fn begin_with(self, isolation: Option<Isolation>, read_only: bool) -> String {
        let level = isolation.map(|isolation| match isolation {
            Isolation::ReadCommitted => " ISOLATION LEVEL READ COMMITTED",
            Isolation::RepeatableRead => " ISOLATION LEVEL REPEATABLE READ",
            Isolation::Serializable => " ISOLATION LEVEL SERIALIZABLE",
        });
        let access = if read_only { " READ ONLY" } else { "" };
        match (self, level) {
            (Self::Sqlite, _) => if read_only { "BEGIN" } else { self.begin() }.to_owned(),
            (Self::Postgres, _) => format!("BEGIN{}{access}", level.unwrap_or_default()),
            (_, Some(level)) => format!("SET TRANSACTION{level}; START TRANSACTION{access}"),
            (_, None) if read_only => format!("START TRANSACTION{access}"),
            (_, None) => self.begin().to_owned(),
        }
    }

    /// SQLite cannot wait for the write lock once a transaction has read, so a writer takes it at the start.
    pub(crate) fn begin(self) -> &'static str {
        if self == Self::Sqlite { "BEGIN IMMEDIATE" } else { "BEGIN" }
    }
}

impl Dialect {
    pub(crate) fn new(engine: Engine) -> Self {
        Self { engine, batch_bytes: 64 << 20, key_step: 1, unicode: true, atomic_statements: true }
    }
}
