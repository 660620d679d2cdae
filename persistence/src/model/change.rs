//! A pending change to one row.

use std::cmp::Ordering;
use std::sync::Arc;

use super::{ForeignKeyId, Schema, TableId};
use crate::value::Value;

/// What is known of one column of a row.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Cell {
    Value(Value),
    /// The key that the database will generate for the new row with this number.
    Pending {
        table: TableId,
        row: u32,
    },
    /// The stored value was never read.
    Unknown,
    /// The database supplies the value.
    Default,
    /// The temporary value with this number.
    Parked(u32),
}

impl Cell {
    pub(crate) const NULL: Self = Self::Value(Value::Null);

    pub(crate) fn value(&self) -> Option<&Value> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Value(Value::Null))
    }

    pub(crate) fn is_pending(&self) -> bool {
        matches!(self, Self::Pending { .. })
    }

    /// Whether it stands for one particular value that a key or a reference can hold.
    pub(crate) fn is_definite(&self) -> bool {
        matches!(self, Self::Value(_) | Self::Pending { .. }) && !self.is_null()
    }

    pub(crate) fn order(&self, other: &Self) -> Ordering {
        let row = |cell: &Self| if let Self::Pending { row, .. } = cell { Some(*row) } else { None };
        match (self, other) {
            (Self::Value(left), Self::Value(right)) => left.order(right),
            _ => (self.value().is_none(), row(self)).cmp(&(other.value().is_none(), row(other))),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Insert,
    Update,
    Delete,
}

impl Kind {
    pub(crate) fn of<T>(before: Option<T>, after: Option<T>) -> Self {
        match (before, after) {
            (None, _) => Self::Insert,
            (_, None) => Self::Delete,
            _ => Self::Update,
        }
    }

    pub(crate) fn verb(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }
}

/// A row before and after, with a cell for each column of its table.
///
/// A delete that knows only part of the primary key is a sweep: it removes every row with that part.
#[derive(Debug, Clone)]
pub(crate) struct Change {
    pub(crate) table: TableId,
    pub(crate) old: Option<Vec<Cell>>,
    pub(crate) new: Option<Vec<Cell>>,
    /// The references that keep their values, which another row is about to hold.
    pub(crate) rebound: Vec<ForeignKeyId>,
    /// An insert that does nothing if the row is there already.
    pub(crate) optional: bool,
    pub(crate) guard: Option<Arc<ExtraGuard>>,
}

/// Columns that have to hold their old values, besides those that guard every change of the table.
#[derive(Debug)]
pub(crate) struct ExtraGuard {
    pub(crate) columns: Vec<usize>,
    pub(crate) kind: GuardKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum GuardKind {
    /// The row is deleted because of its parent. It may be gone already.
    Parent,
    /// The same where the parent is deleted too, so the parent of any other such row will do.
    RemovedParent,
    /// What the columns refer to is deleted with the row, so that has to be there.
    Owner,
    /// A new entity takes the row. It is written even if no value changes.
    Replacement,
}

impl Change {
    pub(crate) fn new(table: TableId, old: Option<Vec<Cell>>, new: Option<Vec<Cell>>) -> Self {
        Self { table, old, new, rebound: Vec::new(), optional: false, guard: None }
    }

    pub(crate) fn kind(&self) -> Kind {
        Kind::of(self.old.as_ref(), self.new.as_ref())
    }

    /// A row that has the primary key.
    pub(crate) fn row(&self) -> &[Cell] {
        self.old.as_deref().or(self.new.as_deref()).unwrap_or_default()
    }

    /// The row as errors name it, such as `Book 7`.
    pub(crate) fn describe(&self, schema: &Schema) -> String {
        let table = &schema.tables[self.table];
        let part = |&column: &usize| match &self.row()[column] {
            Cell::Value(value) => value.to_string(),
            Cell::Pending { row, .. } => format!("(new #{row})"),
            _ => "*".to_owned(),
        };
        match table.primary_key().iter().map(part).collect::<Vec<String>>().as_slice() {
            [only] => format!("{} {only}", table.label),
            parts => format!("{} ({})", table.label, parts.join(", ")),
        }
    }
}
