//! What a subset starts from, which associations it follows, and what it masks.

mod file;

use std::fmt;
use std::sync::Arc;

/// Selects a subset. Names are checked when it is found.
///
/// A table is named `table` or `schema.table`, and columns `table.column` or `table.first,second`. An association is
/// named by its referencing columns, or by its constraint.
#[derive(Clone, Default)]
pub struct Rules {
    pub(super) subjects: Vec<Subject>,
    pub(super) follow: Follow,
    pub(super) directions: Vec<(String, Direction)>,
    pub(super) conditions: Vec<(String, String)>,
    pub(super) references: Vec<(String, String)>,
    pub(super) masks: Vec<(String, Mask)>,
    pub(super) mask_key: Vec<u8>,
    pub(super) schemas: Vec<String>,
    pub(super) keys_in_client: bool,
    pub(super) listener: Option<Listener>,
}

pub(super) type Listener = Arc<dyn Fn(Progress<'_>) + Send + Sync>;

/// Rows that a subset starts from.
#[derive(Debug, Clone)]
pub struct Subject {
    pub(super) table: String,
    pub(super) condition: Option<String>,
    pub(super) limit: Option<u64>,
}

/// Which rows come with the subjects.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Follow {
    /// All that they reference, at any depth.
    Parents,
    /// All that reference them, at any depth, and then all that any of those reference.
    #[default]
    Owned,
    /// Both directions from every row.
    All,
}

/// The ways in which one association may be followed. It only narrows what [`Follow`] does.
///
/// A required parent always comes. An optional reference to a parent that does not come is written as NULL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// Neither.
    Off,
    /// From a row to the one that it references.
    Parents,
    /// From a row to those that reference it.
    Children,
    /// Both, which is the default.
    Both,
}

/// What is written in place of a column's values.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mask {
    /// NULL.
    Null,
    /// This value, given as text, for every row.
    Constant(String),
    /// A value that depends on the real one and on the [key](Rules::mask_key). Different values stay different, and the
    /// columns at both ends of its references are masked alike. NULL stays NULL.
    Hash,
}

/// How far the work has come.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// A day of the search has ended.
    #[non_exhaustive]
    Found {
        /// The day.
        day: u32,
        /// The rows so far.
        rows: u64,
    },
    /// Some rows of a table were written.
    #[non_exhaustive]
    Written {
        /// The table.
        table: &'a str,
        /// The rows of all tables so far.
        rows: u64,
        /// The rows of the subset.
        total: u64,
    },
}

impl Subject {
    /// Every row of a table.
    pub fn new(table: impl Into<String>) -> Self {
        Self { table: table.into(), condition: None, limit: None }
    }

    /// Only the rows that meet an SQL condition. It is sent as it is, so never build it from untrusted text.
    #[must_use]
    pub fn filter(mut self, sql: impl Into<String>) -> Self {
        self.condition = Some(sql.into());
        self
    }

    /// Only the first rows, by their key.
    #[must_use]
    pub fn limit(mut self, rows: u64) -> Self {
        self.limit = Some(rows);
        self
    }
}

impl Rules {
    /// No subject yet, and the mode [`Owned`](Follow::Owned).
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds rows to start from.
    #[must_use]
    pub fn subject(mut self, subject: Subject) -> Self {
        self.subjects.push(subject);
        self
    }

    /// Sets the mode.
    #[must_use]
    pub fn follow(mut self, follow: Follow) -> Self {
        self.follow = follow;
        self
    }

    /// Follows an association in one direction, or in none.
    #[must_use]
    pub fn direction(mut self, association: impl Into<String>, direction: Direction) -> Self {
        self.directions.push((association.into(), direction));
        self
    }

    /// Follows an association only to the children that meet an SQL condition.
    #[must_use]
    pub fn condition(mut self, association: impl Into<String>, sql: impl Into<String>) -> Self {
        self.conditions.push((association.into(), sql.into()));
        self
    }

    /// Declares a reference that the schema lacks. If `to` is only a table, it leads to that table's primary key.
    #[must_use]
    pub fn reference(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.references.push((from.into(), to.into()));
        self
    }

    /// Masks a column.
    #[must_use]
    pub fn mask(mut self, column: impl Into<String>, mask: Mask) -> Self {
        self.masks.push((column.into(), mask));
        self
    }

    /// The secret behind [`Mask::Hash`]. Whoever has it can test guesses of a masked value.
    #[must_use]
    pub fn mask_key(mut self, key: impl Into<Vec<u8>>) -> Self {
        self.mask_key = key.into();
        self
    }

    /// Reads this schema in place of the connection's own. It may be called for several.
    #[must_use]
    pub fn schema(mut self, schema: impl Into<String>) -> Self {
        self.schemas.push(schema.into());
        self
    }

    /// Keeps the keys in this process, even where the database allows temporary tables.
    #[must_use]
    pub fn keys_in_client(mut self) -> Self {
        self.keys_in_client = true;
        self
    }

    /// Calls `listener` as rows are found and written.
    #[must_use]
    pub fn on_progress(mut self, listener: impl Fn(Progress<'_>) + Send + Sync + 'static) -> Self {
        self.listener = Some(Arc::new(listener));
        self
    }
}

impl fmt::Debug for Rules {
    /// Without the key of the masks.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rules").field("subjects", &self.subjects).field("follow", &self.follow).finish_non_exhaustive()
    }
}
