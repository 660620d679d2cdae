//! A query without its types.

use crate::model::{Descriptor, Path, RawRef};
use crate::value::Value;

#[derive(Debug, Clone)]
pub(crate) struct Select {
    pub(crate) entity: &'static Descriptor,
    pub(crate) filter: Condition,
    pub(crate) order: Vec<Sort>,
    pub(crate) offset: u64,
    pub(crate) limit: Option<u64>,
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
}

#[derive(Debug, Clone)]
pub(crate) enum Condition {
    Compare(Node, Comparison, Node),
    In(Node, Vec<Node>),
    IsNull(Node),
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
        Self { entity, filter: Condition::TRUE, order: Vec::new(), offset: 0, limit: None }
    }

    pub(crate) fn restrict(&mut self, condition: Condition) {
        self.filter = std::mem::replace(&mut self.filter, Condition::TRUE).and(condition);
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
