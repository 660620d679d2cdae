//! The one error type.
//!
//! A message may quote keys and stored values, so traces carry only the kind and the engine's code.

use std::error::Error as StdError;
use std::fmt;

use crate::value::Value;

/// The result of any call to Envelope.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in a form to branch on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Someone else changed or deleted a row that this unit of work edits. See [`Error::conflicts`].
    Conflict,
    /// An attribute was read before it was loaded.
    NotLoaded,
    /// A row that has to exist does not.
    NotFound,
    /// A query that expects one row found several.
    TooManyRows,
    /// A primary key or a unique value is taken.
    UniqueViolation,
    /// A reference points at a row that is missing or being removed.
    ForeignKeyViolation,
    /// A required value or reference is missing.
    NotNullViolation,
    /// A check constraint rejected a row.
    CheckViolation,
    /// The engine cannot reach the end state in any order. Nothing was written.
    Unorderable,
    /// The entities contradict each other.
    InvalidModel,
    /// The database's tables differ from the model. See [`Error::differences`].
    SchemaMismatch,
    /// A migration would lose data, and was not allowed to.
    DataLoss,
    /// A file or a stream could not be read or written.
    Io,
    /// A value does not fit its field or its column.
    InvalidValue,
    /// Graph text, a detached entity or passivated bytes were refused.
    InvalidInput,
    /// The call is not allowed in this state, as with a changed key or a handle of another unit of work.
    InvalidOperation,
    /// The URL is malformed, or its engine's feature is off.
    Configuration,
    /// The engine lacks what was asked for.
    Unsupported,
    /// The database could not be reached, or the connection broke.
    Connection,
    /// The engine ended the transaction to break a deadlock.
    Deadlock,
    /// The engine could not serialize the transaction with a concurrent one.
    SerializationFailure,
    /// A lock, a statement or the pool did not answer in time.
    Timeout,
    /// The commit may or may not have happened.
    CommitOutcomeUnknown,
    /// A transaction ended early that held something which cannot be written again from the entities: a lock, raw
    /// SQL, a bulk write, a savepoint or reads under an isolation level.
    TransactionLost,
    /// The application's own error, made by [`Error::application`].
    Application,
    /// Any other error of the database.
    Database,
}

/// An error, with a message that says what happened, to which row, and what to do.
///
/// ```
/// # use envelope_orm::prelude::*;
/// # #[entity] #[derive(Default)] struct Author { #[id] id: i64, name: String, biography: Lazy<String> }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> envelope_orm::Result<()> {
/// # let db = Database::connect("sqlite::memory:", model![Author]).await?;
/// # db.create_schema().await?;
/// # db.transact(async |uow| Ok(uow.add(Author { id: 1, name: "Austen".into(), ..Default::default() }))).await?;
/// let mut uow = db.unit_of_work();
/// let twin = uow.add(Author { id: 1, ..Default::default() });
/// assert_eq!(uow.commit().await.unwrap_err().kind(), ErrorKind::UniqueViolation);
///
/// uow[twin].id = 2; // the insert is still pending
/// uow.commit().await?;
/// # Ok(()) }
/// ```
pub struct Error(Box<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    code: Option<String>,
    conflicts: Vec<Conflict>,
    differences: Vec<Difference>,
    source: Option<Box<dyn StdError + Send + Sync>>,
    /// It follows from the catalog alone, which may be out of date.
    is_from_catalog: bool,
}

/// One entity that someone else changed or deleted.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Conflict {
    /// The name of the entity's struct.
    pub entity: &'static str,
    /// The parts of its key.
    pub key: Vec<Value>,
    /// Whether the row is gone.
    pub deleted: bool,
    /// The attributes that the other side changed.
    pub attributes: Vec<AttributeConflict>,
}

/// One attribute of a [`Conflict`]. A reference shows as the key of its target.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct AttributeConflict {
    /// The field's name, with dots for the fields of an embeddable.
    pub name: String,
    /// The value that this unit of work read.
    pub read: Value,
    /// The value that the entity holds now.
    pub ours: Value,
    /// The value that the database holds.
    pub theirs: Value,
}

/// One way in which a table differs from the model.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// What differs.
    pub kind: DifferenceKind,
    /// The table's name, with its schema if the model gives one.
    pub table: String,
    /// The names of the columns, unless the whole table is missing.
    pub columns: Vec<String>,
    /// What the difference is, and what to do.
    pub message: String,
}

