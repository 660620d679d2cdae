//! A query without its types.

use std::collections::BTreeMap;

use super::{Cursor, Defaults};
use crate::model::{Descriptor, ForeignKeyId, Path, RawRef};
use crate::value::{Key, SqlType, Value};

#[derive(Debug, Clone)]
pub(crate) struct Select {
    pub(crate) entity: &'static Descriptor,
    pub(crate) filter: Condition,
    /// They hold for every table that it reads. The reads that a commit makes have none.
    pub(crate) defaults: Defaults,
    pub(crate) order: Vec<Sort>,
    pub(crate) offset: u64,
    pub(crate) limit: Option<u64>,
    /// Only the rows that follow this place in the order.
    pub(crate) after: Option<Cursor>,
    pub(crate) lock: Option<Lock>,
    /// The only rows to read and lock, where the entity is spread over tables.
    pub(crate) candidates: Option<Vec<Key>>,
    /// Its rows are matched with keys that are all there are, so the statement need not list them.
    pub(crate) covers_table: bool,
    /// What a projection reads, in place of the entities.
    pub(crate) outputs: Vec<Node>,
    pub(crate) distinct: bool,
    pub(crate) groups: Vec<Node>,
    pub(crate) having: Condition,
    pub(crate) bindings: Bindings,
}

/// The values of a named query's parameters.
pub(crate) type Bindings = BTreeMap<&'static str, Vec<Node>>;

/// A lock on rows, which lasts until the unit of work commits or rolls back.
///
/// SQLite locks the whole database for writing instead, and can neither refuse to wait nor skip rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lock {
    pub(crate) exclusive: bool,
    pub(crate) wait: Wait,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Block,
    Fail,
    Skip,
}

impl Lock {
    /// Others can neither change nor lock the rows.
    pub const EXCLUSIVE: Self = Self { exclusive: true, wait: Wait::Block };
    /// Others cannot change the rows, but can share the lock.
    pub const SHARED: Self = Self { exclusive: false, wait: Wait::Block };

    /// Fails with [`Timeout`](crate::ErrorKind::Timeout) if a row is locked, instead of waiting.
    #[must_use]
    pub const fn nowait(self) -> Self {
        Self { wait: Wait::Fail, ..self }
    }

    /// Leaves out the rows that are locked, instead of waiting.
    #[must_use]
    pub const fn skip_locked(self) -> Self {
        Self { wait: Wait::Skip, ..self }
    }
}

/// Something that has a value, or one for each column of a key.
#[derive(Debug, Clone)]
pub struct Term(pub(crate) Node);

#[derive(Debug, Clone)]
pub(crate) enum Node {
    Path(Path),
    Values(Vec<Value>),
    /// The primary key of an entity, which only a unit of work may know.
    Entity(RawRef),
    Parameter(&'static str),
    /// With no argument, it counts rows.
    Aggregate(Aggregate, Option<Box<Node>>),
    /// The operator stands between the two.
    Arithmetic(Box<Node>, &'static str, Box<Node>),
    /// The number of members of the collection at this path that satisfy the condition.
    Size(Path, Box<Condition>),
    Subquery(Box<Select>),
    Raw(Box<sea_query::Expr>, SqlType),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aggregate {
    Count,
    CountDistinct,
    Sum,
    Average,
    Minimum,
    Maximum,
}

#[derive(Debug, Clone)]
pub(crate) enum Condition {
    Compare(Node, Comparison, Node),
    In(Node, Vec<Node>),
    InSubquery(Node, Box<Select>),
    /// The rows with these keys, and all that they lead to through a foreign key to their own table.
    Ancestry(ForeignKeyId, Vec<Key>),
    Raw(Box<sea_query::Expr>),
    IsNull(Node),
    /// The entity is of this class, or of one below it.
    Class(&'static Descriptor),
    Matches(Node, Pattern, Node),
    /// Some member of the collection at this path satisfies the condition.
    Any(Path, Box<Condition>),
    Not(Box<Condition>),
    /// True when empty.
    And(Vec<Condition>),
    /// False when empty.
    Or(Vec<Condition>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pattern {
    Like,
    Contains,
    StartsWith,
    EndsWith,
}

#[derive(Debug, Clone)]
pub(crate) struct Sort {
    pub(crate) by: Node,
    pub(crate) descending: bool,
}

impl Select {
    pub(crate) fn new(entity: &'static Descriptor) -> Self {
        Self {
            entity,
            filter: Condition::TRUE,
            defaults: Defaults::default(),
            order: Vec::new(),
            offset: 0,
            limit: None,
            after: None,
            lock: None,
            candidates: None,
            covers_table: false,
            outputs: Vec::new(),
            distinct: false,
            groups: Vec::new(),
            having: Condition::TRUE,
            bindings: Bindings::new(),
        }
    }

    pub(crate) fn under(entity: &'static Descriptor, defaults: &Defaults) -> Self {
        Self { defaults: defaults.clone(), ..Self::new(entity) }
    }

    pub(crate) fn restrict(&mut self, condition: Condition) {
        self.filter = std::mem::replace(&mut self.filter, Condition::TRUE).and(condition);
    }

    /// Whether its rows are groups, not entities.
    pub(crate) fn is_aggregate(&self) -> bool {
        fn aggregates(node: &Node) -> bool {
            matches!(node, Node::Aggregate(..))
                || matches!(node, Node::Arithmetic(left, _, right) if aggregates(left) || aggregates(right))
        }
        !self.groups.is_empty() || self.outputs.iter().any(aggregates)
    }

    /// Whether it finds every row of its table.
    pub(crate) fn is_unrestricted(&self) -> bool {
        self.filter.is_true()
            && self.defaults.is_empty()
            && !self.is_paged()
            && self.after.is_none()
            && self.lock.is_none()
            && self.entity.root() == self.entity
    }

    pub(crate) fn is_paged(&self) -> bool {
        self.offset > 0 || self.limit.is_some()
    }
}

impl Condition {
    pub(crate) const TRUE: Self = Self::And(Vec::new());

    pub(crate) fn is_true(&self) -> bool {
        matches!(self, Self::And(parts) if parts.is_empty())
    }

    /// Chains stay flat, so that a filter assembled in a loop does not nest.
    pub(crate) fn and(self, other: Self) -> Self {
        let parts = |condition: Self| if let Self::And(parts) = condition { parts } else { vec![condition] };
        let mut all = parts(self);
        all.append(&mut parts(other));
        Self::And(all)
    }

    pub(crate) fn or(self, other: Self) -> Self {
        let parts = |condition: Self| if let Self::Or(parts) = condition { parts } else { vec![condition] };
        let mut any = parts(self);
        any.append(&mut parts(other));
        Self::Or(any)
    }

    pub(crate) fn negate(self) -> Self {
        if let Self::Not(inner) = self { *inner } else { Self::Not(Box::new(self)) }
    }
}