/// The kinds of [`Difference`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DifferenceKind {
    /// The database lacks the table.
    MissingTable,
    /// The table lacks the column.
    MissingColumn,
    /// No field maps a column that every insert needs.
    UnmappedColumn,
    /// The field and the column hold different values.
    Type,
    /// One of them takes NULL and the other does not.
    Nullability,
    /// They disagree on who supplies the value: a generated key, a default or a generated column.
    Generation,
    /// The model declares a key or a foreign key that the table lacks.
    MissingConstraint,
    /// The table has a key, a foreign key or a referential action that the model does not declare.
    UndeclaredConstraint,
    /// The table's storage engine cannot roll back, as MySQL's MyISAM cannot.
    NoTransactions,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            code: None,
            conflicts: Vec::new(),
            differences: Vec::new(),
            source: None,
            is_from_catalog: false,
        }))
    }

    /// An [`InvalidValue`](ErrorKind::InvalidValue) error, for implementations of [`ColumnType`](crate::ColumnType).
    pub fn invalid_value(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidValue, message.to_string())
    }

    /// Wraps an error of the application, to return it from [`transact`](crate::Database::transact). It is the
    /// [`source`](StdError::source) of the result.
    pub fn application(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        let source = error.into();
        let mut error = Self::new(ErrorKind::Application, source.to_string());
        error.0.source = Some(source);
        error
    }

    /// A value that its column does not take, according to the catalog.
    pub(crate) fn misfit(message: String) -> Self {
        Self::invalid_value(message).by_catalog()
    }

    pub(crate) fn by_catalog(mut self) -> Self {
        self.0.is_from_catalog = true;
        self
    }

    pub(crate) fn is_from_catalog(&self) -> bool {
        self.0.is_from_catalog
    }

    pub(crate) fn invalid_input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn invalid_operation(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidOperation, message)
    }

    pub(crate) fn conflict(message: String, conflicts: Vec<Conflict>) -> Self {
        let mut error = Self::new(ErrorKind::Conflict, message);
        error.0.conflicts = conflicts;
        error
    }

    pub(crate) fn mismatch(differences: Vec<Difference>) -> Self {
        let lines: Vec<&str> = differences.iter().map(|difference| difference.message.as_str()).collect();
        let message = format!("The database differs from the model:\n- {}", lines.join("\n- "));
        let mut error = Self::new(ErrorKind::SchemaMismatch, message);
        error.0.differences = differences;
        error
    }

    pub(crate) fn io(what: impl fmt::Display, cause: std::io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("{what}: {cause}")).with_source(cause)
    }

    pub(crate) fn with_source(mut self, source: impl StdError + Send + Sync + 'static) -> Self {
        self.0.source = Some(Box::new(source));
        self
    }

    pub(crate) fn with_code(mut self, code: impl Into<String>) -> Self {
        self.0.code = Some(code.into());
        self
    }

    pub(crate) fn into_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    /// Says where the error happened, ahead of the message.
    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    /// Says what to do, after the message.
    pub(crate) fn advice(mut self, advice: impl fmt::Display) -> Self {
        self.0.message = format!("{}. {advice}", self.0.message.trim_end_matches('.'));
        self
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The engine's own code: PostgreSQL's SQLSTATE, MySQL's error number or SQLite's extended result code.
    pub fn code(&self) -> Option<&str> {
        self.0.code.as_deref()
    }

    /// The entities behind a [`Conflict`](ErrorKind::Conflict). Empty for any other kind.
    pub fn conflicts(&self) -> &[Conflict] {
        &self.0.conflicts
    }

    /// The differences behind a [`SchemaMismatch`](ErrorKind::SchemaMismatch). Empty for any other kind.
    pub fn differences(&self) -> &[Difference] {
        &self.0.differences
    }

    /// Whether the same work may succeed in a fresh unit of work.
    pub fn is_retryable(&self) -> bool {
        match self.kind() {
            ErrorKind::Conflict | ErrorKind::Deadlock | ErrorKind::SerializationFailure => true,
            // Only a lock that was not granted. After a slow statement or an exhausted pool, a retry would add to the load.
            ErrorKind::Timeout => {
                self.code().is_some_and(|code| !["57014", "1317", "1969", "3024", "9"].contains(&code))
            }
            _ => false,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
